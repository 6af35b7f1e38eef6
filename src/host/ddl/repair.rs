//! Putting back, at the commit, the protection and the triggers that a transaction's DDL has taken off.
//!
//! Until then a migration is free to work without them, as a table's owner always could.

use rustc_hash::{FxHashMap, FxHashSet};

use super::rescans_without;
use crate::admin::host_table::{self, HostTable, sql};
use crate::admin::tracking::rescan::{Cause, Rescan};
use crate::error::{Result, error};
use crate::host::install::{self, OWN_TRIGGERS};
use crate::host::policy::Blueprint;
use crate::pg::agenda::Agenda;
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;
use crate::pg::spi::identifier;
use crate::pg::{report, session};
use crate::store::catalog;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Note {
    /// Its row-level security or its triggers may be off.
    Switched,
    /// One of its policies or triggers was dropped or altered.
    Edited,
    /// All of them were written afresh.
    Rewritten,
}

thread_local! {
    /// Tables that have lost a constraint, which may be the key of a `via`.
    static UNKEYED: Agenda<Relation> = const { Agenda::new() };
    static NOTES: Agenda<(Relation, Note)> = const { Agenda::new() };
}

pub fn roll_back(subtransaction: u32) {
    NOTES.with(|agenda| agenda.roll_back(subtransaction));
    UNKEYED.with(|agenda| agenda.roll_back(subtransaction));
}

fn note(table: Relation, note: Note) {
    NOTES.with(|agenda| agenda.add((table, note)));
}

pub fn rewritten(table: Relation) {
    note(table, Note::Rewritten);
}

pub fn unenforced(table: Relation) -> Result<()> {
    note(table, Note::Switched);
    Ok(())
}

/// A restore loads the rows and what they gave together, and `--disable-triggers` is how it asks to do so.
pub fn triggers_disabled(table: Relation) -> Result<()> {
    if session::is_restoring() || sql(OWN_TRIGGERS, &[&table.0])?.iter().all(|trigger| trigger.is(1)) {
        return Ok(());
    }
    host_table::family_ids(table)?.into_iter().for_each(|member| note(member, Note::Switched));
    unwatched(table)
}

pub fn edited(table: Relation, name: &str) -> Result<()> {
    note(table, Note::Edited);
    if ["rbac_scopes", "rbac_members", "rbac_users", "rbac_view"]
        .iter()
        .any(|tracking| name.starts_with(tracking))
    {
        unwatched(table)?;
    }
    Ok(())
}

pub fn lost_constraint(table: Relation) {
    UNKEYED.with(|agenda| agenda.add(table));
}

/// A schema tool may add the key again in the same transaction. Without it, nothing says that a row has only one parent.
fn close_unkeyed() -> Result<()> {
    let tables: FxHashSet<_> = UNKEYED.with(Agenda::take).iter().map(|table| **table).collect();
    for id in tables.into_iter().filter(|_| catalog::is_installed()) {
        Latest::run(|latest| {
            let Some(table) = HostTable::find(id)? else { return Ok(()) };
            if Blueprint::of(&table)?.lacks_a_key() && !install::is_whole(&table)? {
                install::reinstall_all(latest, [vec![id], install::relatives(id)?].concat())?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn unwatched(table: Relation) -> Result<()> {
    rescans_without(table, table, Cause::TriggersOff)?.into_iter().for_each(Rescan::at_commit);
    Ok(())
}

/// Returns whether there was anything to look at.
pub fn before_commit() -> Result<bool> {
    close_unkeyed()?;
    let mut damaged = FxHashMap::default();
    for (table, note) in NOTES.with(Agenda::take).iter().map(|entry| **entry) {
        match note {
            // A partition's copy of a trigger is not written afresh with the rest, and may still be disabled.
            Note::Rewritten => damaged.get_mut(&table).into_iter().for_each(|worst| *worst = Note::Switched),
            _ => drop(
                damaged.entry(table).and_modify(|worst: &mut Note| *worst = note.max(*worst)).or_insert(note),
            ),
        }
    }
    if damaged.is_empty() || !catalog::is_installed() {
        return Ok(false);
    }
    Latest::run(|latest| {
        let mut tables = Vec::new();
        for (id, note) in damaged {
            tables.extend(HostTable::find(id)?.map(|table| (table, note)));
        }
        // A parent's repair is often its partitions' too.
        tables.sort_by_key(|(table, _)| (table.is_partition, table.id.0.to_u32()));
        let mut done = FxHashSet::default();
        for (table, note) in tables.iter().filter(|(table, _)| !table.is_view()) {
            if !done.contains(&table.id) && repair(latest, table, *note)? && *note == Note::Edited {
                done.extend(host_table::family_ids(table.id)?);
            }
        }
        Ok(true)
    })
}

/// Returns whether anything was amiss.
fn repair(latest: &Latest, table: &HostTable, note: Note) -> Result<bool> {
    let (blueprint, name) = (Blueprint::of(table)?, &table.name);
    let (is_protected, is_tracked) = (blueprint.protection.is_some(), blueprint.is_tracked());
    if !is_protected && !is_tracked {
        return Ok(false);
    }
    let mut statements = Vec::new();
    if is_protected && !install::is_enforced(table)? {
        statements.push(format!("ALTER TABLE {name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"));
    }
    for trigger in sql(OWN_TRIGGERS, &[&table.id.0])?.iter().filter(|trigger| !trigger.is(1)) {
        statements.push(format!("ALTER TABLE {name} ENABLE TRIGGER {}", identifier(trigger.text(0))));
    }
    if statements.is_empty() && note != Note::Edited {
        return Ok(false);
    }
    install::run(table, &statements)?;
    if note == Note::Edited {
        install::reinstall(latest, table)?;
    }
    let (state, calls) = match (is_protected, is_tracked) {
        (true, false) => ("protected", "rbac.unprotect"),
        (false, _) => ("tracked", "rbac.untrack"),
        (true, true) => ("protected and tracked", "rbac.unprotect and rbac.untrack"),
    };
    report::warn(
        &error!(State, "table {name} is {state} again: only {calls} can end that")
            .detail("This transaction disabled, dropped or altered its row-level security, or pg_rbac's policies or triggers on it.")
            .hint("If a schema tool did this, have it leave those alone."),
    );
    Ok(true)
}
