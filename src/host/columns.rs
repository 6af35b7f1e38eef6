//! The trigger behind `protect_column`.

use std::rc::Rc;

use super::settings_for;
use crate::error::{Result, error, quoted};
use crate::pg::session;
use crate::pg::trigger::Trigger;
use crate::store::attachments::{Protection, SYSTEM_ONLY};
use crate::store::host_table::HostTable;

/// Fires when the user lacks the permission in its argument, and refuses a change to any column that needs that.
pub fn guard(trigger: &Trigger<'_>) -> Result<()> {
    let Some((old, new)) = trigger.old().zip(trigger.new_row()) else { return Ok(()) };
    if !session::is_under_row_security(trigger.table().0) {
        return Ok(());
    }
    let protection = trigger
        .once_per_statement(|| settings_for::<Protection>(trigger).map(|(_, found)| Rc::new(found)))?;
    let lacked = trigger.argument();
    let needs = |column: &String| protection.guarded.get(column).or(protection.commands.update.as_ref());
    let Some(column) = old.changed_columns(&new).into_iter().find(|column| needs(column) == lacked.as_ref())
    else {
        return Ok(());
    };
    let why = match lacked.as_deref() {
        None => "Only its protected columns can be changed.".to_owned(),
        Some(SYSTEM_ONLY) => "Only the system may do this.".to_owned(),
        Some(name) => format!("This needs permission {name}."),
    };
    Err(error!(
        Denied,
        "permission denied to change column {} of table {}",
        quoted(&column),
        HostTable::get(trigger.table())?.name
    )
    .detail(why))
}
