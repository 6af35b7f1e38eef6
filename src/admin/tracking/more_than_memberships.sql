-- Whether a row of the membership table $1 is more than a membership. $2 holds its tracked columns, of which $3 is the
-- user's and $4 the scope's. Timestamps, generated columns and a key of its own are bookkeeping, and do not count.
WITH keys AS (
    -- The columns that are unique on their own, also as an expression such as lower(email).
    SELECT attname, indisprimary
    FROM pg_index i JOIN pg_attribute ON attrelid = indrelid AND attnum > 0
    WHERE indrelid = $1 AND indisunique AND indnkeyatts = 1 AND indpred IS NULL
      AND (attnum = indkey[0] OR indkey[0] = 0 AND ARRAY[attnum::int] = ARRAY(
               SELECT DISTINCT refobjsubid FROM pg_depend
               WHERE (classid, objid, refobjid) = ('pg_class'::regclass, indexrelid, indrelid) AND refobjsubid > 0))
), data AS (
    SELECT attnotnull AND NOT atthasdef AND typcategory = 'S' AND NOT EXISTS (
               SELECT FROM pg_constraint WHERE conrelid = $1 AND contype = 'f' AND attnum = ANY (conkey)) AS is_required_text
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped AND attgenerated = '' AND typcategory <> 'D'
      AND attname <> ALL ($2) AND attname NOT IN (SELECT attname FROM keys WHERE indisprimary)
)
-- Either only the app could make the row again, or it is the one row of its user or scope and something rests on it.
SELECT EXISTS (SELECT FROM data WHERE is_required_text)
    OR EXISTS (SELECT FROM keys WHERE attname::text IN ($3, $4))
       AND (EXISTS (SELECT FROM data) OR EXISTS (SELECT FROM pg_constraint WHERE confrelid = $1 AND conrelid <> $1))
