//! Where PostgreSQL calls in. The hooks are set when the library loads, so it needs no preloading.
//!
//! A hook that calls on to PostgreSQL holds nothing that needs dropping, so an error can jump straight over it.
//! What it had begun is put right by the abort callbacks.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, Oid, QueryDesc, SubXactEvent, XactEvent};

use crate::admin::statement;
use crate::admin::tracking::{creators, leftovers, rescan, views};
use crate::audit_log;
use crate::cache::freshness;
use crate::error::Result;
use crate::host::ddl::{self, foreign_keys, repair};
use crate::host::{distributed, in_hand, key_guards, reading};
use crate::identity::{running, shards, state};
use crate::pg::analyzed::Analyzed;
use crate::pg::citus::{self, Command};
use crate::pg::executor::Execution;
use crate::pg::planner::join::Join;
use crate::pg::planner::plan::{Plan, Source, Start};
use crate::pg::planner::query::Query;
use crate::pg::planner::table::Table;
use crate::pg::report::boundary;
use crate::pg::{session, settings, spi};
use crate::planner::{self, frequencies, joins, parents, restrict, search, unforced, variants};
use crate::store::{catalog, changes, locks};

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
        pub fn standard_ProcessUtility(
            statement: *mut pg_sys::PlannedStmt,
            text: *const c_char,
            is_shared: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            values: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            receiver: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
}

type TableHook =
    Option<unsafe extern "C-unwind" fn(*mut pg_sys::PlannerInfo, Oid, bool, *mut pg_sys::RelOptInfo)>;

unsafe extern "C" {
    static mut get_relation_info_hook: TableHook;
}

/// The hooks that other extensions had set.
struct Earlier {
    analysis: pg_sys::post_parse_analyze_hook_type,
    utility: pg_sys::ProcessUtility_hook_type,
    planner: pg_sys::planner_hook_type,
    paths: pg_sys::set_rel_pathlist_hook_type,
    joins: pg_sys::set_join_pathlist_hook_type,
    table: TableHook,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
    finish: pg_sys::ExecutorFinish_hook_type,
    function: pg_sys::fmgr_hook_type,
}

static EARLIER: OnceLock<Earlier> = OnceLock::new();

fn earlier<T>(pick: impl FnOnce(&Earlier) -> Option<T>) -> Option<T> {
    EARLIER.get().and_then(pick)
}

pub fn install() {
    crate::pg::report::trace_only_real_panics();
    crate::interrupt::install(crate::pg::check_for_interrupts);
    citus::library_loaded();
    settings::define();
    crate::cache::install();
    state::library_loaded();
    running::library_loaded();
    unforced::library_loaded();
    let nothing = std::ptr::null_mut();
    // SAFETY: this runs once, as the library loads, and each hook calls the one that it replaces.
    unsafe {
        EARLIER.get_or_init(|| Earlier {
            analysis: (&raw mut pg_sys::post_parse_analyze_hook).replace(Some(analyzed)),
            utility: (&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility)),
            planner: (&raw mut pg_sys::planner_hook).replace(Some(plan)),
            paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(paths_made)),
            joins: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths_made)),
            table: (&raw mut get_relation_info_hook).replace(Some(table_met)),
            start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start)),
            run: (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run)),
            finish: (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish)),
            function: (&raw mut pg_sys::fmgr_hook).replace(Some(definer_event)),
        });
        pg_sys::RegisterXactCallback(Some(transaction_event), nothing);
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), nothing);
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        let statistics = pg_sys::SysCacheIdentifier::STATRELATTINH as c_int;
        pg_sys::CacheRegisterSyscacheCallback(statistics, Some(statistics_changed), Datum::null());
    }
}

unsafe extern "C-unwind" fn analyzed(
    parser: *mut pg_sys::ParseState,
    query: *mut pg_sys::Query,
    jumble: *mut pg_sys::JumbleState,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        let utility = (*query).utilityStmt;
        if citus::is_serving() && !utility.is_null() && (*utility).type_ == pg_sys::NodeTag::T_VariableSetStmt
        {
            // With an id, pg_stat_statements would keep the coordinator's signed message.
            (*query).queryId = 0;
        }
        if let Some(hook) = earlier(|hooks| hooks.analysis) {
            hook(parser, query, jumble);
        }
        let statement = Analyzed::new(parser, query);
        if statement.is_our_own() {
            boundary(|| statement.exempt(|_| Ok(true)));
        } else if foreign_keys::is_validation(&statement) {
            boundary(|| foreign_keys::show_every_row(&statement));
            unforced::made();
        }
    }
}

#[allow(clippy::too_many_arguments, reason = "it is PostgreSQL's signature")]
unsafe extern "C-unwind" fn utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_shared: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    values: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        let is_from_client = context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        if citus::is_loaded()
            && boundary(|| {
                distributed::before_utility(Command::of((*statement).utilityStmt, text), is_from_client)
            })
        {
            return;
        }
        let is_truncate = (*(*statement).utilityStmt).type_ == pg_sys::NodeTag::T_TruncateStmt;
        let (next, entered) = (
            earlier(|hooks| hooks.utility).unwrap_or(standard::standard_ProcessUtility),
            running::enter_utility(),
        );
        next(statement, text, is_shared, context, values, environment, receiver, completion);
        unforced::perhaps_cached();
        if is_truncate {
            boundary(rescan::finish_truncation);
        }
        running::leave(entered);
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
        let is_for_shards = citus::is_loaded()
            && boundary(|| {
                if running::is_planning_for_shards() {
                    citus::mend_moved_policies(query);
                }
                Ok(citus::plans(query))
            });
        let (entered, has_row_security) = (running::enter_planning(is_for_shards), (*query).hasRowSecurity);
        let source = boundary(|| Ok((!is_for_shards).then(|| Source::of(query)).flatten()));
        let made_for = source.and_then(|_| boundary(|| parents::join(Query::new(query))));
        let plan = earlier(|hooks| hooks.planner).unwrap_or(standard::standard_planner)(
            query, text, options, values,
        );
        if let Some(source) = source {
            boundary(|| {
                made_for.into_iter().for_each(|caller| caller.is_assumed_by(Plan::new(plan)));
                planner::finish(Plan::new(plan), source, options);
                Ok(())
            });
        }
        if is_for_shards {
            boundary(|| citus::loaded_by_copy(query, plan).map_or(Ok(()), distributed::refuse_copy));
        }
        running::leave(entered);
        if has_row_security || (*plan).dependsOnRole {
            unforced::planned();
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
            if let Some(table) = Table::new(root, table) {
                joins::correct_paths(table);
                search::add_paths(table);
                parents::keep_policies_first(table);
                table.keep_sorts_here();
            }
            Ok(())
        });
    }
}

unsafe extern "C-unwind" fn table_met(
    root: *mut pg_sys::PlannerInfo,
    id: Oid,
    has_members: bool,
    info: *mut pg_sys::RelOptInfo,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        if let Some(hook) = earlier(|hooks| hooks.table) {
            hook(root, id, has_members, info);
        }
        boundary(|| {
            let table = Table::new(root, info).inspect(|table| table.guard_other_server());
            table.filter(|_| !running::is_planning_for_shards()).map_or(Ok(()), |table| {
                restrict::restrict(table).and_then(|()| audit_log::plan::restrict(table))
            })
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
        let is_inner = kind == pg_sys::JoinType::JOIN_INNER && (*(*details).sjinfo).jointype == kind;
        if let Some(join) = Join::first_met(root, join, [outer, inner], details).filter(|_| is_inner) {
            boundary(|| {
                joins::correct_rows(join);
                Ok(())
            });
        }
    }
}

unsafe extern "C-unwind" fn start(statement: *mut QueryDesc, flags: c_int) {
    // SAFETY: the arguments are PostgreSQL's, and the statement has not been started.
    unsafe {
        let entered = boundary(|| {
            let entered = running::enter_start(Execution::new(statement));
            variants::choose(Start::new(statement, flags)).map(|()| entered)
        });
        earlier(|hooks| hooks.start).unwrap_or(standard::standard_ExecutorStart)(statement, flags);
        boundary(|| {
            running::leave_start(entered);
            Ok(())
        });
    }
}

/// Runs one step of the executor, under the statement's own identity. Its changes are then judged: see [`statement`].
///
/// # Safety
/// The caller is a hook that was given `of`, and `step` holds nothing that needs dropping.
#[inline]
unsafe fn as_step(of: *mut QueryDesc, is_finishing: bool, step: impl FnOnce() + Copy) {
    // SAFETY: the caller's promise.
    unsafe {
        let execution = Execution::new(of);
        let (entered, reaching) = boundary(|| {
            let (entered, is_first) = running::enter_step(execution, is_finishing);
            if is_first && !is_finishing {
                reading::check(execution)?;
            }
            let reaching = if is_finishing { Default::default() } else { shards::enter(execution)? };
            if !is_finishing && execution.needs_parallel_mode() && !session::is_in_parallel_mode() {
                running::source().publish()?;
            }
            Ok((entered, reaching))
        });
        freshness::next_generation();
        statement::started();
        step();
        boundary(|| {
            shards::leave(reaching)?;
            running::leave_step(entered)?;
            unforced::discard_plans();
            if statement::ended() { statement::settle_ended() } else { Ok(()) }
        })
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
        let next = earlier(|hooks| hooks.run).unwrap_or(standard::standard_ExecutorRun);
        #[cfg(not(feature = "pg18"))]
        as_step(statement, false, || next(statement, direction, count, once));
        #[cfg(feature = "pg18")]
        as_step(statement, false, || next(statement, direction, count));
    }
}

/// AFTER triggers fire in this step.
unsafe extern "C-unwind" fn finish(statement: *mut QueryDesc) {
    // SAFETY: the argument is PostgreSQL's, and is passed on as it came.
    unsafe {
        as_step(statement, true, || {
            earlier(|hooks| hooks.finish).unwrap_or(standard::standard_ExecutorFinish)(statement)
        })
    }
}

/// PostgreSQL calls this around every function that is SECURITY DEFINER or has a SET clause.
unsafe extern "C-unwind" fn definer_event(
    event: pg_sys::FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    private: *mut Datum,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        if event == pg_sys::FmgrHookEventType::FHET_START {
            state::function_entered((*function).fn_oid);
            unforced::discard_plans();
        } else {
            state::function_left();
        }
        if let Some(hook) = earlier(|hooks| hooks.function) {
            hook(event, function, private);
        }
    }
}

/// Finishes what was put off until the commit. That may write to the app's tables, and so give rise to more.
fn before_commit() -> Result<()> {
    for tries in 0.. {
        // These rows may be visible only by a creator's role, which ends below.
        in_hand::before_commit()?;
        let has_worked = repair::before_commit()?
            | distributed::before_commit(tries == 0)?
            | rescan::before_commit()?
            | leftovers::before_commit()?
            | creators::before_commit()?
            | statement::before_commit()?;
        if !has_worked && !views::before_commit(tries)? {
            break;
        }
        spi::fire_deferred_triggers();
    }
    Ok(())
}

/// Forgets what this subtransaction and later ones had begun. Zero is the whole transaction.
fn roll_back(subtransaction: u32) {
    unforced::perhaps_cached();
    running::roll_back(subtransaction);
    shards::subtransaction_ended(subtransaction);
    distributed::roll_back(subtransaction);
    statement::roll_back(subtransaction);
    rescan::roll_back(subtransaction);
    leftovers::roll_back(subtransaction);
    creators::roll_back(subtransaction);
    ddl::roll_back(subtransaction);
    in_hand::roll_back(subtransaction);
    unforced::discard_plans();
}

unsafe extern "C-unwind" fn transaction_event(event: XactEvent::Type, _: *mut c_void) {
    match event {
        // SAFETY: PostgreSQL calls this, and an error here still aborts the transaction.
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => unsafe {
            boundary(before_commit)
        },
        XactEvent::XACT_EVENT_PARALLEL_PRE_COMMIT => {}
        _ => {
            state::transaction_ended();
            freshness::transaction_ended();
            locks::transaction_ended();
            views::transaction_ended();
            key_guards::transaction_ended();
            roll_back(0);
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
        state::subtransaction_aborted(subtransaction);
        changes::subtransaction_aborted();
        locks::subtransaction_aborted();
        roll_back(subtransaction);
    } else if event == SubXactEvent::SUBXACT_EVENT_COMMIT_SUB {
        shards::subtransaction_ended(subtransaction);
    }
}

unsafe extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
    let relation = (relation != Oid::INVALID).then_some(relation);
    variants::relation_changed(relation);
    if catalog::invalidate(relation) {
        freshness::table_changed();
    }
}

unsafe extern "C-unwind" fn statistics_changed(_: Datum, _: c_int, _: u32) {
    frequencies::statistics_changed();
}
