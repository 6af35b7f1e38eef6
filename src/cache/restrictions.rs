//! Reading suspensions and private scopes. Where there are none, one cached answer says so, and nothing more is read.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashMap;

use super::memory::Shelf;
use super::stamp::Sources;
use super::{freshness, tree};
use crate::decide::access::{Grant, Suspension};
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::audience::ANONYMOUS;
use crate::model::scope::{Chain, Mark, Scope, ScopeType};
use crate::pg;
use crate::pg::table::Bound;
use crate::store::catalog::{self, Rel};
use crate::store::records::Restriction;
use crate::store::rows;
use crate::store::subject::Subject;

thread_local! {
    /// Once true it stays so. Otherwise one tenant could have all users read again, as often as it liked.
    static HAS_SUSPENSIONS: Cell<Option<bool>> = const { Cell::new(None) };
    /// By what a private scope's name would start with.
    static HAS_PRIVATE: RefCell<FxHashMap<String, bool>> = RefCell::default();
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |subject| match subject {
        Subject::Suspensions => HAS_SUSPENSIONS.set(HAS_SUSPENSIONS.get().filter(|has| *has)),
        Subject::Below(scope) if scope.is_global() => HAS_PRIVATE.with_borrow_mut(FxHashMap::clear),
        _ => {}
    },
    clear: || {
        HAS_SUSPENSIONS.set(None);
        HAS_PRIVATE.take();
    },
    count: || 0,
    is_shared: true,
};

fn any(bounds: &[Bound<'_>]) -> Result<bool> {
    let mut is_found = false;
    if catalog::is_updated()? {
        rows::scan::<Restriction>(Rel::RestrictionsKey, bounds, |_| {
            Ok(std::mem::replace(&mut is_found, true))
        })?;
    }
    Ok(is_found)
}

/// Whether anyone or anything may be suspended.
pub fn has_suspensions() -> Result<bool> {
    freshness::catch_up()?;
    let has =
        HAS_SUSPENSIONS.get().map_or_else(|| any(&[Bound::Is(&Restriction::kind(Mark::Suspended))]), Ok)?;
    HAS_SUSPENSIONS.set(Some(has));
    Ok(has)
}

/// Whether a scope of this type is private, or with `None` of any.
fn has_private(type_name: Option<&str>) -> Result<bool> {
    freshness::catch_up()?;
    if let Some(has) = HAS_PRIVATE.with_borrow(|known| known.get(type_name.unwrap_or_default()).copied()) {
        return Ok(has);
    }
    // "0" is the character after "/".
    let (kind, range) =
        (Restriction::kind(Mark::Private), type_name.map(|name| [format!("{name}/"), format!("{name}0")]));
    let mut bounds = vec![Bound::Is(&kind), Bound::Is(&"")];
    bounds.extend(range.iter().flat_map(|[from, below]| [Bound::From(from), Bound::Below(below)]));
    let has = any(&bounds)?;
    HAS_PRIVATE.with_borrow_mut(|known| known.insert(type_name.unwrap_or_default().to_owned(), has));
    Ok(has)
}

pub fn has_private_scopes() -> Result<bool> {
    has_private(None)
}

/// Whether a scope of this type may be private, or below one that is.
pub fn may_be_private(kind: &ScopeType) -> Result<bool> {
    let mut types = kind.above.iter().chain([&kind.name]).map(|name| has_private(Some(name)));
    Ok(has_private_scopes()? && types.find(|has| *has != Ok(false)).unwrap_or(Ok(false))?)
}

pub fn find(mark: Mark, user: &str, scope: &Scope) -> Result<Option<Restriction>> {
    rows::get(&[&Restriction::kind(mark), &user, scope])
}

/// Whether a user is suspended at the chain's scope, or above it.
pub fn is_suspended(user: &str, chain: &Chain) -> Result<bool> {
    for scope in if has_suspensions()? { chain.all() } else { &[] } {
        if find(Mark::Suspended, user, scope)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Marks those of a user's grants that a suspension holds back.
pub(super) fn suspend(user: &str, grants: &mut [Grant], sources: &mut Sources) -> Result<()> {
    if grants.is_empty() {
        return Ok(());
    }
    if !has_suspensions()? {
        sources.add(Subject::Suspensions);
        return Ok(());
    }
    let has_own =
        user != ANONYMOUS && any(&[Bound::Is(&Restriction::kind(Mark::Suspended)), Bound::Is(&user)])?;
    for grants in grants.chunk_by_mut(|a, b| a.scope == b.scope).polling() {
        sources.add(Subject::Scope(grants[0].scope.clone()));
        let suspension = pg::scratch(|| {
            let Some(chain) = tree::chain(&grants[0].scope)? else { return Ok(None) };
            let of_user = (has_own && is_suspended(user, &chain)?).then_some(Suspension::OfUser);
            Ok(of_user.or(chain.marked(Mark::Suspended).next().map(|_| Suspension::OfScope)))
        })?;
        grants.iter_mut().for_each(|grant| grant.suspension = grant.suspension.max(suspension));
    }
    Ok(())
}
