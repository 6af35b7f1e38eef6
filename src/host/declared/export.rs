//! What is protected and tracked, as a `tables` section.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::views;
use crate::admin::host_table::HostTable;
use crate::error::Result;
use crate::host::protect::Request;
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking, Settings, UserTracking};

/// The arguments that say something.
fn given(mut arguments: Value) -> Value {
    if let Some(all) = arguments.as_object_mut() {
        all.retain(|_, value| !value.is_null() && *value != json!([]));
    }
    arguments
}

fn protect(table: &HostTable, protection: &Protection) -> Result<Value> {
    let request = Request::of(table, protection)?;
    let arguments = json!({
        "resource": request.resource, "scope_type": request.scope_type, "scope_column": request.scope_column,
        "label_columns": request.label_columns, "labels_column": request.labels_column, "actions": protection.actions(),
        "via": request.via, "fallback_type": request.fallback_type, "fallback_column": request.fallback_column,
        "null_scope": request.null_scope, "fallback_via": request.fallback_via, "referenced_by": request.referenced_by,
    });
    Ok(
        json!({"protect": given(arguments), "protect_column": (!protection.guarded.is_empty()).then_some(&protection.guarded)}),
    )
}

fn scopes(_: &HostTable, tracking: &ScopeTracking) -> Result<Value> {
    let parent = |at: usize| tracking.parents.get(at).map(|parent| &parent.column);
    let arguments = json!({"scope_type": tracking.scope_type, "id_column": tracking.id_column, "parent_column": parent(0), "fallback_column": parent(1),
        "private_column": tracking.private_column});
    Ok(json!({"track_scopes": given(arguments)}))
}

fn members(table: &HostTable, tracking: &MemberTracking) -> Result<Value> {
    let arguments = json!({
        "user_column": tracking.user_column, "role_column": tracking.role_column, "scope_type": tracking.scope_type,
        "scope_column": tracking.scope_column, "status_column": tracking.status_column,
        "write_through": (tracking.is_read_only && !table.is_view()).then_some(false),
    });
    Ok(json!({"track_members": given(arguments), "query": views::definition(table)?}))
}

fn add<S: Settings>(
    tables: &mut BTreeMap<String, Value>,
    keys: fn(&HostTable, &S) -> Result<Value>,
) -> Result<()> {
    for (id, settings) in attachments::all::<S>()? {
        let table = HostTable::get(id)?;
        let Value::Object(keys) = given(keys(&table, &settings)?) else { continue };
        let entry = tables.entry(table.name).or_default();
        keys.into_iter().for_each(|(key, value)| entry[key] = value);
    }
    Ok(())
}

pub fn export() -> Result<Value> {
    let mut tables = BTreeMap::new();
    add(&mut tables, protect)?;
    add(&mut tables, scopes)?;
    add(&mut tables, members)?;
    add(&mut tables, |_, users: &UserTracking| Ok(json!({"track_users": {"id_column": users.id_column}})))?;
    Ok(json!(tables))
}
