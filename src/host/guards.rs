//! The triggers for what no policy can see, because it takes an UPDATE's old row and its new one together: a change
//! to a protected column, and a move to another scope.
//!
//! Each has its check in its WHEN clause, and so fires only for someone who lacks a permission.

use std::rc::Rc;

use super::policy::{self, Blueprint};
use super::settings_for;
use crate::admin::host_table::HostTable;
use crate::error::{Result, error, quoted};
use crate::identity::{self, Identity, running};
use crate::model::scope::IdKind;
use crate::pg::datum::id_kind;
use crate::pg::session;
use crate::pg::spi::literal;
use crate::pg::trigger::Trigger;
use crate::store::attachments::{Protection, SYSTEM_ONLY};

/// These sort first, so that what the app's own triggers then change is not held against the user.
const COLUMN_GUARD: &str = "0_rbac_columns_";
const MOVE_GUARD: &str = "0_rbac_move";
/// A row that changes partition fires no AFTER UPDATE trigger. This one sorts last, to see the row as it is stored.
const PARTITION_MOVE_GUARD: &str = "~rbac_move";
/// The argument of a move's guard. No permission has a name without an action.
const MOVE: &str = "move";

pub fn is_name(name: &str) -> bool {
    name.starts_with(COLUMN_GUARD) || is_for_moves(name)
}

pub fn is_for_moves(name: &str) -> bool {
    [MOVE_GUARD, PARTITION_MOVE_GUARD].contains(&name)
}

fn trigger(
    name: &str,
    events: &'static str,
    when: Option<String>,
    argument: Option<&str>,
) -> policy::Trigger {
    let when = when.map_or(String::new(), |when| format!("WHEN ({when}) "));
    let argument = argument.map_or(String::new(), literal);
    let action = format!("{when}EXECUTE FUNCTION rbac_internal.guard_columns({argument})");
    policy::Trigger { name: name.to_owned(), events, for_each_row: true, action }
}

fn lacks(protection: &Protection, on_old: &str, on_new: &str) -> String {
    format!("NOT ({} AND {})", protection.check(on_old, "OLD."), protection.check(on_new, "NEW."))
}

/// One trigger for each permission, which fires when the user lacks it on the old row or the new.
pub(super) fn for_columns(protection: &Protection) -> Vec<policy::Trigger> {
    if protection.guarded.is_empty() {
        return Vec::new();
    }
    let guard = |(number, permission): (usize, Option<&String>)| {
        let when = permission.map(|permission| lacks(protection, permission, permission));
        trigger(&format!("{COLUMN_GUARD}{number}"), "BEFORE UPDATE", when, permission.map(String::as_str))
    };
    let closed = protection.commands.update.is_none().then_some(None);
    (1..).zip(protection.update_permissions().into_iter().map(Some).chain(closed)).map(guard).collect()
}

impl Protection {
    /// What a move needs where the row was, and where it goes. `None` if it is closed.
    fn needs_to_move(&self) -> Option<(&String, &String)> {
        let named = self.guarded.get(self.scope_column.as_ref()?);
        named.or(self.commands.delete.as_ref()).zip(named.or(self.commands.insert.as_ref()))
    }
}

/// A row that is its own scope has none: its id cannot change, and its tracking judges a change of parent.
pub(super) fn for_moves(blueprint: &Blueprint<'_>) -> Vec<policy::Trigger> {
    let table = blueprint.table;
    let protection = blueprint.usable_protection().filter(|_| blueprint.own_scope().is_none());
    let column = protection.and_then(|protection| table.column(protection.scope_column.as_ref()?).ok());
    let Some((protection, column)) = protection.zip(column) else { return Vec::new() };
    let when = |protection: &Protection| {
        let is_text = id_kind(column.base_type) == Some(IdKind::Text);
        let (name, exactly) = (column.sql(), if is_text { " COLLATE \"C\"" } else { "" });
        let moves = format!("OLD.{name}{exactly} IS DISTINCT FROM NEW.{name}");
        match protection.needs_to_move() {
            Some((to_leave, to_enter)) => format!("{moves} AND {}", lacks(protection, to_leave, to_enter)),
            None => moves,
        }
    };
    let mut guards = vec![trigger(MOVE_GUARD, "AFTER UPDATE", Some(when(protection)), Some(MOVE))];
    if table.is_partitioned() {
        // Before the update no generated column has its new value. Without labels a check only allows less.
        let is_generated = |name: &String| table.column(name).is_ok_and(|column| column.is_generated);
        let mut known = protection.clone();
        if known.label_columns.iter().map(|(_, name)| name).chain(&known.labels_column).any(is_generated) {
            (known.label_columns, known.labels_column) = Default::default();
        }
        let when = (!column.is_generated).then(|| when(&known));
        guards.push(trigger(PARTITION_MOVE_GUARD, "BEFORE UPDATE", when, Some(MOVE)));
    }
    guards
}

pub fn fire(trigger: &Trigger<'_>) -> Result<()> {
    match trigger.argument() {
        Some(argument) if argument == MOVE => refuse_move(trigger),
        lacked => refuse_columns(trigger, lacked),
    }
}

fn protection(trigger: &Trigger<'_>) -> Result<Rc<Protection>> {
    trigger.once_per_statement(|| settings_for::<Protection>(trigger).map(|(_, found)| Rc::new(found)))
}

/// A foreign key's cascade counts as part of the statement that set it off.
fn refuse_move(trigger: &Trigger<'_>) -> Result<()> {
    let writer = identity::latest()?;
    if writer == Identity::None || writer.is_system()? || session::skips_row_security(running::writing_role())
    {
        return Ok(());
    }
    let protection = protection(trigger)?;
    let [old, new] = trigger.values(protection.scope_column.as_slice())?;
    // No policy lets a user leave a row in no scope. A foreign key's SET NULL does, and is not judged, like its CASCADE.
    if old == new || new.into_iter().flatten().all(|id| id.is_none()) {
        return Ok(());
    }
    let table = HostTable::get(trigger.table())?;
    let column = table.column(protection.scope_column.as_deref().unwrap_or_default())?;
    let why = match protection.needs_to_move() {
        _ if column.is_generated && table.is_partition => {
            "Only the system may do this, where a partitioned table's scope column is generated.".to_owned()
        }
        None => "A move is a delete and an insert, and the table is closed to one of them.".to_owned(),
        Some((a, b)) if a == SYSTEM_ONLY || b == SYSTEM_ONLY => "Only the system may do this.".to_owned(),
        Some((to_leave, to_enter)) => {
            format!("This needs permission {to_leave} where the row is, and {to_enter} where it goes.")
        }
    };
    Err(error!(Denied, "permission denied to move a row of table {} to another scope", table.name)
        .detail(why)
        .hint(format!(
            "rbac.protect_column on {} names another permission for a move.",
            quoted(&column.name)
        )))
}

/// Refuses a change to any column that needs the permission which the user lacks.
fn refuse_columns(trigger: &Trigger<'_>, lacked: Option<String>) -> Result<()> {
    let Some((old, new)) = trigger.old().zip(trigger.new_row()) else { return Ok(()) };
    if !session::is_under_row_security(trigger.table().0) {
        return Ok(());
    }
    let protection = protection(trigger)?;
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
