//! Runs two calls against each other on real connections, at every isolation level and in every overlap.

use serde_json::{Value as Json, json};

use crate::support::{Conn, Db, literal, wait_until};

pub const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];
/// The actor that stands for the system.
pub const SYSTEM: &str = "";
/// The actor that stands for the key in the table `tokens`.
pub const KEY: &str = "a key";
pub const SUCCESS: &str = "00000";
const SERIALIZATION_FAILURE: &str = "40001";

pub fn model() -> Json {
    json!({
        "scopes": {
            "org": {"id": "bigint", "create": true, "creator_role": "owner", "delete": "org.delete"},
            "project": {"id": "bigint", "parent": "org", "create": "project.create", "delete": "project.delete"},
            "team": {"id": "bigint", "parent": "org", "one_role_per_member": true},
        },
        "permissions": {
            "doc": ["read", "edit"], "member": ["manage"], "org": ["delete", "transfer"],
            "project": ["create", "delete"],
        },
        "roles": {
            "viewer": {"level": 1, "permissions": ["doc.read"]},
            "editor": {"level": 2, "permissions": ["doc.*"]},
            "lead": {"level": 2, "at": ["project"], "requires": "viewer", "permissions": ["doc.*"]},
            "manager": {"level": 3, "permissions": ["doc.*", "member.*", "project.*"]},
            "admin": {"level": 3, "at": ["org"], "inherits": ["manager"], "min_holders": 1},
            "owner": {"level": 4, "at": ["org"], "permissions": ["*"], "min_holders": 1, "max_holders": 1},
        },
        "administration": {
            "grant": "member.manage", "remove": "member.manage", "invite": "member.manage",
            "groups": "member.manage", "roles": "member.manage", "keys": "member.manage",
            "transfer": "org.transfer",
        },
    })
}

pub fn apply(model: &Json) -> String {
    format!("count(*) FROM rbac.apply({})", literal(&model.to_string()))
}

/// Who calls, and what follows SELECT.
pub type Call<'a> = (&'a str, &'a str);

pub struct Arena {
    pub root: Conn,
    pub left: Conn,
    pub right: Conn,
    _db: Db,
}

impl Arena {
    pub fn new() -> Self {
        let db = Db::new();
        let mut root = db.root();
        root.run("SELECT rbac.trust('migrator', 'admin'); CREATE TABLE tokens (token text); GRANT ALL ON tokens TO PUBLIC");
        Self { root, left: db.connect("migrator"), right: db.connect("migrator"), _db: db }
    }

    /// Leaves two orgs, each with a project and a team, and what these calls of the system's make.
    pub fn reset(&mut self, setup: &[&str]) {
        self.root.run(&format!(
            "SELECT rbac.drop_scope(s) FROM unnest(ARRAY(SELECT scope FROM rbac.scopes WHERE depth = 1)) s;
             SELECT rbac.drop_group(group_name, scope) FROM rbac.groups;
             SELECT {};
             SELECT rbac.remove_member(u, 'global'), rbac.sync_user(u, 'global') FROM unnest('{{ann,bob,cy}}'::text[]) u;
             DELETE FROM tokens;
             SELECT rbac.create_scope('org/' || n), rbac.create_scope('project/' || n, 'org/' || n),
                    rbac.create_scope('team/' || n, 'org/' || n) FROM generate_series(1, 2) n",
            apply(&model())
        ));
        for call in setup {
            self.root.run(&if call.starts_with("rbac.") {
                format!("SELECT {call}")
            } else {
                (*call).to_owned()
            });
        }
    }

    pub fn bindings(&mut self) -> Vec<String> {
        self.root.rows("SELECT concat_ws(' ', user_id, group_name, role, scope) COLLATE \"C\" FROM rbac.bindings ORDER BY 1")
    }
}

/// Opens a transaction and takes its snapshot. It first reads the actor's rights, so they are cached.
pub fn begin(conn: &mut Conn, level: &str, actor: &str) {
    conn.run(&format!("BEGIN ISOLATION LEVEL {level}"));
    match actor {
        SYSTEM => {}
        KEY => conn.run("SELECT rbac.act_as_key(token) FROM tokens"),
        user => conn.run(&format!("SELECT rbac.act_as('{user}')")),
    }
    conn.run("SELECT rbac.can('member.manage', 'project/1')");
}

/// Makes a call and ends the transaction. Returns the SQLSTATE.
fn finish(conn: &mut Conn, call: &str) -> String {
    let result = conn.try_run(&format!("SELECT {call}; COMMIT"));
    conn.run("ROLLBACK");
    result.map_or_else(|error| error.code().code().to_owned(), |()| SUCCESS.to_owned())
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Overlap {
    /// The second call starts while the first is uncommitted.
    Waits,
    /// The same, but the first then rolls back.
    Abandoned,
    /// The first commits between the second's snapshot and its call.
    StaleSnapshot,
}

/// Two calls that each succeed alone. The only safe outcome is that of running them in this order.
pub struct Race<'a> {
    pub setup: &'a [&'a str],
    pub first: Call<'a>,
    pub second: Call<'a>,
    /// The SQLSTATE of the second call. Above READ COMMITTED it may take one retry to get there.
    pub ends_in: &'a str,
    pub leaves: &'a [&'a str],
}

impl Race<'_> {
    pub fn run(&self) {
        let mut arena = Arena::new();
        for level in LEVELS {
            for overlap in [Overlap::Waits, Overlap::Abandoned, Overlap::StaleSnapshot] {
                let context = format!("{:?} and then {:?}, at {level}, {overlap:?}", self.first, self.second);
                arena.reset(self.setup);
                let mut outcome = self.overlap(&mut arena, level, overlap, &context);
                if overlap == Overlap::Abandoned {
                    assert_eq!(outcome, SUCCESS, "{context}");
                    continue;
                }
                let must_retry = outcome == SERIALIZATION_FAILURE && level != "READ COMMITTED";
                if must_retry && self.second.0 == KEY {
                    // Only a revoked key races here, and it cannot start again.
                    arena.right.fails("SELECT rbac.act_as_key(token) FROM tokens", "28000");
                    assert_eq!(arena.bindings(), self.leaves, "{context}");
                    continue;
                }
                if must_retry {
                    begin(&mut arena.right, level, self.second.0);
                    outcome = finish(&mut arena.right, self.second.1);
                }
                assert_eq!(outcome, self.ends_in, "{context}, leaving {:?}", arena.bindings());
                assert_eq!(arena.bindings(), self.leaves, "{context}");
            }
        }
    }

    fn overlap(&self, arena: &mut Arena, level: &str, overlap: Overlap, context: &str) -> String {
        let Arena { root, left, right, .. } = arena;
        let is_blocked =
            format!("SELECT pg_blocking_pids({}) <> '{{}}'", right.value("SELECT pg_backend_pid()"));
        begin(left, level, self.first.0);
        begin(right, level, self.second.0);
        left.run(&format!("SELECT {}", self.first.1));
        if overlap == Overlap::StaleSnapshot {
            left.run("COMMIT");
            return finish(right, self.second.1);
        }
        std::thread::scope(|scope| {
            let second = scope.spawn(|| finish(right, self.second.1));
            wait_until("the second call waits or ends", || second.is_finished() || root.is(&is_blocked));
            let waited = !second.is_finished();
            left.run(if overlap == Overlap::Waits { "COMMIT" } else { "ROLLBACK" });
            let outcome = second.join().expect("the second call ends");
            assert!(waited, "the second call ended in {outcome} without waiting: {context}");
            outcome
        })
    }
}
