-- Default privileges may have opened any of the above, so every grant is taken back first.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT kind, name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
        FROM (SELECT 'SCHEMA', quote_ident(nspname), nspacl, nspowner, oid FROM pg_namespace
              UNION ALL SELECT 'TABLE', oid::regclass::text, relacl, relowner, relnamespace FROM pg_class
              UNION ALL SELECT 'FUNCTION', oid::regprocedure::text, proacl, proowner, pronamespace FROM pg_proc
              UNION ALL SELECT 'TYPE', oid::regtype::text, typacl, typowner, typnamespace FROM pg_type
             ) objects(kind, name, acl, owner, schema), aclexplode(acl)
        WHERE schema IN ('rbac'::regnamespace, 'rbac_internal'::regnamespace) AND grantee <> owner
    LOOP
        EXECUTE format('REVOKE ALL ON %s %s FROM %s CASCADE', granted.kind, granted.name, granted.grantee);
    END LOOP;
END
$$;

REVOKE ALL ON TYPE rbac_internal.trusted_as_app, rbac_internal.trusted_as_admin FROM PUBLIC;

-- Each function decides for itself who may call it, and each view what it shows.
GRANT USAGE ON SCHEMA rbac TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA rbac TO PUBLIC;
GRANT USAGE ON TYPE rbac.role, rbac.permission, rbac.scope, rbac.selector TO PUBLIC;
GRANT SELECT ON rbac.roles, rbac.scopes, rbac.bindings, rbac.groups, rbac.group_members, rbac.invitations,
    rbac.api_keys, rbac.audit_log, rbac.suspensions TO PUBLIC;

-- Plans, views, domains and new partitions use internal functions as the caller.
-- With no USAGE on their schema, nobody can name them.
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA rbac_internal TO PUBLIC;
