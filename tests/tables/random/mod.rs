//! Random work on the app's own tables. After each commit, what each user can read and write must be what the reference
//! evaluator makes of the tables' rows. A step may be refused, and then the rows must not have changed either.
//!
//! `PG_RBAC_SEEDS=0..200 make test T='tables random'` runs other seeds.

mod schema;
mod steps;
mod verdicts;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use schema::Shape;
use steps::{Actor, KINDS, Step};

use crate::dice::{self, Dice, Story};
use crate::fixture::App;
use crate::support::Conn;

const TRANSACTIONS: usize = 40;

/// How often each thing has happened.
type Tally = BTreeMap<String, usize>;

fn count(tally: &mut Tally, what: &str) {
    *tally.entry(what.to_owned()).or_default() += 1;
}

/// Whether the server took the SQL. It may refuse, but not fail.
fn attempt(connection: &mut Conn, story: &mut Story, sql: &str) -> bool {
    story.tell(format!("{sql};"));
    let Err(error) = connection.try_run(sql) else { return true };
    story.tell(format!("-- refused: {} {}", error.code().code(), error.message()));
    assert!(!["XX", "42601", "42883"].iter().any(|bug| error.code().code().starts_with(bug)), "{error}");
    false
}

fn take(connection: &mut Conn, story: &mut Story, step: &Step) -> bool {
    if !attempt(connection, story, &step.sql) {
        return false;
    }
    let Some((call, kept)) = &step.then else { return true };
    let before = connection.rows(kept);
    let is_taken = attempt(connection, story, call);
    assert!(!is_taken || connection.rows(kept) == before, "{} changed what this returns: {kept}", step.kind);
    is_taken
}

fn play(seed: u64, tally: &mut Tally) {
    let (mut dice, mut story, mut t) = (Dice::new(seed), Story::new(seed), App::without_tables());
    let shape = Shape::random(&mut dice);
    story.tell(shape.sql());
    t.root.run(&shape.sql());
    for _ in 0..TRANSACTIONS {
        let (actor, is_fresh) = (Actor::random(&mut dice), dice.percent(20));
        story.tell(format!("-- {actor:?}{}", if is_fresh { ", on a new connection" } else { "" }));
        let mut fresh = is_fresh.then(|| t.db.connect(actor.role()));
        let connection = fresh.as_mut().unwrap_or(match actor {
            Actor::Superuser => &mut t.root,
            Actor::Owner => &mut t.owner,
            Actor::User(_) => &mut t.app,
        });
        attempt(connection, &mut story, &format!("BEGIN; {}", actor.introduction(&shape)));
        let mut kinds = Vec::new();
        for _ in 0..dice.pick(&[1, 1, 2, 4]) {
            let step = Step::random(&mut dice, &shape, actor, connection);
            attempt(connection, &mut story, "SAVEPOINT step");
            if take(connection, &mut story, &step) && dice.percent(90) {
                kinds.push(step.kind);
            } else {
                attempt(connection, &mut story, "ROLLBACK TO step");
            }
        }
        if attempt(connection, &mut story, "COMMIT") {
            kinds.iter().for_each(|kind| count(tally, kind));
        } else {
            count(tally, "refused commit");
        }
        verdicts::compare(&mut t, &shape, tally, &kinds.join(", "));
    }
}

#[test]
fn access_is_what_the_rows_say_after_every_commit() {
    let (seeds, mut tally) = (dice::seeds(0..8), Tally::new());
    let failed: Vec<u64> = seeds
        .clone()
        .filter(|seed| catch_unwind(AssertUnwindSafe(|| play(*seed, &mut tally))).is_err())
        .collect();
    assert!(failed.is_empty(), "{} seeds failed: {failed:?}", failed.len());
    println!("{tally:#?}");
    for what in
        KINDS.iter().map(|(kind, ..)| *kind).chain(["allow", "deny"]).filter(|_| seeds.end - seeds.start >= 8)
    {
        assert!(tally.contains_key(what), "no {what} was committed: {tally:?}");
    }
}
