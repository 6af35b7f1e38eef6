//! Random administration calls. They mostly name things that exist, and know nothing of what is allowed.

use serde_json::json;

use crate::company::{USERS, selectors};
use crate::dice::Dice;
use crate::reference::{Actor, DAWN, GLOBAL, Group, Holder, NEVER, Role, Selector, scope_type};
use crate::spelling::{self, array, nullable, time};
use crate::state::{State, text};
use crate::support::literal;

/// Each kind of call, with its weight.
pub const KINDS: [(&str, usize); 41] = [
    ("grant_role", 10),
    ("revoke_role", 3),
    ("set_role", 3),
    ("remove_member", 2),
    ("transfer_role", 3),
    ("create_group", 2),
    ("drop_group", 1),
    ("add_to_group", 5),
    ("remove_from_group", 2),
    ("nest_group", 3),
    ("unnest_group", 2),
    ("grant_group_role", 5),
    ("revoke_group_role", 2),
    ("create_role", 3),
    ("alter_role", 4),
    ("drop_role", 1),
    ("invite", 4),
    ("resend_invitation", 1),
    ("revoke_invitation", 1),
    ("accept_invitation", 3),
    ("apply_manifest", 5),
    ("create_key", 2),
    ("revoke_key", 1),
    ("create_scope", 3),
    ("move_scope", 7),
    ("drop_scope", 1),
    ("set_private", 5),
    ("suspend", 3),
    ("resume", 5),
    ("INSERT", 3),
    ("UPDATE", 2),
    ("DELETE", 2),
    ("sync_user", 1),
    ("INSERT DOC", 3),
    ("UPDATE DOC", 3),
    ("MOVE DOC", 5),
    ("DELETE DOC", 1),
    ("INSERT FOLDER", 1),
    ("MOVE FOLDER", 3),
    ("REMAKE FOLDER", 4),
    ("DELETE FOLDER", 1),
];

pub struct Call {
    pub kind: &'static str,
    pub actor: Actor,
    /// Where the actor needs the administration permission.
    pub scope: String,
    pub sql: String,
}

pub struct Maker<'a> {
    pub dice: &'a mut Dice,
    pub state: &'a State,
    pub kind: &'static str,
    /// A number that no other call has.
    pub serial: usize,
}

impl Call {
    pub fn random_kind(dice: &mut Dice) -> &'static str {
        dice.any(KINDS.iter().flat_map(|(kind, weight)| std::iter::repeat_n(*kind, *weight))).expect("a kind")
    }

    /// Where else the actor's rights count for what happens at `scope`. Those who manage a scope's members do so behind its barriers too.
    pub fn footing<'a>(&'a self, scope: &'a str) -> &'a str {
        if ["remove_member", "suspend", "resume"].contains(&self.kind) { &self.scope } else { scope }
    }

    /// The statement that takes the actor's identity.
    pub fn identity(&self) -> String {
        match &self.actor {
            Actor::User(user) => format!("SELECT rbac.act_as('{user}')"),
            Actor::Key(name) => format!("SELECT rbac.act_as_key(token) FROM tokens WHERE name = '{name}'"),
            Actor::Anonymous => "SELECT rbac.act_as(NULL)".to_owned(),
            Actor::System => "SELECT rbac.act_as_system()".to_owned(),
        }
    }

    /// `None` is that there is nothing for this kind of call to act on.
    pub fn random(dice: &mut Dice, state: &State, kind: &'static str, serial: usize) -> Option<Self> {
        let mut maker = Maker { dice, state, kind, serial };
        let (scope, sql) = maker.statement()?;
        Some(Self { kind, actor: maker.actor(&scope), scope, sql })
    }
}

impl Maker<'_> {
    /// Mostly someone with power at the scope, so that the later rules are reached.
    fn actor(&mut self, scope: &str) -> Actor {
        let world = &self.state.world;
        let (system, needed) = match self.kind {
            "sync_user" => (60, "member.grant"),
            "grant_role" | "grant_group_role" | "add_to_group" => (20, "member.grant"),
            "suspend" | "resume" => (5, "member.suspend"),
            "transfer_role" => (0, "org.transfer"),
            "move_scope" | "MOVE FOLDER" | "REMAKE FOLDER" if self.dice.percent(50) => (3, "org.transfer"),
            kind if kind.ends_with("DOC") && self.dice.percent(60) => (3, "doc.edit"),
            _ => (3, "member.grant"),
        };
        let keys = world.keys.iter().filter(|(_, key)| world.within(scope, &key.scope));
        let powerful = USERS.into_iter().filter(|user| world.user_can(user, needed, scope, None));
        match (self.dice.any(keys), self.dice.any(powerful)) {
            _ if self.dice.percent(system) => Actor::System,
            _ if self.dice.percent(2) => Actor::Anonymous,
            (Some((name, _)), _) if self.dice.percent(15) => Actor::Key(name.clone()),
            (_, Some(user)) if self.kind != "accept_invitation" && self.dice.percent(85) => {
                Actor::User(user.to_owned())
            }
            _ => Actor::User(self.user().to_owned()),
        }
    }

    pub fn user(&mut self) -> &'static str {
        self.dice.pick(&USERS)
    }

    pub fn scope_of(&mut self, types: &[&str]) -> Option<String> {
        self.dice
            .any(self.state.world.scopes().into_iter().filter(|scope| types.contains(&scope_type(scope))))
    }

    fn scope(&mut self) -> String {
        let wanted = self
            .dice
            .pick(&["org", "org", "org", "org", "project", "project", "project", "team", "folder", GLOBAL]);
        self.scope_of(&[wanted]).unwrap_or(GLOBAL.to_owned())
    }

    fn scope_within(&mut self, outer: &str) -> String {
        let world = &self.state.world;
        self.dice.any(world.scopes().into_iter().filter(|scope| world.within(scope, outer))).expect("itself")
    }

    fn role(&mut self, scope: &str) -> String {
        let world = &self.state.world;
        let tenant = self.dice.percent(30);
        let own = world
            .roles
            .iter()
            .filter(|(_, role)| role.owner.as_ref().is_some_and(|o| world.within(scope, o)));
        let model = world.roles.iter().filter(|(_, role)| role.owner.is_none());
        self.dice.any(own).filter(|_| tenant).or_else(|| self.dice.any(model)).expect("a role").0.clone()
    }

    fn selector(&mut self, chance: usize) -> Selector {
        if self.dice.percent(chance) { self.dice.pick(&selectors()) } else { vec![] }
    }

    fn resource(&mut self) -> Option<&'static str> {
        self.dice.percent(15).then(|| self.dice.pick(&["doc", "doc", "member"]))
    }

    fn pattern(&mut self) -> &'static str {
        let patterns = [
            "doc.read",
            "doc.edit",
            "doc.edit",
            "doc.*",
            "*.read",
            "member.*",
            "member.grant",
            "vault.open",
            "*",
        ];
        self.dice.pick(&patterns)
    }

    fn group(&mut self) -> Option<Group> {
        self.dice.any(self.state.world.groups.keys()).cloned()
    }

    fn select(&self, scope: &str, texts: &[&str], more: &[String]) -> Option<(String, String)> {
        let arguments: Vec<_> = texts.iter().map(|text| literal(text)).chain(more.iter().cloned()).collect();
        Some((scope.to_owned(), format!("SELECT rbac.{}({})", self.kind, arguments.join(", "))))
    }

    /// The same, keeping the token under a name.
    fn keep(&self, name: &str, call: Option<(String, String)>) -> Option<(String, String)> {
        call.map(|(scope, sql)| (scope, format!("INSERT INTO tokens VALUES ('{name}', ({sql}))")))
    }

    /// The scope that the call is about, and its SQL.
    fn statement(&mut self) -> Option<(String, String)> {
        match self.kind {
            "INSERT" | "UPDATE" | "DELETE" => self.on_the_members_table(),
            kind if kind.ends_with("DOC") => self.on_docs(),
            kind if kind.ends_with("FOLDER") => self.on_folders(),
            "create_role" | "alter_role" | "drop_role" => self.on_roles(),
            "apply_manifest" => self.manifest(),
            "set_private" | "suspend" | "resume" => self.on_restrictions(),
            kind if kind.ends_with("_role") => self.on_bindings(),
            kind if kind.ends_with("_group") => self.on_groups(),
            kind if kind.ends_with("_scope") => self.on_scopes(),
            "remove_member" | "sync_user" => {
                let (scope, user) = (self.scope(), self.user());
                self.select(&scope, &[user, &scope], &[])
            }
            _ => self.on_tokens(),
        }
    }

    fn on_bindings(&mut self) -> Option<(String, String)> {
        let to_group = self.kind.contains("group");
        let name = |holder: &Holder| match holder {
            Holder::User(user) => user.clone(),
            Holder::Group(group) => group.name.clone(),
            Holder::Audience(audience) => (*audience).to_owned(),
        };
        let stored =
            self.state.world.bindings.iter().filter(|b| matches!(b.holder, Holder::Group(_)) == to_group);
        let stored =
            self.dice.any(stored.filter(|b| self.kind != "transfer_role" || b.scope.starts_with("org")));
        let required = self
            .state
            .world
            .bindings
            .iter()
            .filter(|b| b.role == "oncall" && matches!(b.holder, Holder::Group(_)) == to_group);
        let stored = self
            .dice
            .any(required)
            .filter(|_| self.kind != "transfer_role" && self.dice.percent(25))
            .or(stored);
        match self.kind {
            "revoke_role" | "revoke_group_role" => stored.and_then(|b| {
                let variant = [
                    nullable(None::<&str>),
                    nullable(b.resource.as_ref()),
                    nullable(spelling::selector(&b.selector)),
                ];
                let more = if self.dice.percent(50) { &variant[..] } else { &[] };
                self.select(&b.scope, &[&name(&b.holder), &b.role, &b.scope], more)
            }),
            "set_role" => stored.and_then(|b| {
                let role = self.role(&b.scope);
                self.select(&b.scope, &[&name(&b.holder), &role, &b.scope], &[])
            }),
            "transfer_role" => stored.and_then(|b| {
                let (role, user) = (self.dice.pick(&["owner", "admin", &b.role]), self.user());
                let kept = self.dice.percent(70).then(|| self.role(&b.scope));
                self.select(&b.scope, &[role, user, &b.scope], &[nullable(kept)])
            }),
            _ => {
                let expiry = time(self.dice.pick(&[NEVER, NEVER, NEVER, NEVER, 10, 20, 30, -10]));
                let start = if self.dice.percent(15) { self.dice.pick(&[10, 20]) } else { DAWN };
                let expiry = format!("{expiry}, starts_at => {}", time(start));
                if let Some(b) = stored.filter(|_| self.dice.percent(20)) {
                    let more =
                        [nullable(b.resource.as_ref()), nullable(spelling::selector(&b.selector)), expiry];
                    return self.select(&b.scope, &[&name(&b.holder), &b.role, &b.scope], &more);
                }
                let (holder, scope) = if to_group {
                    let group = self.group()?;
                    (group.name, self.scope_within(&group.scope))
                } else {
                    (self.user().to_owned(), self.scope())
                };
                let more =
                    [nullable(self.resource()), nullable(spelling::selector(&self.selector(25))), expiry];
                let role = self.role(&scope);
                self.select(&scope, &[&holder, &role, &scope], &more)
            }
        }
    }

    fn on_groups(&mut self) -> Option<(String, String)> {
        let world = &self.state.world;
        if self.kind == "create_group" {
            let (scope, name) = (self.scope(), self.dice.pick(&["ops", "devs", "sre"]));
            return self.select(&scope, &[name, &scope], &[]);
        }
        let mut group = self.group()?;
        let member = match self.kind {
            "drop_group" => return self.select(&group.scope, &[&group.name, &group.scope], &[]),
            "add_to_group" => self.user().to_owned(),
            "nest_group" => self
                .dice
                .any(world.groups.keys().filter(|g| g.scope == group.scope && **g != group))?
                .name
                .clone(),
            kind => {
                let members = world.memberships.iter().filter_map(|(member, group)| match (member, kind) {
                    (Holder::User(name), "remove_from_group")
                    | (Holder::Group(Group { name, .. }), "unnest_group") => {
                        Some((name.clone(), group.clone()))
                    }
                    _ => None,
                });
                let (name, outer) = self.dice.any(members)?;
                group = outer;
                name
            }
        };
        self.select(&group.scope, &[&member, &group.name, &group.scope], &[])
    }

    fn on_roles(&mut self) -> Option<(String, String)> {
        let (name, scope) = if self.kind == "create_role" {
            match &self.state.tenant {
                Some(tenant) => (format!("custom{}", self.dice.below(3)), tenant.clone()),
                None => (format!("custom{}", self.serial), self.scope_of(&["org", "project"])?),
            }
        } else {
            self.dice.any(self.state.rows("roles").map(|row| (text(row, "role"), text(row, "scope"))))?
        };
        if self.kind == "drop_role" {
            return self.select(&scope, &[&name, &scope], &[]);
        }
        let role =
            Role { permissions: vec![(self.pattern().to_owned(), self.selector(45))], ..Role::default() };
        let inherits = self.dice.percent(45).then(|| self.role(&scope));
        let except =
            self.dice.percent(30).then(|| self.dice.pick(&["doc.delete", "doc.*", "*.read", "unit.*"]));
        self.select(
            &scope,
            &[&name, &scope, &spelling::permissions(&role).to_string()],
            &[array(inherits.as_slice()), array(except.as_slice())],
        )
    }

    fn manifest(&mut self) -> Option<(String, String)> {
        let scope = self.scope_of(&["org"])?;
        let organization = &scope["org/".len()..];
        let mut documents = vec![];
        let mut role = self.role(&scope);
        if self.dice.percent(35) {
            role = format!("declared{organization}");
            let (resource, verb) = self.dice.pick(&[("doc", "read"), ("doc", "edit"), ("bill", "read")]);
            let mut permission = json!({"resource": resource, "verb": verb});
            if let Some(selector) = spelling::selector(&self.selector(50)) {
                permission["selector"] = json!(selector);
            }
            let metadata = json!({"name": role, "organization": organization});
            documents
                .push(json!({"kind": "Role", "metadata": metadata, "spec": {"permissions": [permission]}}));
        }
        let mut subjects = vec![json!({"kind": "User", "name": self.user()})];
        if self.dice.percent(30) {
            subjects.push(json!({"kind": "Group", "name": "ops"}));
        }
        let mut spec = json!({"role": role, "subjects": subjects});
        if let Some(selector) = spelling::selector(&self.selector(30)) {
            spec["scope"] = json!({"resource": "doc", "selector": selector});
        }
        let metadata = json!({"name": self.dice.pick(&["red", "blue"]), "organization": organization});
        documents.push(json!({"kind": "RoleBinding", "metadata": metadata, "spec": spec}));
        let documents: Vec<_> = documents.iter().map(ToString::to_string).collect();
        self.select(&scope, &[&format!("---\n{}", documents.join("\n---\n"))], &[])
    }

    fn on_tokens(&mut self) -> Option<(String, String)> {
        let name = format!("n{}@example.com", self.serial);
        let scope = self.scope();
        match self.kind {
            "invite" => {
                let role = self.role(&scope);
                self.keep(&name, self.select(&scope, &[&name, &role, &scope], &[]))
            }
            "create_key" => {
                let limits = if self.dice.percent(50) {
                    array(&["member.*", self.pattern()])
                } else {
                    "NULL".to_owned()
                };
                self.keep(&name, self.select(&scope, &[&name, &scope], &[limits]))
            }
            kind => {
                let row = self.dice.any(self.state.rows(if kind == "revoke_key" {
                    "keys"
                } else {
                    "invitations"
                }))?;
                let scope = text(row, "scope");
                if kind == "accept_invitation" {
                    // A resent invitation has several tokens, of which the last works.
                    let order = self.dice.pick(&["DESC", "DESC", "ASC"]);
                    let token = format!(
                        "(SELECT token FROM tokens WHERE name = '{}' ORDER BY serial {order} LIMIT 1)",
                        text(row, "email")
                    );
                    return self.select(&scope, &[], &[token]);
                }
                let call = self.select(&scope, &[&text(row, "id")], &[]);
                if kind == "resend_invitation" { self.keep(&text(row, "email"), call) } else { call }
            }
        }
    }

    fn on_scopes(&mut self) -> Option<(String, String)> {
        let wanted = self.dice.pick(&["project", "project", "project", "team", "team", "org"]);
        let parent = match wanted {
            "org" => GLOBAL.to_owned(),
            "team" => self.scope_of(&["org"])?,
            _ => self.scope_of(&["org", "project"])?,
        };
        if self.kind == "create_scope" {
            // All tenants share the ids of scopes.
            let id = if self.state.tenant.is_some() { 100 + self.serial } else { 1 + self.dice.below(3) };
            let scope = format!("{wanted}/{id}");
            return self.select(&parent, &[&scope, &parent], &[]);
        }
        let scope = self.scope_of(&[wanted])?;
        if self.kind == "move_scope" && self.dice.percent(25) {
            // The mover puts their own roles at the new parent aside for the move, in one statement.
            let own = format!("FROM own WHERE user_id = rbac.current_user_id() AND scope = '{parent}'");
            let sql = format!(
                "WITH own AS MATERIALIZED (SELECT * FROM rbac.bindings WHERE num_nonnulls(resource, selector, manifest, expires_at) = 0)
                 SELECT (SELECT count(rbac.revoke_role(user_id, role, scope)) {own}), rbac.move_scope('{scope}', '{parent}'),
                        (SELECT count(rbac.grant_role(user_id, role, scope)) {own})"
            );
            return Some((scope, sql));
        }
        let arguments = if self.kind == "drop_scope" { vec![&*scope] } else { vec![&*scope, &parent] };
        self.select(&scope, &arguments, &[])
    }

    fn on_restrictions(&mut self) -> Option<(String, String)> {
        let world = &self.state.world;
        if self.kind == "set_private" {
            let private = self.dice.any(world.private.iter().cloned()).filter(|_| self.dice.percent(40));
            let scope = private.or(self.scope_of(&["project", "team", "folder"]))?;
            return self.select(&scope, &[&scope], &[(!world.private.contains(&scope)).to_string()]);
        }
        let (scope, user) = match self.kind {
            "resume" => self.dice.any(world.suspensions.iter().cloned())?,
            _ => (self.scope(), self.dice.percent(70).then(|| self.user().to_owned())),
        };
        let needed_at = if user.is_some() { &scope } else { world.parents.get(&scope)? };
        self.select(needed_at, &[&scope], &[nullable(user)])
    }

    fn on_the_members_table(&mut self) -> Option<(String, String)> {
        let scope = self.scope_of(&["team"])?;
        let (team, user, role) = (&scope["team/".len()..], self.user(), self.role(&scope));
        if self.kind == "INSERT" {
            let sql = format!(
                "INSERT INTO team_members VALUES ({team}, '{user}', '{role}') ON CONFLICT DO NOTHING"
            );
            return Some((scope.clone(), sql));
        }
        let row = self.dice.any(self.state.rows("team_members"))?;
        let mut rows = format!("team_id = {}", row["team_id"]);
        if self.dice.percent(80) {
            rows += &format!(" AND user_id = '{}'", text(row, "user_id"));
        }
        let change = [format!("role = '{role}'"), format!("user_id = '{user}'"), format!("team_id = {team}")];
        let sql = match self.kind {
            "UPDATE" => format!("UPDATE team_members SET {} WHERE {rows}", self.dice.pick(&change)),
            _ => format!("DELETE FROM team_members WHERE {rows}"),
        };
        Some((format!("team/{}", row["team_id"]), sql))
    }
}
