//! All that is stored, read through the system's views into the reference's terms.

use std::collections::BTreeSet;

use serde_json::Value as Json;

use crate::company;
use crate::reference::{Binding, DAWN, Group, Holder, Home, Key, NEVER, Role, Selector, World};
use crate::spelling;
use crate::support::Conn;

/// No view shows homes, or the key that sent an invitation. A tenant role's name is unique here, so the name alone identifies it.
const SOURCES: [(&str, &str); 12] = [
    ("scopes", "rbac.scopes"),
    ("roles", "(SELECT * FROM rbac.roles WHERE scope IS NOT NULL)"),
    (
        "bindings",
        "(SELECT *, expires_at::date - current_date AS days, starts_at::date - current_date AS wait FROM rbac.bindings)",
    ),
    ("suspensions", "rbac.suspensions"),
    ("groups", "rbac.groups"),
    ("memberships", "rbac.group_members"),
    ("keys", "rbac.api_keys"),
    ("invitations", "rbac_internal.invitations"),
    ("homes", "rbac_internal.users"),
    ("team_members", "team_members"),
    ("folders", "folders"),
    ("docs", "docs"),
];

pub struct State {
    /// The rows of each source.
    pub stored: Json,
    /// The rows of the protected table, which are no part of access.
    pub docs: Vec<Json>,
    pub world: World,
    /// The one tenant that it shows, if not all.
    pub tenant: Option<String>,
}

pub fn text(row: &Json, column: &str) -> String {
    row[column].as_str().unwrap_or_else(|| panic!("no {column} in {row}")).to_owned()
}

fn texts(list: &Json) -> Option<Vec<String>> {
    Some(list.as_array()?.iter().filter_map(Json::as_str).map(str::to_owned).collect())
}

fn selector(stored: &Json) -> Selector {
    let Some(stored) = stored.as_str() else { return vec![] };
    let words =
        |text: &str| text.split([' ', ',', '(', ')']).filter(|w| !w.is_empty()).map(str::to_owned).collect();
    let wanted: BTreeSet<String> = words(stored);
    let same = |known: &Selector| spelling::selector(known).is_some_and(|known| words(&known) == wanted);
    company::selectors().into_iter().find(same).unwrap_or_else(|| panic!("nobody asked for {stored}"))
}

fn role(row: &Json) -> Role {
    let grant = |entry: &Json| match entry.as_str() {
        Some(pattern) => (pattern.to_owned(), vec![]),
        None => (text(entry, "permission"), selector(&entry["selector"])),
    };
    Role {
        owner: Some(text(row, "scope")),
        permissions: row["permissions"].as_array().into_iter().flatten().map(grant).collect(),
        inherits: texts(&row["inherits"]).unwrap_or_default(),
        except: texts(&row["except"]).unwrap_or_default(),
        ..Role::default()
    }
}

fn holder(row: &Json, group_name: &str, group_scope: &str) -> Holder {
    match row["user_id"].as_str() {
        Some(user) => Holder::User(user.to_owned()),
        None => Holder::Group(Group { name: text(row, group_name), scope: text(row, group_scope) }),
    }
}

pub fn binding(row: &Json) -> Binding {
    Binding {
        holder: holder(row, "group_name", "group_scope"),
        role: text(row, "role"),
        scope: text(row, "scope"),
        resource: row["resource"].as_str().map(str::to_owned),
        selector: selector(&row["selector"]),
        starts: row["wait"].as_i64().unwrap_or(DAWN),
        expires: row["days"].as_i64().unwrap_or(NEVER),
        by_system: row["by_system"] == true,
    }
}

impl State {
    /// Readies a superuser's connection for [`read`](Self::read).
    pub fn prepare(root: &mut Conn) {
        // The dice pick by position, so the order leaves out what differs between two runs of one seed.
        let order = "(to_jsonb(t) - '{id,hash,inviter_key,created_at,expires_at}'::text[])::text COLLATE \"C\", t::text";
        let lists = SOURCES.map(|(name, source)| {
            format!("'{name}', (SELECT coalesce(jsonb_agg(t ORDER BY {order}), '[]') FROM {source} t)")
        });
        let walled = root.value("SELECT coalesce(array_agg(key), '{}') FROM jsonb_each(rbac.export() -> 'scopes') WHERE value -> 'nearest_wins' = 'true'");
        root.run(&format!("SET jit = off; PREPARE state AS SELECT jsonb_build_object({}, 'nearest_wins', '{walled}'::text[])", lists.join(", ")));
    }

    pub fn read(root: &mut Conn) -> Self {
        Self::new(serde_json::from_str(&root.value("EXECUTE state")).expect("JSON"), None)
    }

    fn new(mut stored: Json, tenant: Option<String>) -> Self {
        let docs = serde_json::from_value(stored["docs"].take()).expect("a list");
        let mut state = Self { stored, docs, world: World::default(), tenant };
        state.world = state.interpret();
        state
    }

    /// Only what is inside one tenant.
    pub fn of_tenant(&self, tenant: &str) -> Self {
        let is_inside = |row: &Json| {
            let keys =
                [("scope", ""), ("home", ""), ("team_id", "team/"), ("folder_id", "folder/"), ("parent", "")];
            let (key, kind) = keys.into_iter().find(|(key, _)| !row[key].is_null()).expect("a scope");
            self.world.within(&format!("{kind}{}", row[key].to_string().trim_matches('"')), tenant)
        };
        let mut stored = self.stored.clone();
        stored["docs"] = self.docs.clone().into();
        for (source, _) in SOURCES {
            stored[source].as_array_mut().expect("a source").retain(is_inside);
        }
        Self::new(stored, Some(tenant.to_owned()))
    }

    pub fn rows(&self, source: &str) -> impl Iterator<Item = &Json> {
        self.stored[source].as_array().expect("a source").iter()
    }

    fn interpret(&self) -> World {
        let group = |row| Group { name: text(row, "group_name"), scope: text(row, "scope") };
        let home = |row| Home { scope: text(row, "home"), removed: row["is_removed"] == true };
        let key = |row| Key {
            user: text(row, "user_id"),
            scope: text(row, "scope"),
            limits: texts(&row["permissions"]),
            expires: NEVER,
        };
        let mut world = World {
            parents: self.rows("scopes").map(|row| (text(row, "scope"), text(row, "parent"))).collect(),
            bindings: self.rows("bindings").map(binding).collect(),
            groups: self.rows("groups").map(|row| (group(row), row["external"] == true)).collect(),
            memberships: self
                .rows("memberships")
                .map(|row| (holder(row, "member_group", "scope"), group(row)))
                .collect(),
            homes: self.rows("homes").map(|row| (text(row, "user_id"), home(row))).collect(),
            keys: self.rows("keys").map(|row| (text(row, "name"), key(row))).collect(),
            nearest_wins: texts(&self.stored["nearest_wins"]).unwrap_or_default(),
            private: self
                .rows("scopes")
                .filter(|row| row["is_private"] == true)
                .map(|row| text(row, "scope"))
                .collect(),
            suspensions: self
                .rows("suspensions")
                .map(|row| (text(row, "scope"), row["user_id"].as_str().map(str::to_owned)))
                .collect(),
            ..company::world()
        };
        world.roles.extend(self.rows("roles").map(|row| (text(row, "role"), role(row))));
        world
    }
}
