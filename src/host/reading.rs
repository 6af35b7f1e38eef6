//! Refusing a statement that would silently see none of a protected table's rows.

use super::ddl::refresh;
use super::policy;
use crate::admin::host_table::HostTable;
use crate::error::{Result, error};
use crate::identity::{self, Identity, running, source};
use crate::pg::citus;
use crate::pg::datum::Relation;
use crate::pg::executor::Execution;
use crate::pg::settings::NoIdentity;
use crate::store::catalog;

/// Runs before a statement makes its first row. It goes by the tables that are named, and not by the checks that
/// happen to be evaluated, so the outcome does not depend on the plan or on there being rows.
#[inline]
pub fn check(statement: Execution) -> Result<()> {
    let source = running::source();
    if let Some(refresh) = source.refresh() {
        return refresh::check(refresh, statement);
    }
    if citus::is_copying_shard() && !statement.tables_under_policies().is_empty() && catalog::is_installed() {
        return Err(error!(Denied, "permission denied to copy a shard that has row-level security")
            .detail("The copy would have only the rows that you can see.")
            .hint("Only a superuser can move or split this table's shards."));
    }
    if source::no_identity() == NoIdentity::Empty || source.is_asserted() {
        return Ok(());
    }
    let tables: Vec<Relation> = statement.tables_under_policies().into_iter().map(Relation).collect();
    if tables.is_empty() || !catalog::is_installed() {
        return Ok(());
    }
    if identity::latest()? != Identity::None {
        return Ok(());
    }
    let checked = policy::tables_with_checks()?;
    let Some(table) = tables.into_iter().find(|table| checked.contains(table)) else { return Ok(()) };
    let refusal = error!(Denied, "permission denied for table {}", HostTable::get(table)?.name);
    if citus::is_serving() {
        return Err(refusal.detail("No identity has reached this worker of Citus.").hint(
            "Call rbac.act_as in the same transaction. If you did, run rbac.doctor() on the coordinator.",
        ));
    }
    Err(Identity::None
        .explain_refusal(refusal)
        .detail("No identity is set, and rbac.no_identity makes that an error."))
}
