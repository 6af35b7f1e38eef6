-- Protecting and tracking the app's own tables.

CREATE FUNCTION rbac.protect(
    relation regclass, resource text, scope_type text DEFAULT NULL, scope_column name DEFAULT NULL,
    label_columns name[] DEFAULT NULL, labels_column name DEFAULT NULL, actions jsonb DEFAULT NULL,
    via name DEFAULT NULL, fallback_type text DEFAULT NULL, fallback_column name DEFAULT NULL, null_scope text DEFAULT NULL,
    fallback_via name[] DEFAULT NULL, referenced_by text[] DEFAULT NULL)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_protect';
COMMENT ON FUNCTION rbac.protect(regclass, text, text, name, name[], name, jsonb, name, text, name, text, name[], text[]) IS
    'Enables and forces row-level security on a table and its partitions, with one policy for each command. '
    'Returns the DDL.';

CREATE FUNCTION rbac.unprotect(relation regclass)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_unprotect';
COMMENT ON FUNCTION rbac.unprotect(regclass) IS
    'Drops a table''s policies and leaves row-level security on, so the table is closed.';

CREATE FUNCTION rbac.protect_column(relation regclass, column_name name, permission text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_protect_column';
COMMENT ON FUNCTION rbac.protect_column(regclass, name, text) IS
    'Makes changing a column need a permission, which allows changing nothing else.';

CREATE FUNCTION rbac.unprotect_column(relation regclass, column_name name)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_unprotect_column';
COMMENT ON FUNCTION rbac.unprotect_column(regclass, name) IS
    'Makes a column need the table''s update permission again.';

CREATE FUNCTION rbac.track_scopes(
    relation regclass, scope_type text, id_column name DEFAULT 'id', parent_column name DEFAULT NULL,
    fallback_column name DEFAULT NULL, private_column name DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_scopes';
COMMENT ON FUNCTION rbac.track_scopes(regclass, text, name, name, name, name) IS
    'Makes each row of a table a scope, now and from now on. fallback_column names the parent where parent_column'
    ' is NULL.';

CREATE FUNCTION rbac.track_members(
    relation regclass, user_column name, role_column name, scope_type text, scope_column name DEFAULT NULL,
    status_column name DEFAULT NULL, write_through boolean DEFAULT true)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_members';
COMMENT ON FUNCTION rbac.track_members(regclass, name, name, text, name, name, boolean) IS
    'Makes each row of a membership table or view a binding, and writes other changes through to a table.';

CREATE FUNCTION rbac.track_users(relation regclass, id_column name DEFAULT 'id')
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_track_users';
COMMENT ON FUNCTION rbac.track_users(regclass, name) IS
    'Makes deleting a user''s row remove them everywhere.';

CREATE FUNCTION rbac.untrack(relation regclass)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_untrack';
COMMENT ON FUNCTION rbac.untrack(regclass) IS
    'Stops tracking a table. Its scopes and bindings stay.';

CREATE FUNCTION rbac.doctor(show_accepted boolean DEFAULT false)
    RETURNS TABLE (severity text, object text, problem text, fix text) LANGUAGE c
    AS 'MODULE_PATHNAME', 'rbac_doctor';
COMMENT ON FUNCTION rbac.doctor(boolean) IS
    'Finds what lets rows past the roles or makes them slow, each with the SQL that fixes it. System only.';

CREATE FUNCTION rbac.accept_finding(object text, reason text, problem text DEFAULT NULL)
    RETURNS integer LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_accept_finding';
COMMENT ON FUNCTION rbac.accept_finding(text, text, text) IS
    'Keeps an object''s findings out of rbac.doctor until it changes, and returns how many. A NULL reason takes that back.';

CREATE FUNCTION rbac.guard_shard()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_guard_shard';
COMMENT ON FUNCTION rbac.guard_shard() IS
    'For the triggers that protect writes on a table of Citus: refuses a move, or a change to a protected column.';

CREATE FUNCTION rbac_internal.follow_scopes()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_scopes';
CREATE FUNCTION rbac_internal.follow_members()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_members';
CREATE FUNCTION rbac_internal.follow_users()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_users';
CREATE FUNCTION rbac_internal.follow_view()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_follow_view';

CREATE FUNCTION rbac_internal.guard_columns()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_guard_columns';
CREATE FUNCTION rbac_internal.begin_statement()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_begin_statement';
CREATE FUNCTION rbac_internal.mark_new_row()
    RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_mark_new_row';

CREATE FUNCTION rbac_internal.before_ddl()
    RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_before_ddl';
CREATE FUNCTION rbac_internal.after_ddl()
    RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_after_ddl';
CREATE FUNCTION rbac_internal.after_drop()
    RETURNS event_trigger LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_after_drop';

CREATE EVENT TRIGGER pg_rbac_before_ddl ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER TYPE', 'DROP TABLE', 'REFRESH MATERIALIZED VIEW',
                 'CREATE TRIGGER', 'CREATE POLICY')
    EXECUTE FUNCTION rbac_internal.before_ddl();
-- PostgreSQL also lets ALTER VIEW and its kin rename a table's column.
CREATE EVENT TRIGGER pg_rbac_after_ddl ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'REFRESH MATERIALIZED VIEW', 'CREATE TABLE', 'CREATE FOREIGN TABLE',
                 'CREATE SCHEMA', 'ALTER POLICY', 'CREATE TRIGGER', 'ALTER TRIGGER', 'ALTER TYPE', 'ALTER VIEW',
                 'ALTER MATERIALIZED VIEW', 'CREATE POLICY', 'CREATE VIEW')
    EXECUTE FUNCTION rbac_internal.after_ddl();
CREATE EVENT TRIGGER pg_rbac_after_drop ON sql_drop EXECUTE FUNCTION rbac_internal.after_drop();
-- Migration and data-load tools set session_replication_role.
ALTER EVENT TRIGGER pg_rbac_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pg_rbac_before_ddl IS 'Prepares for a change to a protected or tracked table, and for a refresh.';
COMMENT ON EVENT TRIGGER pg_rbac_after_ddl IS 'Keeps protection and tracking in step with a changed table.';
COMMENT ON EVENT TRIGGER pg_rbac_after_drop IS 'Follows dropped tables, columns, policies, triggers and role types.';
