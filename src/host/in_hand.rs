//! The rows that a user has in hand, in a table that others point at.
//!
//! Such a row has to be there before the one that gives it a place, and can only go after it. So until the transaction
//! ends, a user keeps the rows that they have inserted, and those that they have stopped pointing at. By then a new one
//! has to be somewhere that they may create it.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::placement::Placement;
use crate::error::{Result, error};
use crate::identity::{self, Identity, state};
use crate::pg::agenda::Agenda;
use crate::pg::datum::{Relation, Tid};
use crate::pg::snapshot::{self, Latest};
use crate::pg::spi::{self, Sees};
use crate::pg::trigger::{Event, Trigger};
use crate::pg::{self, session};
use crate::store::catalog;

struct NewRow {
    placement: Rc<Placement>,
    /// Where it was first stored.
    place: Tid,
    maker: Identity,
    role: Oid,
}

/// One version of a row.
#[derive(Clone)]
struct Held {
    by: Identity,
    subtransaction: u32,
    /// For one that is not new, the transaction that wrote it. Another row may be stored in its place later.
    writer: Option<u32>,
}

thread_local! {
    static UNJUDGED: Agenda<NewRow> = const { Agenda::new() };
    static HELD: RefCell<FxHashMap<(Relation, Tid), Held>> = RefCell::default();
    /// For each table, whether the row that is about to be stored there is a new one, or a later version of that.
    static IS_WRITING_NEW: RefCell<FxHashMap<Relation, bool>> = RefCell::default();
}

fn hold(table: Relation, place: Tid, by: Identity, writer: Option<u32>) {
    let held = Held { by, subtransaction: snapshot::subtransaction(), writer };
    HELD.with_borrow_mut(|all| all.insert((table, place), held));
}

fn holder(table: Relation, place: Tid) -> Option<Held> {
    HELD.with_borrow(|all| all.get(&(table, place)).cloned())
}

pub(super) fn note(trigger: &Trigger<'_>, placement: &Rc<Placement>) -> Result<()> {
    let [_, Some(place)] = trigger.places() else { return Ok(()) };
    hold(trigger.table(), place, identity::current()?, None);
    let row = NewRow {
        placement: placement.clone(),
        place,
        maker: identity::current()?,
        role: session::current_role(),
    };
    UNJUDGED.with(|agenda| agenda.add(row));
    Ok(())
}

/// The user has every permission on this stored row, and is about to stop pointing at it.
pub(super) fn keep(table: Relation, place: Tid, writer: u32) -> Result<()> {
    if holder(table, place).is_none_or(|held| held.writer.is_some()) {
        hold(table, place, identity::current()?, Some(writer));
    }
    Ok(())
}

fn maker_of_old_row(trigger: &Trigger<'_>) -> Option<Identity> {
    holder(trigger.table(), trigger.places()[0]?).filter(|held| held.writer.is_none()).map(|held| held.by)
}

/// Whether the row that is being updated is one that the user has inserted.
pub(super) fn is_own_new_row(trigger: &Trigger<'_>) -> Result<bool> {
    maker_of_old_row(trigger).map_or(Ok(false), |maker| Ok(maker == identity::current()?))
}

/// Whether the row that is being updated or deleted is one that the user has stopped pointing at.
pub(super) fn is_kept_row(trigger: &Trigger<'_>) -> Result<bool> {
    let Some(place) = trigger.places()[0].filter(|_| maker_of_old_row(trigger).is_none()) else {
        return Ok(false);
    };
    has(trigger.table(), place)
}

/// Runs just before the policies see a row that is not stored yet.
pub fn before_write(trigger: &Trigger<'_>) -> Result<()> {
    let is_new = trigger.event() == Event::Insert || is_own_new_row(trigger)?;
    IS_WRITING_NEW.with_borrow_mut(|all| all.insert(trigger.table(), is_new));
    Ok(())
}

/// A new row stays new when it is updated.
pub(super) fn follow(trigger: &Trigger<'_>) {
    if let Some((maker, place)) = maker_of_old_row(trigger).zip(trigger.places()[1]) {
        hold(trigger.table(), place, maker, None);
    }
}

pub fn has(table: Relation, place: Tid) -> Result<bool> {
    if !place.is_stored() {
        return Ok(IS_WRITING_NEW.with_borrow(|all| all.get(&table) == Some(&true)));
    }
    let Some(Held { by, writer, .. }) = holder(table, place) else { return Ok(false) };
    Ok(by == identity::current()? && writer.is_none_or(|writer| place.writer_in(table) == Some(writer)))
}

impl NewRow {
    fn judge(&self) -> Result<()> {
        let Placement { table, protection, .. } = &*self.placement;
        let Some(permission) = &protection.commands.insert else { return Ok(()) };
        let query = format!(
            "SELECT FROM {} new WHERE new.tableoid = $1 AND new.ctid = (SELECT currtid2($1::regclass::text, $2)) AND NOT (rbac.sees_every_row() OR {})",
            table.name,
            self.placement.check(permission, "new.")
        );
        let run = || spi::query_every_row(Sees::Latest, &query, &[&table.id.0, &self.place]);
        if state::as_earlier(&self.maker, || session::run_as(self.role, "pg_catalog, pg_temp", run))?
            .is_empty()
        {
            return Ok(());
        }
        Err(error!(Denied, "permission denied to leave a new row in table {}", table.name)
            .detail(format!("No row points at it from where you have {permission}."))
            .hint("Insert the row that points at it in the same transaction."))
    }
}

pub fn before_commit() -> Result<()> {
    let rows = UNJUDGED.with(Agenda::take);
    if rows.is_empty() || !catalog::is_installed() {
        return Ok(());
    }
    Latest::run(|_| rows.iter().try_for_each(|row| pg::scratch(|| row.judge())))
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    UNJUDGED.with(|agenda| agenda.roll_back(subtransaction));
    HELD.with_borrow_mut(|all| all.retain(|_, held| held.subtransaction < subtransaction));
    IS_WRITING_NEW.take();
}
