//! `protect`, `protect_column` and `unprotect`.

use std::collections::BTreeSet;

use pgrx::pg_sys;
use serde_json::{Value, json};

use super::keys::Ties;
use super::placement::MOST_LABEL_COLUMNS;
use super::policy::{Blueprint, POLICY_NAMES};
use super::{install, places, require_scope_column};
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
use crate::store::attachments::{self, Commands, Place, Protection, SYSTEM_ONLY};

/// The arguments of `protect`.
#[derive(Default)]
pub struct Request {
    pub resource: String,
    pub scope_type: Option<String>,
    pub scope_column: Option<String>,
    pub label_columns: Vec<String>,
    pub labels_column: Option<String>,
    /// JSON.
    pub actions: Option<String>,
    pub via: Option<String>,
    pub fallback_type: Option<String>,
    pub fallback_column: Option<String>,
    pub null_scope: Option<String>,
    pub fallback_via: Vec<String>,
    pub referenced_by: Vec<String>,
}

impl Protection {
    /// The `actions` that give its commands.
    pub fn actions(&self) -> Value {
        let mut actions = json!(self.commands);
        actions.as_object_mut().filter(|_| self.insert_is_default).map(|actions| actions.remove("insert"));
        actions
    }
}

impl Request {
    /// The arguments that give this protection, but for `actions`.
    pub fn of(table: &HostTable, protection: &Protection) -> Result<Self> {
        let mut request = Self {
            resource: protection.resource.clone(),
            scope_type: protection.scope_column.as_ref().map(|_| protection.scope_type.clone()),
            scope_column: protection.scope_column.clone(),
            label_columns: protection.label_columns.iter().map(|(_, column)| column.clone()).collect(),
            labels_column: protection.labels_column.clone(),
            ..Self::default()
        };
        for (at, place) in protection.places.iter().cloned().enumerate() {
            match place {
                Place::Via(column) if at == 0 && protection.scope_column.is_none() => {
                    request.via = Some(column)
                }
                Place::Via(column) => request.fallback_via.push(column),
                Place::Scope { scope_type, column } => {
                    (request.fallback_type, request.fallback_column) = (Some(scope_type), Some(column))
                }
                Place::Global => request.null_scope = Some(GLOBAL.to_owned()),
            }
        }
        for (from, column) in places::pointers_at(table.id)? {
            request.referenced_by.push(format!("{}.{}", HostTable::get(from)?.name, identifier(&column)));
        }
        request.referenced_by.sort();
        Ok(request)
    }
}

/// Checks a protection against the table as it is now.
pub fn validate(model: &Model, table: &HostTable, protection: &Protection) -> Result<()> {
    require_scope_column(
        table,
        protection.scope_column.as_deref(),
        model.scopes.get(&protection.scope_type)?,
    )?;
    for (scope_type, column) in protection.scope_columns() {
        require_scope_column(table, Some(&column), model.scopes.get(&scope_type)?)?;
    }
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

/// Each column that places a table's rows and starts no index, with the statement that adds one.
pub fn missing_indexes(table: &HostTable, protection: &Protection) -> Result<Vec<(String, String)>> {
    const LEADS_AN_INDEX: &str = "
        SELECT FROM pg_index i JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = c.relam
        JOIN pg_attribute a ON a.attrelid = indrelid AND a.attnum = indkey[0]
        WHERE indrelid = $1 AND attname = $2 AND amname = 'btree' AND indisvalid AND indpred IS NULL";
    let mut missing = Vec::new();
    for column in protection.all_places().iter().filter_map(Place::column).chain(&protection.pointers) {
        if sql(LEADS_AN_INDEX, &[&table.id.0, column])?.is_empty() {
            missing
                .push((column.clone(), format!("CREATE INDEX ON {} ({});", table.name, identifier(column))));
        }
    }
    Ok(missing)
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

/// The permission for each command, and whether INSERT was left out. `is_own_scope` spares an insert the need
/// for a declared `create` action.
fn commands(
    model: &Model,
    resource: &str,
    actions: Option<&str>,
    is_own_scope: bool,
) -> Result<(Commands, bool)> {
    let document = Document::parse_json("actions", actions.unwrap_or("{}"))?;
    let Some(place) = document.roots().next() else {
        return commands(model, resource, None, is_own_scope);
    };
    let fields = place.fields(&["select", "insert", "update", "delete"])?;
    let permissions = &model.permissions;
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

/// What a request comes to. It takes no lock.
pub(super) fn protection(model: &Model, table: &HostTable, request: &Request) -> Result<Protection> {
    let permissions = &model.permissions;
    let resource = permissions.resource_name(permissions.resource(&request.resource)?);
    let old = attachments::get::<Protection>(table.id)?.unwrap_or_default();
    let key_of = |column: &String| {
        old.label_columns.iter().find(|(_, known)| known == column).map_or(column, |(key, _)| key).clone()
    };
    let scope_type = request.scope_type.as_deref().filter(|_| request.via.is_none()).unwrap_or(GLOBAL);
    let mut protection = Protection {
        resource: resource.to_owned(),
        scope_type: model.scopes.get(scope_type)?.name.clone(),
        scope_column: request.scope_column.clone(),
        label_columns: request.label_columns.iter().map(|column| (key_of(column), column.clone())).collect(),
        labels_column: request.labels_column.clone(),
        places: places::requested(model, request)?,
        is_pointed_to: !request.referenced_by.is_empty(),
        ..old.clone()
    };
    validate(model, table, &protection)?;
    let is_own_scope = Blueprint::of(table)?.own_scope_under(&protection).is_some();
    places::require_sound(table, &protection, is_own_scope)?;
    (protection.commands, protection.insert_is_default) =
        commands(model, resource, request.actions.as_deref(), is_own_scope)?;
    Ok(protection)
}

impl Change<'_> {
    /// Makes these the columns that give access to a table's rows, and no others. Returns the tables that have changed.
    fn set_pointers(&self, table: &HostTable, wanted: &[(Relation, String)]) -> Result<Vec<Relation>> {
        let present = places::pointers_at(table.id)?;
        let gone = present.iter().filter(|pointer| !wanted.contains(pointer)).map(|pointer| (pointer, false));
        let new = wanted.iter().filter(|pointer| !present.contains(pointer)).map(|pointer| (pointer, true));
        let mut changed = Vec::new();
        for ((from, column), is_wanted) in gone.chain(new) {
            let name = self.claim(*from)?.name;
            let Some(mut protection) = attachments::get::<Protection>(*from)? else { continue };
            let before = json!(protection);
            if is_wanted {
                protection.pointers.insert(column.clone())
            } else {
                protection.pointers.remove(column)
            };
            attachments::set(self.latest, *from, Some(&protection))?;
            self.log_globally(Some(&name), Some(before), Some(json!(protection)))?;
            changed.push(*from);
        }
        Ok(changed)
    }

    pub fn protect(&self, relation: Relation, request: &Request) -> Result<Vec<String>> {
        let table = self.claim(relation)?;
        let protection = protection(&self.model, &table, request)?;
        let pointing = self.set_pointers(&table, &places::pointers_named(&table, &request.referenced_by)?)?;
        let (_, statements) = self.attach(&table, Some(&protection))?;
        if Ties::read()?.below(relation).contains(&relation) {
            return Err(error!(
                Invalid,
                "the rows of table {} would take their place from themselves", table.name
            )
            .detail("Following via and referenced_by from it leads back to it."));
        }
        install::reinstall_all(self.latest, pointing)?;

        for (column, fix) in missing_indexes(&table, &protection)? {
            report::warn(
                &error!(State, "no index of table {} starts with column {}", table.name, quoted(&column))
                    .hint(fix),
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
        let table = self.claim(relation)?;
        places::require_no_children(&table, "unprotect")?;
        let pointing = self.set_pointers(&table, &[])?;
        let changed = self.attach::<Protection>(&table, None)?.0;
        install::reinstall_all(self.latest, pointing).map(|()| changed)
    }
}
