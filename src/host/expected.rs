//! Rows whose insert trigger is about to fire, and that are known already: a scope that was made early for a child,
//! or a row that is only moving between partitions, which fires a delete and then an insert.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use crate::pg::datum::Relation;
use crate::pg::snapshot;

thread_local! {
    /// Each row's table and id, and the subtransaction that expects it.
    static EXPECTED: RefCell<FxHashMap<(Relation, String), u32>> = RefCell::default();
}

pub fn add(table: Relation, id: &str) {
    EXPECTED.with_borrow_mut(|all| all.insert((table, id.to_owned()), snapshot::subtransaction()));
}

pub fn take(table: Relation, id: &str) -> bool {
    EXPECTED.with_borrow_mut(|all| all.remove(&(table, id.to_owned()))).is_some()
}

/// Forgets what was expected in this subtransaction or a later one. Zero is the whole transaction.
pub fn forget_since(subtransaction: u32) {
    EXPECTED.with_borrow_mut(|all| all.retain(|_, by| *by < subtransaction));
}
