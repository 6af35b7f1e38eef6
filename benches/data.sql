-- The benchmark's data. :orgs is 10,000, or ten times that. There are ten users for each org, and 1M rows a table.
-- Row n is in org n % orgs + 1, so each org's rows are spread over the whole table, as they are after years of use.
CREATE EXTENSION pg_rbac;
SELECT count(*) FROM rbac.apply('
scopes: {org: {id: bigint}, project: {id: bigint, parent: org}}
permissions: {data: [read, create, update, delete], tree: [read, create, update, delete], audit: [read]}
roles:
  lister: {permissions: [tree.read]}
  viewer: {level: 1, inherits: [lister], permissions: [data.read]}
  editor: {level: 2, inherits: [viewer], permissions: [data.*, audit.read]}
administration: {audit: audit.read}');

CREATE TABLE orgs AS SELECT n::bigint AS id, 'org ' || n AS name FROM generate_series(1, :orgs) n;
CREATE TABLE projects AS
    SELECT n::bigint + 1 AS id, n::bigint % :orgs + 1 AS org_id, 'project ' || n AS name
    FROM generate_series(0, 5 * :orgs - 1) n;
CREATE TABLE incidents AS
    SELECT n::bigint AS id, n::bigint % :orgs + 1 AS org_id, n::bigint % (5 * :orgs) + 1 AS project_id,
           (n / :orgs % 10)::int AS status, (ARRAY['prod', 'dev'])[n / :orgs % 2 + 1] AS env, 'row ' || n AS title
    FROM generate_series(0, 999999) n;
ALTER TABLE orgs ADD PRIMARY KEY (id);
ALTER TABLE projects ADD PRIMARY KEY (id);
ALTER TABLE incidents ADD PRIMARY KEY (id);
CREATE INDEX ON projects (org_id);
CREATE INDEX ON incidents (org_id, id);
CREATE INDEX ON incidents (project_id, id);

-- What the hand-written policies read: one row for each user and org, with groups and global roles already flattened.
CREATE TABLE members AS
    SELECT 'u' || n AS user_id, (n + step * (:orgs / 3))::bigint % :orgs + 1 AS org_id
    FROM generate_series(0, 10 * :orgs - 1) n, generate_series(0, 2) step;
ALTER TABLE members ADD PRIMARY KEY (user_id, org_id);

SELECT rbac.track_scopes('orgs', 'org'), rbac.track_scopes('projects', 'project', 'id', 'org_id');
\if :full
SELECT count(rbac.grant_role(user_id, 'editor', 'org/' || org_id)) FROM members;
\else
-- Three million bindings are loaded as a restore loads them.
INSERT INTO rbac_internal.bindings (holder, is_group, scope, role, variant, expires_at, by_system, is_bootstrap, created_at)
SELECT user_id, false, 'org/' || org_id, 'editor', '', 'infinity', true, false, now() FROM members;
\endif

CREATE FUNCTION my_orgs() RETURNS bigint[] LANGUAGE plpgsql STABLE SECURITY DEFINER PARALLEL SAFE AS $$
BEGIN RETURN ARRAY(SELECT org_id FROM public.members WHERE user_id = current_setting('app.user')); END $$;
CREATE FUNCTION my_projects() RETURNS bigint[] LANGUAGE plpgsql STABLE SECURITY DEFINER PARALLEL SAFE AS $$
BEGIN
    RETURN ARRAY(SELECT id FROM public.members JOIN public.projects USING (org_id)
                 WHERE user_id = current_setting('app.user'));
END $$;
CREATE FUNCTION is_member(who text, org bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN RETURN EXISTS (SELECT FROM public.members WHERE user_id = who AND org_id = org); END $$;

-- All contenders read the same pages: the floor bypasses RLS, and each of the others has its own policies.
CREATE PROCEDURE contend(relation regclass, tuned text, scope_type text, scope_column name, labels name[] = NULL)
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rbac.protect(relation, CASE WHEN relation::text IN ('orgs', 'projects') THEN 'tree' ELSE 'data' END,
                         scope_type, scope_column, labels);
    EXECUTE format('ALTER POLICY rbac_select ON %1$s TO rbac_user; ALTER POLICY rbac_insert ON %1$s TO rbac_user;
                    CREATE POLICY tuned ON %1$s TO tuned USING (%2$s)'::text, relation, tuned);
END $$;
CALL contend('orgs', 'id = ANY ((SELECT my_orgs())::bigint[])', 'org', 'id');
CALL contend('projects', 'org_id = ANY ((SELECT my_orgs())::bigint[])', 'org', 'org_id');
CALL contend('incidents', 'org_id = ANY ((SELECT my_orgs())::bigint[])', 'org', 'org_id');

-- Arguments for checks: 10,000 rows that ask about one user's orgs, and one row for each user.
CREATE TABLE own_checks AS
    SELECT org_id, 'org/' || org_id AS scope FROM members, generate_series(1, 3334) WHERE user_id = 'u7' LIMIT 10000;
CREATE TABLE user_checks AS
    SELECT row_number() OVER (ORDER BY md5(n::text)) AS id, 'u' || n AS user_id, n::bigint % :orgs + 1 AS org_id,
           'org/' || n % :orgs + 1 AS scope
    FROM generate_series(0, 10 * :orgs - 1) n;
ALTER TABLE user_checks ADD PRIMARY KEY (id);

\if :full
-- The same rows again: protected by project, by a label, and partitioned by org.
CREATE TABLE tasks (LIKE incidents INCLUDING INDEXES);
CREATE TABLE documents (LIKE incidents INCLUDING INDEXES);
CREATE TABLE inserted (LIKE incidents);
CREATE TABLE split (LIKE incidents) PARTITION BY HASH (org_id);
SELECT format('CREATE TABLE split_%s PARTITION OF split FOR VALUES WITH (MODULUS 16, REMAINDER %1$s)', n)
FROM generate_series(0, 15) n \gexec
INSERT INTO tasks TABLE incidents;
INSERT INTO documents TABLE incidents;
INSERT INTO split TABLE incidents;
CREATE INDEX ON split (org_id, id);
CREATE INDEX ON inserted (org_id, id);
CALL contend('tasks', 'project_id = ANY ((SELECT my_projects())::bigint[])', 'project', 'project_id');
CALL contend('documents', $$org_id = ANY ((SELECT my_orgs())::bigint[]) AND env = 'prod'$$, 'org', 'org_id', '{env}');
CALL contend('inserted', 'org_id = ANY ((SELECT my_orgs())::bigint[])', 'org', 'org_id');
CALL contend('split', 'org_id = ANY ((SELECT my_orgs())::bigint[])', 'org', 'org_id');
CREATE TABLE unrelated (user_id text, org_id bigint, PRIMARY KEY (user_id, org_id));

-- The special users. Those in three orgs have the same three as u7.
INSERT INTO members
SELECT 'many', id FROM orgs WHERE id % 20 = 8
UNION ALL SELECT 'staff', id FROM orgs
UNION ALL SELECT who, org_id FROM members, unnest('{grouped,narrowed}'::text[]) who WHERE user_id = 'u7';
SELECT count(rbac.grant_role('many', 'viewer', 'org/' || org_id)) FROM members WHERE user_id = 'many';
SELECT rbac.grant_role('staff', 'viewer', 'global');
SELECT rbac.grant_role('narrowed', 'lister', scope), rbac.grant_role('narrowed', 'viewer', scope, selector => 'env=prod'),
       rbac.create_group('all', scope), rbac.create_group('eng', scope), rbac.create_group('sre', scope),
       rbac.nest_group('eng', 'all', scope), rbac.nest_group('sre', 'eng', scope),
       rbac.grant_group_role('all', 'viewer', scope), rbac.add_to_group('grouped', 'sre', scope)
FROM (SELECT 'org/' || org_id FROM members WHERE user_id = 'u7') three(scope);
\endif

SELECT rbac.trust('rbac_user', 'app');
GRANT SELECT, INSERT ON ALL TABLES IN SCHEMA public TO floor, tuned, rbac_user;
VACUUM (FREEZE, ANALYZE);
