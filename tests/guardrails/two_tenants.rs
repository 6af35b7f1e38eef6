//! Nothing that one tenant does changes an answer or a refusal in another, or for the operator.
//!
//! Calls are tried in one tenant and rolled back. Then the other makes random calls, about the same users and with the
//! same names for roles, groups and manifests. The same tries must then have the same outcomes.

use crate::calls::Call;
use crate::company::{self, Rules, USERS};
use crate::dice::{Dice, Story, seeds};
use crate::reference::{Actor, GLOBAL};
use crate::spelling::array;
use crate::state::State;
use crate::support::{Conn, Db};

const ROUNDS: usize = 16;
const TENANTS: [&str; 2] = ["org/1", "org/2"];

struct Run {
    dice: Dice,
    story: Story,
    serial: usize,
    app: Conn,
    system: Conn,
}

impl Run {
    /// A call that names nothing outside the state's one tenant, and leaves that standing.
    fn call(&mut self, state: &State) -> Call {
        loop {
            self.serial += 1;
            let kind = Call::random_kind(&mut self.dice);
            let Some(call) = Call::random(&mut self.dice, state, kind, self.serial) else { continue };
            let is_of_tenant =
                kind.ends_with("_scope") && kind != "create_scope" && TENANTS.contains(&&*call.scope);
            if call.scope != GLOBAL && !is_of_tenant && kind != "sync_user" {
                return call;
            }
        }
    }

    /// What the operator, and the tenant where fay is at home, must always be able to do.
    fn fixed_calls(&mut self, tenant: &str) -> Vec<Call> {
        let call = |actor: Actor, sql: String| Call { kind: "fixed", actor, scope: tenant.to_owned(), sql };
        let (user, role) =
            (self.dice.pick(&USERS), self.dice.pick(&["custom0", "custom1", "declared1", "declared2"]));
        let mut calls = vec![
            call(Actor::System, format!("SELECT rbac.sync_user('{user}', '{tenant}', evict => true)")),
            call(
                Actor::System,
                format!(
                    "SELECT count(*) > 0 FROM rbac.apply(jsonb_set(rbac.export(), '{{roles,{role}}}', '{{}}'))"
                ),
            ),
            call(Actor::User(user.to_owned()), format!("SELECT rbac.has_role('{role}', '{tenant}')")),
        ];
        if tenant == TENANTS[0] {
            calls.push(call(
                Actor::User("ann".to_owned()),
                "DELETE FROM users WHERE id = 'fay' RETURNING id".to_owned(),
            ));
        }
        calls
    }

    /// The rows or the whole error, up to the commit.
    fn outcome(&mut self, call: &Call, end: &str) -> Result<Vec<String>, String> {
        let conn = if call.actor == Actor::System { &mut self.system } else { &mut self.app };
        self.story.tell(format!("BEGIN; {}; {}; {end};", call.identity(), call.sql));
        conn.run(&format!("BEGIN; {}", call.identity()));
        let outcome = conn.try_rows(&call.sql).map_err(|error| match error.code().code() {
            // Someone with no rights anywhere is refused before the manifest is read, and so in other words.
            code @ "42501" if call.kind == "apply_manifest" => code.to_owned(),
            code => format!("[{code}] {error}"),
        });
        conn.run(end);
        outcome
    }

    /// Who may do what in the tenant, and all that one user is shown of it.
    fn answers(&mut self, state: &State, user: &str) -> Vec<String> {
        let scopes = array(&Vec::from_iter(state.world.parents.keys()));
        let mut answers = self.app.rows(&format!(
            r#"SELECT u, s, array_agg(p ORDER BY p) FROM unnest({}) u, unnest({scopes}) s, unnest({}) p
               WHERE rbac.user_can(u, p, s, jsonb_build_object('owner', u, 'env', 'dev')) GROUP BY 1, 2 ORDER BY 1, 2"#,
            array(&USERS),
            array(&state.world.permissions)
        ));
        let views = ["roles", "scopes", "bindings", "groups", "group_members", "invitations", "api_keys"];
        let shown =
            views.map(|view| format!("SELECT v::text FROM rbac.{view} v WHERE scope = ANY ({scopes})"));
        let docs = format!("SELECT docs::text FROM docs WHERE 'folder/' || folder_id = ANY ({scopes})");
        answers
            .extend(self.app.as_user(user, |app| {
                app.rows(&format!("{} UNION {docs} ORDER BY 1", shown.join(" UNION ")))
            }));
        answers
    }
}

#[test]
fn one_tenant_changes_no_answer_and_no_refusal_in_another() {
    let (mut allowed, mut refused, mut changes) = (0, 0, 0);
    for seed in seeds(0..3) {
        let (db, mut story) = (Db::new(), Story::new(seed));
        let rules = Rules {
            change_own_role: seed & 1 == 0,
            change_peers: seed & 2 == 0,
            nearest_wins: seed % 3 == 1,
        };
        let setup = format!(
            "{}; CREATE TABLE users AS SELECT unnest({}) id; GRANT ALL ON users TO app; SELECT rbac.track_users('users');",
            company::setup(&rules),
            array(&USERS)
        );
        let mut root = db.root();
        root.run(&setup);
        State::prepare(&mut root);
        story.tell(setup);
        let mut run = Run {
            dice: Dice::new(seed),
            story,
            serial: 0,
            app: db.connect("app"),
            system: db.connect("migrator"),
        };
        for round in 0..ROUNDS {
            let (watched, acting) = (TENANTS[round % 2], TENANTS[1 - round % 2]);
            let (whole, user) = (State::read(&mut root), run.dice.pick(&USERS));
            let (state, mut neighbour) = (whole.of_tenant(watched), whole.of_tenant(acting));
            let mut tries = run.fixed_calls(watched);
            tries.extend((0..8).map(|_| run.call(&state)));
            let answers = run.answers(&state, user);
            let outcomes: Vec<_> = tries.iter().map(|call| run.outcome(call, "ROLLBACK")).collect();

            for _ in 0..8 {
                let call = run.call(&neighbour);
                if run.outcome(&call, "COMMIT").is_ok() {
                    let next = State::read(&mut root).of_tenant(acting);
                    changes += usize::from(next.stored != neighbour.stored);
                    neighbour = next;
                }
            }

            assert_eq!(
                run.answers(&state, user),
                answers,
                "what {acting} did changed an answer in {watched}"
            );
            for (call, expected) in tries.iter().zip(outcomes) {
                assert_eq!(
                    run.outcome(call, "ROLLBACK"),
                    expected,
                    "what {acting} did changed this: {}",
                    call.sql
                );
                *(if expected.is_ok() { &mut allowed } else { &mut refused }) += 1;
            }
        }
    }
    assert!(
        allowed.min(refused).min(changes) > 20,
        "{allowed} allowed, {refused} refused, {changes} changes"
    );
}
