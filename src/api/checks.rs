//! Checks about the caller. `can_in` is in `check::row`.

use std::rc::Rc;

use crate::cache::rights::Rights;
use crate::cache::{self, roles, tree};
use crate::decide::access::Access;
use crate::decide::condition::LabelMap;
use crate::decide::delegation::Delegate;
use crate::decide::redact::{FILTERED, Redactor};
use crate::error::{Result, error};
use crate::identity::{self, Identity};
use crate::interrupt::Polling;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Id, ScopeType};
use crate::model::settings::Operation;
use crate::model::{Model, names};
use crate::pg::call::{SetOf, export};
use crate::pg::datum::LongText;
use crate::pg::jsonb::Jsonb;
use crate::pg::{session, settings};
use crate::store::trust::Trust;

/// A scope and a row's labels, as a caller wrote them.
pub struct Target<'a> {
    model: &'a Rc<Model>,
    scope: Option<(&'a ScopeType, Id<'a>)>,
    pub labels: Option<LabelMap>,
}

impl<'a> Target<'a> {
    #[inline]
    pub fn read(model: &'a Rc<Model>, scope: Option<&'a str>, labels: Option<Jsonb<'_>>) -> Result<Self> {
        let scope = scope.map(|scope| model.scopes.read(scope)).transpose()?;
        Ok(Self { model, scope, labels: labels.map(Jsonb::flat_labels).transpose()? })
    }

    #[inline]
    pub fn allows(&self, rights: &Rights, permission: Permission) -> Result<bool> {
        let Some((kind, id)) = self.scope else { return Ok(false) };
        rights.reach(self.model, permission, kind).allows(id, self.labels.as_ref())
    }

    #[inline]
    fn allows_caller(&self, permission: Permission) -> Result<bool> {
        let caller = identity::current()?;
        caller
            .rights_in_checks(self.model)?
            .map_or(Ok(caller.passes_every_check()), |rights| self.allows(&rights, permission))
    }
}

#[inline]
fn can(permission: &str, scope: Option<&str>, labels: Option<Jsonb<'_>>) -> Result<bool> {
    let model = cache::model()?;
    let permission = model.permissions.get(permission)?;
    Target::read(&model, scope, labels)?.allows_caller(permission)
}

/// Every name is checked, also after the answer is known.
fn each(permissions: &[String], scope: Option<&str>, labels: Option<Jsonb<'_>>) -> Result<Vec<bool>> {
    if permissions.is_empty() {
        return Err(error!(Invalid, "the list of permissions must not be empty"));
    }
    permissions.iter().polling().map(|permission| can(permission, scope, labels)).collect()
}

fn can_all(permissions: Vec<String>, scope: Option<&str>, labels: Option<Jsonb<'_>>) -> Result<bool> {
    Ok(!each(&permissions, scope, labels)?.contains(&false))
}

fn can_any(permissions: Vec<String>, scope: Option<&str>, labels: Option<Jsonb<'_>>) -> Result<bool> {
    Ok(each(&permissions, scope, labels)?.contains(&true))
}

fn require(permission: &str, scope: Option<&str>, labels: Option<Jsonb<'_>>) -> Result<bool> {
    if can(permission, scope, labels)? {
        return Ok(true);
    }
    let refusal = error!(Denied, "permission denied: {permission} at {}", scope.unwrap_or("a null scope"));
    Err(match identity::current()? {
        Identity::None => Identity::None.explain_refusal(refusal).detail("No identity is set."),
        _ => refusal.hint("rbac.explain, with the same arguments, says why."),
    })
}

/// What the caller holds at a scope, if they are a user's identity and the scope exists.
fn held_at(model: &Model, caller: &Identity, chain: Option<&Chain>) -> Result<Option<Rc<Access>>> {
    caller.rights_in_checks(model)?.zip(chain).map(|(rights, chain)| rights.along(model, chain)).transpose()
}

fn has_role(role: &str, scope: Option<&str>) -> Result<bool> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let chain = scope.map(|scope| tree::chain(&model.scopes.parse(scope)?)).transpose()?.flatten();
    let held = held_at(&model, &caller, chain.as_ref())?;
    // A stranger does not learn which roles a tenant has, so no name is a mistake. A global role makes no member.
    let is_the_app = caller == Identity::None && Trust::App.is_in(session::current_role())?;
    let is_inside = |chain: &&Chain| {
        is_the_app
            || chain.scope().is_global()
            || held.as_ref().map_or(caller.passes_every_check(), |access| {
                access.at(chain).any(|grant| !grant.scope.is_global())
                    || Delegate { model: &model, access }.holds(Operation::Inspect, chain)
            })
    };
    let role = match chain.as_ref().filter(is_inside) {
        Some(chain) => Some(roles::visible(&model, role, chain)?),
        None => roles::find(&model, &names::role_name(role)?, &Chain::global())?,
    };
    Ok(role.is_some_and(|role| {
        caller.passes_every_check()
            || held.zip(chain).is_some_and(|(access, chain)| access.has_role(&role, &chain))
    }))
}

fn my_permissions(scope: Option<&str>) -> Result<SetOf<String>> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let chain = scope.map(|scope| tree::chain(&model.scopes.parse(scope)?)).transpose()?.flatten();
    let within = held_at(&model, &caller, chain.as_ref())?.zip(chain);
    let holds = |permission: &&Permission| match &within {
        Some((access, chain)) => access.allows(**permission, chain, None),
        None => caller.passes_every_check(),
    };
    let mut names: Vec<String> =
        model.permissions.all().iter().filter(holds).map(|p| model.permissions.name(*p).to_owned()).collect();
    names.sort();
    Ok(SetOf::new(names))
}

fn my_scopes(permission: &str, scope_type: &str) -> Result<SetOf<String>> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let (name, permission, kind) =
        (permission, model.permissions.get(permission)?, model.scopes.get(scope_type)?);
    let scopes = match caller.rights_in_checks(&model)? {
        _ if kind.is_global() => {
            can(name, Some(&kind.name), None)?.then(|| kind.name.clone()).into_iter().collect()
        }
        Some(rights) => rights
            .reach(&model, permission, kind)
            .ids(false, |ids| ids.into_iter().polling().map(|id| kind.scope(id).to_string()).collect())?,
        None if caller == Identity::Refresh && !Trust::Admin.is_in(session::current_role())? => {
            return Err(identity::refresh_refused("every scope"));
        }
        None if caller.passes_every_check() => tree::of_type(kind)?.iter().map(ToString::to_string).collect(),
        None => Vec::new(),
    };
    Ok(SetOf::new(scopes))
}

fn mask<'a>(value: Option<LongText<'a>>, permission: &str, scope: Option<&str>) -> Result<Option<&'a str>> {
    Ok(if can(permission, scope, None)? { value.map(|value| value.0) } else { Some(FILTERED) })
}

fn redacted(document: Option<Jsonb<'_>>) -> Result<Option<Jsonb<'_>>> {
    let redactor = Redactor::new(&cache::model()?.rules.sensitive_keys);
    document.map(|document| document.replacing(|key| redactor.is_sensitive(key), FILTERED)).transpose()
}

fn redact<'a>(
    document: Option<Jsonb<'a>>,
    permission: &str,
    scope: Option<&str>,
) -> Result<Option<Jsonb<'a>>> {
    if can(permission, scope, None)? { Ok(document) } else { redacted(document) }
}

fn cache_stats() -> Result<SetOf<[i64; 6]>> {
    let counters = cache::memory::counters();
    let limit = settings::cache_bytes();
    let [entries, bytes, limit] =
        [cache::memory::entries(), cache::memory::bytes(), limit].map(|size| size as i64);
    Ok(SetOf::new([[counters.hits, counters.misses, counters.evictions, entries, bytes, limit]]))
}

export! {
    can(permission, scope, labels);
    can_all(permissions, scope, labels);
    can_any(permissions, scope, labels);
    require(permission, scope, labels);
    has_role(role, scope);
    my_permissions(scope);
    my_scopes(permission, scope_type);
    mask(value, permission, scope);
    redact(document, permission, scope);
    redacted(document);
    cache_stats();
}
