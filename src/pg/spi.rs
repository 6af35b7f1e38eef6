//! Running SQL, and writing names and text into it. No check comes through here.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashMap;

use super::datum::{self, ToSql};
use super::{c_string, snapshot};
use crate::error::{Result, error};

/// One row of a result, as text.
pub struct Row(Vec<Option<String>>);

impl Row {
    pub fn get(&self, column: usize) -> Option<&str> {
        self.0.get(column)?.as_deref()
    }

    /// NULL reads as empty.
    pub fn text(&self, column: usize) -> &str {
        self.get(column).unwrap_or_default()
    }

    pub fn is(&self, column: usize) -> bool {
        self.text(column) == "t"
    }

    pub fn oid(&self, column: usize) -> Oid {
        self.text(column).parse::<u32>().map_or(Oid::INVALID, Oid::from)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sees {
    /// The latest committed state, whatever the isolation level.
    Latest,
    /// What the isolation level says, with its serialization failures.
    Transaction,
}

const MOST_KEPT_PLANS: usize = 256;

thread_local! {
    static PLANS: RefCell<FxHashMap<String, pg_sys::SPIPlanPtr>> = RefCell::default();
}

/// Runs one statement. One with parameters keeps its plan, so its text must always come with the same types.
pub fn query(sees: Sees, sql: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
    let active = snapshot::active()?;
    // SAFETY: the arrays have one entry for each parameter of the plan, and the result is read before SPI_finish
    // frees it. After an error, the abort closes the connection.
    unsafe {
        pg_sys::SPI_connect();
        let datums: Vec<Option<Datum>> = parameters.iter().map(|value| value.to_datum()).collect();
        let mut values: Vec<Datum> = datums.iter().map(|datum| datum.unwrap_or(Datum::null())).collect();
        let nulls: Vec<u8> = datums.iter().map(|datum| if datum.is_some() { b' ' } else { b'n' }).collect();
        // A parallel plan has one snapshot, and only reads.
        let is_parallel = pg_sys::IsInParallelMode();
        let view = match sees {
            _ if is_parallel => active,
            Sees::Latest => pg_sys::GetLatestSnapshot(),
            Sees::Transaction => std::ptr::null_mut(),
        };
        let view = pg_sys::RegisterSnapshot(view);
        let (plan, values, nulls) = (prepare(sql, parameters), values.as_mut_ptr(), nulls.as_ptr().cast());
        let status = pg_sys::SPI_execute_snapshot(
            plan,
            values,
            nulls,
            view,
            std::ptr::null_mut(),
            is_parallel,
            true,
            0,
        );
        pg_sys::UnregisterSnapshot(view);
        let table = pg_sys::SPI_tuptable;
        let rows = (0..if table.is_null() { 0 } else { (*table).numvals as usize }).map(|row| {
            super::scratch(|| {
                let cell =
                    |column: i32| pg_sys::SPI_getvalue(*(*table).vals.add(row), (*table).tupdesc, column);
                let cells = (1..=(*(*table).tupdesc).natts).map(cell);
                Row(cells.map(|text| (!text.is_null()).then(|| datum::owned(text))).collect())
            })
        });
        let rows = rows.collect();
        pg_sys::SPI_finish();
        if status < 0 {
            Err(error!(State, "could not run a statement: SPI status {status}"))
        } else {
            Ok(rows)
        }
    }
}

/// # Safety
/// SPI is connected.
unsafe fn prepare(sql: &str, parameters: &[&dyn ToSql]) -> pg_sys::SPIPlanPtr {
    if let Some(plan) = PLANS.with_borrow(|plans| plans.get(sql).copied()) {
        return plan;
    }
    let mut types: Vec<Oid> = parameters.iter().map(|value| value.sql_type()).collect();
    // SAFETY: SPI copies the text and the types. A kept plan lives as long as the backend.
    unsafe {
        let plan = pg_sys::SPI_prepare(c_string(sql).as_ptr(), types.len() as i32, types.as_mut_ptr());
        let keep = !parameters.is_empty() && PLANS.with_borrow(|plans| plans.len() < MOST_KEPT_PLANS);
        if keep && pg_sys::SPI_keepplan(plan) == 0 {
            PLANS.with_borrow_mut(|plans| plans.insert(sql.to_owned(), plan));
        }
        plan
    }
}

pub fn identifier(name: &str) -> String {
    let name = c_string(name);
    // SAFETY: the result is a C string: a new one, or `name` itself, which is still alive.
    unsafe { datum::owned(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn literal(text: &str) -> String {
    // SAFETY: the result is a new C string.
    unsafe { datum::owned(pg_sys::quote_literal_cstr(c_string(text).as_ptr())) }
}
