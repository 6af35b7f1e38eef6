//! Making a table's policies and triggers match its settings.

use pgrx::pg_sys;

use super::ddl::repair;
use super::keys::Ties;
use super::move_guards;
use super::policy::{self, Blueprint, POLICY_NAMES};
use crate::admin::host_table::{self, HostTable, sql};
use crate::admin::tracking::Members;
use crate::error::{Result, error};
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;
use crate::pg::spi::identifier;
use crate::pg::{citus, report, session};
use crate::store::attachments::{self, Settings};
use crate::store::catalog::Catalog;

/// Runs DDL on a table, or on those below it.
pub(super) fn run(table: &HostTable, statements: &[String]) -> Result<()> {
    if !citus::is_loaded() {
        return statements.iter().try_for_each(|statement| sql(statement, &[]).map(drop));
    }
    // Citus lets only one database role change a shard in a transaction, and the caller may have done so already.
    let (caller, is_sharded) = (session::current_role(), citus::manages(table.id.0));
    let is_for_caller = is_sharded && session::has_rights_of(caller, table.owner);
    let role = if is_for_caller { caller } else { Catalog::get()?.owner };
    citus::with(c"citus.enable_unsafe_triggers", "on", || {
        statements.iter().try_for_each(|statement| host_table::sql_as(role, statement, &[]).map(drop))
    })
}

/// Our triggers on a table: the name, and whether it is enabled.
pub const OWN_TRIGGERS: &str = "
    SELECT tgname, tgenabled IN ('O', 'A') FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid = $1 AND pronamespace IN ('rbac_internal'::regnamespace, 'rbac'::regnamespace)";

/// Those of them that look their settings up, and so cannot work on a shard.
pub const LOCAL_TRIGGERS: &str = "
    SELECT FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid = $1 AND pronamespace = 'rbac_internal'::regnamespace";

/// Drops our policies and triggers. Row-level security stays on, so the tables are closed meanwhile.
pub fn strip(family: &[HostTable]) -> Result<()> {
    let names: Vec<String> = POLICY_NAMES.map(str::to_owned).into();
    for table in family {
        let policies = sql(
            "SELECT polname FROM pg_policy WHERE polrelid = $1 AND polname = ANY ($2)",
            &[&table.id.0, &names],
        )?;
        run(table, &policies.iter().map(|row| dropping("POLICY", row.text(0), table)).collect::<Vec<_>>())?;
    }
    drop_triggers(family)
}

fn dropping(kind: &str, name: &str, table: &HostTable) -> String {
    format!("DROP {kind} {} ON {}", identifier(name), table.name)
}

pub fn drop_triggers(family: &[HostTable]) -> Result<()> {
    // One that was renamed still has our function, and one that was replaced still has our name.
    const DROPPABLE: &str = "
        SELECT tgname, pronamespace IN ('rbac_internal'::regnamespace, 'rbac'::regnamespace)
        FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = $1 AND tgparentid = 0";
    for table in family {
        let triggers = sql(DROPPABLE, &[&table.id.0])?;
        let ours = triggers.iter().filter(|row| row.is(1) || policy::is_our_name(row.text(0)));
        run(table, &ours.map(|row| dropping("TRIGGER", row.text(0), table)).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// Writes the policies and triggers of a table and all below it afresh, and returns the DDL that made them.
pub fn reinstall(latest: &Latest, top: &HostTable) -> Result<Vec<String>> {
    let family = top.family()?;
    strip(&family)?;
    let mut statements = Vec::new();
    for table in family.iter().filter(|table| !table.is_view()) {
        let blueprint = Blueprint::of(table)?;
        if blueprint.is_sharded {
            blueprint.require_shardable()?;
        }
        if blueprint.protection.is_some() && table.is_table() {
            statements.push(format!("ALTER TABLE {} ENABLE ROW LEVEL SECURITY;", table.name));
            statements.push(format!("ALTER TABLE {} FORCE ROW LEVEL SECURITY;", table.name));
        }
        if table.id == top.id && blueprint.lacks_a_key() {
            let warning = error!(
                State,
                "table {} is closed, because the foreign key or the table that its via needs is gone",
                table.name
            );
            report::warn(&warning.hint("Add the key again, or call rbac.protect on it again."));
        }
        statements.extend(blueprint.policies().iter().map(|policy| policy.sql(table)));
        let inherited = match host_table::parent_of_partition(table)? {
            Some(parent) => Blueprint::of(&parent)?.triggers(),
            None => Vec::new(),
        };
        let is_copied =
            |name: &str| inherited.iter().any(|trigger| trigger.for_each_row && trigger.name == name);
        statements.extend(
            blueprint
                .triggers()
                .iter()
                .filter(|trigger| !is_copied(&trigger.name))
                .map(|trigger| trigger.sql(table)),
        );
    }
    run(top, &statements)?;
    family.iter().for_each(|table| repair::rewritten(table.id));
    latest.renew();
    Ok(statements)
}

/// Whether row-level security is on, and binds the table's owner too. A foreign table can have none.
pub fn is_enforced(table: &HostTable) -> Result<bool> {
    const IS_ENFORCED: &str =
        "SELECT FROM pg_class WHERE oid = $1 AND relrowsecurity AND relforcerowsecurity";
    Ok(table.is_foreign() || !sql(IS_ENFORCED, &[&table.id.0])?.is_empty())
}

/// Whether a table and all below it, or all under a view, have just the policies that their settings call for, and the triggers.
pub fn is_whole(top: &HostTable) -> Result<bool> {
    for table in &top.base_families()? {
        let (blueprint, present) = (Blueprint::of(table)?, sql(OWN_TRIGGERS, &[&table.id.0])?);
        let is_there =
            |trigger: &policy::Trigger| present.iter().any(|row| row.text(0) == trigger.name && row.is(1));
        let is_open = blueprint.protection.is_some() && !is_enforced(table)?;
        if is_open || !blueprint.triggers().iter().all(is_there) || !blueprint.faults()?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The other tables whose policies or triggers depend on a table's protection.
pub fn relatives(table: Relation) -> Result<Vec<Relation>> {
    Ties::read().map(|ties| [ties.above(table), ties.below(table)].concat())
}

pub fn reinstall_all(latest: &Latest, mut tables: Vec<Relation>) -> Result<()> {
    tables.sort_by_key(|table| table.0.to_u32());
    tables.dedup();
    tables.into_iter().try_for_each(|table| reinstall(latest, &HostTable::get(table)?).map(drop))
}

/// Makes the tables that have a view's trigger those that are under a tracked view.
pub fn follow_views(latest: &Latest) -> Result<()> {
    const EQUIPPED: &str = "SELECT tgrelid FROM pg_trigger WHERE tgname = 'rbac_view' AND tgparentid = 0";
    let mut tables: Vec<_> =
        sql(EQUIPPED, &[])?.iter().map(|row| HostTable::get(Relation(row.oid(0)))).collect::<Result<_>>()?;
    for members in Members::all()?.iter().filter(|members| members.table.is_view()) {
        tables.extend(members.table.base_tables()?);
    }
    let mut stale = Vec::new();
    for table in tables {
        const TYPES: &str =
            "SELECT convert_from(substr(tgargs, 1, length(tgargs) - 1), getdatabaseencoding())
                             FROM pg_trigger WHERE tgrelid = $1 AND tgname = 'rbac_view' AND tgnargs = 1";
        let present = sql(TYPES, &[&table.id.0])?.pop().map(|row| row.text(0).to_owned());
        stale.extend(
            (present.unwrap_or_default() != Blueprint::of(&table)?.viewed_for.join(",")).then_some(table.id),
        );
    }
    reinstall_all(latest, stale)
}

/// Takes the locks of a CREATE POLICY and of [`complete`] at once. The other jobs of a parallel restore lock a
/// partition first and its parent second.
pub fn lock_to_complete(top: Relation) -> Result<()> {
    let mode = |id| if id == top { pg_sys::AccessExclusiveLock } else { pg_sys::ShareRowExclusiveLock };
    let wanted: Vec<_> = host_table::family_ids(top)?.into_iter().map(|id| (id.0, mode(id))).collect();
    session::lock_tables_together(&wanted);
    Ok(())
}

/// Gives a protected table, and all below it, the triggers that 0.1.0 did not write. It changes nothing else.
pub fn complete(top: Relation) -> Result<()> {
    let Some(top) = HostTable::find(top)? else { return Ok(()) };
    for table in &top.family()? {
        // A partition has its copy by now.
        let present = sql("SELECT tgname FROM pg_trigger WHERE tgrelid = $1", &[&table.id.0])?;
        let blueprint = Blueprint::of(table)?;
        let mut missing =
            if table.is_foreign() { blueprint.triggers() } else { move_guards::triggers(&blueprint) };
        missing.retain(|trigger| present.iter().all(|row| row.text(0) != trigger.name));
        run(table, &missing.iter().map(|trigger| trigger.sql(table)).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// Removes the tables' own settings of one kind, where a parent's now govern them.
pub fn forget<S: Settings>(latest: &Latest, tables: &[HostTable]) -> Result<()> {
    tables.iter().try_for_each(|table| attachments::set::<S>(latest, table.id, None).map(drop))
}
