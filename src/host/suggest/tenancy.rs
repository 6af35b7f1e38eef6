//! Guessing which tables hold the users, the scopes and the members.

use super::schema::{Column, Table};
use super::yaml::{Arguments, scalar};
use crate::error::Result;
use crate::model::scope::IdKind;
use crate::pg::spi::identifier;

const USERS: [&str; 6] = ["user", "account", "profile", "person", "people", "identity"];
const SCOPES: [&str; 5] = ["team", "project", "workspace", "space", "site"];
const MEMBERS: [&str; 4] = ["member", "membership", "collaborator", "user"];
/// A role column with more values than this is not read to its end.
const MOST_ROLES: usize = 20;

pub struct Scope {
    pub table: usize,
    pub name: String,
    pub id_column: String,
    pub kind: IdKind,
    /// The parent's type, and the column that names it.
    pub parent: Option<(String, String)>,
    pub members: Option<Members>,
}

pub struct Members {
    pub table: usize,
    /// For a table that `track_members` cannot take as it is, a view's query.
    pub query: Option<String>,
    pub arguments: Arguments,
    pub roles: Vec<String>,
    pub why: String,
}

pub struct Tenancy {
    pub users: Option<usize>,
    /// Each after its parent.
    pub scopes: Vec<Scope>,
}

fn users(tables: &[Table], tenant: usize) -> Option<usize> {
    let is_for_users = |column: &&Column| column.words.ends_with("user_id") || column.words == "member_id";
    let votes = |at: usize| {
        tables
            .iter()
            .flat_map(|table| &table.columns)
            .filter(is_for_users)
            .filter(|column| column.points_at(at))
            .count()
    };
    let by_name = |at: usize| USERS.iter().rev().position(|name| *name == tables[at].words);
    let candidates = (0..tables.len()).filter(|at| *at != tenant && tables[*at].id().is_some());
    candidates
        .filter(|at| votes(*at) > 0 || by_name(*at).is_some())
        .max_by_key(|at| (votes(*at), by_name(*at)))
}

fn user_column(table: &Table, users: Option<usize>) -> Option<&Column> {
    let is_user =
        |column: &Column| column.kind.is_some() && users.is_some_and(|users| column.points_at(users));
    table
        .column(|column| column.kind.is_some() && column.words == "user_id")
        .or_else(|| table.column(|column| is_user(column) && !column.words.contains("by")))
}

fn role_column(table: &Table) -> Option<&Column> {
    table.column(|column| {
        ["role", "roles", "role_id", "role_name", "access_level"]
            .iter()
            .any(|name| column.words.ends_with(name))
    })
}

/// The table that most looks like that of a scope's members. The users' own may be it.
fn membership(tables: &[Table], users: Option<usize>, scope: usize) -> Option<(usize, &Column, &Column)> {
    let candidate = |(at, table): (usize, &'_ Table)| {
        let score =
            usize::from(MEMBERS.contains(&table.noun())) * 2 + usize::from(role_column(table).is_some());
        (score > 0 && at != scope && !table.words.contains("invit") && !table.words.contains("log"))
            .then_some((score, at))
    };
    let mut all: Vec<_> = tables.iter().enumerate().filter_map(candidate).collect();
    all.sort_by_key(|(score, at)| (std::cmp::Reverse(*score), tables[*at].words.len()));
    all.into_iter().find_map(|(_, at)| {
        let user = if Some(at) == users { tables[at].id() } else { user_column(&tables[at], users) };
        Some((at, user?, tables[at].column(|column| column.points_at(scope) && column.kind.is_some())?))
    })
}

/// The role as SQL on the table `m`, with the join that it needs.
fn role_expression(tables: &[Table], column: Option<&Column>) -> (String, String) {
    let Some(column) = column else { return ("'member'".to_owned(), String::new()) };
    let own = format!("m.{}", identifier(&column.name));
    let named = column.targets.iter().find_map(|(target, key)| {
        let name = tables[*target]
            .column(|column| ["name", "slug", "title", "code"].contains(&column.words.as_str()))?;
        Some((
            format!("r.{}::text", identifier(&name.name)),
            format!(" JOIN {} r ON r.{} = {own}", tables[*target].host.name, identifier(key)),
        ))
    });
    let unnested = column.is_array.then(|| (format!("unnest({own})::text"), String::new()));
    named.or(unnested).unwrap_or((format!("{own}::text"), String::new()))
}

fn members(tables: &[Table], users: Option<usize>, scope: &Scope) -> Result<Option<Members>> {
    let Some((at, user, place)) = membership(tables, users, scope.table) else { return Ok(None) };
    let (table, role) = (&tables[at], role_column(&tables[at]));
    let is_text = |column: &Column| {
        !column.labels.is_empty() || column.kind == Some(IdKind::Text) && column.targets.is_empty()
    };
    let is_flag = |column: &Column| {
        ["active", "is_active", "enabled", "accepted"].contains(&column.words.as_str()) && column.is_boolean
    };
    let status = table
        .column(|column| ["status", "state"].contains(&column.words.as_str()) && is_text(column))
        .or(table.column(is_flag));
    let is_end = |column: &&Column| {
        ["deleted_at", "removed_at", "deactivated_at", "discarded_at"].contains(&column.words.as_str())
    };
    let mut ends: Vec<_> = table
        .columns
        .iter()
        .filter(is_end)
        .map(|column| format!("m.{} IS NULL", identifier(&column.name)))
        .collect();
    let flags = table
        .columns
        .iter()
        .filter(|column| is_flag(column) && status.is_some_and(|status| status.name != column.name));
    ends.extend(flags.map(|column| format!("m.{}", identifier(&column.name))));
    let (expression, join) = role_expression(tables, role);
    let from = format!("{} m{join}", table.host.name);
    let mut roles = role.map(|column| column.labels.clone()).unwrap_or_default();
    if roles.is_empty() {
        let found = table
            .host
            .run(&format!("SELECT DISTINCT {expression} FROM {from} ORDER BY 1 LIMIT {MOST_ROLES}"), &[])?;
        roles.extend(found.iter().filter_map(|row| row.get(0).map(str::to_owned)));
    }
    let plain = role.filter(|column| is_text(column) && ends.is_empty());
    let query = plain.is_none().then(|| {
        let columns: Vec<_> = [Some(place), Some(user), status]
            .into_iter()
            .flatten()
            .map(|column| format!("m.{}", identifier(&column.name)))
            .collect();
        let filter = if ends.is_empty() { String::new() } else { format!(" WHERE {}", ends.join(" AND ")) };
        format!("SELECT {}, {expression} AS role FROM {from}{filter}", columns.join(", "))
    });
    let mut arguments = vec![
        ("user_column", scalar(&user.name)),
        ("role_column", scalar(plain.map_or("role", |column| &column.name))),
        ("scope_type", scalar(&scope.name)),
        ("scope_column", scalar(&place.name)),
    ];
    let mut why = format!("{} joins users to {}", table.name, tables[scope.table].name);
    if role.is_none() {
        why += "; it has no role, so say here where roles come from";
    }
    if let Some(status) = status {
        arguments.push(("status_column", scalar(&status.name)));
        why += &format!("; a row counts only while {} is active or true", status.name);
    }
    let is_known = |column: &Column| {
        [Some(user), Some(place), role, status].iter().flatten().any(|known| known.name == column.name)
    };
    if let Some(other) = table
        .column(|column| column.is_required && !column.has_default && !is_known(column))
        .filter(|_| query.is_none())
    {
        arguments.push(("write_through", "false".to_owned()));
        why += &format!("; only the app can fill in {}", other.name);
    } else if query.is_none() {
        why += "; if your app inserts a creator's row itself, add write_through: false";
    }
    Ok(Some(Members { table: at, query, arguments, roles, why }))
}

fn scope(tables: &[Table], at: usize, parent: Option<(String, String)>) -> Option<Scope> {
    let (id, words) = (tables[at].id()?, &tables[at].words);
    let name = if words == "global" { "tenant" } else { words };
    Some(Scope {
        table: at,
        name: name.to_owned(),
        id_column: id.name.clone(),
        kind: id.kind?,
        parent,
        members: None,
    })
}

/// `None` if the tenants' table has no usable id.
pub fn guess(tables: &[Table], tenant: usize) -> Result<Option<Tenancy>> {
    let Some(top) = scope(tables, tenant, None) else { return Ok(None) };
    let (users, mut scopes, mut next) = (users(tables, tenant), vec![top], 0);
    while let Some(parent) = scopes.get(next).map(|parent| (parent.table, parent.name.clone())) {
        for (at, table) in tables.iter().enumerate() {
            let Some(column) = table.column(|column| column.is_required && column.points_at(parent.0)) else {
                continue;
            };
            let has_roles = membership(tables, users, at)
                .is_some_and(|(members, ..)| role_column(&tables[members]).is_some());
            let is_new = Some(at) != users
                && scopes.iter().all(|known| known.table != at && known.name != table.words);
            if is_new
                && (has_roles && !MEMBERS.contains(&table.noun()) || SCOPES.contains(&table.words.as_str()))
            {
                scopes.extend(scope(tables, at, Some((parent.1.clone(), column.name.clone()))));
            }
        }
        next += 1;
    }
    // A table of a project's members may name the org too, so the lower scope has the first claim to it.
    for at in (0..scopes.len()).rev() {
        let is_free = |found: &Members| {
            scopes.iter().flat_map(|scope| &scope.members).all(|other| other.table != found.table)
        };
        scopes[at].members = members(tables, users, &scopes[at])?.filter(is_free);
    }
    Ok(Some(Tenancy { users, scopes }))
}
