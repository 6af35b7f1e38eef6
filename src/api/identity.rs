//! Trust, and saying who is acting.

use std::rc::Rc;

use pgrx::pg_sys::Oid;
use serde_json::json;

use crate::admin;
use crate::admin::host_table::sql;
use crate::admin::tracking::Users;
use crate::cache;
use crate::error::{Error, Result, error, quoted};
use crate::identity::{self, Identity, running, state};
use crate::model::names;
use crate::pg::call::export;
use crate::pg::datum::Json;
use crate::pg::spi::identifier;
use crate::pg::{session, snapshot};
use crate::store::catalog::Rel;
use crate::store::locks::Mode;
use crate::store::records::Key;
use crate::store::trust::Trust;
use crate::store::{rows, token};

/// Makes `level` the only trust that is granted to the role itself.
fn set_trust(action: &'static str, role: Oid, level: Option<Trust>) -> Result<bool> {
    const GRANTED: &str = "
        SELECT replace(typname, 'trusted_as_', '') FROM pg_type, aclexplode(typacl)
        WHERE typnamespace = 'rbac_internal'::regnamespace AND typname LIKE 'trusted\\_as\\_%' AND grantee = $1
          AND grantee <> typowner ORDER BY 1";
    admin::migrate(action, Mode::Shared, |change| {
        if role == Oid::INVALID {
            return Err(error!(Invalid, "db_role must name one database role"));
        }
        let (name, granted) = (session::role_name(role), || {
            Ok(sql(GRANTED, &[&role])?.iter().map(|row| row.text(0).to_owned()).collect())
        });
        let before: Vec<String> = granted()?;
        if before == Vec::from_iter(level.map(Trust::name))
            || role == crate::store::catalog::Catalog::get()?.owner
        {
            return Ok(false);
        }
        let (role, markers) =
            (identifier(&name), "rbac_internal.trusted_as_app, rbac_internal.trusted_as_admin");
        sql(&format!("REVOKE USAGE ON TYPE {markers} FROM {role} CASCADE"), &[])?;
        if let Some(level) = level {
            sql(&format!("GRANT USAGE ON TYPE rbac_internal.trusted_as_{} TO {role}", level.name()), &[])?;
        }
        change.latest.renew();
        change.log_globally(
            Some(&name),
            Some(json!({"trust": before.first()})),
            Some(json!({"trust": level.map(Trust::name)})),
        )?;
        Ok(true)
    })
}

fn trust(db_role: Oid, trust_level: &str) -> Result<bool> {
    let level = [Trust::App, Trust::Admin].into_iter().find(|level| names::same(level.name(), trust_level));
    let level = level
        .ok_or_else(|| error!(Invalid, "trust_level must be app or admin, not {}", quoted(trust_level)))?;
    set_trust("trust", db_role, Some(level))
}

fn distrust(db_role: Oid) -> Result<bool> {
    set_trust("distrust", db_role, None)
}

fn act_as(user_id: Option<&str>, seal: bool, scope: Option<&str>) -> Result<Option<String>> {
    Trust::App.require(session::current_role(), "act_as")?;
    let user =
        user_id.filter(|user| !user.is_empty()).map(|user| names::opaque("user id", user)).transpose()?;
    let user: Option<Rc<str>> = user.map(Users::spelling).transpose()?.map(Rc::from);
    let asserted = match scope {
        Some(scope) => Identity::Confined { user: user.clone(), scope: cache::model()?.scopes.parse(scope)? },
        None => user.clone().map_or(Identity::Anonymous, Identity::User),
    };
    identity::assert(asserted, seal).map(|()| user.map(|user| user.to_string()))
}

fn act_as_key(token: Option<&str>, seal: bool) -> Result<String> {
    let key = rows::first::<Key>(Rel::KeysByHash, &[&token::hash(token.unwrap_or_default())])?;
    let key = key.filter(|key| key.expires_at > snapshot::statement_start()).ok_or_else(token::rejection)?;
    identity::assert(Identity::Key { id: key.id, user: key.user_id.as_str().into() }, seal)
        .map_err(Error::hiding_statement)?;
    Ok(key.user_id)
}

fn act_as_system() -> Result<bool> {
    act_as_system_under_seal(false)
}

fn act_as_system_under_seal(despite_seal: bool) -> Result<bool> {
    Trust::Admin.require(session::current_role(), "act_as_system")?;
    state::act_as_system(despite_seal).map(|()| true)
}

/// A key or an impersonation that has ended is nobody.
fn current_user_id() -> Result<Option<String>> {
    match identity::current()? {
        Identity::User(user) | Identity::Confined { user: Some(user), .. } => Ok(Some(user.to_string())),
        other => Ok(other
            .rights(&*cache::model()?)?
            .map(|rights| rights.user().to_owned())
            .filter(|user| !user.is_empty())),
    }
}

fn whoami() -> Result<Json> {
    let (caller, role) = (identity::current()?, session::current_role());
    let (kind, key, impersonator) = match &caller {
        Identity::None => ("none", None, None),
        Identity::Anonymous | Identity::Confined { user: None, .. } => ("anonymous", None, None),
        Identity::System | Identity::Refresh => ("system", None, None),
        Identity::User(_) | Identity::Confined { .. } => ("user", None, None),
        Identity::Key { id, .. } => ("key", Some(id.to_string()), None),
        Identity::Impersonation { starter, .. } => ("impersonation", None, Some(starter.as_ref())),
    };
    let mut described = json!({
        "kind": kind,
        "user_id": current_user_id()?,
        "key_id": key,
        "impersonator": impersonator,
        "sealed": state::is_sealed(),
        "system": caller.is_system()?,
        "db_role": session::role_name(role),
        "trust": Trust::of(role)?.map(Trust::name),
        "skips_rls": session::skips_row_security(role),
    });
    if let Identity::Confined { scope, .. } = &caller {
        described["scope"] = scope.as_str().into();
    }
    Ok(described.into())
}

fn sync_user(
    user_id: &str,
    home: &str,
    groups: Option<Vec<String>>,
    provider: Option<&str>,
    evict: Option<bool>,
) -> Result<bool> {
    Trust::App.require(session::current_role(), "sync_user")?;
    // Where claims are read, a trusted login that has none yet is anonymous, and is the one that signs users in.
    let caller = identity::latest()?;
    if caller != Identity::System && (running::source().is_asserted() || caller.user().is_some()) {
        return Err(error!(Denied, "permission denied for rbac.sync_user")
            .detail("An identity is set.")
            .hint("Call it at sign-in, before rbac.act_as."));
    }
    admin::run_as("sync_user", Identity::System, Mode::Shared, |change| {
        change.sync_user(
            &Users::spelling(user_id)?,
            change.scope(home)?,
            groups.unwrap_or_default(),
            provider,
            evict == Some(true),
        )
    })
}

export! {
    trust(db_role, trust_level);
    distrust(db_role);
    act_as(user_id, seal, scope);
    act_as_key(token, seal);
    act_as_system();
    act_as_system_under_seal(despite_seal);
    current_user_id();
    whoami();
    sync_user(user_id, home, groups, provider, evict);
}
