//! Tables that Citus keeps in shards. Their policies run on the workers, which have a copy of the state and no settings.

use super::install;
use super::policy::{self, Blueprint};
use crate::admin::host_table::{HostTable, sql};
use crate::error::{Error, Result, error};
use crate::identity::shards;
use crate::pg::agenda::Agenda;
use crate::pg::citus::{self, Command};
use crate::pg::datum::Relation;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::store::catalog;
use pgrx::pg_sys::Oid;

thread_local! {
    /// The tables whose triggers carry settings that have changed.
    static OUTDATED: Agenda<Relation> = const { Agenda::new() };
}

pub fn roll_back(subtransaction: u32) {
    OUTDATED.with(|agenda| agenda.roll_back(subtransaction));
}

pub fn settings_changed(table: Relation) {
    if citus::manages(table.0) {
        OUTDATED.with(|agenda| agenda.add(table));
    }
}

/// The column that a table is distributed by. Citus lets no statement change it.
pub fn key_column(table: &HostTable) -> Result<Option<String>> {
    const KEY: &str = "
        SELECT column_to_column_name(logicalrelid, partkey) FROM pg_dist_partition
        WHERE logicalrelid::oid = $1 AND partkey IS NOT NULL";
    Ok(sql(KEY, &[&table.id.0])?.pop().map(|row| row.text(0).to_owned()))
}

pub(super) fn cannot_track(name: &str) -> Error {
    error!(State, "table {name} cannot be both tracked and managed by Citus")
        .detail("Its rows would change on the workers, and access changes only on the coordinator.")
        .hint("Keep it local, with no foreign key to or from a reference table. Or leave it untracked, and call rbac.create_scope and rbac.grant_role.")
}

impl Blueprint<'_> {
    /// Refuses what a shard cannot enforce.
    pub(super) fn require_shardable(&self) -> Result<()> {
        let name = &self.table.name;
        if self.is_tracked() {
            return Err(cannot_track(name));
        }
        let has_ties = self.protection.as_ref().is_some_and(|protection| {
            protection.vias().next().is_some() || protection.is_pointed_to || !protection.pointers.is_empty()
        });
        if has_ties || !self.keys.is_empty() {
            return Err(error!(
                State,
                "table {name} is managed by Citus, so it cannot take part in via or referenced_by"
            )
            .detail("Citus allows no subquery in a policy.")
            .hint("Give each table a scope column."));
        }
        Ok(())
    }
}

/// Citus would not check the rows against the policies where a shard is on this server.
pub fn refuse_copy(table: Oid) -> Result<()> {
    if !session::is_under_row_security(table)
        || !catalog::is_installed()
        || !policy::tables_with_checks()?.contains(&Relation(table))
    {
        return Ok(());
    }
    Err(error!(
        State,
        "Citus cannot copy the rows of protected table {}",
        HostTable::get(Relation(table))?.name
    )
    .detail("It would use COPY, which does not go through the policies.")
    .hint("To write, use INSERT with VALUES or with RETURNING. To read, use COPY (SELECT ...) TO."))
}

/// Our settings would stay with the shard, and the app would use another table.
fn refuse_takeover(table: Oid) -> Result<()> {
    if !catalog::is_installed() {
        return Ok(());
    }
    Latest::run(|_| {
        let Some(table) = HostTable::find(Relation(table))? else { return Ok(()) };
        let blueprint = Blueprint::of(&table)?;
        if blueprint.protection.is_none() && !blueprint.is_tracked() {
            return Ok(());
        }
        Err(error!(State, "Citus cannot take over local table {}, because pg_rbac uses it", table.name)
            .hint("Leave out the foreign key between it and a reference table."))
    })
}

/// Returns whether that was all there is to do.
pub fn before_utility(command: Command, is_from_client: bool) -> Result<bool> {
    match command {
        Command::Message(signed) => return shards::receive(&signed, is_from_client).map(|()| true),
        Command::Copy(table) => refuse_copy(table)?,
        Command::TakeOver(table) => refuse_takeover(table)?,
        Command::Control => {}
        Command::Other => shards::enter_utility()?,
    }
    Ok(false)
}

/// Citus distributes a table with no event that we could follow. Returns whether there was anything to look at.
pub fn before_commit(is_first: bool) -> Result<bool> {
    const ATTACHED: &str =
        "SELECT DISTINCT c.oid FROM rbac_internal.attachments JOIN pg_class c ON c.oid = relation";
    let mut outdated: Vec<_> = OUTDATED.with(|agenda| agenda.take().iter().map(|table| **table).collect());
    let has_distributed = is_first && citus::may_have_distributed();
    if !has_distributed && outdated.is_empty() || !catalog::is_installed() {
        return Ok(false);
    }
    Latest::run(|latest| {
        for row in if has_distributed { sql(ATTACHED, &[])? } else { Vec::new() } {
            let table = HostTable::get(Relation(row.oid(0)))?;
            for part in table.base_families()?.iter().filter(|part| citus::manages(part.id.0)) {
                Blueprint::of(part)?.require_shardable()?;
                if !sql(install::LOCAL_TRIGGERS, &[&part.id.0])?.is_empty() {
                    outdated.push(table.id);
                }
            }
        }
        outdated.retain(|table| citus::manages(table.0));
        install::reinstall_all(latest, outdated).map(|()| true)
    })
}
