-- All that an install or an upgrade script leaves behind, one fact to a line, with no OIDs.
WITH extension AS (
    SELECT tableoid, * FROM pg_extension WHERE extname = 'pg_rbac'
), schemas AS (
    SELECT tableoid, * FROM pg_namespace WHERE nspname IN ('rbac', 'rbac_internal')
), relations AS (
    SELECT tableoid, * FROM pg_class WHERE relnamespace IN (SELECT oid FROM schemas)
), functions AS (
    SELECT tableoid, * FROM pg_proc WHERE pronamespace IN (SELECT oid FROM schemas)
), types AS (
    SELECT tableoid, * FROM pg_type WHERE typnamespace IN (SELECT oid FROM schemas)
), facts(catalog, id, part, fact, acl) AS (
    SELECT tableoid, oid, 0, 'owner ' || nspowner::regrole, coalesce(nspacl, acldefault('n', nspowner)) FROM schemas
    UNION ALL
    SELECT tableoid, oid, 0,
           concat_ws(' ', relowner::regrole, relpersistence, relam, reloptions, relreplident, relrowsecurity,
                     relforcerowsecurity, pg_get_viewdef(oid), pg_get_indexdef(oid)),
           coalesce(relacl, acldefault('r', relowner))
    FROM relations
    UNION ALL
    -- The library reads columns by position, so a gap that a dropped column leaves is a difference.
    SELECT r.tableoid, r.oid, attnum,
           concat_ws(' ', attnum, format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attstorage,
                     attidentity, attgenerated, pg_get_expr(adbin, adrelid)),
           attacl
    FROM relations r JOIN pg_attribute ON attrelid = r.oid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attnum > 0 AND NOT attisdropped AND relkind <> 'i'
    UNION ALL
    SELECT tableoid, oid, 0, concat_ws(' ', proowner::regrole, CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END),
           coalesce(proacl, acldefault('f', proowner))
    FROM functions
    UNION ALL
    SELECT tableoid, oid, 0,
           concat_ws(' ', typowner::regrole, typtype, format_type(typbasetype, typtypmod), typnotnull, typdefault,
                     ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = types.oid ORDER BY enumsortorder)),
           coalesce(typacl, acldefault('T', typowner))
    FROM types
    UNION ALL
    SELECT tableoid, oid, 0, pg_get_constraintdef(oid), NULL FROM pg_constraint WHERE connamespace IN (SELECT oid FROM schemas)
    UNION ALL
    SELECT tableoid, oid, 0, concat_ws(' ', pg_get_triggerdef(oid), tgenabled), NULL
    FROM pg_trigger WHERE tgrelid IN (SELECT oid FROM relations) AND NOT tgisinternal
    UNION ALL
    SELECT tableoid, oid, 0,
           concat_ws(' ', polcmd, polpermissive, polroles::regrole[], pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)),
           NULL
    FROM pg_policy WHERE polrelid IN (SELECT oid FROM relations)
    UNION ALL
    SELECT tableoid, oid, 0, concat_ws(' ', evtevent, evtfoid::regproc, evtenabled, evttags), NULL FROM pg_event_trigger
    UNION ALL
    SELECT classid, objid, 0, 'is a member', NULL FROM pg_depend, extension e
    WHERE (refclassid, refobjid, deptype) = (e.tableoid, e.oid, 'e')
    UNION ALL
    SELECT 'pg_class'::regclass, config, 0, 'is dumped ' || condition, NULL
    FROM extension, unnest(extconfig, extcondition) c(config, condition)
    UNION ALL
    -- pg_dump writes only the grants that differ from these.
    SELECT classoid, objoid, objsubid, 'starts with', initprivs FROM pg_init_privs WHERE privtype = 'e'
        AND initprivs IS DISTINCT FROM (SELECT acldefault('r', relowner) FROM pg_class WHERE (tableoid, oid) = (classoid, objoid))
    UNION ALL
    SELECT tableoid, oid, 0, 'version ' || extversion, NULL FROM extension
)
SELECT concat_ws(' | ', type || ' ' || identity, regexp_replace(fact, '\s+', ' ', 'g'),
                 (SELECT array_agg(item::text ORDER BY item::text) FROM unnest(acl) item),
                 (SELECT description FROM pg_description WHERE (classoid, objoid, objsubid) = (catalog, id, part)))
FROM facts, pg_identify_object(catalog, id, part)
