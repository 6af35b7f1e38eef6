-- Whether a row of the membership table $1 is more than a membership. $2 holds its tracked columns, of which $3 is the
-- user's and $4 the scope's. Timestamps, generated columns and a key of its own are bookkeeping, and do not count.
WITH RECURSIVE family(id) AS (
    SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
), keys AS (
    -- The columns that are unique on their own: also as an expression such as lower(email), and among the rows that are
    -- not marked as deleted.
    SELECT attname, indisprimary
    FROM pg_index i JOIN pg_attribute ON attrelid = indrelid AND attnum > 0
    WHERE indrelid = $1 AND indisunique AND indnkeyatts = 1
      AND (indpred IS NULL OR pg_get_expr(indpred, indrelid) ~ '^\((NOT \S+|\S+ IS NULL|\S+ = false)\)$')
      AND regexp_replace(pg_get_indexdef(indexrelid, 1, true), '^(\w+\()+|(::\w+)?\)+$', '', 'g') = quote_ident(attname)
), data AS (
    SELECT (attnotnull OR typnotnull) AND NOT atthasdef AND typdefaultbin IS NULL AND typcategory = 'S' AND NOT EXISTS (
               SELECT FROM pg_constraint JOIN pg_attribute keyed ON keyed.attrelid = conrelid AND keyed.attnum = ANY (conkey)
               WHERE conrelid = $1 AND contype = 'f' AND keyed.attname = a.attname) AS is_required_text
    FROM family JOIN pg_attribute a ON attrelid = id JOIN pg_type t ON t.oid = atttypid
    WHERE attnum > 0 AND NOT attisdropped AND attgenerated = '' AND typcategory <> 'D'
      AND attname <> ALL ($2) AND attname NOT IN (SELECT attname FROM keys WHERE indisprimary)
)
-- Only the app could make the row again,
SELECT EXISTS (SELECT FROM data WHERE is_required_text)
    -- or users get their ids from it,
    OR EXISTS (SELECT FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
               WHERE attrelid = $1 AND attname = $3
                 AND (attidentity <> '' OR pg_get_expr(adbin, adrelid) ~ '\m(nextval|gen_random_uuid|uuid_generate_v\w+|uuidv\d)\('))
    -- or it is the one row of its user or scope and something rests on it.
    OR EXISTS (SELECT FROM keys WHERE attname::text IN ($3, $4))
       AND (EXISTS (SELECT FROM data) OR EXISTS (SELECT FROM pg_constraint WHERE confrelid = $1 AND conrelid <> $1))
