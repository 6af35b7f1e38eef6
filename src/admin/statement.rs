//! Putting the invariants off until the end of the statement that made a change.
//!
//! The statement is the innermost one that the executor is running. A change made outside any, or in a
//! subtransaction that began inside it, is judged as its own call ends. What TRUNCATE or DDL does to a tracked table
//! is judged at the commit.

use std::cell::{Cell, RefCell};

use rustc_hash::FxHashSet;

use super::invariants::Check;
use super::{Change, logging_refusals, tracking};
use crate::error::Result;
use crate::identity::Identity;
use crate::pg::agenda::Agenda;
use crate::pg::snapshot::{self, Latest};

#[derive(Clone)]
struct Pending {
    check: Check,
    action: &'static str,
    actor: Identity,
    outset: u32,
    /// How many statements were running.
    depth: usize,
    subtransaction: u32,
}

thread_local! {
    /// The subtransaction of each running statement, outermost first.
    static RUNNING: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
    static PENDING: RefCell<Vec<Pending>> = const { RefCell::new(Vec::new()) };
    static AT_COMMIT: Agenda<Pending> = const { Agenda::new() };
    /// Whether calls leave their checks pending, for whoever has set this to deal with.
    static IS_COLLECTING: Cell<bool> = const { Cell::new(false) };
}

impl Change<'_> {
    fn pending(&self, check: Check) -> Pending {
        let (depth, subtransaction) = (RUNNING.with_borrow(Vec::len), snapshot::subtransaction());
        Pending {
            check,
            action: self.action,
            actor: self.actor.clone(),
            outset: self.outset,
            depth,
            subtransaction,
        }
    }

    pub(super) fn check_later(&self, check: Check) {
        let pending = self.pending(check);
        PENDING.with_borrow_mut(|all| all.push(pending));
    }

    pub(super) fn check_at_commit(&self, check: Check) {
        AT_COMMIT.with(|agenda| agenda.add(self.pending(check)));
    }
}

pub(super) fn within_change<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let earlier = PENDING.with_borrow(Vec::len);
    let result = work()?;
    if !IS_COLLECTING.get()
        && RUNNING.with_borrow(|running| running.last() != Some(&snapshot::subtransaction()))
    {
        settle(earlier, false)?;
    }
    Ok(result)
}

/// Runs a change. The invariants that `is_held_back` picks are returned, and not judged.
fn holding_back(is_held_back: fn(&Check) -> bool, work: impl FnOnce() -> Result<()>) -> Result<Vec<Pending>> {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_COLLECTING.set(self.0);
        }
    }
    within_change(|| {
        let (earlier, _restore) = (PENDING.with_borrow(Vec::len), Restore(IS_COLLECTING.replace(true)));
        work()?;
        Ok(PENDING.with_borrow_mut(|all| {
            all.extract_if(earlier.., |pending| is_held_back(&pending.check)).collect()
        }))
    })
}

/// Runs a change whose invariants are judged at the commit. What has lost a required role still goes at once.
pub(super) fn judged_at_commit(work: impl FnOnce() -> Result<()>) -> Result<()> {
    let held = holding_back(|check| !check.changes_state(), work)?;
    AT_COMMIT.with(|agenda| held.into_iter().for_each(|pending| agenda.add(pending)));
    Ok(())
}

/// Runs a change that may leave scopes with fewer than their `min_holders`, or a private one with no administrator.
pub fn despite_minimums(work: impl FnOnce() -> Result<()>) -> Result<()> {
    holding_back(|check| matches!(check, Check::Minimum { .. } | Check::Administered { .. }), work).map(drop)
}

/// Runs the checks from position `first` on, and those that they give rise to.
fn settle(first: usize, is_committing: bool) -> Result<()> {
    while PENDING.with_borrow(Vec::len) > first {
        let mut due = PENDING.with_borrow_mut(|all| all.split_off(first));
        let mut seen = FxHashSet::default();
        due.retain(|pending| pending.check.subject().is_none_or(|subject| seen.insert(subject)));
        due.sort_by_key(|pending| pending.check.changes_state());
        tracking::holding_echoes(|| {
            Latest::run(|latest| {
                if !is_committing && crate::cache::model()?.rules.deferred {
                    let waiting = due.extract_if(.., |pending| pending.check.can_wait());
                    AT_COMMIT.with(|agenda| waiting.for_each(|pending| agenda.add(pending)));
                }
                due.into_iter().try_for_each(|Pending { check, action, actor, outset, .. }| {
                    crate::pg::scratch(|| {
                        check.run(&Change { outset, ..Change::new(latest, action, actor)? })
                    })
                })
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
        false,
    )
}

/// Nothing commits unjudged, whatever ran the statement. Returns whether there was anything to judge.
pub fn before_commit() -> Result<bool> {
    let waiting = AT_COMMIT.with(Agenda::take);
    let has_work = PENDING.with_borrow_mut(|all| {
        all.extend(waiting.iter().map(|pending| Pending::clone(pending)));
        !all.is_empty()
    });
    if !has_work || !crate::store::catalog::is_installed() {
        return Ok(false);
    }
    settle_from(0, true).map(|()| true)
}

fn settle_from(first: usize, is_committing: bool) -> Result<()> {
    let action = PENDING.with_borrow(|all| all.get(first).map(|pending| pending.action));
    action.map_or(Ok(()), |action| logging_refusals(action, settle(first, is_committing)))
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    RUNNING.with_borrow_mut(|running| running.retain(|started_in| *started_in < subtransaction));
    PENDING.with_borrow_mut(|all| all.retain(|pending| pending.subtransaction < subtransaction));
    AT_COMMIT.with(|agenda| agenda.roll_back(subtransaction));
    super::moves::roll_back(subtransaction);
    crate::cache::kept::roll_back(subtransaction);
}
