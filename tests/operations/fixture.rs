//! A database that uses every feature, and ways to tell whether a copy of it is the same.

use crate::assert_same;
use crate::support::{Conn, Db, literal};

pub const PROJECT: &str = "aaaaaaaa-0000-0000-0000-000000000001";
pub const NOTES: &str = "SELECT id FROM notes ORDER BY id";

/// The tables that hold a server's own bookkeeping, which no copy needs.
pub const LOCAL_TABLES: [&str; 2] = ["rbac_internal.changes", "rbac_internal.locks"];

const USERS: [&str; 11] =
    ["alice", "bob", "carol", "dave", "Zoë O'Neil", "gina", "ivan", "mona", "lapsed", "sam", "nobody"];

/// All that the current identity is allowed and shown.
const ANSWERS: &str = r#"
    SELECT concat_ws(' ', 'can', r || '.' || a, s, l)
    FROM unnest('{project,note,event}'::text[]) r, unnest('{read,create,update,delete}'::text[]) a,
         unnest('{global,org/1,org/2,org/3,folder/a/b c,folder/inner,folder/secret,project/aaaaaaaa-0000-0000-0000-000000000001,
                  project/aaaaaaaa-0000-0000-0000-000000000002}'::text[]) s,
         unnest(ARRAY[NULL, '{"env": "prod", "author": "bob"}']::jsonb[]) l
    WHERE rbac.can(r || '.' || a, s, l)
    UNION ALL SELECT 'holds ' || p FROM rbac.my_permissions('org/1') p
    UNION ALL SELECT 'explain ' || n || e FROM rbac.explain('note.pin', 'org/1') WITH ORDINALITY x(e, n)
    UNION ALL SELECT 'note ' || id FROM notes
    UNION ALL SELECT 'event ' || id FROM events
    UNION ALL SELECT 'partition ' || id FROM events_2025_all
    UNION ALL SELECT 'org ' || name FROM "The App"."Org's"
    UNION ALL SELECT 'project ' || id FROM "The App"."équipes"
    UNION ALL SELECT 'role ' || (to_jsonb(v) - 'except')::text FROM rbac.roles v
    UNION ALL SELECT 'scope ' || (to_jsonb(v) - 'is_private' - 'is_suspended')::text FROM rbac.scopes v
    UNION ALL SELECT 'binding ' || jsonb_strip_nulls(to_jsonb(v))::text FROM rbac.bindings v
    UNION ALL SELECT 'group ' || v::text FROM rbac.groups v
    UNION ALL SELECT 'member ' || v::text FROM rbac.group_members v
    UNION ALL SELECT 'invitation ' || v::text FROM rbac.invitations v
    UNION ALL SELECT 'key ' || v::text FROM rbac.api_keys v
    UNION ALL SELECT 'audit ' || v::text FROM rbac.audit_log v WHERE scope <> 'global'"#;

const ENFORCEMENT: &str = "
    SELECT 'policy ' || p::text FROM pg_policies p
    UNION ALL SELECT concat_ws(' ', pg_get_triggerdef(oid), tgenabled) FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT concat_ws(' ', 'event trigger', evtname, evtenabled) FROM pg_event_trigger
    UNION ALL SELECT concat_ws(' ', 'row security', oid::regclass, relforcerowsecurity) FROM pg_class WHERE relrowsecurity
    UNION ALL SELECT concat_ws(' ', 'enum', enum_range(NULL::\"The App\".\"Rank\"))
    UNION ALL SELECT concat_ws(' ', 'trust', typname, grantee::regrole) FROM pg_type, aclexplode(typacl)
              WHERE typnamespace = 'rbac_internal'::regnamespace
    UNION ALL SELECT 'model ' || rbac.export()::text
    UNION ALL SELECT 'doctor ' || d::text FROM rbac.doctor() d";

/// The secrets that were handed out while the fixture was loaded.
pub struct Fixture {
    /// Alice's key, which can only read notes.
    pub key: String,
    revoked_key: String,
    invitation: String,
    /// Sam's impersonation of Bob.
    impersonation: String,
}

impl Fixture {
    /// Fills a database that has the extension.
    pub fn load(db: &Db) -> Self {
        db.root().run(&format!(
            "GRANT CREATE ON DATABASE {} TO migrator; GRANT CREATE ON SCHEMA public TO migrator;
             SELECT rbac.trust('migrator', 'admin'), rbac.trust('app', 'app')",
            db.name()
        ));
        db.connect("migrator").run(include_str!("fixture.sql"));
        if db.root().is("SELECT to_regclass('rbac_internal.restrictions') IS NOT NULL") {
            db.connect("migrator").run(include_str!("since_format_2.sql"));
        }
        let mut app = db.connect("app");
        let mut call =
            |user: &str, call: &str| app.as_user(user, |c| c.value(&format!("SELECT rbac.{call}")));
        let fixture = Self {
            key: call("alice", "create_key('reader', 'org/1', '{note.read}')"),
            revoked_key: call("alice", "create_key('old', 'org/1')"),
            invitation: call("alice", "invite('erin@example.com', 'author', 'org/1')"),
            impersonation: call("sam", "start_impersonation('bob', 'ticket 7', '1 hour', 'org/1')"),
        };
        call("alice", "revoke_key(id) FROM rbac.api_keys WHERE name = 'old'");
        fixture
    }

    /// What each user, key and impersonation is allowed and shown, asked on a connection of the role `app`.
    pub fn decisions(&self, app: &mut Conn) -> Vec<String> {
        let users = USERS.map(|user| (user, format!("SELECT rbac.act_as({})", literal(user))));
        let others = [
            ("no identity", "SELECT".to_owned()),
            ("key", format!("SELECT rbac.act_as_key('{}')", self.key)),
            (
                "impersonation",
                format!("SELECT rbac.act_as('sam'), rbac.impersonate('{}')", self.impersonation),
            ),
        ];
        let mut lines = Vec::new();
        for (name, identify) in users.into_iter().chain(others) {
            app.run("BEGIN READ ONLY");
            match app.try_run(&identify) {
                Ok(()) => lines.extend(app.rows(ANSWERS).iter().map(|answer| format!("{name}: {answer}"))),
                Err(error) => lines.push(format!("{name}: refused with {}", error.code().code())),
            }
            app.run("ROLLBACK");
        }
        lines
    }

    /// Every row of every table, the policies and triggers, trust, doctor's findings and the decisions.
    pub fn everything(&self, db: &Db) -> Vec<String> {
        let mut root = db.root();
        let mut lines = root.rows(ENFORCEMENT);
        for table in tables(&mut root).iter().filter(|table| !LOCAL_TABLES.contains(&table.as_str())) {
            lines.extend(root.rows(&format!(
                "SELECT {} || ' ' || jsonb_strip_nulls(to_jsonb(t))::text FROM {table} t",
                literal(table)
            )));
        }
        lines.extend(self.decisions(&mut db.connect("app")));
        lines
    }

    /// Asserts that `copy` is what [`everything`](Self::everything) saw, and that it goes on working.
    pub fn assert_survived(&self, before: &[String], copy: &Db) {
        assert_same("the copy differs", before, &self.everything(copy));
        self.assert_credentials_hold(copy);
        self.assert_users_can_write(copy);
        assert_migrations_work(copy);
    }

    fn assert_credentials_hold(&self, db: &Db) {
        let mut stranger = db.connect("stranger");
        stranger.fails("SELECT rbac.act_as('alice')", "42501");
        stranger.fails("SELECT FROM rbac_internal.keys", "42501");
        stranger.fails(&format!("SELECT rbac.act_as_key('{}')", self.revoked_key), "28000");
        assert_eq!(
            stranger.rows(&format!("SELECT rbac.act_as_key('{}'); {NOTES}", self.key)),
            ["alice", "1", "2"]
        );
        db.connect("app").fails("SELECT rbac.act_as_system()", "42501");
    }

    fn assert_users_can_write(&self, db: &Db) {
        let mut app = db.connect("app");
        app.as_user("erin", |c| {
            assert!(c.rows(NOTES).is_empty());
            c.run(&format!("SELECT rbac.accept_invitation('{}')", self.invitation));
            assert_eq!(c.rows(NOTES), ["1", "2"]);
            assert_eq!(
                c.value(r#"INSERT INTO "The App"."Org's" VALUES (3, 'Initech') RETURNING name"#),
                "Initech"
            );
        });
        let ranks = "SELECT org_id, rank FROM members WHERE login = 'erin' ORDER BY 1";
        assert_eq!(db.root().rows(ranks), ["1|author", "3|owner"]);
        app.as_user("bob", |c| {
            assert_eq!(c.rows("UPDATE notes SET body = 'edited' RETURNING id"), ["1"]);
            c.fails(r#"UPDATE notes SET "Is Pinned" = true"#, "42501");
            c.fails("INSERT INTO presets (role, scope) VALUES ('viewer2', 'no slash')", "22P02");
        });
        app.as_user("alice", |c| {
            c.fails("SELECT rbac.remove_member('alice', 'org/1')", "23514");
            c.run("DELETE FROM members WHERE login = 'bob'");
            assert_eq!(c.value("SELECT target FROM rbac.audit_log ORDER BY at DESC LIMIT 1"), "bob");
        });
        assert!(app.as_user("bob", |c| c.rows(NOTES)).is_empty());
    }
}

fn assert_migrations_work(db: &Db) {
    let mut migrator = db.connect("migrator");
    migrator.run(
        r#"CREATE TABLE events_2026 PARTITION OF events FOR VALUES IN (2026);
           GRANT SELECT ON events_2026 TO app;
           SELECT rbac.act_as_system();
           INSERT INTO events VALUES (5, 1, 2026), (6, 2, 2026);
           DELETE FROM "The App"."user" WHERE "Login" = 'dave';
           SELECT rbac.apply(jsonb_set(rbac.export(), '{roles,guest}', '{"level": 5, "permissions": ["org.read"]}'))"#,
    );
    assert_eq!(migrator.value(r#"SELECT enum_first(NULL::"The App"."Rank")"#), "guest");
    let mut app = db.connect("app");
    assert_eq!(app.as_user("carol", |c| c.rows("SELECT id FROM events_2026")), ["6"]);
    assert!(app.as_user("dave", |c| c.rows(NOTES)).is_empty());
}

/// The app's tables and the extension's.
pub fn tables(conn: &mut Conn) -> Vec<String> {
    conn.rows(
        "SELECT format('%I.%I', schemaname, tablename) FROM pg_tables
         WHERE schemaname IN ('public', 'The App', 'rbac_internal')",
    )
}

/// The other tests compare a copy with its original, which proves little about an empty table.
#[test]
fn the_fixture_fills_every_table_and_both_allows_and_denies() {
    let db = Db::new();
    let fixture = Fixture::load(&db);
    let mut root = db.root();
    for table in tables(&mut root) {
        assert!(root.is(&format!("SELECT EXISTS (SELECT FROM {table})")), "{table} is empty");
    }
    let before = fixture.everything(&db);
    let mut notes: Vec<&str> =
        before.iter().map(String::as_str).filter(|line| line.contains(": note ")).collect();
    notes.sort_unstable();
    assert_eq!(
        notes.join(", "),
        "Zoë O'Neil: note 1, alice: note 1, alice: note 2, bob: note 1, bob: note 2, carol: note 3, dave: note 3, \
         gina: note 1, gina: note 2, impersonation: note 1, impersonation: note 2, ivan: note 3, key: note 1, \
         key: note 2, sam: note 1, sam: note 2, sam: note 3"
    );
    assert!(before.iter().any(|line| line.starts_with("doctor ") && line.contains("all_notes")));
    fixture.assert_survived(&before, &db);
}
