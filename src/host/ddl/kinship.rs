//! Partitions and inheritance children that join a table, or leave it.

use std::rc::Rc;

use super::{each_kind, is_owned, rescans_without};
use crate::admin::host_table::{self, HostTable, sql};
use crate::admin::tracking::rescan::{self, Cause, Gone};
use crate::admin::tracking::{Members, Scopes, views};
use crate::error::{Result, error};
use crate::host::{distributed, install};
use crate::pg::datum::Relation;
use crate::pg::ddl::Alteration;
use crate::pg::snapshot::Latest;
use crate::store::attachments::{self, Protection, Settings, UserTracking};

fn is_governed<S: Settings>(table: Relation) -> Result<bool> {
    Ok(host_table::governing::<S>(table)?.is_some())
}

fn has_triggers(table: Relation) -> Result<bool> {
    Ok(each_kind!(is_governed, table).contains(&true) || !views::reading(table)?.is_empty())
}

/// Refuses a table, with all below it, whose rows our triggers could not follow as those of the tracked table `root`.
pub fn require_followable<S: Settings>(root: Relation, top: &HostTable) -> Result<()> {
    let refusal = |table: &HostTable, why: &str| {
        Err(error!(
            Invalid,
            "table {} cannot be a part of tracked table {}",
            table.name,
            HostTable::get(root)?.name
        )
        .detail(why))
    };
    for table in top.family()?.iter().filter(|table| table.id != root) {
        if !table.is_table() || table.is_temporary {
            return refusal(table, "The rows of a foreign or temporary table change without its triggers.");
        }
        let mut roots = Vec::new();
        for parent in host_table::parents(table.id)? {
            roots.extend(host_table::governing::<S>(parent)?.map(|(root, _)| root));
        }
        // A table of users that is tracked already loses nothing by being tracked through its parent.
        let is_tracked =
            attachments::get::<S>(table.id)?.is_some() || roots.iter().any(|other| *other != root);
        if is_tracked && S::KIND != UserTracking::KIND {
            return refusal(table, "Its rows are tracked already. rbac.untrack ends that.");
        }
    }
    Ok(())
}

fn defer_to<S: Settings>(latest: &Latest, parent: Relation, child: &HostTable) -> Result<()> {
    let Some((root, _)) = host_table::governing::<S>(parent)? else { return Ok(()) };
    if S::KIND != Protection::KIND {
        require_followable::<S>(root, child)?;
    }
    install::forget::<S>(latest, &child.family()?)
}

/// A table that joins takes its parent's settings. Only the child is touched: its parent and its siblings may be busy.
fn adopt(latest: &Latest, parent: Relation, child: Relation) -> Result<()> {
    if !has_triggers(parent)? {
        return Ok(());
    }
    let child = HostTable::get(child)?;
    each_kind!(defer_to, latest, parent, &child);
    views::reading(parent)?.iter().try_for_each(crate::host::members::require_followable_view)?;
    install::reinstall(latest, &child)?;
    distributed::follow_parent(parent, &child)
}

/// Covers the children that a statement has created, which have no rows yet.
pub fn created(latest: &Latest) -> Result<()> {
    const BARE_CHILDREN: &str = "
        SELECT inhparent, inhrelid, i.xmin FROM pg_inherits i JOIN pg_class c ON c.oid = inhrelid
        WHERE age(i.xmin) <= 0 AND relkind IN ('r', 'p', 'f') AND NOT relrowsecurity
          AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = inhrelid AND tgname = 'rbac_statement')
        ORDER BY inhrelid";
    let children = sql(BARE_CHILDREN, &[])?;
    let mut own = children.iter().filter(|row| row.is_own_transaction(2));
    own.try_for_each(|row| adopt(latest, Relation(row.oid(0)), Relation(row.oid(1))))
}

pub fn joined(latest: &Latest, parent: Relation, child: Relation) -> Result<()> {
    adopt(latest, parent, child)?;
    let mut rescans = Vec::new();
    if let Some(scopes) = Scopes::governing(parent)? {
        scopes.require_whole()?;
        rescans.push(Rc::new(scopes.rescan(Gone::Nobody, Cause::Ddl)));
    }
    for members in Members::governing(parent)?.into_iter().chain(views::reading(parent)?) {
        members.require_whole()?;
        rescans.push(Rc::new(members.rescan(Gone::Anybody, Cause::Ddl)));
    }
    rescan::run(&rescans)
}

pub fn before(change: &Alteration) -> Result<()> {
    // A new partition gets copies of its parent's triggers, which would clash with its own. `adopt` writes all afresh.
    if let Alteration::Join { parent, child } = change
        && is_owned(*child)
        && has_triggers(*parent)?
    {
        install::drop_triggers(&HostTable::get(*child)?.family()?)?;
    }
    // DETACH PARTITION CONCURRENTLY commits half way, and from then on the rows are gone.
    if let Alteration::Leave { parent, child, is_gradual: true } = change
        && host_table::parents(*child)?.contains(parent)
    {
        rescans_without(*parent, *child, Cause::Ddl)?.into_iter().for_each(rescan::Rescan::at_commit);
    }
    Ok(())
}

/// A table that leaves stays protected on its own, and is no longer tracked.
pub fn left(latest: &Latest, parent: Relation, child: Relation) -> Result<()> {
    if !has_triggers(parent)? {
        return Ok(());
    }
    if let Some((_, protection)) = host_table::governing::<Protection>(parent)? {
        attachments::set(latest, child, Some(&protection))?;
    }
    if !distributed::reinstall_at_commit(child) {
        install::reinstall(latest, &HostTable::get(child)?)?;
    }
    rescan::after_departure(rescans_without(parent, child, Cause::Ddl)?)
}
