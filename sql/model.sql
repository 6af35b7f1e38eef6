-- The model, and the domains.

CREATE FUNCTION rbac.apply(model text, dry_run boolean DEFAULT false)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_apply';
COMMENT ON FUNCTION rbac.apply(text, boolean) IS
    'Makes the database match a JSON or YAML model, atomically. Returns one line for each change.';

CREATE FUNCTION rbac.apply(model jsonb, dry_run boolean DEFAULT false)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_apply_jsonb';
COMMENT ON FUNCTION rbac.apply(jsonb, boolean) IS
    'Makes the database match a model given as jsonb. Returns one line for each change.';

CREATE FUNCTION rbac.render(format text)
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_render';
COMMENT ON FUNCTION rbac.render(text) IS
    'The model as a markdown matrix, a mermaid diagram, or typescript or python types of its names.';

CREATE FUNCTION rbac.impact(model text)
    RETURNS TABLE (user_id text, scope text, permission text, change text) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'rbac_impact';
COMMENT ON FUNCTION rbac.impact(text) IS
    'Who would gain or lose what if this model were applied, at the highest scope where that holds. System only.';

CREATE FUNCTION rbac.impact(model jsonb)
    RETURNS TABLE (user_id text, scope text, permission text, change text) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'rbac_impact_jsonb';
COMMENT ON FUNCTION rbac.impact(jsonb) IS
    'The same, for a model given as jsonb.';

CREATE FUNCTION rbac.export(tables boolean DEFAULT false)
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_export';
COMMENT ON FUNCTION rbac.export(boolean) IS
    'The model as a document, and with tables what is protected and tracked. Applying it changes nothing.';

CREATE FUNCTION rbac.suggest(tenant_table regclass)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_suggest';
COMMENT ON FUNCTION rbac.suggest(regclass) IS
    'Guesses a model and its tables from the foreign keys, as lines of YAML. It changes nothing. System only.';

CREATE FUNCTION rbac.rename_role(old_name text, new_name text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_rename_role';
COMMENT ON FUNCTION rbac.rename_role(text, text) IS
    'Renames a role of the model, and keeps its bindings.';

CREATE FUNCTION rbac.matrix()
    RETURNS TABLE (permission text, role text, allowed boolean, selector text) LANGUAGE c STABLE PARALLEL SAFE
    AS 'MODULE_PATHNAME', 'rbac_matrix';
COMMENT ON FUNCTION rbac.matrix() IS
    'One row for each permission and model role. A selector means that it is allowed only on matching rows.';

CREATE FUNCTION rbac.role_can(role text, permission text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_role_can';
COMMENT ON FUNCTION rbac.role_can(text, text) IS
    'Whether a model role has a permission on every row.';

CREATE FUNCTION rbac.role_at_least(role text, minimum text)
    RETURNS boolean LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_role_at_least';
COMMENT ON FUNCTION rbac.role_at_least(text, text) IS
    'Whether a model role''s level is at least that of another.';

CREATE FUNCTION rbac.create_role_type(type_name text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_role_type';
COMMENT ON FUNCTION rbac.create_role_type(text) IS
    'Creates an enum of the ranked roles, lowest first, which rbac.apply then keeps in step.';

-- The domains check syntax only, so a restore can load host tables before the model.
CREATE FUNCTION rbac_internal.check_role(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_role';
CREATE DOMAIN rbac.role AS text CHECK (rbac_internal.check_role(VALUE));
COMMENT ON DOMAIN rbac.role IS 'A role name. Only its syntax is checked.';

CREATE FUNCTION rbac_internal.check_permission(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_permission';
CREATE DOMAIN rbac.permission AS text CHECK (rbac_internal.check_permission(VALUE));
COMMENT ON DOMAIN rbac.permission IS 'resource.action, or a wildcard. Only its syntax is checked.';

CREATE FUNCTION rbac_internal.check_scope(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_scope';
CREATE DOMAIN rbac.scope AS text CHECK (rbac_internal.check_scope(VALUE));
COMMENT ON DOMAIN rbac.scope IS 'global, or type/id. Only its syntax is checked.';

CREATE FUNCTION rbac_internal.check_selector(value text)
    RETURNS boolean LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_check_selector';
CREATE DOMAIN rbac.selector AS text CHECK (rbac_internal.check_selector(VALUE));
COMMENT ON DOMAIN rbac.selector IS 'A label selector. Only its syntax is checked.';
