-- Changing access.

CREATE FUNCTION rbac.create_scope(scope text, parent text DEFAULT 'global')
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_scope';
COMMENT ON FUNCTION rbac.create_scope(text, text) IS
    'Creates a scope. A user who does so gets its creator_role.';

CREATE FUNCTION rbac.move_scope(scope text, parent text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_move_scope';
COMMENT ON FUNCTION rbac.move_scope(text, text) IS
    'Moves a scope, and all below it, to another parent.';

CREATE FUNCTION rbac.drop_scope(scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_drop_scope';
COMMENT ON FUNCTION rbac.drop_scope(text) IS
    'Drops a scope and all below it, with their bindings, roles, groups, keys and invitations.';

CREATE FUNCTION rbac.grant_role(
    user_id text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_role';
COMMENT ON FUNCTION rbac.grant_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Gives a user a role at a scope, optionally narrowed or for a time. Granting it again replaces the start and the expiry.';

CREATE FUNCTION rbac.revoke_role(
    user_id text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL, selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_role';
COMMENT ON FUNCTION rbac.revoke_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from a user. With a resource or a selector it takes that one variant, and without them every variant.';

CREATE FUNCTION rbac.grant_audience_role(
    audience text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_audience_role';
COMMENT ON FUNCTION rbac.grant_audience_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Publishes a role at a scope to anyone, to all users, or to the tenant''s members.';

CREATE FUNCTION rbac.revoke_audience_role(
    audience text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL, selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_audience_role';
COMMENT ON FUNCTION rbac.revoke_audience_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from an audience.';

CREATE FUNCTION rbac.set_role(user_id text, role text, scope text, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_set_role';
COMMENT ON FUNCTION rbac.set_role(text, text, text, text) IS
    'Makes a role the user''s only one at a scope, atomically.';

CREATE FUNCTION rbac.remove_member(user_id text, scope text, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_remove_member';
COMMENT ON FUNCTION rbac.remove_member(text, text, text) IS
    'Removes a user''s bindings, group memberships and keys at and below a scope. Anyone may remove themselves.';

CREATE FUNCTION rbac.transfer_role(role text, to_user text, scope text, keep_role text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_transfer_role';
COMMENT ON FUNCTION rbac.transfer_role(text, text, text, text) IS
    'Passes a role that the caller holds to another user, and leaves the caller with keep_role.';

CREATE FUNCTION rbac.bootstrap(user_id text, role text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_bootstrap';
COMMENT ON FUNCTION rbac.bootstrap(text, text, text) IS
    'Makes a binding that can never be changed or removed. With a NULL user it takes the oldest holder, or '
    'promotes one. System only.';

CREATE FUNCTION rbac.create_group(group_name text, scope text, external boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_group';
COMMENT ON FUNCTION rbac.create_group(text, text, boolean) IS
    'Creates a group in a scope. An external group''s members come from rbac.sync_user.';

CREATE FUNCTION rbac.drop_group(group_name text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_drop_group';
COMMENT ON FUNCTION rbac.drop_group(text, text) IS
    'Drops a group, with its memberships and bindings.';

CREATE FUNCTION rbac.add_to_group(user_id text, group_name text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_add_to_group';
COMMENT ON FUNCTION rbac.add_to_group(text, text, text) IS
    'Adds a user to a group of that scope.';

CREATE FUNCTION rbac.remove_from_group(user_id text, group_name text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_remove_from_group';
COMMENT ON FUNCTION rbac.remove_from_group(text, text, text) IS
    'Removes a user from a group of that scope.';

CREATE FUNCTION rbac.nest_group(group_name text, parent_group text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_nest_group';
COMMENT ON FUNCTION rbac.nest_group(text, text, text) IS
    'Makes a group a member of another group of the same scope.';

CREATE FUNCTION rbac.unnest_group(group_name text, parent_group text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_unnest_group';
COMMENT ON FUNCTION rbac.unnest_group(text, text, text) IS
    'Takes a group out of another.';

CREATE FUNCTION rbac.grant_group_role(
    group_name text, role text, scope text, resource text DEFAULT NULL, selector text DEFAULT NULL,
    expires_at timestamptz DEFAULT NULL, reason text DEFAULT NULL, starts_at timestamptz DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_grant_group_role';
COMMENT ON FUNCTION rbac.grant_group_role(text, text, text, text, text, timestamptz, text, timestamptz) IS
    'Gives a role at a scope to the nearest group of that name, at or above the scope.';

CREATE FUNCTION rbac.revoke_group_role(
    group_name text, role text, scope text, reason text DEFAULT NULL, resource text DEFAULT NULL,
    selector text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_group_role';
COMMENT ON FUNCTION rbac.revoke_group_role(text, text, text, text, text, text) IS
    'Takes a role at a scope from a group. With a resource or a selector it takes that one variant, and without them every variant.';

CREATE FUNCTION rbac.set_private(scope text, private boolean)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_set_private';
COMMENT ON FUNCTION rbac.set_private(text, boolean) IS
    'Keeps the bindings above a scope out of it, but for roles with reaches_private, or lets them in again.';

CREATE FUNCTION rbac.suspend(scope text, user_id text DEFAULT NULL, reason text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_suspend';
COMMENT ON FUNCTION rbac.suspend(text, text, text) IS
    'Holds back a user''s bindings at and below a scope. With no user it holds back everyone''s, but for while_suspended.';

CREATE FUNCTION rbac.resume(scope text, user_id text DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_resume';
COMMENT ON FUNCTION rbac.resume(text, text) IS
    'Ends the suspension of a user at a scope, or with no user that of the scope.';

CREATE FUNCTION rbac.create_role(
    role text, scope text, permissions jsonb, inherits text[] DEFAULT NULL, "except" text[] DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_role';
COMMENT ON FUNCTION rbac.create_role(text, text, jsonb, text[], text[]) IS
    'Creates a tenant''s own role, which is visible only inside its scope.';

CREATE FUNCTION rbac.alter_role(
    role text, scope text, permissions jsonb, inherits text[] DEFAULT NULL, "except" text[] DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_alter_role';
COMMENT ON FUNCTION rbac.alter_role(text, text, jsonb, text[], text[]) IS
    'Replaces the whole definition of a tenant''s role.';

CREATE FUNCTION rbac.drop_role(role text, scope text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_drop_role';
COMMENT ON FUNCTION rbac.drop_role(text, text) IS
    'Drops a tenant''s role that nothing uses.';

CREATE FUNCTION rbac.apply_manifest(manifest text, dry_run boolean DEFAULT false)
    RETURNS SETOF text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_apply_manifest';
COMMENT ON FUNCTION rbac.apply_manifest(text, boolean) IS
    'Applies YAML or JSON documents of kind Role and RoleBinding. Returns one line for each change.';

CREATE FUNCTION rbac.invite(email text, role text, scope text)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_invite';
COMMENT ON FUNCTION rbac.invite(text, text, text) IS
    'Creates an invitation, and returns its token once. The app sends the mail.';

CREATE FUNCTION rbac.resend_invitation(id uuid)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_resend_invitation';
COMMENT ON FUNCTION rbac.resend_invitation(uuid) IS
    'Gives an invitation a new token and a new expiry, and voids the old token.';

CREATE FUNCTION rbac.revoke_invitation(id uuid)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_invitation';
COMMENT ON FUNCTION rbac.revoke_invitation(uuid) IS
    'Withdraws an invitation.';

CREATE FUNCTION rbac.invitation(token text)
    RETURNS TABLE (scope text, role text, inviter text, expires_at timestamptz) LANGUAGE c STABLE PARALLEL SAFE ROWS 1
    AS 'MODULE_PATHNAME', 'rbac_invitation';
COMMENT ON FUNCTION rbac.invitation(text) IS
    'What an invitation''s token is for. Anyone who has the token may ask.';

CREATE FUNCTION rbac.accept_invitation(token text)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_accept_invitation';
COMMENT ON FUNCTION rbac.accept_invitation(text) IS
    'Gives the acting user an invitation''s role, if its inviter still may. The token works once.';

CREATE FUNCTION rbac.create_key(
    name text, scope text, permissions text[] DEFAULT NULL, expires_at timestamptz DEFAULT NULL)
    RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_create_key';
COMMENT ON FUNCTION rbac.create_key(text, text, text[], timestamptz) IS
    'Creates an API key with the acting user''s current rights, cut to these limits. Returns its token once.';

CREATE FUNCTION rbac.revoke_key(id uuid)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_revoke_key';
COMMENT ON FUNCTION rbac.revoke_key(uuid) IS
    'Revokes an API key.';

CREATE FUNCTION rbac.start_impersonation(user_id text, reason text, duration interval, scope text)
    RETURNS uuid LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_start_impersonation';
COMMENT ON FUNCTION rbac.start_impersonation(text, text, interval, text) IS
    'Records an impersonation, and returns its id. It can be used once this has committed.';

CREATE FUNCTION rbac.impersonate(id uuid, seal boolean DEFAULT false)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_impersonate';
COMMENT ON FUNCTION rbac.impersonate(uuid, boolean) IS
    'Acts as the target of an impersonation that the acting user started, for this transaction.';

CREATE FUNCTION rbac.end_impersonation(id uuid)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_end_impersonation';
COMMENT ON FUNCTION rbac.end_impersonation(uuid) IS
    'Ends an impersonation.';

CREATE FUNCTION rbac.log_event(action text, scope text, details jsonb DEFAULT NULL)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_log_event';
COMMENT ON FUNCTION rbac.log_event(text, text, jsonb) IS
    'Adds an event of the app''s own to the audit log. It needs a trusted login role.';

CREATE FUNCTION rbac.prune_audit(before timestamptz)
    RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'rbac_prune_audit';
COMMENT ON FUNCTION rbac.prune_audit(timestamptz) IS
    'Deletes the audit entries from before a time, and logs that. System only.';
