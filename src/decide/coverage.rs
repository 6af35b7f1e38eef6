//! Whether one holder's rights cover a grant. Sound, not complete: in doubt, the answer is no.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::access::{Access, Grant};
use super::condition::Narrowing;
use crate::interrupt::Polling;
use crate::model::permission::{Pattern, Permission, Permissions};
use crate::model::scope::Chain;
use crate::model::selector::{Label, Operand, Term, Test};
use crate::model::time::Instant;

/// Into how many cases the lists of one selector may be split.
const MOST_CASES: usize = 20_000;

/// One thing that a grant confers.
pub struct Right {
    pattern: Pattern,
    narrowing: Narrowing,
}

/// Non-delegable permissions are left out, because nothing that a user holds covers them. So is one that is
/// `global_only`, from a grant that does not confer it.
pub fn rights<'a>(permissions: &'a Permissions, grant: &'a Grant) -> impl Iterator<Item = Right> {
    grant.role.lineage().polling().flat_map(|role| &role.rules).polling().filter_map(|rule| {
        let pattern = rule.pattern.within(grant.resource)?;
        let narrowing = Narrowing { role: rule.selector.clone(), binding: grant.selector.clone() };
        let is_conferred =
            |permission: Permission| permission.delegable && (grant.is_global || !permission.is_global_only);
        permissions.exact(pattern).is_none_or(is_conferred).then_some(Right { pattern, narrowing })
    })
}

/// Each narrowing under which a pattern is held, and until when.
type Ways = FxHashMap<Narrowing, Instant>;

/// What one holder has at one scope.
pub struct Cover<'a> {
    holder: &'a Access,
    chain: &'a Chain,
    ways: RefCell<FxHashMap<Pattern, Rc<Ways>>>,
}

impl<'a> Cover<'a> {
    pub fn new(holder: &'a Access, chain: &'a Chain) -> Self {
        Self { holder, chain, ways: RefCell::default() }
    }

    /// A list of permissions never covers a wildcard, which also takes in permissions declared later.
    fn each_way(&self, pattern: Pattern) -> impl Iterator<Item = (Narrowing, Instant)> {
        let held = self
            .holder
            .at(self.chain)
            .filter(move |own| own.resource.is_none_or(|only| pattern.resource == Some(only)));
        held.flat_map(move |own| {
            let roles = own.role.lineage().polling();
            let selectors = roles
                .flat_map(move |role| pattern.generalisations().flat_map(|wider| role.own_selectors(wider)));
            selectors.map(|selector| {
                (Narrowing { role: selector.clone(), binding: own.selector.clone() }, own.expires)
            })
        })
    }

    fn ways(&self, pattern: Pattern) -> Rc<Ways> {
        let collect = || {
            let mut ways = Ways::default();
            for (narrowing, until) in self.each_way(pattern).polling() {
                if narrowing.is_none() && until == Instant::NEVER {
                    return Ways::from_iter([(narrowing, until)]);
                }
                ways.entry(narrowing).and_modify(|known| *known = until.max(*known)).or_insert(until);
            }
            ways
        };
        self.ways.borrow_mut().entry(pattern).or_insert_with(|| Rc::new(collect())).clone()
    }

    /// Until when `right` is held, if at all. It may stop looking once that is `enough`.
    pub fn until(&self, right: &Right, enough: Instant) -> Option<Instant> {
        let ways = self.holder.admits_pattern(right.pattern).then(|| self.ways(right.pattern))?;
        let plainly =
            ways.get(&Narrowing { role: None, binding: None }).max(ways.get(&right.narrowing)).copied();
        if plainly >= Some(enough) || right.narrowing.is_none() {
            return plainly;
        }
        by_cases(
            &mut right.narrowing.terms().cloned().collect::<Vec<_>>(),
            &ways,
            enough,
            &Cell::new(MOST_CASES),
        )
    }

    pub fn covers(&self, right: &Right, until: Instant) -> bool {
        self.until(right, until) >= Some(until)
    }

    /// Which of `rights` are not held until `expires`, in words. A long answer is cut short.
    pub fn missing(
        &self,
        permissions: &Permissions,
        rights: impl Iterator<Item = Right>,
        expires: Instant,
    ) -> BTreeSet<String> {
        let lacking = rights
            .map(|right| (self.until(&right, expires), right))
            .filter(|(until, _)| *until < Some(expires));
        let describe = |(until, right): (Option<Instant>, Right)| {
            let selectors = [right.narrowing.role, right.narrowing.binding].into_iter().flatten();
            let selectors = selectors.map(|selector| selector.to_string()).collect::<Vec<_>>().join(",");
            let narrowed = if selectors.is_empty() { selectors } else { format!(" where {selectors}") };
            let late = until.map_or(String::new(), |until| format!(" after {until}"));
            format!("{}{narrowed}{late}", permissions.pattern_name(right.pattern))
        };
        lacking.take(1000).map(describe).collect()
    }
}

/// Until when the rows that match `terms` are held. Where no one way has them all, a list is split into its values, so
/// that `env=dev` and `env=prod` together cover `env in (dev,prod)`.
fn by_cases(terms: &mut [Term], ways: &Ways, enough: Instant, cases: &Cell<usize>) -> Option<Instant> {
    cases.set(cases.get().checked_sub(1)?);
    let whole =
        ways.iter().polling().filter(|(way, _)| terms_imply(terms, way)).map(|(_, until)| *until).max();
    let is_worth_splitting = |given: &Term| {
        let is_in_the_way = |goal: &Term| goal.key == given.key && !implies(&given.test, &goal.test);
        matches!(&given.test, Test::In(values) if values.len() > 1)
            && ways.keys().polling().flat_map(Narrowing::terms).any(is_in_the_way)
    };
    let Some(at) = (whole < Some(enough)).then(|| terms.iter().position(is_worth_splitting)).flatten() else {
        return whole;
    };
    let (list, mut least) = (terms[at].test.clone(), Some(Instant::NEVER));
    for value in if let Test::In(values) = &list { values.as_slice() } else { &[] } {
        terms[at].test = Test::In(vec![value.clone()]);
        least = least.min(by_cases(terms, ways, enough, cases));
        if least <= whole {
            break;
        }
    }
    terms[at].test = list;
    whole.max(least)
}

/// Whether `wider` matches every row that `terms` do. `self` covers `self`, though each means its own user.
fn terms_imply(terms: &[Term], wider: &Narrowing) -> bool {
    wider
        .terms()
        .polling()
        .all(|goal| terms.iter().any(|given| given.key == goal.key && implies(&given.test, &goal.test)))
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
