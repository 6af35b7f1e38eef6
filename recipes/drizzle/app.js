// pg_rbac with Drizzle.

import { eq, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import * as schema from "./schema.js";

const { incidents } = schema;

/** @import { NodePgDatabase } from "drizzle-orm/node-postgres" */
/** @import { Pool, PoolClient, QueryConfig } from "pg" */
/** @typedef {Parameters<Parameters<NodePgDatabase<typeof schema>["transaction"]>[0]>[0]} Transaction */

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
  const query = async (/** @type {QueryConfig} */ config, /** @type {unknown[]} */ values) => {
    // Drizzle's own `tx` keeps its connection, so a late query would run as whoever has that next.
    if (!isOpen) {
      // Drizzle rolls back after a commit that has failed, and would report this in place of the cause.
      if (config.text === "rollback") return { rows: [] };
      throw new Error("this transaction has ended");
    }
    // One that was queued behind these would run outside any transaction, and commit.
    isOpen = config.text !== "commit" && config.text !== "rollback";
    const result = await client.query(config, values);
    // After an error that `work` has swallowed, a commit loses its writes in silence.
    if (config.text === "commit" && result.command !== "COMMIT")
      throw new Error("the transaction has failed");
    return result;
  };
  // A lost connection fails the next query. With no listener, it would end the process.
  const ignore = () => {};
  client.on("error", ignore);
  try {
    return await drizzle({ client: /** @type {PoolClient} */ ({ query }), schema }).transaction(
      async (tx) => {
        await tx.execute(sql`SELECT rbac.act_as(${userId ?? null}::text, seal => true)`);
        return await work(tx);
      },
    );
  } finally {
    isOpen = false;
    client.off("error", ignore).release();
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
