//! Estimating joins between checked tables.
//!
//! The planner multiplies the checks' fractions as if they were independent. But rows that join are nearly always of one
//! tenant, so a row that passes one check passes the other, and 300 rows would be taken for one.

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};

use super::paths::is_check;
use crate::pg::node;

/// The least fraction of rows that a check on one of the relation's tables passes.
///
/// # Safety
/// `relation` is of `root`'s query.
unsafe fn checked_fraction(root: *mut PlannerInfo, relation: *mut RelOptInfo) -> f64 {
    let (mut fraction, mut member) = (1.0, -1);
    // SAFETY: each member is a position in the array, whose entries are null or relations.
    unsafe {
        loop {
            member = pg_sys::bms_next_member((*relation).relids, member);
            if !(0..(*root).simple_rel_array_size).contains(&member) {
                return fraction;
            }
            let Some(table) = (*(*root).simple_rel_array.add(member as usize)).as_ref() else { continue };
            for restriction in node::items(table.baserestrictinfo)
                .into_iter()
                .map(|item| &*item.cast::<pg_sys::RestrictInfo>())
            {
                if restriction.norm_selec > 0.0
                    && restriction.norm_selec < fraction
                    && is_check(restriction.clause.cast())
                {
                    fraction = restriction.norm_selec;
                }
            }
        }
    }
}

/// Counts only the narrower of the two sides' checks.
///
/// # Safety
/// The arguments are those of `set_join_pathlist_hook`.
pub unsafe fn correct_rows(
    root: *mut PlannerInfo,
    join: *mut RelOptInfo,
    sides: [*mut RelOptInfo; 2],
    details: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: the caller's promise. A join has no pages, so that field is free to say that it has been corrected.
    unsafe {
        if (*join).pages != 0 || (*details).mergeclause_list.is_null() {
            return;
        }
        let wider = sides.into_iter().map(|side| checked_fraction(root, side)).fold(0.0, f64::max);
        if wider >= 1.0 || (*join).rows < 1.0 {
            return;
        }
        let [outer, inner] = sides.map(|side| (*side).rows);
        // An estimate of one row may stand for far less, so it is not scaled beyond a join on a key.
        let rows = if (*join).rows <= 1.0 {
            ((*join).rows / wider).min(outer.max(inner))
        } else {
            ((*join).rows / wider).min(outer * inner)
        };
        let factor = rows / (*join).rows;
        ((*join).rows, (*join).pages) = (rows, 1);
        for path in
            [(*join).pathlist, (*join).partial_pathlist].into_iter().flat_map(|paths| node::items(paths))
        {
            let path = &mut *path.cast::<pg_sys::Path>();
            if path.param_info.is_null() {
                path.rows *= factor;
            }
        }
    }
}
