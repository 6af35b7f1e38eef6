//! Whether one holder's rights cover a grant. Sound, not complete: in doubt, the answer is no.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::access::{Access, Grant};
use super::condition::{Condition, Narrowing};
use crate::interrupt::Polling;
use crate::model::permission::{Pattern, Permission, Permissions};
use crate::model::role::Role;
use crate::model::scope::Chain;
use crate::model::selector::{Bound, Label, Operand, Term, Test, is_like};
use crate::model::time::Instant;

/// Into how many cases the lists of one selector may be split.
const MOST_CASES: usize = 20_000;

/// One thing that a grant confers.
#[derive(Clone)]
pub struct Right<'a> {
    pattern: Pattern,
    narrowing: Narrowing,
    /// The granted role, the one that declares the rule, and the rule's own pattern.
    origin: (&'a Role, &'a Role, Pattern),
}

impl Right<'_> {
    /// The same for a part of its pattern, unless an `except` takes that out.
    fn part(&self, pattern: Pattern) -> Option<Self> {
        let (granted, declarer, whole) = self.origin;
        granted.inherits(declarer, whole, pattern).then(|| Self { pattern, ..self.clone() })
    }
}

/// Non-delegable permissions are left out, because nothing that a user holds covers them. So is one that is
/// `global_only`, from a grant that does not confer it.
pub fn rights<'a>(permissions: &'a Permissions, grant: &'a Grant) -> impl Iterator<Item = Right<'a>> {
    let rules =
        grant.role.lineage().polling().flat_map(|role| role.rules.iter().map(move |rule| (role, rule)));
    rules.polling().filter_map(|(declarer, rule)| {
        let pattern = rule.pattern.within(grant.resource)?;
        let narrowing = Narrowing { role: rule.selector.clone(), binding: grant.selector.clone() };
        let is_conferred =
            |permission: Permission| permission.delegable && (grant.is_global || !permission.is_global_only);
        (permissions.exact(pattern).is_none_or(is_conferred)
            && grant.role.inherits(declarer, rule.pattern, pattern))
        .then_some(Right { pattern, narrowing, origin: (&grant.role, declarer, rule.pattern) })
    })
}

/// Each narrowing under which a pattern is held, and until when.
type Ways = FxHashMap<Narrowing, Instant>;

/// What one holder has at one scope.
pub struct Cover<'a> {
    holder: &'a Access,
    chain: &'a Chain,
    with_exceptions: Vec<&'a Role>,
    ways: RefCell<FxHashMap<Pattern, Rc<Ways>>>,
}

impl<'a> Cover<'a> {
    pub fn new(holder: &'a Access, chain: &'a Chain) -> Self {
        let mut with_exceptions: Vec<_> =
            holder.at(chain).map(|own| &*own.role).filter(|role| role.has_exceptions).collect();
        with_exceptions.dedup_by(|a, b| std::ptr::eq(*a, *b));
        Self { holder, chain, with_exceptions, ways: RefCell::default() }
    }

    /// A list of permissions never covers a wildcard, which also takes in permissions declared later.
    fn each_way(&self, pattern: Pattern) -> impl Iterator<Item = (Narrowing, Instant)> {
        let held = self
            .holder
            .at(self.chain)
            .filter(move |own| own.resource.is_none_or(|only| pattern.resource == Some(only)));
        held.flat_map(move |own| {
            let ways = own.role.covering(pattern, true);
            ways.map(|way| {
                (Narrowing { role: way.selector.clone(), binding: own.selector.clone() }, own.expires)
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
    pub fn until(&self, right: &Right<'_>, enough: Instant) -> Option<Instant> {
        let roles = self.with_exceptions.iter();
        let holes: BTreeSet<_> = roles.flat_map(|role| role.exceptions(right.pattern)).collect();
        let mut parts = holes.into_iter().filter_map(|hole| right.part(hole));
        parts.try_fold(self.until_but_for_holes(right, enough)?, |least, part| {
            Some(least.min(self.until(&part, enough)?))
        })
    }

    /// The same, as if no `except` of the holder's took a part out of it.
    fn until_but_for_holes(&self, right: &Right<'_>, enough: Instant) -> Option<Instant> {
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

    pub fn covers(&self, right: &Right<'_>, until: Instant) -> bool {
        self.until(right, until) >= Some(until)
    }

    /// Which of `rights` are not held until `expires`, in words. A long answer is cut short.
    pub fn missing<'r>(
        &self,
        permissions: &Permissions,
        rights: impl Iterator<Item = Right<'r>>,
        expires: Instant,
    ) -> BTreeSet<String> {
        let lacking = rights
            .map(|right| (self.until(&right, expires), right))
            .filter(|(until, _)| *until < Some(expires));
        let describe = |(until, right): (Option<Instant>, Right<'_>)| {
            let selectors = [right.narrowing.role, right.narrowing.binding].into_iter().flatten();
            let selectors = selectors.map(|selector| selector.to_string()).collect::<Vec<_>>().join(",");
            let narrowed = if selectors.is_empty() { selectors } else { format!(" where {selectors}") };
            let late = until.map_or(String::new(), |until| format!(" after {until}"));
            format!("{}{narrowed}{late}", permissions.pattern_name(right.pattern))
        };
        lacking.take(1000).map(describe).collect()
    }
}

/// Whether `wider` holds on every row that `narrower` does.
pub fn is_within(narrower: &Condition, wider: &Condition) -> bool {
    if narrower.is_never() || wider.is_always() || narrower.is_always() {
        return narrower.is_never() || wider.is_always();
    }
    let ways = Ways::from_iter(wider.narrowings().into_iter().map(|way| (way.clone(), Instant::NEVER)));
    narrower.narrowings().into_iter().all(|given| {
        by_cases(&mut Vec::from_iter(given.terms().cloned()), &ways, Instant::NEVER, &Cell::new(MOST_CASES))
            .is_some()
    })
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
    let next = |whole: i64, side: Ordering| Bound {
        side,
        is_inclusive: true,
        limit: (i128::from(whole) + side as i128).to_string(),
    };
    match (given, goal) {
        (Test::In(given), Test::In(goal)) => subset(given, goal),
        (Test::NotIn(given), Test::NotIn(goal)) => subset(goal, given),
        (
            Test::In(_) | Test::Exists | Test::Greater(_) | Test::Less(_) | Test::Within(_) | Test::Like(_),
            Test::Exists,
        ) => true,
        (Test::Within(given), Test::Within(goal)) => given.implies(goal),
        (Test::Greater(given), Test::Within(goal)) => next(*given, Ordering::Greater).implies(goal),
        (Test::Less(given), Test::Within(goal)) => next(*given, Ordering::Less).implies(goal),
        (Test::Has(given), Test::Has(goal)) => given == goal,
        // Only a `*` of the goal's can match one of the other's.
        (Test::Like(given), Test::Like(goal)) => is_like(given, goal),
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
