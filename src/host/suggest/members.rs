//! Guessing where a scope's members are, which of them count, and where their roles come from.

use super::schema::{Column, Table};
use super::tenancy::Scope;
use super::yaml::{Arguments, scalar};
use crate::error::Result;
use crate::model::scope::IdKind;
use crate::pg::spi::identifier;

pub const MEMBERS: [&str; 4] = ["member", "membership", "collaborator", "user"];
/// A word in a column's name, if a member counts only once it is set, or only until then.
const BEGINNINGS: [&str; 7] =
    ["joined", "active", "enabled", "accepted", "approved", "confirmed", "activated"];
const ENDS: [&str; 16] = [
    "expires",
    "expired",
    "ended",
    "deleted",
    "removed",
    "deactivated",
    "discarded",
    "revoked",
    "disabled",
    "suspended",
    "blocked",
    "banned",
    "left",
    "archived",
    "pending",
    "inactive",
];
/// A table with one of these in its name holds those who are not members, or not yet.
const OUTSIDERS: [&str; 8] =
    ["invit", "_log", "pending", "request", "applica", "former", "histor", "waitlist"];
/// A role column with more values than this is not read to its end.
const MOST_ROLES: usize = 20;

pub struct Members {
    pub table: usize,
    /// For a table that `track_members` cannot take as it is, a view's query.
    pub query: Option<String>,
    pub arguments: Arguments,
    pub roles: Vec<String>,
    pub why: String,
}

fn user_column(table: &Table, users: Option<usize>) -> Option<&Column> {
    let is_user =
        |column: &Column| column.kind.is_some() && users.is_some_and(|users| column.points_at(users));
    table
        .column(|column| column.kind.is_some() && column.words == "user_id")
        .or_else(|| table.column(|column| is_user(column) && !column.words.contains("by")))
}

pub fn role_column(table: &Table) -> Option<&Column> {
    table.column(|column| {
        ["role", "roles", "role_id", "role_name", "access_level"]
            .iter()
            .any(|name| column.words.ends_with(name))
    })
}

/// The table that most looks like that of a scope's members. The users' own may be it.
pub fn membership(tables: &[Table], users: Option<usize>, scope: usize) -> Option<(usize, &Column, &Column)> {
    let candidate = |(at, table): (usize, &'_ Table)| {
        let score =
            usize::from(MEMBERS.contains(&table.noun())) * 2 + usize::from(role_column(table).is_some());
        (score > 0 && at != scope && !OUTSIDERS.iter().any(|word| table.words.contains(word)))
            .then_some((score, at))
    };
    let mut all: Vec<_> = tables.iter().enumerate().filter_map(candidate).collect();
    all.sort_by_key(|(score, at)| (std::cmp::Reverse(*score), tables[*at].words.len()));
    all.into_iter().find_map(|(_, at)| {
        let user = if Some(at) == users { tables[at].id() } else { user_column(&tables[at], users) };
        Some((at, user?, tables[at].column(|column| column.points_at(scope) && column.kind.is_some())?))
    })
}

/// The role as SQL on the table `m`, with the joins that it needs. It may be in a table that points at that one.
fn role_source(tables: &[Table], members: usize) -> Option<(&Column, String, String)> {
    let also = |table, row| {
        String::from_iter(conditions(table, row, None).iter().map(|condition| format!(" AND {condition}")))
    };
    let linked = || {
        tables.iter().filter(|table| table.words.contains("role")).find_map(|table| {
            let link = table.column(|column| column.is_required && column.points_at(members))?;
            let (_, key) = link.targets.iter().find(|(target, _)| *target == members)?;
            let join = format!(
                " JOIN {} l ON l.{} = m.{}",
                table.host.name,
                identifier(&link.name),
                identifier(key)
            );
            Some((role_column(table)?, "l", join + &also(table, "l")))
        })
    };
    let (column, row, join) =
        role_column(&tables[members]).map(|own| (own, "m", String::new())).or_else(linked)?;
    let own = format!("{row}.{}", identifier(&column.name));
    let named = column.targets.iter().find_map(|(target, key)| {
        let counts = also(&tables[*target], "r");
        let name = tables[*target]
            .column(|column| ["name", "slug", "title", "code"].contains(&column.words.as_str()))?;
        Some((
            format!("r.{}::text", identifier(&name.name)),
            format!(" JOIN {} r ON r.{} = {own}{counts}", tables[*target].host.name, identifier(key)),
        ))
    });
    let unnested = column.is_array.then(|| (format!("unnest({own})::text"), String::new()));
    let (role, further) = named.or(unnested).unwrap_or((format!("{own}::text"), String::new()));
    Some((column, role, join + &further))
}

fn is_named(column: &Column, words: &[&str]) -> bool {
    column.words.split('_').any(|word| words.contains(&word))
}

fn is_status(column: &Column) -> bool {
    is_named(column, &["status", "state"]) && !column.is_time
}

/// What a row has to pass to count, but for its `status`.
fn conditions(table: &Table, row: &str, status: Option<&Column>) -> Vec<String> {
    let condition = |column: &Column| {
        let (name, is_time) = (format!("{row}.{}", identifier(&column.name)), column.is_time);
        match (is_named(column, &BEGINNINGS), is_named(column, &ENDS)) {
            (true, _) if column.is_boolean => Some(name),
            (true, _) if is_time && !column.is_required && !is_named(column, &["last"]) => {
                Some(format!("{name} IS NOT NULL"))
            }
            (_, true) if column.is_boolean => Some(format!("{name} IS NOT TRUE")),
            (_, true) if is_time => Some(format!("{name} IS NULL")),
            // Nothing says which of its values count.
            _ => is_status(column).then(|| format!("{name} IN (NULL)")),
        }
    };
    table
        .columns
        .iter()
        .filter(|column| status.is_none_or(|status| status.name != column.name))
        .filter_map(condition)
        .collect()
}

pub fn members(tables: &[Table], users: Option<usize>, scope: &Scope) -> Result<Option<Members>> {
    let Some((at, user, place)) = membership(tables, users, scope.table) else { return Ok(None) };
    let (table, role) = (&tables[at], role_column(&tables[at]));
    let is_text = |column: &Column| {
        !column.labels.is_empty() || column.kind == Some(IdKind::Text) && column.targets.is_empty()
    };
    let status = table
        .column(|column| is_status(column) && is_text(column))
        .or(table.column(|column| is_named(column, &BEGINNINGS) && column.is_boolean));
    let (ends, source) = (conditions(table, "m", status), role_source(tables, at));
    let mut roles = source.as_ref().map(|(column, ..)| column.labels.clone()).unwrap_or_default();
    let (expression, join) = source.as_ref().map_or(("'member'", ""), |(_, role, join)| (role, join));
    let from = format!("{} m{join}", table.host.name);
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
    if source.is_none() {
        why += "; it has no role, so say here where roles come from";
    }
    if query.as_ref().is_some_and(|query| query.contains(" IN (NULL)")) {
        why += "; nobody is a member until you list the statuses that count, in place of the NULL";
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
