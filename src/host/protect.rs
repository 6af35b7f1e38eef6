//! `protect`, `protect_column` and `unprotect`.

use std::collections::BTreeSet;

use pgrx::pg_sys;

use super::policy::{Blueprint, MOST_LABEL_COLUMNS, POLICY_NAMES};
use super::require_scope_column;
use crate::admin::Change;
use crate::admin::host_table::{HostTable, sql};
use crate::error::{Result, error, quoted};
use crate::model::Model;
use crate::model::document::Document;
use crate::model::permission::SEPARATORS;
use crate::model::scope::GLOBAL;
use crate::pg::datum::Relation;
use crate::pg::report;
use crate::pg::spi::identifier;
use crate::store::attachments::{self, Commands, Protection, SYSTEM_ONLY};

pub struct Request<'a> {
    pub resource: &'a str,
    pub scope_type: Option<&'a str>,
    pub scope_column: Option<&'a str>,
    pub label_columns: Vec<String>,
    pub labels_column: Option<&'a str>,
    /// JSON.
    pub actions: Option<String>,
}

/// Checks a protection against the table as it is now.
pub fn validate(model: &Model, table: &HostTable, protection: &Protection) -> Result<()> {
    require_scope_column(
        table,
        protection.scope_column.as_deref(),
        model.scopes.get(&protection.scope_type)?,
    )?;
    if protection.label_columns.len() > MOST_LABEL_COLUMNS {
        return Err(error!(Limit, "more than {MOST_LABEL_COLUMNS} label columns"));
    }
    let mut seen = BTreeSet::new();
    for (_, name) in &protection.label_columns {
        if !seen.insert(&table.column(name)?.name) {
            return Err(error!(Invalid, "label column {} is named twice", quoted(name)));
        }
    }
    match protection.labels_column.as_deref().map(|name| table.column(name)).transpose()? {
        Some(column) if column.base_type != pg_sys::JSONBOID => Err(error!(
            Invalid,
            "labels_column {} of table {} is not of type jsonb",
            quoted(&column.name),
            table.name
        )),
        _ => Ok(()),
    }
}

/// The statement that adds the index which a protected table lacks, if it lacks one.
pub fn missing_index(table: &HostTable, protection: &Protection) -> Result<Option<String>> {
    const LEADS_AN_INDEX: &str = "
        SELECT FROM pg_index i JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = c.relam
        JOIN pg_attribute a ON a.attrelid = indrelid AND a.attnum = indkey[0]
        WHERE indrelid = $1 AND attname = $2 AND amname = 'btree' AND indisvalid AND indpred IS NULL";
    let Some(column) = &protection.scope_column else { return Ok(None) };
    let is_missing = sql(LEADS_AN_INDEX, &[&table.id.0, column])?.is_empty();
    Ok(is_missing.then(|| format!("CREATE INDEX ON {} ({});", table.name, identifier(column))))
}

/// Permissive policies are joined by OR, so any other one widens ours.
pub fn other_permissive_policies(table: &HostTable) -> Result<Vec<String>> {
    let policies = sql(
        "SELECT polname FROM pg_policy WHERE polrelid = $1 AND polpermissive ORDER BY 1",
        &[&table.id.0],
    )?;
    Ok(policies
        .iter()
        .map(|row| row.text(0).to_owned())
        .filter(|name| !POLICY_NAMES.contains(&name.as_str()))
        .collect())
}

impl Change<'_> {
    /// The permission for each command, and whether INSERT was left out. `is_own_scope` spares an insert the need
    /// for a declared `create` action.
    fn commands(
        &self,
        resource: &str,
        actions: Option<&str>,
        is_own_scope: bool,
    ) -> Result<(Commands, bool)> {
        let document = Document::parse_json("actions", actions.unwrap_or("{}"))?;
        let Some(place) = document.roots().next() else {
            return self.commands(resource, None, is_own_scope);
        };
        let fields = place.fields(&["select", "insert", "update", "delete"])?;
        let permissions = &self.model.permissions;
        let read = |command: &str, default: &str| {
            let action = match fields.get(command) {
                Some(place) if place.is_null() => return Ok(None),
                Some(place) if place.as_bool().is_some() => {
                    return Err(place.invalid("expected an action, \"system\" or null"));
                }
                Some(place) => place.text()?,
                None => default,
            };
            let name =
                if action.contains(SEPARATORS) { action.to_owned() } else { format!("{resource}.{action}") };
            match permissions.get(&name) {
                Ok(permission) => Ok(Some(permissions.name(permission).to_owned())),
                // A model that declares an action of this name keeps its meaning.
                Err(_) if action == SYSTEM_ONLY => Ok(Some(SYSTEM_ONLY.to_owned())),
                Err(_) if command == "insert" && is_own_scope && fields.get(command).is_none() => Ok(None),
                Err(cause) => Err(cause.detail(format!(
                    "{} needs it. In actions, \"{command}\" can name another action, be \"system\" to keep the command for the system, or be null to close it.",
                    command.to_uppercase()
                ))),
            }
        };
        let (select, insert) = (read("select", "read")?, read("insert", "create")?);
        Ok((
            Commands { select, insert, update: read("update", "update")?, delete: read("delete", "delete")? },
            fields.get("insert").is_none(),
        ))
    }

    pub fn protect(&self, relation: Relation, request: Request<'_>) -> Result<Vec<String>> {
        let (table, permissions) = (self.claim(relation)?, &self.model.permissions);
        let resource = permissions.resource_name(permissions.resource(request.resource)?);
        let old = attachments::get::<Protection>(relation)?;
        let key_of = |column: &String| {
            let known = old.iter().flat_map(|old| &old.label_columns).find(|(_, known)| known == column);
            known.map_or(column, |(key, _)| key).clone()
        };
        let mut protection = Protection {
            resource: resource.to_owned(),
            scope_type: self.model.scopes.get(request.scope_type.unwrap_or(GLOBAL))?.name.clone(),
            scope_column: request.scope_column.map(str::to_owned),
            label_columns: request
                .label_columns
                .into_iter()
                .map(|column| (key_of(&column), column))
                .collect(),
            labels_column: request.labels_column.map(str::to_owned),
            commands: Commands::default(),
            insert_is_default: true,
            guarded: old.as_ref().map(|old| old.guarded.clone()).unwrap_or_default(),
        };
        validate(&self.model, &table, &protection)?;
        let is_own_scope = Blueprint { protection: Some(protection.clone()), ..Blueprint::of(&table)? }
            .own_scope()
            .is_some();
        (protection.commands, protection.insert_is_default) =
            self.commands(resource, request.actions.as_deref(), is_own_scope)?;
        let (_, statements) = self.attach(&table, Some(&protection))?;

        if let Some(fix) = missing_index(&table, &protection)? {
            let (name, column) = (&table.name, request.scope_column.unwrap_or_default());
            report::warn(
                &error!(State, "no index of table {name} starts with column {}", quoted(column)).hint(fix),
            );
        }
        for member in table.family()? {
            for policy in other_permissive_policies(&member)? {
                let warning =
                    error!(State, "table {} has another permissive policy, {}", member.name, quoted(&policy));
                report::warn(&warning.detail("A row that it allows is allowed, whatever the roles say."));
            }
        }
        Ok(statements)
    }

    /// With no permission, the column is again like any other.
    pub fn protect_column(&self, relation: Relation, column: &str, permission: Option<&str>) -> Result<bool> {
        let (table, permissions) = (self.claim(relation)?, &self.model.permissions);
        let mut protection = attachments::get::<Protection>(relation)?.ok_or_else(|| {
            error!(Invalid, "table {} is not protected", table.name).hint("Call rbac.protect on it first.")
        })?;
        validate(&self.model, &table, &protection)?;
        let column = table.column(column)?.name.clone();
        match permission {
            Some(name) => {
                protection.guarded.insert(column, permissions.name(permissions.get(name)?).to_owned())
            }
            None => protection.guarded.remove(&column),
        };
        Ok(self.attach(&table, Some(&protection))?.0)
    }

    pub fn unprotect(&self, relation: Relation) -> Result<bool> {
        Ok(self.attach::<Protection>(&self.claim(relation)?, None)?.0)
    }
}
