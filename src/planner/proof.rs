//! Proving from a table's constraints that each row's scope exists.

use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::lookup;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::keys::column_name;
use crate::pg::planner::table::Table;
use crate::store::attachments::{self, ScopeTracking};

/// Whether `id`, where it is not NULL, is always the id of a row in the table that `scope_type` is tracked by.
pub fn scopes_exist(table: Table, id: Expr, scope_type: &str) -> Result<bool> {
    // A foreign key says nothing of inheritance children, and under some collations it takes `A` for `a`.
    let is_covered =
        (!table.has_members() || table.is_partitioned()) && lookup::is_deterministic(id.collation());
    let Some(column) = table.column_number(id).filter(|_| is_covered) else { return Ok(false) };
    for (target, number) in table.references(column).into_iter().chain([(table.id(), column)]) {
        let is_tracked = attachments::get::<ScopeTracking>(Relation(target))?.is_some_and(|tracking| {
            // A scope that has a parent goes with that, and its row may stay.
            tracking.parents.is_empty()
                && tracking.scope_type == scope_type
                && Some(tracking.id_column) == column_name(target, number)
        });
        if is_tracked && lookup::is_deterministic(lookup::column_collation(target, number)) {
            // Ending the tracking drops that table's triggers, and so discards the plan.
            table.level.depend_on(target);
            return Ok(true);
        }
    }
    Ok(false)
}
