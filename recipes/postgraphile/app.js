// pg_rbac with PostGraphile 4. Its login role is trusted as app, and has rbac.jwt_claims on.

import { createServer } from "node:http";
import jwt from "jsonwebtoken";
import { postgraphile } from "postgraphile";

/**
 * The claims of the request's token. It throws if the token is not valid.
 *
 * @param {import("node:http").IncomingMessage} request
 * @param {string} secret
 */
function claimsOf(request, secret) {
  const token = request.headers.authorization?.replace(/^Bearer /i, "");
  try {
    return token ? jwt.verify(token, secret, { algorithms: ["HS256"], audience: "postgraphile" }) : {};
  } catch (cause) {
    throw Object.assign(new Error("invalid token", { cause }), { statusCode: 401 });
  }
}

/**
 * Connects by libpq's variables. Never expose the schema rbac: a client could then call rbac.act_as.
 *
 * @param {string} secret
 */
export function serve(secret) {
  const handler = postgraphile({}, "public", {
    disableQueryLog: true,
    ignoreRBAC: false,
    extendedErrors: ["errcode"],
    // The option jwtSecret sets jwt.claims.*, which pg_rbac does not read. Every user would be anonymous.
    pgSettings: async (request) => ({ "request.jwt.claims": JSON.stringify(claimsOf(request, secret)) }),
  });
  return createServer(handler).on("close", () => handler.release());
}
