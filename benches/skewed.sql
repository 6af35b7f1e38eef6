-- Lopsided tenants. Of 300,000 tickets in 5,000 orgs, org 1 has 30%, orgs 2 to 21 have 1% each, and the others about 30 each.
-- Org 1 has 5,000 boards, and every other org has three. Only `keyed` has a foreign key to them.
CREATE EXTENSION pg_rbac; CREATE EXTENSION pg_trgm; CREATE EXTENSION citext; CREATE EXTENSION btree_gin;
CREATE FUNCTION dice(n bigint, salt int, sides int) RETURNS bigint IMMUTABLE RETURN abs(hashint8extended(n, salt) % sides);
CREATE FUNCTION as_uuid(org bigint) RETURNS uuid IMMUTABLE RETURN md5('org' || org::text)::uuid;
CREATE FUNCTION as_text(org bigint) RETURNS text IMMUTABLE RETURN 'org_' || left(md5(org::text), 20);

CREATE TABLE orgs (id bigint PRIMARY KEY, name text);
CREATE TABLE boards (id bigint PRIMARY KEY, org_id bigint, name text);
CREATE TABLE accounts (id text PRIMARY KEY, name text);
CREATE TABLE tickets (id bigint PRIMARY KEY, org_id bigint, board_id bigint, parent_id bigint, author text, status int,
                      opened timestamptz, title text);
CREATE TABLE replies (id bigint PRIMARY KEY, org_id bigint, ticket_id bigint, author text, opened timestamptz, body text);
CREATE TABLE tags (id bigint PRIMARY KEY, org_id bigint, name text);
CREATE TABLE taggings (org_id bigint, ticket_id bigint, tag_id bigint, PRIMARY KEY (ticket_id, tag_id));
CREATE TABLE cards (id bigint PRIMARY KEY, board_id bigint, status int, opened timestamptz);

INSERT INTO orgs SELECT n, 'org ' || n FROM generate_series(1, 5000) n;
INSERT INTO boards SELECT n, greatest(1, (n - 4995) / 3), 'board ' || n FROM generate_series(1, 19997) n;
INSERT INTO accounts SELECT 'u' || n, 'account ' || n FROM generate_series(0, 19999) n;
INSERT INTO tickets
SELECT id, org, board, CASE WHEN dice(id, 6, 8) > 0 THEN lag(id) OVER (PARTITION BY board ORDER BY id) END,
       CASE WHEN org > 1 THEN 'u' || 400 + 3 * org + dice(id, 4, 3)
            ELSE coalesce((ARRAY['own', 'mixed'])[dice(id, 4, 400)], 'u' || dice(id, 4, 400)) END,
       CASE WHEN dice(id, 5, 50) > 0 THEN 1 + dice(id, 7, 4) ELSE 0 END,
       timestamptz '2025-01-01 00:00Z' + id * interval '100 s', 'ticket ' || md5(id::text)
FROM generate_series(1, 300000) id,
     LATERAL (SELECT CASE WHEN dice(id, 1, 10) < 3 THEN 1 WHEN dice(id, 1, 10) < 5 THEN 2 + dice(id, 2, 20)
                          ELSE 22 + dice(id, 2, 4979) END) o(org),
     LATERAL (SELECT CASE org WHEN 1 THEN 1 + dice(id, 3, 5000) ELSE 4995 + 3 * org + dice(id, 3, 3) END) b(board)
ORDER BY id;
INSERT INTO replies SELECT id - n, org_id, id, author, opened + n * interval '7 s', format('reply %s.%s', id, n)
FROM tickets, generate_series(0, 2) n WHERE id % 3 = 0 ORDER BY 1;
INSERT INTO tags SELECT 10 * id + n, id, 'tag ' || n FROM orgs, generate_series(0, 4) n;
INSERT INTO taggings SELECT org_id, id, 10 * org_id + id % 5 FROM tickets WHERE id % 2 = 0;
INSERT INTO cards SELECT id, board_id, status, opened FROM tickets;
CREATE INDEX by_org_and_time ON tickets (org_id, opened);
CREATE INDEX by_time ON tickets (opened);
CREATE VIEW ticket_list WITH (security_invoker) AS
    SELECT t.id, t.org_id, t.author, t.opened, t.title, t.status, b.name AS board, o.name AS org
    FROM tickets t JOIN boards b ON b.id = t.board_id JOIN orgs o ON o.id = t.org_id;

-- A column for each kind of search.
CREATE TYPE stage AS ENUM ('stuck', 'open', 'closed');
CREATE TABLE pages AS
SELECT id, org_id, opened, words AS title, to_tsvector('simple', words) AS terms, jsonb_build_object('code', 'c' || id % 30011) AS extra,
       format('Person%s@example.com', id) AS email, format('Person%s@example.com', id)::citext AS login,
       CASE WHEN id % 997 = 0 THEN 'stuck' WHEN id % 7 = 0 THEN 'open' ELSE 'closed' END::stage,
       round(dice(id, 8, 100000) / 100.0, 2) AS price, left(md5(id::text), 8) AS serial,
       tstzrange(opened, opened + interval '1 h') AS booked, point(dice(id, 9, 100000) / 1000.0, dice(id, 10, 100000) / 1000.0) AS place
FROM tickets, format('w%s k%s', id % 5009, id % 11) words;

-- The same rows with other ids, indexes and partitions.
CREATE TABLE uuid_orgs AS SELECT as_uuid(id) AS id FROM orgs;
CREATE TABLE text_orgs AS SELECT as_text(id) AS id FROM orgs;
CREATE TABLE logs AS SELECT id, org_id, status, opened FROM tickets;
CREATE TABLE uuid_logs AS SELECT id, as_uuid(org_id) AS org_id, status, opened FROM logs;
CREATE TABLE text_logs AS SELECT id, as_text(org_id) AS org_id, status, opened FROM logs;
CREATE TABLE sorted_logs AS SELECT * FROM logs ORDER BY org_id;
CREATE TABLE keyed AS TABLE logs;
ALTER TABLE keyed ALTER org_id SET NOT NULL, ADD FOREIGN KEY (org_id) REFERENCES orgs;
CREATE TABLE monthly (LIKE logs) PARTITION BY RANGE (opened);
CREATE TABLE hashed (LIKE logs, PRIMARY KEY (org_id, id)) PARTITION BY HASH (org_id);
SELECT format('CREATE TABLE %I PARTITION OF monthly FOR VALUES FROM (%L) TO (%L)', to_char(m, '"monthly_"MM'), m, m + '1 month')
FROM generate_series(timestamptz '2025-01-01 00:00Z', '2025-12-01 00:00Z', '1 month') m
UNION ALL SELECT format('CREATE TABLE hashed_%s PARTITION OF hashed FOR VALUES WITH (MODULUS 32, REMAINDER %1$s)', n)
FROM generate_series(0, 31) n \gexec
INSERT INTO monthly TABLE logs;
INSERT INTO hashed TABLE logs;

-- Two foreign keys from the tenant.
CREATE TABLE threads AS SELECT id, org_id, author FROM tickets WHERE id % 3 = 0;
CREATE TABLE posts AS SELECT id, ticket_id AS thread_id FROM replies;
CREATE TABLE votes AS SELECT id, id AS post_id, status, opened FROM tickets;
ALTER TABLE threads ADD PRIMARY KEY (id);
ALTER TABLE posts ADD PRIMARY KEY (id), ALTER thread_id SET NOT NULL, ADD FOREIGN KEY (thread_id) REFERENCES threads;
ALTER TABLE votes ADD PRIMARY KEY (id), ALTER post_id SET NOT NULL, ADD FOREIGN KEY (post_id) REFERENCES posts;

SELECT 'CREATE UNIQUE INDEX ON ' || unnest(ARRAY[
    'pages (id)', 'pages (lower(email))', 'pages (login)', 'uuid_orgs (id)', 'text_orgs (id)'])
UNION ALL SELECT 'CREATE INDEX ON ' || unnest(ARRAY[
    'boards (org_id)', 'tags (org_id)', 'taggings (org_id)', 'taggings (tag_id)', 'tickets (board_id)', 'tickets (parent_id)',
    'tickets (author)', 'replies (org_id, opened)', 'replies (ticket_id)', 'cards (board_id, opened)', 'cards (opened)',
    'pages (org_id, opened)', 'pages (opened)', 'pages USING gin (terms)', 'pages USING gin (title gin_trgm_ops)',
    'pages USING gin (extra jsonb_path_ops)', 'pages ((extra ->> ''code''))', 'pages (org_id, stage)', 'pages (price)',
    'pages (serial text_pattern_ops)', 'uuid_logs (org_id, opened)', 'text_logs (org_id, opened)', 'keyed (org_id, opened)',
    'sorted_logs USING brin (org_id) WITH (pages_per_range = 16)', 'monthly (org_id, opened)', 'monthly (opened)',
    'hashed (org_id, opened)', 'threads (org_id)', 'threads (author)', 'posts (thread_id)', 'votes (post_id)', 'votes (opened)']) \gexec

SELECT count(*) FROM rbac.apply('
scopes: {org: {id: bigint}, board: {id: bigint, parent: org}, uuid_org: {id: uuid}, text_org: {id: text}}
permissions: {data: [read, create, update, delete], tree: [read, create, update, delete]}
roles:
  member: {permissions: ["*"]}
  author: {permissions: ["tree.*", {permission: "data.*", selector: author=self}]}');
SELECT rbac.track_scopes('orgs', 'org'), rbac.track_scopes('boards', 'board', 'id', 'org_id'),
       rbac.track_scopes('uuid_orgs', 'uuid_org'), rbac.track_scopes('text_orgs', 'text_org');
SELECT rbac.protect('orgs', 'tree', 'org', 'id'), rbac.protect('cards', 'data', 'board', 'board_id'),
       rbac.protect('uuid_logs', 'data', 'uuid_org', 'org_id'), rbac.protect('text_logs', 'data', 'text_org', 'org_id');
SELECT rbac.protect(t, 'tree', 'org', 'org_id') FROM unnest('{boards,replies,tags,taggings}'::regclass[]) t;
SELECT rbac.protect(t, 'data', 'org', 'org_id') FROM unnest('{tickets,pages,logs,sorted_logs,keyed,monthly,hashed}'::regclass[]) t;
SELECT rbac.protect('threads', 'data', 'org', 'org_id', '{author}'), rbac.protect('posts', 'data', via => 'thread_id'),
       rbac.protect('votes', 'data', via => 'post_id');

SELECT count(rbac.grant_role(who, 'member', scope))
FROM (VALUES ('largest', '{1}'::bigint[]), ('middling', '{2}'), ('smallest', '{3000}'), ('two', '{1,3000}'), ('mixed', '{3000}'),
             ('many', ARRAY(SELECT generate_series(100, 299)))) users(who, orgs),
     unnest(orgs) org, unnest(ARRAY['org/' || org, 'uuid_org/' || as_uuid(org), 'text_org/' || as_text(org)]) scope;
SELECT rbac.grant_role('staff', 'member', 'global'), rbac.grant_role('own', 'author', 'org/1'), rbac.grant_role('mixed', 'author', 'org/1');
SELECT rbac.trust('rbac_user', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO floor, rbac_user;
VACUUM (FREEZE, ANALYZE);
