//! Letting PostgreSQL check a foreign key against every row.
//!
//! It validates a new key, and a partition that leaves a referenced table, by running an ordinary query as whoever
//! runs ALTER TABLE. That query takes a table's owner to be exempt from its policies, and a protected table's is not.

use super::{RUNNING, Running, is_owned};
use crate::admin::host_table::HostTable;
use crate::error::{Result, error};
use crate::host::policy;
use crate::pg::analyzed::Analyzed;
use crate::pg::datum::Relation;
use crate::pg::session;
use crate::pg::snapshot::Latest;

/// How both queries in ri_triggers.c begin.
const VALIDATION: &str = "SELECT fk.\"";

pub fn is_validation(statement: &Analyzed) -> bool {
    RUNNING.with_borrow(|running| matches!(running.last(), Some((.., Running::Alter(_)))))
        && statement.starts_with(VALIDATION)
        && !statement.is_in_function()
}

/// A query that only looks like a validation gains nothing that its role could not have by NO FORCE ROW LEVEL SECURITY,
/// as long as its plan is not kept.
pub fn show_every_row(statement: &Analyzed) -> Result<()> {
    statement.exempt(|table| {
        if !session::is_under_row_security(table) {
            return Ok(false);
        }
        if is_owned(Relation(table)) {
            return Ok(true);
        }
        Latest::run(|_| match policy::tables_with_checks()?.contains(&Relation(table)) {
            false => Ok(false),
            true => Err(error!(
                Denied,
                "permission denied to check a foreign key of table {}",
                HostTable::get(Relation(table))?.name
            )
            .detail("Its policies hide rows that the key may depend on.")
            .hint("Run this as a role that owns that table too.")),
        })
    })
}
