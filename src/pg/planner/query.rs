//! A statement that is about to be planned, and the policies on its tables.

use pgrx::pg_sys::{self, FromExpr, Node, NodeTag, Oid, RangeTblEntry, SubLinkType};

use super::expr::{Expr, Junction, all_in, list_of};
use crate::pg::node;

/// One level of a query.
#[derive(Clone, Copy)]
pub struct Query(*mut pg_sys::Query);

/// A table in a query's FROM.
#[derive(Clone, Copy)]
pub struct Mention {
    /// What points at its `RangeTblRef`.
    place: *mut *mut Node,
    entry: *mut RangeTblEntry,
}

pub(super) unsafe extern "C-unwind" fn is_leaky(function: Oid, _: *mut std::ffi::c_void) -> bool {
    // SAFETY: a catalog look-up by id.
    !unsafe { pg_sys::get_func_leakproof(function) }
}

impl Query {
    /// # Safety
    /// The planner's hook has been given `query`, and the result is used only until that passes it on.
    pub unsafe fn new(query: *mut pg_sys::Query) -> Self {
        Self(query)
    }

    fn fields<'a>(self) -> &'a pg_sys::Query {
        // SAFETY: no caller holds this across a change to the query.
        unsafe { &*self.0 }
    }

    fn entries(self) -> Vec<*mut RangeTblEntry> {
        // SAFETY: a range table holds entries.
        unsafe { node::slice(self.fields().rtable) }.iter().map(|entry| entry.cast()).collect()
    }

    pub fn has_subqueries(self) -> bool {
        // SAFETY: a plain field.
        let is_subquery =
            |entry: *mut RangeTblEntry| unsafe { (*entry).rtekind == pg_sys::RTEKind::RTE_SUBQUERY };
        self.fields().hasSubLinks
            || !self.fields().cteList.is_null()
            || self.entries().into_iter().any(is_subquery)
    }

    /// Whether this level neither writes nor locks rows.
    pub fn only_reads(self) -> bool {
        self.fields().commandType == pg_sys::CmdType::CMD_SELECT && self.fields().rowMarks.is_null()
    }

    /// The nodes of a tree, but for the policies of its tables and what `is_closed` picks.
    pub(super) fn nodes(top: *mut Node, is_closed: impl Fn(*mut Node) -> bool) -> Vec<*mut Node> {
        let (mut found, mut waiting, mut policies) = (Vec::new(), vec![top], Vec::<*mut Node>::new());
        while let Some(next) = waiting.pop() {
            if is_closed(next) || policies.contains(&next) {
                continue;
            }
            found.push(next);
            // SAFETY: each is a node of an analyzed query.
            unsafe {
                if (*next).type_ == NodeTag::T_Query {
                    policies.extend(
                        Self(next.cast())
                            .entries()
                            .iter()
                            .map(|entry| (**entry).securityQuals.cast::<Node>()),
                    );
                }
                node::add_children(next, &mut waiting);
            }
        }
        found
    }

    /// This level and all below it that the statement itself has.
    pub fn levels(self) -> Vec<Self> {
        let queries = Self::nodes(self.0.cast(), |_| false).into_iter();
        queries
            .filter(|node| Expr(*node).view::<()>(NodeTag::T_Query).is_some())
            .map(|node| Self(node.cast()))
            .collect()
    }

    /// Whether something that can fail, or is not LEAKPROOF, may run for a row before all joins are done.
    pub fn may_leak(self) -> bool {
        unsafe extern "C-unwind" fn is_mutable(function: Oid, _: *mut std::ffi::c_void) -> bool {
            // SAFETY: a catalog look-up by id.
            unsafe {
                pg_sys::func_volatile(function) as u8 != pg_sys::PROVOLATILE_IMMUTABLE
                    || pg_sys::get_func_retset(function)
            }
        }
        // SAFETY: each node is read as its tag says.
        unsafe {
            let calls = |node: *mut Node, test| {
                pg_sys::check_functions_in_node(node, Some(test), std::ptr::null_mut())
            };
            let has = |node: *mut Node, test: &dyn Fn(*mut Node) -> bool| {
                Self::nodes(node, |_| false).into_iter().any(test)
            };
            let is_value = |node: *mut Node| {
                matches!((*node).type_, NodeTag::T_Var | NodeTag::T_Param | NodeTag::T_CaseTestExpr)
            };
            // What the planner works out fails for every caller or for none. Anything else is reached only for some rows.
            let runs_late = |node: *mut Node| match (*node).type_ {
                NodeTag::T_Const | NodeTag::T_List | NodeTag::T_RelabelType => false,
                NodeTag::T_FuncExpr | NodeTag::T_OpExpr | NodeTag::T_CoerceViaIO => calls(node, is_mutable),
                _ => true,
            };
            let leaks = |node: *mut Node| match (*node).type_ {
                NodeTag::T_Query
                | NodeTag::T_List
                | NodeTag::T_FromExpr
                | NodeTag::T_JoinExpr
                | NodeTag::T_TargetEntry
                | NodeTag::T_CommonTableExpr
                | NodeTag::T_Var
                | NodeTag::T_Param
                | NodeTag::T_BoolExpr
                | NodeTag::T_NullTest
                | NodeTag::T_BooleanTest
                | NodeTag::T_RelabelType
                | NodeTag::T_CaseWhen
                | NodeTag::T_CaseExpr
                | NodeTag::T_CaseTestExpr
                | NodeTag::T_CoalesceExpr
                | NodeTag::T_SQLValueFunction
                | NodeTag::T_RangeTblRef
                | NodeTag::T_SortGroupClause
                | NodeTag::T_CollateExpr => false,
                NodeTag::T_RangeTblEntry => has(node, &is_value),
                NodeTag::T_ArrayExpr => (*node.cast::<pg_sys::ArrayExpr>()).multidims,
                NodeTag::T_FuncExpr if (*node.cast::<pg_sys::FuncExpr>()).funcid == pg_sys::F_NOW.into() => {
                    false
                }
                // Any other kind fails on a second row.
                NodeTag::T_SubLink => {
                    ![SubLinkType::EXISTS_SUBLINK, SubLinkType::ANY_SUBLINK, SubLinkType::ALL_SUBLINK]
                        .contains(&(*node.cast::<pg_sys::SubLink>()).subLinkType)
                }
                NodeTag::T_OpExpr
                | NodeTag::T_FuncExpr
                | NodeTag::T_ScalarArrayOpExpr
                | NodeTag::T_DistinctExpr
                | NodeTag::T_RowCompareExpr
                    if !calls(node, is_leaky) =>
                {
                    false
                }
                _ => has(node, &runs_late),
            };
            // What the statement returns is worked out last, unless rows are sorted or grouped by it. So are its aggregates.
            let results = node::slice(self.fields().targetList);
            let is_late = |node: *mut Node| {
                (*node).type_ == NodeTag::T_Aggref
                    || results.contains(&node) && (*node.cast::<pg_sys::TargetEntry>()).ressortgroupref == 0
            };
            // A subquery may run for a row that a join has yet to drop, and so nothing in it comes late.
            let computes = |query: &pg_sys::Query| {
                query.hasAggs
                    || query.hasWindowFuncs
                    || !query.limitCount.is_null()
                    || !query.limitOffset.is_null()
            };
            let is_risky = |level: Self| {
                level.0 != self.0 && computes(level.fields())
                    || Self::nodes(level.0.cast(), is_late).into_iter().any(leaks)
            };
            self.levels().into_iter().any(is_risky)
        }
    }

    /// The tables that it reads.
    pub fn mentions(self) -> Vec<Mention> {
        let (entries, mut found) = (self.entries(), Vec::new());
        // SAFETY: each node is read as its tag says, and a reference is to one of the entries.
        unsafe {
            let mut waiting = vec![(&raw mut (*self.0).jointree).cast::<*mut Node>()];
            while let Some(place) = waiting.pop() {
                match (*place).as_ref().map(|node| node.type_) {
                    Some(NodeTag::T_FromExpr) => {
                        let items = node::slice((*(*place).cast::<FromExpr>()).fromlist).iter().rev();
                        waiting.extend(items.map(|item| std::ptr::from_ref(item).cast_mut()));
                    }
                    Some(NodeTag::T_JoinExpr) => {
                        let join = (*place).cast::<pg_sys::JoinExpr>();
                        waiting.extend([&raw mut (*join).rarg, &raw mut (*join).larg]);
                    }
                    Some(NodeTag::T_RangeTblRef) => {
                        let entry = entries[(*(*place).cast::<pg_sys::RangeTblRef>()).rtindex as usize - 1];
                        found.extend(
                            ((*entry).rtekind == pg_sys::RTEKind::RTE_RELATION)
                                .then_some(Mention { place, entry }),
                        );
                    }
                    _ => {}
                }
            }
        }
        found
    }

    /// Its tables, if it is `SELECT FROM a, b, ... WHERE ...` and no more.
    pub fn plain_tables(self) -> Option<Vec<Oid>> {
        let (query, mentions) = (self.fields(), self.mentions());
        let lists =
            [query.targetList, query.cteList, query.groupClause, query.groupingSets, query.distinctClause];
        let is_plain = lists.iter().all(|list| list.is_null())
            && [query.limitCount, query.limitOffset, query.havingQual, query.setOperations]
                .iter()
                .all(|node| node.is_null())
            && mentions.iter().map(|table| table.entry).eq(self.entries());
        // SAFETY: plain fields.
        is_plain.then(|| mentions.iter().map(|table| unsafe { (*table.entry).relid }).collect())
    }

    pub fn conditions(self) -> Vec<Expr> {
        // SAFETY: a plain field.
        let all = unsafe { (*self.fields().jointree).quals };
        if all.is_null() { Vec::new() } else { Expr(all).split(Junction::And) }
    }

    pub fn set_conditions(self, conditions: Vec<Expr>) {
        // SAFETY: a plain field.
        unsafe { (*self.fields().jointree).quals = Expr::join(Junction::And, conditions).0 }
    }
}

impl Mention {
    pub fn policies(self) -> Vec<Expr> {
        // SAFETY: until the planner has begun, the list holds conditions.
        unsafe { all_in((*self.entry).securityQuals) }
    }

    pub fn set_policies(self, policies: impl IntoIterator<Item = Expr>) {
        // SAFETY: a plain field.
        unsafe { (*self.entry).securityQuals = list_of(policies) }
    }

    /// Makes it `(SELECT ... FROM it WHERE condition)`, on whichever side of a join it is.
    pub fn filter_by(self, condition: Expr) {
        // SAFETY: a FromExpr can stand wherever a table does.
        unsafe { *self.place = pg_sys::makeFromExpr(node::list([*self.place]), condition.0).cast() }
    }
}

impl Expr {
    /// The query of `EXISTS (...)`.
    pub fn existence(self) -> Option<Query> {
        let link = self.view::<pg_sys::SubLink>(NodeTag::T_SubLink)?;
        (link.subLinkType == pg_sys::SubLinkType::EXISTS_SUBLINK).then(|| Query(link.subselect.cast()))
    }

    /// A condition of a subquery, as one of the query above it, in which the same tables come `offset` places later.
    pub fn raised(self, offset: usize) -> Self {
        let copy = self.copy();
        // SAFETY: these renumber the columns of a fresh copy.
        unsafe {
            pg_sys::OffsetVarNodes(copy.0, offset as i32, 0);
            pg_sys::IncrementVarSublevelsUp(copy.0, -1, 1);
        }
        copy
    }
}
