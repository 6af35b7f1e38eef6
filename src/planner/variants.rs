//! One plan for each class of caller, behind one cached statement.
//!
//! PostgreSQL copies plans and frees them as it likes, so all of this is kept inside the plan:
//! - its assumptions, as entries of `invalItems` with a cache id that no catalog has;
//! - the query that it was made from, as a last range table entry that no plan node reads;
//! - the other plans made from that query, in that entry's unused `values_lists`.
//!
//! PostgreSQL locks and watches only what the first plan uses, so another is kept only if it uses nothing more.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};

use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlannedStmt, Query, RangeTblEntry};
use rustc_hash::FxHashSet;

use super::breadth::Assumption;
use crate::error::Result;
use crate::pg::{self, node, snapshot, thrown};

// Planning runs the app's immutable functions.
unsafe extern "C-unwind" {
    fn pg_plan_query(
        query: *mut Query,
        text: *const c_char,
        options: i32,
        values: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt;
}

const ASSUMPTION_CACHE_ID: i32 = -0x7262_6163;
const SOURCE_ALIAS: &CStr = c"*pg_rbac source*";
const MOST_VARIANTS: usize = 16;

/// # Safety
/// `root` is the planner's.
pub unsafe fn record(root: *mut pg_sys::PlannerInfo, assumption: Assumption) {
    // SAFETY: the list is of PlanInvalItems, and the planner copies it into the plan.
    unsafe {
        let items = &mut (*(*root).glob).invalItems;
        if !assumptions(*items).any(|known| known == assumption) {
            let item = pg_sys::PlanInvalItem {
                type_: NodeTag::T_PlanInvalItem,
                cacheId: ASSUMPTION_CACHE_ID,
                hashValue: assumption.0,
            };
            *items = pg_sys::lappend(*items, node::allocate(item).cast());
        }
    }
}

/// # Safety
/// `items` is a list of PlanInvalItems.
unsafe fn assumptions(items: *mut pg_sys::List) -> impl Iterator<Item = Assumption> {
    // SAFETY: the caller's promise.
    let items = unsafe { node::items(items) }
        .into_iter()
        .map(|item| unsafe { *item.cast::<pg_sys::PlanInvalItem>() });
    items.filter(|item| item.cacheId == ASSUMPTION_CACHE_ID).map(|item| Assumption(item.hashValue))
}

/// A copy of `query` if its plan may come to depend on the caller, and else null. The planner destroys its input.
///
/// # Safety
/// `query` is about to be planned.
pub unsafe fn source_of(query: *mut Query) -> *mut Query {
    // SAFETY: the caller's promise, and each node is read as its tag says.
    unsafe {
        // Any function that is not built in may be a check, or be inlined as one.
        let calls_added_function = |tree: *mut Node| {
            node::cast::<pg_sys::FuncExpr>(tree, NodeTag::T_FuncExpr)
                .is_some_and(|call| call.funcid.to_u32() >= pg_sys::FirstNormalObjectId)
        };
        let reads_tables = !(*query).rtable.is_null() || (*query).hasSubLinks;
        let may_check =
            reads_tables && ((*query).hasRowSecurity || node::any_in_query(query, calls_added_function));
        if may_check { node::copy(query) } else { std::ptr::null_mut() }
    }
}

/// # Safety
/// `plan` was just made from the query that `source` is a copy of, with these cursor options.
pub unsafe fn keep_source(plan: *mut PlannedStmt, source: *mut Query, options: i32) {
    // SAFETY: an entry of this kind is skipped by the executor, and nothing refers to its position.
    unsafe {
        if assumptions((*plan).invalItems).next().is_some() {
            super::partitions::keep_default_partitions(plan);
            let entry = RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: pg_sys::RTEKind::RTE_SUBQUERY,
                subquery: source,
                eref: pg_sys::makeAlias(SOURCE_ALIAS.as_ptr(), std::ptr::null_mut()),
                ctelevelsup: options as u32,
                ..Default::default()
            };
            (*plan).rtable = pg_sys::lappend((*plan).rtable, node::allocate(entry).cast());
        }
    }
}

/// # Safety
/// `plan` is a plan.
unsafe fn source_entry(plan: *mut PlannedStmt) -> Option<*mut RangeTblEntry> {
    // SAFETY: a range table holds entries. The planner clears the subquery of every entry but ours.
    unsafe {
        let last = node::items((*plan).rtable).pop()?.cast::<RangeTblEntry>();
        let is_named =
            || (*last).eref.as_ref().is_some_and(|alias| CStr::from_ptr(alias.aliasname) == SOURCE_ALIAS);
        (!(*last).subquery.is_null() && is_named()).then_some(last)
    }
}

/// # Safety
/// `plan` is a plan.
unsafe fn suits_caller(plan: *mut PlannedStmt) -> Result<bool> {
    // SAFETY: the caller's promise.
    for assumption in unsafe { assumptions((*plan).invalItems) } {
        if !assumption.holds()? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The relations whose changes invalidate a plan, and each lock that is taken before it runs.
///
/// # Safety
/// `plan` is a plan.
unsafe fn uses(plan: *mut PlannedStmt) -> FxHashSet<(Oid, Option<i32>)> {
    // SAFETY: the one list holds ids, and the other range table entries.
    unsafe {
        let entries = node::items((*plan).rtable).into_iter().map(|entry| &*entry.cast::<RangeTblEntry>());
        let tables = entries.filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION);
        let watched = node::ids((*plan).relationOids).into_iter().map(|id| (id, None));
        watched.chain(tables.map(|entry| (entry.relid, Some(entry.rellockmode)))).collect()
    }
}

thread_local! {
    static HAS_RESET_PLANS: Cell<bool> = const { Cell::new(false) };
}

/// Points a statement that is about to start at the plan for its caller's class, and makes that plan if need be.
///
/// # Safety
/// `statement` has not been started.
pub unsafe fn choose(statement: *mut pg_sys::QueryDesc, flags: i32) -> Result<()> {
    // SAFETY: a kept variant is copied into the first plan's memory context, and any other into the statement's,
    // so each outlives this run.
    unsafe {
        let first = (*statement).plannedstmt;
        if assumptions((*first).invalItems).next().is_none() || !snapshot::is_set() {
            return Ok(());
        }
        let Some(entry) = source_entry(first) else {
            // The library was loaded while this plan was being made. It suits this run, and must not be run again.
            if !HAS_RESET_PLANS.replace(true) {
                pg_sys::ResetPlanCache();
            }
            return Ok(());
        };
        let scrolls = flags & pg_sys::EXEC_FLAG_BACKWARD as i32 != 0;
        let kept = node::items((*entry).values_lists);
        for plan in [first].into_iter().chain(kept.iter().filter(|_| !scrolls).map(|plan| plan.cast())) {
            if suits_caller(plan)? {
                (*statement).plannedstmt = plan;
                return Ok(());
            }
        }
        let options =
            (*entry).ctelevelsup as i32 | if scrolls { pg_sys::CURSOR_OPT_SCROLL as i32 } else { 0 };
        (*statement).plannedstmt = pg::scratch(|| {
            let (source, text) = (node::copy((*entry).subquery), (*statement).sourceText);
            let plan = thrown::intact(|| pg_plan_query(source, text, options, std::ptr::null_mut()));
            let is_lasting = !(*plan).transientPlan && !(*plan).dependsOnRole;
            let keep =
                !scrolls && is_lasting && kept.len() < MOST_VARIANTS && uses(plan).is_subset(&uses(first));
            let owner: *mut c_void = if keep { first.cast() } else { statement.cast() };
            let working = pg_sys::MemoryContextSwitchTo(pg_sys::GetMemoryChunkContext(owner));
            let plan = node::copy(plan);
            if keep {
                (*entry).values_lists = pg_sys::lappend((*entry).values_lists, plan.cast());
            }
            pg_sys::MemoryContextSwitchTo(working);
            plan
        });
        Ok(())
    }
}
