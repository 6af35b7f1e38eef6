//! What users have given up in this transaction, and under the rule `deferred` keep until it ends.
//!
//! Each has a write to its user beside it, and so the cache forgets them when that is committed or rolled back.

use std::cell::RefCell;

use pgrx::pg_sys::GucAction;
use rustc_hash::FxHashMap;

use super::freshness;
use crate::decide::access::Grant;
use crate::model::scope::Scope;
use crate::pg::{session, snapshot};
use crate::store::subject::Subject;

/// Each scope's grants, with the subtransaction that gave them up.
type ByScope = FxHashMap<Scope, Vec<(Grant, u32)>>;

thread_local! {
    static KEPT: RefCell<FxHashMap<String, ByScope>> = RefCell::default();
}

pub fn keep(user: &str, grants: Vec<Grant>) {
    if grants.is_empty() {
        return;
    }
    // A parallel worker would not know of them.
    session::set(c"max_parallel_workers", "0", GucAction::GUC_ACTION_LOCAL);
    KEPT.with_borrow_mut(|all| {
        let own = all.entry(user.to_owned()).or_default();
        grants.into_iter().for_each(|grant| {
            own.entry(grant.scope.clone()).or_default().push((grant, snapshot::subtransaction()))
        });
    });
}

/// A user's at these scopes, or with `None` at all.
pub(super) fn of(user: &str, scopes: Option<&[Scope]>) -> Vec<Grant> {
    KEPT.with_borrow(|all| {
        let Some(own) = all.get(user) else { return Vec::new() };
        let lists: Vec<_> = scopes.map_or_else(
            || own.values().collect(),
            |scopes| scopes.iter().filter_map(|scope| own.get(scope)).collect(),
        );
        lists.into_iter().flatten().map(|(grant, _)| grant.clone()).collect()
    })
}

/// Everyone's at one scope.
pub fn at(scope: &Scope) -> Vec<Grant> {
    KEPT.with_borrow(|all| {
        all.values().filter_map(|own| own.get(scope)).flatten().map(|(grant, _)| grant.clone()).collect()
    })
}

/// Ends those at one scope, or with `None` at all.
pub fn end(scope: Option<&Scope>) {
    let mut users = Vec::new();
    KEPT.with_borrow_mut(|all| {
        for (user, own) in all {
            let had_any = match scope {
                Some(scope) => own.remove(scope).is_some(),
                None => !std::mem::take(own).is_empty(),
            };
            users.extend(had_any.then(|| Subject::holder(user, false)));
        }
    });
    users.iter().for_each(freshness::forget);
}

/// Ends all of one user's.
pub fn end_for(user: &str) {
    if KEPT.with_borrow_mut(|all| all.remove(user)).is_some() {
        freshness::forget(&Subject::holder(user, false));
    }
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    KEPT.with_borrow_mut(|all| match subtransaction {
        0 => all.clear(),
        _ => all
            .values_mut()
            .flat_map(FxHashMap::values_mut)
            .for_each(|grants| grants.retain(|(_, by)| *by < subtransaction)),
    });
}
