//! The nodes of a plan that has just been made.

use pgrx::pg_sys::{self, Node, NodeTag};

use super::expr::{Conditions, Expr, all_in, list_of};
use super::plan::Plan;
use crate::pg::node;

/// What one node asks of a row.
pub struct Tests {
    pub filter: Conditions,
    /// What a bitmap has found rows by, which is tested again where the bitmap is unsure.
    pub recheck: Option<Conditions>,
    /// What a plain index scan finds rows by.
    pub searched: Vec<Expr>,
}

impl Plan {
    pub(super) fn steps(self) -> Vec<*mut Node> {
        // SAFETY: each node is null or a plan node, and is read as its tag says.
        unsafe {
            let (mut found, mut waiting) = (Vec::new(), node::items((*self.0).subplans));
            waiting.push((*self.0).planTree.cast());
            while let Some(next) = waiting.pop() {
                let Some(step) = next.cast::<pg_sys::Plan>().as_ref() else { continue };
                found.push(next);
                waiting.extend([step.lefttree, step.righttree].map(<*mut pg_sys::Plan>::cast));
                match step.type_ {
                    NodeTag::T_Append => {
                        waiting.extend(node::slice((*next.cast::<pg_sys::Append>()).appendplans))
                    }
                    NodeTag::T_MergeAppend => {
                        waiting.extend(node::slice((*next.cast::<pg_sys::MergeAppend>()).mergeplans))
                    }
                    NodeTag::T_SubqueryScan => {
                        waiting.push((*next.cast::<pg_sys::SubqueryScan>()).subplan.cast())
                    }
                    NodeTag::T_CustomScan => {
                        waiting.extend(node::slice((*next.cast::<pg_sys::CustomScan>()).custom_plans))
                    }
                    _ => {}
                }
            }
            found
        }
    }

    /// A join comes twice, because it has two filters.
    pub fn tests(self) -> Vec<Tests> {
        let (mut found, only) =
            (Vec::new(), |filter| Tests { filter: Conditions(filter), recheck: None, searched: Vec::new() });
        for step in self.steps() {
            // SAFETY: each node is read as its tag says.
            unsafe {
                let mut tests = only(&raw mut (*step.cast::<pg_sys::Plan>()).qual);
                match (*step).type_ {
                    NodeTag::T_IndexScan => {
                        tests.searched = all_in((*step.cast::<pg_sys::IndexScan>()).indexqualorig)
                    }
                    NodeTag::T_IndexOnlyScan => {
                        tests.searched = all_in((*step.cast::<pg_sys::IndexOnlyScan>()).recheckqual)
                    }
                    NodeTag::T_BitmapHeapScan => {
                        tests.recheck =
                            Some(Conditions(&raw mut (*step.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig))
                    }
                    NodeTag::T_NestLoop | NodeTag::T_MergeJoin | NodeTag::T_HashJoin => {
                        found.push(only(&raw mut (*step.cast::<pg_sys::Join>()).joinqual))
                    }
                    _ => {}
                }
                found.push(tests);
            }
        }
        found
    }

    /// Has the conditions tested once, before the first row. The plan is one that only reads.
    pub fn gate(self, conditions: Vec<Expr>) {
        // SAFETY: this is the node that the planner makes for such conditions, with its references already set.
        unsafe {
            let top = (*self.0).planTree;
            let passed_on = node::slice((*top).targetlist).iter().map(|column| {
                let copy = pg_sys::flatCopyTargetEntry(column.cast());
                (*copy).expr = pg_sys::makeVarFromTargetEntry(pg_sys::OUTER_VAR, copy).cast();
                copy.cast()
            });
            let plan = pg_sys::Plan {
                type_: NodeTag::T_Result,
                startup_cost: (*top).startup_cost,
                total_cost: (*top).total_cost,
                plan_rows: (*top).plan_rows,
                plan_width: (*top).plan_width,
                plan_node_id: i32::MAX,
                targetlist: node::list(passed_on),
                lefttree: top,
                ..Default::default()
            };
            (*self.0).planTree =
                node::allocate(pg_sys::Result { plan, resconstantqual: list_of(conditions).cast() }).cast();
        }
    }
}
