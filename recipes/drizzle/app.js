// pg_rbac with Drizzle.

import { eq, sql } from "drizzle-orm";
import { incidents } from "./schema.js";

/** @import { NodePgDatabase } from "drizzle-orm/node-postgres" */
/** @typedef {Parameters<Parameters<NodePgDatabase["transaction"]>[0]>[0]} Transaction */

/**
 * Runs `work` in one transaction as this user. Use the `tx` that it is given: `db` has no identity.
 *
 * @template T
 * @param {NodePgDatabase} db
 * @param {string | null} userId
 * @param {(tx: Transaction) => Promise<T>} work
 */
export function asUser(db, userId, work) {
  return db.transaction(async (tx) => {
    await tx.execute(sql`SELECT rbac.act_as(${userId}::text, seal => true)`);
    return work(tx);
  });
}

/** @param {Transaction} tx */
export async function listIncidents(tx) {
  return (await tx.select().from(incidents).orderBy(incidents.id)).map((incident) => incident.title);
}

/**
 * A policy skips a row that the user may not change, and raises nothing. So this counts the rows.
 *
 * @param {Transaction} tx
 * @param {number} id
 * @param {string} title
 */
export async function renameIncident(tx, id, title) {
  const { rowCount } = await tx.update(incidents).set({ title }).where(eq(incidents.id, id));
  if (rowCount === 0) throw Object.assign(new Error("not allowed"), { status: 403 });
}
