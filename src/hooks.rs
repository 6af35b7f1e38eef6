//! Where PostgreSQL calls in. The hooks are set when the library loads, so it needs no preloading.
//!
//! A hook that calls on to PostgreSQL holds nothing that needs dropping, so an error can jump straight over it.
//! What it had begun is put right by the abort callbacks.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, Oid, QueryDesc, SubXactEvent, XactEvent};

use crate::admin::statement;
use crate::error::error;
use crate::host;
use crate::pg::report::boundary;
use crate::planner::{joins, paths, variants};
use crate::store::changes::{self, Subject};
use crate::store::{cache, catalog, freshness, identity, locks, settings};

/// PostgreSQL's own steps, without pgrx's guard.
mod standard {
    use super::{QueryDesc, c_char, c_int, pg_sys};

    unsafe extern "C-unwind" {
        pub fn standard_planner(
            query: *mut pg_sys::Query,
            text: *const c_char,
            options: c_int,
            values: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
        pub fn standard_ExecutorStart(statement: *mut QueryDesc, flags: c_int);
        #[cfg(not(feature = "pg18"))]
        pub fn standard_ExecutorRun(
            statement: *mut QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
            once: bool,
        );
        #[cfg(feature = "pg18")]
        pub fn standard_ExecutorRun(
            statement: *mut QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
        );
        pub fn standard_ExecutorFinish(statement: *mut QueryDesc);
    }
}

/// The hooks that other extensions had set.
struct Earlier {
    planner: pg_sys::planner_hook_type,
    paths: pg_sys::set_rel_pathlist_hook_type,
    joins: pg_sys::set_join_pathlist_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
    finish: pg_sys::ExecutorFinish_hook_type,
    function: pg_sys::fmgr_hook_type,
}

static EARLIER: OnceLock<Earlier> = OnceLock::new();

thread_local! {
    /// Whether the last statement to run was a SQL function's, and stopped after one row to go on later.
    static IS_PAUSED: Cell<bool> = const { Cell::new(false) };
}

fn earlier<T>(pick: impl FnOnce(&Earlier) -> Option<T>) -> Option<T> {
    EARLIER.get().and_then(pick)
}

pub fn install() {
    crate::pg::report::trace_only_real_panics();
    settings::define();
    let nothing = std::ptr::null_mut();
    // SAFETY: this runs once, as the library loads, and each hook calls the one that it replaces.
    unsafe {
        EARLIER.get_or_init(|| Earlier {
            planner: (&raw mut pg_sys::planner_hook).replace(Some(plan)),
            paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(paths_made)),
            joins: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths_made)),
            start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start)),
            run: (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run)),
            finish: (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish)),
            function: (&raw mut pg_sys::fmgr_hook).replace(Some(definer_event)),
        });
        pg_sys::RegisterXactCallback(Some(transaction_event), nothing);
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), nothing);
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
    }
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    values: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        let source = variants::source_of(query);
        let plan = earlier(|hooks| hooks.planner).unwrap_or(standard::standard_planner)(
            query, text, options, values,
        );
        if !source.is_null() {
            boundary(|| {
                variants::keep_source(plan, source, options);
                Ok(())
            });
        }
        plan
    }
}

unsafe extern "C-unwind" fn paths_made(
    root: *mut pg_sys::PlannerInfo,
    table: *mut pg_sys::RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        if let Some(hook) = earlier(|hooks| hooks.paths) {
            hook(root, table, index, entry);
        }
        boundary(|| {
            paths::drop_needless_lists(root, table);
            Ok(())
        });
    }
}

unsafe extern "C-unwind" fn join_paths_made(
    root: *mut pg_sys::PlannerInfo,
    join: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: pg_sys::JoinType::Type,
    details: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        if let Some(hook) = earlier(|hooks| hooks.joins) {
            hook(root, join, outer, inner, kind, details);
        }
        if kind == pg_sys::JoinType::JOIN_INNER {
            boundary(|| {
                joins::correct_rows(root, join, [outer, inner], details);
                Ok(())
            });
        }
    }
}

unsafe extern "C-unwind" fn start(statement: *mut QueryDesc, flags: c_int) {
    // SAFETY: the arguments are PostgreSQL's, and the statement has not been started.
    unsafe {
        boundary(|| variants::choose(statement, flags));
        earlier(|hooks| hooks.start).unwrap_or(standard::standard_ExecutorStart)(statement, flags);
    }
}

/// Runs one step of the executor as a statement: see [`statement`].
///
/// # Safety
/// The caller is a hook, and `step` holds nothing that needs dropping.
#[inline]
unsafe fn as_statement(step: impl FnOnce() + Copy) {
    freshness::next_generation();
    statement::started();
    step();
    if statement::ended() {
        // SAFETY: the caller's promise.
        unsafe { boundary(statement::settle_ended) }
    }
}

unsafe extern "C-unwind" fn run(
    statement: *mut QueryDesc,
    direction: pg_sys::ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] once: bool,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        if (*(*statement).plannedstmt).parallelModeNeeded {
            boundary(|| {
                if !pg_sys::IsInParallelMode() {
                    identity::publish_for_workers();
                }
                Ok(())
            });
        }
        let next = earlier(|hooks| hooks.run).unwrap_or(standard::standard_ExecutorRun);
        #[cfg(not(feature = "pg18"))]
        as_statement(|| next(statement, direction, count, once));
        #[cfg(feature = "pg18")]
        as_statement(|| next(statement, direction, count));
        let is_in_sql_function = (*statement)
            .dest
            .as_ref()
            .is_some_and(|dest| dest.mydest == pg_sys::CommandDest::DestSQLFunction);
        IS_PAUSED.set(is_in_sql_function && count == 1 && (*(*statement).estate).es_processed == 1);
    }
}

/// AFTER triggers fire in this step.
unsafe extern "C-unwind" fn finish(statement: *mut QueryDesc) {
    IS_PAUSED.set(false);
    // SAFETY: the argument is PostgreSQL's, and is passed on as it came.
    unsafe {
        as_statement(|| earlier(|hooks| hooks.finish).unwrap_or(standard::standard_ExecutorFinish)(statement))
    }
}

/// PostgreSQL calls this around every function that is SECURITY DEFINER or has a SET clause.
unsafe extern "C-unwind" fn definer_event(
    event: pg_sys::FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    private: *mut Datum,
) {
    let ends_system = if event == pg_sys::FmgrHookEventType::FHET_START {
        identity::definer_entered();
        false
    } else {
        identity::definer_left()
    };
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came. The function has returned by FHET_END.
    unsafe {
        if let Some(hook) = earlier(|hooks| hooks.function) {
            hook(event, function, private);
        }
        // Its other rows would be read without the system's rights, and silently go missing.
        if ends_system
            && event == pg_sys::FmgrHookEventType::FHET_END
            && (*function).fn_retset
            && IS_PAUSED.get()
        {
            boundary(|| {
                Err(error!(
                    State,
                    "a function that calls rbac.act_as_system cannot return its rows one at a time"
                )
                .hint("Call it in FROM, or write it in PL/pgSQL."))
            })
        }
    }
}

unsafe extern "C-unwind" fn transaction_event(event: XactEvent::Type, _: *mut c_void) {
    match event {
        // SAFETY: PostgreSQL calls this, and an error here still aborts the transaction.
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => unsafe {
            boundary(statement::before_commit)
        },
        XactEvent::XACT_EVENT_PARALLEL_PRE_COMMIT => {}
        _ => {
            identity::transaction_ended();
            freshness::transaction_ended();
            locks::transaction_ended();
            statement::transaction_ended();
            host::expected::forget_since(0);
        }
    }
}

unsafe extern "C-unwind" fn subtransaction_event(
    event: SubXactEvent::Type,
    subtransaction: u32,
    _: u32,
    _: *mut c_void,
) {
    if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        identity::subtransaction_aborted(subtransaction);
        changes::subtransaction_aborted();
        locks::subtransaction_aborted();
        statement::subtransaction_aborted(subtransaction);
        host::expected::forget_since(subtransaction);
    }
}

/// One of our tables may have been truncated, rewritten or dropped, which no snapshot shows.
unsafe extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
    if catalog::invalidate((relation != Oid::INVALID).then_some(relation)) {
        cache::forget(&Subject::Everything);
    }
}
