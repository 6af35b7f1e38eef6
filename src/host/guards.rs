//! The triggers for what no policy can see, because it takes an UPDATE's old row and its new one together: a change
//! to a protected column, and a move to another scope. It also writes those of [`key_guards`] and [`pointers`].
//!
//! Where it can, each has its check in its WHEN clause, and so fires only for someone who lacks a permission. That
//! clause takes no subquery, so the others ask as they fire.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::keys::Ties;
use super::placement::Placement;
use super::policy::{self, Blueprint};
use super::{in_hand, key_guards, pointers, settings_for};
use crate::admin;
use crate::admin::host_table::HostTable;
use crate::cache;
use crate::error::{Error, Result, error, listing, quoted};
use crate::identity::{self, Identity, running};
use crate::model::scope::IdKind;
use crate::pg::datum::{Relation, ToSql, id_kind};
use crate::pg::snapshot::Latest;
use crate::pg::spi::{self, Sees, literal};
use crate::pg::trigger::{Event, Trigger};
use crate::pg::{lookup, session};
use crate::store::attachments::{self, Protection, SYSTEM_ONLY, Settings};

/// These sort first, so that what the app's own triggers then change is not held against the user.
const COLUMN_GUARD: &str = "0_rbac_columns_";
const MOVE_GUARD: &str = "0_rbac_move";
/// These also come before a foreign key's cascade.
const KEY_GUARD: &str = "0_rbac_key";
const KEY_CHANGE_GUARD: &str = "0_rbac_key_change";
const KEY_NOTE: &str = "0_rbac_key_note";
const NEW_ROW_NOTE: &str = "0_rbac_new_row";
/// A row that changes partition fires no AFTER UPDATE trigger, and a function in RETURNING could read the rows that go with
/// one before such a trigger fires. So these fire before the write. They sort last, to see the row as it is stored.
const EARLY_MOVE_GUARD: &str = "~rbac_move";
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
const MOVE: &str = "move";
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
    fn guard(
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

fn on_both(placement: &Placement, permission: &str) -> String {
    format!("{} AND {}", placement.check(permission, "OLD."), placement.check(permission, "NEW."))
}

/// One trigger for each permission, which fires when the user lacks it on the old row or the new.
pub(super) fn for_columns(blueprint: &Blueprint<'_>) -> Vec<policy::Trigger> {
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
    /// What a move needs where the row was, and where it goes. `None` if it is closed.
    fn needs_to_move(&self) -> Option<(&String, &String)> {
        let named = self.names_a_move();
        named.or(self.commands.delete.as_ref()).zip(named.or(self.commands.insert.as_ref()))
    }

    fn names_a_move(&self) -> Option<&String> {
        self.guarded.get(self.all_places().first()?.column()?)
    }

    /// What having one of its rows in a scope of one's own would give.
    pub(super) fn at_stake(&self) -> impl Iterator<Item = &String> {
        let others = [&self.commands.select, &self.commands.delete].into_iter().flatten();
        others.chain(self.update_permissions()).filter(|permission| *permission != SYSTEM_ONLY)
    }

    pub(super) fn has_labels(&self) -> bool {
        !self.label_columns.is_empty() || self.labels_column.is_some()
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

    /// Before an update no generated column has its new value. Without labels a check only allows less.
    fn before_update(&self) -> Self {
        let Protection { label_columns, labels_column, .. } = &self.protection;
        let is_generated = |name: &String| self.table.column(name).is_ok_and(|column| column.is_generated);
        match label_columns.iter().map(|(_, name)| name).chain(labels_column).any(is_generated) {
            true => self.without_labels(),
            false => self.clone(),
        }
    }
}

/// A row that is its own scope has none: its id cannot change, and its tracking judges a change of parent.
pub(super) fn for_moves(blueprint: &Blueprint<'_>) -> Vec<policy::Trigger> {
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
        Some(MOVE) => refuse_move(trigger),
        Some(POINT) => pointers::guard(trigger),
        Some(NOTE) => in_hand::note(trigger, &guarded(trigger)?.placement),
        needed => refuse_columns(trigger, needed),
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

struct Guarded {
    placement: Rc<Placement>,
    carried: Vec<Protection>,
}

fn guarded(trigger: &Trigger<'_>) -> Result<Rc<Guarded>> {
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
    fn holds_on(&self, trigger: &Trigger<'_>, condition: &str) -> Result<bool> {
        let keys = self.pointing.iter().flat_map(|link| &link.key.pairs).map(|pair| pair.theirs.clone());
        let columns = [self.place_columns(), self.protection.columns(), keys.collect()].concat();
        Ok(select(trigger, &self.table, columns, condition, "")?.is_some_and(|row| row.is(0)))
    }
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

fn refuse_move(trigger: &Trigger<'_>) -> Result<()> {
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

/// Refuses a change to any column that needs a permission which the user lacks.
fn refuse_columns(trigger: &Trigger<'_>, needed: Option<&str>) -> Result<()> {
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
