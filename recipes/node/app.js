// pg_rbac with node-postgres.

/** @import { Pool, PoolClient } from "pg" */

/**
 * Runs `work` in one transaction as this user. Use the client that it is given: `pool.query` would take another
 * connection, which has no identity.
 *
 * @template T
 * @param {Pool} pool
 * @param {string | null} userId
 * @param {(client: PoolClient) => Promise<T>} work
 */
export async function asUser(pool, userId, work) {
  const client = await pool.connect();
  let isBroken = false;
  try {
    await client.query("BEGIN");
    await client.query("SELECT rbac.act_as($1, seal => true)", [userId]);
    const result = await work(client);
    const { command } = await client.query("COMMIT");
    if (command !== "COMMIT")
      throw new Error("a database error was swallowed, and the writes are rolled back");
    return result;
  } catch (error) {
    // A connection whose transaction may still be open must not go back to the pool.
    await client.query("ROLLBACK").catch(() => {
      isBroken = true;
    });
    throw error;
  } finally {
    client.release(isBroken);
  }
}

/**
 * @param {PoolClient} client
 * @returns {Promise<string[]>}
 */
export async function listIncidents(client) {
  const { rows } = await client.query("SELECT title FROM incidents ORDER BY id");
  return rows.map((row) => row.title);
}

/**
 * A refusal rejects with an error whose code is 42501.
 *
 * @param {PoolClient} client
 * @param {number} orgId
 * @param {string} title
 */
export async function reportIncident(client, orgId, title) {
  await client.query("INSERT INTO incidents (org_id, title) VALUES ($1, $2)", [orgId, title]);
}

/**
 * @param {PoolClient} client
 * @param {number} orgId
 * @returns {Promise<boolean>}
 */
export async function mayReport(client, orgId) {
  const { rows } = await client.query("SELECT rbac.can('incident.create', $1)", [`org/${orgId}`]);
  return rows[0].can;
}
