//! The model and the starting state for random administration.

use serde_json::{Value as Json, json};

use crate::reference::{Role, Selector, Term, Value, World};
use crate::spelling;
use crate::support::literal;

pub const USERS: [&str; 7] = ["ann", "bob", "cyd", "dee", "eve", "fay", "gus"];
pub const ROW_PERMISSIONS: [&str; 5] = ["doc.read", "doc.edit", "doc.create", "doc.delete", "doc.pin"];
pub const NON_DELEGABLE: &str = "vault.open";
const PERMISSIONS: [&str; 18] = [
    "doc.read",
    "doc.edit",
    "doc.create",
    "doc.delete",
    "doc.pin",
    "bill.read",
    NON_DELEGABLE,
    "org.delete",
    "org.transfer",
    "unit.create",
    "unit.delete",
    "member.grant",
    "member.remove",
    "member.invite",
    "member.groups",
    "member.roles",
    "member.keys",
    "member.suspend",
];
/// Each role with limits on its holders, and the least and the most.
pub const HOLDER_LIMITS: [(&str, usize, usize); 2] = [("owner", 1, 1), ("admin", 1, 3)];

/// Every selector in use.
pub fn selectors() -> [Selector; 6] {
    let (prod, dev) = (Value::Text("prod"), Value::Text("dev"));
    let own = Term::In("owner", vec![Value::ActingUser]);
    [
        vec![own.clone()],
        vec![Term::In("env", vec![prod])],
        vec![Term::In("env", vec![dev, prod])],
        vec![Term::NotIn("env", vec![prod])],
        vec![Term::In("env", vec![dev]), own],
        vec![Term::In("owner", vec![Value::Text("zed")])],
    ]
}

/// Rank and rights are at odds on purpose: a clerk ranks low and reads what an admin cannot.
pub fn world() -> World {
    let [own, _, dev_or_prod, ..] = selectors();
    let names = |names: &[&str]| Vec::from_iter(names.iter().map(|name| (*name).to_owned()));
    let role = |level, inherits: &[&str], permissions: &[&str]| Role {
        level: Some(level),
        inherits: names(inherits),
        permissions: permissions.iter().map(|name| ((*name).to_owned(), vec![])).collect(),
        ..Role::default()
    };
    let with = |mut role: Role, permission: &str, selector| {
        role.permissions.push((permission.to_owned(), selector));
        role
    };
    let manager = role(3, &["author"], &["member.*", "unit.*", "doc.create"]);
    let lead = Role { at: vec!["project"], requires: Some("viewer".to_owned()), ..role(2, &[], &["doc.*"]) };
    let roles = [
        (
            "guest",
            Role { implicit: true, at: vec!["org"], ..with(role(0, &[], &[]), "doc.read", own.clone()) },
        ),
        ("viewer", role(1, &[], &["doc.read"])),
        ("clerk", role(1, &[], &["bill.read"])),
        ("author", with(with(role(2, &["viewer"], &[]), "doc.edit", own.clone()), "doc.delete", own)),
        ("fixer", role(2, &["viewer"], &["doc.edit"])),
        ("oncall", role(1, &[], &[])),
        (
            "keyholder",
            Role {
                requires: Some("oncall".to_owned()),
                ..role(5, &[], &["bill.read", "doc.pin", NON_DELEGABLE])
            },
        ),
        ("keeper", role(2, &["viewer"], &[NON_DELEGABLE])),
        ("lead", lead),
        ("manager", with(manager, "doc.edit", dev_or_prod)),
        ("admin", Role { at: vec!["org"], ..role(4, &["manager"], &["doc.*", "org.transfer"]) }),
        ("elder", role(5, &["viewer"], &[])),
        ("warden", Role { reaches_private: true, ..role(3, &["viewer"], &["member.grant", "doc.pin"]) }),
        ("chief", role(3, &["warden", "fixer"], &["member.suspend"])),
        ("deputy", Role { except: names(&["doc.delete", "unit.*"]), ..role(3, &["manager"], &["doc.*"]) }),
        ("recruiter", Role { may_grant: names(&["fixer", "payer"]), ..role(1, &[], &["member.*"]) }),
        ("payer", Role { excludes: names(&["keeper"]), ..role(1, &[], &["bill.read"]) }),
        ("owner", Role { at: vec!["org"], ..role(6, &[], &["*", NON_DELEGABLE]) }),
    ];
    World {
        permissions: PERMISSIONS.to_vec(),
        non_delegable: vec![NON_DELEGABLE],
        while_suspended: vec!["bill.read"],
        roles: roles.into_iter().map(|(name, role)| (name.to_owned(), role)).collect(),
        ..World::default()
    }
}

#[derive(Default)]
pub struct Rules {
    pub change_own_role: bool,
    pub change_peers: bool,
    /// Of projects and teams.
    pub nearest_wins: bool,
}

fn model(rules: &Rules) -> Json {
    let mut roles: Json = world().roles.iter().map(|(name, role)| (name, spelling::role(role))).collect();
    for (role, least, most) in HOLDER_LIMITS {
        roles[role]["min_holders"] = json!(least);
        roles[role]["max_holders"] = json!(most);
    }
    json!({
        "scopes": {
            "org": {"id": "bigint", "create": true, "creator_role": "owner", "delete": "org.delete"},
            "project": {"id": "bigint", "parent": ["org", "project"], "create": "unit.create", "delete": "unit.delete",
                        "nearest_wins": rules.nearest_wins},
            "team": {"id": "bigint", "parent": "org", "create": "unit.create", "delete": "unit.delete",
                     "one_role_per_member": true, "creator_role": "manager", "nearest_wins": rules.nearest_wins},
            "folder": {"id": "bigint", "parent": ["org", "project"], "create": "unit.create", "delete": "unit.delete",
                       "creator_role": "fixer"},
        },
        "permissions": spelling::declarations(&PERMISSIONS),
        "roles": roles,
        "administration": {
            "grant": "member.grant", "remove": "member.remove", "invite": "member.invite", "groups": "member.groups",
            "roles": "member.roles", "keys": "member.keys", "transfer": "org.transfer", "suspend": "member.suspend",
        },
        "rules": {
            "non_delegable": [NON_DELEGABLE],
            "while_suspended": world().while_suspended,
            "change_own_role": rules.change_own_role,
            "change_peers": rules.change_peers,
        },
    })
}

pub fn setup(rules: &Rules) -> String {
    format!(
        "SELECT rbac.apply({});
         SELECT rbac.trust('app', 'app'), rbac.trust('migrator', 'admin');
         SELECT rbac.create_scope('org/' || n), rbac.create_scope('project/' || n, 'org/' || n),
                rbac.create_scope('team/' || n, 'org/' || n), rbac.create_group('ops', 'org/' || n),
                rbac.create_group('devs', 'org/' || n), rbac.create_scope('project/1' || n, 'org/' || n)
         FROM generate_series(1, 2) n;
         CREATE TABLE team_members (team_id bigint, user_id text, role text, PRIMARY KEY (team_id, user_id));
         CREATE TABLE tokens (name text, token text, serial int GENERATED ALWAYS AS IDENTITY);
         GRANT ALL ON team_members, tokens TO app, migrator;
         SELECT rbac.track_members('team_members', 'user_id', 'role', 'team', 'team_id');
         CREATE TABLE folders (id bigint PRIMARY KEY, parent text);
         CREATE TABLE docs (id bigint PRIMARY KEY, folder_id bigint REFERENCES folders DEFERRABLE, owner text, env text,
                            pinned boolean DEFAULT false);
         CREATE INDEX ON docs (folder_id);
         INSERT INTO folders VALUES (1, 'org/1'), (2, 'org/2'), (11, 'project/11'), (12, 'org/2');
         INSERT INTO docs SELECT 1000 + n, n % 2 + 1, (ARRAY['cyd', 'fay', 'zed'])[n % 3 + 1], (ARRAY['dev', 'prod', 'test'])[n / 4 + 1]
         FROM generate_series(0, 11) n;
         ALTER TABLE folders OWNER TO migrator; ALTER TABLE docs OWNER TO migrator; GRANT ALL ON folders, docs TO app;
         SELECT rbac.track_scopes('folders', 'folder', 'id', 'parent');
         SELECT rbac.protect('docs', 'doc', 'folder', 'folder_id', '{{owner, env}}', actions => '{{\"update\": \"edit\"}}');
         SELECT rbac.protect_column('docs', 'pinned', 'doc.pin');
         SELECT rbac.sync_user('fay', 'org/1'), rbac.bootstrap('gus', 'viewer', 'org/1');
         SELECT rbac.grant_role(u, r, s) FROM (VALUES
             ('ann', 'owner', 'org/1'), ('bob', 'admin', 'org/1'), ('cyd', 'manager', 'org/1'),
             ('dee', 'elder', 'project/1'), ('fay', 'viewer', 'org/1'), ('fay', 'lead', 'project/1'),
             ('bob', 'owner', 'org/2'), ('ann', 'admin', 'org/2'), ('cyd', 'manager', 'org/2'),
             ('cyd', 'keeper', 'org/2'), ('eve', 'manager', 'team/1'), ('gus', 'elder', 'org/2'),
             ('gus', 'recruiter', 'org/1'), ('ann', 'warden', 'org/1'), ('bob', 'manager', 'project/12')) v(u, r, s);
         SELECT rbac.grant_role('eve', 'manager', 'global', expires_at => {});
         SELECT rbac.grant_role(u, 'oncall', o, expires_at => {}), rbac.grant_role(u, 'keyholder', s)
         FROM (VALUES ('dee', 'org/2', 'project/2'), ('fay', 'org/1', 'project/11'), ('eve', 'org/2', 'folder/2')) v(u, o, s);
         SELECT rbac.grant_group_role('ops', 'manager', 'org/2'), rbac.add_to_group('dee', 'ops', 'org/2');
         SELECT rbac.grant_group_role('ops', 'clerk', 'project/1'), rbac.add_to_group('ann', 'devs', 'org/1')",
        literal(&model(rules).to_string()),
        spelling::time(20),
 spelling::time(10)
    )
}
