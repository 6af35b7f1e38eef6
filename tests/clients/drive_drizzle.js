// Answers [user] with their incidents, and [user, id, title] with the status of a rename.

import { drizzle } from "drizzle-orm/node-postgres";
import { asUser, listIncidents, renameIncident } from "./app.js";

const db = drizzle("postgresql://");
const answers = [];
for (const [user, id, title] of JSON.parse(process.argv[2])) {
  const rename = () => asUser(db, user, (tx) => renameIncident(tx, id, title)).then(() => 204);
  answers.push(await (id ? rename() : asUser(db, user, listIncidents)).catch((error) => error.status));
}
console.log(JSON.stringify(answers));
await db.$client.end();
