-- The two schemas, and the markers of trust.

DO $$
BEGIN
    IF current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII') THEN
        RAISE EXCEPTION 'pg_rbac needs a UTF8 database, and this one is %', current_setting('server_encoding')
            USING ERRCODE = 'feature_not_supported', HINT = 'Create the database with ENCODING ''UTF8''.';
    END IF;
    -- Whoever owns the schema, or has put something in it, could stand in for our functions.
    IF EXISTS (SELECT FROM pg_namespace n JOIN pg_roles r ON r.oid = n.nspowner
               WHERE n.nspname = 'rbac' AND NOT r.rolsuper)
        OR EXISTS (SELECT FROM pg_proc p JOIN pg_roles r ON r.oid = p.proowner
                   WHERE p.pronamespace = 'rbac'::regnamespace AND NOT r.rolsuper) THEN
        RAISE EXCEPTION 'schema rbac, or a function in it, belongs to a role that is not a superuser'
            USING ERRCODE = 'insufficient_privilege', HINT = 'Rename that schema, or drop it.';
    END IF;
END
$$;

CREATE SCHEMA rbac_internal;
COMMENT ON SCHEMA rbac_internal IS 'pg_rbac''s own tables and functions. No role needs access, and any release may change them.';

-- Trust is USAGE on one of these. They are types because no GRANT ... ON ALL reaches types.
CREATE DOMAIN rbac_internal.trusted_as_app AS boolean;
CREATE DOMAIN rbac_internal.trusted_as_admin AS boolean;
COMMENT ON DOMAIN rbac_internal.trusted_as_app IS 'USAGE on this lets a role assert identities. See rbac.trust.';
COMMENT ON DOMAIN rbac_internal.trusted_as_admin IS 'USAGE on this lets a role migrate, and act as the system. See rbac.trust.';
