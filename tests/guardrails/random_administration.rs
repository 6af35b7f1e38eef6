//! Random users and keys make random administration calls, and each call's effect is judged.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value as Json, json};

use crate::calls::{Call, KINDS};
use crate::company::{self, Rules, USERS};
use crate::dice::{Dice, Story, seeds};
use crate::reference::Actor;
use crate::spelling::{array, nullable};
use crate::state::State;
use crate::support::{Conn, Db};
use crate::{delegation, invariants, rows};

const CALLS_PER_RUN: usize = 250;
const REFUSALS: [&str; 6] = ["42501", "23514", "42704", "22023", "2BP01", "28000"];
const UNIQUE_VIOLATION: &str = "23505";
const FOREIGN_KEY_VIOLATION: &str = "23503";

/// For each kind of call by a user or a key, how many changed something and how many were refused.
type Outcomes = BTreeMap<&'static str, (usize, usize)>;

struct Run {
    dice: Dice,
    story: Story,
    root: Conn,
    app: Conn,
    system: Conn,
    state: State,
    /// How many entries the audit log has.
    logged: usize,
    _db: Db,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (db, mut story) = (Db::new(), Story::new(seed));
        let setup = company::setup(&Rules {
            change_own_role: seed & 1 == 0,
            change_peers: seed & 2 == 0,
            nearest_wins: !seed.is_multiple_of(3),
        });
        let mut root = db.root();
        root.run(&setup);
        State::prepare(&mut root);
        story.tell(setup + ";");
        let (app, system, state) = (db.connect("app"), db.connect("migrator"), State::read(&mut root));
        let mut run = Self { dice: Dice::new(seed), story, root, app, system, state, logged: 0, _db: db };
        run.new_audit_entries();
        run
    }

    fn new_audit_entries(&mut self) -> Vec<Json> {
        let rows = self.root.rows(&format!(
            "SELECT to_jsonb(e) FROM (SELECT * FROM rbac.audit_log LIMIT (SELECT count(*) - {} FROM rbac.audit_log)) e",
            self.logged
        ));
        self.logged += rows.len();
        rows.iter().map(|row| serde_json::from_str(row).expect("JSON")).collect()
    }

    /// Makes the call, and commits even if it is refused. Returns whether it was accepted.
    fn make(&mut self, call: &Call) -> bool {
        let identity = call.identity();
        let conn = if call.actor == Actor::System { &mut self.system } else { &mut self.app };
        self.story.tell(format!("BEGIN; {identity}; {}; COMMIT;", call.sql));
        conn.run(&format!("BEGIN; {identity}; SAVEPOINT call"));
        let result = conn.try_run(&call.sql);
        if let Err(error) = &result {
            let code = error.code().code();
            self.story.tell(format!("-- refused: [{code}] {}", error.message()));
            let by_the_table = [("UPDATE", UNIQUE_VIOLATION), ("DELETE FOLDER", FOREIGN_KEY_VIOLATION)]
                .contains(&(call.kind, code));
            assert!(REFUSALS.contains(&code) || by_the_table, "[{code}] {error}");
            conn.run("ROLLBACK TO call");
        }
        conn.run("COMMIT");
        result.is_ok()
    }

    fn step(&mut self, call: &Call, outcomes: &mut Outcomes) {
        let accepted = self.make(call);
        let (after, entries) = (State::read(&mut self.root), self.new_audit_entries());
        let changed = after.stored != self.state.stored || after.docs != self.state.docs;
        assert!(accepted || !changed, "a refused call changed something");
        invariants::check(&self.state, &after);
        invariants::check_audit(call, &self.state, &after, &entries);
        delegation::check(call, &self.state, &after);
        rows::check(call, &self.state, &after);
        self.state = after;
        self.compare_rights();

        let by_key = matches!(call.actor, Actor::Key(_)).then_some("any call by a key");
        if call.actor != Actor::System {
            for kind in by_key.into_iter().chain([call.kind]) {
                let (changes, refusals) = outcomes.entry(kind).or_default();
                *changes += usize::from(changed);
                // A policy refuses a DELETE by skipping the row.
                *refusals += usize::from(!accepted || (kind == "DELETE DOC" && !changed));
            }
        }
    }

    /// Calls are judged by the reference's rights, so those must be the ones that the extension enforces.
    fn compare_rights(&mut self) {
        let (world, user) = (&self.state.world, self.dice.pick(&USERS));
        let labels = delegation::labels(self.dice.pick(&delegation::ROWS), user);
        let scope = self.dice.pick(&world.scopes());
        let allowed = self.app.rows(&format!(
            "SELECT p FROM unnest({}) p WHERE rbac.user_can('{user}', p, '{scope}', {})",
            array(&world.permissions),
            nullable(labels.as_ref().map(|labels| json!(labels).to_string()))
        ));
        let expected = world.permissions.iter().filter(|p| world.user_can(user, p, &scope, labels.as_ref()));
        let allowed: BTreeSet<_> = allowed.iter().map(String::as_str).collect();
        assert_eq!(allowed, expected.copied().collect(), "the rights of {user} at {scope} on {labels:?}");
        let seen = self.app.as_user(user, |app| app.rows("SELECT id FROM docs"));
        let readable = rows::readable(&self.state, &Actor::User(user.to_owned()));
        assert_eq!(BTreeSet::from_iter(seen), readable, "the docs that {user} sees");
    }
}

#[test]
fn no_sequence_of_calls_escalates_or_breaks_an_invariant() {
    let mut outcomes = Outcomes::new();
    for seed in seeds(0..6) {
        let mut run = Run::new(seed);
        for serial in 0..CALLS_PER_RUN {
            // Each kind in turn also goes to just anyone, so that the rare ones are refused too.
            let by_anyone = serial % 4 == 0;
            let kind =
                if by_anyone { KINDS[serial / 4 % KINDS.len()].0 } else { Call::random_kind(&mut run.dice) };
            if let Some(mut call) = Call::random(&mut run.dice, &run.state, kind, serial) {
                if by_anyone {
                    call.actor = Actor::User(run.dice.pick(&USERS).to_owned());
                }
                run.step(&call, &mut outcomes);
            }
        }
    }
    for kind in KINDS.map(|(kind, _)| kind).into_iter().chain(["any call by a key"]) {
        let (changes, refusals) = outcomes.get(kind).copied().unwrap_or_default();
        assert!(refusals > 0, "{kind} was never refused");
        assert_eq!(changes > 0, kind != "sync_user", "{kind} changed something {changes} times");
    }
}

/// Lets the system make a call, and judges it as though this user had.
fn blame(user: &str, kind: &'static str, arguments: &str) {
    blame_for(user, kind, format!("SELECT rbac.{kind}({arguments})"));
}

fn blame_for(user: &str, kind: &'static str, sql: String) {
    let mut run = Run::new(0);
    run.root.run(&sql);
    let call = Call { kind, actor: Actor::User(user.to_owned()), scope: "org/1".to_owned(), sql };
    let after = State::read(&mut run.root);
    delegation::check(&call, &run.state, &after);
    rows::check(&call, &run.state, &after);
}

#[test]
#[should_panic(expected = "holds none of")]
fn the_judge_notices_a_missing_administration_permission() {
    blame("fay", "grant_role", "'dee', 'viewer', 'org/1'");
}

#[test]
#[should_panic(expected = "on day 0, dee gains")]
fn the_judge_notices_a_wider_selector() {
    blame("cyd", "grant_role", "'dee', 'lead', 'project/1'), rbac.grant_role('dee', 'viewer', 'org/1'");
}

#[test]
#[should_panic(expected = "on day 25, dee gains")]
fn the_judge_notices_a_grant_that_outlasts_its_granter() {
    blame("eve", "grant_role", "'dee', 'viewer', 'org/1'");
}

#[test]
#[should_panic(expected = "of rank 4, handed out")]
fn the_judge_notices_a_role_above_the_granters_level() {
    blame("bob", "grant_role", "'cyd', 'elder', 'org/1'");
}

#[test]
#[should_panic(expected = "dee outranks")]
fn the_judge_notices_a_loss_to_a_superior() {
    blame("bob", "remove_member", "'dee', 'org/1'");
}

#[test]
#[should_panic(expected = "dee gained vault.open")]
fn the_judge_notices_a_non_delegable_permission_spreading() {
    blame("ann", "grant_role", "'dee', 'keeper', 'org/1'");
}

#[test]
#[should_panic(expected = "fay gained vault.open")]
fn the_judge_notices_a_role_that_lasts_longer_through_requires() {
    blame("bob", "grant_role", "'fay', 'oncall', 'org/1'");
}

#[test]
#[should_panic(expected = "fay outranks")]
fn the_judge_notices_a_superiors_role_that_ends_sooner_through_requires() {
    blame("bob", "grant_role", "'fay', 'oncall', 'org/1', expires_at => current_date + 2");
}

#[test]
#[should_panic(expected = "lacked doc.delete")]
fn the_judge_notices_a_row_that_is_moved_without_delete() {
    blame_for("cyd", "MOVE DOC", "UPDATE docs SET folder_id = 2 WHERE id = 1002".to_owned());
}
