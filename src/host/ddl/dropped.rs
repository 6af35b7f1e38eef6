//! What a statement has dropped, directly or by a cascade.

use std::collections::BTreeMap;

use pgrx::pg_sys::AccessExclusiveLock;

use super::{columns, repair, rescans_without, when_in_use};
use crate::admin::host_table::{self, HostTable};
use crate::admin::tracking::rescan::{self, Cause, Gone, Rescan};
use crate::admin::tracking::{Members, Scopes, Tracked, Users, views};
use crate::error::{Result, error};
use crate::host::{self, policy};
use crate::pg::agenda::Agenda;
use crate::pg::datum::{HostType, Relation};
use crate::pg::snapshot::Latest;
use crate::pg::spi::{self, Row, Sees};
use crate::pg::{report, session};
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking, Settings, UserTracking};
use crate::store::records::RoleType;
use crate::store::rows;

/// What was read from a table just before DROP TABLE named it.
struct Doomed {
    family: Vec<Relation>,
    rescans: Vec<Rescan>,
    /// If it is a tracked table of users: see [`crate::admin::ended::Ended`].
    strangers: Option<Vec<String>>,
}

thread_local! {
    static DOOMED: Agenda<Doomed> = const { Agenda::new() };
}

pub fn roll_back(subtransaction: u32) {
    DOOMED.with(|agenda| agenda.roll_back(subtransaction));
}

fn is_tracked(table: Relation) -> Result<bool> {
    Ok(Scopes::governing(table)?.is_some()
        || Members::governing(table)?.is_some()
        || Users::governing(table)?.is_some()
        || !views::reading(table)?.is_empty())
}

pub fn before(latest: &Latest, table: Relation) -> Result<()> {
    if session::is_restoring() || !is_tracked(table)? {
        return Ok(());
    }
    // The statement takes these locks too, in this order.
    let parent = host_table::parent_of_partition(&HostTable::get(table)?)?;
    parent
        .iter()
        .map(|parent| parent.id)
        .chain([table])
        .for_each(|id| session::lock_table(id.0, AccessExclusiveLock));
    latest.renew();
    let mut rescans = Vec::new();
    for parent in host_table::parents(table)? {
        rescans.extend(rescans_without(parent, table, Cause::Ddl)?);
    }
    let users =
        Users::governing(table)?.filter(|users| users.table.id == table && users.lost_column().is_none());
    let strangers = users.map(|users| Users::strangers_to(&[users])).transpose()?;
    let (family, strangers) = (host_table::family_ids(table)?, strangers.map(Vec::from_iter));
    DOOMED.with(|agenda| agenda.add(Doomed { family, rescans, strangers }));
    Ok(())
}

pub fn after() -> Result<()> {
    // The kind of object, its id, its name, the table that a policy or trigger is on, and whether that went too.
    const DROPPED: &str = "
        WITH dropped AS (SELECT * FROM pg_catalog.pg_event_trigger_dropped_objects() WHERE NOT is_temporary)
        SELECT d.object_type, d.objid, CASE WHEN d.object_type IN ('table', 'view') THEN d.object_identity ELSE d.address_names[3] END,
               coalesce(t.objid, (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                                  WHERE nspname = d.address_names[1]::name AND relname = d.address_names[2]::name)),
               t.objid IS NOT NULL
        FROM dropped d LEFT JOIN dropped t ON t.object_type = 'table' AND t.address_names = d.address_names[1:2]
        WHERE d.object_type IN ('table', 'view', 'table column', 'table constraint', 'policy', 'trigger', 'type')";
    let doomed = DOOMED.with(Agenda::take);
    // Most drops are of no concern, and those work also where the library cannot read what is stored.
    let objects = Latest::run(|_| {
        session::run_as(session::current_role(), "pg_catalog, pg_temp", || {
            spi::query(Sees::Latest, DROPPED, &[])
        })
    })?;
    if objects.is_empty() {
        return Ok(());
    }
    let of_type = |kind: &'static str| objects.iter().filter(move |object| object.text(0) == kind);
    when_in_use(|latest| {
        for object in of_type("type") {
            let row = RoleType { role_type: HostType(object.oid(1)) };
            if rows::get::<RoleType>(&[&row.role_type])?.is_some() {
                rows::delete(latest, &row)?;
            }
        }
        for object in of_type("table") {
            let table = Relation(object.oid(1));
            let strangers = doomed
                .iter()
                .find(|doomed| doomed.family[0] == table)
                .and_then(|doomed| doomed.strangers.clone());
            forget_table(latest, table, object.text(2), strangers)?;
        }
        for object in of_type("view") {
            let (view, name) = (Relation(object.oid(1)), object.text(2));
            if attachments::get::<MemberTracking>(view)?.is_some() {
                forget_table(latest, view, name, None)?;
                let warning = error!(
                    State,
                    "the tables under view {name} cannot be written to, because it was tracked"
                );
                report::warn(&warning.hint("Call rbac.track_members on the view that takes its place, or rbac.untrack on one of them."));
            }
        }
        let (orphaned, stripped): (Vec<&Row>, Vec<&Row>) = of_type("policy")
            .chain(of_type("trigger"))
            .filter(|object| policy::is_our_name(object.text(2)))
            .partition(|object| object.is(4));
        let mut lost = BTreeMap::<u32, Vec<&str>>::new();
        of_type("table column")
            .for_each(|object| lost.entry(object.oid(1).to_u32()).or_default().push(object.text(2)));
        for object in stripped.iter().filter(|_| !session::is_restoring()) {
            repair::edited(Relation(object.oid(3)), object.text(2))?;
        }
        lost.iter()
            .try_for_each(|(table, names)| columns::dropped(latest, Relation((*table).into()), names))?;

        if session::is_restoring() {
            return Ok(());
        }
        for table in of_type("table constraint")
            .filter(|object| !object.is(4) && object.get(3).is_some())
            .map(|object| Relation(object.oid(3)))
        {
            if attachments::get::<Protection>(table)?.is_some_and(|it| it.vias().next().is_some()) {
                repair::lost_constraint(table);
            }
        }
        let is_foreseen =
            |object: &&&Row| doomed.iter().any(|doomed| doomed.family.contains(&Relation(object.oid(3))));
        let unforeseen: Vec<&str> =
            orphaned.iter().filter(|object| !is_foreseen(object)).map(|object| object.text(2)).collect();
        let foreseen = doomed.iter().flat_map(|doomed| doomed.rescans.iter().cloned());
        rescan::after_departure(foreseen.chain(rescans_after_cascade(&unforeseen)?).collect())
    })
}

fn forget_table(latest: &Latest, table: Relation, name: &str, strangers: Option<Vec<String>>) -> Result<()> {
    attachments::set::<Protection>(latest, table, None)?;
    host::end_tracking(latest, table, name, true, strangers)?;
    attachments::set::<ScopeTracking>(latest, table, None)?;
    attachments::set::<MemberTracking>(latest, table, None)?;
    attachments::set::<UserTracking>(latest, table, None).map(drop)
}

/// Tables with these triggers of ours have gone unannounced, as in DROP SCHEMA. Each may have been a part of a
/// tracked table, and the catalogs no longer say of which.
fn rescans_after_cascade(triggers: &[&str]) -> Result<Vec<Rescan>> {
    fn bereft<S: Settings>(triggers: &[&str]) -> Result<Vec<Tracked<S>>> {
        let mut found = Vec::new();
        for tracked in if triggers.contains(&format!("rbac_{}", S::KIND).as_str()) {
            Tracked::<S>::all()?
        } else {
            Vec::new()
        } {
            // Dropping a partition locks its parent. Dropping an inheritance child leaves no such trace.
            let is_locked = |id: &Relation| session::holds_lock(id.0, AccessExclusiveLock);
            let is_bereft = match tracked.table.is_partitioned() {
                true => host_table::family_ids(tracked.table.id)?.iter().any(is_locked),
                false => tracked.table.has_children,
            };
            if is_bereft {
                tracked.require_whole()?;
                found.push(tracked);
            }
        }
        Ok(found)
    }
    if let Some(users) = bereft::<UserTracking>(triggers)?.first() {
        return Err(error!(InUse, "cannot drop a part of table {} in this way", users.table.name)
            .detail("It is under rbac.track_users, and its rows have to be read first.")
            .hint("Detach it, or drop it with DROP TABLE, as its owner."));
    }
    let scopes =
        bereft::<ScopeTracking>(triggers)?.into_iter().map(|table| table.rescan(Gone::Anybody, Cause::Ddl));
    let members =
        bereft::<MemberTracking>(triggers)?.into_iter().map(|table| table.rescan(Gone::Anybody, Cause::Ddl));
    let mut views = if triggers.contains(&"rbac_view") { Members::all()? } else { Vec::new() };
    views.retain(|members| members.table.is_view());
    Ok(scopes.chain(members).chain(views.iter().map(|view| view.rescan(Gone::Anybody, Cause::Ddl))).collect())
}
