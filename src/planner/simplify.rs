//! The checks' support functions. They rewrite a check so that it builds no JSON for each row.

use pgrx::pg_sys::{F_JSONB_BUILD_OBJECT_ANY, F_JSONB_CONCAT};

use super::{check, estimates};
use crate::check::labels::JSON_POSITION;
use crate::error::Result;
use crate::identity::running;
use crate::model::scope::GLOBAL;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::support::{Support, export_support};
use crate::pg::planner::table::Level;
use crate::pg::scalar::Scalar;

/// The function that a request is about.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// `can_in(permission, scope_type, id, labels)`
    Plain,
    /// `can_in_tracked(permission, scope_type, id, labels, parent, address)`
    Tracked,
    /// `can_globally(permission, labels)`
    Global,
    /// One that the planner has put there itself.
    Rewritten,
}

export_support! {
    plan_can_in = Form::Plain;
    plan_can_in_tracked = Form::Tracked;
    plan_can_globally = Form::Global;
    plan_can_in_columns = Form::Rewritten;
    plan_sees_all = Form::Rewritten;
}

/// The arguments of `jsonb_build_object`, if its keys are constants and its values can be read directly.
fn pairs(labels: Expr) -> Option<Vec<Expr>> {
    let call = labels.call().filter(|call| call.function == F_JSONB_BUILD_OBJECT_ANY.into())?;
    let mut pairs = Vec::new();
    for pair in call.arguments.chunks(2) {
        let &[key, value] = pair else { return None };
        Scalar::of(value.declared_type())?;
        pairs.extend([Expr::text(&key.as_text()?), value]);
    }
    // A call has at most 100 arguments, and four come before these.
    (pairs.len() <= 96).then_some(pairs)
}

/// The arguments of `can_in_columns` from its jsonb argument on, for `jsonb_build_object(...)` or `json || ` that.
fn spread(labels: Expr) -> Option<Vec<Expr>> {
    let (json, pairs) = match labels.operation().filter(|merge| merge.function() == F_JSONB_CONCAT.into()) {
        Some(merge) if !merge.left.is_constant() => (merge.left, pairs(merge.right)?),
        _ => pairs(labels).map(|pairs| (Expr::empty_jsonb(), pairs))?,
    };
    Some([json].into_iter().chain(pairs).collect())
}

impl Support for Form {
    fn simplify(&self, level: Option<Level>, given: &[Expr]) -> Result<Option<Expr>> {
        let (head, labels) = match (self, given) {
            _ if running::is_planning_for_shards() => return Ok(None),
            (Self::Global, &[permission, labels]) => {
                (vec![permission, Expr::text(GLOBAL), Expr::text("-")], labels)
            }
            (Self::Plain | Self::Tracked, _) if given.len() > JSON_POSITION => {
                (given[..JSON_POSITION].to_vec(), given[JSON_POSITION])
            }
            _ => return Ok(None),
        };
        match (self, spread(labels)) {
            // A SELECT meets no row that is being inserted. Without the row's address, an index alone can answer it.
            (Self::Tracked, _) if !level.is_some_and(Level::is_select) => Ok(None),
            (Self::Plain, None) => Ok(None),
            (_, tail) => check::probe([head, tail.unwrap_or(vec![labels])].concat()).map(Some),
        }
    }

    fn share(&self, level: Level, arguments: &[Expr]) -> Result<f64> {
        estimates::share(level, arguments)
    }
}
