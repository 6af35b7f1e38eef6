//! Protecting and tracking host tables, and every trigger.

use pgrx::pg_sys::Oid;

use crate::admin;
use crate::error::{Result, error};
use crate::host::protect::Request;
use crate::host::{self, ddl, doctor};
use crate::pg::call::{SetOf, export};
use crate::pg::datum::{Json, Name, Relation, Tid};
use crate::pg::ddl::DdlEvent;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::trigger::{Event, Proceed, Trigger};
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking, UserTracking};
use crate::store::catalog::{Catalog, Rel};
use crate::store::locks::Mode;
use crate::store::{changes, records};

#[allow(clippy::too_many_arguments, reason = "it is the SQL function's signature")]
fn protect(
    relation: Relation,
    resource: &str,
    scope_type: Option<&str>,
    scope_column: Option<Name<'_>>,
    label_columns: Option<Vec<String>>,
    labels_column: Option<Name<'_>>,
    actions: Option<Json>,
    via: Option<Name<'_>>,
    fallback_type: Option<&str>,
    fallback_column: Option<Name<'_>>,
    null_scope: Option<&str>,
    fallback_via: Option<Vec<String>>,
    referenced_by: Option<Vec<String>>,
) -> Result<SetOf<String>> {
    let [scope_column, labels_column, via, fallback_column] =
        [scope_column, labels_column, via, fallback_column].map(|name| name.map(|name| name.0.to_owned()));
    let [scope_type, fallback_type, null_scope] =
        [scope_type, fallback_type, null_scope].map(|text| text.map(str::to_owned));
    let [label_columns, fallback_via, referenced_by] =
        [label_columns, fallback_via, referenced_by].map(Option::unwrap_or_default);
    let request = Request {
        resource: resource.to_owned(),
        scope_type,
        scope_column,
        label_columns,
        labels_column,
        actions: actions.map(|json| json.0),
        via,
        fallback_type,
        fallback_column,
        null_scope,
        fallback_via,
        referenced_by,
    };
    admin::migrate("protect", Mode::Shared, |change| change.protect(relation, &request)).map(SetOf::new)
}

fn is_in_hand(relation: Oid, address: Tid) -> Result<bool> {
    host::in_hand::has(Relation(relation), address)
}

fn unprotect(relation: Relation) -> Result<bool> {
    admin::migrate("unprotect", Mode::Shared, |change| change.unprotect(relation))
}

fn protect_column(relation: Relation, column_name: Name<'_>, permission: &str) -> Result<bool> {
    admin::migrate("protect_column", Mode::Shared, |change| {
        change.protect_column(relation, column_name.0, Some(permission))
    })
}

fn unprotect_column(relation: Relation, column_name: Name<'_>) -> Result<bool> {
    admin::migrate("unprotect_column", Mode::Shared, |change| {
        change.protect_column(relation, column_name.0, None)
    })
}

fn track_scopes(
    relation: Relation,
    scope_type: &str,
    id_column: Name<'_>,
    parent_column: Option<Name<'_>>,
    fallback_column: Option<Name<'_>>,
    private_column: Option<Name<'_>>,
) -> Result<bool> {
    let parents: Vec<&str> =
        [parent_column, fallback_column].into_iter().flatten().map(|name| name.0).collect();
    admin::migrate("track_scopes", Mode::Exclusive, |change| {
        change.track_scopes(relation, scope_type, id_column.0, &parents, private_column.map(|name| name.0))
    })
}

fn track_members(
    relation: Relation,
    user_column: Name<'_>,
    role_column: Name<'_>,
    scope_type: &str,
    scope_column: Option<Name<'_>>,
    status_column: Option<Name<'_>>,
    write_through: Option<bool>,
) -> Result<bool> {
    let tracking = MemberTracking {
        user_column: user_column.0.to_owned(),
        role_column: role_column.0.to_owned(),
        scope_type: scope_type.to_owned(),
        scope_column: scope_column.map(|name| name.0.to_owned()),
        status_column: status_column.map(|name| name.0.to_owned()),
        is_read_only: write_through == Some(false),
    };
    admin::migrate("track_members", Mode::Exclusive, |change| change.track_members(relation, tracking))
}

fn track_users(relation: Relation, id_column: Name<'_>) -> Result<bool> {
    admin::migrate("track_users", Mode::Shared, |change| change.track_users(relation, id_column.0))
}

fn untrack(relation: Relation) -> Result<bool> {
    admin::migrate("untrack", Mode::Exclusive, |change| change.untrack(relation))
}

fn doctor(show_accepted: Option<bool>) -> Result<SetOf<doctor::Finding>> {
    admin::require_system("doctor")?;
    Latest::run(|_| doctor::report(show_accepted == Some(true))).map(SetOf::new)
}

fn accept_finding(object: &str, reason: Option<&str>, problem: Option<&str>) -> Result<i32> {
    admin::migrate("accept_finding", Mode::Shared, |change| change.accept_findings(object, reason, problem))
}

fn complete_tables() -> Result<bool> {
    let tables = attachments::all::<Protection>()?;
    Latest::run(|_| tables.iter().try_for_each(|(table, _)| host::install::complete(*table))).map(|()| true)
}

fn follow_scopes(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    host::follow::<ScopeTracking>(&trigger).map(|()| trigger.proceed())
}

fn follow_members(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    host::follow::<MemberTracking>(&trigger).map(|()| trigger.proceed())
}

fn follow_users(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    host::follow::<UserTracking>(&trigger).map(|()| trigger.proceed())
}

fn follow_view(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    admin::tracking::views::follow(&trigger).map(|()| trigger.proceed())
}

fn guard_columns(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    host::guards::fire(&trigger).map(|()| trigger.proceed())
}

fn guard_shard(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    host::guards::fire_on_shard(&trigger).map(|()| trigger.proceed())
}

/// Calling it loads the library, in time for its hooks to see this statement end.
fn begin_statement(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    Ok(trigger.proceed())
}

/// A row that INSERT ... SELECT copies from another table still has its address there, and would not look new.
fn mark_new_row(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    host::in_hand::before_write(&trigger).map(|()| trigger.proceed_with_copy())
}

/// Fires for SQL on our own tables: a restore, or logical replication.
fn note_change(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    for row in [trigger.old(), trigger.new_row()].into_iter().flatten() {
        records::affected(trigger.table(), &row)?.into_iter().try_for_each(changes::note)?;
    }
    Ok(trigger.proceed())
}

/// A privilege on our tables, such as pg_write_all_data gives, is not enough to write them.
fn guard_state(trigger: Trigger<'_>) -> Result<Proceed<'_>> {
    if trigger.table().0 == Rel::Audit.id()? && trigger.event() != Event::Insert {
        return Err(error!(Denied, "the audit log is append-only")
            .hint("Use rbac.prune_audit to remove old entries."));
    }
    if !session::has_rights_of(session::current_role(), Catalog::get()?.owner) {
        return Err(error!(Denied, "pg_rbac's tables change only through its functions"));
    }
    Ok(trigger.proceed())
}

fn before_ddl(event: DdlEvent) -> Result<bool> {
    ddl::before(&event).map(|()| false)
}

fn after_ddl(event: DdlEvent) -> Result<bool> {
    ddl::after(&event).map(|()| false)
}

fn after_drop(_event: DdlEvent) -> Result<bool> {
    ddl::after_drop().map(|()| false)
}

export! {
    protect(relation, resource, scope_type, scope_column, label_columns, labels_column, actions, via, fallback_type, fallback_column, null_scope, fallback_via, referenced_by);
    is_in_hand(relation, address);
    unprotect(relation);
    protect_column(relation, column_name, permission);
    unprotect_column(relation, column_name);
    track_scopes(relation, scope_type, id_column, parent_column, fallback_column, private_column);
    track_members(relation, user_column, role_column, scope_type, scope_column, status_column, write_through);
    track_users(relation, id_column);
    untrack(relation);
    doctor(show_accepted);
    accept_finding(object, reason, problem);
    complete_tables();
    follow_scopes(trigger);
    follow_members(trigger);
    follow_users(trigger);
    follow_view(trigger);
    guard_columns(trigger);
    guard_shard(trigger);
    begin_statement(trigger);
    mark_new_row(trigger);
    note_change(trigger);
    guard_state(trigger);
    before_ddl(statement);
    after_ddl(statement);
    after_drop(statement);
}
