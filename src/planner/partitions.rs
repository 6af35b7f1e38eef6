//! Pruning the partitions of a table that is partitioned by its scope column.
//!
//! The executor prunes for `column = ANY (ARRAY[a, b])`, and not for an array that a function returns. So for a caller
//! with few scopes, the check gains such a condition beside it, with one call for each place in the list.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::check::row::ID_POSITION;
use crate::error::Result;
use crate::identity::running;
use crate::pg::{lookup, node, snapshot};
use crate::pg::datum::id_kind;
use crate::store::catalog::Catalog;
use super::{paths, variants};
use super::breadth::{Assumption, Dimension};

unsafe extern "C-unwind" {
    fn has_partition_attrs(
        table: pg_sys::Relation,
        columns: *mut pg_sys::Bitmapset,
        in_expression: *mut bool,
    ) -> bool;
}

/// Whether `id` is in the partition key of a table in this query, whose WHERE clause does not fix it already.
///
/// # Safety
/// `query` is being planned, and `id` is an expression of it.
unsafe fn is_partition_key(query: &pg_sys::Query, id: *mut Node) -> Option<bool> {
    // SAFETY: the planner holds a lock on each table of the query, and each node is read as its tag says.
    unsafe {
        let column = node::cast::<pg_sys::Var>(node::uncast(id), NodeTag::T_Var)
            .filter(|column| column.varlevelsup == 0)?;
        let entry = &*node::items(query.rtable)
            .get(usize::try_from(column.varno - 1).ok()?)?
            .cast::<pg_sys::RangeTblEntry>();
        if entry.rtekind != pg_sys::RTEKind::RTE_RELATION
            || entry.relkind as u8 != pg_sys::RELKIND_PARTITIONED_TABLE
        {
            return None;
        }
        let table = pg_sys::table_open(entry.relid, pg_sys::NoLock as i32);
        let columns = pg_sys::bms_make_singleton(
            i32::from(column.varattno) - pg_sys::FirstLowInvalidHeapAttributeNumber,
        );
        let is_key =
            pg_sys::ffi::pg_guard_ffi_boundary(|| has_partition_attrs(table, columns, std::ptr::null_mut()));
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        let mut conditions = query.jointree.as_ref().map_or(Vec::new(), |from| vec![from.quals]);
        while let Some(condition) = conditions.pop() {
            match condition.as_ref().map(|condition| condition.type_) {
                Some(NodeTag::T_List) => conditions.extend(node::items(condition.cast())),
                _ if paths::equated(condition).is_some_and(|fixed| {
                    (fixed.varno, fixed.varattno) == (column.varno, column.varattno)
                }) =>
                {
                    return None;
                }
                _ => {}
            }
        }
        Some(is_key)
    }
}

/// A condition that holds wherever the check with these arguments does, if one would prune.
///
/// # Safety
/// `root` is null or the planner's, and the arguments are those of a check in its query.
pub unsafe fn pruning_condition(
    root: *mut pg_sys::PlannerInfo,
    arguments: &[*mut Node],
) -> Result<Option<*mut Node>> {
    // SAFETY: the caller's promise. The rest are catalog look-ups by id, and new nodes.
    unsafe {
        let query = root.as_ref().filter(|root| !root.glob.is_null()).and_then(|root| root.parse.as_ref());
        let is_read = query.filter(|query| query.commandType == pg_sys::CmdType::CMD_SELECT);
        let id = arguments[ID_POSITION];
        if is_read.and_then(|query| is_partition_key(query, id)) != Some(true)
            || !running::is_planning()
            || !snapshot::is_set()
        {
            return Ok(None);
        }
        let of = Some(lookup::base_type(pg_sys::exprType(id)))
            .filter(|of| *of != pg_sys::VARCHAROID)
            .unwrap_or(pg_sys::TEXTOID);
        let names = node::constant_text(arguments[0]).zip(node::constant_text(arguments[1]));
        let Some(((permission, scope_type), kind)) = names.zip(id_kind(of)) else { return Ok(None) };
        let dimension = Dimension::Scope { permission, scope_type, kind };
        let class = dimension.class()?;
        let Some(assumption) = Assumption::new(&dimension, class) else { return Ok(None) };
        variants::record(root, assumption);
        let Some(places) = class.few() else { return Ok(None) };

        let (text, int) = (pg_sys::TEXTOID, pg_sys::INT4OID);
        let function =
            Catalog::get()?.function(c"scope_id_at", &[text, text, int, int, pg_sys::ANYELEMENTOID])?;
        let number =
            |value: i32| pg_sys::makeConst(int, -1, Oid::INVALID, 4, value.into(), false, true).cast();
        let place = |at: i32| {
            let names = arguments[..ID_POSITION].iter().map(|name| node::copy(*name));
            node::function_call(
                function,
                of,
                names.chain([number(at), number(places), node::null_constant(of)]),
            )
        };
        let list = pg_sys::ArrayExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
            array_typeid: pg_sys::get_array_type(of),
            element_typeid: of,
            elements: node::list((0..places).map(place)),
            location: -1,
            ..Default::default()
        };
        let equals = (*pg_sys::lookup_type_cache(of, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr;
        Ok(Some(node::equals_any(
            equals,
            pg_sys::exprCollation(id),
            node::copy(id),
            node::allocate(list).cast(),
        )))
    }
}

/// Takes each step for `key IS NOT NULL` out of a plan's run-time pruning.
///
/// PostgreSQL has two ways to say that a value is in the default partition of a range. That step uses one and a
/// list of values the other, so together they prune the default partition, rows and all. The step is of no use by
/// then: it was applied when the plan was made.
///
/// # Safety
/// `plan` was just made.
pub unsafe fn keep_default_partitions(plan: *mut pg_sys::PlannedStmt) {
    // SAFETY: each list holds the nodes that plannodes.h names, and a step is replaced by one with the same id.
    unsafe {
        let hierarchies = prunings(plan).into_iter().flat_map(|pruning| node::items((*pruning).prune_infos));
        for table in hierarchies.flat_map(|tables| node::items(tables.cast())) {
            let table = &mut *table.cast::<pg_sys::PartitionedRelPruneInfo>();
            for steps in [&mut table.initial_pruning_steps, &mut table.exec_pruning_steps] {
                *steps = node::list(node::items(*steps).into_iter().map(|step| {
                    match node::cast::<pg_sys::PartitionPruneStepOp>(step, NodeTag::T_PartitionPruneStepOp) {
                        Some(test) if test.exprs.is_null() && test.nullkeys.is_null() => {
                            step_that_keeps_all(test.step.step_id)
                        }
                        _ => step,
                    }
                }));
            }
        }
    }
}

fn step_that_keeps_all(step_id: i32) -> *mut Node {
    node::allocate(pg_sys::PartitionPruneStepCombine {
        step: pg_sys::PartitionPruneStep { type_: NodeTag::T_PartitionPruneStepCombine, step_id },
        combineOp: pg_sys::PartitionPruneCombineOp::PARTPRUNE_COMBINE_INTERSECT,
        source_stepids: std::ptr::null_mut(),
    })
    .cast()
}

/// # Safety
/// `plan` is a plan.
#[cfg(feature = "pg18")]
unsafe fn prunings(plan: *mut pg_sys::PlannedStmt) -> Vec<*mut pg_sys::PartitionPruneInfo> {
    // SAFETY: the caller's promise.
    unsafe { node::items((*plan).partPruneInfos) }.into_iter().map(<*mut Node>::cast).collect()
}

/// # Safety
/// `plan` is a plan.
#[cfg(not(feature = "pg18"))]
unsafe fn prunings(plan: *mut pg_sys::PlannedStmt) -> Vec<*mut pg_sys::PartitionPruneInfo> {
    // SAFETY: each node is null or a plan node, and is read as its tag says.
    unsafe {
        let (mut found, mut waiting) = (Vec::new(), node::items((*plan).subplans));
        waiting.push((*plan).planTree.cast());
        while let Some(next) = waiting.pop() {
            let Some(step) = next.cast::<pg_sys::Plan>().as_ref() else { continue };
            waiting.extend([step.lefttree, step.righttree].map(<*mut pg_sys::Plan>::cast));
            if let Some(append) = node::cast::<pg_sys::Append>(next, NodeTag::T_Append) {
                found.push(append.part_prune_info);
                waiting.extend(node::items(append.appendplans));
            } else if let Some(merge) = node::cast::<pg_sys::MergeAppend>(next, NodeTag::T_MergeAppend) {
                found.push(merge.part_prune_info);
                waiting.extend(node::items(merge.mergeplans));
            } else if let Some(scan) = node::cast::<pg_sys::SubqueryScan>(next, NodeTag::T_SubqueryScan) {
                waiting.push(scan.subplan.cast());
            } else if let Some(scan) = node::cast::<pg_sys::CustomScan>(next, NodeTag::T_CustomScan) {
                waiting.extend(node::items(scan.custom_plans));
            }
        }
        found.retain(|pruning| !pruning.is_null());
        found
    }
}
