-- Wardengate: a gateway to servers and databases, for many orgs. Roles add up, come mostly through the identity
-- provider's groups, and are narrowed by selectors over a target's tags.

BEGIN;

\set model `cat model.json`
SELECT rbac.apply(:'model');

CREATE TABLE orgs (
    id   text PRIMARY KEY,
    name text NOT NULL
);

CREATE TABLE licenses (
    id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    seats integer NOT NULL
);

CREATE TABLE targets (
    org  text NOT NULL REFERENCES orgs ON DELETE CASCADE,
    name text NOT NULL,
    tags jsonb NOT NULL DEFAULT '{}' CHECK (jsonb_typeof(tags) = 'object'),
    PRIMARY KEY (org, name)
);

CREATE TABLE accounts (
    org      text NOT NULL,
    target   text NOT NULL,
    username text NOT NULL,
    PRIMARY KEY (org, target, username),
    FOREIGN KEY (org, target) REFERENCES targets ON DELETE CASCADE
);

CREATE TABLE policies (
    org   text NOT NULL REFERENCES orgs ON DELETE CASCADE,
    name  text NOT NULL,
    rules jsonb NOT NULL DEFAULT '{}',
    PRIMARY KEY (org, name)
);

CREATE TABLE identity_providers (
    org    text NOT NULL REFERENCES orgs ON DELETE CASCADE,
    name   text NOT NULL,
    issuer text NOT NULL,
    PRIMARY KEY (org, name)
);

CREATE TABLE approval_requests (
    org       text NOT NULL REFERENCES orgs ON DELETE CASCADE,
    id        bigint GENERATED ALWAYS AS IDENTITY,
    initiator text NOT NULL DEFAULT rbac.current_user_id(),
    route     text NOT NULL,
    approved  boolean,
    PRIMARY KEY (org, id)
);
CREATE INDEX ON approval_requests (initiator);

-- The target is no foreign key: a recording outlives it.
CREATE TABLE recordings (
    org          text NOT NULL REFERENCES orgs ON DELETE CASCADE,
    id           bigint GENERATED ALWAYS AS IDENTITY,
    target       text NOT NULL,
    initiator    text NOT NULL,
    started_at   timestamptz NOT NULL DEFAULT now(),
    impersonator text,
    PRIMARY KEY (org, id)
);
CREATE INDEX ON recordings (initiator);

SELECT rbac.track_scopes('orgs', 'org');

-- Commands need read, create, update and delete, unless actions says otherwise. A null closes the command.
SELECT rbac.protect('orgs', 'Organization', 'org', 'id');
SELECT rbac.protect('licenses', 'License', actions => '{"insert": null, "delete": null}');
SELECT rbac.protect('targets', 'Target', 'org', 'org', labels_column => 'tags', actions => '{"select": "list"}');
SELECT rbac.protect('accounts', 'Account', 'org', 'org');
SELECT rbac.protect('policies', 'Policy', 'org', 'org');
SELECT rbac.protect('identity_providers', 'IdentityProvider', 'org', 'org');
SELECT rbac.protect('approval_requests', 'ApprovalRequest', 'org', 'org', '{initiator, route}',
    actions => '{"update": null, "delete": null}');
SELECT rbac.protect_column('approval_requests', 'approved', 'ApprovalRequest.approve');
SELECT rbac.protect('recordings', 'Recording', 'org', 'org', '{initiator}',
    actions => '{"insert": null, "update": null, "delete": null}');

-- The tag access stands for a session policy, so it is not an Operator's to set, change, remove or carry to another name.
CREATE FUNCTION guard_access_tag() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.tags -> 'access' IS DISTINCT FROM NEW.tags -> 'access'
       OR (NEW.tags ? 'access' AND (OLD.org, OLD.name) <> (NEW.org, NEW.name)) THEN
        PERFORM rbac.require('Policy.update', 'org/' || NEW.org);
    END IF;
    RETURN NEW;
END
$$;
CREATE TRIGGER guard_access_tag BEFORE INSERT OR UPDATE ON targets FOR EACH ROW
WHEN (row_security_active('targets'::regclass)) EXECUTE FUNCTION guard_access_tag();

-- Each write under an impersonation goes into the audit log, whose entries name the impersonator.
-- The trigger's argument is the column that holds the org.
CREATE FUNCTION log_write() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM rbac.log_event(TG_TABLE_NAME || '.' || lower(TG_OP),
                           coalesce('org/' || (to_jsonb(coalesce(NEW, OLD)) ->> TG_ARGV[0]), 'global'),
                           jsonb_build_object('old', OLD, 'new', NEW));
    RETURN NULL;
END
$$;
SELECT format('CREATE TRIGGER log_write AFTER INSERT OR UPDATE OR DELETE ON %I FOR EACH ROW
               WHEN (rbac.whoami() ->> ''impersonator'' IS NOT NULL) EXECUTE FUNCTION log_write(%L)',
              name, CASE name WHEN 'orgs' THEN 'id' ELSE 'org' END)
FROM unnest('{orgs, licenses, targets, accounts, policies, identity_providers, approval_requests}'::text[]) name \gexec

-- Connecting is no SQL command, so a function checks it against the target's tags. It alone starts recordings.
CREATE FUNCTION open_session(org_id text, target_name text) RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    caller text := rbac.current_user_id();
    impersonator text := rbac.whoami() ->> 'impersonator';
    tags jsonb := (SELECT tags FROM public.targets WHERE org = org_id AND name = target_name);
    recording bigint;
BEGIN
    PERFORM rbac.require('Target.connect', 'org/' || org_id, tags);
    IF tags IS NULL THEN
        RAISE no_data_found USING MESSAGE = format('there is no target %s', target_name);
    END IF;
    IF impersonator IS NOT NULL THEN
        PERFORM rbac.log_event('open_session', 'org/' || org_id, jsonb_build_object('target', target_name));
    END IF;
    PERFORM rbac.act_as_system(despite_seal => true);
    INSERT INTO public.recordings (org, target, initiator, impersonator)
    VALUES (org_id, target_name, caller, impersonator)
    RETURNING id INTO recording;
    RETURN recording;
END
$$;
REVOKE EXECUTE ON FUNCTION open_session FROM PUBLIC;

-- The database role that the app connects as. It may say which user is acting.
SELECT 'CREATE ROLE app LOGIN' WHERE to_regrole('app') IS NULL \gexec
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON orgs, targets, accounts, policies, identity_providers TO app;
GRANT SELECT, UPDATE ON licenses TO app;
-- rbac.protect_column guards updates. Leaving approved out here keeps a new request undecided.
GRANT SELECT, INSERT (org, route), UPDATE ON approval_requests TO app;
GRANT SELECT ON recordings TO app;
GRANT EXECUTE ON FUNCTION open_session TO app;

INSERT INTO orgs VALUES ('acme', 'Acme'), ('globex', 'Globex');
INSERT INTO licenses (seats) VALUES (50);
INSERT INTO targets VALUES
    ('acme', 'web-01.prod', '{"protocol": "ssh", "env": "prod", "team": "web"}'),
    ('acme', 'ledger.prod', '{"protocol": "postgres", "env": "prod", "team": "billing"}'),
    ('acme', 'ledger.staging', '{"protocol": "postgres", "env": "staging", "team": "billing"}'),
    ('acme', 'sandbox', '{"protocol": "ssh", "env": "dev", "access": "everyone"}'),
    ('globex', 'erp.prod', '{"protocol": "postgres", "env": "prod", "team": "billing"}');
INSERT INTO accounts VALUES ('acme', 'web-01.prod', 'deploy'), ('acme', 'ledger.prod', 'reporting'),
    ('globex', 'erp.prod', 'reporting');
INSERT INTO policies SELECT id, 'record-everything', '{"record": true}' FROM orgs;
INSERT INTO identity_providers SELECT id, 'corp-saml', format('https://login.%s.example', id) FROM orgs;
INSERT INTO approval_requests (org, initiator, route) VALUES ('acme', 'bill', 'sre-leads'), ('acme', 'jane', 'finance');
INSERT INTO recordings (org, target, initiator) VALUES
    ('acme', 'web-01.prod', 'jane'), ('acme', 'ledger.prod', 'bill'), ('globex', 'erp.prod', 'gus');

SELECT rbac.create_group(name, 'org/acme', external => true)
FROM unnest('{wardengate-admins, sre, platform-eng, billing-team, dba, compliance}'::text[]) name;

-- At each sign-in, the app passes on the user's org and the groups that the identity provider names.
SELECT rbac.sync_user(user_id, home, groups::text[], 'corp-saml')
FROM (VALUES
    ('root',  'global',     '{}'),
    ('sasha', 'global',     '{}'),
    ('gail',  'global',     '{}'),
    ('alice', 'org/acme',   '{wardengate-admins}'),
    ('jane',  'org/acme',   '{sre}'),
    ('bill',  'org/acme',   '{billing-team}'),
    ('dora',  'org/acme',   '{dba}'),
    ('aud',   'org/acme',   '{compliance}'),
    ('uma',   'org/acme',   '{}'),
    ('gus',   'org/globex', '{}')
) t(user_id, home, groups);

SELECT rbac.bootstrap('root', 'SystemAdmin', 'global');

-- From here on users hand out the roles, under the delegation rules.
SELECT rbac.act_as('root');
SELECT rbac.grant_role('sasha', 'SystemAdmin', 'global', reason => 'break-glass');
SELECT rbac.grant_role('gail', 'Auditor', 'global', reason => 'yearly review');
SELECT rbac.grant_role('gus', 'OrgAdmin', 'org/globex', reason => 'Globex has no groups yet');
SELECT rbac.grant_group_role('wardengate-admins', 'OrgAdmin', 'org/acme');

SELECT rbac.act_as('alice');
SELECT rbac.grant_group_role('compliance', 'Auditor', 'org/acme');
\set manifests `cat manifests.yaml`
SELECT rbac.apply_manifest(:'manifests');

COMMIT;
