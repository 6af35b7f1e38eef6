//! The planner support functions: how many rows a check passes, and how an index finds them.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Node, NodeTag, Oid, PlannerInfo};

use crate::check::labels::JSON_POSITION;
use crate::check::row::ID_POSITION;
use crate::error::Result;
use crate::identity::running;
use crate::model::scope::GLOBAL;
use crate::pg::{lookup, node, session, snapshot};
use crate::pg::call::{entry_point, raw_argument};
use crate::pg::datum::id_kind;
use crate::pg::report::boundary;
use crate::store::catalog::Catalog;
use crate::store::trust::Trust;
use super::{paths, simplify, variants};
use super::breadth::{Assumption, Class, Dimension};

/// The function that a request is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// `can_in(permission, scope_type, id, labels)`
    Plain,
    /// `can_in_tracked(permission, scope_type, id, labels, parent, address)`
    Tracked,
    /// `can_globally(permission, labels)`
    Global,
    /// `can_in_columns(permission, scope_type, id, labels, key, value, ...)`
    Columns,
    /// `audit_visible(tenant, ...)`
    Audit,
}

entry_point!(plan_can_in, |fcinfo| boundary(|| answer(fcinfo, Form::Plain)));
entry_point!(plan_can_in_tracked, |fcinfo| boundary(|| answer(fcinfo, Form::Tracked)));
entry_point!(plan_can_globally, |fcinfo| boundary(|| answer(fcinfo, Form::Global)));
entry_point!(plan_can_in_columns, |fcinfo| boundary(|| answer(fcinfo, Form::Columns)));
entry_point!(plan_audit_visible, |fcinfo| boundary(|| answer(fcinfo, Form::Audit)));

/// # Safety
/// `fcinfo` is a call by the planner, about a function of that form.
unsafe fn answer(fcinfo: FunctionCallInfo, form: Form) -> Result<Datum> {
    // SAFETY: the argument is a request node, and is read as its tag says. Its pointers are the planner's.
    unsafe {
        let request: *mut Node =
            raw_argument(fcinfo, 0).map_or(std::ptr::null_mut(), |request| request.cast_mut_ptr());
        let answer = match request.as_ref().map(|request| request.type_) {
            Some(NodeTag::T_SupportRequestSimplify) => simplify::simplify(&*request.cast(), form)?,
            _ if !snapshot::is_set() || form == Form::Global => std::ptr::null_mut(),
            Some(NodeTag::T_SupportRequestSelectivity) => {
                let asked = &mut *request.cast::<pg_sys::SupportRequestSelectivity>();
                asked.selectivity = Check { root: asked.root, form, arguments: node::items(asked.args) }
                    .selectivity(asked.varRelid)?;
                request
            }
            Some(NodeTag::T_SupportRequestIndexCondition) => {
                let asked = &mut *request.cast::<pg_sys::SupportRequestIndexCondition>();
                let Some(call) = node::cast::<pg_sys::FuncExpr>(asked.node, NodeTag::T_FuncExpr) else {
                    return Ok(Datum::null());
                };
                node::list(
                    Check { root: asked.root, form, arguments: node::items(call.args) }
                        .index_condition(asked)?,
                )
                .cast()
            }
            _ => std::ptr::null_mut(),
        };
        Ok(answer.into())
    }
}

/// Whether the plan being made may have to serve a caller whom no list for `dimension` describes.
///
/// That can only be the plan that loads the library: it began before the hook was set, so it cannot be replaced.
/// And it has to be made inside another statement, such as a SQL function that plans all of its body and then
/// sets the identity. A list of scopes describes everyone but the system.
fn may_outgrow(dimension: &Dimension) -> Result<bool> {
    if running::is_planning() || !session::is_inside_statement() {
        return Ok(false);
    }
    match dimension {
        Dimension::Scope { .. } | Dimension::SomeScope { .. } => Trust::Admin.is_in(session::current_role()),
        Dimension::Label { .. } | Dimension::AuditTenant => Ok(true),
    }
}

/// One call of a check in the query being planned. Its pointers are the planner's, and valid while it is.
struct Check {
    root: *mut PlannerInfo,
    form: Form,
    arguments: Vec<*mut Node>,
}

impl Check {
    fn constant(&self, position: usize) -> Option<String> {
        // SAFETY: each argument is an expression.
        unsafe { node::constant_text(*self.arguments.get(position)?) }
    }

    fn type_of(&self, position: usize) -> Oid {
        // SAFETY: each argument is an expression.
        lookup::base_type(unsafe { pg_sys::exprType(self.arguments[position]) })
    }

    /// What the argument at `position` is to the check, if an index on it could help.
    fn dimension(&self, position: usize) -> Option<Dimension> {
        if self.form == Form::Audit {
            return (position == 0).then_some(Dimension::AuditTenant);
        }
        let kind = id_kind(self.type_of(position))?;
        let scope_type = self.constant(1)?;
        match self.constant(0) {
            _ if position == ID_POSITION && scope_type == GLOBAL => None,
            Some(permission) if position == ID_POSITION => {
                Some(Dimension::Scope { permission, scope_type, kind })
            }
            None if position == ID_POSITION => Some(Dimension::SomeScope { scope_type, kind }),
            Some(permission)
                if self.form == Form::Columns && position > JSON_POSITION && position % 2 == 1 =>
            {
                let key = self.constant(position - 1)?;
                let is_overridden = (position + 1..self.arguments.len())
                    .step_by(2)
                    .any(|later| self.constant(later).as_ref() == Some(&key));
                (!is_overridden).then_some(Dimension::Label { permission, scope_type, key })
            }
            _ => None,
        }
    }

    /// When the query itself names the row or the scope, the plain probe is best for every caller, and nearly
    /// every row passes it.
    fn is_pinned(&self) -> bool {
        let scope = self.arguments.get(if self.form == Form::Audit { 0 } else { ID_POSITION }).copied();
        // SAFETY: the root and the arguments are the planner's.
        unsafe { paths::is_pinned(self.root, &self.arguments, scope, self.form == Form::Audit) }
    }

    /// The present caller's class. The plan is marked as made for it.
    fn assume(&self, dimension: &Dimension) -> Result<Class> {
        let class = if may_outgrow(dimension)? { Class::UNLISTED } else { dimension.class()? };
        let Some(assumption) = Assumption::new(dimension, class) else { return Ok(Class::UNLISTED) };
        // SAFETY: the root is the planner's.
        unsafe { variants::record(self.root, assumption) };
        Ok(class)
    }

    fn selectivity(&self, table: i32) -> Result<f64> {
        // SAFETY: the root and the arguments are the planner's.
        unsafe {
            if self.root.is_null() || (*self.root).glob.is_null() {
                return Ok(0.5);
            }
            if self.form == Form::Audit {
                paths::prefer_fast_start(self.root, self.arguments[0]);
            }
        }
        let mut fraction = 1.0;
        for position in (0..self.arguments.len()).filter(|_| !self.is_pinned()) {
            // SAFETY: each argument is an expression.
            let is_of_row = unsafe { pg_sys::contain_var_clause(self.arguments[position]) };
            let Some(dimension) = self.dimension(position).filter(|_| is_of_row) else { continue };
            if self.assume(&dimension)? != Class::UNLISTED {
                // The average, and not this caller's own scopes: others of the class will run this plan.
                // SAFETY: the root and the argument are the planner's.
                let distinct = unsafe { paths::distinct_values(self.root, self.arguments[position], table) };
                fraction = f64::min(fraction, dimension.count()?.unwrap_or(1).max(1) as f64 / distinct);
            }
        }
        Ok(fraction)
    }

    fn index_condition(&self, asked: &mut pg_sys::SupportRequestIndexCondition) -> Result<Option<*mut Node>> {
        let position = asked.indexarg as usize;
        // SAFETY: the root, the index and the arguments are the planner's.
        let is_usable = unsafe {
            let is_fixed = |argument: &*mut Node| {
                !pg_sys::contain_var_clause(*argument) && !pg_sys::contain_volatile_functions(*argument)
            };
            // Before 17, an array on a later column may be taken for ordered when it is not.
            asked.indexcol == 0
                && (*asked.index).relam == pg_sys::BTREE_AM_OID
                && (self.form == Form::Audit || self.arguments[..ID_POSITION].iter().all(is_fixed))
        };
        let Some(dimension) = self.dimension(position).filter(|_| is_usable && !self.is_pinned()) else {
            return Ok(None);
        };
        let of =
            Some(self.type_of(position)).filter(|of| *of != pg_sys::VARCHAROID).unwrap_or(pg_sys::TEXTOID);
        // SAFETY: catalog look-ups by id.
        let (equals, array_type) = unsafe {
            (
                pg_sys::get_opfamily_member(asked.opfamily, of, of, pg_sys::BTEqualStrategyNumber as i16),
                pg_sys::get_array_type(of),
            )
        };
        if equals == Oid::INVALID || self.assume(&dimension)? == Class::UNLISTED {
            return Ok(None);
        }

        let (catalog, text, any) = (Catalog::get()?, pg_sys::TEXTOID, pg_sys::ANYELEMENTOID);
        // SAFETY: each argument is a node.
        let names = || self.arguments[..ID_POSITION].iter().map(|argument| unsafe { node::copy(*argument) });
        let has_labels = self.arguments.get(JSON_POSITION).is_none_or(|labels| {
            // SAFETY: each argument is a node.
            unsafe { node::cast::<pg_sys::Const>(*labels, NodeTag::T_Const) }
                .is_none_or(|labels| !labels.constisnull)
        });
        let list = match &dimension {
            Dimension::AuditTenant => {
                node::function_call(catalog.function(c"audit_tenants", &[])?, array_type, [])
            }
            Dimension::Label { key, .. } => {
                let arguments = names().chain([node::text_constant(key), node::null_constant(of)]);
                node::function_call(
                    catalog.function(c"label_values", &[text, text, text, any])?,
                    array_type,
                    arguments,
                )
            }
            Dimension::Scope { .. } | Dimension::SomeScope { .. } => {
                // SAFETY: it only fills in a node.
                let arguments = names()
                    .chain([unsafe { pg_sys::makeBoolConst(has_labels, false) }, node::null_constant(of)]);
                node::function_call(
                    catalog.function(c"scope_ids", &[text, text, pg_sys::BOOLOID, any])?,
                    array_type,
                    arguments,
                )
            }
        };
        // SAFETY: a catalog look-up by id.
        let is_exact = asked.indexcollation == Oid::INVALID
            || unsafe { pg_sys::get_collation_isdeterministic(asked.indexcollation) };
        asked.lossy = has_labels
            || !is_exact
            || !matches!(dimension, Dimension::Scope { .. } | Dimension::SomeScope { .. });
        Ok(Some(node::equals_any(equals, asked.indexcollation, self.arguments[position], list)))
    }
}
