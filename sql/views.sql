-- The views. Each is a security barrier, so no condition of a caller's sees a row that they may not.
-- A filter has two branches, of which one runs: all rows, or the visible scopes' rows by index and the caller's own.

CREATE FUNCTION rbac_internal.sees_everywhere(purposes text[])
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_sees_everywhere';
CREATE FUNCTION rbac_internal.visible_scopes(purposes text[])
    RETURNS text[] LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_visible_scopes';
CREATE FUNCTION rbac_internal.own_id()
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_own_id';
CREATE FUNCTION rbac_internal.outranks_caller(user_id text, scope text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'rbac_outranks_caller';
CREATE FUNCTION rbac_internal.visible_roles()
    RETURNS SETOF jsonb LANGUAGE c STABLE PARALLEL SAFE ROWS 20 AS 'MODULE_PATHNAME', 'rbac_visible_roles';
CREATE FUNCTION rbac_internal.plan_audit_visible(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_audit_visible';
CREATE FUNCTION rbac_internal.audit_visible(
    tenant text, incarnations bigint[], actor text, actor_role text, action text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 10 SUPPORT rbac_internal.plan_audit_visible
    AS 'MODULE_PATHNAME', 'rbac_audit_visible';
CREATE FUNCTION rbac_internal.audit_unfiltered(
    tenant text, incarnations bigint[], actor text, actor_role text, action text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_audit_unfiltered';
CREATE FUNCTION rbac_internal.audit_tenants()
    RETURNS text[] LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_audit_tenants';
CREATE FUNCTION rbac_internal.redacted(document jsonb)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_redacted';

CREATE VIEW rbac.roles WITH (security_barrier) AS
SELECT r.*
FROM rbac_internal.visible_roles() j,
     jsonb_to_record(j) r(role text, scope text, level integer, at text[], inherits text[], permissions jsonb, description text,
                          "except" text[]);
COMMENT ON VIEW rbac.roles IS 'The model''s roles, whose scope is NULL, and the tenant roles where the caller is a member.';

CREATE VIEW rbac.scopes WITH (security_barrier) AS
SELECT scope, split_part(scope, '/', 1) AS scope_type, substr(scope, strpos(scope, '/') + 1) AS scope_id, parent,
       cardinality(above) + 1 AS depth, coalesce(scope = ANY (private), false) AS is_private,
       coalesce(scope = ANY (suspended), false) AS is_suspended
FROM (SELECT * FROM rbac_internal.scopes WHERE (SELECT rbac_internal.sees_everywhere('{member,inspect}'))
      UNION ALL
      SELECT * FROM rbac_internal.scopes WHERE NOT (SELECT rbac_internal.sees_everywhere('{member,inspect}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{member,inspect}'))::text[]))) s;
COMMENT ON VIEW rbac.scopes IS 'The scopes where the caller holds a role or may inspect, and all below them.';

CREATE VIEW rbac_internal.visible_bindings AS
SELECT holder, is_group, scope, role, variant, role_owner, resource, selector, manifest, expires_at, by_system, is_bootstrap,
       created_at, reason, nullif(expires_at, 'infinity') AS expiry, starts_at
FROM (SELECT * FROM rbac_internal.bindings WHERE (SELECT rbac_internal.sees_everywhere('{inspect}'))
      UNION ALL
      SELECT * FROM rbac_internal.bindings WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect}'))::text[])
             OR (holder = (SELECT rbac_internal.own_id()) AND NOT is_group))) b;

-- PostgreSQL takes a UNION ALL at the top of a view apart, barrier or not, so this one stands in a subquery.
CREATE VIEW rbac.bindings WITH (security_barrier) AS
SELECT *
FROM (SELECT holder AS user_id, NULL AS group_name, NULL AS group_scope, role, scope, resource, selector,
             expiry AS expires_at, manifest, by_system, is_bootstrap, reason, created_at, NULL AS audience, starts_at
      FROM rbac_internal.visible_bindings WHERE NOT is_group
      UNION ALL
      SELECT NULL, g.name, g.scope, role, b.scope, resource, selector,
             expiry, manifest, by_system, is_bootstrap, reason, created_at, substring(holder FROM '^@([a-z]+)') COLLATE "default",
             starts_at
      FROM rbac_internal.visible_bindings b LEFT JOIN rbac_internal.groups g ON g.id = holder WHERE is_group) b;
COMMENT ON VIEW rbac.bindings IS 'The caller''s own bindings, and all in the scopes that they may inspect. Expired ones too.';

CREATE VIEW rbac.suspensions WITH (security_barrier) AS
SELECT scope, nullif(user_id, '') AS user_id, reason, created_at
FROM (SELECT * FROM rbac_internal.restrictions WHERE (SELECT rbac_internal.sees_everywhere('{inspect,suspend}'))
      UNION ALL
      SELECT * FROM rbac_internal.restrictions WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect,suspend}'))
        AND scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,suspend}'))::text[])) r
WHERE kind = 'suspended';
COMMENT ON VIEW rbac.suspensions IS 'The suspensions in the scopes where the caller may inspect or suspend. A scope''s own has no user_id.';

CREATE VIEW rbac.groups WITH (security_barrier) AS
SELECT name AS group_name, scope, is_external AS external
FROM (SELECT * FROM rbac_internal.groups WHERE (SELECT rbac_internal.sees_everywhere('{inspect,groups}'))
      UNION ALL
      SELECT * FROM rbac_internal.groups WHERE NOT (SELECT rbac_internal.sees_everywhere('{inspect,groups}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,groups}'))::text[])
             OR id = ANY (ARRAY(SELECT group_id FROM rbac_internal.memberships
                               WHERE member = (SELECT rbac_internal.own_id()) AND NOT is_group)))) g;
COMMENT ON VIEW rbac.groups IS 'The caller''s own groups, and all in the scopes where they may inspect or manage groups.';

CREATE VIEW rbac.group_members WITH (security_barrier) AS
SELECT g.group_name, g.scope, CASE WHEN NOT m.is_group THEN m.member END AS user_id, nested.name AS member_group
FROM rbac.groups g
JOIN rbac_internal.groups stored ON (stored.scope, stored.name) = (g.scope, g.group_name)
JOIN rbac_internal.memberships m ON m.group_id = stored.id
LEFT JOIN rbac_internal.groups nested ON m.is_group AND nested.id = m.member
WHERE (SELECT rbac_internal.sees_everywhere('{inspect,groups}'))
   OR g.scope = ANY ((SELECT rbac_internal.visible_scopes('{inspect,groups}'))::text[])
   OR (m.member = (SELECT rbac_internal.own_id()) AND NOT m.is_group);
COMMENT ON VIEW rbac.group_members IS 'The caller''s own memberships, and all where they may inspect or manage groups.';

CREATE VIEW rbac.invitations WITH (security_barrier) AS
SELECT id, email, role, scope, inviter AS invited_by, expires_at, created_at
FROM (SELECT * FROM rbac_internal.invitations WHERE (SELECT rbac_internal.sees_everywhere('{invite}'))
      UNION ALL
      SELECT * FROM rbac_internal.invitations WHERE NOT (SELECT rbac_internal.sees_everywhere('{invite}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{invite}'))::text[]))) i
WHERE hash NOT LIKE '% away';
COMMENT ON VIEW rbac.invitations IS 'The open invitations in the scopes where the caller may invite. Expired ones too.';

CREATE VIEW rbac.api_keys WITH (security_barrier) AS
SELECT id, name, user_id, scope, permissions, nullif(expires_at, 'infinity') AS expires_at, created_at
FROM (SELECT * FROM rbac_internal.keys WHERE (SELECT rbac_internal.sees_everywhere('{keys}'))
      UNION ALL
      SELECT * FROM rbac_internal.keys WHERE NOT (SELECT rbac_internal.sees_everywhere('{keys}'))
        AND (scope = ANY ((SELECT rbac_internal.visible_scopes('{keys}'))::text[])
             OR user_id = (SELECT rbac_internal.own_id()))) k
WHERE user_id = (SELECT rbac_internal.own_id()) OR NOT rbac_internal.outranks_caller(user_id, scope);
COMMENT ON VIEW rbac.api_keys IS
    'The caller''s own keys, and where they may manage keys, those of users who do not outrank them. No token and no hash.';

-- The ORDER BY lets a query for the newest entries stop after one page.
CREATE VIEW rbac.audit_log WITH (security_barrier) AS
SELECT id, at, tenant, scope, actor, actor_role, impersonator, key_id, db_role, action, target,
       CASE WHEN rbac_internal.audit_unfiltered(tenant, incarnations, actor, actor_role, action)
            THEN before ELSE rbac_internal.redacted(before) END AS before,
       CASE WHEN rbac_internal.audit_unfiltered(tenant, incarnations, actor, actor_role, action)
            THEN after ELSE rbac_internal.redacted(after) END AS after,
       CASE WHEN rbac_internal.audit_unfiltered(tenant, incarnations, actor, actor_role, action)
            THEN details ELSE rbac_internal.redacted(details) END AS details,
       reason
FROM rbac_internal.audit
WHERE rbac_internal.audit_visible(tenant, incarnations, actor, actor_role, action)
ORDER BY at DESC;
COMMENT ON VIEW rbac.audit_log IS 'The entries that the caller''s audit permission shows, newest first, with sensitive keys filtered.';
