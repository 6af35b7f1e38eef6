//! API keys, invitations and impersonation.

use crate::admin;
use crate::admin::tracking::Users;
use crate::error::{Error, Result};
use crate::identity::Identity;
use crate::model::scope::Scope;
use crate::model::time::{Instant, Span};
use crate::pg::call::{SetOf, export};
use crate::pg::datum::{Interval, Uuid};

fn is_user(actor: &Identity) -> bool {
    matches!(actor, Identity::User(_))
}

fn create_key(
    name: &str,
    scope: &str,
    permissions: Option<Vec<String>>,
    expires_at: Option<Instant>,
) -> Result<String> {
    admin::run_if("create_key", is_user, |change| {
        change.create_key(name, &change.scope(scope)?, permissions, expires_at)
    })
}

fn revoke_key(id: Uuid) -> Result<bool> {
    admin::run("revoke_key", |change| change.revoke_key(id))
}

fn invite(email: &str, role: &str, scope: &str) -> Result<String> {
    admin::run("invite", |change| change.invite(email, role, &change.scope(scope)?))
}

fn resend_invitation(id: Uuid) -> Result<String> {
    admin::run("resend_invitation", |change| change.resend_invitation(id))
}

fn revoke_invitation(id: Uuid) -> Result<bool> {
    admin::run("revoke_invitation", |change| change.revoke_invitation(id))
}

fn accept_invitation(token: Option<&str>) -> Result<bool> {
    admin::run_if("accept_invitation", is_user, |change| change.accept_invitation(token.unwrap_or_default()))
        .map_err(Error::hiding_statement)
}

/// A scope, a role, the inviter and the expiry.
type Offer = (Scope, String, Option<String>, Instant);

fn invitation(token: Option<&str>) -> Result<SetOf<Offer>> {
    let found = admin::invitations::by_token(token.unwrap_or_default())?;
    Ok(SetOf::new([(found.scope, found.role, found.inviter, found.expires_at)]))
}

fn start_impersonation(user_id: &str, reason: &str, duration: Interval, scope: &str) -> Result<Uuid> {
    admin::run_if("start_impersonation", is_user, |change| {
        change.with_reason(Some(reason))?.start_impersonation(
            &Users::spelling(user_id)?,
            Span(duration.0),
            &change.scope(scope)?,
        )
    })
}

fn impersonate(id: Uuid, seal: bool) -> Result<bool> {
    admin::impersonation::impersonate(id, seal).map(|()| true)
}

fn end_impersonation(id: Uuid) -> Result<bool> {
    let admits = |actor: &Identity| matches!(actor, Identity::User(_) | Identity::Impersonation { .. });
    admin::run_if("end_impersonation", admits, |change| change.end_impersonation(id))
}

export! {
    create_key(name, scope, permissions, expires_at);
    revoke_key(id);
    invite(email, role, scope);
    resend_invitation(id);
    revoke_invitation(id);
    accept_invitation(token);
    invitation(token);
    start_impersonation(user_id, reason, duration, scope);
    impersonate(id, seal);
    end_impersonation(id);
}
