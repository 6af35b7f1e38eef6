//! Working around a fault in PostgreSQL's partition pruning.

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::plan::Plan;
use super::table::Table;
use crate::pg::node;

/// Takes each step for `key IS NOT NULL` out of a plan's run-time pruning.
///
/// PostgreSQL has two ways to say that a value is in the default partition of a range. That step uses one and a
/// list of values the other, so together they prune the default partition, rows and all. The step is of no use by
/// then: it was applied when the plan was made.
pub fn keep_default_partitions(plan: Plan) {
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

impl Table {
    /// The same fault is in pruning by constants, before PostgreSQL 15.19, where nothing can be done about it.
    pub fn has_a_default_partition(self) -> bool {
        unsafe extern "C-unwind" {
            fn find_all_inheritors(top: Oid, mode: i32, parents: *mut *mut pg_sys::List)
            -> *mut pg_sys::List;
            fn get_default_partition_oid(table: Oid) -> Oid;
        }
        // SAFETY: catalog look-ups by id, which answer for any.
        unsafe {
            let family =
                guarded(|| find_all_inheritors(self.id(), pg_sys::NoLock as i32, std::ptr::null_mut()));
            node::ids(family).into_iter().any(|id| guarded(|| get_default_partition_oid(id)) != Oid::INVALID)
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

#[cfg(feature = "pg18")]
fn prunings(plan: Plan) -> Vec<*mut pg_sys::PartitionPruneInfo> {
    // SAFETY: the list holds such nodes.
    unsafe { node::items((*plan.0).partPruneInfos) }.into_iter().map(<*mut Node>::cast).collect()
}

#[cfg(not(feature = "pg18"))]
fn prunings(plan: Plan) -> Vec<*mut pg_sys::PartitionPruneInfo> {
    // SAFETY: each node is read as its tag says.
    let of_step = |step: *mut Node| unsafe {
        let append =
            node::cast::<pg_sys::Append>(step, NodeTag::T_Append).map(|append| append.part_prune_info);
        append.or(node::cast::<pg_sys::MergeAppend>(step, NodeTag::T_MergeAppend)
            .map(|merge| merge.part_prune_info))
    };
    plan.steps().into_iter().filter_map(of_step).filter(|pruning| !pruning.is_null()).collect()
}
