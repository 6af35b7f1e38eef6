//! Putting the invariants off until the end of the statement that made a change.
//!
//! The statement is the innermost one that the executor is running. A change made outside any, or in a
//! subtransaction that began inside it, is judged as its own call ends.

use std::cell::RefCell;

use super::invariants::Check;
use super::{Change, logging_refusals};
use crate::error::Result;
use crate::pg::snapshot::{self, Latest};
use crate::store::identity::Identity;

struct Pending {
    check: Check,
    action: &'static str,
    actor: Identity,
    /// How many statements were running.
    depth: usize,
    subtransaction: u32,
}

thread_local! {
    /// The subtransaction of each running statement, outermost first.
    static RUNNING: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
    static PENDING: RefCell<Vec<Pending>> = const { RefCell::new(Vec::new()) };
}

impl Change<'_> {
    pub(super) fn check_later(&self, check: Check) {
        let (depth, subtransaction) = (RUNNING.with_borrow(Vec::len), snapshot::subtransaction());
        let pending =
            Pending { check, action: self.action, actor: self.actor.clone(), depth, subtransaction };
        PENDING.with_borrow_mut(|all| all.push(pending));
    }
}

pub(super) fn within_change<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let earlier = PENDING.with_borrow(Vec::len);
    let result = work()?;
    if RUNNING.with_borrow(|running| running.last() != Some(&snapshot::subtransaction())) {
        settle(earlier)?;
    }
    Ok(result)
}

/// Runs the checks from position `first` on, and those that they give rise to.
fn settle(first: usize) -> Result<()> {
    while PENDING.with_borrow(Vec::len) > first {
        let mut due = PENDING.with_borrow_mut(|all| all.split_off(first));
        due.sort_by_key(|pending| pending.check.changes_state());
        Latest::run(|latest| {
            due.into_iter().try_for_each(|Pending { check, action, actor, .. }| {
                crate::pg::scratch(|| check.run(&Change::new(latest, action, actor)?))
            })
        })?;
    }
    Ok(())
}

#[inline]
pub fn started() {
    RUNNING.with_borrow_mut(|running| running.push(snapshot::subtransaction()));
}

/// Returns whether [`settle_ended`] has anything to do.
#[inline]
pub fn ended() -> bool {
    let depth = RUNNING.with_borrow_mut(|running| {
        running.pop();
        running.len()
    });
    PENDING.with_borrow(|all| all.last().is_some_and(|pending| pending.depth > depth))
}

/// Judges the changes of the statement that has just ended.
pub fn settle_ended() -> Result<()> {
    let depth = RUNNING.with_borrow(Vec::len);
    settle_from(
        PENDING
            .with_borrow(|all| all.iter().rposition(|pending| pending.depth <= depth).map_or(0, |at| at + 1)),
    )
}

/// Nothing commits unjudged, whatever ran the statement.
pub fn before_commit() -> Result<()> {
    settle_from(0)
}

fn settle_from(first: usize) -> Result<()> {
    let action = PENDING.with_borrow(|all| all.get(first).map(|pending| pending.action));
    action.map_or(Ok(()), |action| logging_refusals(action, settle(first)))
}

pub fn subtransaction_aborted(subtransaction: u32) {
    RUNNING.with_borrow_mut(|running| running.retain(|started_in| *started_in < subtransaction));
    PENDING.with_borrow_mut(|all| all.retain(|pending| pending.subtransaction < subtransaction));
}

pub fn transaction_ended() {
    RUNNING.with_borrow_mut(Vec::clear);
    PENDING.take();
}
