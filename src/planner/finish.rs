//! Tidying a finished plan. It gives the same rows without this, only more slowly.

use pgrx::pg_sys::BOOLOID;

use super::tags::Tag;
use super::variants;
use crate::check::row::ID_POSITION;
use crate::pg::planner::expr::{Conditions, Expr};
use crate::pg::planner::plan::{Plan, Source};
use crate::pg::planner::pruning;
use crate::pg::planner::steps::Tests;

/// `plan` has just been made from `source`, with these cursor options.
pub fn finish(plan: Plan, source: Source, options: i32) {
    if !variants::has_assumptions(plan) {
        return;
    }
    let mut guards = Vec::new();
    for step in plan.tests() {
        if step
            .filter
            .get()
            .into_iter()
            .chain(step.recheck.into_iter().flat_map(Conditions::get))
            .any(has_tag)
        {
            omit_checks(&step);
            for conditions in step.recheck.into_iter().chain([step.filter]) {
                conditions.set(conditions.get().into_iter().map(|condition| tidy(condition, &mut guards)));
            }
        }
    }
    if !guards.is_empty() {
        plan.gate(guards);
    }
    pruning::keep_default_partitions(plan);
    plan.keep_source(source, options);
}

fn has_tag(condition: Expr) -> bool {
    condition.has_part(&|part| Tag::of(part).is_some())
}

/// Takes out of a filter each check that the same step makes needless.
fn omit_checks(step: &Tests) {
    let (mut filter, mut recheck) =
        (step.filter.get(), step.recheck.map(Conditions::get).unwrap_or_default());
    let all = [&filter[..], &recheck, &step.searched].concat();
    filter.retain(|condition| match (Tag::of(*condition), condition.call().map(|call| call.arguments)) {
        (Some(Tag::AsOnly), Some(check)) if check[ID_POSITION].column().is_some() => {
            !is_fixed_for_good(check[ID_POSITION], &all)
        }
        (Some(Tag::AsList), Some(check)) => {
            match recheck.iter_mut().find(|list| is_list_of(**list, &check)) {
                Some(list) => {
                    *list = *condition;
                    false
                }
                None => !step.searched.iter().any(|list| is_list_of(*list, &check)),
            }
        }
        _ => true,
    });
    step.filter.set(filter);
    step.recheck.into_iter().for_each(|conditions| conditions.set(recheck.iter().copied()));
}

fn is_same(a: Expr, b: Expr) -> bool {
    a.column().map_or_else(|| a == b, |column| b.column() == Some(column))
}

/// Whether a condition is `id = ANY (scope_ids(permission, scope_type, false))`, for a check with these arguments.
fn is_list_of(condition: Expr, check: &[Expr]) -> bool {
    let list = condition
        .operation()
        .filter(|list| Tag::of(condition) == Some(Tag::List) && is_same(list.left, check[ID_POSITION]));
    list.and_then(|list| list.right.call()).is_some_and(|call| {
        call.arguments.starts_with(&check[..ID_POSITION])
            && call.arguments.get(2).and_then(|it| it.as_boolean()) == Some(false)
    })
}

/// Given `id = ours AND id = theirs`, the planner may test `ours = theirs` once, and then each row against `theirs`. That
/// is as good only if `theirs` cannot change, and a function that calls itself STABLE can. So every value that `id` is
/// compared with has to be ours, a constant or a parameter of the statement.
fn is_fixed_for_good(id: Expr, conditions: &[Expr]) -> bool {
    let comparisons =
        conditions.iter().filter_map(|condition| condition.operation()).filter(|operation| !operation.is_any);
    let others = comparisons.filter_map(|operation| {
        let other = [(operation.left, operation.right), (operation.right, operation.left)]
            .into_iter()
            .find(|(own, _)| is_same(*own, id))?
            .1;
        Some((operation.is_equality(), other.is_given() || Tag::of(other) == Some(Tag::Only)))
    });
    let others: Vec<_> = others.collect();
    others.iter().any(|(is_equality, _)| *is_equality) && others.iter().all(|(_, is_steady)| *is_steady)
}

/// A list is for indexes and partitions. Row by row, the check beside it is faster, whatever the list's length.
fn tidy(condition: Expr, guards: &mut Vec<Expr>) -> Expr {
    if let Some((by, parts)) = condition.junction() {
        return Expr::join(by, parts.into_iter().map(|part| tidy(part, guards)).collect::<Vec<_>>());
    }
    match (Tag::of(condition), condition.call()) {
        (Some(Tag::Guard), Some(call)) => {
            let once = Expr::calling(
                call.function,
                BOOLOID,
                [call.arguments[0], call.arguments[1], Expr::null(BOOLOID)],
            );
            guards.extend((!guards.contains(&once)).then_some(once));
            Expr::boolean(true)
        }
        (Some(Tag::List), _) => Expr::boolean(true),
        _ => condition,
    }
}
