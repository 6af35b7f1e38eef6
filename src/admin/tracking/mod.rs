//! Keeping scopes, bindings and users equal to the rows of the tables that they follow. `README.md` has the rules.

pub mod creators;
mod expected;
mod invited;
pub mod joins;
pub mod leftovers;
mod members;
mod pointers;
mod privacy;
pub mod rescan;
mod scopes;
mod users;
pub mod views;
mod write_through;

pub use pointers::{is_pointed_at, with_left_rows};
pub use scopes::reclaim;
pub use write_through::holding_echoes;

use super::host_table::{self, HostTable};
use crate::error::{Error, Result, error, quoted};
use crate::identity::Identity;
use crate::pg::datum::Relation;
use crate::pg::trigger::Trigger;
use crate::store::attachments::{self, DROPPED, MemberTracking, ScopeTracking, Settings, UserTracking};
pub use privacy::is_private_by_row;

/// A table under one of the track functions, with its partitions.
#[derive(Clone)]
pub struct Tracked<S> {
    pub table: HostTable,
    pub tracking: S,
}

pub type Scopes = Tracked<ScopeTracking>;
pub type Members = Tracked<MemberTracking>;
pub type Users = Tracked<UserTracking>;

/// The tracked columns of a row, as text.
type Values = Vec<Option<String>>;

/// A row that a statement has inserted, updated or deleted.
pub struct Written {
    old: Option<Values>,
    new: Option<Values>,
    /// Whether `new` is still what the table says.
    is_current: bool,
    /// Whether it is the delete with which an update takes a row to another partition.
    has_changed_partition: bool,
    /// Whom the change is judged as.
    writer: Identity,
}

/// What differs between the kinds of tracking.
pub trait Follow {
    /// Reconciles what one row stood for before it was written, and what it stands for now.
    fn follow(&self, row: &Written) -> Result<()>;

    /// Hears from the TRUNCATE trigger of `part`, which is the table or one below it.
    fn truncate(&self, part: Relation) -> Result<()>;
}

impl<S: Settings> Tracked<S> {
    fn new((table, tracking): (Relation, S)) -> Result<Self> {
        Ok(Self { table: HostTable::get(table)?, tracking })
    }

    pub fn all() -> Result<Vec<Self>> {
        attachments::all()?.into_iter().map(Self::new).collect()
    }

    /// The tracking that a table's rows are under: its own, or a parent's.
    pub fn governing(table: Relation) -> Result<Option<Self>> {
        host_table::governing(table)?.map(Self::new).transpose()
    }

    pub fn lost_column(&self) -> Option<String> {
        self.table.lost_column(&self.tracking)
    }

    /// Without one of its columns a table cannot be followed, so nothing may change it.
    pub fn require_whole(&self) -> Result<()> {
        self.lost_column().map_or(Ok(()), |column| Err(self.unfollowable(&column)))
    }

    fn unfollowable(&self, column: &str) -> Error {
        let column = quoted(column.trim_end_matches(DROPPED));
        error!(State, "cannot change table {}, because its tracked column {column} is gone", self.table.name)
            .hint(format!("Call rbac.track_{} on it again, or rbac.untrack.", S::KIND))
    }

    /// Hears of a row from its AFTER trigger.
    pub fn row_written(&self, trigger: &Trigger<'_>) -> Result<()>
    where
        Self: Follow,
    {
        let columns = self.tracking.columns();
        let [mut old, mut new] = trigger.values(&columns)?;
        for (name, value) in old.iter_mut().chain(&mut new).flat_map(|row| columns.iter().zip(row)) {
            let column = self.table.column(name)?;
            value.iter_mut().for_each(|value| value.truncate(column.unpadded(value).len()));
        }
        if old == new {
            return Ok(());
        }
        rescan::finish_truncation()?;
        self.follow(&Written {
            old,
            new,
            is_current: trigger.is_new_row_current(),
            // A tracked table that is itself a partition may just have lost the row.
            has_changed_partition: trigger.has_changed_partition() && !self.table.is_partition,
            writer: write_through::writer()?,
        })
    }
}
