//! What the planner knows about the table that a check is on, and two nudges to its paths.

use pgrx::pg_sys::{self, Node, NodeTag, PlannerInfo, RelOptInfo};

use crate::pg::node;
use crate::store::catalog::Catalog;

/// The position of `scope` in `rbac_internal.audit`.
const AUDIT_SCOPE_COLUMN: i16 = 4;
/// The rows of a page of the audit log, as a guess.
const PAGE_ROWS: f64 = 50.0;

/// # Safety
/// `expression` is an expression.
unsafe fn column<'a>(expression: *mut Node) -> Option<&'a pg_sys::Var> {
    // SAFETY: the caller's promise.
    unsafe { node::cast::<pg_sys::Var>(node::uncast(expression), NodeTag::T_Var) }
        .filter(|column| column.varlevelsup == 0)
}

/// # Safety
/// `root` is the planner's, and `column` is of its query.
unsafe fn table_of<'a>(root: *mut PlannerInfo, column: &pg_sys::Var) -> Option<&'a mut RelOptInfo> {
    // SAFETY: the array has that many entries, each null or a relation.
    unsafe {
        let is_known = (1..(*root).simple_rel_array_size).contains(&column.varno);
        is_known.then(|| (*(*root).simple_rel_array.add(column.varno as usize)).as_mut())?
    }
}

/// The column that `clause` sets equal to a value, or to one of a list.
///
/// # Safety
/// `clause` is an expression.
pub unsafe fn equated<'a>(clause: *mut Node) -> Option<&'a pg_sys::Var> {
    // SAFETY: each node is read as its tag says.
    unsafe {
        let list = node::cast::<pg_sys::ScalarArrayOpExpr>(clause, NodeTag::T_ScalarArrayOpExpr)
            .filter(|list| list.useOr);
        let single =
            node::cast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr).map(|single| (single.opno, single.args));
        let (operator, sides) = single.or(list.map(|list| (list.opno, list.args)))?;
        let &[left, right] = node::items(sides).as_slice() else { return None };
        let is_equality = pg_sys::get_oprrest(operator) == pg_sys::F_EQSEL.into();
        let fixes = |one: *mut Node, other: *mut Node| {
            column(one).filter(|_| is_equality && !pg_sys::contain_var_clause(other))
        };
        fixes(left, right).or(fixes(right, left))
    }
}

/// Whether the query fixes the check's scope column, or a unique column of the same table.
///
/// # Safety
/// `root` is the planner's, and the expressions are of its query.
pub unsafe fn is_pinned(
    root: *mut PlannerInfo,
    arguments: &[*mut Node],
    scope: Option<*mut Node>,
    is_audit: bool,
) -> bool {
    // SAFETY: a relation's restrictions are RestrictInfos.
    unsafe {
        let scope = scope.and_then(|scope| column(scope));
        let any_column = scope.or_else(|| arguments.iter().find_map(|argument| column(*argument)));
        let Some(table) = any_column.and_then(|column| table_of(root, column)) else { return false };
        node::items(table.baserestrictinfo).into_iter().any(|restriction| {
            equated((*restriction.cast::<pg_sys::RestrictInfo>()).clause.cast()).is_some_and(|fixed| {
                scope.is_some_and(|scope| scope.varattno == fixed.varattno)
                    || (is_audit && fixed.varattno == AUDIT_SCOPE_COLUMN)
                    || pg_sys::has_unique_index(table, fixed.varattno)
            })
        })
    }
}

/// # Safety
/// `root` is the planner's, and `expression` is of its query.
pub unsafe fn distinct_values(root: *mut PlannerInfo, expression: *mut Node, table: i32) -> f64 {
    let (mut statistics, mut is_guess) = (pg_sys::VariableStatData::default(), false);
    // SAFETY: this is the protocol of selfuncs.h, which ends with ReleaseVariableStats.
    unsafe {
        pg_sys::examine_variable(root, expression, table, &mut statistics);
        let distinct = pg_sys::get_variable_numdistinct(&mut statistics, &mut is_guess);
        if let Some(release) = statistics.freefunc.filter(|_| !statistics.statsTuple.is_null()) {
            release(statistics.statsTuple);
        }
        distinct.max(1.0)
    }
}

/// A security barrier hides the outer LIMIT from the view inside it. This keeps the paths that start fast, so that
/// the outer query can still pick one.
///
/// # Safety
/// `root` is the planner's, and `argument` is of its query.
pub unsafe fn prefer_fast_start(root: *mut PlannerInfo, argument: *mut Node) {
    // SAFETY: the caller's promise. The table's paths are not made yet.
    unsafe {
        if let Some(table) = column(argument).and_then(|column| table_of(root, column)) {
            table.consider_startup = true;
            if (*root).tuple_fraction == 0.0 {
                (*root).tuple_fraction = PAGE_ROWS;
            }
        }
    }
}

/// Whether a clause is a call of one of the functions that [`super::support`] answers for.
///
/// # Safety
/// `clause` is an expression.
pub unsafe fn is_check(clause: *mut Node) -> bool {
    // SAFETY: the node is read as its tag says, and the rest are catalog look-ups by id.
    unsafe {
        node::cast::<pg_sys::FuncExpr>(clause, NodeTag::T_FuncExpr).is_some_and(|call| {
            let support = pg_sys::get_func_support(call.funcid);
            support.to_u32() >= pg_sys::FirstNormalObjectId
                && Catalog::get().is_ok_and(|catalog| pg_sys::get_func_namespace(support) == catalog.schema)
        })
    }
}

/// # Safety
/// `clause` is an IndexClause.
unsafe fn is_our_list(clause: *mut Node) -> bool {
    // SAFETY: an index clause points at the restriction that it was derived from.
    unsafe { is_check((*(*clause.cast::<pg_sys::IndexClause>()).rinfo).clause.cast()) }
}

/// On the inner side of a join on the scope column, each outer row names one scope. Searching for the whole list as
/// well would cost one descent for each of the caller's scopes.
///
/// # Safety
/// `path` is a path of `root`'s query.
unsafe fn drop_list_beside_join(root: *mut PlannerInfo, path: *mut Node) {
    // SAFETY: the path is read as its tag says.
    unsafe {
        let Some(index) = node::cast::<pg_sys::IndexPath>(path, NodeTag::T_IndexPath) else { return };
        let (ours, others): (Vec<_>, Vec<_>) =
            node::items(index.indexclauses).into_iter().partition(|clause| is_our_list(*clause));
        if !ours.is_empty()
            && others.iter().any(|clause| (*clause.cast::<pg_sys::IndexClause>()).indexcol == 0)
        {
            let index = path.cast::<pg_sys::IndexPath>();
            (*index).indexclauses = node::list(others);
            // The number of outer rows is not known here, and one is the costliest case.
            let with_list = ((*index).path.startup_cost, (*index).path.total_cost);
            pg_sys::cost_index(index, root, 1.0, false);
            if (*index).path.total_cost > with_list.1 {
                ((*index).path.startup_cost, (*index).path.total_cost) = with_list;
            }
        }
    }
}

/// The planner takes the list to be independent of a join on another column, and may build its bitmap again for each
/// outer row. Rows that are joined are nearly always of one tenant, so it removes next to nothing. Returns the join's
/// own bitmap, if that is the smaller.
///
/// # Safety
/// `bitmap` is a path.
unsafe fn without_list_bitmap(bitmap: *mut Node) -> Option<*mut Node> {
    // SAFETY: each path is read as its tag says.
    unsafe {
        let both =
            node::items(node::cast::<pg_sys::BitmapAndPath>(bitmap, NodeTag::T_BitmapAndPath)?.bitmapquals);
        let &[a, b] = both.as_slice() else { return None };
        [(a, b), (b, a)].into_iter().find_map(|(list, join)| {
            let [ours, theirs] =
                [list, join].map(|path| node::cast::<pg_sys::IndexPath>(path, NodeTag::T_IndexPath));
            let (ours, theirs) = ours.zip(theirs)?;
            let is_list = ours.path.param_info.is_null()
                && node::items(ours.indexclauses).into_iter().any(|clause| is_our_list(clause));
            (is_list && theirs.indexselectivity <= ours.indexselectivity).then_some(join)
        })
    }
}

/// Takes our list out of the inner paths of joins that are better off without it. The check is then a filter, as is
/// any restriction that no index answers.
///
/// # Safety
/// `table` is a relation of `root`'s query whose paths have just been made.
pub unsafe fn drop_needless_lists(root: *mut PlannerInfo, table: *mut RelOptInfo) {
    // SAFETY: each path is read as its tag says.
    unsafe {
        for path in node::items((*table).pathlist)
            .into_iter()
            .filter(|path| !(*path.cast::<pg_sys::Path>()).param_info.is_null())
        {
            if (*path).type_ != NodeTag::T_BitmapHeapPath {
                drop_list_beside_join(root, path);
                continue;
            }
            let bitmap = &mut (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
            *bitmap = without_list_bitmap(bitmap.cast()).map_or(*bitmap, |join| join.cast());
            drop_list_beside_join(root, bitmap.cast());
        }
    }
}
