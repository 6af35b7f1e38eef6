//! One plan for each class of caller, behind one cached statement.
//!
//! A plan notes what it has assumed about its caller. As a statement starts, it is pointed at a plan whose assumptions
//! hold, which is made if need be. PostgreSQL locks and checks only what the first plan uses, so that is done here for
//! whatever more another uses.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, Hash, RandomState};
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::Result;
use crate::pg::planner::plan::{self, Plan, Start};
use crate::pg::{session, snapshot};

const MOST_VARIANTS: usize = 32;
/// Past this many questions or watched tables, all are forgotten with the plans that rest on them.
const MOST_KNOWN: usize = 1 << 14;

/// The keys of a plan's notes.
const QUESTIONS: u8 = 0;
const ANSWERS: u8 = 1;
const MORE_LOCKS: u8 = 2;
const MORE_RELATIONS: u8 = 3;
const MADE_AT: u8 = 4;

/// Something about the caller that a plan can be made for.
pub trait Question {
    /// The [`fingerprint`] of the present caller's class. `key` is the question's own.
    fn answer(&self, key: u64) -> Result<u64>;
}

thread_local! {
    static SECRET: RandomState = RandomState::new();
    static ASKED: RefCell<FxHashMap<u64, Rc<dyn Question>>> = RefCell::default();
    static IS_REPLANNING: Cell<bool> = const { Cell::new(false) };
    static HAS_DISCARDED: Cell<bool> = const { Cell::new(false) };
    /// Counts changes to the watched relations.
    static CLOCK: Cell<u64> = const { Cell::new(0) };
    /// Since when each has been watched without a change.
    static UNCHANGED_SINCE: RefCell<FxHashMap<Oid, u64>> = RefCell::default();
}

/// Its key is secret, so nobody can make two classes alike.
pub fn fingerprint(value: &impl Hash) -> u64 {
    SECRET.with(|secret| secret.hash_one(value))
}

/// Marks the plan that is being made as one for callers of this class.
pub fn assume(notes: plan::Notes, question: impl Question + Hash + 'static, class: &impl Hash) {
    let key = fingerprint(&question);
    if ASKED.with_borrow(FxHashMap::len) >= MOST_KNOWN {
        ASKED.take();
        plan::discard_all();
    }
    ASKED.with_borrow_mut(|asked| _ = asked.entry(key).or_insert_with(|| Rc::new(question)));
    let answer = fingerprint(class);
    if !assumptions_in(notes).any(|known| known == (key, answer)) {
        notes.add(QUESTIONS, key);
        notes.add(ANSWERS, answer);
    }
}

fn assumptions_in(notes: plan::Notes) -> impl Iterator<Item = (u64, u64)> {
    notes.get(QUESTIONS).zip(notes.get(ANSWERS))
}

#[inline]
pub(super) fn has_assumptions(plan: Plan) -> bool {
    plan.notes().get(QUESTIONS).next().is_some()
}

/// Whether the plan being made is for a statement that has already been run by another class of caller.
pub(super) fn is_replanning() -> bool {
    IS_REPLANNING.get()
}

/// Hears that a relation, or every relation, has changed.
pub fn relation_changed(relation: Option<Oid>) {
    CLOCK.set(CLOCK.get() + 1);
    UNCHANGED_SINCE.with_borrow_mut(|watched| match relation {
        Some(id) => _ = watched.remove(&id),
        None => watched.clear(),
    });
}

fn suits_caller(plan: Plan) -> Result<bool> {
    for (key, assumed) in assumptions_in(plan.notes()) {
        let question = ASKED.with_borrow(|asked| asked.get(&key).cloned());
        if question.map(|question| question.answer(key)).transpose()? != Some(assumed) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Notes in `plan` what it uses and `first` does not.
fn note_differences(plan: Plan, first: Plan) {
    let locked: FxHashSet<_> = first.locks().collect();
    let more: Vec<_> = plan.locks().filter(|lock| !locked.contains(lock)).collect();
    more.iter().for_each(|(table, mode)| {
        plan.notes().add(MORE_LOCKS, u64::from(table.to_u32()) << 32 | u64::from(*mode))
    });
    let mut relations = plan.relations();
    relations.retain(|id| {
        more.iter().any(|(table, _)| table == id) || locked.iter().all(|(table, _)| table != id)
    });
    UNCHANGED_SINCE.with_borrow_mut(|watched| {
        if watched.len() >= MOST_KNOWN {
            watched.clear();
        }
        relations.iter().for_each(|id| _ = watched.entry(*id).or_insert(CLOCK.get()));
    });
    relations.iter().for_each(|id| plan.notes().add(MORE_RELATIONS, id.to_u32().into()));
    plan.notes().add(MADE_AT, CLOCK.get());
}

/// Takes the locks that the first plan's do not cover. Returns whether nothing under them has changed.
fn lock_differences(plan: Plan) -> bool {
    let notes = plan.notes();
    notes.get(MORE_LOCKS).for_each(|lock| session::lock_table(Oid::from((lock >> 32) as u32), lock as u32));
    let made_at = notes.get(MADE_AT).next().unwrap_or(0);
    UNCHANGED_SINCE.with_borrow(|watched| {
        notes
            .get(MORE_RELATIONS)
            .all(|id| watched.get(&Oid::from(id as u32)).is_some_and(|since| *since <= made_at))
    })
}

/// Points a statement at the plan for its caller's class, and makes that plan if need be.
#[inline]
pub fn choose(statement: Start) -> Result<()> {
    let first = statement.plan();
    if !has_assumptions(first) || !snapshot::is_set() {
        return Ok(());
    }
    let Some(family) = first.family() else {
        // The library was loaded while this plan was being made. It suits this run, and must not be run again.
        if !HAS_DISCARDED.replace(true) {
            plan::discard_all();
        }
        return Ok(());
    };
    if suits_caller(first)? {
        return Ok(());
    }
    let others = family.others();
    for plan in others.iter().filter(|_| !statement.scrolls) {
        if suits_caller(*plan)? && lock_differences(*plan) {
            statement.run(*plan);
            return Ok(());
        }
    }
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_REPLANNING.set(self.0);
        }
    }
    let _restore = Restore(IS_REPLANNING.replace(true));
    family.plan_for(statement, |plan| {
        note_differences(plan, first);
        !statement.scrolls && plan.is_lasting() && others.len() < MOST_VARIANTS
    });
    Ok(())
}
