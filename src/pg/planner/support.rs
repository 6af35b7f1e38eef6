//! What the planner asks a function's support function.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Node, NodeTag, Oid, PlannerInfo};

use super::expr::{Expr, all_in};
use super::table::Level;
use crate::error::Result;
use crate::pg::call::raw_argument;
use crate::pg::{datum, node};

pub trait Support {
    /// What to call in place of the function, if anything. Outside a query there is no level.
    fn simplify(&self, _level: Option<Level>, _arguments: &[Expr]) -> Result<Option<Expr>> {
        Ok(None)
    }

    /// The share of rows for which it is true.
    fn share(&self, level: Level, arguments: &[Expr]) -> Result<f64>;
}

/// # Safety
/// `fcinfo` is a call by the planner.
pub unsafe fn answer(fcinfo: FunctionCallInfo, support: &dyn Support) -> Result<Datum> {
    // SAFETY: the argument is a request node, and is read as its tag says. Its pointers are the planner's.
    unsafe {
        let request: *mut Node =
            raw_argument(fcinfo, 0).map_or(std::ptr::null_mut(), |request| request.cast_mut_ptr());
        let level =
            |root: *mut PlannerInfo| root.as_ref().filter(|root| !root.glob.is_null()).map(|_| Level(root));
        if let Some(asked) =
            node::cast::<pg_sys::SupportRequestSimplify>(request, NodeTag::T_SupportRequestSimplify)
        {
            let simpler = support.simplify(level(asked.root), &all_in((*asked.fcall).args))?;
            return Ok(simpler.map_or(Datum::null(), |simpler| simpler.0.into()));
        }
        let asked =
            node::cast::<pg_sys::SupportRequestSelectivity>(request, NodeTag::T_SupportRequestSelectivity);
        let Some((level, arguments)) = asked.and_then(|asked| Some((level(asked.root)?, all_in(asked.args))))
        else {
            return Ok(Datum::null());
        };
        (*request.cast::<pg_sys::SupportRequestSelectivity>()).selectivity =
            support.share(level, &arguments)?;
        Ok(request.into())
    }
}

/// Exports each listed [`Support`] as a support function of that name.
macro_rules! export_support {
    ($($name:ident = $support:expr;)+) => {$(
        $crate::pg::call::entry_point!($name, |fcinfo| $crate::pg::report::boundary(|| {
            $crate::pg::planner::support::answer(fcinfo, &$support)
        }));
    )+};
}
pub(crate) use export_support;

/// The schema and the name of a function's support function, unless that is one of PostgreSQL's own.
pub fn of(function: Oid) -> Option<(Oid, String)> {
    let is_added = |id: &Oid| id.to_u32() >= pg_sys::FirstNormalObjectId;
    // SAFETY: catalog look-ups by id. A function that is named as a support function exists.
    unsafe {
        let support =
            Some(function).filter(is_added).map(|id| pg_sys::get_func_support(id)).filter(is_added)?;
        Some((pg_sys::get_func_namespace(support), datum::owned(pg_sys::get_func_name(support))))
    }
}
