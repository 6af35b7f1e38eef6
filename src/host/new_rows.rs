//! The rows that a user has inserted into a table that others point at.
//!
//! Such a row has to be there before the one that gives it a place. Until the transaction ends, whoever inserted it
//! may read it and point at it. By then it has to be somewhere that they may create it.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::placement::Placement;
use crate::error::{Result, error};
use crate::identity::{self, Identity};
use crate::pg::agenda::Agenda;
use crate::pg::datum::{Relation, Tid};
use crate::pg::snapshot::{self, Latest};
use crate::pg::spi::{self, Sees};
use crate::pg::trigger::Trigger;
use crate::pg::{self, session};
use crate::store::catalog;

#[derive(Clone)]
struct NewRow {
    placement: Rc<Placement>,
    /// The partition, and the place there.
    address: (Relation, Tid),
    role: Oid,
}

/// One version of such a row, who has inserted it, and the subtransaction that wrote it.
type Version = (NewRow, Identity, u32);

thread_local! {
    static UNJUDGED: Agenda<NewRow> = const { Agenda::new() };
    static INSERTED: RefCell<FxHashMap<(Relation, Tid), Version>> = RefCell::default();
}

fn add(row: NewRow, by: Identity) {
    INSERTED.with_borrow_mut(|all| all.insert(row.address, (row.clone(), by, snapshot::subtransaction())));
    UNJUDGED.with(|agenda| agenda.add(row));
}

pub(super) fn note(trigger: &Trigger<'_>, placement: &Rc<Placement>) -> Result<()> {
    let [_, Some(place)] = trigger.places() else { return Ok(()) };
    add(
        NewRow {
            placement: placement.clone(),
            address: (trigger.table(), place),
            role: session::current_role(),
        },
        identity::current()?,
    );
    Ok(())
}

/// A new row stays new when it is updated.
pub(super) fn follow(trigger: &Trigger<'_>) -> Result<()> {
    let [Some(old), Some(new)] = trigger.places() else { return Ok(()) };
    if let Some((row, by, _)) = INSERTED.with_borrow(|all| all.get(&(trigger.table(), old)).cloned()) {
        add(NewRow { address: (trigger.table(), new), ..row }, by);
    }
    Ok(())
}

pub fn is_new(table: Relation, place: Tid) -> Result<bool> {
    match INSERTED.with_borrow(|all| all.get(&(table, place)).map(|(_, by, _)| by.clone())) {
        Some(by) => Ok(by == identity::current()?),
        None => Ok(!place.is_stored()),
    }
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
        let parameters: [&dyn pg::datum::ToSql; 2] = [&self.address.0.0, &self.address.1];
        if session::run_as(self.role, "pg_catalog, pg_temp", || {
            spi::query_every_row(Sees::Latest, &query, &parameters)
        })?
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
    INSERTED.with_borrow_mut(|all| all.retain(|_, (.., by)| *by < subtransaction));
}
