//! Facts that belong to no table of the app's. Each is a row of `attachments`, attached to `attachments` itself.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::catalog::Rel;
use super::records::Attachment;
use super::{attachments, rows};
use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;

/// Stores one, or with `None` removes it.
pub fn set<T: Serialize>(latest: &Latest, key: &str, note: Option<&T>) -> Result<()> {
    let (relation, settings) = (Relation(Rel::Attachments.id()?), serde_json::json!(note).to_string());
    let row = Attachment { kind: key.to_owned(), relation, settings };
    if note.is_some() { rows::put(latest, &row) } else { rows::delete(latest, &row) }
}

/// Those whose keys start so.
pub fn all<T: DeserializeOwned>(prefix: &str) -> Result<Vec<T>> {
    let stored = rows::filter(Rel::AttachmentsKey, &[], |row: &Attachment| row.kind.starts_with(prefix))?;
    stored.iter().map(attachments::decode).collect()
}
