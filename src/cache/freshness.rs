//! Keeping the cache equal to what the active snapshot sees. There is no time limit, and no message to miss.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU64, Ordering};

use super::{memory, stamp};
use crate::error::Result;
use crate::pg::session;
use crate::pg::snapshot::{self, Horizon, Mark};
use crate::store::changes::{self, KEPT_TRANSACTIONS};
use crate::store::subject::Subject;

/// Moves whenever an answer might: a new identity, another snapshot, or another run of the executor.
/// While it stands still, a per-row check can reuse what it has resolved.
static GENERATION: AtomicU64 = AtomicU64::new(1);

#[inline(always)]
pub fn generation() -> u64 {
    GENERATION.load(Ordering::Relaxed)
}

#[inline]
pub fn next_generation() {
    GENERATION.store(generation() + 1, Ordering::Relaxed);
}

thread_local! {
    /// The snapshot of this transaction that the cache matches.
    static MARK: Cell<Option<Mark>> = const { Cell::new(None) };
    /// The same in full, which stays meaningful in later transactions. `None` when nothing can be trusted.
    static HORIZON: RefCell<Option<Horizon>> = const { RefCell::new(None) };
    /// Whether one of our tables may have been rewritten since this transaction's first snapshot.
    static IS_SHAKEN: Cell<bool> = const { Cell::new(false) };
}

/// Puts out of date all that rests on `subject`.
pub fn forget(subject: &Subject) {
    next_generation();
    let subject = if *subject == Subject::Model { &Subject::Everything } else { subject };
    // What rests on a user is told by `retire`, so the commonest change leaves all stamps as they are.
    if !matches!(subject, Subject::User(_) | Subject::Borrowed(_)) {
        stamp::changed(subject);
    }
    memory::forget(subject);
}

/// One of our tables may have been truncated, rewritten or dropped. The change log does not say so, and to a snapshot
/// from before a rewrite the table looks empty. So nothing that this transaction reads outlives its snapshot.
pub fn table_changed() {
    IS_SHAKEN.set(true);
    forget(&Subject::Everything);
}

/// Runs before anything is read from the cache.
#[inline]
pub fn catch_up() -> Result<()> {
    let mark = snapshot::mark()?;
    if MARK.get() == Some(mark) { Ok(()) } else { move_to(mark) }
}

fn move_to(mark: Mark) -> Result<()> {
    next_generation();
    // Both are taken, so an error on the way leaves a cache that the next call empties.
    let (old_mark, old) = (MARK.take(), HORIZON.take());
    let new = Horizon::active()?;
    match old.as_ref().filter(|old| !IS_SHAKEN.get() || **old == new) {
        Some(old) => difference(old, &new)?.iter().for_each(forget),
        None => forget(&Subject::Everything),
    }
    if let Some(old_mark) = old_mark.filter(|old_mark| old_mark.command != mark.command) {
        changes::forget_own_since(old_mark.command.min(mark.command));
        if session::is_parallel_worker() {
            // Only the leader knows what its commands changed.
            forget(&Subject::Everything);
        }
    }
    HORIZON.set(Some(new));
    MARK.set(Some(mark));
    Ok(())
}

/// What was changed by the transactions that have ended for one snapshot and not for the other.
fn difference(a: &Horizon, b: &Horizon) -> Result<Vec<Subject>> {
    let disagree = |transaction: i64| a.has_ended(transaction) != b.has_ended(transaction);
    let (low, high) = (a.next.min(b.next), a.next.max(b.next));
    let running = a.running.iter().chain(&b.running).copied().filter(|transaction| disagree(*transaction));
    match running.chain((low < high).then_some(low)).min() {
        None => Ok(Vec::new()),
        Some(first) if high - first > KEPT_TRANSACTIONS => Ok(vec![Subject::Everything]),
        Some(first) => changes::read(first, high, disagree),
    }
}

pub fn transaction_ended() {
    changes::transaction_ended();
    MARK.set(None);
    if IS_SHAKEN.take() {
        HORIZON.set(None);
    }
    next_generation();
}
