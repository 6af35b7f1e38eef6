//! The names of the model that the app's own schema relies on: in policies, views, triggers and tracked tables.

use super::host_table::{self, HostTable};
use super::stranded::Obstacles;
use crate::error::Result;
use crate::model::{Model, names};
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking};

/// Each policy, view, trigger and constraint that calls one of our functions, and its text.
const CALLERS: &str = "
    SELECT pg_describe_object(classid, objid, 0), CASE classid
        WHEN 'pg_policy'::regclass THEN (
            SELECT concat(pg_get_expr(polqual, polrelid), ' ', pg_get_expr(polwithcheck, polrelid))
            FROM pg_policy WHERE oid = objid)
        WHEN 'pg_rewrite'::regclass THEN pg_get_ruledef(objid)
        WHEN 'pg_trigger'::regclass THEN pg_get_triggerdef(objid)
        WHEN 'pg_constraint'::regclass THEN pg_get_constraintdef(objid)
        WHEN 'pg_proc'::regclass THEN pg_get_function_sqlbody(objid) END
    FROM (SELECT DISTINCT classid, objid FROM pg_depend d JOIN pg_proc p ON p.oid = d.refobjid
          WHERE refclassid = 'pg_proc'::regclass AND pronamespace = 'rbac'::regnamespace) callers
    ORDER BY 1";

#[derive(Debug, PartialEq, Eq)]
enum Reference {
    Permission(String),
    Role(String),
    ScopeType(String),
}

/// The string constants in SQL as PostgreSQL prints it, each with the text since the constant before.
fn constants(sql: &str) -> Vec<(String, String)> {
    let (mut found, mut before, mut chars) = (Vec::new(), String::new(), sql.chars().peekable());
    while let Some(c) = chars.next() {
        if c != '\'' && c != '"' {
            before.push(c);
            continue;
        }
        let mut text = String::new();
        while let Some(inner) = chars.next().filter(|inner| *inner != c || chars.next_if_eq(&c).is_some()) {
            text.push(inner);
        }
        if c == '\'' {
            found.push((std::mem::take(&mut before), text));
        }
    }
    found
}

/// The names that calls of our functions are given as constants.
fn references(sql: &str) -> Vec<Reference> {
    let (mut found, mut function, mut position) = (Vec::new(), String::new(), 0);
    for (before, text) in constants(sql) {
        let before = before.trim_end_matches("ARRAY[").trim_end_matches("permission => ");
        match before.strip_suffix('(').and_then(|call| call.rsplit_once("rbac.")) {
            Some((_, name)) => (function, position) = (name.to_owned(), 0),
            None if before == "::text, " => position += 1,
            None if before.contains("rbac.mask(") || before.contains("rbac.redact(") => {
                (function, position) = ("can".into(), 0)
            }
            None => function.clear(),
        }
        match (function.as_str(), position) {
            ("has_role" | "role_can", 0) | ("role_at_least", 0 | 1) => found.push(Reference::Role(text)),
            ("can_in" | "can_in_tracked" | "my_scopes", 1) | ("can_create", 0) => {
                found.push(Reference::ScopeType(text))
            }
            ("", _) => {}
            _ => found.extend(
                text.trim_matches(['{', '}']).split(',').map(|name| Reference::Permission(name.to_owned())),
            ),
        }
    }
    found
}

/// Each reference, with what makes it.
fn all() -> Result<Vec<(Reference, String)>> {
    let mut found = Vec::new();
    for caller in host_table::sql(CALLERS, &[])? {
        found.extend(references(caller.text(1)).into_iter().map(|name| (name, caller.text(0).to_owned())));
    }
    let table = |id| HostTable::get(id).map(|table| format!("table {}", table.name));
    for (id, protection) in attachments::all::<Protection>()? {
        for (scope_type, _) in protection.scope_columns() {
            found.push((Reference::ScopeType(scope_type), table(id)?));
        }
    }
    for (id, tracking) in attachments::all::<MemberTracking>()? {
        found.push((Reference::ScopeType(tracking.scope_type), table(id)?));
    }
    for (id, tracking) in attachments::all::<ScopeTracking>()? {
        for name in
            tracking.parents.into_iter().filter_map(|parent| parent.scope_type).chain([tracking.scope_type])
        {
            found.push((Reference::ScopeType(name), table(id)?));
        }
    }
    found.dedup();
    Ok(found)
}

pub fn survey(old: &Model, new: &Model, obstacles: &mut Obstacles) -> Result<()> {
    for (reference, user) in all()? {
        let change = match &reference {
            Reference::Permission(name)
                if old.permissions.find(name).is_some() && new.permissions.find(name).is_none() =>
            {
                format!("drop permission {name}")
            }
            Reference::Role(name) if old.find_role(name).is_some() && new.find_role(name).is_none() => {
                format!("drop role \"{name}\"")
            }
            Reference::ScopeType(name) => match (old.scopes.find(name), new.scopes.find(name)) {
                (Some(_), None) => format!("drop scope type {name}"),
                (Some(old), Some(new)) if old.id != new.id => format!("change the id of scope type {name}"),
                (Some(old), Some(new)) if old.name != new.name => {
                    format!("respell scope type {name} as {}", new.name)
                }
                _ => continue,
            },
            _ => continue,
        };
        obstacles.add(change, || Ok(user))?;
    }
    Ok(())
}

pub fn require_role_unused(role: &str) -> Result<()> {
    let mut obstacles = Obstacles::default();
    for (_, user) in all()?
        .into_iter()
        .filter(|(found, _)| matches!(found, Reference::Role(name) if names::same(name, role)))
    {
        obstacles.add(format!("rename role \"{role}\""), || Ok(user))?;
    }
    obstacles
        .into_result()
        .map_err(|refusal| refusal.hint("Drop those first, and create them again with the new name."))
}
