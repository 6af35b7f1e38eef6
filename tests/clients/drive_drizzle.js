// Answers [user] with their incidents, and [user, id, title] with the status of a rename.

import assert from "node:assert";
import pg from "pg";
import { asUser, listIncidents, renameIncident } from "./app.js";

const db = new pg.Pool();
const answers = [];
for (const [user, id, title] of JSON.parse(process.argv[2])) {
  const rename = () => asUser(db, user, (tx) => renameIncident(tx, id, title)).then(() => 204);
  answers.push(await (id ? rename() : asUser(db, user, listIncidents)).catch((error) => error.status));
}
console.log(JSON.stringify(answers));
await assert.rejects(listIncidents(await asUser(db, "vic", async (tx) => tx)));
await assert.rejects(asUser(db, "vic", (tx) => tx.execute("SELECT 1 / 0").catch(() => null)));
await assert.rejects(asUser(db, "vic", async (tx) => void tx.execute("SELECT 1 / 0").catch(() => null)));
await assert.rejects(asUser(db, "vic", (tx) => tx.execute("SELECT pg_terminate_backend(pg_backend_pid())")));
/** @type {Promise<unknown> | undefined} */
let late;
const racing = asUser(db, "vic", (tx) => {
  const refused = renameIncident(tx, 1, "x");
  late = listIncidents(tx).then(() => tx.execute("SELECT 1"));
  return Promise.all([refused, late]);
});
await assert.rejects(racing, { status: 403 });
await assert.rejects(async () => await late);
assert.equal((await asUser(db, "user2", (tx) => tx.query.incidents.findMany())).length, 1);
await db.end();
