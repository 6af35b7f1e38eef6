//! Row triggers that are still to fire, for changes that have been accounted for already.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use crate::pg::datum::Relation;
use crate::pg::snapshot;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Expected {
    /// The row's scope was made early for a child. Or it is only moving between partitions, which fires a delete and
    /// then an insert.
    Insert,
    /// A new row has taken the scope over, perhaps from one whose delete has not fired yet.
    Delete,
    /// A membership row is left over from a deleted user, and its key or the commit is to take it.
    Withdrawal,
    /// Its role has been given again, so it stays after all.
    Reprieve,
    /// A user has made a scope, and may yet write their own row of its members.
    Creator,
    /// A user has taken away their own `invited` row, and may yet write the active one.
    Acceptance,
}

thread_local! {
    /// Each row's table and id, and the subtransaction that expects it.
    static EXPECTED: RefCell<FxHashMap<(Relation, String, Expected), u32>> = RefCell::default();
}

pub fn add(table: Relation, id: &str, what: Expected) {
    EXPECTED.with_borrow_mut(|all| {
        *all.entry((table, id.to_owned(), what)).or_insert(snapshot::subtransaction())
    });
}

pub fn take(table: Relation, id: &str, what: Expected) -> bool {
    EXPECTED.with_borrow_mut(|all| all.remove(&(table, id.to_owned(), what))).is_some()
}

/// In whichever table.
pub fn forget(id: &str, what: Expected) {
    EXPECTED.with_borrow_mut(|all| all.retain(|(_, other, kind), _| (other.as_str(), *kind) != (id, what)));
}

pub fn has(table: Relation, id: &str, what: Expected) -> bool {
    EXPECTED.with_borrow(|all| all.contains_key(&(table, id.to_owned(), what)))
}

pub fn has_anywhere(id: &str, what: Expected) -> bool {
    EXPECTED.with_borrow(|all| all.keys().any(|(_, other, kind)| (other.as_str(), *kind) == (id, what)))
}

/// The ids whose insert has not been heard of.
pub fn inserts(table: Relation) -> Vec<String> {
    let is_wanted = |(of, _, what): &&(Relation, String, Expected)| (*of, *what) == (table, Expected::Insert);
    EXPECTED.with_borrow(|all| all.keys().filter(is_wanted).map(|(_, id, _)| id.clone()).collect())
}

/// Forgets what was expected in this subtransaction or a later one. Zero is the whole transaction.
pub fn forget_since(subtransaction: u32) {
    EXPECTED.with_borrow_mut(|all| all.retain(|_, by| *by < subtransaction));
}
