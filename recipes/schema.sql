-- The tables and the model that the recipes use. Run it as a superuser, once the login role app exists.
CREATE TABLE orgs (id bigint PRIMARY KEY);
CREATE TABLE incidents (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    org_id bigint NOT NULL REFERENCES orgs,
    title text NOT NULL,
    summary text
);
CREATE INDEX ON incidents (org_id);

CREATE EXTENSION pg_rbac;
SELECT rbac.apply('{
  "scopes": {"org": {"id": "bigint"}},
  "permissions": {"incident": ["read", "create", "update", "delete"]},
  "roles": {
    "viewer": {"permissions": ["incident.read"]},
    "editor": {"inherits": ["viewer"], "permissions": ["incident.*"]}}}');
SELECT rbac.track_scopes('orgs', 'org');
SELECT rbac.protect('incidents', 'incident', 'org', 'org_id');
SELECT rbac.trust('app', 'app');
GRANT SELECT, INSERT, UPDATE, DELETE ON incidents TO app;
