//! Following the app's migrations, from event triggers.

use super::policy::Blueprint;
use super::scopes::Scopes;
use super::{install, members, protect, require_user_column, scopes};
use crate::admin;
use crate::admin::mirror::Members;
use crate::error::{Result, error, quoted};
use crate::pg::datum::Relation;
use crate::pg::lookup;
use crate::pg::snapshot::{self, Latest};
use crate::pg::trigger::{Alteration, Ddl};
use crate::pg::{report, session};
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking, Settings, UserTracking};
use crate::store::host_table::{self, HostTable, sql};
use crate::store::locks::Mode;
use crate::store::records::{Attachment, RoleType};
use crate::store::{cache, rows};

/// Calls a function that is generic over [`Settings`] for each kind.
macro_rules! each_kind {
    ($function:path, $($argument:expr),*) => {{
        use $function as function;
        [
            function::<Protection>($($argument),*)?,
            function::<ScopeTracking>($($argument),*)?,
            function::<MemberTracking>($($argument),*)?,
            function::<UserTracking>($($argument),*)?,
        ]
    }};
}

/// A restore and pg_upgrade replay policies and triggers themselves, and load the settings after the tables.
fn when_needed(work: impl FnOnce(&Latest) -> Result<()>) -> Result<()> {
    if session::is_installing() || install::is_running() {
        return Ok(());
    }
    Latest::run(|latest| {
        let is_in_use = rows::get::<Attachment>(&[])?.is_some() || rows::get::<RoleType>(&[])?.is_some();
        if is_in_use { work(latest) } else { Ok(()) }
    })
}

fn uses<S: Settings>(table: Relation, column: &str) -> Result<bool> {
    Ok(host_table::governing::<S>(table)?
        .is_some_and(|(_, settings)| settings.columns().iter().any(|name| name == column)))
}

fn is_governed<S: Settings>(table: Relation) -> Result<bool> {
    Ok(host_table::governing::<S>(table)?.is_some())
}

/// Whether the statement changes the type of a column that policies or tracking use.
fn retypes(table: Relation, changes: &[Alteration]) -> Result<bool> {
    for change in changes {
        if let Alteration::Retype(column) = change
            && each_kind!(uses, table, column).contains(&true)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn before(statement: &Ddl) -> Result<()> {
    let Ddl::Alter { table, changes } = statement else { return Ok(()) };
    when_needed(|_| {
        // The statement is about to be refused, and must not take a lock through us first.
        if !lookup::owner(table.0).is_some_and(|owner| session::has_rights_of(session::current_role(), owner))
        {
            return Ok(());
        }
        for change in changes {
            if let Alteration::DropColumn { column, cascade: false } = change
                && each_kind!(uses, *table, column).contains(&true)
            {
                return Err(error!(InUse, "cannot drop column {} of table {}, because pg_rbac uses it", quoted(column), HostTable::get(*table)?.name)
                    .hint("Call rbac.protect without it, rbac.unprotect or rbac.untrack first. CASCADE ends the tracking, and closes a protected table."));
            }
        }
        // PostgreSQL does not change the type of a column that a policy or a trigger names.
        if retypes(*table, changes)? { install::strip(&HostTable::get(*table)?.family()?) } else { Ok(()) }
    })
}

fn rename<S: Settings>(latest: &Latest, table: Relation, old: &str, new: &str) -> Result<bool> {
    let Some(mut settings) = attachments::get::<S>(table)? else { return Ok(false) };
    settings.rename_column(old, new);
    attachments::set(latest, table, Some(&settings))
}

pub fn after(statement: &Ddl) -> Result<()> {
    when_needed(|latest| match statement {
        Ddl::RenameColumn { table, old, new } => {
            HostTable::get(*table)?.family()?.iter().try_for_each(|member| {
                let labels =
                    attachments::get::<Protection>(member.id)?.map(|protection| protection.label_columns);
                if let Some((key, _)) = labels.iter().flatten().find(|(_, column)| column == old) {
                    report::notice(&error!(
                        State,
                        "selectors still know column {} by its label {}",
                        quoted(new),
                        quoted(key)
                    ));
                }
                each_kind!(rename, latest, member.id, old, new);
                Ok(())
            })
        }
        Ddl::Create => cover_new_children(latest),
        Ddl::Alter { table, changes } => {
            if retypes(*table, changes)? {
                revalidate(latest, &HostTable::get(*table)?)?;
            }
            changes.iter().try_for_each(|change| match change {
                Alteration::Kinship { parent, child, has_joined } => {
                    rehome(latest, *parent, *child, *has_joined).and_then(|()| resync(*parent))
                }
                Alteration::Retype(_) | Alteration::DropColumn { .. } => Ok(()),
            })
        }
        Ddl::Other => Ok(()),
    })
}

fn revalidate(latest: &Latest, table: &HostTable) -> Result<()> {
    let (model, blueprint) = (cache::model()?, Blueprint::of(table)?);
    blueprint.protection.iter().try_for_each(|protection| protect::validate(&model, table, protection))?;
    blueprint.scopes.iter().try_for_each(|tracking| scopes::validate(&model, table, tracking))?;
    blueprint.members.iter().try_for_each(|tracking| members::validate(&model, table, tracking))?;
    blueprint.users.iter().try_for_each(|tracking| require_user_column(table, &tracking.id_column))?;
    install::reinstall(latest, table).map(drop)
}

fn cover_new_children(latest: &Latest) -> Result<()> {
    const BARE_CHILDREN: &str = "
        SELECT inhparent, inhrelid, i.xmin FROM pg_inherits i JOIN pg_class c ON c.oid = inhrelid
        WHERE age(i.xmin) <= 0 AND relkind IN ('r', 'p') AND NOT relrowsecurity
          AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = inhrelid AND tgname = 'rbac_statement')
        ORDER BY inhrelid";
    let children = sql(BARE_CHILDREN, &[])?;
    let mut own = children.iter().filter(|row| snapshot::is_own_transaction(row.oid(2).to_u32()));
    own.try_for_each(|row| rehome(latest, Relation(row.oid(0)), Relation(row.oid(1)), true))
}

fn defer_to<S: Settings>(latest: &Latest, parent: Relation, child: &HostTable) -> Result<()> {
    if is_governed::<S>(parent)? { install::forget::<S>(latest, &child.family()?) } else { Ok(()) }
}

/// A table that joins takes its parent's settings. One that leaves stays protected on its own, and is no longer
/// tracked. Only the child is touched: its parent and its siblings may be busy.
fn rehome(latest: &Latest, parent: Relation, child: Relation, has_joined: bool) -> Result<()> {
    if !each_kind!(is_governed, parent).contains(&true) {
        return Ok(());
    }
    let child = HostTable::get(child)?;
    if has_joined {
        each_kind!(defer_to, latest, parent, &child);
    } else if let Some((_, protection)) = host_table::governing::<Protection>(parent)? {
        attachments::set(latest, child.id, Some(&protection))?;
    }
    install::reinstall(latest, &child).map(drop)
}

/// Rows have joined or left a table without firing its triggers.
fn resync(table: Relation) -> Result<()> {
    if let Some((root, tracking)) = host_table::governing::<ScopeTracking>(table)? {
        let scopes = Scopes { table: HostTable::get(root)?, tracking };
        admin::migrate("track_scopes", Mode::Exclusive, |change| scopes.backfill(change))?;
    }
    if let Some((root, tracking)) = host_table::governing::<MemberTracking>(table)? {
        let members = Members { table: HostTable::get(root)?, tracking };
        admin::migrate("track_members", Mode::Exclusive, |change| members.backfill(change, false))?;
    }
    Ok(())
}

/// Removes the settings of a table that is gone, or that has lost a column which they need. Returns such tables.
fn prune<S: Settings>(latest: &Latest) -> Result<Vec<Relation>> {
    let mut changed = Vec::new();
    for (table, settings) in attachments::all::<S>()? {
        let kept = settings
            .without_lost_columns(&|column| lookup::has_column(table.0, column))
            .filter(|_| lookup::owner(table.0).is_some());
        if attachments::set(latest, table, kept.as_ref())? {
            changed.push(table);
        }
    }
    Ok(changed)
}

pub fn dropped() -> Result<()> {
    when_needed(|latest| {
        for table in each_kind!(prune, latest).into_iter().flatten() {
            HostTable::find(table)?.map_or(Ok(()), |table| install::reinstall(latest, &table).map(drop))?;
        }
        for row in rows::all::<RoleType>()? {
            if sql("SELECT FROM pg_type WHERE oid = $1", &[&row.role_type.0])?.is_empty() {
                rows::delete(latest, &row)?;
            }
        }
        Ok(())
    })
}
