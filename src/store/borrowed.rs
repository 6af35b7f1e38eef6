//! The rights of a key or an impersonation, which are cut from a user's.

use std::rc::Rc;

use super::records::{Impersonation, Key};
use super::subject::{Basis, Rights, keep_if_whole, user};
use super::{cache, freshness, rows, tree};
use crate::decide::access::{Access, Confinement};
use crate::decide::delegation::Delegate;
use crate::error::{Kind, Result, quoted};
use crate::model::Model;
use crate::model::permission::Pattern;
use crate::model::scope::{Chain, Scope};
use crate::model::time::Instant;
use crate::pg::datum::Uuid;
use crate::pg::snapshot;

/// `whole`, cut to `scope` and `patterns` until `until`.
fn confine(
    whole: &Rights,
    description: String,
    scope: &Scope,
    patterns: Option<Vec<Pattern>>,
    until: Instant,
) -> Result<Access> {
    let confinement =
        Confinement { description, scope: scope.clone(), patterns, whole: whole.access.clone() };
    match tree::chain(scope)? {
        Some(chain) if until > snapshot::statement_start() => {
            Access::confined(confinement, &chain, until, &tree::chain)
        }
        _ => Ok(nothing()),
    }
}

/// What a key or an impersonation that has ended holds: not even what any user may do.
fn nothing() -> Access {
    let description = "ended key or impersonation".to_owned();
    let limit =
        Confinement { description, scope: Scope::global(), patterns: Some(Vec::new()), whole: Rc::default() };
    Access { confinement: Some(limit), ..Access::default() }
}

fn borrowed(id: Uuid, load: impl FnOnce() -> Result<Option<(Access, Basis)>>) -> Result<Rc<Rights>> {
    freshness::catch_up()?;
    if let Some(rights) =
        cache::look_up(|entries| entries.borrowed.get(&id).filter(|r| r.is_current()).cloned())
    {
        return Ok(rights);
    }
    let losses = cache::losses();
    let (access, basis) = load()?.unwrap_or_else(|| (nothing(), Basis::new(&nothing(), Instant::NEVER)));
    let rights = Rights::new(access, basis);
    keep_if_whole(losses, |entries| entries.borrowed.insert(id, rights.clone()));
    Ok(rights)
}

/// The creator's current rights, cut to the key's limits.
pub fn key(model: &Model, id: Uuid) -> Result<Rc<Rights>> {
    borrowed(id, || {
        let Some(key) = rows::get::<Key>(&[&id])? else { return Ok(None) };
        let creator = user(model, &key.user_id)?;
        let read = |names: &Vec<String>| names.iter().map(|name| model.permissions.pattern(name)).collect();
        let patterns = key.permissions.as_ref().map(read).transpose()?;
        let access = confine(
            &creator,
            format!("API key {}", quoted(&key.name)),
            &key.scope,
            patterns,
            key.expires_at,
        )?;
        let tree = Some(cache::epochs().tree);
        let basis = Basis { source: Some(creator), tree, ..Basis::new(&access, key.expires_at) };
        Ok(Some((access, basis)))
    })
}

/// The target's rights in the impersonation's scope, if its starter may have them now.
pub fn impersonated(model: &Model, record: &Impersonation) -> Result<Access> {
    let (starter, target) = (user(model, &record.starter)?, user(model, &record.user_id)?);
    let access = confine(&target, "impersonation".to_owned(), &record.scope, None, record.expires_at)?;
    let chain = tree::chain(&record.scope)?.unwrap_or_else(Chain::global);
    let delegate = Delegate { model, access: &starter.access };
    delegate.may_impersonate(&access, &chain, &tree::chain, snapshot::statement_start())?;
    Ok(access)
}

pub fn impersonation(model: &Model, id: Uuid) -> Result<Rc<Rights>> {
    borrowed(id, || {
        let Some(record) = rows::get::<Impersonation>(&[&id])? else { return Ok(None) };
        let access = match impersonated(model, &record) {
            Err(refusal) if refusal.kind == Kind::Denied => nothing(),
            other => other?,
        };
        // It rests on two users and the tree, so it is worked out again after any change and for each statement.
        let now = snapshot::statement_start();
        let anything = Some(cache::epochs().anything);
        let basis =
            Basis { times: now..Instant(now.0 + 1), anything, ..Basis::new(&access, record.expires_at) };
        Ok(Some((access, basis)))
    })
}
