//! Taking a view apart, to find the rows of it that one row of a table gives.
//!
//! That works for a view in which each row comes from some rows of its tables, whatever other rows there are.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RTEKind, RangeTblEntry};

use super::expr::{Expr, Junction};
use crate::pg::{self, datum, lookup, node};

// pgrx has no bindings for these in every version.
unsafe extern "C-unwind" {
    fn get_view_query(view: pg_sys::Relation) -> *mut Query;
    fn pg_get_querydef(query: *mut Query, is_pretty: bool) -> *mut std::ffi::c_char;
}

/// Why a view cannot be followed, as a clause.
type Obstacle = String;

/// One use of a table in a view.
struct Use {
    level: *mut Query,
    position: i32,
    table: Oid,
    /// The arms of unions that it is not in.
    other_arms: Vec<*mut Query>,
}

/// These print a value, and are STABLE only because a time prints by the session's settings.
const PRINTERS: [u32; 5] = [
    pg_sys::F_TEXTANYCAT,
    pg_sys::F_ANYTEXTCAT,
    pg_sys::F_CONCAT,
    pg_sys::F_CONCAT_WS,
    pg_sys::F_FORMAT_TEXT_ANY,
];

/// # Safety
/// `view` is a view.
unsafe fn query_of(view: Oid) -> *mut Query {
    // SAFETY: the caller's promise. The query is copied while the view is open.
    unsafe {
        let relation = pg_sys::relation_open(view, pg_sys::AccessShareLock as i32);
        let query = node::copy(pg_sys::ffi::pg_guard_ffi_boundary(|| get_view_query(relation)));
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        query
    }
}

/// # Safety
/// `expression` is a node of an analyzed query.
unsafe fn require_steady(expression: *mut Node, parts: &[*mut Node]) -> Result<(), Obstacle> {
    unsafe extern "C-unwind" fn note_if_changing(function: Oid, found: *mut c_void) -> bool {
        // SAFETY: a catalog look-up by id, and the context is the id below.
        unsafe {
            *found.cast() = function;
            pg_sys::func_volatile(function) as u8 != pg_sys::PROVOLATILE_IMMUTABLE
        }
    }
    let mut function = Oid::INVALID;
    // SAFETY: the caller's promise, and each node is read as its tag says.
    unsafe {
        let is_time =
            |value: *mut Node| (*value).type_ != NodeTag::T_List && lookup::is_time(pg_sys::exprType(value));
        match (*expression).type_ {
            NodeTag::T_SQLValueFunction => Err("it uses the time or the session".to_owned()),
            NodeTag::T_Var if (*expression.cast::<pg_sys::Var>()).varattno <= 0 => {
                Err("it uses a whole row or a system column".to_owned())
            }
            tag if pg_sys::check_functions_in_node(
                expression,
                Some(note_if_changing),
                (&raw mut function).cast(),
            ) =>
            {
                let only_prints = tag == NodeTag::T_CoerceViaIO || PRINTERS.contains(&function.to_u32());
                if only_prints && !is_time(expression) && !parts.iter().any(|part| is_time(*part)) {
                    return Ok(());
                }
                Err(format!(
                    "it calls {}, which is not IMMUTABLE",
                    datum::owned(pg_sys::get_func_name(function))
                ))
            }
            _ => Ok(()),
        }
    }
}

/// Adds each use of a table in one level and all below it, and puts each view's query in that view's place.
///
/// # Safety
/// `level` is a copy of a view's query, or a part of one.
unsafe fn gather(level: *mut Query, uses: &mut Vec<Use>) -> Result<(), Obstacle> {
    // SAFETY: the caller's promise, and each node is read as its tag says.
    unsafe {
        pg_sys::check_stack_depth();
        let query = &*level;
        let clauses = [
            (
                query.hasAggs || !query.groupClause.is_null() || !query.havingQual.is_null(),
                "an aggregate or GROUP BY",
            ),
            (query.hasWindowFuncs, "a window function"),
            (query.hasDistinctOn, "DISTINCT ON"),
            (!query.limitCount.is_null() || !query.limitOffset.is_null(), "LIMIT or OFFSET"),
            (!query.cteList.is_null(), "WITH"),
            (!query.rowMarks.is_null(), "a locking clause"),
        ];
        if let Some((_, clause)) = clauses.iter().find(|(is_there, _)| *is_there) {
            return Err(format!("it has {clause}"));
        }
        let conditions =
            (*query.jointree).quals.as_mut().map_or(Vec::new(), |all| Expr(all).split(Junction::And));
        let (mut waiting, mut arms) = (Vec::new(), Vec::new());
        node::add_children(level.cast(), &mut waiting);
        while let Some(next) = waiting.pop() {
            match (*next).type_ {
                NodeTag::T_Query => continue,
                NodeTag::T_JoinExpr
                    if (*next.cast::<pg_sys::JoinExpr>()).jointype != pg_sys::JoinType::JOIN_INNER =>
                {
                    return Err("it has an outer join".to_owned());
                }
                NodeTag::T_SetOperationStmt
                    if (*next.cast::<pg_sys::SetOperationStmt>()).op != pg_sys::SetOperation::SETOP_UNION =>
                {
                    return Err("it has EXCEPT or INTERSECT".to_owned());
                }
                NodeTag::T_TableSampleClause => return Err("it has TABLESAMPLE".to_owned()),
                NodeTag::T_SubLink => {
                    let link = &*next.cast::<pg_sys::SubLink>();
                    let only_adds = [pg_sys::SubLinkType::EXISTS_SUBLINK, pg_sys::SubLinkType::ANY_SUBLINK]
                        .contains(&link.subLinkType);
                    if !only_adds || conditions.iter().all(|condition| condition.0 != next) {
                        return Err(
                            "it has a subquery that is not a plain EXISTS or IN of its WHERE".to_owned()
                        );
                    }
                    gather(link.subselect.cast(), uses)?;
                }
                NodeTag::T_RangeTblRef => {
                    let (position, first) = ((*next.cast::<pg_sys::RangeTblRef>()).rtindex, uses.len());
                    let entry = node::slice(query.rtable)[position as usize - 1].cast::<RangeTblEntry>();
                    gather_entry(level, position, &mut *entry, uses)?;
                    arms.extend(
                        (!query.setOperations.is_null()).then_some(((*entry).subquery, first..uses.len())),
                    );
                }
                _ => {}
            }
            let first = waiting.len();
            node::add_children(next, &mut waiting);
            require_steady(next, &waiting[first..])?;
        }
        for (arm, range) in &arms {
            let others = arms.iter().map(|(other, _)| *other).filter(|other| other != arm);
            uses[range.clone()].iter_mut().for_each(|found| found.other_arms.extend(others.clone()));
        }
        Ok(())
    }
}

/// # Safety
/// As for [`gather`], and `entry` is at that position of the level's range table.
unsafe fn gather_entry(
    level: *mut Query,
    position: i32,
    entry: &mut RangeTblEntry,
    uses: &mut Vec<Use>,
) -> Result<(), Obstacle> {
    // SAFETY: the caller's promise. A view's entry becomes a subquery's, as the rewriter would make it.
    unsafe {
        match (entry.rtekind, entry.relkind as u8) {
            (RTEKind::RTE_SUBQUERY, _) => gather(entry.subquery, uses),
            (RTEKind::RTE_RELATION, pg_sys::RELKIND_VIEW) => {
                let (subquery, eref) = (query_of(entry.relid), entry.eref);
                let (type_, rtekind, alias) = (entry.type_, RTEKind::RTE_SUBQUERY, node::copy(eref));
                *entry = RangeTblEntry {
                    type_,
                    rtekind,
                    subquery,
                    alias,
                    eref,
                    inFromCl: true,
                    ..Default::default()
                };
                gather(subquery, uses)
            }
            (RTEKind::RTE_RELATION, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE) => {
                uses.push(Use { level, position, table: entry.relid, other_arms: Vec::new() });
                Ok(())
            }
            (RTEKind::RTE_RELATION, _) => Err(format!(
                "it reads {}, which is no table",
                datum::owned(pg_sys::get_rel_name(entry.relid))
            )),
            _ => Ok(()),
        }
    }
}

/// # Safety
/// As for [`gather`].
unsafe fn require(level: *mut Query, condition: Expr) {
    // SAFETY: the caller's promise. Each entry of a union is one of its arms, unless it is a view's own.
    unsafe {
        if (*level).setOperations.is_null() {
            let conditions = &raw mut (*(*level).jointree).quals;
            *conditions = pg_sys::make_and_qual(*conditions, condition.0);
        } else {
            let arms =
                node::slice((*level).rtable).iter().map(|entry| (*entry.cast::<RangeTblEntry>()).subquery);
            arms.filter(|arm| !arm.is_null()).for_each(|arm| require(arm, condition));
        }
    }
}

/// A table, and the number of one of its columns.
type Origin = (Oid, i16);

/// Adds the tables' columns that a value is made of.
///
/// # Safety
/// `levels` are as for [`gather`], outermost first, and `value` is an expression or a list of the last.
unsafe fn trace(levels: &[*mut Query], value: *mut Node, found: &mut Vec<Origin>) {
    let mut waiting = vec![value];
    // SAFETY: the caller's promise, and each node is read as its tag says.
    unsafe {
        pg_sys::check_stack_depth();
        while let Some(next) = waiting.pop().filter(|next| !next.is_null()) {
            let Some(var) = node::cast::<pg_sys::Var>(next, NodeTag::T_Var) else {
                match (*next).type_ {
                    NodeTag::T_Query => trace(
                        &[levels, &[next.cast()]].concat(),
                        (*next.cast::<Query>()).targetList.cast(),
                        found,
                    ),
                    _ => node::add_children(next, &mut waiting),
                }
                continue;
            };
            let (levels, place) =
                (&levels[..levels.len() - var.varlevelsup as usize], var.varattno as usize - 1);
            let level = &*levels[levels.len() - 1];
            let all = node::slice(level.rtable);
            // A union's column is that of each arm.
            for entry in if level.setOperations.is_null() { &all[var.varno as usize - 1..][..1] } else { all }
            {
                let entry = &*entry.cast::<RangeTblEntry>();
                match entry.rtekind {
                    RTEKind::RTE_RELATION => found.push((entry.relid, var.varattno)),
                    RTEKind::RTE_JOIN => trace(levels, node::slice(entry.joinaliasvars)[place], found),
                    RTEKind::RTE_SUBQUERY => trace(
                        &[levels, &[entry.subquery]].concat(),
                        node::slice((*entry.subquery).targetList)[place],
                        found,
                    ),
                    _ => trace(levels, entry.functions.cast(), found),
                }
            }
        }
    }
}

/// Adds the columns of each comparison that also has `with` in it.
///
/// # Safety
/// As for [`trace`].
unsafe fn compare(levels: &[*mut Query], with: Origin, found: &mut Vec<Origin>) {
    let mut waiting = Vec::new();
    // SAFETY: the caller's promise, and each node is read as its tag says.
    unsafe {
        pg_sys::check_stack_depth();
        node::add_children(levels[levels.len() - 1].cast(), &mut waiting);
        while let Some(next) = waiting.pop() {
            let mut own = Vec::new();
            match (*next).type_ {
                NodeTag::T_Query => {
                    compare(&[levels, &[next.cast()]].concat(), with, found);
                    continue;
                }
                NodeTag::T_SubLink if (*next.cast::<pg_sys::SubLink>()).testexpr.is_null() => {}
                NodeTag::T_OpExpr
                | NodeTag::T_ScalarArrayOpExpr
                | NodeTag::T_DistinctExpr
                | NodeTag::T_SubLink => trace(levels, next, &mut own),
                _ => {}
            }
            found.extend(own.iter().filter(|_| own.contains(&with)));
            node::add_children(next, &mut waiting);
        }
    }
}

fn rewritten<T: 'static>(view: Oid, then: impl FnOnce(*mut Query, Vec<Use>) -> T) -> Result<T, Obstacle> {
    pg::scratch(|| {
        // SAFETY: the kind is looked up, and the query is this function's own copy.
        unsafe {
            if pg_sys::get_rel_relkind(view) as u8 != pg_sys::RELKIND_VIEW {
                return Err("it is no view".to_owned());
            }
            let (query, mut uses) = (query_of(view), Vec::new());
            gather(query, &mut uses)?;
            Ok(then(query, uses))
        }
    })
}

/// # Safety
/// As for [`gather`].
unsafe fn print(query: *mut Query) -> String {
    // SAFETY: the caller's promise.
    unsafe { datum::owned(pg_sys::ffi::pg_guard_ffi_boundary(|| pg_get_querydef(query, false))) }
}

/// The table and the name of each column that it joins to that column of that table.
pub fn joined_to(view: Oid, table: Oid, column: &str) -> Result<Vec<(Oid, String)>, Obstacle> {
    let name = pg::c_string(column);
    // SAFETY: it is given the view's own copy, and looks up columns that the view has named.
    rewritten(view, |query, _| unsafe {
        let mut found = Vec::new();
        compare(&[query], (table, pg_sys::get_attnum(table, name.as_ptr())), &mut found);
        found.retain(|(other, _)| *other != table);
        found
            .into_iter()
            .map(|(other, number)| (other, datum::owned(pg_sys::get_attname(other, number, false))))
            .collect()
    })
}

/// Its query, with other views written out.
pub fn whole(view: Oid) -> Result<String, Obstacle> {
    // SAFETY: it is given the view's own copy.
    rewritten(view, |query, _| unsafe { print(query) })
}

/// The table of each use, in an order that stays the same.
pub fn tables(view: Oid) -> Result<Vec<Oid>, Obstacle> {
    rewritten(view, |_, uses| uses.iter().map(|found| found.table).collect())
}

/// The query for the rows in which that use is of a row whose `ctid` is in `$1`, in a table or partition that is in `$2`.
pub fn part(view: Oid, number: usize) -> Result<String, Obstacle> {
    const ADDRESS: [(i32, Oid, Oid); 2] = [
        (pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID, pg_sys::TIDARRAYOID),
        (pg_sys::TableOidAttributeNumber, pg_sys::OIDOID, pg_sys::OIDARRAYOID),
    ];
    rewritten(view, |query, uses| {
        let Use { level, position, other_arms, .. } = &uses[number];
        // SAFETY: each level is of the copy, and has a table at that position.
        unsafe {
            for (paramid, (column, of, paramtype)) in (1..).zip(ADDRESS) {
                let given = node::allocate(pg_sys::Param {
                    xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                    paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                    paramid,
                    paramtype,
                    paramtypmod: -1,
                    ..Default::default()
                });
                let column = pg_sys::makeVar(*position, column as i16, of, -1, Oid::INVALID, 0);
                require(*level, Expr(column.cast()).equals(Expr(given.cast()), Oid::INVALID));
            }
            other_arms.iter().for_each(|arm| require(*arm, Expr::boolean(false)));
            print(query)
        }
    })
}
