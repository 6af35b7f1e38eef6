//! The triggers for what no policy can see: their names, the order in which they fire, and what they share. The checks are
//! in [`column_guards`], [`move_guards`], [`key_guards`] and [`pointers`].
//!
//! Where it can, each has its check in its WHEN clause, and so fires only for someone who lacks a permission. That
//! clause takes no subquery, so the others ask as they fire.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::keys::Ties;
use super::placement::Placement;
use super::policy::{self, Blueprint};
use super::{column_guards, in_hand, key_guards, move_guards, pointers, settings_for};
use crate::admin::host_table::HostTable;
use crate::error::{Error, Result, error};
use crate::identity::{self, Identity, running};
use crate::pg::datum::{Relation, ToSql};
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::{self, Sees, literal};
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::{self, Protection, SYSTEM_ONLY, Settings};

/// These sort first, so that what the app's own triggers then change is not held against the user.
pub(super) const COLUMN_GUARD: &str = "0_rbac_columns_";
pub(super) const MOVE_GUARD: &str = "0_rbac_move";
/// These also come before a foreign key's cascade.
const KEY_GUARD: &str = "0_rbac_key";
const KEY_CHANGE_GUARD: &str = "0_rbac_key_change";
const KEY_NOTE: &str = "0_rbac_key_note";
const NEW_ROW_NOTE: &str = "0_rbac_new_row";
/// A row that changes partition fires no AFTER UPDATE trigger, and a function in RETURNING could read the rows that go with
/// one before such a trigger fires. So these fire before the write. They sort last, to see the row as it is stored.
pub(super) const EARLY_MOVE_GUARD: &str = "~rbac_move";
const EARLY_KEY_GUARD: &str = "~rbac_key";
const EARLY_KEY_CHANGE_GUARD: &str = "~rbac_key_change";
/// It sorts after the app's own, which might write other rows: see [`in_hand::before_write`].
pub(super) const WRITE_NOTE: &str = "~rbac_in_hand";
/// It fires before the pointer is stored, which would itself give access.
const POINTER_GUARD: &str = "~rbac_pointers";
/// PostgreSQL checks no row that is written to a foreign partition. The first keeps a refused row from being sent, and
/// the second sees it as the other server has stored it.
const EARLY_FOREIGN_GUARD: &str = "~rbac_policies";
const FOREIGN_GUARD: &str = "0_rbac_policies";

/// The arguments of the guards that are not about columns. No permission has a name without an action.
pub(super) const MOVE: &str = "move";
const POINT: &str = "point";
const KEY: &str = "key";
const FREE: &str = "free";
const NOTE: &str = "note";
const POLICIES: &str = "policies";

pub fn is_name(name: &str) -> bool {
    name.starts_with(COLUMN_GUARD)
        || [MOVE_GUARD, EARLY_MOVE_GUARD, FOREIGN_GUARD, EARLY_FOREIGN_GUARD].contains(&name)
        || [EARLY_KEY_GUARD, EARLY_KEY_CHANGE_GUARD].contains(&name)
        || [POINTER_GUARD, NEW_ROW_NOTE, WRITE_NOTE, KEY_GUARD, KEY_CHANGE_GUARD, KEY_NOTE].contains(&name)
}

fn trigger(
    name: &str,
    events: &'static str,
    when: Option<String>,
    argument: Option<&str>,
) -> policy::Trigger {
    calling(
        name,
        events,
        when,
        &format!("rbac_internal.guard_columns({})", argument.map_or(String::new(), literal)),
    )
}

fn calling(name: &str, events: &'static str, when: Option<String>, call: &str) -> policy::Trigger {
    let when = when.map_or(String::new(), |when| format!("WHEN ({when}) "));
    policy::Trigger {
        name: name.to_owned(),
        events,
        for_each_row: true,
        action: format!("{when}EXECUTE FUNCTION {call}"),
    }
}

impl Blueprint<'_> {
    /// A worker of Citus has no settings, so there the trigger brings them. Its function is one that the table's owner can
    /// name, because Citus writes a shard's triggers again as that role when it moves the shard.
    pub(super) fn guard(
        &self,
        name: &str,
        events: &'static str,
        when: Option<String>,
        argument: Option<&str>,
    ) -> policy::Trigger {
        if !self.is_sharded {
            return trigger(name, events, when, argument);
        }
        let arguments =
            [argument.unwrap_or_default(), &serde_json::json!(self.protection).to_string()].map(literal);
        calling(name, events, when, &format!("rbac.guard_shard({})", arguments.join(", ")))
    }
}

pub(super) fn for_foreign_rows() -> [policy::Trigger; 2] {
    [(EARLY_FOREIGN_GUARD, "BEFORE INSERT OR UPDATE"), (FOREIGN_GUARD, "AFTER INSERT OR UPDATE")]
        .map(|(name, events)| trigger(name, events, None, Some(POLICIES)))
}

pub(super) fn for_pointers(protection: &Protection) -> Vec<policy::Trigger> {
    let guard = trigger(POINTER_GUARD, "BEFORE INSERT OR UPDATE OR DELETE", None, Some(POINT));
    let note = trigger(NEW_ROW_NOTE, "AFTER INSERT OR UPDATE", None, Some(NOTE));
    let wanted = [(guard, !protection.pointers.is_empty()), (note, protection.is_judged_at_commit())];
    wanted.into_iter().filter_map(|(trigger, is_wanted)| is_wanted.then_some(trigger)).collect()
}

/// `columns` are those that the keys of other tables' `via` and `referenced_by` lead to.
pub(super) fn for_keys(table: &HostTable, columns: &BTreeSet<String>) -> Vec<policy::Trigger> {
    let changes = columns.iter().map(|name| {
        format!("OLD.{0}::text COLLATE \"C\" IS DISTINCT FROM NEW.{0}::text", spi::identifier(name))
    });
    let Some(changes) = changes.reduce(|a, b| format!("{a} OR {b}")) else { return Vec::new() };
    let is_generated = columns.iter().any(|name| table.column(name).is_ok_and(|column| column.is_generated));
    vec![
        trigger(EARLY_KEY_GUARD, "BEFORE INSERT", None, Some(KEY)),
        trigger(EARLY_KEY_CHANGE_GUARD, "BEFORE UPDATE", (!is_generated).then(|| changes.clone()), Some(KEY)),
        policy::Trigger {
            for_each_row: false,
            ..trigger(KEY_NOTE, "BEFORE UPDATE OR DELETE", None, Some(FREE))
        },
        trigger(KEY_GUARD, "AFTER INSERT", None, Some(KEY)),
        trigger(KEY_CHANGE_GUARD, "AFTER UPDATE", Some(changes), Some(KEY)),
    ]
}

pub(super) fn carried_by(ties: &Ties, table: Relation) -> Result<Vec<Protection>> {
    ties.below(table).into_iter().filter_map(|lower| attachments::get(lower).transpose()).collect()
}

impl Protection {
    /// What having one of its rows in a scope of one's own would give.
    pub(super) fn at_stake(&self) -> impl Iterator<Item = &String> {
        let others = [&self.commands.select, &self.commands.delete].into_iter().flatten();
        others.chain(self.update_permissions()).filter(|permission| *permission != SYSTEM_ONLY)
    }

    pub(super) fn has_labels(&self) -> bool {
        !self.label_columns.is_empty() || self.labels_column.is_some()
    }
}

pub fn fire(trigger: &Trigger<'_>) -> Result<()> {
    match trigger.argument(0).as_deref().filter(|argument| !argument.is_empty()) {
        Some(FREE) => {
            key_guards::may_free();
            Ok(())
        }
        // With no statement it is a COPY, which PostgreSQL refuses under row-level security.
        Some(POLICIES) => {
            running::execution().into_iter().for_each(|statement| trigger.check_policies(statement));
            Ok(())
        }
        Some(KEY) if !key_guards::may_adopt() => Ok(()),
        Some(NOTE) if trigger.event() == Event::Update => {
            in_hand::follow(trigger);
            Ok(())
        }
        Some(MOVE | POINT | KEY | NOTE) if !is_judged()? => Ok(()),
        Some(KEY) => key_guards::refuse_adoption(trigger),
        Some(MOVE) => move_guards::refuse(trigger),
        Some(POINT) => pointers::guard(trigger),
        Some(NOTE) => in_hand::note(trigger, &guarded(trigger)?.placement),
        needed => column_guards::refuse(trigger, needed),
    }
}

/// Any role may write such a trigger, so it does nothing but refuse.
pub fn fire_on_shard(trigger: &Trigger<'_>) -> Result<()> {
    let is_for_a_column = |argument: &str| ![POINT, KEY, FREE, NOTE, POLICIES].contains(&argument);
    let is_sound = trigger.argument(0).is_some_and(|it| is_for_a_column(&it))
        && trigger.old().zip(trigger.new_row()).is_some()
        && brought(trigger).is_some_and(|it| it.vias().next().is_none() && !it.is_pointed_to);
    if is_sound {
        fire(trigger)
    } else {
        Err(error!(Invalid, "rbac.guard_shard is only for the triggers that rbac.protect writes"))
    }
}

fn brought(trigger: &Trigger<'_>) -> Option<Protection> {
    serde_json::from_str(&trigger.argument(1)?).ok()
}

/// A foreign key's cascade counts as part of the statement that set it off.
fn is_judged() -> Result<bool> {
    let writer = identity::latest()?;
    Ok(!(writer == Identity::None
        || writer.is_system()?
        || session::skips_row_security(running::writing_role())))
}

pub(super) struct Guarded {
    pub(super) placement: Rc<Placement>,
    pub(super) carried: Vec<Protection>,
}

pub(super) fn guarded(trigger: &Trigger<'_>) -> Result<Rc<Guarded>> {
    trigger.once_per_statement(|| {
        let (table, protection) = match brought(trigger) {
            Some(protection) => (Latest::run(|_| HostTable::get(trigger.table()))?, protection),
            None => settings_for::<Protection>(trigger)?,
        };
        Latest::run(|_| {
            let placement = Placement::of(&table, table.id, &protection)?.ok_or_else(|| lost_key(&table))?;
            let placement = if trigger.is_before() { placement.before_update() } else { placement };
            Ok(Rc::new(Guarded {
                placement: Rc::new(placement),
                carried: carried_by(&Ties::read()?, table.id)?,
            }))
        })
    })
}

pub(super) fn lost_key(table: &HostTable) -> Error {
    error!(
        State,
        "cannot judge a change to table {}, because a foreign key that its protection needs is gone",
        table.name
    )
    .hint("Add the key again, or call rbac.protect again.")
}

/// Runs `SELECT result FROM old, new more`, as the present role. Those two have only the given columns.
pub(super) fn select(
    trigger: &Trigger<'_>,
    table: &HostTable,
    mut columns: Vec<String>,
    result: &str,
    more: &str,
) -> Result<Option<spi::Row>> {
    columns.sort();
    columns.dedup();
    let (mut rows, mut values) = (Vec::new(), Vec::new());
    for (name, row) in ["old", "new"].into_iter().zip(trigger.values(&columns)?) {
        let mut list = Vec::new();
        for (column, value) in columns.iter().zip(row.into_iter().flatten()) {
            values.push(value);
            list.push(
                table
                    .column(column)
                    .map(|column| format!("{} AS {}", column.parameter(values.len()), column.sql()))?,
            );
        }
        rows.push(format!("(SELECT {}) {name}", list.join(", ")));
    }
    let query = format!("SELECT {result} FROM {}{more}", rows.join(", "));
    let values: Vec<&dyn ToSql> = values.iter().map(|value| value as &dyn ToSql).collect();
    let found = session::run_as(session::current_role(), crate::store::catalog::SAFE_PATH, || {
        spi::query(Sees::Transaction, &query, &values)
    })?;
    Ok(found.into_iter().next())
}

impl Placement {
    /// Before an update no generated column has its new value. Without labels a check only allows less.
    pub(super) fn before_update(&self) -> Self {
        let Protection { label_columns, labels_column, .. } = &self.protection;
        let is_generated = |name: &String| self.table.column(name).is_ok_and(|column| column.is_generated);
        match label_columns.iter().map(|(_, name)| name).chain(labels_column).any(is_generated) {
            true => self.without_labels(),
            false => self.clone(),
        }
    }

    pub(super) fn holds_on(&self, trigger: &Trigger<'_>, condition: &str) -> Result<bool> {
        let keys = self.pointing.iter().flat_map(|link| &link.key.pairs).map(|pair| pair.theirs.clone());
        let columns = [self.place_columns(), self.protection.columns(), keys.collect()].concat();
        Ok(select(trigger, &self.table, columns, condition, "")?.is_some_and(|row| row.is(0)))
    }
}
