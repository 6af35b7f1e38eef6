//! Proving from a table's constraints that each row's scope exists.

use pgrx::pg_sys::Oid;

use super::variants::fingerprint;
use crate::cache::reach::Reach;
use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::keys::column_name;
use crate::pg::planner::table::Table;
use crate::pg::{lookup, snapshot};
use crate::store::attachments::{self, ScopeTracking};

/// The table that `scope_type` is tracked by, if `id` is always NULL or the id of one of its rows.
pub fn tracked_table(table: Table, id: Expr, scope_type: &str) -> Result<Option<Oid>> {
    // A foreign key says nothing of inheritance children, and under some collations it takes `A` for `a`.
    let is_covered =
        (!table.has_members() || table.is_partitioned()) && lookup::is_deterministic(id.collation());
    let Some(column) = table.column_number(id).filter(|_| is_covered) else { return Ok(None) };
    for (target, number) in table.references(column).into_iter().chain([(table.id(), column)]) {
        let is_tracked = attachments::get::<ScopeTracking>(Relation(target))?.is_some_and(|tracking| {
            tracking.scope_type == scope_type && Some(tracking.id_column) == column_name(target, number)
        });
        if is_tracked && lookup::is_deterministic(lookup::column_collation(target, number)) {
            // Tracking it by another column writes its triggers afresh, and so discards the plan.
            table.level.depend_on(target);
            return Ok(Some(target));
        }
    }
    Ok(None)
}

/// Whether each of a tracked table's rows has its scope. `reach` is a global one, and so ends when this may change.
pub fn has_every_scope(tracked: Oid, reach: &Reach) -> Result<bool> {
    let read = || {
        // A scope that has a parent goes with that, and its row may stay.
        let tracking = attachments::get::<ScopeTracking>(Relation(tracked))?;
        Ok([u8::from(tracking.is_some_and(|tracking| tracking.is_unbroken && tracking.parents.is_empty()))]
            .into())
    };
    // Within a transaction, a foreign key and the tracking can each lag behind the rows.
    Ok(!snapshot::has_written() && *reach.remember(fingerprint(&tracked), read)? == [1])
}
