//! Whether one holder's rights cover a grant. Sound, not complete: in doubt, the answer is no.

use std::collections::BTreeSet;

use super::access::{Access, Grant};
use super::condition::Narrowing;
use crate::model::permission::{Pattern, Permissions};
use crate::model::scope::Chain;
use crate::model::selector::{Label, Operand, Test};
use crate::model::time::Instant;

/// What `grant` confers that `holder` lacks at the chain's scope, or holds for too short a time.
/// Non-delegable permissions are left out, because no grant that is checked here confers them.
pub fn missing(permissions: &Permissions, holder: &Access, chain: &Chain, grant: &Grant) -> BTreeSet<String> {
    let held: Vec<&Grant> = holder.at(chain).collect();
    let mut lacking = BTreeSet::new();
    for rule in grant.role.lineage().flat_map(|role| &role.rules) {
        let Some(pattern) = rule.pattern.within(grant.resource) else { continue };
        if permissions.exact(pattern).is_some_and(|permission| !permission.delegable) {
            continue;
        }
        let needed = Narrowing { role: rule.selector.clone(), binding: grant.selector.clone() };
        let covering =
            held.iter().filter(|own| holder.admits_pattern(pattern) && covers(own, pattern, &needed));
        let until: Option<Instant> = covering.map(|own| own.expires).max();
        if until.is_some_and(|until| until >= grant.expires) {
            continue;
        }
        let mut right = permissions.pattern_name(pattern);
        if !needed.is_none() {
            right +=
                &format!(" where {}", needed.terms().map(ToString::to_string).collect::<Vec<_>>().join(","));
        }
        if let Some(until) = until {
            right += &format!(" after {until}");
        }
        lacking.insert(right);
    }
    lacking
}

/// A list of permissions never covers a wildcard, which also takes in permissions declared later.
fn covers(own: &Grant, pattern: Pattern, needed: &Narrowing) -> bool {
    own.resource.is_none_or(|only| pattern.resource == Some(only))
        && own.role.lineage().any(|role| {
            pattern.generalisations().flat_map(|wider| role.own_selectors(wider)).any(|selector| {
                narrowing_implies(
                    needed,
                    &Narrowing { role: selector.clone(), binding: own.selector.clone() },
                )
            })
        })
}

/// Whether `wider` matches every row that `narrower` does. `self` covers `self`, though each means its own user.
pub fn narrowing_implies(narrower: &Narrowing, wider: &Narrowing) -> bool {
    wider
        .terms()
        .all(|goal| narrower.terms().any(|given| given.key == goal.key && implies(&given.test, &goal.test)))
}

fn implies(given: &Test, goal: &Test) -> bool {
    let subset = |small: &[Operand], large: &[Operand]| small.iter().all(|operand| large.contains(operand));
    match (given, goal) {
        (Test::In(given), Test::In(goal)) => subset(given, goal),
        (Test::NotIn(given), Test::NotIn(goal)) => subset(goal, given),
        (Test::In(_) | Test::Exists | Test::Greater(_) | Test::Less(_), Test::Exists) => true,
        (Test::Missing, Test::Missing | Test::NotIn(_)) => true,
        (Test::Greater(given), Test::Greater(goal)) => given >= goal,
        (Test::Less(given), Test::Less(goal)) => given <= goal,
        // `self` could be any text, so it proves nothing here, on either side.
        (Test::In(_), Test::NotIn(goal)) if goal.contains(&Operand::Actor) => false,
        (Test::In(given), _) => given.iter().all(|operand| match operand {
            Operand::Text(text) => goal.holds(&Label::Text(text.into()), ""),
            Operand::Actor => false,
        }),
        _ => false,
    }
}
