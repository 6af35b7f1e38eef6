\echo Use "ALTER EXTENSION pg_rbac UPDATE" to run this file. \quit

CREATE FUNCTION rbac.act_as_system(despite_seal boolean)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_system_under_seal';
COMMENT ON FUNCTION rbac.act_as_system(boolean) IS
    'With true, it also works under a sealed identity, but only inside a SECURITY DEFINER function of a role that is '
    'trusted as admin.';

-- An event trigger's tags cannot be altered.
DROP EVENT TRIGGER pg_rbac_before_ddl;
DROP EVENT TRIGGER pg_rbac_after_ddl;
DROP EVENT TRIGGER pg_rbac_after_drop;
CREATE EVENT TRIGGER pg_rbac_before_ddl ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER TYPE', 'DROP TABLE', 'REFRESH MATERIALIZED VIEW')
    EXECUTE FUNCTION rbac_internal.before_ddl();
-- PostgreSQL also lets ALTER VIEW and its kin rename a table's column.
CREATE EVENT TRIGGER pg_rbac_after_ddl ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'REFRESH MATERIALIZED VIEW', 'CREATE TABLE', 'CREATE FOREIGN TABLE',
                 'CREATE SCHEMA', 'ALTER POLICY', 'CREATE TRIGGER', 'ALTER TRIGGER', 'ALTER TYPE', 'ALTER VIEW',
                 'ALTER MATERIALIZED VIEW')
    EXECUTE FUNCTION rbac_internal.after_ddl();
CREATE EVENT TRIGGER pg_rbac_after_drop ON sql_drop EXECUTE FUNCTION rbac_internal.after_drop();
-- Migration and data-load tools set session_replication_role.
ALTER EVENT TRIGGER pg_rbac_before_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER pg_rbac_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER pg_rbac_before_ddl IS 'Prepares for a change to a protected or tracked table, and for a refresh.';
COMMENT ON EVENT TRIGGER pg_rbac_after_ddl IS 'Keeps protection and tracking in step with a changed table.';
COMMENT ON EVENT TRIGGER pg_rbac_after_drop IS 'Follows dropped tables, columns, policies, triggers and role types.';

-- New functions get the grants of a fresh install, whatever the default privileges are. Older ones keep theirs.
DO $$
DECLARE
    added regprocedure;
    grantee text;
BEGIN
    FOREACH added IN ARRAY '{rbac.act_as_system(boolean)}'::regprocedure[] LOOP
        FOR grantee IN
            SELECT DISTINCT a.grantee::regrole::text FROM pg_proc p, aclexplode(p.proacl) a
            WHERE p.oid = added AND a.grantee NOT IN (0, p.proowner)
        LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s CASCADE', added, grantee);
        END LOOP;
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', added);
    END LOOP;
END
$$;
