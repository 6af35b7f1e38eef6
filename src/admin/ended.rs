//! Trackings that have ended. What they gave is still stored, and must not be taken for what was made by hand.

use serde::{Deserialize, Serialize};

use super::host_table::sql;
use crate::error::Result;
use crate::model::time::Instant;
use crate::pg::snapshot::Latest;
use crate::store::notes;

/// This struct is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ended {
    /// The kind of settings that it had.
    pub kind: String,
    /// The scope type that it was for. For a table of users, the table's name.
    pub subject: String,
    pub table: String,
    /// As in [`Instant`].
    pub at: i64,
    /// Whether it ended without a call of `untrack`.
    pub was_dropped: bool,
    /// For a table of users, those who held something without having a row in it, if that is known.
    pub strangers: Option<Vec<String>>,
}

fn key(kind: &str, subject: &str) -> String {
    format!("ended {kind} {subject}")
}

pub fn record(latest: &Latest, ended: &Ended) -> Result<()> {
    notes::set(latest, &key(&ended.kind, &ended.subject), Some(ended))
}

/// The tracking has started again.
pub fn forget(latest: &Latest, kind: &str, subject: &str) -> Result<()> {
    notes::set::<Ended>(latest, &key(kind, subject), None)
}

/// Every tracking of one kind that has ended, and perhaps some that are running.
pub fn all(kind: &str) -> Result<Vec<Ended>> {
    let mut all = notes::all::<Ended>(&key(kind, ""))?;
    for audited in audited(kind)? {
        if all.iter().all(|ended| ended.subject != audited.subject) {
            all.push(audited);
        }
    }
    Ok(all)
}

/// Version 0.1.0 kept no such rows, so the audit log is asked about the last tracking of each scope type. A table that
/// still has its trigger was not dropped: this may be a logical subscriber, which has the log and not the settings.
fn audited(kind: &str) -> Result<Vec<Ended>> {
    const LAST_CALLS: &str = "
        SELECT DISTINCT ON (1) settings ->> 'scope_type', target, action <> 'untrack' AND NOT EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = to_regclass(target) AND tgname = 'rbac_' || $1)
        FROM rbac_internal.audit, coalesce(after, before) settings
        WHERE scope = 'global' AND action IN ('track_' || $1, 'untrack')
          AND settings ? CASE $1 WHEN 'scopes' THEN 'parents' WHEN 'members' THEN 'role_column' END
        ORDER BY 1, at DESC";
    let ended = |row: &crate::pg::spi::Row| Ended {
        kind: kind.to_owned(),
        subject: row.text(0).to_owned(),
        table: row.text(1).to_owned(),
        at: Instant::NEVER.0,
        was_dropped: row.is(2),
        strangers: None,
    };
    Ok(sql(LAST_CALLS, &[&kind])?.iter().map(ended).collect())
}
