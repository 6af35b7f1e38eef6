//! Row triggers that are still to fire, for changes that have been accounted for already.

use std::cell::RefCell;

use rustc_hash::FxHashSet;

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
    /// An invitation has been accepted, and the trigger of its active row is still to fire.
    ActiveRow,
}

/// A row's table and id.
type Key = (Relation, String, Expected);

thread_local! {
    static EXPECTED: RefCell<FxHashSet<Key>> = RefCell::default();
    /// Each key that a subtransaction has added or taken, oldest first.
    static FLIPPED: RefCell<Vec<(u32, Key)>> = const { RefCell::new(Vec::new()) };
}

/// Returns whether that is a change.
fn set(key: Key, is_expected: bool) -> bool {
    let has_changed =
        EXPECTED.with_borrow_mut(|all| if is_expected { all.insert(key.clone()) } else { all.remove(&key) });
    let subtransaction = snapshot::subtransaction();
    if has_changed && subtransaction > snapshot::TOP_LEVEL {
        FLIPPED.with_borrow_mut(|all| all.push((subtransaction, key)));
    }
    has_changed
}

fn matching(is_wanted: impl Fn(&Key) -> bool) -> Vec<Key> {
    EXPECTED.with_borrow(|all| all.iter().filter(|key| is_wanted(key)).cloned().collect())
}

pub fn add(table: Relation, id: &str, what: Expected) {
    set((table, id.to_owned(), what), true);
}

pub fn take(table: Relation, id: &str, what: Expected) -> bool {
    set((table, id.to_owned(), what), false)
}

pub fn has(table: Relation, id: &str, what: Expected) -> bool {
    EXPECTED.with_borrow(|all| all.contains(&(table, id.to_owned(), what)))
}

/// In whichever table.
pub fn has_anywhere(id: &str, what: Expected) -> bool {
    !matching(|(_, other, kind)| (other.as_str(), *kind) == (id, what)).is_empty()
}

/// The ids whose insert has not been heard of.
pub fn inserts(table: Relation) -> Vec<String> {
    let found = matching(|(of, _, what)| (*of, *what) == (table, Expected::Insert));
    found.into_iter().map(|(_, id, _)| id).collect()
}

/// Undoes what this subtransaction and later ones added or took. Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    EXPECTED.with_borrow_mut(|all| {
        while let Some((_, key)) = FLIPPED.with_borrow_mut(|log| log.pop_if(|(by, _)| *by >= subtransaction))
        {
            if !all.remove(&key) {
                all.insert(key);
            }
        }
        if subtransaction == 0 {
            all.clear();
        }
    });
}
