//! What one identity's cached rights were built from, and so for how long they are true.

use std::ops::Range;

use super::holdings::Reader;
use super::memory;
use super::stamp::Sources;
use crate::decide::access::Access;
use crate::model::time::Instant;
use crate::pg::snapshot;

pub(super) struct Basis {
    /// The statement times for which the same grants have started, and have expired.
    pub times: Range<Instant>,
    pub sources: Sources,
    /// The count of changes, if it holds only until the next.
    pub changes: Option<u64>,
}

impl Basis {
    /// Holds until `deadline` passes, or for good if it has.
    pub fn until(deadline: Instant) -> Self {
        let times = Instant(i64::MIN)..Instant::NEVER;
        let mut basis = Self { times, sources: Sources::none(), changes: None };
        basis.end_at(deadline);
        basis
    }

    fn end_at(&mut self, end: Instant) {
        if end > snapshot::statement_start() {
            self.times.end = self.times.end.min(end);
        } else {
            self.times.start = self.times.start.max(end);
        }
    }

    /// Makes it rest also on all that a reading went through.
    pub fn include(&mut self, reader: &Reader<'_>, read: &Access) {
        read.unexpired()
            .chain(&read.lapsed)
            .flat_map(|grant| [grant.starts, grant.expires])
            .for_each(|time| self.end_at(time));
        self.end_at(reader.next_start);
        self.sources.include(reader.sources());
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.times.contains(&snapshot::statement_start())
            && self.sources.hold()
            && self.changes.is_none_or(|count| count == memory::changes())
    }
}
