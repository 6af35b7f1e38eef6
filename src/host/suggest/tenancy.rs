//! Guessing which tables hold the users and the scopes.

use super::members::{MEMBERS, Members, members, membership, role_column};
use super::schema::{Column, Table};
use crate::error::Result;
use crate::model::scope::IdKind;

const USERS: [&str; 6] = ["user", "account", "profile", "person", "people", "identity"];
const SCOPES: [&str; 5] = ["team", "project", "workspace", "space", "site"];

pub struct Scope {
    pub table: usize,
    pub name: String,
    pub id_column: String,
    pub kind: IdKind,
    /// The parent's type, and the column that names it.
    pub parent: Option<(String, String)>,
    pub members: Option<Members>,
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
