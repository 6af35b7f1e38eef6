//! What `protect` and the track functions were told about each host table. These structs are a stored format.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::catalog::Rel;
use super::records::Attachment;
use super::rows;
use crate::error::{Result, error};
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;

pub trait Settings: Columns + Serialize + DeserializeOwned + PartialEq + Clone {
    const KIND: &'static str;

    fn columns(&self) -> Vec<String> {
        self.clone().columns_mut().into_iter().map(std::mem::take).collect()
    }
}

/// The columns that settings name.
pub trait Columns {
    /// Those that they cannot work without.
    fn columns_mut(&mut self) -> Vec<&mut String>;

    fn rename_column(&mut self, old: &str, new: &str) {
        self.columns_mut().into_iter().filter(|name| *name == old).for_each(|name| new.clone_into(name));
    }

    /// The settings go on naming a dropped column that they need, in a way that no column added later answers to.
    fn drop_column(&mut self, name: &str) {
        self.rename_column(name, &format!("{name}{DROPPED}"));
    }
}

/// Ends the name of a column that was dropped.
pub const DROPPED: &str = " (dropped)";

/// Stands in [`Commands`] for the system alone. No permission has a name without an action.
pub const SYSTEM_ONLY: &str = "system";

/// The permission for each command, or [`SYSTEM_ONLY`]. `None` closes the command.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commands {
    pub select: Option<String>,
    pub insert: Option<String>,
    pub update: Option<String>,
    pub delete: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub resource: String,
    pub scope_type: String,
    /// `None` for the global scope.
    pub scope_column: Option<String>,
    /// Each label's key, and its column. A renamed column keeps its key, which selectors name.
    pub label_columns: Vec<(String, String)>,
    pub labels_column: Option<String>,
    pub commands: Commands,
    /// Whether `actions` left INSERT out. On a table of scopes, the model's `create` then decides alone.
    pub insert_is_default: bool,
    /// The permission for each column under `protect_column`.
    pub guarded: BTreeMap<String, String>,
    /// Where a row is that has no `scope_column`, or NULL in it. The first that is not NULL counts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub places: Vec<Place>,
    /// Whether a row is also wherever a row is that points at it, by one of that table's `pointers`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_pointed_to: bool,
    /// The columns that another table's `referenced_by` names.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub pointers: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Scope {
        scope_type: String,
        column: String,
    },
    /// Where the row is that this column's foreign key points at.
    Via(String),
    Global,
}

impl Protection {
    /// All of them, in order.
    pub fn all_places(&self) -> Vec<Place> {
        let first = self
            .scope_column
            .clone()
            .map(|column| Place::Scope { scope_type: self.scope_type.clone(), column });
        let all: Vec<_> = first.into_iter().chain(self.places.iter().cloned()).collect();
        if all.is_empty() { vec![Place::Global] } else { all }
    }

    /// Each scope type, with its column.
    pub fn scope_columns(&self) -> impl Iterator<Item = (String, String)> + use<> {
        self.all_places().into_iter().filter_map(|place| match place {
            Place::Scope { scope_type, column } => Some((scope_type, column)),
            Place::Via(_) | Place::Global => None,
        })
    }

    pub fn vias(&self) -> impl Iterator<Item = &String> {
        self.places
            .iter()
            .filter_map(|place| if let Place::Via(column) = place { Some(column) } else { None })
    }
}

impl Place {
    pub fn column(&self) -> Option<&String> {
        match self {
            Self::Scope { column, .. } | Self::Via(column) => Some(column),
            Self::Global => None,
        }
    }
}

impl Settings for Protection {
    const KIND: &'static str = "protect";
}

impl Columns for Protection {
    fn columns_mut(&mut self) -> Vec<&mut String> {
        let labels = self.label_columns.iter_mut().map(|(_, column)| column);
        let places = self.places.iter_mut().filter_map(|place| match place {
            Place::Scope { column, .. } | Place::Via(column) => Some(column),
            Place::Global => None,
        });
        self.scope_column.iter_mut().chain(places).chain(labels).chain(&mut self.labels_column).collect()
    }

    fn rename_column(&mut self, old: &str, new: &str) {
        self.columns_mut().into_iter().filter(|name| *name == old).for_each(|name| new.clone_into(name));
        let guard = self.guarded.remove(old);
        self.guarded.extend(guard.map(|permission| (new.to_owned(), permission)));
        if self.pointers.remove(old) {
            self.pointers.insert(new.to_owned());
        }
    }

    fn drop_column(&mut self, name: &str) {
        self.guarded.remove(name);
        self.pointers.remove(name);
        self.rename_column(name, &format!("{name}{DROPPED}"));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParentColumn {
    pub column: String,
    /// `None` when the column holds a whole scope, such as `org/1`.
    pub scope_type: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScopeTracking {
    pub scope_type: String,
    pub id_column: String,
    /// The first that is not NULL names the parent. With none, the parent is `global`.
    pub parents: Vec<ParentColumn>,
    /// Whether every row was given its scope when tracking started, and none has been moved or dropped by hand since. 0.1.0 did
    /// not keep this.
    #[serde(default)]
    pub is_unbroken: bool,
    /// A boolean column that is true for a private scope.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub private_column: Option<String>,
}

impl Settings for ScopeTracking {
    const KIND: &'static str = "scopes";
}

impl Columns for ScopeTracking {
    fn columns_mut(&mut self) -> Vec<&mut String> {
        [&mut self.id_column]
            .into_iter()
            .chain(self.parents.iter_mut().map(|parent| &mut parent.column))
            .chain(&mut self.private_column)
            .collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberTracking {
    pub user_column: String,
    pub role_column: String,
    pub scope_type: String,
    /// `None` for the global scope.
    pub scope_column: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status_column: Option<String>,
    /// Whether nothing is written through to it. A view is always so.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_read_only: bool,
}

impl Settings for MemberTracking {
    const KIND: &'static str = "members";
}

impl Columns for MemberTracking {
    fn columns_mut(&mut self) -> Vec<&mut String> {
        [&mut self.user_column, &mut self.role_column]
            .into_iter()
            .chain(&mut self.scope_column)
            .chain(&mut self.status_column)
            .collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UserTracking {
    pub id_column: String,
}

impl Settings for UserTracking {
    const KIND: &'static str = "users";
}

impl Columns for UserTracking {
    fn columns_mut(&mut self) -> Vec<&mut String> {
        vec![&mut self.id_column]
    }
}

pub(super) fn decode<S: DeserializeOwned>(row: &Attachment) -> Result<S> {
    serde_json::from_str(&row.settings)
        .map_err(|cause| error!(State, "stored {} settings are damaged: {cause}", row.kind))
}

pub fn get<S: Settings>(relation: Relation) -> Result<Option<S>> {
    rows::get::<Attachment>(&[&S::KIND, &relation])?.as_ref().map(decode).transpose()
}

pub fn all<S: Settings>() -> Result<Vec<(Relation, S)>> {
    let found = rows::find::<Attachment>(Rel::AttachmentsKey, &[&S::KIND])?;
    found.iter().map(|row| Ok((row.relation, decode(row)?))).collect()
}

pub fn scopes_of_type(type_name: &str) -> Result<Option<(Relation, ScopeTracking)>> {
    Ok(all::<ScopeTracking>()?.into_iter().find(|(_, tracking)| tracking.scope_type == type_name))
}

pub fn members_of_type(type_name: &str) -> Result<Option<(Relation, MemberTracking)>> {
    Ok(all::<MemberTracking>()?.into_iter().find(|(_, tracking)| tracking.scope_type == type_name))
}

/// Stores the settings, or with `None` removes them. Returns whether that changed anything.
pub fn set<S: Settings>(latest: &Latest, relation: Relation, settings: Option<&S>) -> Result<bool> {
    if get::<S>(relation)?.as_ref() == settings {
        return Ok(false);
    }
    let row =
        Attachment { kind: S::KIND.to_owned(), relation, settings: serde_json::json!(settings).to_string() };
    if settings.is_some() { rows::put(latest, &row) } else { rows::delete(latest, &row) }.map(|()| true)
}
