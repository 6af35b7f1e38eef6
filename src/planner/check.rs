//! A call of a check in a query, and calls of the functions that the planner puts in its place.

use std::ffi::CStr;

use pgrx::pg_sys::{ANYOID, BOOLOID, JSONBOID, Oid, TEXTOID};

use crate::check::labels::JSON_POSITION;
use crate::check::row::ID_POSITION;
use crate::error::Result;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::support;
use crate::store::catalog::Catalog;

/// The arguments of a call of one of our functions that has a support function, and the name of that.
pub fn supported_call(expression: Expr) -> Option<(String, Vec<Expr>)> {
    let call = expression.call()?;
    let (schema, name) = support::of(call.function).filter(|(_, name)| name.starts_with("plan_"))?;
    Catalog::get().is_ok_and(|catalog| catalog.schema == schema).then_some((name, call.arguments))
}

/// A call of a function in `rbac_internal`.
pub fn calling(
    name: &CStr,
    declared: &[Oid],
    returns: Oid,
    arguments: impl IntoIterator<Item = Expr>,
) -> Result<Expr> {
    Ok(Expr::calling(Catalog::get()?.function(name, declared)?, returns, arguments))
}

/// `can_in_columns(permission, scope_type, id, labels, key, value, ...)`
pub fn probe(arguments: impl IntoIterator<Item = Expr>) -> Result<Expr> {
    let (declared, mut arguments) = ([TEXTOID, TEXTOID, ANYOID, JSONBOID, ANYOID], Vec::from_iter(arguments));
    // The planner wants one for the variadic parameter. A key without a value is passed over.
    arguments.extend((arguments.len() < declared.len()).then(|| Expr::null(TEXTOID)));
    calling(c"can_in_columns", &declared, BOOLOID, arguments)
}

/// The check that only a grant without a selector passes.
pub fn plain_probe([permission, scope_type]: [Expr; 2], id: Expr) -> Result<Expr> {
    probe([permission.copy(), scope_type.copy(), id.copy(), Expr::null(JSONBOID)])
}

pub struct Check {
    pub call: Expr,
    /// The permission and the scope type.
    pub names: [Expr; 2],
    pub id: Expr,
    pub has_labels: bool,
    /// The labels that are arguments of their own, by key.
    pub labels: Vec<(String, Expr)>,
}

impl Check {
    pub fn of(call: Expr) -> Option<Self> {
        let (support, arguments) = supported_call(call)?;
        let pairs = match support.as_str() {
            "plan_can_in" | "plan_can_in_tracked" => &[],
            "plan_can_in_columns" => arguments.get(JSON_POSITION + 1..)?,
            _ => return None,
        };
        let mut labels = Vec::<(String, Expr)>::new();
        for pair in pairs.chunks_exact(2) {
            // The last of a name counts.
            let key = pair[0].as_text()?;
            labels.retain(|(earlier, _)| *earlier != key);
            labels.push((key, pair[1]));
        }
        let has_labels = !arguments.get(JSON_POSITION)?.is_null();
        Some(Self {
            call,
            names: [arguments[0], arguments[1]],
            id: arguments[ID_POSITION],
            has_labels,
            labels,
        })
    }
}

/// Whether a condition has a check among its ANDs and ORs.
pub fn is_in(condition: Expr) -> bool {
    condition.has_part(&|part| supported_call(part).is_some() || super::parents::is_for_the_system(part))
}
