-- Checks. None assigns a transaction id, and all work on a standby.

CREATE FUNCTION rbac.can(permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can';
COMMENT ON FUNCTION rbac.can(text, text, jsonb) IS
    'Whether the caller has a permission at a scope, on a row with these labels. Never NULL.';

CREATE FUNCTION rbac.can_all(permissions text[], scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can_all';
COMMENT ON FUNCTION rbac.can_all(text[], text, jsonb) IS
    'Whether the caller has every one of these permissions.';

CREATE FUNCTION rbac.can_any(permissions text[], scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can_any';
COMMENT ON FUNCTION rbac.can_any(text[], text, jsonb) IS
    'Whether the caller has at least one of these permissions.';

CREATE FUNCTION rbac.require(permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_require';
COMMENT ON FUNCTION rbac.require(text, text, jsonb) IS
    'True if the caller has the permission. Otherwise it raises 42501.';

CREATE FUNCTION rbac.has_role(role text, scope text DEFAULT 'global')
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_has_role';
COMMENT ON FUNCTION rbac.has_role(text, text) IS
    'Whether the caller holds a role there, or one that inherits it, unnarrowed.';

CREATE FUNCTION rbac.my_permissions(scope text DEFAULT 'global')
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_my_permissions';
COMMENT ON FUNCTION rbac.my_permissions(text) IS
    'The permissions that the caller has on every row of a scope.';

CREATE FUNCTION rbac.my_scopes(permission text, scope_type text)
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE ROWS 10 AS 'MODULE_PATHNAME', 'rbac_my_scopes';
COMMENT ON FUNCTION rbac.my_scopes(text, text) IS
    'The scopes of one type in which the caller has a permission on every row.';

CREATE FUNCTION rbac.user_can(
    user_id text, permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_user_can';
COMMENT ON FUNCTION rbac.user_can(text, text, text, jsonb) IS
    'Whether a user has a permission. It needs inspect there, or a trusted role with no identity.';

CREATE FUNCTION rbac.who_can(permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_who_can';
COMMENT ON FUNCTION rbac.who_can(text, text, jsonb) IS
    'Every user who has a permission. It needs inspect there, or a trusted role with no identity.';

CREATE FUNCTION rbac.explain(
    permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL, user_id text DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c STABLE PARALLEL SAFE ROWS 20 AS 'MODULE_PATHNAME', 'rbac_explain';
COMMENT ON FUNCTION rbac.explain(text, text, jsonb, text) IS
    'Why a check passes or fails, as lines of text.';

CREATE FUNCTION rbac.explain_json(
    permission text, scope text DEFAULT 'global', labels jsonb DEFAULT NULL, user_id text DEFAULT NULL)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_explain_json';
COMMENT ON FUNCTION rbac.explain_json(text, text, jsonb, text) IS
    'Why a check passes or fails, as JSON whose decision is allow or deny.';

CREATE FUNCTION rbac.mask(value text, permission text, scope text DEFAULT 'global')
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_mask';
COMMENT ON FUNCTION rbac.mask(text, text, text) IS
    'The value if the caller has the permission, and otherwise [FILTERED]. For display only.';

CREATE FUNCTION rbac.redact(document jsonb, permission text, scope text DEFAULT 'global')
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_redact';
COMMENT ON FUNCTION rbac.redact(jsonb, text, text) IS
    'The document, with its sensitive keys as [FILTERED] unless the caller has the permission. For display only.';

CREATE FUNCTION rbac.cache_stats()
    RETURNS TABLE (hits bigint, misses bigint, evictions bigint, entries bigint, size_bytes bigint, limit_bytes bigint) LANGUAGE c PARALLEL RESTRICTED ROWS 1
    AS 'MODULE_PATHNAME', 'rbac_cache_stats';
COMMENT ON FUNCTION rbac.cache_stats() IS
    'The counters and the size of this backend''s cache.';

-- The row forms. COST 2 puts a query's own cheap conditions before them.

CREATE FUNCTION rbac_internal.plan_can_in(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_in';
CREATE FUNCTION rbac_internal.plan_can_in_tracked(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_in_tracked';
CREATE FUNCTION rbac_internal.plan_can_globally(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_globally';
CREATE FUNCTION rbac_internal.plan_can_in_columns(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_can_in_columns';

CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id bigint, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, bigint, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';

CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id integer, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, integer, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';

CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id smallint, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, smallint, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';

CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id uuid, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, uuid, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';

CREATE FUNCTION rbac.can_in(permission text, scope_type text, scope_id text, labels jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in
    AS 'MODULE_PATHNAME', 'rbac_can_in';
COMMENT ON FUNCTION rbac.can_in(text, text, text, jsonb) IS
    'rbac.can for a row, in a policy or a WHERE clause. It uses an index on the id column.';

CREATE FUNCTION rbac.can_globally(permission text, labels jsonb)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_globally
    AS 'MODULE_PATHNAME', 'rbac_can_globally';
COMMENT ON FUNCTION rbac.can_globally(text, jsonb) IS
    'rbac.can for a labelled row that belongs to the global scope. It can use an index on a label''s column.';

CREATE FUNCTION rbac.can_in_tracked(
    permission text, scope_type text, scope_id anyelement, labels jsonb, parent text, address tid)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in_tracked
    AS 'MODULE_PATHNAME', 'rbac_can_in_tracked';
COMMENT ON FUNCTION rbac.can_in_tracked(text, text, anyelement, jsonb, text, tid) IS
    'rbac.can_in for a table whose rows are scopes. A row that is being inserted is judged by its parent and '
    'creator_role. rbac.protect writes the call.';

CREATE FUNCTION rbac.as_label(value anyelement)
    RETURNS jsonb LANGUAGE sql STABLE STRICT PARALLEL SAFE
    SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET datestyle = 'ISO, MDY' SET intervalstyle = 'postgres'
    SET extra_float_digits = 1 SET bytea_output = 'hex' SET lc_monetary = 'C'
    AS 'SELECT to_jsonb(value)';
COMMENT ON FUNCTION rbac.as_label(anyelement) IS
    'A value as JSON, the same under any session''s settings. rbac.protect writes the call.';

CREATE FUNCTION rbac.sees_every_row()
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_sees_every_row';
COMMENT ON FUNCTION rbac.sees_every_row() IS
    'Whether every check passes, as it does after act_as_system. rbac.protect writes the call.';

CREATE FUNCTION rbac.is_in_hand(relation oid, address tid)
    RETURNS boolean LANGUAGE c STABLE STRICT PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'rbac_is_in_hand';
COMMENT ON FUNCTION rbac.is_in_hand(oid, tid) IS
    'Whether the caller has inserted this row in this transaction, or has stopped pointing at it, in a table with '
    'referenced_by. rbac.protect writes the call.';

CREATE FUNCTION rbac.can_create(scope_type text, parent text DEFAULT 'global')
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_can_create';
COMMENT ON FUNCTION rbac.can_create(text, text) IS
    'Whether the model lets the caller create a scope of this type under that parent.';

-- What the planner rewrites the row forms into.
CREATE FUNCTION rbac_internal.can_in_columns(
    permission text, scope_type text, scope_id "any", labels jsonb, VARIADIC "any")
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 2 SUPPORT rbac_internal.plan_can_in_columns
    AS 'MODULE_PATHNAME', 'rbac_can_in_columns';
CREATE FUNCTION rbac_internal.scope_ids(permission text, scope_type text, with_selectors boolean, anyelement)
    RETURNS anyarray LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_scope_ids';
CREATE FUNCTION rbac_internal.label_values(permission text, scope_type text, key text, anyelement)
    RETURNS anyarray LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_label_values';
CREATE FUNCTION rbac_internal.scope_id_at(permission text, scope_type text, place integer, places integer, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_scope_id_at';
CREATE FUNCTION rbac_internal.scope_id(permission text, scope_type text, with_selectors boolean, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE COST 0.1 AS 'MODULE_PATHNAME', 'rbac_scope_id';
CREATE FUNCTION rbac_internal.label_value(permission text, scope_type text, key text, anyelement)
    RETURNS anyelement LANGUAGE c STABLE PARALLEL SAFE COST 0.1 AS 'MODULE_PATHNAME', 'rbac_label_value';
CREATE FUNCTION rbac_internal.plan_sees_all(internal)
    RETURNS internal LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rbac_plan_sees_all';
CREATE FUNCTION rbac_internal.sees_all(permission text, scope_type text, "any")
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE COST 0.0001 SUPPORT rbac_internal.plan_sees_all
    AS 'MODULE_PATHNAME', 'rbac_sees_all';
