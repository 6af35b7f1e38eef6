//! Running SQL, and writing names and text into it. No check comes through here.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_long};

use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxHashMap;

use super::datum::{self, ToSql};
use super::thrown::intact;
use super::{c_string, node, snapshot};
use crate::error::{Result, error};

// These run the app's triggers and functions.
unsafe extern "C-unwind" {
    fn SPI_prepare(text: *const c_char, count: c_int, types: *mut Oid) -> pg_sys::SPIPlanPtr;
    fn SPI_execute_snapshot(
        plan: pg_sys::SPIPlanPtr,
        values: *mut Datum,
        nulls: *const c_char,
        snapshot: pg_sys::Snapshot,
        crosscheck: pg_sys::Snapshot,
        is_read_only: bool,
        fires_triggers: bool,
        most_rows: c_long,
    ) -> c_int;
    fn AfterTriggerFireDeferred();
}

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

    /// Whether a column such as `xmin` names the current transaction.
    pub fn is_own_transaction(&self, column: usize) -> bool {
        snapshot::is_own_transaction(self.oid(column).to_u32())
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
    /// All that is committed, and what this transaction wrote before that command. The statement only reads.
    Before(u32),
}

impl Sees {
    pub const OTHERS: Self = Self::Before(0);
}

const MOST_KEPT_PLANS: usize = 256;

thread_local! {
    static PLANS: RefCell<FxHashMap<String, pg_sys::SPIPlanPtr>> = RefCell::default();
    /// The address of the text of the statement that [`query_every_row`] is preparing or running.
    static EXEMPT_TEXT: Cell<*const c_char> = const { Cell::new(std::ptr::null()) };
}

/// Whether the statement being analyzed from `text` is one of [`query_every_row`]'s. It compares addresses, so no
/// other statement can pass for one.
pub fn is_exempt(text: *const c_char) -> bool {
    !text.is_null() && text == EXEMPT_TEXT.get()
}

fn exempting<T>(text: Option<*const c_char>, work: impl FnOnce() -> T) -> T {
    struct Restore(*const c_char);
    impl Drop for Restore {
        fn drop(&mut self) {
            EXEMPT_TEXT.set(self.0);
        }
    }
    let _restore = Restore(EXEMPT_TEXT.replace(text.unwrap_or(std::ptr::null())));
    work()
}

/// Fires the deferred triggers that were queued after PostgreSQL's own last round before a commit.
pub fn fire_deferred_triggers() {
    // SAFETY: the caller is at the top of a transaction that is about to commit.
    unsafe { intact(|| AfterTriggerFireDeferred()) }
}

/// Runs one statement. One with parameters keeps its plan, so its text must always come with the same types.
pub fn query(sees: Sees, sql: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
    run(sees, sql, parameters, false)
}

/// As [`query`], but the tables that the statement itself names are exempt from their policies. Whatever it calls,
/// such as a trigger, is not: see [`super::analyzed`].
pub fn query_every_row(sees: Sees, sql: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
    run(sees, sql, parameters, true)
}

fn run(sees: Sees, sql: &str, parameters: &[&dyn ToSql], is_exempt: bool) -> Result<Vec<Row>> {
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
            Sees::Latest | Sees::Before(_) => pg_sys::GetLatestSnapshot(),
            Sees::Transaction => std::ptr::null_mut(),
        };
        let view = pg_sys::RegisterSnapshot(view);
        let leaves_own_out = matches!(sees, Sees::Before(_)) && !is_parallel;
        if let (Sees::Before(command), true) = (sees, leaves_own_out) {
            // Registering the latest snapshot has made a copy of it.
            (*view).curcid = command;
        }
        let (plan, values, nulls) =
            (prepare(sql, parameters, is_exempt), values.as_mut_ptr(), nulls.as_ptr().cast());
        // A plan that has been invalidated is analyzed again, from its own copy of the text.
        let source = node::items(pg_sys::SPI_plan_get_plan_sources(plan)).pop().filter(|_| is_exempt);
        let status =
            exempting(source.map(|source| (*source.cast::<pg_sys::CachedPlanSource>()).query_string), || {
                intact(|| {
                    SPI_execute_snapshot(
                        plan,
                        values,
                        nulls,
                        view,
                        std::ptr::null_mut(),
                        is_parallel || leaves_own_out,
                        true,
                        0,
                    )
                })
            });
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
unsafe fn prepare(sql: &str, parameters: &[&dyn ToSql], is_exempt: bool) -> pg_sys::SPIPlanPtr {
    if let Some(plan) = PLANS.with_borrow(|plans| plans.get(sql).copied()) {
        return plan;
    }
    let mut types: Vec<Oid> = parameters.iter().map(|value| value.sql_type()).collect();
    // SAFETY: SPI copies the text and the types. A kept plan lives as long as the backend.
    unsafe {
        let text = c_string(sql);
        let (text, count, types) = (text.as_ptr(), types.len() as i32, types.as_mut_ptr());
        let plan = exempting(is_exempt.then_some(text), || intact(|| SPI_prepare(text, count, types)));
        let keep = !parameters.is_empty() && PLANS.with_borrow(|plans| plans.len() < MOST_KEPT_PLANS);
        if keep && pg_sys::SPI_keepplan(plan) == 0 {
            PLANS.with_borrow_mut(|plans| plans.insert(sql.to_owned(), plan));
        }
        plan
    }
}

/// It raises a syntax error for text that is no SQL.
pub fn is_one_statement(sql: &str) -> bool {
    // SAFETY: the text outlives the call, whose result is a list.
    super::scratch(|| unsafe { node::slice(pg_sys::pg_parse_query(c_string(sql).as_ptr())).len() == 1 })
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
