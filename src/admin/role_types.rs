//! Enums of the ranked roles, which follow the model.

use serde_json::json;

use super::Change;
use super::host_table::sql;
use crate::error::{Result, error, listing};
use crate::model::Model;
use crate::model::names::fold;
use crate::pg::datum::HostType;
use crate::pg::session;
use crate::pg::spi::{self, Sees, literal};
use crate::store::records::RoleType;
use crate::store::rows;

/// The longest label that an enum takes.
const LABEL_BYTES: usize = 63;

const LABELS: &str = "
    SELECT enumtypid::regtype, enumlabel, typowner FROM pg_enum JOIN pg_type t ON t.oid = enumtypid
    WHERE enumtypid = $1 ORDER BY enumsortorder";

fn labels(model: &Model) -> Result<Vec<&str>> {
    let labels: Vec<&str> = model.ranked_roles().into_iter().map(|role| role.name.as_str()).collect();
    match labels.iter().find(|label| label.len() > LABEL_BYTES) {
        Some(long) => Err(error!(
            Limit,
            "role \"{long}\" has more than the {LABEL_BYTES} bytes that an enum's label can"
        )),
        None => Ok(labels),
    }
}

/// Each enum's name, and its labels in order.
fn enums() -> Result<Vec<(String, Vec<String>)>> {
    let mut found = Vec::new();
    for row in rows::all::<RoleType>()? {
        let labels = sql(LABELS, &[&row.role_type.0])?;
        found.extend(labels.first().map(|first| {
            (first.text(0).to_owned(), labels.iter().map(|row| row.text(1).to_owned()).collect())
        }));
    }
    Ok(found)
}

/// The statements that make each enum follow `new`. An enum can gain labels, but not lose or reorder them.
pub fn plan(old: &Model, new: &Model) -> Result<Vec<String>> {
    let mut statements = Vec::new();
    for (name, present) in enums()? {
        let wanted = labels(new)?;
        let position = |label: &str| wanted.iter().position(|role| fold(role) == fold(label));
        let refusal = |what: String| {
            error!(InUse, "cannot {what}, because type {name} cannot follow")
                .detail(format!(
                    "Its labels are {}, and an enum cannot lose or reorder them.",
                    listing(&present)
                ))
                .hint("Drop the type, apply the model, and call rbac.create_role_type again.")
        };
        let present: Vec<&String> = present.iter().filter(|label| old.find_role(label).is_some()).collect();
        if let Some(lost) = present.iter().find(|label| position(label).is_none()) {
            return Err(refusal(format!("drop or unrank role \"{lost}\"")));
        }
        if !present.iter().map(|label| position(label)).is_sorted() {
            return Err(refusal("reorder the levels of roles".to_owned()));
        }
        for (at, label) in wanted
            .iter()
            .enumerate()
            .filter(|(_, role)| !present.iter().any(|label| fold(label) == fold(role)))
        {
            let next = present.iter().filter_map(|label| position(label)).find(|other| *other > at);
            let place = next.map_or(String::new(), |next| format!(" BEFORE {}", literal(wanted[next])));
            statements.push(format!("ALTER TYPE {name} ADD VALUE IF NOT EXISTS {}{place}", literal(label)));
        }
    }
    Ok(statements)
}

pub fn run(statements: &[String]) -> Result<()> {
    statements.iter().try_for_each(|statement| sql(statement, &[]).map(drop))
}

pub fn rename(old: &str, new: &str) -> Result<()> {
    let having = enums()?.into_iter().filter(|(_, labels)| labels.iter().any(|label| label == old));
    run(&having
        .map(|(name, _)| format!("ALTER TYPE {name} RENAME VALUE {} TO {}", literal(old), literal(new)))
        .collect::<Vec<_>>())
}

impl Change<'_> {
    /// The type is the caller's own, made under their search path, as if they had written CREATE TYPE.
    pub fn create_role_type(&self, type_name: &str) -> Result<bool> {
        let labels: Vec<String> = labels(&self.model)?.into_iter().map(literal).collect();
        if labels.is_empty() {
            return Err(error!(Invalid, "no role of the model has a level")
                .hint("Give the roles that you want to compare a \"level\"."));
        }
        let parts = sql("SELECT quote_ident(unnest(parse_ident($1)))", &[&type_name])?;
        let name = parts.iter().map(|part| part.text(0)).collect::<Vec<_>>().join(".");
        let find = || -> Result<Option<RoleType>> {
            let found =
                spi::query(Sees::Latest, "SELECT pg_catalog.to_regtype($1)::pg_catalog.oid", &[&name])?;
            Ok(found
                .iter()
                .find(|row| row.get(0).is_some())
                .map(|row| RoleType { role_type: HostType(row.oid(0)) }))
        };
        match find()? {
            Some(existing) if rows::get::<RoleType>(&[&existing.role_type])?.is_some() => return Ok(false),
            Some(existing) => {
                let present = sql(LABELS, &[&existing.role_type.0])?;
                let is_own = present
                    .first()
                    .is_some_and(|row| session::has_rights_of(session::current_role(), row.oid(2)));
                if !is_own || !present.iter().map(|row| literal(row.text(1))).eq(labels.iter().cloned()) {
                    return Err(error!(Invalid, "type {name} already exists").hint(format!(
                        "An enum of yours is taken over if its labels are exactly {}.",
                        labels.join(", ")
                    )));
                }
            }
            None => drop(spi::query(
                Sees::Latest,
                &format!("CREATE TYPE {name} AS ENUM ({})", labels.join(", ")),
                &[],
            )?),
        }
        self.latest.advance();
        let created = find()?.ok_or_else(|| error!(Invalid, "type {name} is not on the search path"))?;
        rows::insert(self.latest, &created)?;
        self.log_globally(Some(&name), None, Some(json!({"type": name}))).map(|()| true)
    }
}
