//! The app's own tables: their policies, their tracking triggers, and following their migrations.

mod column_guards;
pub mod ddl;
pub mod declared;
pub mod distributed;
pub mod doctor;
pub mod guards;
pub mod in_hand;
pub mod install;
pub mod key_guards;
mod keys;
mod members;
mod move_guards;
mod placement;
mod places;
mod pointers;
mod policy;
pub mod protect;
pub mod reading;
mod scopes;
pub mod suggest;
mod users;

use std::rc::Rc;

use pgrx::pg_sys;
use serde_json::json;

use crate::admin::Change;
use crate::admin::ended::{self, Ended};
use crate::admin::host_table::{self, HostTable};
use crate::admin::tracking::{Follow, Tracked, Users};
use crate::error::{Result, error, quoted};
use crate::model::scope::ScopeType;
use crate::pg::datum::{Relation, id_kind};
use crate::pg::snapshot::{self, Latest};
use crate::pg::trigger::{Event, Trigger};
use crate::pg::{citus, session};
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking, Settings, UserTracking};

impl Change<'_> {
    /// Locks a table that the current role owns, and that can be protected or tracked.
    fn claim(&self, relation: Relation) -> Result<HostTable> {
        self.claim_if(relation, HostTable::is_table)
    }

    fn claim_table_or_view(&self, relation: Relation) -> Result<HostTable> {
        self.claim_if(relation, |table| table.is_table() || table.is_view())
    }

    fn claim_if(&self, relation: Relation, fits: fn(&HostTable) -> bool) -> Result<HostTable> {
        let table = HostTable::get(relation)?;
        if !fits(&table) || table.is_temporary || table.is_system {
            return Err(error!(Invalid, "{} is not a permanent table of the app", table.name));
        }
        if !session::has_rights_of(session::current_role(), table.owner) {
            return Err(error!(Denied, "must be owner of table {}", table.name));
        }
        session::lock_table(relation.0, pg_sys::AccessExclusiveLock);
        self.latest.renew();
        HostTable::get(relation)
    }

    /// Stores a table's settings, or with `None` removes them, and makes its policies and triggers match.
    /// Returns whether the settings changed, and the DDL that stands.
    fn attach<S: Settings>(&self, table: &HostTable, settings: Option<&S>) -> Result<(bool, Vec<String>)> {
        let before = host_table::governing::<S>(table.id)?;
        if let Some((parent, _)) = before.as_ref().filter(|(governor, _)| *governor != table.id) {
            return Err(error!(
                Invalid,
                "{} is covered through its parent {}",
                table.name,
                HostTable::get(*parent)?.name
            )
            .hint("Name the parent instead."));
        }
        let relatives = (S::KIND == Protection::KIND).then(|| install::relatives(table.id)).transpose()?;
        let changed = attachments::set(self.latest, table.id, settings)?;
        if settings.is_some() {
            install::forget::<S>(self.latest, &table.family()?[1..])?;
        }
        let statements = install::reinstall(self.latest, table)?;
        if let Some(relatives) = relatives {
            install::reinstall_all(self.latest, [relatives, install::relatives(table.id)?].concat())?;
        }
        if changed {
            self.log_globally(
                Some(&table.name),
                before.map(|(_, old)| json!(old)),
                settings.map(|new| json!(new)),
            )?;
        }
        Ok((changed, statements))
    }

    /// As [`Change::attach`], for a tracking that starts or is set again.
    fn track<S: Settings>(&self, tracked: &Tracked<S>) -> Result<bool> {
        ddl::require_followable::<S>(tracked.table.id, &tracked.table)?;
        Ok(self.attach(&tracked.table, Some(&tracked.tracking))?.0)
    }

    /// Whether a tracking is about to start after it had stopped. What is stored then came from a table, and is not
    /// to be kept or written back as what was made by hand is. `running` is the table that has it now.
    fn is_restart<S: Settings>(&self, subject: &str, running: Option<(Relation, S)>) -> Result<bool> {
        let has_ended = ended::all(S::KIND)?.iter().any(|ended| ended.subject == subject);
        ended::forget(self.latest, S::KIND, subject)?;
        running.map_or(Ok(has_ended), |(table, settings)| {
            Ok(HostTable::get(table)?.lost_column(&settings).is_some())
        })
    }

    /// Removes a table's tracking triggers. Its scopes and bindings stay.
    pub fn untrack(&self, relation: Relation) -> Result<bool> {
        let table = self.claim_table_or_view(relation)?;
        let users = Users::governing(relation)?.filter(|users| users.lost_column().is_none());
        let strangers = users.map(|users| Users::strangers_to(&[users])).transpose()?;
        end_tracking(self.latest, relation, &table.name, false, strangers.map(Vec::from_iter))?;
        let scopes = self.attach::<ScopeTracking>(&table, None)?.0;
        let members = self.attach::<MemberTracking>(&table, None)?.0;
        install::follow_views(self.latest)?;
        Ok(self.attach::<UserTracking>(&table, None)?.0 || scopes || members)
    }
}

/// Records that each tracking of a table is about to end.
fn end_tracking(
    latest: &Latest,
    table: Relation,
    name: &str,
    was_dropped: bool,
    strangers: Option<Vec<String>>,
) -> Result<()> {
    let subjects = [
        (
            ScopeTracking::KIND,
            attachments::get::<ScopeTracking>(table)?.map(|tracking| tracking.scope_type),
            None,
        ),
        (
            MemberTracking::KIND,
            attachments::get::<MemberTracking>(table)?.map(|tracking| tracking.scope_type),
            None,
        ),
        (UserTracking::KIND, attachments::get::<UserTracking>(table)?.map(|_| name.to_owned()), strangers),
    ];
    for (kind, subject, strangers) in subjects {
        let Some(subject) = subject else { continue };
        let (kind, table, at) = (kind.to_owned(), name.to_owned(), snapshot::clock().0);
        ended::record(latest, &Ended { kind, subject, table, at, was_dropped, strangers })?;
    }
    Ok(())
}

/// The trigger behind the track functions.
pub fn follow<S: Settings + 'static>(trigger: &Trigger<'_>) -> Result<()>
where
    Tracked<S>: Follow,
{
    let tracked = trigger.once_per_statement(|| {
        let tracked = settings_for::<S>(trigger).map(|(table, tracking)| Tracked { table, tracking })?;
        tracked.require_whole().map(|()| Rc::new(tracked))
    })?;
    match trigger.event() {
        Event::Truncate => tracked.truncate(trigger.table()),
        _ => tracked.row_written(trigger),
    }
}

/// The table whose settings a trigger works by, and those. Without them it cannot do its job, so the write fails.
fn settings_for<S: Settings>(trigger: &Trigger<'_>) -> Result<(HostTable, S)> {
    let Some((table, settings)) = Latest::run(|_| host_table::governing::<S>(trigger.table()))? else {
        let name = HostTable::get(trigger.table())?.name;
        if citus::is_serving() {
            return Err(distributed::cannot_track(&name));
        }
        return Err(error!(State, "pg_rbac has no settings for table {name}")
            .hint("After a schema-only restore, replay the migrations that protect and track it."));
    };
    Ok((HostTable::get(table)?, settings))
}

/// A column that holds ids of `kind` has to be of that kind, or an index and a filter could disagree.
fn require_id_column(table: &HostTable, name: &str, kind: &ScopeType) -> Result<()> {
    let column = table.column(name)?;
    if id_kind(column.base_type) == Some(kind.id) {
        return Ok(());
    }
    Err(error!(Invalid, "column {} of table {} cannot hold the ids of scope type {}", quoted(name), table.name, kind.name)
        .detail(format!("The column is of type {}, and the model's \"id\" is {}.", column.type_name, kind.id.name()))
        .hint("A bigint id takes smallint, integer or bigint; a text id takes text, varchar, char or citext; a uuid id takes uuid."))
}

/// The scope column that a scope type calls for: one of its kind, or none for `global`.
fn require_scope_column(table: &HostTable, column: Option<&str>, kind: &ScopeType) -> Result<()> {
    match column {
        Some(_) if kind.is_global() => {
            Err(error!(Invalid, "scope_column needs a scope_type other than global"))
        }
        None if !kind.is_global() => Err(error!(Invalid, "scope type {} needs a scope_column", kind.name)),
        Some(column) => require_id_column(table, column, kind),
        None => Ok(()),
    }
}

fn require_user_column(table: &HostTable, name: &str) -> Result<()> {
    let column = table.column(name)?;
    if id_kind(column.base_type).is_some() {
        return Ok(());
    }
    Err(error!(Invalid, "column {} of table {} cannot hold user ids", quoted(name), table.name).detail(
        format!(
            "It is of type {}, and not text, varchar, char, citext, an integer type or uuid.",
            column.type_name
        ),
    ))
}

/// A scope type follows one table, and a table's rows are of one scope type. `existing` is the table that `wanted`
/// follows now, and `present` the type that `table` is tracked for. `what` is how a message names such rows.
fn require_sole(
    existing: Option<Relation>,
    table: &HostTable,
    what: &str,
    wanted: &str,
    present: Option<String>,
) -> Result<()> {
    if let Some(other) = existing.filter(|other| *other != table.id) {
        return Err(error!(Invalid, "{what} {wanted} already follow table {}", HostTable::get(other)?.name)
            .hint("Call rbac.untrack on that table first."));
    }
    match present.filter(|present| present != wanted) {
        Some(present) => Err(error!(Invalid, "the rows of {} are already {what} {present}", table.name)
            .hint("Call rbac.untrack on it first.")),
        None => Ok(()),
    }
}
