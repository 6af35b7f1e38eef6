// Sends [user, query, secret] requests over HTTP, and answers each with its status, its data and its errors.

import { once } from "node:events";
import jwt from "jsonwebtoken";
import { serve } from "./app.js";

const server = serve("the secret").listen(0, "127.0.0.1");
await once(server, "listening");
const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
const answers = [];
for (const [user, query, secret = "the secret"] of JSON.parse(process.argv[2])) {
  const token = user && { authorization: `Bearer ${jwt.sign({ sub: user, aud: "postgraphile" }, secret)}` };
  const headers = { "content-type": "application/json", ...token };
  const body = JSON.stringify({ query });
  const response = await fetch(`http://127.0.0.1:${port}/graphql`, { method: "POST", headers, body });
  answers.push({ status: response.status, ...JSON.parse(await response.text()) });
}
console.log(JSON.stringify(answers));
server.close();
server.closeAllConnections();
