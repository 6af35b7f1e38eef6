//! One plan for each class of caller, behind one cached statement.
//!
//! PostgreSQL copies plans and frees them as it likes, so all of this is kept inside the plan:
//! - its assumptions, as entries of `invalItems` with a cache id that no catalog has;
//! - the query that it was made from, as a last range table entry that no plan node reads;
//! - the other plans made from that query, in that entry's unused `values_lists`.
//!
//! They all read the same tables, so whatever invalidates or locks the first plan does so for the rest.

use std::cell::Cell;
use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, Node, NodeTag, PlannedStmt, Query, RangeTblEntry};

use super::breadth::Assumption;
use crate::error::Result;
use crate::pg::{self, node, snapshot};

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

/// Finds a call of any function that is not built in: a check, or something that may be inlined as one.
unsafe extern "C-unwind" fn calls_added_function(tree: *mut Node, nothing: *mut c_void) -> bool {
    // SAFETY: this is a walker, called with null or a node. It is called by PostgreSQL or from `source_of`.
    unsafe {
        pg::report::boundary(|| {
            Ok(match tree.as_ref().map(|tree| tree.type_) {
                None | Some(NodeTag::T_Var | NodeTag::T_Const) => false,
                Some(NodeTag::T_Query) => {
                    pg_sys::query_tree_walker(tree.cast(), Some(calls_added_function), nothing, 0)
                }
                Some(NodeTag::T_FuncExpr)
                    if (*tree.cast::<pg_sys::FuncExpr>()).funcid.to_u32() >= pg_sys::FirstNormalObjectId =>
                {
                    true
                }
                Some(_) => pg_sys::expression_tree_walker(tree, Some(calls_added_function), nothing),
            })
        })
    }
}

/// A copy of `query` if its plan may come to depend on the caller, and else null. The planner destroys its input.
///
/// # Safety
/// `query` is about to be planned, and the caller holds nothing that needs dropping.
pub unsafe fn source_of(query: *mut Query) -> *mut Query {
    SEES_PLANNING.set(true);
    // SAFETY: the caller's promise.
    unsafe {
        let reads_tables = !(*query).rtable.is_null() || (*query).hasSubLinks;
        let may_check = reads_tables
            && ((*query).hasRowSecurity || calls_added_function(query.cast(), std::ptr::null_mut()));
        pg::report::boundary(|| Ok(if may_check { node::copy(query) } else { std::ptr::null_mut() }))
    }
}

/// # Safety
/// `plan` was just made from the query that `source` is a copy of, with these cursor options.
pub unsafe fn keep_source(plan: *mut PlannedStmt, source: *mut Query, options: i32) {
    // SAFETY: an entry of this kind is skipped by the executor, and nothing refers to its position.
    unsafe {
        if assumptions((*plan).invalItems).next().is_some() {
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

thread_local! {
    static HAS_RESET_PLANS: Cell<bool> = const { Cell::new(false) };
    static SEES_PLANNING: Cell<bool> = const { Cell::new(false) };
}

/// False while the query that loaded the library is being planned, which began before the hook was set.
pub fn sees_planning() -> bool {
    SEES_PLANNING.get()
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
            let plan = pg_sys::pg_plan_query(
                node::copy((*entry).subquery),
                (*statement).sourceText,
                options,
                std::ptr::null_mut(),
            );
            let keep =
                !scrolls && !(*plan).transientPlan && !(*plan).dependsOnRole && kept.len() < MOST_VARIANTS;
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
