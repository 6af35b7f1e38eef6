//! The rights of a key, an impersonation or a confined transaction, which are cut from a user's.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::basis::Basis;
use super::confinement::Limits;
use super::holdings::Reader;
use super::memory::{self, Shelf};
use super::piecemeal::Piecemeal;
use super::rights::{Rights, user};
use super::stamp::Sources;
use super::{freshness, tree};
use crate::decide::access::{Access, Confinement};
use crate::decide::delegation::Delegate;
use crate::error::{Kind, Result};
use crate::model::Model;
use crate::model::scope::{Chain, Scope};
use crate::model::time::Instant;
use crate::pg::datum::Uuid;
use crate::pg::snapshot;
use crate::store::records::{Impersonation, Key};
use crate::store::rows;
use crate::store::subject::Subject;

/// What a key or an impersonation that has ended holds: not even what any user may do.
fn nothing() -> Access {
    let description = "ended key or impersonation".to_owned();
    let limit = Confinement {
        description,
        scope: Scope::global(),
        patterns: Some(Vec::new()),
        is_in_person: false,
        whole: Rc::default(),
    };
    Access { confinement: Some(limit), ..Access::default() }
}

#[derive(PartialEq, Eq, Hash)]
enum Borrower {
    Stored(Uuid),
    Confined(Box<str>, Scope),
}

thread_local! {
    static BORROWED: RefCell<FxHashMap<Borrower, Rc<Rights>>> = RefCell::default();
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |subject| {
        if let Subject::Borrowed(id) = subject {
            BORROWED.with_borrow_mut(|entries| entries.remove(&Borrower::Stored(*id)));
        }
    },
    clear: || drop(BORROWED.take()),
    count: || BORROWED.with_borrow(FxHashMap::len),
    is_shared: false,
};

fn borrowed(id: Borrower, load: impl FnOnce() -> Result<Option<Rights>>) -> Result<Rc<Rights>> {
    freshness::catch_up()?;
    if let Some(rights) =
        memory::look_up(&BORROWED, |entries| entries.get(&id).filter(|r| r.is_current()).cloned())
    {
        return Ok(rights);
    }
    let losses = memory::losses();
    let rights = Rc::new(load()?.unwrap_or_else(|| Rights::whole(nothing(), Basis::until(Instant::NEVER))));
    // A key's rights learn of a change through its creator's, so those have to be in the cache still.
    if losses == memory::losses() {
        memory::keep(&BORROWED, |entries| drop(entries.insert(id, rights.clone())));
    }
    Ok(rights)
}

/// The creator's current rights, cut to the key's limits.
pub fn key(model: &Model, id: Uuid) -> Result<Rc<Rights>> {
    borrowed(Borrower::Stored(id), || {
        let Some(key) = rows::get::<Key>(&[&id])? else { return Ok(None) };
        cut(model, &key.user_id, &key.scope, Limits::of_key(model, &key)?, key.expires_at).map(Some)
    })
}

/// A user's rights inside one scope.
pub fn confined(model: &Model, user: &str, scope: &Scope) -> Result<Rc<Rights>> {
    borrowed(Borrower::Confined(user.into(), scope.clone()), || {
        cut(model, user, scope, Limits::of_transaction(scope)?, Instant::NEVER).map(Some)
    })
}

fn cut(model: &Model, id: &str, scope: &Scope, limits: Option<Limits>, until: Instant) -> Result<Rights> {
    let (mut basis, owner) = (Basis::until(until), user(model, id)?);
    basis.sources.add(Subject::Scope(scope.clone()));
    let rights = match (limits, owner.at_hand()) {
        (None, _) => Rights::whole(nothing(), basis),
        (Some(limits), Some(whole)) => Rights::whole(limits.cut(whole.clone(), &mut basis.sources)?, basis),
        (limits, None) => {
            // It never reads the grants outside its scope, so it has to hear of any scope that moves in.
            basis.sources.add(Subject::Below(scope.clone()));
            Rights::piecemeal(model, Piecemeal::new(id, limits), basis)?
        }
    };
    Ok(rights.cut_from(owner))
}

/// A key's rights at one scope, read afresh.
pub fn key_along(model: &Model, id: Uuid, chain: &Chain) -> Result<Access> {
    let Some(key) = rows::get::<Key>(&[&id])? else { return Ok(nothing()) };
    cut_along(model, &key.user_id, Limits::of_key(model, &key)?, chain)
}

/// The same for a confined transaction.
pub fn confined_along(model: &Model, user: &str, scope: &Scope, chain: &Chain) -> Result<Access> {
    cut_along(model, user, Limits::of_transaction(scope)?, chain)
}

fn cut_along(model: &Model, user: &str, limits: Option<Limits>, chain: &Chain) -> Result<Access> {
    let Some(limits) = limits else { return Ok(nothing()) };
    limits.cut(Rc::new(Reader::new(model).along(user, chain)?), &mut Sources::none())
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
    borrowed(Borrower::Stored(id), || {
        let Some(record) = rows::get::<Impersonation>(&[&id])? else { return Ok(None) };
        let access = match impersonated(model, &record) {
            Err(refusal) if refusal.kind == Kind::Denied => nothing(),
            other => other?,
        };
        // It rests on two users and the tree, so it is worked out again after any change and for each statement.
        let now = snapshot::statement_start();
        let changes = Some(memory::changes());
        let basis = Basis { times: now..Instant(now.0 + 1), changes, ..Basis::until(Instant::NEVER) };
        Ok(Some(Rights::whole(access, basis)))
    })
}
