import { bigint, index, pgPolicy, pgTable, text } from "drizzle-orm/pg-core";

/**
 * Stand-ins for the policies that rbac.protect writes. `drizzle-kit push` drops any policy that the schema lacks, and
 * compares them by name and command only. On a new table these allow nothing, until rbac.protect replaces them.
 */
function rbacPolicies() {
  const commands = /** @type {const} */ (["select", "insert", "update", "delete"]);
  return commands.map((command) => pgPolicy(`rbac_${command}`, { for: command }));
}

export const orgs = pgTable("orgs", { id: bigint({ mode: "number" }).primaryKey() });

export const incidents = pgTable(
  "incidents",
  {
    id: bigint({ mode: "number" }).primaryKey().generatedAlwaysAsIdentity(),
    orgId: bigint("org_id", { mode: "number" })
      .notNull()
      .references(() => orgs.id),
    title: text().notNull(),
  },
  (table) => [index().on(table.orgId), ...rbacPolicies()],
);
