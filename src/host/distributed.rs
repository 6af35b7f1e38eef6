//! Tables that Citus keeps in shards. Their policies run on the workers, which have a copy of the state and no settings.

use std::cell::Cell;

use super::install;
use super::policy::{self, Blueprint};
use crate::admin::host_table::{HostTable, sql};
use crate::error::{Error, Result, error, quoted};
use crate::identity::shards;
use crate::pg::agenda::Agenda;
use crate::pg::citus::{self, Command};
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;
use crate::pg::{lookup, session};
use crate::store::{attachments, catalog};
use pgrx::pg_sys::Oid;

thread_local! {
    /// The tables whose triggers are to be written afresh at the commit.
    static OUTDATED: Agenda<Relation> = const { Agenda::new() };
    /// Whether this transaction has made a table that is named like a copy. Looking for copies reads all of pg_class.
    static MAY_HAVE_COPY: Cell<bool> = const { Cell::new(false) };
}

pub fn roll_back(subtransaction: u32) {
    OUTDATED.with(|agenda| agenda.roll_back(subtransaction));
    MAY_HAVE_COPY.set(MAY_HAVE_COPY.get() && subtransaction != 0);
}

/// Citus sends a statement to the shards after our event triggers have run, so DDL of ours would overtake it.
/// Returns whether the table has shards.
pub fn reinstall_at_commit(table: Relation) -> bool {
    let has_shards = citus::manages(table.0);
    if has_shards {
        OUTDATED.with(|agenda| agenda.add(table));
    }
    has_shards
}

/// Citus is about to distribute a new partition, and refuses one with triggers of its own. It keeps its parent's.
pub fn follow_parent(parent: Relation, child: &HostTable) -> Result<()> {
    if !citus::manages(parent.0) || citus::manages(child.id.0) {
        return Ok(());
    }
    OUTDATED.with(|agenda| agenda.add(child.id));
    install::drop_triggers(&child.family()?)
}

pub fn is_shard(table: Relation) -> Result<bool> {
    Ok(citus::is_in_use()
        && sql("SELECT relation_is_a_known_shard($1::oid)", &[&table.0])?.iter().any(|row| row.is(0)))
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

fn cannot_take_over(name: &str) -> Error {
    error!(State, "Citus cannot take over local table {name} while pg_rbac uses it")
        .hint("Leave out any foreign key between it and a reference table. To distribute it, use create_distributed_table, and not its concurrent form.")
}

/// The tables that have shards and a restrictive policy, each with the transaction that distributed it.
pub(super) const RESTRICTED: &str = "
    SELECT logicalrelid::oid, xmin FROM pg_dist_partition
    WHERE logicalrelid::oid IN (SELECT polrelid FROM pg_policy WHERE NOT polpermissive) ORDER BY 1";

/// Citus leaves `AS RESTRICTIVE` out wherever it repeats a policy: on shards, and on a copy of the table. So no table
/// that it takes may have one, protected or not: a later `protect` could not tell what the policy was.
pub(super) fn restrictive_policies(table: Relation) -> Result<Vec<String>> {
    const NAMES: &str = "SELECT polname FROM pg_policy WHERE polrelid = $1 AND NOT polpermissive ORDER BY 1";
    Ok(sql(NAMES, &[&table.0])?.iter().map(|row| row.text(0).to_owned()).collect())
}

fn require_permissive(table: Relation) -> Result<()> {
    let Some(name) = restrictive_policies(table)?.pop() else { return Ok(()) };
    let table = HostTable::get(table)?.name;
    Err(error!(State, "Citus cannot keep policy {} of table {table} restrictive", quoted(&name))
        .detail("It would repeat it as a permissive one, which allows rows whatever the roles say.")
        .hint(
            "Leave the policy out, and put its condition in your queries or in a view with security_invoker.",
        ))
}

pub fn policy_written(table: Relation) -> Result<()> {
    if citus::manages(table.0) { Latest::run(|_| require_permissive(table)) } else { Ok(()) }
}

impl Blueprint<'_> {
    fn has_ties(&self) -> bool {
        !self.keys.is_empty()
            || self.protection.as_ref().is_some_and(|protection| {
                protection.vias().next().is_some()
                    || protection.is_pointed_to
                    || !protection.pointers.is_empty()
            })
    }

    /// Refuses what a shard cannot enforce.
    pub(super) fn require_shardable(&self) -> Result<()> {
        const IS_LOCAL: &str = "
            SELECT FROM pg_dist_partition WHERE logicalrelid::oid = $1 AND partmethod = 'n' AND repmodel = 's' AND colocationid = 0";
        let name = &self.table.name;
        if self.is_tracked() {
            return Err(cannot_track(name));
        }
        if self.protection.is_some() && !sql(IS_LOCAL, &[&self.table.id.0])?.is_empty() {
            return Err(cannot_take_over(name));
        }
        if self.has_ties() {
            return Err(error!(
                State,
                "table {name} is managed by Citus, so it cannot take part in via or referenced_by"
            )
            .detail("Citus allows no subquery in a policy.")
            .hint("Give each table a scope column."));
        }
        if self.protection.is_some() { require_permissive(self.table.id) } else { Ok(()) }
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
            return require_permissive(table.id).and_then(|()| require_unread(&table));
        }
        Err(cannot_take_over(&table.name))
    })
}

/// To undistribute a table or to shard it anew, Citus copies it into one whose name ends in the hash of its own, and then
/// drops it. These are the tables that have such a copy from this transaction, each with the copy.
fn being_replaced() -> Result<Vec<(Relation, Relation)>> {
    const COPIES: &str = "
        SELECT old.oid, new.oid, new.xmin FROM pg_class old JOIN pg_class new USING (relnamespace, relowner, relkind)
        WHERE age(new.xmin) <= 0 AND relkind IN ('r', 'p', 'f')
          AND substring(new.relname FROM '_([0-9]+)$') = (hashname(old.relname) & 4294967295)::text";
    let found = sql(COPIES, &[])?;
    let own = found.iter().filter(|row| row.is_own_transaction(2));
    Ok(own.map(|row| (Relation(row.oid(0)), Relation(row.oid(1)))).collect())
}

/// Citus drops a table that it replaces with CASCADE, and so every policy that reads it, also by a view or a function.
fn require_unread(table: &HostTable) -> Result<()> {
    const POLICIES: &str = "
        WITH RECURSIVE dropped(class, id) AS (
            SELECT 'pg_class'::regclass::oid, $1::oid
            UNION SELECT next.* FROM dropped, LATERAL (
                SELECT classid, objid FROM pg_depend WHERE (refclassid, refobjid) = (class, id)
                UNION ALL SELECT refclassid, refobjid FROM pg_depend WHERE (classid, objid, deptype) = (class, id, 'i')) next)
        SELECT polname, polrelid::regclass FROM dropped JOIN pg_policy p ON (p.tableoid, p.oid) = (class, id)
        WHERE NOT polpermissive";
    let Some(row) = sql(POLICIES, &[&table.id.0])?.pop() else { return Ok(()) };
    let (policy, other) = (quoted(row.text(0)), row.text(1));
    Err(error!(
        State,
        "Citus would drop restrictive policy {policy} of table {other}, which reads table {}", table.name
    )
    .hint("Drop that policy yourself, and create it again in the same transaction."))
}

fn require_replaceable(old: Relation) -> Result<()> {
    let table = HostTable::get(old)?;
    let (blueprint, refusal) =
        (Blueprint::of(&table)?, error!(State, "Citus cannot replace table {}", table.name));
    if session::is_under_row_security(old.0) {
        return Err(refusal
            .detail("It would copy only the rows that you can see.")
            .hint("Do this as a superuser."));
    }
    if blueprint.is_tracked() || blueprint.has_ties() {
        return Err(refusal.detail("It is tracked, or takes part in via or referenced_by."));
    }
    require_permissive(old).and_then(|()| require_unread(&table))
}

/// Refuses a copy before it is filled, which could fail with a less helpful error.
pub fn table_created(name: &str) -> Result<()> {
    if name.rsplit_once('_').is_none_or(|(_, hash)| hash.parse::<u32>().is_err()) || !citus::is_in_use() {
        return Ok(());
    }
    MAY_HAVE_COPY.set(true);
    Latest::run(|_| being_replaced()?.into_iter().try_for_each(|(old, _)| require_replaceable(old)))
}

/// Gives a table's copy its protection. A superuser's copy is known only now, once it has its owner.
pub fn before_drop(table: Relation) -> Result<()> {
    if !MAY_HAVE_COPY.get() {
        return Ok(());
    }
    Latest::run(|latest| {
        for (old, new) in being_replaced()?.into_iter().filter(|(old, _)| *old == table) {
            require_replaceable(old)?;
            if attachments::set(latest, new, Blueprint::of(&HostTable::get(old)?)?.protection.as_ref())? {
                OUTDATED.with(|agenda| agenda.add(new));
            }
        }
        Ok(())
    })
}

/// Returns whether that was all there is to do.
pub fn before_utility(command: Command, is_from_client: bool) -> Result<bool> {
    match command {
        Command::Message(signed) => return shards::receive(&signed, is_from_client).map(|()| true),
        Command::Copy(table) => refuse_copy(table)?,
        Command::TakeOver(table) => refuse_takeover(table)?,
        Command::Forwarded(text) => shards::forwarding(&text)?,
        Command::Rename => shards::lend(),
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
        for row in if has_distributed { sql(RESTRICTED, &[])? } else { Vec::new() } {
            if row.is_own_transaction(1) {
                require_permissive(Relation(row.oid(0)))?;
            }
        }
        for row in if has_distributed { sql(ATTACHED, &[])? } else { Vec::new() } {
            let table = HostTable::get(Relation(row.oid(0)))?;
            for part in table.base_families()?.iter().filter(|part| citus::manages(part.id.0)) {
                Blueprint::of(part)?.require_shardable()?;
                if !sql(install::LOCAL_TRIGGERS, &[&part.id.0])?.is_empty() {
                    outdated.push(table.id);
                }
            }
        }
        outdated.retain(|table| lookup::owner(table.0).is_some());
        install::reinstall_all(latest, outdated).map(|()| true)
    })
}
