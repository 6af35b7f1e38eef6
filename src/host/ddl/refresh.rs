//! REFRESH MATERIALIZED VIEW by the system. The view's query runs as its owner, and is to see every row.
//!
//! The owner can then read those rows in the view. So that holds only for one who could read them anyway: a role that
//! is trusted as admin, or the tables' own owner.

use pgrx::pg_sys::GucAction;

use super::{RUNNING, Running, owns};
use crate::admin::host_table::HostTable;
use crate::error::{Result, error};
use crate::host::policy;
use crate::identity::state::{self, Interrupted, Refresh};
use crate::identity::{self, Identity, running};
use crate::pg::datum::Relation;
use crate::pg::executor::Execution;
use crate::pg::{lookup, session};
use crate::store::trust::Trust;

pub struct Started {
    interrupted: Option<Interrupted>,
    was_withheld: bool,
    /// Whether `row_security` was off, as in a restore. That makes any query fail which policies apply to.
    was_strict: bool,
}

pub fn start(view: Relation) -> Result<Started> {
    let outer = running::source().refresh();
    let was_withheld = state::set_withheld(outer.is_some() && state::is_withheld());
    let mut started = Started { interrupted: None, was_withheld, was_strict: false };
    let Some(owner) = lookup::owner(view.0) else { return Ok(started) };
    if identity::latest()?.is_system()? {
        started.interrupted = Some(state::start_refresh(Refresh { owner })?);
        started.was_strict = session::with_setting(c"row_security", |value| value == b"off");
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
        state::set_withheld(self.was_withheld);
        self.interrupted.map_or(Ok(()), state::end_refresh)
    }
}

/// Refuses a query of the refresh that would see more than the view's owner may, or silently less than every row.
pub fn check(Refresh { owner }: Refresh, statement: Execution) -> Result<()> {
    let (identity, tables) = (identity::latest()?, statement.tables_under_policies());
    let is_limited = identity == Identity::Refresh && !Trust::Admin.is_in(owner)?;
    // Any view or policy may call a check, also through a function of the app's.
    if is_limited && tables.iter().chain(&statement.views()).any(|relation| !owns(owner, *relation)) {
        state::set_withheld(true);
    }
    if tables.is_empty() {
        return Ok(());
    }
    let was_strict = RUNNING.with_borrow(|running| {
        running.iter().any(|(.., running)| matches!(running, Running::Refresh(started) if started.was_strict))
    });
    let (checked, is_refused) =
        (policy::tables_with_checks()?, !identity.passes_every_check() || is_limited && state::is_withheld());
    for table in tables.into_iter().map(Relation) {
        let name = || HostTable::get(table).map(|table| table.name);
        if checked.contains(&table) && is_refused {
            return Err(identity::refresh_refused(&format!("every row of table {}", name()?)));
        }
        if was_strict && !checked.contains(&table) {
            return Err(error!(
                Denied,
                "query would be affected by row-level security policy for table {}",
                name()?
            ));
        }
    }
    Ok(())
}
