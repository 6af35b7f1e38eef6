//! The rights of a key or an impersonation, which are cut from a user's.

use std::cell::RefCell;
use std::rc::Rc;

use super::changes::Subject;
use super::holdings::Reader;
use super::piecemeal::Piecemeal;
use super::records::{Impersonation, Key};
use super::stamp::Sources;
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

/// What cuts a user's rights down.
pub(super) struct Limits {
    description: String,
    pub chain: Chain,
    patterns: Option<Vec<Pattern>>,
    until: Instant,
}

impl Limits {
    /// `None` if nothing is left.
    fn new(
        description: String,
        scope: &Scope,
        patterns: Option<Vec<Pattern>>,
        until: Instant,
    ) -> Result<Option<Self>> {
        let chain = tree::chain(scope)?.filter(|_| until > snapshot::statement_start());
        Ok(chain.map(|chain| Self { description, chain, patterns, until }))
    }

    fn of_key(model: &Model, key: &Key) -> Result<Option<Self>> {
        let read = |names: &Vec<String>| names.iter().map(|name| model.permissions.pattern(name)).collect();
        let patterns = key.permissions.as_ref().map(read).transpose()?;
        Self::new(format!("API key {}", quoted(&key.name)), &key.scope, patterns, key.expires_at)
    }

    /// Adds to `sources` the scopes whose place in the tree it went by.
    pub fn cut(&self, whole: Rc<Access>, sources: &mut Sources) -> Result<Access> {
        let (description, patterns) = (self.description.clone(), self.patterns.clone());
        let confinement = Confinement { description, scope: self.chain.scope().clone(), patterns, whole };
        let sources = RefCell::new(sources);
        Access::confined(confinement, &self.chain, self.until, &|scope| {
            sources.borrow_mut().add(Subject::Scope(scope.clone()));
            tree::chain(scope)
        })
    }
}

/// What a key or an impersonation that has ended holds: not even what any user may do.
fn nothing() -> Access {
    let description = "ended key or impersonation".to_owned();
    let limit =
        Confinement { description, scope: Scope::global(), patterns: Some(Vec::new()), whole: Rc::default() };
    Access { confinement: Some(limit), ..Access::default() }
}

fn borrowed(id: Uuid, load: impl FnOnce() -> Result<Option<Rc<Rights>>>) -> Result<Rc<Rights>> {
    freshness::catch_up()?;
    if let Some(rights) =
        cache::look_up(|entries| entries.borrowed.get(&id).filter(|r| r.is_current()).cloned())
    {
        return Ok(rights);
    }
    let losses = cache::losses();
    let rights = load()?.unwrap_or_else(|| Rights::whole(nothing(), Basis::until(Instant::NEVER)));
    keep_if_whole(losses, |entries| entries.borrowed.insert(id, rights.clone()));
    Ok(rights)
}

/// The creator's current rights, cut to the key's limits.
pub fn key(model: &Model, id: Uuid) -> Result<Rc<Rights>> {
    borrowed(id, || {
        let Some(key) = rows::get::<Key>(&[&id])? else { return Ok(None) };
        let mut basis = Basis::until(key.expires_at);
        let creator = user(model, &key.user_id)?;
        basis.creator = Some(creator.clone());
        basis.sources.add(Subject::Scope(key.scope.clone()));
        Ok(Some(match (Limits::of_key(model, &key)?, creator.at_hand()) {
            (None, _) => Rights::whole(nothing(), basis),
            (Some(limits), Some(whole)) => {
                Rights::whole(limits.cut(whole.clone(), &mut basis.sources)?, basis)
            }
            (limits, None) => {
                // It never reads the grants outside its scope, so it has to hear of any scope that moves in.
                basis.sources.add(Subject::Below(key.scope.clone()));
                Rights::piecemeal(model, Piecemeal::new(&key.user_id, limits), basis)?
            }
        }))
    })
}

/// The same at one scope, read afresh.
pub fn key_along(model: &Model, id: Uuid, chain: &Chain) -> Result<Access> {
    let Some(key) = rows::get::<Key>(&[&id])? else { return Ok(nothing()) };
    let Some(limits) = Limits::of_key(model, &key)? else { return Ok(nothing()) };
    limits.cut(Rc::new(Reader::new(model).along(&key.user_id, chain)?), &mut Sources::none())
}

/// The target's rights in the impersonation's scope, if its starter may have them now.
pub fn impersonated(model: &Model, record: &Impersonation) -> Result<Access> {
    let chain = tree::chain(&record.scope)?.unwrap_or_else(Chain::global);
    let held_by = |id: &str| user(model, id)?.around(model, &chain);
    let access = match Limits::new("impersonation".to_owned(), &record.scope, None, record.expires_at)? {
        Some(limits) => limits.cut(held_by(&record.user_id)?, &mut Sources::none())?,
        None => nothing(),
    };
    let delegate = Delegate { model, access: &*held_by(&record.starter)? };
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
        let changes = Some(cache::changes());
        let basis = Basis { times: now..Instant(now.0 + 1), changes, ..Basis::until(Instant::NEVER) };
        Ok(Some(Rights::whole(access, basis)))
    })
}
