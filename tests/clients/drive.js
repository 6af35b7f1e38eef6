// Drives the Node.js recipe. drivers.rs and types.rs describe the commands.

import pg from "pg";
import { asUser, listIncidents, mayReport, reportIncident } from "./app.js";

/** @typedef {{ user: string | null, org?: number, title?: string }} Request */

const pool = new pg.Pool();

/** @param {Request} request */
async function answer({ user, org, title }) {
  if (org === undefined) {
    return Number((await pool.query("SELECT count(*) FROM incidents")).rows[0].count);
  }
  return asUser(pool, user, async (client) => {
    if (title !== undefined) await reportIncident(client, org, title);
    return { may_report: await mayReport(client, org), incidents: await listIncidents(client) };
  }).catch((error) => error.code);
}

/** @param {Request[]} requests */
async function serve(requests) {
  const answers = [];
  for (const request of requests) answers.push(await answer(request));
  return answers;
}

/** @param {string} text */
async function decode(text) {
  const { rows } = await asUser(pool, "Zoë", (client) => client.query({ text, rowMode: "array" }));
  return [rows[0][0].constructor.name, rows[0][0]];
}

const [command, input] = process.argv.slice(2);
console.log(JSON.stringify(await Promise.all(JSON.parse(input).map(command === "serve" ? serve : decode))));
await pool.end();
