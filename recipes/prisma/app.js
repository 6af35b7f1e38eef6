// pg_rbac with Prisma's client.

import { PrismaPg } from "@prisma/adapter-pg";
import { PrismaClient } from "@prisma/client";

/** @import { Prisma } from "@prisma/client" */

/** Connects by libpq's variables. */
export function connect() {
  return new PrismaClient({ adapter: new PrismaPg({}) });
}

/**
 * Runs `work` in one transaction as this user. A client extension on `$allModels` is not enough: `$queryRaw` and
 * `$executeRaw` pass it by, and would have no identity.
 *
 * @template T
 * @param {PrismaClient} prisma
 * @param {string | null | undefined} userId
 * @param {(tx: Prisma.TransactionClient) => Promise<T>} work
 */
export function asUser(prisma, userId, work) {
  return prisma.$transaction(async (tx) => {
    await tx.$queryRaw`SELECT rbac.act_as(${userId ?? null}::text, seal => true)`;
    const result = await work(tx);
    // It fails if `work` has swallowed a database error, where the commit would lose its writes in silence.
    await tx.$queryRaw`SELECT 1`;
    return result;
  });
}

/**
 * A policy skips a row that the user may not change, and raises nothing. So this counts the rows.
 *
 * @param {Prisma.TransactionClient} tx
 * @param {number} id
 * @param {string} title
 */
export async function renameIncident(tx, id, title) {
  const { count } = await tx.incident.updateMany({ where: { id }, data: { title } });
  if (count === 0) throw Object.assign(new Error("not allowed"), { status: 403 });
}
