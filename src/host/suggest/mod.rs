//! `suggest`: a first model and `tables` section, guessed from names and foreign keys.

mod members;
mod places;
mod schema;
mod tenancy;
mod yaml;

use std::collections::BTreeSet;

use places::Guess;
use schema::Table;
use tenancy::{Scope, Tenancy};
use yaml::{comment, list, map, scalar};

use crate::admin::host_table::HostTable;
use crate::error::{Result, error};
use crate::model::names;
use crate::pg::datum::Relation;

/// The resource of all that decides who is a member.
const MEMBERSHIP: &str = "membership";

/// What a role with such a word in its name is taken for. Any other only reads.
const RANKS: [(&[&str], i32); 4] = [
    (&["none", "banned", "blocked"], 0),
    (&["owner"], 4),
    (&["admin", "manager", "maintainer"], 3),
    (&["member", "editor", "developer", "writer", "contributor", "staff", "agent"], 2),
];

fn rank(role: &str) -> i32 {
    let role = role.to_lowercase();
    RANKS
        .iter()
        .find(|(words, _)| words.iter().any(|word| role.contains(word)))
        .map_or(1, |(_, level)| *level)
}

struct Draft {
    tables: Vec<Table>,
    tenancy: Tenancy,
    guesses: Vec<Option<Guess>>,
    /// Lowest first.
    roles: Vec<String>,
}

impl Draft {
    fn scope_of(&self, at: usize) -> Option<&Scope> {
        self.tenancy.scopes.iter().find(|scope| scope.table == at)
    }

    fn resource(&self, at: usize) -> &str {
        let holds_members =
            self.tenancy.scopes.iter().flat_map(|scope| &scope.members).any(|members| members.table == at);
        self.scope_of(at)
            .map_or(if holds_members { MEMBERSHIP } else { &self.tables[at].words }, |scope| &scope.name)
    }

    fn resources(&self) -> BTreeSet<&str> {
        let placed = (0..self.tables.len()).filter(|at| self.guesses[*at].is_some());
        placed.map(|at| self.resource(at)).chain([MEMBERSHIP]).collect()
    }

    fn top_role(&self) -> &str {
        self.roles.last().map_or("", String::as_str)
    }

    fn scopes(&self) -> Vec<String> {
        let line =
            |scope: &Scope| {
                let (name, mut keys) = (&scope.name, vec![("id", scope.kind.name().to_owned())]);
                match &scope.parent {
                    Some((parent, _)) => keys
                        .extend([("parent", scalar(parent)), ("create", scalar(&format!("{name}.create")))]),
                    None => keys
                        .extend([("create", "true".to_owned()), ("creator_role", scalar(self.top_role()))]),
                }
                keys.push(("delete", scalar(&format!("{name}.delete"))));
                let why = if scope.parent.is_some() {
                    "by its name or its members, it has roles of its own"
                } else {
                    "any user may make one"
                };
                format!("  {}: {}  {}", scalar(name), map(&keys), comment(why))
            };
        self.tenancy.scopes.iter().map(line).collect()
    }

    fn roles(&self) -> Vec<String> {
        let (tenant, resources) = (&self.tenancy.scopes[0].name, self.resources());
        let is_data = |name: &&&str| {
            **name != MEMBERSHIP && self.tenancy.scopes.iter().all(|scope| scope.name != **name)
        };
        let line = |role: &String| {
            let whole = |name: &&str| format!("{name}.*");
            let mut permissions = vec!["*.read".to_owned()];
            match rank(role) {
                _ if role == self.top_role() => permissions = vec!["*".to_owned()],
                0 => permissions.clear(),
                1 => {}
                2 => permissions.extend(resources.iter().filter(is_data).map(whole)),
                _ => permissions.extend(
                    resources
                        .iter()
                        .filter(|name| *name != tenant)
                        .map(whole)
                        .chain([format!("{tenant}.update")]),
                ),
            }
            let mut keys = vec![("level", rank(role).to_string()), ("permissions", list(&permissions))];
            // The minimum would hold in a lower scope too, where nobody may need that role.
            let is_for_tenants = self.tenancy.scopes[1..].iter().all(|scope| scope.members.is_none());
            keys.extend((role == self.top_role() && is_for_tenants).then(|| ("min_holders", "1".to_owned())));
            format!("  {}: {}", scalar(role), map(&keys))
        };
        self.roles.iter().map(line).collect()
    }

    fn table(&self, at: usize) -> Vec<String> {
        let (table, mut keys, mut views) = (&self.tables[at], Vec::new(), Vec::new());
        let key = |name: &str, value: String, why: &str| format!("    {name}: {value}  {}", comment(why));
        if let Some(id) = table.id().filter(|_| Some(at) == self.tenancy.users) {
            let why = "it holds the users; sign-in reads it, so it is left open";
            keys.push(key("track_users", map(&vec![("id_column", scalar(&id.name))]), why));
        }
        if let Some(scope) = self.scope_of(at) {
            let mut arguments =
                vec![("scope_type", scalar(&scope.name)), ("id_column", scalar(&scope.id_column))];
            arguments.extend(scope.parent.as_ref().map(|(_, column)| ("parent_column", scalar(column))));
            keys.push(format!("    track_scopes: {}", map(&arguments)));
        }
        for (scope, members) in self
            .tenancy
            .scopes
            .iter()
            .filter_map(|scope| Some((scope, scope.members.as_ref().filter(|it| it.table == at)?)))
        {
            let tracking = key("track_members", map(&members.arguments), &members.why);
            match &members.query {
                Some(query) => views.extend([
                    format!("  {}:", scalar(&format!("{}_bindings", scope.name))),
                    format!("    query: {}", scalar(query)),
                    tracking,
                ]),
                None => keys.push(tracking),
            }
        }
        if let Some(Guess { arguments, why, .. }) = &self.guesses[at] {
            keys.push(key(
                "protect",
                map(&[vec![("resource", scalar(self.resource(at)))], arguments.clone()].concat()),
                why,
            ));
        }
        let head = if keys.is_empty() {
            format!("  {}", comment(&self.why_unplaced(at)))
        } else {
            format!("  {}:", scalar(&table.name))
        };
        [vec![head], keys, views].concat()
    }

    fn why_unplaced(&self, at: usize) -> String {
        let table = &self.tables[at];
        let of_user = table.column(|column| {
            self.tenancy.users.is_some_and(|users| column.points_at(users)) && column.is_required
        });
        let mut placed = self.tables.iter().zip(&self.guesses).filter(|(_, guess)| guess.is_some());
        let pointer = placed.find_map(|(other, _)| {
            other
                .column(|column| column.points_at(at))
                .map(|column| format!("{}.{}", other.name, column.name))
        });
        let why = match (of_user, pointer) {
            (Some(column), _) => format!(
                "its rows are users', by {}; protect it with that as a label, for a selector with self",
                column.name
            ),
            (None, Some(pointer)) => format!(
                "{pointer} points at it; unless all tenants share its rows, protect it with referenced_by"
            ),
            (None, None) => "no foreign key leads from it to a tenant".to_owned(),
        };
        format!("not placed: {}: {why}", table.name)
    }

    fn lines(&self) -> Vec<String> {
        let one = |line: &str| vec![line.to_owned()];
        let permissions = self
            .resources()
            .into_iter()
            .map(|name| format!("  {}: [read, create, update, delete]", scalar(name)));
        let gates = [("inspect", "read"), ("invite", "create"), ("grant", "update"), ("remove", "delete")];
        let gates = gates.map(|(operation, action)| (operation, format!("{MEMBERSHIP}.{action}")));
        [
            one("# Each comment is the reason for a guess. Check them all before you apply this."),
            one("scopes:"),
            self.scopes(),
            one("permissions:  # a resource for each table; tables may share one"),
            permissions.collect(),
            one("roles:  # what each may do is guessed from its name; none lets a user accept or leave by their own row"),
            self.roles(),
            one(&format!("administration: {}", map(&gates.into()))),
            one("rules: {deferred: true}  # for an ORM that deletes the members before their tenant"),
            one("tables:"),
            (0..self.tables.len()).flat_map(|at| self.table(at)).collect(),
        ]
        .concat()
    }
}

pub fn document(tenant: Relation) -> Result<Vec<String>> {
    let (tables, others) = schema::read()?;
    let position = tables.iter().position(|table| table.host.id == tenant);
    let Some(tenancy) = position.map(|at| tenancy::guess(&tables, at)).transpose()?.flatten() else {
        return Err(error!(Invalid, "{} cannot be the table of tenants", HostTable::get(tenant)?.name)
            .detail("That is a table that you own, whose primary key is one integer, uuid or text column."));
    };
    let found = tenancy.scopes.iter().flat_map(|scope| &scope.members).flat_map(|members| &members.roles);
    let mut roles: Vec<_> = found.filter_map(|role| names::role_name(role).ok()).collect();
    if roles.iter().all(|role| rank(role) < 3) {
        roles.extend(["owner", "member"].map(str::to_owned));
    }
    roles.sort_by_key(|role| (rank(role), role.to_lowercase()));
    roles.dedup_by(|a, b| names::same(a, b));
    let mut lines = Draft { guesses: places::guess(&tables, &tenancy), tables, tenancy, roles }.lines();
    lines.extend(
        others
            .iter()
            .map(|name| format!("  {}", comment(&format!("not placed: {name}: another role owns it")))),
    );
    Ok(lines)
}
