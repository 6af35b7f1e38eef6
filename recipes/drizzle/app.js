// pg_rbac with Drizzle.

import { eq, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import { incidents } from "./schema.js";

/** @import { NodePgDatabase } from "drizzle-orm/node-postgres" */
/** @import { Pool, PoolClient, QueryConfig } from "pg" */
/** @typedef {Parameters<Parameters<NodePgDatabase["transaction"]>[0]>[0]} Transaction */

/**
 * Runs `work` in one transaction as this user.
 *
 * @template T
 * @param {Pool} pool
 * @param {string | null | undefined} userId
 * @param {(tx: Transaction) => Promise<T>} work
 */
export async function asUser(pool, userId, work) {
  const client = await pool.connect();
  let isOpen = true;
  // Drizzle's own `tx` keeps its connection, so a late query would run as whoever has that next.
  const query = (/** @type {QueryConfig} */ config, /** @type {unknown[]} */ values) =>
    isOpen ? client.query(config, values) : Promise.reject(new Error("this transaction has ended"));
  try {
    return await drizzle({ client: /** @type {PoolClient} */ ({ query }) }).transaction(async (tx) => {
      await tx.execute(sql`SELECT rbac.act_as(${userId ?? null}::text, seal => true)`);
      const result = await work(tx);
      // It fails if `work` has swallowed a database error, where the commit would lose its writes in silence.
      await tx.execute(sql`SELECT 1`);
      return result;
    });
  } finally {
    isOpen = false;
    client.release();
  }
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
