//! Guarding protected columns. A policy cannot, because it takes an UPDATE's old row and its new one together.

use super::guards::{COLUMN_GUARD, guarded};
use super::in_hand;
use super::placement::Placement;
use super::policy::{self, Blueprint};
use crate::admin::host_table::HostTable;
use crate::error::{Result, error, quoted};
use crate::pg::trigger::Trigger;
use crate::pg::{lookup, session};
use crate::store::attachments::SYSTEM_ONLY;

fn on_both(placement: &Placement, permission: &str) -> String {
    format!("{} AND {}", placement.check(permission, "OLD."), placement.check(permission, "NEW."))
}

/// One trigger for each permission, which fires when the user lacks it on the old row or the new.
pub(super) fn triggers(blueprint: &Blueprint<'_>) -> Vec<policy::Trigger> {
    let Some(placement) = blueprint.placement.as_ref().filter(|it| !it.protection.guarded.is_empty()) else {
        return Vec::new();
    };
    let protection = &placement.protection;
    let guard = |(number, permission): (usize, Option<&String>)| {
        let when = permission
            .filter(|_| !placement.has_subqueries())
            .map(|it| format!("NOT ({})", on_both(placement, it)));
        blueprint.guard(
            &format!("{COLUMN_GUARD}{number}"),
            "BEFORE UPDATE",
            when,
            permission.map(String::as_str),
        )
    };
    let closed = protection.commands.update.is_none().then_some(None);
    (1..).zip(protection.update_permissions().into_iter().map(Some).chain(closed)).map(guard).collect()
}

/// Refuses a change to any column that needs a permission which the user lacks.
pub(super) fn refuse(trigger: &Trigger<'_>, needed: Option<&str>) -> Result<()> {
    let Some((old, new)) = trigger.old().zip(trigger.new_row()) else { return Ok(()) };
    // A foreign partition has no policies of its own.
    let table = trigger.table().0;
    if !session::is_under_row_security(if lookup::is_foreign(table) {
        guarded(trigger)?.placement.table.id.0
    } else {
        table
    }) {
        return Ok(());
    }
    let placement = &guarded(trigger)?.placement;
    let protection = &placement.protection;
    let needs = |column: &String| {
        protection.guarded.get(column).or(protection.commands.update.as_ref()).map(String::as_str)
    };
    let Some(column) = old.changed_columns(&new).into_iter().find(|column| needs(column) == needed) else {
        return Ok(());
    };
    if let Some(permission) = needed.filter(|_| placement.has_subqueries())
        && (permission != SYSTEM_ONLY && in_hand::is_own_new_row(trigger)?
            || placement
                .holds_on(trigger, &format!("rbac.sees_every_row() OR {}", on_both(placement, permission)))?)
    {
        return Ok(());
    }
    let why = match needed {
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
