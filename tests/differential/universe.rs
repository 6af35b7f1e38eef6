//! The few names that runs draw from, so that they collide often, and random things made of them.

use serde_json::{Value as Json, json};

use crate::dice::Dice;
use crate::reference::{GLOBAL, Labels, Role, Selector, Term, Value, World, scope_type};
use crate::spelling;

/// Two differ only in case, and two could be mistaken for a group and for the system.
pub const USERS: [&str; 6] = ["ann", "Ann", "bob", "sre", "system", "o'x, y"];
pub const GROUPS: [&str; 4] = ["sre", "SRE", "ops", "dev"];
pub const SCOPE_TYPES: [&str; 3] = ["org", "project", "folder"];
/// An org that only some runs have.
pub const BALLAST: &str = "org/999";
pub const SCOPES: [&str; 11] = [
    "org/1",
    "org/2",
    "org/-3",
    "project/00000000-0000-0000-0000-00000000000a",
    "project/b0000000-0000-0000-0000-00000000000b",
    "project/ffffffff-0000-0000-0000-00000000000c",
    "folder/a",
    "folder/A",
    "folder/a/b",
    "folder/1",
    "folder/é {x}",
];
/// The last is declared in only some models, and is reached only by wildcards.
pub const PERMISSIONS: [&str; 7] =
    ["doc.read", "doc.update", "task.read", "task.update", "note.read", "key.create", "doc.share"];
const WILDCARDS: [&str; 5] = ["*", "doc.*", "task.*", "*.read", "*.update"];
const ENVS: [&str; 5] = ["prod", "dev", "a b,c", "self", ""];

pub fn may_contain(parent: &str, scope: &str) -> bool {
    matches!(
        (scope_type(parent), scope_type(scope)),
        (GLOBAL, "org") | ("org", "project") | ("org" | "project" | "folder", "folder")
    )
}

pub fn model(world: &World) -> Json {
    let roles = world.roles.iter().filter(|(_, role)| role.owner.is_none());
    let mut model = json!({
        "scopes": {
            "org": {"id": "bigint"},
            "project": {"id": "uuid", "parent": "org"},
            "folder": {"parent": ["org", "project", "folder"]},
        },
        "permissions": spelling::declarations(&world.permissions),
        "roles": roles.map(|(name, role)| (name, spelling::role(role))).collect::<Json>(),
        "administration": {"keys": "key.create"},
        "rules": {"non_delegable": world.non_delegable, "while_suspended": world.while_suspended},
    });
    for kind in &world.nearest_wins {
        model["scopes"][kind]["nearest_wins"] = json!(true);
    }
    model
}

/// Labels as the reference reads them: scalars are text, and null is a missing key.
pub fn flatten(labels: &Json) -> Option<Labels> {
    fn text(value: &Json) -> Json {
        match value {
            Json::Array(items) => items.iter().map(text).collect(),
            Json::String(_) => value.clone(),
            _ => value.to_string().into(),
        }
    }
    let present = labels.as_object()?.iter().filter(|(_, value)| !value.is_null());
    Some(present.map(|(key, value)| (key.clone(), text(value))).collect())
}

impl Dice {
    /// An object, or JSON null for no labels.
    pub fn labels(&mut self) -> Json {
        if self.percent(15) {
            return Json::Null;
        }
        let env =
            if self.percent(15) { self.pick(&[json!(true), Json::Null]) } else { json!(self.pick(&ENVS)) };
        let size =
            self.pick(&[json!(1), json!(5), json!("5"), json!(10), json!(-2), json!("big"), json!(5.5)]);
        let tags = self.pick(&[
            json!([]),
            json!(["prod"]),
            json!(["dev", "ann", 5]),
            json!(["bob", "prod"]),
            json!("prod"),
        ]);
        let labels = [("owner", json!(self.pick(&USERS))), ("env", env), ("size", size), ("tags", tags)];
        self.some(80, labels).into_iter().collect()
    }

    fn term(&mut self) -> Term {
        let key = self.pick(&["owner", "env", "size"]);
        let mut values = vec![];
        for _ in 0..self.pick(&[1, 1, 2, 3]) {
            values.push(match key {
                "owner" if self.percent(50) => Value::ActingUser,
                "owner" => Value::Text(self.pick(&USERS)),
                "env" if self.percent(10) => self.pick(&[Value::Text("true"), Value::ActingUser]),
                "env" => Value::Text(self.pick(&ENVS)),
                _ => Value::Text(self.pick(&["1", "5", "05", "big"])),
            });
        }
        match self.below(17) {
            0..3 => Term::In("owner", vec![Value::ActingUser]),
            3..6 => Term::In(key, values),
            6..8 => Term::NotIn(key, values),
            8 => Term::Present(key),
            9 => Term::Absent(key),
            10 => Term::Greater("size", self.pick(&[0, 1, 5])),
            12 | 13 => {
                Term::Decimal("size", self.pick(&["<", "<=", ">", ">="]), self.pick(&["5.0", "5.5", "-2.0"]))
            }
            14 => Term::Has("tags", self.pick(&[Value::ActingUser, Value::Text("prod"), Value::Text("5")])),
            15 => Term::Like(
                self.pick(&["env", "owner", "tags"]),
                self.pick(&["*", "*d*", "a*", "*n*n", "pro"]),
            ),
            16 => self.pick(&[Term::NotIn("tags", vec![Value::Text("dev")]), Term::Present("tags")]),
            _ => Term::Less("size", self.pick(&[1, 5, 10])),
        }
    }

    pub fn selector(&mut self, chance: usize) -> Selector {
        let terms = if self.percent(chance) { self.pick(&[1, 1, 2]) } else { 0 };
        (0..terms).map(|_| self.term()).collect()
    }

    pub fn pattern(&mut self) -> String {
        if self.percent(35) { self.pick(&WILDCARDS) } else { self.pick(&PERMISSIONS[..6]) }.to_owned()
    }

    pub fn grants(&mut self) -> Vec<(String, Selector)> {
        let mut grants: Vec<(String, Selector)> = vec![];
        for _ in 0..=self.below(3) {
            let pattern = self.pattern();
            if grants.iter().all(|(other, _)| *other != pattern) {
                grants.push((pattern, self.selector(45)));
            }
        }
        grants
    }

    /// A model role that inherits only roles with earlier names, so that there is no cycle.
    pub fn role(&mut self, name: &str, world: &World) -> Role {
        let earlier = world.roles.keys().filter(|other| other.starts_with('r') && other.as_str() < name);
        let at = if self.percent(25) { self.some(60, [GLOBAL, "org", "project", "folder"]) } else { vec![] };
        Role {
            permissions: self.grants(),
            inherits: self.some(25, earlier.cloned()),
            level: self.percent(40).then(|| 10 * i64::from(name.as_bytes()[1] - b'0')),
            at,
            except: self.exceptions(),
            reaches_private: self.percent(25),
            ..Role::default()
        }
    }

    pub fn exceptions(&mut self) -> Vec<String> {
        Vec::from_iter(
            self.percent(25).then(|| self.pick(&["doc.read", "task.read", "doc.*", "*.update"]).to_owned()),
        )
    }

    /// The model's settings that restrict.
    pub fn restrict(&mut self, world: &mut World) {
        world.nearest_wins = self.some(35, SCOPE_TYPES.map(str::to_owned));
        world.while_suspended = self.some(40, ["*.read", "doc.update"]);
    }

    pub fn world(&mut self) -> World {
        let mut world = World {
            permissions: PERMISSIONS.to_vec(),
            administrative: vec!["key.create"],
            ..World::default()
        };
        world.non_delegable = vec![self.pick(&["task.update", "task.read"])];
        for name in ["r0", "r1", "r2", "r3", "r4", "r5"] {
            let role = self.role(name, &world);
            world.roles.insert(name.to_owned(), role);
        }
        let member = vec![("key.create".to_owned(), vec![])];
        let at = self.pick(&[vec![], vec!["org"], vec![GLOBAL, "org"], vec![GLOBAL, "org"]]);
        // An index on the owner serves only those whose every grant names owners.
        let own = vec![Term::In("owner", vec![Value::ActingUser])];
        let everyone = vec![("*.read".to_owned(), own), ("doc.update".to_owned(), self.selector(70))];
        let lead =
            Role { permissions: self.grants(), requires: Some("member".to_owned()), ..Role::default() };
        world.roles.extend([
            ("member".to_owned(), Role { permissions: member, at: vec!["org"], ..Role::default() }),
            ("lead".to_owned(), Role { at: vec!["project", "folder"], ..lead }),
            ("everyone".to_owned(), Role { permissions: everyone, implicit: true, at, ..Role::default() }),
        ]);
        self.restrict(&mut world);
        world
    }
}
