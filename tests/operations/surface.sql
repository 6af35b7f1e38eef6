-- What apps and installed databases rely on, one fact to a line. The library has to be loaded, for its settings.
SELECT format('function %s(%s) returns %s, %s%s, parallel %s', proname, pg_get_function_arguments(oid),
              pg_get_function_result(oid),
              CASE provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END,
              CASE WHEN proisstrict THEN ', strict' END,
              CASE proparallel WHEN 's' THEN 'safe' WHEN 'r' THEN 'restricted' ELSE 'unsafe' END)
FROM pg_proc WHERE pronamespace = 'rbac'::regnamespace
UNION
SELECT format('view %s column %s %s %s', relname, to_char(attnum, 'FM00'), attname, format_type(atttypid, atttypmod))
FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE relnamespace = 'rbac'::regnamespace AND attnum > 0
UNION
SELECT format('domain %s over %s', typname, format_type(typbasetype, typtypmod))
FROM pg_type WHERE typnamespace = 'rbac'::regnamespace AND typtype = 'd'
UNION
SELECT concat_ws(' ', 'setting', name, vartype, 'context', context, 'default', boot_val, unit)
FROM pg_settings WHERE name LIKE 'rbac.%'
UNION
SELECT 'symbol ' || prosrc FROM pg_proc WHERE probin = '$libdir/pg_rbac'
