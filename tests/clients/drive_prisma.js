// Answers [user] with their incidents, by the model and by a raw query, and [user, id, title] with the status of a rename.

import assert from "node:assert";
import { asUser, connect, renameIncident } from "./app.js";

const prisma = connect();
const answers = [];
for (const [user, id, title] of JSON.parse(process.argv[2])) {
  const answer = asUser(prisma, user, async (tx) => {
    if (id) return renameIncident(tx, id, title).then(() => 204);
    const rows = await tx.incident.findMany({ select: { title: true }, orderBy: { id: "asc" } });
    assert.deepEqual(await tx.$queryRaw`SELECT title FROM incidents ORDER BY id`, rows);
    return rows.map((row) => row.title);
  });
  answers.push(await answer.catch((error) => error.status ?? error.message));
}
console.log(JSON.stringify(answers));
await assert.rejects(asUser(prisma, "vic", (tx) => tx.$queryRaw`SELECT 1 / 0`.catch(() => null)));
await prisma.$disconnect();
