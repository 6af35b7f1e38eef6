-- The findings that the catalogs alone give. $1 holds the protected tables and their partitions.
WITH RECURSIVE protected AS (
    SELECT c.*, format('%s.%I', relnamespace::regnamespace, relname) AS name FROM pg_class c WHERE c.oid = ANY ($1::oid[])
), grants AS (
    SELECT p.name, p.relowner, a.grantee, a.privilege_type FROM protected p, aclexplode(p.relacl) a WHERE a.grantee <> p.relowner
), trusted_as_app AS (
    SELECT a.grantee FROM pg_type t, aclexplode(t.typacl) a
    WHERE t.oid = 'rbac_internal.trusted_as_app'::regtype AND a.grantee <> t.typowner
), readers(id) AS (
    SELECT oid FROM protected
    UNION
    SELECT r.ev_class FROM readers JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = readers.id
    JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid AND r.ev_type = '1'
), views AS (
    SELECT c.*, format('%s.%I', relnamespace::regnamespace, relname) AS name FROM readers JOIN pg_class c ON c.oid = id
)
SELECT 'error', 'role ' || quote_ident(rolname),
       CASE WHEN rolsuper THEN 'it is a superuser' ELSE 'it has BYPASSRLS' END || ', so it skips row-level security',
       format('ALTER ROLE %I NOSUPERUSER NOBYPASSRLS;', rolname)
FROM pg_roles
WHERE (rolsuper OR rolbypassrls) AND oid IN (SELECT grantee FROM trusted_as_app UNION SELECT grantee FROM grants)
UNION ALL
SELECT 'error', 'table ' || name, 'row-level security is off', format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY;', name)
FROM protected WHERE NOT relrowsecurity AND relkind <> 'f'
UNION ALL
SELECT 'error', 'table ' || name, 'row-level security is not forced, so the table''s owner skips it',
       format('ALTER TABLE %s FORCE ROW LEVEL SECURITY;', name)
FROM protected WHERE NOT relforcerowsecurity AND relkind <> 'f'
UNION ALL
SELECT 'error', 'table ' || name,
       CASE privilege_type WHEN 'TRUNCATE' THEN format('%s may TRUNCATE it, which no policy stops', who)
                           ELSE format('%s may %s this foreign partition by name, where no policy can apply', who, privilege_type) END,
       format('REVOKE %s ON %s FROM %s;', privilege_type, name, who)
FROM grants JOIN protected USING (name), LATERAL (SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END) w(who)
WHERE privilege_type = 'TRUNCATE' OR relkind = 'f'
UNION ALL
SELECT CASE WHEN rolsuper OR rolbypassrls THEN 'error' ELSE 'warning' END, 'view ' || name,
       format('it has no security_invoker, so it reads a protected table with the rights of %I', rolname),
       format('ALTER VIEW %s SET (security_invoker = true);', name)
FROM views JOIN pg_roles o ON o.oid = relowner
WHERE relkind = 'v' AND NOT EXISTS (
    SELECT FROM pg_options_to_table(reloptions) WHERE option_name = 'security_invoker' AND option_value::boolean)
UNION ALL
SELECT 'error', 'materialized view ' || name, format('%s may read this copy of protected rows', who),
       format('REVOKE SELECT ON %s FROM %s;', name, who)
FROM views, aclexplode(relacl), LATERAL (SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END) w(who)
WHERE relkind = 'm' AND privilege_type = 'SELECT' AND grantee <> relowner
UNION ALL
SELECT 'error', 'table ' || p.name, format('its parent %s has no row-level security, and shows its rows', inhparent::regclass),
       format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; -- or call rbac.protect on it', inhparent::regclass)
FROM protected p JOIN pg_inherits ON inhrelid = p.oid JOIN pg_class parent ON parent.oid = inhparent
WHERE NOT parent.relrowsecurity AND parent.oid <> ALL ($1::oid[])
UNION ALL
SELECT DISTINCT 'warning', 'role ' || relowner::regrole,
       'it owns a protected partitioned table, which pg_partman would take for empty when run as this role',
       format('SELECT rbac.trust(%L, ''admin''); ALTER ROLE %s IN DATABASE %I SET rbac.no_identity = system;',
              relowner::regrole, relowner::regrole, current_database())
FROM protected JOIN pg_roles o ON o.oid = relowner
WHERE relkind = 'p' AND NOT rolsuper AND NOT rolbypassrls AND current_setting('rbac.no_identity') = 'empty'
  AND EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_partman')
  AND NOT EXISTS (SELECT FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase, unnest(setconfig) setting
                  WHERE setrole = relowner AND coalesce(datname = current_database(), true)
                    AND lower(setting) IN ('rbac.no_identity=system', 'rbac.no_identity=error'))
UNION ALL
SELECT 'error', 'table ' || tgrelid::regclass, 'trigger note_change does not fire for replicated rows, so revocations are missed',
       format('ALTER TABLE %s ENABLE ALWAYS TRIGGER note_change;', tgrelid::regclass)
FROM pg_trigger JOIN pg_subscription_rel ON srrelid = tgrelid
WHERE tgfoid = 'rbac_internal.note_change'::regproc AND tgenabled <> 'A'
UNION ALL
SELECT 'error', 'event trigger ' || evtname, 'it is disabled, so new partitions are not covered and migrations are not followed',
       format('ALTER EVENT TRIGGER %I ENABLE ALWAYS;', evtname)
FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid
WHERE pronamespace = 'rbac_internal'::regnamespace AND evtenabled NOT IN ('O', 'A')
UNION ALL
SELECT 'error', 'publication ' || quote_ident(pubname), 'it has the bindings and not the restrictions, so a subscriber misses suspensions',
       format('ALTER PUBLICATION %I ADD TABLE rbac_internal.restrictions, rbac_internal.issuers; -- then refresh each subscription', pubname)
FROM pg_publication_tables WHERE schemaname = 'rbac_internal' AND to_regclass('rbac_internal.restrictions') IS NOT NULL
GROUP BY pubname HAVING bool_or(tablename = 'bindings') AND NOT bool_or(tablename = 'restrictions')
UNION ALL
SELECT 'error', 'subscription ' || quote_ident(subname), 'it has the bindings and not the restrictions, so suspensions are missed',
       format('ALTER SUBSCRIPTION %I REFRESH PUBLICATION; -- once the publication has rbac_internal.restrictions', subname)
FROM pg_subscription_rel JOIN pg_subscription s ON s.oid = srsubid
GROUP BY subname HAVING bool_or(srrelid = 'rbac_internal.bindings'::regclass) AND NOT bool_or(srrelid = to_regclass('rbac_internal.restrictions'))
