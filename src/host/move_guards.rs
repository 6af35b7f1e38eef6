//! Guarding a row's move to another scope. A policy cannot, because it takes an UPDATE's old row and its new one together.

use std::collections::BTreeSet;

use super::guards::{EARLY_MOVE_GUARD, Guarded, MOVE, MOVE_GUARD, guarded};
use super::placement::Placement;
use super::policy::{self, Blueprint};
use crate::admin::host_table::HostTable;
use crate::error::{Result, error, listing, quoted};
use crate::identity::running;
use crate::model::scope::IdKind;
use crate::pg::datum::id_kind;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::Sees;
use crate::pg::trigger::Trigger;
use crate::store::attachments::{Protection, SYSTEM_ONLY};
use crate::{admin, cache};

impl Protection {
    /// What a move needs where the row was, and where it goes. `None` if it is closed.
    fn needs_to_move(&self) -> Option<(&String, &String)> {
        let named = self.names_a_move();
        named.or(self.commands.delete.as_ref()).zip(named.or(self.commands.insert.as_ref()))
    }

    fn names_a_move(&self) -> Option<&String> {
        self.guarded.get(self.all_places().first()?.column()?)
    }
}

/// The conditions for a move, on the old row and on the new.
struct Move {
    leaving: String,
    entering: String,
    /// What is needed where the row was for the rows that go with it.
    for_carried: BTreeSet<String>,
}

impl Move {
    /// `None` if it is closed.
    fn of(placement: &Placement, carried: &[Protection]) -> Option<Self> {
        let own = &placement.protection;
        let (to_leave, to_enter) = own.needs_to_move()?;
        let carried = if own.names_a_move().is_some() { &[] } else { carried };
        // Their own labels lie over this row's, so those say nothing of them.
        let has_labels = carried.iter().any(Protection::has_labels);
        let plain = if has_labels { &placement.without_labels() } else { placement };
        let is_more =
            |permission: &&String| has_labels || own.at_stake().chain([to_enter]).all(|it| it != *permission);
        let for_carried: BTreeSet<_> =
            carried.iter().flat_map(Protection::at_stake).filter(is_more).cloned().collect();
        let to_create =
            carried.iter().filter_map(|lower| lower.commands.insert.as_ref().filter(|it| *it != SYSTEM_ONLY));
        let all = |first: &str, more: BTreeSet<&String>, row: &str| {
            let more = more.into_iter().map(|permission| plain.check(permission, row));
            [placement.check(first, row)].into_iter().chain(more).collect::<Vec<_>>().join(" AND ")
        };
        let (leaving, entering) = (
            all(to_leave, for_carried.iter().collect(), "OLD."),
            all(to_enter, to_create.filter(is_more).collect(), "NEW."),
        );
        Some(Self { leaving, entering, for_carried })
    }
}

impl Placement {
    /// Whether one column alone says what scope a row is at.
    fn is_direct(&self) -> bool {
        self.protection.places.is_empty() && !self.has_subqueries()
    }
}

/// A row that is its own scope has none: its id cannot change, and its tracking judges a change of parent.
pub(super) fn triggers(blueprint: &Blueprint<'_>) -> Vec<policy::Trigger> {
    let Some(placement) = blueprint.placement.as_ref().filter(|_| blueprint.own_scope().is_none()) else {
        return Vec::new();
    };
    let movable =
        placement.place_columns().into_iter().filter(|name| blueprint.sharded_by.as_ref() != Some(name));
    let columns: Vec<_> = movable.filter_map(|name| blueprint.table.column(&name).ok()).collect();
    let changes = columns.iter().map(|column| match id_kind(column.base_type) {
        Some(IdKind::Text) => format!("OLD.{0} COLLATE \"C\" IS DISTINCT FROM NEW.{0}", column.as_id()),
        Some(_) => format!("OLD.{0} IS DISTINCT FROM NEW.{0}", column.sql()),
        None => format!("OLD.{0}::text IS DISTINCT FROM NEW.{0}::text", column.sql()),
    });
    let Some(moves) = changes.reduce(|a, b| format!("{a} OR {b}")) else { return Vec::new() };
    let when = |placement: &Placement| match Move::of(placement, &blueprint.carried)
        .filter(|_| placement.is_direct())
    {
        Some(Move { leaving, entering, .. }) => format!("{moves} AND NOT ({leaving} AND {entering})"),
        None => moves.clone(),
    };
    let mut guards = vec![blueprint.guard(MOVE_GUARD, "AFTER UPDATE", Some(when(placement)), Some(MOVE))];
    let is_known_early = columns.iter().all(|column| !column.is_generated);
    if blueprint.table.is_partitioned() || is_known_early && !blueprint.carried.is_empty() {
        let when = is_known_early.then(|| when(&placement.before_update()));
        guards.push(blueprint.guard(EARLY_MOVE_GUARD, "BEFORE UPDATE", when, Some(MOVE)));
    }
    guards
}

/// Whether a change of the columns that place a row is allowed after all.
fn may_move(trigger: &Trigger<'_>, placement: &Placement, conditions: Option<&Move>) -> Result<bool> {
    let (model, columns) = (cache::model()?, placement.place_columns());
    let [old, new] = trigger.values(&columns)?.map(Option::unwrap_or_default);
    // No policy lets a user leave a row in no scope. A foreign key's SET NULL does, and is not judged, like its CASCADE.
    if old == new || placement.is_direct() {
        return Ok(old == new || new.iter().all(Option::is_none));
    }
    let value_in =
        |row: &[Option<String>], name: &str| row[columns.iter().position(|column| column == name)?].clone();
    let locate = |row: &[Option<String>], sees| {
        Latest::run(|_| placement.locate(&model, sees, &|name| value_in(row, name)))
    };
    let is_unplaced = |row: &[Option<String>]| {
        placement.protection.all_places().iter().all(|place| {
            place.column().is_some_and(|name| {
                columns.iter().zip(row).any(|(column, value)| column == name && value.is_none())
            })
        })
    };
    // The same statement may have changed or deleted the old parent.
    let (then, now) = (
        locate(&old, running::first_command().map_or(Sees::OTHERS, Sees::Before))?,
        locate(&old, Sees::Latest)?,
    );
    let (from, to) = (then.or(now.clone()), locate(&new, Sees::Latest)?);
    if from.is_some() && from == to && !placement.inherits_guarded_label() || is_unplaced(&new) {
        return Ok(true);
    }
    let Some(Move { leaving, entering, for_carried }) = conditions else { return Ok(false) };
    if from.is_some() && from == now {
        return placement.holds_on(trigger, &format!("{leaving} AND {entering}"));
    }
    // Nothing can be asked of a parent that is gone. A foreign key's SET NULL may still let the row fall back to a scope above.
    let to_leave = placement.protection.needs_to_move().map(|(to_leave, _)| to_leave);
    let needed = Vec::from_iter(for_carried.iter().chain(to_leave).map(String::as_str));
    let find = |sees| placement.locate(&model, sees, &|name| value_in(&old, name));
    Ok(to.map_or(Ok(true), |to| admin::may_fall_back(find, &to, &needed))?
        && placement.holds_on(trigger, entering)?)
}

pub(super) fn refuse(trigger: &Trigger<'_>) -> Result<()> {
    let Guarded { placement, carried } = &*guarded(trigger)?;
    // A cascade returns nothing, and is judged as a part of its statement when that ends.
    if trigger.is_before() && session::is_force_lifted() && !placement.table.is_partitioned() {
        return Ok(());
    }
    let conditions = Move::of(placement, carried);
    if may_move(trigger, placement, conditions.as_ref())? {
        return Ok(());
    }
    let (table, places) = (HostTable::get(trigger.table())?, placement.protection.all_places());
    let column = table.column(places.first().and_then(|place| place.column()).map_or("", String::as_str))?;
    let mut why = match placement.protection.needs_to_move() {
        _ if column.is_generated && table.is_partition => {
            "Only the system may do this, where a partitioned table's scope column is generated.".to_owned()
        }
        None => "A move is a delete and an insert, and the table is closed to one of them.".to_owned(),
        Some((a, b)) if a == SYSTEM_ONLY || b == SYSTEM_ONLY => "Only the system may do this.".to_owned(),
        Some((to_leave, to_enter)) => {
            format!("This needs permission {to_leave} where the row is, and {to_enter} where it goes.")
        }
    };
    if let Some(more) = conditions.map(|it| it.for_carried).filter(|more| !more.is_empty()) {
        why += &format!(
            " Other tables' rows go with it, so it also needs {}, and the right to create those.",
            listing(more)
        );
    }
    Err(error!(Denied, "permission denied to move a row of table {} to another scope", table.name)
        .detail(why)
        .hint(format!(
            "rbac.protect_column on {} names another permission for a move.",
            quoted(&column.name)
        )))
}
