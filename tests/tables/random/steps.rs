//! What an app, its users and its migrations do to the tables.

use super::schema::{IDS, Layout, ROLES, Shape, TRACKED, USERS};
use crate::dice::Dice;
use crate::support::Conn;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Actor {
    Superuser,
    Owner,
    User(&'static str),
}

impl Actor {
    pub fn random(dice: &mut Dice) -> Self {
        let user = Self::User(dice.pick(&USERS));
        dice.pick(&[Self::Superuser, Self::Owner, Self::Owner, user, user])
    }

    pub fn role(self) -> &'static str {
        match self {
            Self::Superuser => "postgres",
            Self::Owner => "migrator",
            Self::User(_) => "app",
        }
    }

    /// How a transaction begins.
    pub fn introduction(self, shape: &Shape) -> String {
        match self {
            Self::User(user) => format!("SELECT rbac.act_as('{user}')"),
            Self::Owner if shape.is_owner_trusted => "SELECT rbac.act_as_system()".to_owned(),
            Self::Owner | Self::Superuser => "SELECT".to_owned(),
        }
    }
}

pub struct Step {
    pub kind: &'static str,
    pub sql: String,
    /// A call to make next, and a query whose rows it must not change.
    pub then: Option<(String, String)>,
}

pub struct Maker<'a> {
    dice: &'a mut Dice,
    shape: &'a Shape,
    /// The present name of the role column of `members`.
    role_column: String,
    then: Option<(String, String)>,
}

type Make = fn(&mut Maker<'_>) -> String;

/// Each kind of step, with its weight, and whether users take it.
pub const KINDS: &[(&str, usize, bool, Make)] = &[
    ("insert", 14, true, |m| m.on_any_table(Maker::insert)),
    ("update", 6, true, |m| m.on_any_table(Maker::update)),
    ("delete", 5, true, |m| m.on_any_table(Maker::delete)),
    ("write-through", 6, true, |m| m.call()),
    ("add to group", 1, false, |m| {
        format!("SELECT rbac.add_to_group(id, 'staff', 'global') FROM users WHERE id = '{}'", m.user())
    }),
    ("truncate", 1, false, |m| m.truncate()),
    ("detach", 2, false, |m| m.on_any_table(Maker::detach)),
    ("attach", 4, false, |m| m.on_any_table(Maker::attach)),
    ("drop part", 1, false, |m| format!("DROP TABLE {}_b", m.table())),
    ("create part", 3, false, |m| m.on_any_table(Maker::create_part)),
    ("alter type", 2, false, |m| m.alter_type()),
    ("swap labels", 1, false, |m| m.swap_labels()),
    ("rename column", 1, false, |m| m.rename_column()),
    ("replace column", 1, false, |m| m.replace_column()),
    ("triggers off", 2, false, |m| m.on_any_table(Maker::without_triggers)),
    ("unprotect by hand", 1, false, |m| m.weaken()),
    ("track again", 2, false, |m| m.on_any_table(Maker::track_again)),
];

impl Step {
    pub fn random(dice: &mut Dice, shape: &Shape, actor: Actor, connection: &mut Conn) -> Self {
        let allowed =
            KINDS.iter().filter(|(_, _, is_for_users, _)| *is_for_users || !matches!(actor, Actor::User(_)));
        let weighted = allowed.flat_map(|entry| std::iter::repeat_n(entry, entry.1));
        let (kind, _, _, make) = dice.any(weighted).expect("a kind of step");
        let mut maker =
            Maker { dice, shape, role_column: super::schema::role_column(connection), then: None };
        Self { kind, sql: make(&mut maker), then: maker.then }
    }
}

impl Maker<'_> {
    fn id(&mut self) -> usize {
        1 + self.dice.below(IDS)
    }

    fn user(&mut self) -> &'static str {
        self.dice.pick(&USERS)
    }

    fn role(&mut self) -> &'static str {
        self.dice.pick(&ROLES)
    }

    fn table(&mut self) -> &'static str {
        if self.dice.percent(25) { "members" } else { self.dice.pick(&TRACKED) }
    }

    fn or_null(&mut self, value: impl std::fmt::Display) -> String {
        if self.dice.percent(50) { format!("'{value}'") } else { "NULL".to_owned() }
    }

    fn on_any_table(&mut self, make: fn(&mut Self, &str) -> String) -> String {
        let table = self.table();
        make(self, table)
    }

    /// The table itself, or at times its part, which may have left it.
    fn target(&mut self, table: &str) -> (String, usize) {
        match self.shape.part(table).is_some() && self.dice.percent(30) {
            true => (format!("{table}_b"), 1),
            false => (table.to_owned(), self.dice.below(2)),
        }
    }

    fn insert(&mut self, table: &str) -> String {
        let (id, other, user, role) = (self.id(), self.id(), self.user(), self.role());
        let ((target, shard), column) = (self.target(table), self.role_column.clone());
        match table {
            "orgs" if self.dice.percent(70) => format!(
                "INSERT INTO {target} VALUES ({id}, {shard});
                 INSERT INTO members (org_id, user_id, {column}) VALUES ({id}, '{user}', 'admin') ON CONFLICT DO NOTHING"
            ),
            "orgs" => format!("INSERT INTO {target} VALUES ({id}, {shard})"),
            "folders" => {
                let (parent, org) = (self.or_null(other), self.id());
                let second = if self.dice.percent(20) { format!(", ({other}, NULL, {org}, 0)") } else { String::new() };
                format!("INSERT INTO {target} (id, parent_id, org_id, shard) VALUES ({id}, {parent}, {org}, {shard}){second}")
            }
            "members" => {
                let sponsor = self.user();
                let sponsor = if self.dice.percent(30) { format!("'{sponsor}'") } else { "NULL".to_owned() };
                format!(
                    "INSERT INTO {target} (org_id, user_id, {column}, sponsor, shard)
                     VALUES ({id}, '{user}', '{role}', {sponsor}, {shard})"
                )
            }
            "guests" => format!("INSERT INTO {target} VALUES ({id}, '{user}', '{role}', {shard})"),
            _ => {
                let role = if self.dice.percent(20) { "'viewer'" } else { "NULL" };
                format!(
                    "INSERT INTO {target} (id, role, shard) SELECT '{user}', {role}, {shard}
                     WHERE NOT EXISTS (SELECT FROM users WHERE id = '{user}')"
                )
            }
        }
    }

    fn condition(&mut self, table: &str) -> String {
        let (id, other, user) = (self.id(), self.id(), self.user());
        match table {
            "orgs" => format!("id = {id}"),
            "folders" => format!("id IN ({id}, {other})"),
            "users" => format!("id = '{user}'"),
            "members" if self.dice.percent(60) => format!("org_id IN ({id}, {other}) AND user_id = '{user}'"),
            _ => format!("user_id = '{user}'"),
        }
    }

    fn update(&mut self, table: &str) -> String {
        let (id, user, role) = (self.id(), self.user(), self.role());
        let mut changes = match table {
            "orgs" => vec![format!("id = {id}")],
            "folders" => vec![format!("parent_id = {}", self.or_null(id)), format!("org_id = {id}")],
            "members" => vec![
                format!("{} = '{role}'", self.role_column),
                format!("user_id = '{user}'"),
                format!("org_id = {id}"),
            ],
            "guests" => vec![format!("role = {}", self.or_null(role)), format!("folder_id = {id}")],
            _ => vec![format!("role = {}", self.or_null(role))],
        };
        changes.push("shard = 1 - shard".to_owned());
        let first = changes.swap_remove(self.dice.below(changes.len()));
        let changes = [vec![first], self.dice.some(25, changes)].concat().join(", ");
        format!("UPDATE {} SET {changes} WHERE {}", self.target(table).0, self.condition(table))
    }

    fn delete(&mut self, table: &str) -> String {
        format!("DELETE FROM {} WHERE {}", self.target(table).0, self.condition(table))
    }

    fn write(&mut self, table: &str) -> String {
        let make = self.dice.pick(&[Self::insert, Self::update, Self::delete, Self::delete]);
        make(self, table)
    }

    /// No change of roles may cost an account.
    fn call(&mut self) -> String {
        let (id, user, role) = (self.id(), self.user(), self.role());
        let (org, folder) = (format!("org/{id}"), format!("folder/{id}"));
        let scope = self.dice.pick(&[&org, &org, &org, &folder, "global"]);
        let call = match self.dice.pick(&["grant_role", "set_role", "revoke_role", "remove_member"]) {
            "remove_member" => format!("SELECT rbac.remove_member('{user}', '{scope}')"),
            function => format!("SELECT rbac.{function}('{user}', '{role}', '{scope}')"),
        };
        let kept = format!(
            "SELECT DISTINCT id FROM users WHERE id <> '{user}' OR {} ORDER BY 1",
            !call.contains("grant") && !call.contains("set_")
        );
        self.then = Some((call, kept));
        "SELECT".to_owned()
    }

    fn truncate(&mut self) -> String {
        let mut tables = Vec::new();
        for _ in 0..self.dice.pick(&[1, 1, 2, 3]) {
            let table = self.table();
            tables.push(self.target(table).0);
        }
        format!("TRUNCATE {} CASCADE", tables.join(", "))
    }

    fn detach(&mut self, table: &str) -> String {
        match self.shape.layout {
            Layout::Inherited => format!("ALTER TABLE {table}_b NO INHERIT {table}"),
            _ => format!("ALTER TABLE {table} DETACH PARTITION {table}_b"),
        }
    }

    /// At times it leaves first, and changes while it is away.
    fn attach(&mut self, table: &str) -> String {
        let away = match self.dice.percent(50) {
            true => {
                format!("{}; DELETE FROM {table}_b WHERE {}; ", self.detach(table), self.condition(table))
            }
            false => String::new(),
        };
        match self.shape.part(table) {
            Some("") | None => format!("{away}ALTER TABLE {table}_b INHERIT {table}"),
            Some(bounds) => format!("{away}ALTER TABLE {table} ATTACH PARTITION {table}_b {bounds}"),
        }
    }

    fn create_part(&mut self, table: &str) -> String {
        let drop =
            if self.dice.percent(50) { format!("DROP TABLE IF EXISTS {table}_b; ") } else { String::new() };
        format!("{drop}{}; ALTER TABLE {table}_b OWNER TO migrator", self.shape.create_part(table))
    }

    fn role_type(&mut self) -> &'static str {
        self.dice.pick(&["text", "varchar(20)", "rank"])
    }

    fn alter_type(&mut self) -> String {
        let (id, user, role, column, kind) =
            (self.id(), self.user(), self.role(), self.role_column.clone(), self.role_type());
        let using = |table: &str, column: &str, kind: &str, when: String, then: String| {
            format!(
                "ALTER TABLE {table} ALTER {column} TYPE {kind} USING (CASE WHEN {when} THEN {then} ELSE {column} END)::text::{kind}"
            )
        };
        match self.dice.below(6) {
            0 | 1 => using("members", &column, kind, format!("user_id = '{user}'"), self.or_null(role)),
            2 => using(
                "guests",
                "user_id",
                "text",
                format!("user_id = '{user}'"),
                format!("'{}'", self.user()),
            ),
            3 => using("guests", "folder_id", "bigint", format!("user_id = '{user}'"), id.to_string()),
            4 => using("folders", "org_id", "bigint", format!("id = {}", self.id()), id.to_string()),
            _ => using("users", "role", "text", format!("id = '{user}'"), self.or_null(role)),
        }
    }

    fn swap_labels(&mut self) -> String {
        let rename = |old: &str, new: &str| format!("ALTER TYPE rank RENAME VALUE '{old}' TO '{new}'");
        [rename("viewer", "spare"), rename("editor", "viewer"), rename("spare", "editor")].join("; ")
    }

    fn other_name(&self) -> &'static str {
        if self.role_column == "role" { "role_name" } else { "role" }
    }

    fn rename_column(&mut self) -> String {
        format!("ALTER TABLE members RENAME {} TO {}", self.role_column, self.other_name())
    }

    fn replace_column(&mut self) -> String {
        let (old, new, kind, user) =
            (self.role_column.clone(), self.other_name(), self.role_type(), self.user());
        self.then =
            Some((self.shape.track("members", new), "SELECT m::text FROM members m ORDER BY 1".to_owned()));
        format!(
            "ALTER TABLE members ADD {new} {kind}; UPDATE members SET {new} = {old}::text::{kind} WHERE user_id <> '{user}';
             ALTER TABLE members DROP {old} CASCADE"
        )
    }

    fn without_triggers(&mut self, table: &str) -> String {
        let enable = if self.dice.percent(70) {
            format!("; ALTER TABLE {table} ENABLE TRIGGER USER")
        } else {
            String::new()
        };
        format!("ALTER TABLE {table} DISABLE TRIGGER USER; {}{enable}", self.write(table))
    }

    fn weaken(&mut self) -> String {
        let table = self.dice.pick(&["notes", "files"]);
        match self.dice.below(3) {
            0 => format!("ALTER TABLE {table} DISABLE ROW LEVEL SECURITY"),
            1 => format!("ALTER TABLE {table} NO FORCE ROW LEVEL SECURITY"),
            _ => format!(
                "DO $$ DECLARE name text; BEGIN FOR name IN SELECT polname FROM pg_policy WHERE polrelid = '{table}'::regclass
                 LOOP EXECUTE format('DROP POLICY %I ON {table}', name); END LOOP; END $$"
            ),
        }
    }

    /// What was done to the rows meanwhile stands.
    fn track_again(&mut self, table: &str) -> String {
        let kept = format!("SELECT t::text FROM {table} t ORDER BY 1");
        self.then = Some((self.shape.track(table, &self.role_column), kept));
        let tracked = if table == "guests" && self.shape.has_view { "held" } else { table };
        format!("SELECT rbac.untrack('{tracked}'); {}", self.write(table))
    }
}
