//! Tidying a finished plan. It gives the same rows without this, only more slowly.

use pgrx::pg_sys::BOOLOID;

use super::check::plain_probe;
use super::tags::Tag;
use super::variants;
use crate::error::Result;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::plan::{Plan, Source};
use crate::pg::planner::pruning;

/// `plan` has just been made from `source`, with these cursor options.
pub fn finish(plan: Plan, source: Source, options: i32) -> Result<()> {
    if !variants::has_assumptions(plan) {
        return Ok(());
    }
    let mut guards = Vec::new();
    for filter in plan.filters() {
        let conditions = filter.get();
        if conditions.iter().any(|condition| has_tag(*condition)) {
            filter.set(
                conditions
                    .into_iter()
                    .map(|condition| tidy(condition, &mut guards))
                    .collect::<Result<Vec<_>>>()?,
            );
        }
    }
    if !guards.is_empty() {
        plan.gate(guards);
    }
    pruning::keep_default_partitions(plan);
    plan.keep_source(source, options);
    Ok(())
}

fn has_tag(condition: Expr) -> bool {
    Tag::of(condition).is_some()
        || condition.junction().is_some_and(|(_, parts)| parts.into_iter().any(has_tag))
}

/// A list is for indexes and partitions. Row by row, the check is faster, whatever the list's length.
fn tidy(condition: Expr, guards: &mut Vec<Expr>) -> Result<Expr> {
    if let Some((by, parts)) = condition.junction() {
        return Ok(Expr::join(
            by,
            parts.into_iter().map(|part| tidy(part, guards)).collect::<Result<Vec<_>>>()?,
        ));
    }
    let list = condition.operation();
    let call = list.as_ref().map_or(condition, |list| list.right).call();
    match (Tag::of(condition), list, call) {
        (Some(Tag::Exact), Some(list), Some(call)) => {
            plain_probe([call.arguments[0], call.arguments[1]], list.left)
        }
        (Some(Tag::Guard), _, Some(call)) => {
            let once = Expr::calling(
                call.function,
                BOOLOID,
                [call.arguments[0], call.arguments[1], Expr::null(BOOLOID)],
            );
            guards.extend((!guards.contains(&once)).then_some(once));
            Ok(Expr::boolean(true))
        }
        (Some(Tag::Implied | Tag::Cue), ..) => Ok(Expr::boolean(true)),
        _ => Ok(condition),
    }
}
