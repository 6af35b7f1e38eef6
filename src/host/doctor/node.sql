-- One node of a Citus cluster, as `Node` in workers.rs reads it.
WITH needed AS (
    SELECT c.oid, c.relname::text FROM pg_catalog.pg_class c
    WHERE relnamespace = 'rbac_internal'::pg_catalog.regnamespace AND relkind = 'r'
      AND relname NOT IN ('invitations', 'issuers', 'audit', 'attachments', 'role_types', 'changes', 'locks')
), feeds AS (
    SELECT srrelid, (SELECT latest_end_lsn FROM pg_catalog.pg_stat_subscription
                     WHERE subid = srsubid AND relid IS NULL AND latest_end_lsn IS NOT NULL LIMIT 1) AS applied
    FROM pg_catalog.pg_subscription_rel JOIN needed ON needed.oid = srrelid WHERE srsubstate IN ('r', 's')
)
SELECT pg_catalog.json_build_object(
    -- Without the library this would be the secret itself.
    'fingerprint', CASE WHEN pg_catalog.current_setting('shared_preload_libraries') LIKE '%pg\_rbac%'
                        THEN NULLIF(pg_catalog.current_setting('rbac.cluster_secret', true), '') END,
    'shown_length', (SELECT setting::int FROM pg_catalog.pg_settings WHERE name = 'track_activity_query_size'),
    'trust', (SELECT COALESCE(pg_catalog.json_object_agg(rolname, pg_catalog.substr(typname, 12)), '{}')
              FROM pg_catalog.pg_type, pg_catalog.aclexplode(typacl) JOIN pg_catalog.pg_roles r ON r.oid = grantee
              WHERE typnamespace = 'rbac_internal'::pg_catalog.regnamespace
                AND typname IN ('trusted_as_app', 'trusted_as_admin') AND grantee <> typowner),
    'needed', ARRAY(SELECT relname FROM needed ORDER BY 1),
    'unsubscribed', ARRAY(SELECT relname FROM needed WHERE oid NOT IN (SELECT srrelid FROM feeds) ORDER BY 1),
    'applied', (SELECT CASE WHEN pg_catalog.bool_and(applied IS NOT NULL) THEN pg_catalog.min(applied) - '0/0' END FROM feeds))
