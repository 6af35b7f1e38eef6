use std::rc::Rc;

use proptest::prelude::*;

use super::access::{Access, Grant, Source};
use super::barriers::Walls;
use super::condition::{Condition, LabelMap, Narrowing};
use super::coverage::{self, Cover};
use super::redact::Redactor;
use crate::model::Model;
use crate::model::scope::{Chain, Scope};
use crate::model::selector::{Label, Selector};
use crate::model::tests::{seeded, terms};
use crate::model::time::Instant;

const MODEL: &str = "
permissions: {note: [view, edit], tag: [view], user: [impersonate]}
rules: {non_delegable: [user.impersonate]}
roles:
  listed: {permissions: [note.view, note.edit]}
  notes: {permissions: ['note.*']}
  viewer: {permissions: ['*.view']}
  all: {permissions: ['*']}
  support: {permissions: [note.view, user.impersonate]}
  own: {permissions: [{permission: note.view, selector: owner=self}]}";

fn grant(model: &Model, role: &str) -> Grant {
    Grant::plain(model.role(role).unwrap(), &Scope::global())
}

fn narrowed(grant: Grant, selector: &str) -> Grant {
    Grant { selector: Some(Rc::new(Selector::parse(selector).unwrap())), ..grant }
}

fn together_lack(model: &Model, held: Vec<Grant>, given: Grant) -> Vec<String> {
    let (holder, chain) = (Access::new("me", held, Walls::new(Instant(0))), Chain::global());
    let rights = coverage::rights(&model.permissions, &given);
    Cover::new(&holder, &chain).missing(&model.permissions, rights, given.expires).into_iter().collect()
}

fn lacks(model: &Model, held: Grant, given: Grant) -> Vec<String> {
    together_lack(model, vec![held], given)
}

#[test]
fn several_grants_together_cover_a_list_for_as_long_as_the_shortest() {
    let model = Model::parse(MODEL).unwrap();
    let on = |selector| narrowed(grant(&model, "viewer"), selector);
    let held =
        || vec![on("env=a"), on("env=b,team=x"), Grant { expires: Instant(5), ..on("env in (b,c),team=y") }];
    assert!(together_lack(&model, held(), on("env in (a,b),team=x")).is_empty());
    assert_eq!(together_lack(&model, held(), on("env in (a,b)")), ["*.view where env in (a,b)"]);
    let both = on("env in (a,b),team in (x,y)");
    assert!(together_lack(&model, held(), both.clone())[0].contains(" after "));
    assert!(together_lack(&model, held(), Grant { expires: Instant(5), ..both }).is_empty());
}

#[test]
fn a_list_never_covers_a_wildcard() {
    let model = Model::parse(MODEL).unwrap();
    let role = |name| grant(&model, name);
    assert_eq!(lacks(&model, role("listed"), role("notes")), ["note.*"]);
    assert_eq!(lacks(&model, role("notes"), role("viewer")), ["*.view"]);
    assert!(lacks(&model, role("notes"), role("listed")).is_empty());
    let of_notes = |name| Grant { resource: model.permissions.resource("note").ok(), ..role(name) };
    assert!(lacks(&model, role("notes"), of_notes("all")).is_empty());
    assert_eq!(lacks(&model, of_notes("all"), role("viewer")), ["*.view"]);
}

#[test]
fn a_grant_is_covered_only_under_a_wider_selector_and_for_as_long() {
    let model = Model::parse(MODEL).unwrap();
    let role = |name| grant(&model, name);
    assert!(lacks(&model, role("own"), role("own")).is_empty());
    assert_eq!(
        lacks(&model, role("own"), narrowed(role("listed"), "owner=self")),
        ["note.edit where owner=self"]
    );
    assert!(lacks(&model, narrowed(role("all"), "env in (a,b)"), narrowed(role("own"), "env=a")).is_empty());
    assert_eq!(lacks(&model, narrowed(role("all"), "env=a"), role("viewer")), ["*.view"]);
    let until = |at| Grant { expires: Instant(at), ..role("viewer") };
    assert!(lacks(&model, until(5), until(5)).is_empty());
    assert_eq!(lacks(&model, until(5), until(6)), ["*.view after 2000-01-01T00:00:00Z"]);
}

#[test]
fn only_the_systems_direct_binding_confers_a_non_delegable_permission() {
    let model = Model::parse(MODEL).unwrap();
    let permission = model.permissions.get("user.impersonate").unwrap();
    let confers = |source| Grant { source, ..grant(&model, "support") }.condition(permission).is_always();
    assert!(confers(Source::Direct { by_system: true }));
    assert!(
        !confers(Source::Direct { by_system: false })
            && !confers(Source::Group("g".into()))
            && !confers(Source::Implicit)
    );
    assert!(lacks(&model, grant(&model, "listed"), grant(&model, "support")).is_empty());
}

#[test]
fn sensitive_keys_are_found_in_any_usual_spelling() {
    let redactor = Redactor::new(&["card number".to_owned()]);
    for key in [
        "ip",
        "ip_address",
        "ipAddress",
        "IP-Address",
        "IPADDRESS",
        "clientIPAddress",
        "sessionID",
        "api_tokens",
        "cardNumber",
        "remoteAddress",
        "clientip",
    ] {
        assert!(redactor.is_sensitive(key), "{key}");
    }
    for key in ["zip", "description", "address", "recipient", "session_count", "agent", "tokenizer"] {
        assert!(!redactor.is_sensitive(key), "{key}");
    }
}

const VALUES: [&str; 6] = ["0", "1", "2", "3", "ann", "bob"];

fn narrowing() -> impl Strategy<Value = Narrowing> {
    terms(prop::sample::select(&VALUES[..]).prop_map(str::to_owned), "[ab]")
        .prop_map(|terms| Narrowing { role: Some(Rc::new(Selector::of(&terms))), binding: None })
}

fn every_row() -> impl Iterator<Item = LabelMap> {
    let values = || VALUES.into_iter().map(Some).chain([None]);
    let row = |pairs: [(&str, Option<&str>); 2]| {
        pairs
            .into_iter()
            .filter_map(|(k, v)| Some((k.to_owned(), Label::Text(v?.to_owned().into()))))
            .collect()
    };
    values().flat_map(move |a| values().map(move |b| row([("a", a), ("b", b)])))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4096, ..seeded() })]

    #[test]
    fn coverage_is_sound(narrower in narrowing(), held in prop::collection::vec(narrowing(), 1..4)) {
        let model = Model::parse("{permissions: {a: [b]}, roles: {r: {permissions: [a.b]}}}").unwrap();
        let under = |narrowing: &Narrowing| Grant { selector: narrowing.role.clone(), ..grant(&model, "r") };
        prop_assert!(lacks(&model, under(&narrower), under(&narrower)).is_empty());
        let uses_self = narrower.terms().any(|term| term.to_string().contains("self"));
        let is_covered = together_lack(&model, held.iter().map(under).collect(), under(&narrower)).is_empty();
        let (narrower, wider) = (Condition::from(narrower), Condition::When(Rc::new(held.into())));
        for row in every_row().filter(|row| is_covered && narrower.holds(Some(row), "bob")) {
            prop_assert!(wider.holds(Some(&row), "bob"));
            // Only `self` covering `self` lets the receiver reach a row that the giver cannot.
            prop_assert!(uses_self || wider.holds(Some(&row), "ann"));
        }
    }

    #[test]
    fn the_possible_values_of_a_label_miss_no_row(one in narrowing(), other in narrowing()) {
        let mut condition = Condition::from(one);
        condition.or(&other.into());
        for values in condition.possible_values("a", "bob").iter() {
            for row in every_row().filter(|row| condition.holds(Some(row), "bob")) {
                prop_assert!(row.get("a").is_some_and(|value| values.contains(&&*value.texts()[0])));
            }
        }
    }
}

#[test]
fn a_union_of_long_conditions_holds_where_either_does_and_changes_neither() {
    let among = |ids: std::ops::Range<i32>| {
        let mut condition = Condition::Never;
        for id in ids {
            let binding = Some(Rc::new(Selector::parse(&format!("id={id}")).unwrap()));
            condition.or(&Narrowing { role: None, binding }.into());
        }
        condition
    };
    let holding = |condition: &Condition| -> Vec<i32> {
        let labels = |id: &i32| LabelMap::from([("id".to_owned(), Label::Text(id.to_string().into()))]);
        (0..100).filter(|id| condition.holds(Some(&labels(id)), "")).collect()
    };
    let (first, second) = (among(0..40), among(50..90));
    let mut union = first.clone();
    [&second, &among(95..96)].into_iter().for_each(|other| union.or(other));
    assert_eq!(holding(&union), Vec::from_iter((0..40).chain(50..90).chain([95])));
    assert_eq!(union.possible_values("id", "").map(|values| values.len()), Some(81));
    assert_eq!([holding(&first), holding(&second)], [Vec::from_iter(0..40), Vec::from_iter(50..90)]);
}
