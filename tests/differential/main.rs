//! The extension against a reference evaluator, on seeded random models and sequences of changes.
//!
//! `PG_RBAC_SEEDS=100..200 make test T=differential` runs other seeds.

#[path = "../support/mod.rs"]
mod support;

mod changes;
mod compare;
mod dice;
mod impact;
#[allow(dead_code, reason = "the guardrail tests use the rest")]
mod reference;
mod run;
mod spelling;
mod tables;
mod universe;
mod validity;

use std::ops::Range;

use compare::Tally;
use run::Run;

const CHECKS: [&str; 12] = [
    "another form",
    "can",
    "can under a key",
    "user_can",
    "has_role",
    "role_at_least",
    "explain_json",
    "my_permissions",
    "my_scopes",
    "who_can",
    "generic plan in index form",
    "generic plan in filter form",
];

fn agree(seeds: Range<u64>, cache_size: Option<&str>) -> Tally {
    let mut tally = Tally::default();
    for seed in dice::seeds(seeds) {
        Run::new(seed, cache_size, &mut tally).play(30);
    }
    let forms =
        tables::names().flat_map(|table| ["index", "filter"].map(|form| format!("{table} in {form} form")));
    for what in forms.chain(CHECKS.map(String::from)) {
        tally.assert_at_least(&format!("{what} allows"), 10);
        tally.assert_at_least(&format!("{what} denies"), 20);
    }
    tally.assert_at_least("generic plan in filter form for the system allows", 20);
    for what in ["refusal", "savepoint rollback", "old snapshot"] {
        tally.assert_at_least(what, 5);
    }
    tally
}

#[test]
fn every_answer_matches_the_reference_with_the_default_cache() {
    let tally = agree(0..4, None);
    tally.assert_at_least("cache hits", 1000);
    tally.assert_at_least("lapse", 1);
    tally.assert_at_least("impact", 5);
    for (kind, ..) in changes::CHANGES {
        tally.assert_at_least(kind, 1);
    }
}

#[test]
fn every_answer_matches_the_reference_with_a_tiny_cache() {
    agree(4..7, Some("8kB")).assert_at_least("cache evictions", 100);
}

#[test]
fn every_answer_matches_the_reference_with_no_cache() {
    agree(7..10, Some("0"));
}

#[test]
fn every_answer_matches_the_reference_for_users_who_hold_very_much() {
    let mut tally = Tally::default();
    for seed in dice::seeds(7..10) {
        Run::new(seed, None, &mut tally).with_ballast().play(20);
    }
    tally.assert_at_least("can under a key allows", 10);
}

#[test]
fn every_answer_matches_the_reference_on_citus() {
    let mut tally = Tally::default();
    for seed in dice::seeds(0..2) {
        let Some(citus) = support::Citus::start() else { return };
        Run::on_citus(seed, &citus, &mut tally).play(60);
    }
    for what in ["another form", "can under a key"] {
        tally.assert_at_least(&format!("{what} allows"), 50);
        tally.assert_at_least(&format!("{what} denies"), 50);
    }
}
