//! Proving from a table's constraints that each row's scope exists.

use pgrx::pg_sys::{self, Oid};

use super::variants::fingerprint;
use crate::cache::reach::Reach;
use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::keys::{Reference, column_name};
use crate::pg::planner::table::Table;
use crate::pg::{lookup, snapshot};
use crate::store::attachments::{self, ScopeTracking};

/// A tracked table that has a row for each id in a column.
#[derive(Clone, Copy, Hash)]
pub struct Proof {
    table: Oid,
    /// The transaction after which that holds.
    since: u32,
}

/// The table that `scope_type` is tracked by, if `id` is always NULL or the id of one of its rows.
pub fn tracked_table(table: Table, id: Expr, scope_type: &str) -> Result<Option<Proof>> {
    // A foreign key says nothing of inheritance children, and under some collations it takes `A` for `a`.
    let is_covered = (!table.has_members() || table.is_partitioned())
        && lookup::is_deterministic(id.collation())
        && id.loose_column().is_none();
    let Some(column) = table.column_number(id).filter(|_| is_covered) else { return Ok(None) };
    let itself = Reference { table: table.id(), column, since: pg_sys::FrozenTransactionId.into_inner() };
    for Reference { table: target, column: number, since } in
        table.references(column).into_iter().chain([itself])
    {
        let is_tracked = attachments::get::<ScopeTracking>(Relation(target))?.is_some_and(|tracking| {
            tracking.scope_type == scope_type && Some(tracking.id_column) == column_name(target, number)
        });
        if is_tracked && lookup::compares_exactly(target, number) {
            // Tracking it by another column writes its triggers afresh, and so discards the plan.
            table.level.depend_on(target);
            return Ok(Some(Proof { table: target, since }));
        }
    }
    Ok(None)
}

/// Whether each of a tracked table's rows has its scope. `reach` is a global one, and so ends when this may change.
pub fn has_every_scope(Proof { table: tracked, since }: Proof, reach: &Reach) -> Result<bool> {
    let read = || {
        // A scope that has a parent goes with that, and its row may stay.
        let tracking = attachments::get::<ScopeTracking>(Relation(tracked))?;
        Ok([u8::from(tracking.is_some_and(|tracking| tracking.is_unbroken && tracking.parents.is_empty()))]
            .into())
    };
    // Within a transaction, a foreign key and the tracking can each lag behind the rows.
    Ok(!snapshot::has_written()
        && snapshot::is_after(since)?
        && *reach.remember(fingerprint(&tracked), read)? == [1])
}
