//! Telling whether a cached value is still true, by what it was worked out from.
//!
//! Many values can rest on one group, one scope or one tenant's roles, and no list of them is kept. Instead each has a
//! stamp, which is compared with when its sources last changed. So a change in one tenant leaves another's values alone.

use std::borrow::Borrow;
use std::cell::{Cell, RefCell};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::store::subject::Subject;

/// Past this many, the history is dropped, and every value that has a source is out of date.
const MOST_REMEMBERED: usize = 16_384;

#[derive(Default)]
struct History {
    /// What changed before this time is not known.
    start: u64,
    last_changes: FxHashMap<Subject, u64>,
}

thread_local! {
    /// Counts changes.
    static CLOCK: Cell<u64> = const { Cell::new(0) };
    static HISTORY: RefCell<History> = RefCell::default();
}

/// Puts out of date every value that has `subject` as a source.
pub(super) fn changed(subject: &Subject) {
    let now = CLOCK.get() + 1;
    CLOCK.set(now);
    HISTORY.with_borrow_mut(|history| {
        if *subject == Subject::Everything || history.last_changes.len() >= MOST_REMEMBERED {
            *history = History { start: now, ..History::default() };
        } else {
            history.last_changes.insert(subject.clone(), now);
        }
    });
}

/// When a value was last known to be true. Make it before reading what the value rests on.
pub struct Stamp(Cell<u64>);

impl Stamp {
    pub fn now() -> Self {
        Self(Cell::new(CLOCK.get()))
    }

    /// Whether none of the value's sources has changed. They are only asked for if something has.
    #[inline]
    pub fn holds<S: IntoIterator<Item: Borrow<Subject>>>(&self, sources: impl FnOnce() -> S) -> bool {
        self.0.get() == CLOCK.get() || self.renew(sources())
    }

    #[cold]
    fn renew(&self, sources: impl IntoIterator<Item: Borrow<Subject>>) -> bool {
        let then = self.0.get();
        let holds = HISTORY.with_borrow(|History { start, last_changes }| {
            sources.into_iter().all(|source| last_changes.get(source.borrow()).unwrap_or(start) <= &then)
        });
        if holds {
            self.0.set(CLOCK.get());
        }
        holds
    }
}

/// A stamp that keeps the list of its value's sources.
pub struct Sources {
    stamp: Stamp,
    subjects: FxHashSet<Subject>,
}

impl Sources {
    pub fn none() -> Self {
        Self { stamp: Stamp::now(), subjects: FxHashSet::default() }
    }

    pub fn add(&mut self, subject: Subject) {
        self.subjects.insert(subject);
    }

    /// Makes the value rest also on all that another does.
    pub fn include(&mut self, other: &Self) {
        if !other.subjects.is_empty() {
            self.stamp.0.set(self.stamp.0.get().min(other.stamp.0.get()));
            self.subjects.extend(other.subjects.iter().cloned());
        }
    }

    #[inline]
    pub fn hold(&self) -> bool {
        self.stamp.holds(|| &self.subjects)
    }

    pub fn bytes(&self) -> usize {
        64 * self.subjects.capacity()
    }
}
