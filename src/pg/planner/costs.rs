//! Searching an index for a list whose length is known.
//!
//! PostgreSQL takes an array that a function returns to have ten elements. So while an index's cost is worked out,
//! each such list is swapped for a constant of its real length.

use pgrx::pg_sys::{self, Cost, IndexPath, Node, NodeTag, PlannerInfo, RestrictInfo, Selectivity};

use super::expr::{Expr, Operation, list_of};
use super::table::{Restriction, Table};
use crate::pg::node;
use crate::pg::report::boundary;

impl Restriction {
    /// For `column = ANY (list)`, whose share has been set.
    pub fn set_list_length(self, length: usize) {
        // SAFETY: only a hash join's condition uses this field, and that is never a list.
        unsafe { (*self.info).left_bucketsize = length as f64 }
    }
}

impl Table {
    pub fn cost_lists_by_length(self) {
        // SAFETY: the list holds such nodes. The field's type is that of `estimate`, with its arguments left unsaid.
        unsafe {
            for index in node::items(self.fields().indexlist)
                .into_iter()
                .map(|index| &mut *index.cast::<pg_sys::IndexOptInfo>())
            {
                // GIN evaluates the list itself.
                if index.relam != pg_sys::GIN_AM_OID && !index.hypothetical && index.amcostestimate.is_some()
                {
                    *(&raw mut index.amcostestimate).cast::<pg_sys::amcostestimate_function>() =
                        Some(estimate);
                }
            }
        }
    }
}

/// An array like `list`, of `length` NULLs.
fn stand_in(list: Expr, length: usize) -> Expr {
    // The header, one dimension, its lower bound and the bitmap of NULLs, rounded up as PostgreSQL does.
    let bytes = (size_of::<pg_sys::ArrayType>() + 8 + length.div_ceil(8)).next_multiple_of(8);
    // SAFETY: this is the layout in array.h, in an allocation of that size.
    unsafe {
        let array = pg_sys::palloc0(bytes).cast::<pg_sys::ArrayType>();
        pgrx::set_varsize_4b(array.cast(), bytes as i32);
        ((*array).ndim, (*array).dataoffset) = (1, bytes as i32);
        (*array).elemtype = pg_sys::get_element_type(list.declared_type());
        array.add(1).cast::<[i32; 2]>().write([length as i32, 1]);
        Expr(
            pg_sys::makeConst(list.declared_type(), -1, list.collation(), -1, array.into(), false, false)
                .cast(),
        )
    }
}

/// On the inner side of a join on the list's column, each outer row names one value. Searching for the whole list as
/// well would cost one descent for each of its elements. It becomes a filter, like any condition that no index answers.
///
/// # Safety
/// `path` is being costed, and is no other path's part yet.
unsafe fn drop_needless_lists(path: *mut IndexPath) {
    // SAFETY: the list holds such nodes, and each points at its restriction.
    unsafe {
        let clauses =
            node::items((*path).indexclauses).into_iter().map(<*mut Node>::cast::<pg_sys::IndexClause>);
        let described = clauses
            .map(|clause| (clause, Expr((*(*clause).rinfo).clause.cast()).operation()))
            .collect::<Vec<_>>();
        let is_named = |column| {
            described.iter().any(|(clause, operation)| {
                (**clause).indexcol == column
                    && operation.as_ref().is_some_and(|it| !it.is_any && it.is_equality())
            })
        };
        let is_needless = |(clause, operation): &&(*mut pg_sys::IndexClause, Option<Operation>)| {
            operation.as_ref().is_some_and(|it| it.is_any)
                && (*(**clause).rinfo).left_bucketsize >= 1.0
                && is_named((**clause).indexcol)
        };
        if !(*path).path.param_info.is_null() {
            (*path).indexclauses = node::list(
                described.iter().filter(|clause| !is_needless(clause)).map(|(clause, _)| clause.cast()),
            );
        }
    }
}

#[allow(clippy::too_many_arguments, reason = "it is PostgreSQL's signature")]
unsafe extern "C-unwind" fn estimate(
    root: *mut PlannerInfo,
    path: *mut IndexPath,
    loops: f64,
    startup: *mut Cost,
    total: *mut Cost,
    share: *mut Selectivity,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came. Each list is put back at once, and after
    // an error nothing is planned from them.
    unsafe {
        boundary(|| {
            drop_needless_lists(path);
            let mut swapped = Vec::new();
            for clause in
                node::slice((*path).indexclauses).iter().map(|clause| &*clause.cast::<pg_sys::IndexClause>())
            {
                let RestrictInfo { clause: condition, left_bucketsize: length, .. } = *clause.rinfo;
                let list = Expr(condition.cast())
                    .operation()
                    .filter(|_| (*condition).type_ == NodeTag::T_ScalarArrayOpExpr);
                if let Some(list) = list.filter(|_| length >= 1.0) {
                    let sides = &raw mut (*condition.cast::<pg_sys::ScalarArrayOpExpr>()).args;
                    swapped.push((
                        sides,
                        sides.replace(list_of([list.left, stand_in(list.right, length as usize)])),
                    ));
                }
            }
            if let Some(own) =
                (*pg_sys::GetIndexAmRoutineByAmId((*(*path).indexinfo).relam, false)).amcostestimate
            {
                pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    own(root, path, loops, startup, total, share, correlation, pages)
                });
            }
            swapped.into_iter().rev().for_each(|(sides, list)| *sides = list);
            Ok(())
        })
    }
}
