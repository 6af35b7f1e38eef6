-- Trust, and saying who is acting.

CREATE FUNCTION rbac.trust(db_role regrole, trust_level text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_trust';
COMMENT ON FUNCTION rbac.trust(regrole, text) IS
    'Lets a database role assert identities (app), or also migrate and act as the system (admin).';

CREATE FUNCTION rbac.distrust(db_role regrole)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_distrust';
COMMENT ON FUNCTION rbac.distrust(regrole) IS
    'Takes away the trust that was given to a database role.';

CREATE FUNCTION rbac.act_as(user_id text, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as';
COMMENT ON FUNCTION rbac.act_as(text, boolean, text) IS
    'Sets the identity for this transaction, and returns it. NULL or empty is anonymous. A sealed identity cannot'
    ' change. With a scope, it has no rights outside that.';

CREATE FUNCTION rbac.act_as(user_id uuid, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text RETURN rbac.act_as(user_id::text, seal, scope);
COMMENT ON FUNCTION rbac.act_as(uuid, boolean, text) IS
    'The same, for an id of this type.';

CREATE FUNCTION rbac.act_as(user_id bigint, seal boolean DEFAULT false, scope text DEFAULT NULL)
    RETURNS text RETURN rbac.act_as(user_id::text, seal, scope);
COMMENT ON FUNCTION rbac.act_as(bigint, boolean, text) IS
    'The same, for an id of this type.';

CREATE FUNCTION rbac.act_as_key(token text, seal boolean DEFAULT false)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_key';
COMMENT ON FUNCTION rbac.act_as_key(text, boolean) IS
    'Takes an API key''s identity for this transaction, and returns its creator''s id. Any database role may call'
    ' it.';

CREATE FUNCTION rbac.act_as_jwt(token text, seal boolean DEFAULT false)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_jwt';
COMMENT ON FUNCTION rbac.act_as_jwt(text, boolean) IS
    'Verifies a trusted issuer''s token, and acts as its subject for this transaction. Any database role may call it.';

CREATE FUNCTION rbac.trust_issuer(issuer text, audience text, jwks jsonb)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_trust_issuer';
COMMENT ON FUNCTION rbac.trust_issuer(text, text, jsonb) IS
    'Lets act_as_jwt accept an issuer''s tokens for one audience. Calling it again replaces the keys. System only.';

CREATE FUNCTION rbac.distrust_issuer(issuer text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_distrust_issuer';
COMMENT ON FUNCTION rbac.distrust_issuer(text) IS
    'Has act_as_jwt refuse an issuer''s tokens. System only.';

CREATE FUNCTION rbac.act_as_system()
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_system';
COMMENT ON FUNCTION rbac.act_as_system() IS
    'Makes every check pass while the current role is trusted as admin, until the transaction or the calling '
    'SECURITY DEFINER function ends.';

-- An overload, and not a default: the form above cannot be dropped from under the app's views and functions.
CREATE FUNCTION rbac.act_as_system(despite_seal boolean)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_act_as_system_under_seal';
COMMENT ON FUNCTION rbac.act_as_system(boolean) IS
    'With true, it also works under a sealed identity, but only inside a SECURITY DEFINER function of a role that is '
    'trusted as admin.';

CREATE FUNCTION rbac.current_user_id()
    RETURNS text LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_current_user_id';
COMMENT ON FUNCTION rbac.current_user_id() IS
    'The acting user''s id, or NULL.';

CREATE FUNCTION rbac.whoami()
    RETURNS jsonb LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'rbac_whoami';
COMMENT ON FUNCTION rbac.whoami() IS
    'The identity, the database role and its trust.';

CREATE FUNCTION rbac.sync_user(
    user_id text, home text, groups text[] DEFAULT NULL, provider text DEFAULT NULL, evict boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_sync_user';
COMMENT ON FUNCTION rbac.sync_user(text, text, text[], text, boolean) IS
    'At sign-in, stores a user''s home scope and replaces their memberships of external groups. NULL is no '
    'groups. With evict, it removes what they hold outside that home.';
