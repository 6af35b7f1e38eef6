//! What share of a table's rows have one of some ids.

use std::cell::{Cell, RefCell};
use std::hash::BuildHasher;
use std::rc::Rc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::model::scope::Id;
use crate::pg::planner::statistics::{self, Column};

/// Past this many, all are read again.
const MOST_COLUMNS: usize = 256;

pub struct Frequencies {
    /// By the hash of the id. A collision only spoils an estimate.
    common: FxHashMap<u64, f64>,
    other: f64,
}

thread_local! {
    static KNOWN: RefCell<FxHashMap<Column, Option<Rc<Frequencies>>>> = RefCell::default();
    static GENERATION: Cell<u64> = const { Cell::new(0) };
}

/// Some table has been analyzed.
pub fn statistics_changed() {
    KNOWN.take();
    GENERATION.set(GENERATION.get() + 1);
}

/// Moves when any share may have.
pub(super) fn generation() -> u64 {
    GENERATION.get()
}

impl Frequencies {
    /// `None` for a column that has no statistics.
    pub(super) fn of(column: Column) -> Option<Rc<Self>> {
        if let Some(known) = KNOWN.with_borrow(|known| known.get(&column).cloned()) {
            return known;
        }
        let read = Self::read(column).map(Rc::new);
        KNOWN.with_borrow_mut(|known| {
            if known.len() >= MOST_COLUMNS {
                known.clear();
            }
            known.insert(column, read.clone());
        });
        read
    }

    /// As PostgreSQL does for a constant: the values that are not common share the remaining rows equally.
    fn read(column: Column) -> Option<Self> {
        let mut common = FxHashMap::default();
        let spread =
            statistics::read(column, |id, share| common.extend([(FxBuildHasher.hash_one(id), share)]))?;
        let rest = (1.0 - spread.null_share - common.values().sum::<f64>()).max(0.0);
        let other =
            common.values().copied().fold(rest / (spread.distinct - common.len() as f64).max(1.0), f64::min);
        (spread.distinct > 0.0).then_some(Self { common, other })
    }

    #[inline]
    pub(super) fn share(&self, id: Id<'_>) -> f64 {
        self.common.get(&FxBuildHasher.hash_one(id)).copied().unwrap_or(self.other)
    }
}
