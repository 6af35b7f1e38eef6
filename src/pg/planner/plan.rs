//! A finished plan, and what can be kept inside one.
//!
//! PostgreSQL copies plans and frees them as it likes, so nothing about a plan can be kept beside it. Instead:
//! - numbers are entries of `invalItems`, with a cache id that no catalog has;
//! - the query that it was made from is a last range table entry, which no plan node reads;
//! - other plans made from that query are in that entry's unused `values_lists`.

use std::ffi::{CStr, c_char, c_void};

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, PlannedStmt, Query, QueryDesc, RangeTblEntry};

use crate::pg::{self, node, thrown};

// Planning runs the app's immutable functions.
unsafe extern "C-unwind" {
    fn pg_plan_query(
        query: *mut Query,
        text: *const c_char,
        options: i32,
        values: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt;
}

const FIRST_CACHE_ID: i32 = -0x7262_6163;
const SOURCE_ALIAS: &CStr = c"*pg_rbac source*";

/// Lists of numbers, each under a small key.
#[derive(Clone, Copy)]
pub struct Notes(pub(super) *mut *mut List);

impl Notes {
    /// In the order that they were added.
    #[inline]
    pub fn get(self, key: u8) -> impl Iterator<Item = u64> {
        // SAFETY: the pointer is to a list of PlanInvalItems. No caller adds to it while reading.
        let items = unsafe { node::slice(*self.0) }
            .iter()
            .map(|item| unsafe { &*item.cast::<pg_sys::PlanInvalItem>() });
        let mut halves = items
            .filter(move |item| item.cacheId == FIRST_CACHE_ID + i32::from(key))
            .map(|item| u64::from(item.hashValue));
        std::iter::from_fn(move || Some(halves.next()? << 32 | halves.next()?))
    }

    pub fn add(self, key: u8, number: u64) {
        for half in [number >> 32, number] {
            let (type_, cache) = (NodeTag::T_PlanInvalItem, FIRST_CACHE_ID + i32::from(key));
            let item =
                node::allocate(pg_sys::PlanInvalItem { type_, cacheId: cache, hashValue: half as u32 });
            // SAFETY: as above.
            unsafe { *self.0 = pg_sys::lappend(*self.0, item.cast()) }
        }
    }
}

/// A copy of a query as it was before planning, which destroys its input.
#[derive(Clone, Copy)]
pub struct Source(*mut Query);

impl Source {
    /// `None` if the query can hold no check on a table's rows.
    ///
    /// # Safety
    /// `query` is about to be planned.
    pub unsafe fn of(query: *mut Query) -> Option<Self> {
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
            may_check.then(|| Self(node::copy(query)))
        }
    }
}

#[derive(Clone, Copy)]
pub struct Plan(pub(super) *mut PlannedStmt);

impl Plan {
    /// # Safety
    /// A hook has been given `plan`, and the result is used only until that returns.
    pub unsafe fn new(plan: *mut PlannedStmt) -> Self {
        Self(plan)
    }

    #[inline]
    pub fn notes(self) -> Notes {
        // SAFETY: a field of the plan.
        Notes(unsafe { &raw mut (*self.0).invalItems })
    }

    /// For a plan that has just been made from `source`, with these cursor options.
    pub fn keep_source(self, source: Source, options: i32) {
        // SAFETY: an entry of this kind is skipped by the executor, and nothing refers to its position.
        unsafe {
            let entry = RangeTblEntry {
                type_: NodeTag::T_RangeTblEntry,
                rtekind: pg_sys::RTEKind::RTE_SUBQUERY,
                subquery: source.0,
                eref: pg_sys::makeAlias(SOURCE_ALIAS.as_ptr(), std::ptr::null_mut()),
                ctelevelsup: options as u32,
                ..Default::default()
            };
            (*self.0).rtable = pg_sys::lappend((*self.0).rtable, node::allocate(entry).cast());
        }
    }

    fn entries<'a>(self) -> impl DoubleEndedIterator<Item = &'a RangeTblEntry> {
        // SAFETY: a range table holds entries.
        unsafe { node::slice((*self.0).rtable) }
            .iter()
            .map(|entry| unsafe { &*entry.cast::<RangeTblEntry>() })
    }

    /// `None` if it has no source.
    pub fn family(self) -> Option<Family> {
        // SAFETY: a range table holds entries. The planner clears the subquery of every entry but ours.
        unsafe {
            let is_ours = |entry: &*mut RangeTblEntry| {
                !(**entry).subquery.is_null()
                    && (**entry)
                        .eref
                        .as_ref()
                        .is_some_and(|alias| CStr::from_ptr(alias.aliasname) == SOURCE_ALIAS)
            };
            let entry = node::slice((*self.0).rtable).iter().map(|entry| entry.cast()).rfind(is_ours)?;
            Some(Family { first: self, entry })
        }
    }

    /// The tables that have to be locked before it runs, each with its mode.
    pub fn locks(self) -> impl Iterator<Item = (Oid, u32)> {
        let tables = self.entries().filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION);
        tables.map(|entry| (entry.relid, entry.rellockmode as u32))
    }

    /// The relations whose changes make it useless.
    pub fn relations(self) -> Vec<Oid> {
        // SAFETY: the list is of ids.
        unsafe { node::ids((*self.0).relationOids) }
    }

    /// Whether it is good for later transactions and other database roles.
    pub fn is_lasting(self) -> bool {
        // SAFETY: plain fields.
        unsafe { !(*self.0).transientPlan && !(*self.0).dependsOnRole }
    }
}

/// A plan that PostgreSQL knows of, and the others that have been made from its source.
#[derive(Clone, Copy)]
pub struct Family {
    pub first: Plan,
    entry: *mut RangeTblEntry,
}

impl Family {
    pub fn others(self) -> Vec<Plan> {
        // SAFETY: only `keep` adds to this list.
        unsafe { node::slice((*self.entry).values_lists) }.iter().map(|plan| Plan(plan.cast())).collect()
    }

    /// Plans the source again, for a statement to run. If `is_kept` says so, the new plan joins the family, and PostgreSQL
    /// then discards them all when anything changes that it rests on.
    pub fn plan_for(self, statement: Start, is_kept: impl FnOnce(Plan) -> bool) {
        // SAFETY: a kept plan is copied into the first one's memory context, and any other into the statement's, so each
        // outlives this run.
        pg::scratch(|| unsafe {
            let (entry, first) = (self.entry, self.first.0);
            let options = (*entry).ctelevelsup as i32
                | if statement.scrolls { pg_sys::CURSOR_OPT_SCROLL as i32 } else { 0 };
            let (source, text) = (node::copy((*entry).subquery), (*statement.description).sourceText);
            let made = Plan(thrown::intact(|| pg_plan_query(source, text, options, std::ptr::null_mut())));
            let is_kept = is_kept(made);
            let owner: *mut c_void = if is_kept { first.cast() } else { statement.description.cast() };
            let working = pg_sys::MemoryContextSwitchTo(pg_sys::GetMemoryChunkContext(owner));
            let plan = node::copy(made.0);
            if is_kept {
                (*first).relationOids =
                    pg_sys::list_concat_unique_oid((*first).relationOids, (*plan).relationOids);
                (*entry).values_lists = pg_sys::lappend((*entry).values_lists, plan.cast());
            }
            pg_sys::MemoryContextSwitchTo(working);
            statement.run(Plan(plan));
        });
    }
}

/// A statement that is about to start.
#[derive(Clone, Copy)]
pub struct Start {
    description: *mut QueryDesc,
    /// Whether it may be asked to go backward.
    pub scrolls: bool,
}

impl Start {
    /// # Safety
    /// The arguments are those of `ExecutorStart_hook`, and the result is used only before the executor has started.
    pub unsafe fn new(description: *mut QueryDesc, flags: i32) -> Self {
        Self { description, scrolls: flags & pg_sys::EXEC_FLAG_BACKWARD as i32 != 0 }
    }

    #[inline]
    pub fn plan(self) -> Plan {
        // SAFETY: a plain field.
        Plan(unsafe { (*self.description).plannedstmt })
    }

    /// `plan` is of the family of its own.
    pub fn run(self, plan: Plan) {
        // SAFETY: a plain field. The plan lasts as long as the one that it replaces.
        unsafe { (*self.description).plannedstmt = plan.0 }
    }
}

/// Has every cached plan made again before it is next used.
pub fn discard_all() {
    // SAFETY: it only marks cached plans as invalid, and cannot fail. A postmaster has none.
    unsafe { pg_sys::ResetPlanCache() }
}
