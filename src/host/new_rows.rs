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

struct NewRow {
    placement: Rc<Placement>,
    /// The partition, and the place there.
    address: (Relation, Tid),
    /// The column that is pointed at, and its value. It finds the row also after an update.
    key: (String, Option<String>),
    role: Oid,
}

thread_local! {
    static UNJUDGED: Agenda<NewRow> = const { Agenda::new() };
    /// Who has inserted each, and in which subtransaction.
    static INSERTED: RefCell<FxHashMap<(Relation, Tid), (Identity, u32)>> = RefCell::default();
}

pub(super) fn note(trigger: &Trigger<'_>, placement: &Rc<Placement>) -> Result<()> {
    let [_, Some(place)] = trigger.places() else { return Ok(()) };
    let pointed_at = placement.pointing.first().map(|link| &link.key.pairs[0].theirs);
    let Some(column) = pointed_at.or(placement.table.columns.first().map(|column| &column.name)) else {
        return Ok(());
    };
    let [_, new] = trigger.values(std::slice::from_ref(column))?;
    let (address, key) =
        ((trigger.table(), place), (column.clone(), new.into_iter().flatten().flatten().next()));
    let by = (identity::current()?, snapshot::subtransaction());
    INSERTED.with_borrow_mut(|all| all.insert(address, by));
    UNJUDGED.with(|agenda| {
        agenda.add(NewRow { placement: placement.clone(), address, key, role: session::current_role() })
    });
    Ok(())
}

pub fn is_new(table: Relation, place: Tid) -> Result<bool> {
    match INSERTED.with_borrow(|all| all.get(&(table, place)).map(|(by, _)| by.clone())) {
        Some(by) => Ok(by == identity::current()?),
        None => Ok(!place.is_stored()),
    }
}

impl NewRow {
    fn judge(&self) -> Result<()> {
        let Placement { table, protection, .. } = &*self.placement;
        let (Some(permission), key) = (&protection.commands.insert, table.column(&self.key.0)?) else {
            return Ok(());
        };
        let operator = self.placement.pointing.first().map(|link| &link.key.pairs[0].operator);
        let by_key = operator.map_or("$3 IS NULL AND false".to_owned(), |equals| {
            format!("new.{} {equals} {}", key.sql(), key.parameter(3))
        });
        let query = format!(
            "SELECT FROM {} new WHERE (new.tableoid = $1 AND new.ctid = $2 OR {by_key}) AND NOT (rbac.sees_every_row() OR {})",
            table.name,
            self.placement.check(permission, "new.")
        );
        let parameters: [&dyn pg::datum::ToSql; 3] = [&self.address.0.0, &self.address.1, &self.key.1];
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
    INSERTED.with_borrow_mut(|all| all.retain(|_, (_, by)| *by < subtransaction));
}
