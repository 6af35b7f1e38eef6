//! A join whose size the planner has just estimated.

use pgrx::pg_sys::{self, JoinPathExtraData, PlannerInfo, RelOptInfo};

use super::expr::{Expr, Operation};
use super::table::Level;
use crate::pg::node;

#[derive(Clone, Copy)]
pub struct Join {
    pub level: Level,
    info: *mut RelOptInfo,
    sides: [*mut RelOptInfo; 2],
    details: *mut JoinPathExtraData,
}

impl Join {
    /// `None` but for the first way to make this join, which is the one that its size came from.
    ///
    /// # Safety
    /// The arguments are those of `set_join_pathlist_hook`, and the result is used only until that returns.
    pub unsafe fn first_met(
        root: *mut PlannerInfo,
        info: *mut RelOptInfo,
        sides: [*mut RelOptInfo; 2],
        details: *mut JoinPathExtraData,
    ) -> Option<Self> {
        // SAFETY: the caller's promise. A join has no pages, so that field is free to say that it has been met.
        let is_first = unsafe { (&raw mut (*info).pages).replace(1) == 0 };
        is_first.then_some(Self { level: Level(root), info, sides, details })
    }

    pub fn rows(self) -> f64 {
        // SAFETY: a plain field.
        unsafe { (*self.info).rows }
    }

    pub fn rows_of_sides(self) -> [f64; 2] {
        // SAFETY: a plain field.
        self.sides.map(|side| unsafe { (*side).rows })
    }

    /// The conditions that compare one side with the other.
    pub fn comparisons(self) -> Vec<Operation> {
        // SAFETY: the list holds RestrictInfos.
        unsafe {
            let all = node::slice((*self.details).restrictlist)
                .iter()
                .map(|info| &*info.cast::<pg_sys::RestrictInfo>());
            all.filter(|info| info.can_join).filter_map(|info| Expr(info.clause.cast()).operation()).collect()
        }
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: the lists hold paths, and these are plain fields.
        unsafe {
            let factor = rows / (&raw mut (*self.info).rows).replace(rows);
            for path in [(*self.info).pathlist, (*self.info).partial_pathlist]
                .into_iter()
                .flat_map(|paths| node::items(paths))
            {
                let path = &mut *path.cast::<pg_sys::Path>();
                if path.param_info.is_null() {
                    path.rows *= factor;
                }
            }
        }
    }
}
