//! Following the app's migrations, from event triggers.
//!
//! Only what a statement itself has done is looked at, so another session's DDL is never mistaken for it. Nor is a
//! restore, which adds each table's policies and triggers one by one after the settings are loaded.

mod columns;
mod dropped;
pub mod foreign_keys;
mod kinship;
pub mod refresh;
pub mod repair;

use std::cell::RefCell;

use pgrx::pg_sys::{Oid, ShareLock};

pub use kinship::require_followable;

use super::{distributed, guards, install, places, policy};
use crate::admin::host_table::{self, HostTable, sql};
use crate::admin::tracking::rescan::{Cause, Gone, Rescan};
use crate::admin::tracking::{Members, Scopes, Users, views};
use crate::error::{Result, error};
use crate::pg::datum::Relation;
use crate::pg::ddl::{Alteration, Ddl, DdlEvent};
use crate::pg::snapshot::{self, Latest};
use crate::pg::{lookup, session};
use crate::store::attachments::{self, Protection};
use crate::store::records::{Attachment, RoleType};
use crate::store::rows;

/// Calls a function that is generic over the kinds of settings for each kind.
macro_rules! each_kind {
    ($function:path, $($argument:expr),*) => {{
        use $crate::store::attachments::{MemberTracking, Protection, ScopeTracking, UserTracking};
        use $function as function;
        [
            function::<Protection>($($argument),*)?,
            function::<ScopeTracking>($($argument),*)?,
            function::<MemberTracking>($($argument),*)?,
            function::<UserTracking>($($argument),*)?,
        ]
    }};
}
use super::keys::Ties;
use super::policy::Blueprint;
use crate::store::catalog::Rel;
use each_kind;

/// What the start of a statement leaves for its end.
enum Running {
    Alter(Vec<columns::Recomputed>),
    Refresh(refresh::Started),
}

thread_local! {
    /// Outermost first, each with its subtransaction and its id.
    static RUNNING: RefCell<Vec<(u32, usize, Running)>> = const { RefCell::new(Vec::new()) };
}

fn begin(event: &DdlEvent, running: Running) {
    RUNNING.with_borrow_mut(|all| all.push((snapshot::subtransaction(), event.id, running)));
}

/// We do not hear of the start of every statement whose end we hear of.
fn end(event: &DdlEvent) -> Option<Running> {
    RUNNING.with_borrow_mut(|all| all.pop_if(|(_, id, _)| *id == event.id)).map(|(.., running)| running)
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    RUNNING.with_borrow_mut(|all| all.retain(|(started_in, ..)| *started_in < subtransaction));
    dropped::roll_back(subtransaction);
    repair::roll_back(subtransaction);
}

/// An extension's script and pg_upgrade make policies and triggers themselves.
fn is_ignored() -> bool {
    session::is_installing() || host_table::is_own_ddl()
}

fn when_in_use<T: Default>(work: impl FnOnce(&Latest) -> Result<T>) -> Result<T> {
    Latest::run(|latest| {
        let is_in_use = rows::get::<Attachment>(&[])?.is_some() || rows::get::<RoleType>(&[])?.is_some();
        if is_in_use { work(latest) } else { Ok(T::default()) }
    })
}

/// If not, the statement is about to be refused, and must not take a lock through us first.
fn is_owned(table: Relation) -> bool {
    owns(session::current_role(), table.0)
}

fn owns(role: Oid, relation: Oid) -> bool {
    lookup::owner(relation).is_some_and(|owner| session::has_rights_of(role, owner))
}

/// What has to be reconciled once the rows that `part` has now may be gone from the tables that track `whole`.
fn rescans_without(whole: Relation, part: Relation, cause: Cause) -> Result<Vec<Rescan>> {
    let (part, mut rescans) = (HostTable::get(part)?, Vec::new());
    if let Some(scopes) = Scopes::governing(whole)? {
        scopes.require_whole()?;
        let ids = scopes.ids_in(&part)?;
        if cause == Cause::Ddl {
            scopes.expect_back(&ids);
        }
        rescans.push(scopes.rescan(Gone::Among(ids), cause));
    }
    for members in Members::governing(whole)?.into_iter().chain(views::reading(whole)?) {
        members.require_whole()?;
        rescans.push(members.rescan(Gone::Anybody, cause));
    }
    if let Some(users) = Users::governing(whole)? {
        users.require_whole()?;
        rescans.push(users.rescan(Gone::Among(users.ids_in(&part)?), cause));
    }
    Ok(rescans)
}

pub fn before(event: &DdlEvent) -> Result<()> {
    match &event.statement {
        _ if is_ignored() => {}
        Ddl::Alter { table, changes } => {
            let prepare = |_: &Latest| {
                changes.iter().try_for_each(kinship::before)?;
                columns::before(*table, changes)
            };
            begin(event, Running::Alter(if is_owned(*table) { when_in_use(prepare)? } else { Vec::new() }));
        }
        Ddl::DropTables(tables) => {
            let owned = || tables.iter().copied().filter(|table| is_owned(*table));
            owned().try_for_each(distributed::before_drop)?;
            when_in_use(|latest| owned().try_for_each(|table| dropped::before(latest, table)))?;
        }
        Ddl::Refresh(view) => begin(event, Running::Refresh(Latest::run(|_| refresh::start(*view))?)),
        // A parallel restore may have reached the policy first: see `restored_policy`.
        Ddl::CreateTrigger { name, .. } if guards::is_name(name) && session::is_restoring() => {
            event.let_replace()
        }
        Ddl::CreatePolicy { table, name } => restored_policy(*table, name, install::lock_to_complete)?,
        _ => {}
    }
    Ok(())
}

pub fn after(event: &DdlEvent) -> Result<()> {
    match &event.statement {
        _ if is_ignored() => Ok(()),
        Ddl::Alter { table, changes } => {
            let recomputed =
                if let Some(Running::Alter(recomputed)) = end(event) { recomputed } else { Vec::new() };
            keep_own_table_sound(*table)?;
            when_in_use(|latest| {
                recomputed.iter().try_for_each(|recomputed| recomputed.finish(latest))?;
                changes.iter().try_for_each(|change| match change {
                    Alteration::Join { parent, child } => kinship::joined(latest, *parent, *child),
                    Alteration::Leave { parent, child, .. } => kinship::left(latest, *parent, *child),
                    Alteration::Unenforce => repair::unenforced(*table),
                    Alteration::DisableTriggers => repair::triggers_disabled(*table),
                    Alteration::Other => key_perhaps_added(latest, *table),
                    Alteration::Recompute(_) => rescan_views(*table),
                    Alteration::DropColumn { .. } => Ok(()),
                })
            })
        }
        Ddl::RenameColumn { table, old, new } => {
            when_in_use(|latest| columns::renamed(latest, *table, old, new))
        }
        Ddl::ReplaceView(view) => when_in_use(|latest| view_replaced(latest, *view)),
        Ddl::Create => when_in_use(kinship::created),
        Ddl::CreateTable(name) => distributed::table_created(name),
        Ddl::CreateTrigger { table, name, replaces } => {
            keep_own_table_sound(*table)?;
            if *replaces && !session::is_restoring() { edited(*table, name) } else { Ok(()) }
        }
        Ddl::CreatePolicy { table, name } => {
            distributed::policy_written(*table)?;
            restored_policy(*table, name, install::complete)
        }
        Ddl::RenamePolicy { table, name } => when_in_use(|_| keep_policy_name(*table, name)),
        Ddl::Edit { table, name } => distributed::policy_written(*table).and_then(|()| edited(*table, name)),
        Ddl::RenameEnumLabel(of) => when_in_use(|_| columns::label_renamed(*of)),
        Ddl::Refresh(_) => {
            if let Some(Running::Refresh(started)) = end(event) {
                started.finish()
            } else {
                Ok(())
            }
        }
        Ddl::DropTables(_) | Ddl::Other => Ok(()),
    }
}

pub fn after_drop() -> Result<()> {
    if is_ignored() { Ok(()) } else { dropped::after() }
}

/// Schema tools drop a foreign key and add it again. A table that was closed for the lack of it opens again, and a key
/// that would make tenants' rows global is refused.
fn key_perhaps_added(latest: &Latest, id: Relation) -> Result<()> {
    let has_keys = |protection: &Protection| !protection.places.is_empty() || !protection.pointers.is_empty();
    let protection =
        attachments::get::<Protection>(id)?.filter(|it| has_keys(it) && !session::is_restoring());
    let Some(protection) = protection else { return Ok(()) };
    places::require_no_fall(&HostTable::get(id)?, &protection)?;
    let mut stale = Vec::new();
    for table in [id].into_iter().chain(Ties::read()?.below(id)) {
        let found = HostTable::get(table)?;
        let blueprint = Blueprint::of(&found)?;
        if blueprint.placement.is_some() && !blueprint.faults()?.is_empty() {
            stale.push(table);
        }
    }
    if stale.is_empty() {
        Ok(())
    } else {
        install::reinstall_all(latest, [stale, install::relatives(id)?].concat())
    }
}

fn rescan_views(under: Relation) -> Result<()> {
    views::reading(under)?.iter().for_each(|members| members.rescan(Gone::Anybody, Cause::Ddl).at_commit());
    Ok(())
}

fn view_replaced(latest: &Latest, view: Relation) -> Result<()> {
    let tracked = if session::is_restoring() { Vec::new() } else { views::reading(view)? };
    if tracked.is_empty() {
        return Ok(());
    }
    crate::admin::require_system("track_members").map_err(|refusal| {
        refusal.detail("Only the system may replace a view that is tracked, or is under one.")
    })?;
    tracked.iter().try_for_each(super::members::require_followable_view)?;
    install::follow_views(latest)?;
    rescan_views(view)
}

fn edited(table: Relation, name: &str) -> Result<()> {
    if policy::is_our_name(name) { when_in_use(|_| repair::edited(table, name)) } else { Ok(()) }
}

/// A dump that 0.1.0 made lacks some triggers. A restore adds a table's triggers before its policies.
fn restored_policy(table: Relation, name: &str, step: fn(Relation) -> Result<()>) -> Result<()> {
    if name != "rbac_update" || !session::is_restoring() {
        return Ok(());
    }
    when_in_use(|latest| {
        // Another job of a parallel restore may still be loading the settings.
        session::lock_table(Rel::Attachments.id()?, ShareLock);
        latest.renew();
        attachments::get::<Protection>(table)?.map_or(Ok(()), |_| step(table))
    })
}

/// Under another name it would pass for the app's own, and go on allowing what `protect` no longer does.
fn keep_policy_name(table: Relation, name: &str) -> Result<()> {
    if !policy::POLICY_NAMES.contains(&name) || host_table::governing::<Protection>(table)?.is_none() {
        return Ok(());
    }
    Err(error!(
        InUse,
        "cannot rename policy {name} of table {}, because pg_rbac uses it",
        HostTable::get(table)?.name
    ))
}

/// The library's writes to its own tables fire no trigger, so a tool that follows a table by one would lose them.
/// That is how pg_repack works. It would also show an older snapshot rights that were revoked before it was taken.
fn keep_own_table_sound(table: Relation) -> Result<()> {
    const FAULTS: &str = "
        SELECT relname, relpersistence = 'u' FROM pg_class c
        WHERE c.oid = $1 AND (relpersistence = 'u' OR EXISTS (
            SELECT FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
            WHERE tgrelid = c.oid AND NOT tgisinternal AND pronamespace <> relnamespace))";
    if lookup::schema_of(table.0) != lookup::schema(c"rbac_internal") {
        return Ok(());
    }
    let Some(fault) = Latest::run(|_| sql(FAULTS, &[&table.0]))?.pop() else { return Ok(()) };
    let name = fault.text(0);
    Err(match fault.is(1) {
        true => error!(State, "table rbac_internal.{name} cannot be unlogged").detail("A crash would empty it."),
        false => error!(State, "table rbac_internal.{name} cannot have a trigger that is not pg_rbac's own")
            .detail("pg_rbac's writes fire no trigger, so whatever relies on one would miss changes to access.")
            .hint("Run pg_repack with --exclude-extension pg_rbac. VACUUM FULL and REINDEX CONCURRENTLY are safe here."),
    })
}
