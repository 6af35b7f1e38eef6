//! REFRESH MATERIALIZED VIEW by the system. The view's query runs as its owner, and is to see every row.
//!
//! The owner can then read those rows in the view. So that holds only for one who could read them anyway: a role that
//! is trusted as admin, or the tables' own owner.

use pgrx::pg_sys::GucAction;

use super::{RUNNING, Running};
use crate::error::{Result, error};
use crate::host::policy;
use crate::pg::datum::Relation;
use crate::pg::{lookup, session};
use crate::store::host_table::HostTable;
use crate::store::identity::state::{self, Refresh};
use crate::store::identity::{self, running};
use crate::store::trust::Trust;

pub struct Started {
    outer: Option<Refresh>,
    /// Whether `row_security` was off, as in a restore. That makes any query fail which policies apply to.
    was_strict: bool,
}

fn owns(role: pgrx::pg_sys::Oid, table: Relation) -> bool {
    lookup::owner(table.0).is_some_and(|owner| session::has_rights_of(role, owner))
}

pub fn start(view: Relation) -> Result<Started> {
    let mut started = Started { outer: running::source().refresh(), was_strict: false };
    let Some(owner) = lookup::owner(view.0) else { return Ok(started) };
    if identity::latest()?.is_system()? {
        let sees_every_row = Trust::Admin.is_in(owner)?
            || policy::tables_with_checks()?.iter().any(|table| owns(owner, *table));
        state::set_refresh(Some(Refresh { owner, sees_every_row }))?;
        started.was_strict =
            sees_every_row && session::with_setting(c"row_security", |value| value == b"off");
    }
    if started.was_strict {
        session::set(c"row_security", "on", GucAction::GUC_ACTION_LOCAL);
    }
    Ok(started)
}

impl Started {
    pub fn finish(self) -> Result<()> {
        if self.was_strict {
            session::set(c"row_security", "off", GucAction::GUC_ACTION_LOCAL);
        }
        state::set_refresh(self.outer)
    }
}

/// Refuses a query of the refresh that would see more than the view's owner may, or silently less than every row.
/// `tables` are those whose policies apply to it.
pub fn check(refresh: Refresh, tables: &[Relation]) -> Result<()> {
    let was_strict = RUNNING.with_borrow(|running| {
        running.iter().any(|(_, running)| matches!(running, Running::Refresh(started) if started.was_strict))
    });
    let (checked, is_admin) = (policy::tables_with_checks()?, Trust::Admin.is_in(refresh.owner)?);
    let is_passing = identity::latest()?.passes_every_check();
    for table in tables {
        let name = || HostTable::get(*table).map(|table| table.name);
        // The policies of any table may call a check through a function of the app's.
        let is_withheld = match is_passing {
            true => !is_admin && !owns(refresh.owner, *table),
            false => checked.contains(table),
        };
        if is_withheld {
            let owner = session::role_name(refresh.owner);
            return Err(error!(
                Denied,
                "permission denied to fill a materialized view with every row of table {}",
                name()?
            )
            .detail(format!(
                "Role \"{owner}\" owns the view, and is neither that table's owner nor trusted as admin."
            ))
            .hint(
                "Give the view to such a role, or call rbac.act_as first to fill it with one user's rows.",
            ));
        }
        if was_strict && !checked.contains(table) {
            return Err(error!(
                Denied,
                "query would be affected by row-level security policy for table {}",
                name()?
            ));
        }
    }
    Ok(())
}
