//! Bindings, tenants' roles and manifests.

use crate::admin::members::Who;
use crate::admin::tenant_roles::Expect;
use crate::admin::tracking::Users;
use crate::admin::{self, Change, Terms};
use crate::cache::roles;
use crate::error::Result;
use crate::model::audience::Audience;
use crate::model::document::Document;
use crate::model::selector::Selector;
use crate::model::time::Instant;
use crate::model::{limits, role};
use crate::pg::call::{SetOf, export};
use crate::pg::jsonb::Jsonb;
use crate::pg::snapshot;
use crate::store::locks::Mode;

/// A resource, a selector, a start and an expiry, and a reason.
type Options<'a> = (Option<&'a str>, Option<&'a str>, [Option<Instant>; 2], Option<&'a str>);

fn narrowing(change: &Change<'_>, resource: Option<&str>, selector: Option<&str>) -> Result<Terms> {
    let resource = resource.map(|name| change.model.permissions.resource(name)).transpose()?;
    Ok(Terms { resource, selector: selector.map(Selector::parse).transpose()?, ..Terms::default() })
}

fn grant(action: &'static str, who: Who<'_>, role: &str, scope: &str, options: Options<'_>) -> Result<bool> {
    let (resource, selector, [starts_at, expires_at], reason) = options;
    admin::run(action, |change| {
        let terms = Terms { starts_at, expires_at, ..narrowing(change, resource, selector)? };
        change.with_reason(reason)?.grant(who, role, &change.scope(scope)?, &terms)
    })
}

fn revoke(action: &'static str, who: Who<'_>, role: &str, scope: &str, options: Options<'_>) -> Result<bool> {
    let (resource, selector, _, reason) = options;
    admin::run(action, |change| {
        change.with_reason(reason)?.revoke(
            who,
            role,
            &change.scope(scope)?,
            &narrowing(change, resource, selector)?,
        )
    })
}

#[allow(clippy::too_many_arguments, reason = "it is the SQL function's signature")]
fn grant_role(
    user_id: &str,
    role: &str,
    scope: &str,
    resource: Option<&str>,
    selector: Option<&str>,
    expires_at: Option<Instant>,
    reason: Option<&str>,
    starts_at: Option<Instant>,
) -> Result<bool> {
    grant(
        "grant_role",
        Who::User(&Users::spelling(user_id)?),
        role,
        scope,
        (resource, selector, [starts_at, expires_at], reason),
    )
}

#[allow(clippy::too_many_arguments, reason = "it is the SQL function's signature")]
fn grant_group_role(
    group_name: &str,
    role: &str,
    scope: &str,
    resource: Option<&str>,
    selector: Option<&str>,
    expires_at: Option<Instant>,
    reason: Option<&str>,
    starts_at: Option<Instant>,
) -> Result<bool> {
    grant(
        "grant_group_role",
        Who::Group(group_name),
        role,
        scope,
        (resource, selector, [starts_at, expires_at], reason),
    )
}

fn revoke_role(
    user_id: &str,
    role: &str,
    scope: &str,
    reason: Option<&str>,
    resource: Option<&str>,
    selector: Option<&str>,
) -> Result<bool> {
    revoke(
        "revoke_role",
        Who::User(&Users::spelling(user_id)?),
        role,
        scope,
        (resource, selector, [None; 2], reason),
    )
}

fn revoke_group_role(
    group_name: &str,
    role: &str,
    scope: &str,
    reason: Option<&str>,
    resource: Option<&str>,
    selector: Option<&str>,
) -> Result<bool> {
    revoke("revoke_group_role", Who::Group(group_name), role, scope, (resource, selector, [None; 2], reason))
}

#[allow(clippy::too_many_arguments, reason = "it is the SQL function's signature")]
fn grant_audience_role(
    audience: &str,
    role: &str,
    scope: &str,
    resource: Option<&str>,
    selector: Option<&str>,
    expires_at: Option<Instant>,
    reason: Option<&str>,
    starts_at: Option<Instant>,
) -> Result<bool> {
    let who = Who::Audience(Audience::parse(audience)?);
    grant("grant_audience_role", who, role, scope, (resource, selector, [starts_at, expires_at], reason))
}

fn revoke_audience_role(
    audience: &str,
    role: &str,
    scope: &str,
    reason: Option<&str>,
    resource: Option<&str>,
    selector: Option<&str>,
) -> Result<bool> {
    let who = Who::Audience(Audience::parse(audience)?);
    revoke("revoke_audience_role", who, role, scope, (resource, selector, [None; 2], reason))
}

fn set_role(user_id: &str, role: &str, scope: &str, reason: Option<&str>) -> Result<bool> {
    admin::run("set_role", |change| {
        change.with_reason(reason)?.set_role(&Users::spelling(user_id)?, role, &change.scope(scope)?)
    })
}

fn remove_member(user_id: &str, scope: &str, reason: Option<&str>) -> Result<bool> {
    admin::run("remove_member", |change| {
        change.with_reason(reason)?.remove_member(&Users::spelling(user_id)?, &change.scope(scope)?)
    })
}

fn transfer_role(role: &str, to_user: &str, scope: &str, keep_role: Option<&str>) -> Result<bool> {
    admin::run("transfer_role", |change| {
        change.transfer(role, &Users::spelling(to_user)?, &change.scope(scope)?, keep_role)
    })
}

fn bootstrap(user_id: Option<&str>, role: &str, scope: &str) -> Result<bool> {
    let user = user_id.map(Users::spelling).transpose()?;
    admin::migrate("bootstrap", Mode::Shared, |change| {
        change.bootstrap(user.as_deref(), role, &change.scope(scope)?)
    })
}

fn define_role(
    action: &'static str,
    expect: Expect,
    role: &str,
    scope: &str,
    permissions: Jsonb<'_>,
    inherits: Option<Vec<String>>,
    except: Option<Vec<String>>,
) -> Result<bool> {
    let inherits: Vec<&str> = inherits.iter().flatten().map(String::as_str).collect();
    admin::run(action, |change| {
        let scope = change.scope(scope)?;
        let terms = || {
            let document = Document::parse_json("permissions", &permissions.text(&limits::DOCUMENT_BYTES)?)?;
            limits::TENANT_RULES.check(document.root()?.list()?.count())?;
            let except = roles::read_except(&change.model, except.as_deref().unwrap_or_default())?;
            Ok(role::Terms { rules: roles::read_rules(&change.model, &scope, &document)?, except })
        };
        change.define_role(role, &scope, terms, &inherits, expect)
    })
}

fn create_role(
    role: &str,
    scope: &str,
    permissions: Jsonb<'_>,
    inherits: Option<Vec<String>>,
    except: Option<Vec<String>>,
) -> Result<bool> {
    define_role("create_role", Expect::New, role, scope, permissions, inherits, except)
}

fn alter_role(
    role: &str,
    scope: &str,
    permissions: Jsonb<'_>,
    inherits: Option<Vec<String>>,
    except: Option<Vec<String>>,
) -> Result<bool> {
    define_role("alter_role", Expect::Existing, role, scope, permissions, inherits, except)
}

fn drop_role(role: &str, scope: &str) -> Result<bool> {
    admin::run("drop_role", |change| change.drop_role(role, &change.scope(scope)?))
}

fn apply_manifest(manifest: &str, dry_run: bool) -> Result<SetOf<String>> {
    let apply = || admin::run("apply_manifest", |change| change.apply_manifest(manifest));
    if dry_run { snapshot::rehearse(apply) } else { apply() }.map(SetOf::new)
}

export! {
    grant_role(user_id, role, scope, resource, selector, expires_at, reason, starts_at);
    grant_group_role(group_name, role, scope, resource, selector, expires_at, reason, starts_at);
    revoke_role(user_id, role, scope, reason, resource, selector);
    revoke_group_role(group_name, role, scope, reason, resource, selector);
    grant_audience_role(audience, role, scope, resource, selector, expires_at, reason, starts_at);
    revoke_audience_role(audience, role, scope, reason, resource, selector);
    set_role(user_id, role, scope, reason);
    remove_member(user_id, scope, reason);
    transfer_role(role, to_user, scope, keep_role);
    bootstrap(user_id, role, scope);
    create_role(role, scope, permissions, inherits, except);
    alter_role(role, scope, permissions, inherits, except);
    drop_role(role, scope);
    apply_manifest(manifest, dry_run);
}
