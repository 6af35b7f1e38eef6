//! Reading a model's `tables` section. Its keys are the names of the functions, and of their arguments.

use serde_json::{Map, Value};

use crate::error::Result;
use crate::host::protect::Request;
use crate::model::document::Document;
use crate::model::reader::{Fields, Place};
use crate::store::attachments::{MemberTracking, UserTracking};

pub struct ScopesCall {
    pub scope_type: String,
    pub id_column: String,
    pub parent_columns: Vec<String>,
    pub private_column: Option<String>,
}

/// All that is to hold for one table.
pub struct Entry<'a> {
    pub name: &'a str,
    pub place: Place<'a>,
    /// Makes it a view.
    pub query: Option<&'a str>,
    pub scopes: Option<ScopesCall>,
    pub members: Option<MemberTracking>,
    pub users: Option<UserTracking>,
    pub protect: Option<Request>,
    /// Each column, with its permission.
    pub columns: Vec<(&'a str, &'a str)>,
}

fn text(fields: &Fields<'_>, key: &str) -> Result<Option<String>> {
    Ok(fields.read(key, Place::text)?.map(str::to_owned))
}

fn required(fields: &Fields<'_>, key: &str) -> Result<String> {
    fields.require(key)?.text().map(str::to_owned)
}

fn list(fields: &Fields<'_>, key: &str) -> Result<Vec<String>> {
    fields
        .get(key)
        .into_iter()
        .flat_map(Place::one_or_more)
        .map(|item| item.text().map(str::to_owned))
        .collect()
}

fn id_column(fields: &Fields<'_>) -> Result<String> {
    Ok(text(fields, "id_column")?.unwrap_or_else(|| "id".to_owned()))
}

fn scopes(place: &Place<'_>) -> Result<ScopesCall> {
    let fields =
        place.fields(&["scope_type", "id_column", "parent_column", "fallback_column", "private_column"])?;
    let parent_columns =
        [text(&fields, "parent_column")?, text(&fields, "fallback_column")?].into_iter().flatten().collect();
    Ok(ScopesCall {
        scope_type: required(&fields, "scope_type")?,
        id_column: id_column(&fields)?,
        parent_columns,
        private_column: text(&fields, "private_column")?,
    })
}

fn members(place: &Place<'_>) -> Result<MemberTracking> {
    let fields = place.fields(&[
        "user_column",
        "role_column",
        "scope_type",
        "scope_column",
        "status_column",
        "write_through",
    ])?;
    Ok(MemberTracking {
        user_column: required(&fields, "user_column")?,
        role_column: required(&fields, "role_column")?,
        scope_type: required(&fields, "scope_type")?,
        scope_column: text(&fields, "scope_column")?,
        status_column: text(&fields, "status_column")?,
        is_read_only: fields.read("write_through", Place::bool)? == Some(false),
    })
}

/// As JSON.
fn actions(place: &Place<'_>) -> Result<String> {
    const COMMANDS: [&str; 4] = ["select", "insert", "update", "delete"];
    let (fields, mut all) = (place.fields(&COMMANDS)?, Map::new());
    for (command, action) in COMMANDS.into_iter().filter_map(|command| Some((command, fields.get(command)?)))
    {
        let value = if action.is_null() {
            Value::Null
        } else {
            action.as_bool().map_or(action.text()?.into(), Value::Bool)
        };
        all.insert(command.to_owned(), value);
    }
    Ok(Value::Object(all).to_string())
}

fn protect(place: &Place<'_>) -> Result<Request> {
    let fields = place.fields(&[
        "resource",
        "scope_type",
        "scope_column",
        "label_columns",
        "labels_column",
        "actions",
        "via",
        "fallback_type",
        "fallback_column",
        "null_scope",
        "fallback_via",
        "referenced_by",
    ])?;
    Ok(Request {
        resource: required(&fields, "resource")?,
        scope_type: text(&fields, "scope_type")?,
        scope_column: text(&fields, "scope_column")?,
        label_columns: list(&fields, "label_columns")?,
        labels_column: text(&fields, "labels_column")?,
        actions: fields.read("actions", actions)?,
        via: text(&fields, "via")?,
        fallback_type: text(&fields, "fallback_type")?,
        fallback_column: text(&fields, "fallback_column")?,
        null_scope: text(&fields, "null_scope")?,
        fallback_via: list(&fields, "fallback_via")?,
        referenced_by: list(&fields, "referenced_by")?,
    })
}

fn entry<'a>(name: &'a str, place: Place<'a>) -> Result<Entry<'a>> {
    // A line that was left blank must not take a protection off.
    if place.is_null() {
        return Err(place.invalid("expected what to protect or track, or {} for neither"));
    }
    let fields = place.fields(&[
        "protect",
        "protect_column",
        "track_scopes",
        "track_members",
        "track_users",
        "query",
    ])?;
    let columns = fields.read("protect_column", Place::entries)?.unwrap_or_default();
    for (key, needed) in [("protect_column", "protect"), ("query", "track_members")] {
        if fields.get(key).is_some() {
            fields.require(needed)?;
        }
    }
    Ok(Entry {
        name,
        place,
        query: fields.read("query", Place::text)?,
        scopes: fields.read("track_scopes", scopes)?,
        members: fields.read("track_members", members)?,
        users: fields.read("track_users", |at| {
            Ok(UserTracking { id_column: id_column(&at.fields(&["id_column"])?)? })
        })?,
        protect: fields.read("protect", protect)?,
        columns: columns
            .iter()
            .map(|(column, _, permission)| Ok((*column, permission.text()?)))
            .collect::<Result<_>>()?,
    })
}

/// `None` if the document has no such section.
pub fn section(document: &Document) -> Result<Option<Vec<Entry<'_>>>> {
    let Some(place) = document.root()?.entry("tables")? else { return Ok(None) };
    place.entries()?.into_iter().map(|(name, _, value)| entry(name, value)).collect::<Result<_>>().map(Some)
}
