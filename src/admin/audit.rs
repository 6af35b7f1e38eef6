//! Writing the audit log.

use std::cell::Cell;
use std::collections::BTreeSet;

use pgrx::pg_sys;
use serde_json::{Value, json};

use super::{Change, Standing, tracking};
use crate::cache::tree;
use crate::error::{Kind, Result, error, quoted};
use crate::identity::{self, Identity, running};
use crate::interrupt::Polling;
use crate::model::limits;
use crate::model::names::{self, fold};
use crate::model::scope::{Chain, Scope};
use crate::model::time::Instant;
use crate::pg::datum::{Json, Uuid};
use crate::pg::jsonb::Jsonb;
use crate::pg::snapshot::{self, Latest};
use crate::pg::table::{Bound, Manner, Versions};
use crate::pg::{self, session};
use crate::store::catalog::{self, Rel};
use crate::store::records::{AuditEntry, Record, StoredScope};
use crate::store::rows;
use crate::store::trust::Trust;

/// Every action that the extension logs. `log_event` cannot use them, nor any name that starts with `rbac.`.
const OWN_ACTIONS: &[&str] = &[
    "accept_finding",
    "accept_invitation",
    "add_to_group",
    "alter_role",
    "apply",
    "apply_manifest",
    "bootstrap",
    "create_group",
    "create_key",
    "create_role",
    "create_role_type",
    "create_scope",
    "distrust",
    "drop_group",
    "drop_role",
    "drop_scope",
    "end_impersonation",
    "grant_audience_role",
    "grant_group_role",
    "grant_role",
    "invite",
    "move_scope",
    "resume",
    "set_private",
    "suspend",
    "trust_issuer",
    "distrust_issuer",
    "nest_group",
    "protect",
    "protect_column",
    "prune_audit",
    "remove_dependent",
    "remove_from_group",
    "remove_member",
    "rename_role",
    "resend_invitation",
    "revoke_audience_role",
    "revoke_group_role",
    "revoke_invitation",
    "revoke_key",
    "revoke_role",
    "set_role",
    "start_impersonation",
    "sync_user",
    "track_members",
    "track_scopes",
    "track_users",
    "transfer_role",
    "trust",
    "unnest_group",
    "unprotect",
    "unprotect_column",
    "untrack",
];

/// An entry lists at most this many bindings. A larger change has several.
pub(super) const MOST_BINDINGS: usize = 1000;

thread_local! {
    static LAST_MOMENT: Cell<i64> = const { Cell::new(0) };
}

/// The clock, but always later than this backend's last reading, so that its changes sort in their order.
pub fn next_moment() -> Instant {
    LAST_MOMENT.set(snapshot::clock().0.max(LAST_MOMENT.get() + 1));
    Instant(LAST_MOMENT.get())
}

/// The lowest id that an entry of that time can have.
fn first_id(at: Instant) -> u128 {
    (at.0.max(0) as u128) << 64
}

impl Change<'_> {
    fn entry(&self, at: &Standing) -> Result<AuditEntry> {
        let incarnations =
            at.chain.local().iter().filter_map(|scope| rows::get::<StoredScope>(&[scope]).transpose());
        let held = self.actor.user().map(|_| self.held(&self.actor, &at.chain, 0));
        // Someone who holds too much to be read can still leave.
        let actor_role = held
            .transpose()
            .or_else(|cause| if cause.kind == Kind::Limit { Ok(None) } else { Err(cause) })?;
        let moment = next_moment();
        Ok(AuditEntry {
            id: Uuid(first_id(moment) | u128::from(u64::from_ne_bytes(pg::random_bytes()?))),
            at: moment,
            tenant: at.chain.tenant().clone(),
            scope: at.scope().clone(),
            incarnations: incarnations
                .map(|scope| scope.map(|scope| scope.incarnation))
                .collect::<Result<_>>()?,
            actor: self.actor.user().map(str::to_owned),
            actor_role: actor_role.and_then(|held| held.top_role),
            impersonator: running::source().impersonator().map(str::to_owned),
            key_id: if let Identity::Key { id, .. } = self.actor { Some(id) } else { None },
            db_role: session::role_name(session::login_role()),
            action: self.action.to_owned(),
            target: None,
            before: None,
            after: None,
            reason: self.reason.map(str::to_owned),
            details: None,
        })
    }

    pub fn log(
        &self,
        at: &Standing,
        target: Option<&str>,
        before: Option<Value>,
        after: Option<Value>,
    ) -> Result<()> {
        debug_assert!(OWN_ACTIONS.contains(&self.action), "{}", self.action);
        let (target, before, after) =
            (target.map(str::to_owned), before.map(Json::from), after.map(Json::from));
        rows::insert(self.latest, &AuditEntry { target, before, after, ..self.entry(at)? })
    }

    /// Logs a change by the system that belongs to no tenant.
    pub fn log_globally(
        &self,
        target: Option<&str>,
        before: Option<Value>,
        after: Option<Value>,
    ) -> Result<()> {
        self.log(&Standing::of_system(Chain::global()), target, before, after)
    }
}

/// An event of the app's own. It takes no lock.
pub fn log_event(action: &str, scope: &str, details: Option<Jsonb<'_>>) -> Result<()> {
    Trust::App.require(session::login_role(), "log_event")?;
    snapshot::require_writable(c"rbac.log_event()");
    let folded = fold(names::opaque("action", action.trim())?);
    if OWN_ACTIONS.contains(&folded.as_ref()) || folded.starts_with("rbac.") {
        return Err(error!(Invalid, "action {} is reserved for pg_rbac's own entries", quoted(action)));
    }
    let details = details.map(|details| details.text(&limits::DETAILS_BYTES).map(Json)).transpose()?;
    Latest::run(|latest| {
        let change = Change::new(latest, "log_event", identity::latest()?)?;
        let at = Standing::of_system(tree::existing(&change.scope(scope)?)?);
        rows::insert(latest, &AuditEntry { action: action.trim().to_owned(), details, ..change.entry(&at)? })
    })
}

/// When a user was removed from a scope, if that is the last that its newest entries say of them.
pub fn recent_removal(user: &str, scope: &Scope) -> Result<Option<Instant>> {
    let (mut last, mut newest_first) = (None, Manner { is_backward: true, ..Manner::within(1000) });
    rows::each_as::<AuditEntry>(Rel::AuditByScope, &[scope], &mut newest_first, |row| {
        if row.get::<Option<&str>>(11)? == Some(user) {
            last = Some(AuditEntry::read(row)?);
        }
        Ok(last.is_none())
    })?;
    let incarnation = rows::get::<StoredScope>(&[scope])?.map(|stored| stored.incarnation);
    let is_removal = |entry: &AuditEntry| match entry.action.as_str() {
        "remove_member" => true,
        "track_users" => entry.before.as_ref().is_some_and(|before| before.0.contains("\"user\"")),
        "track_members" | "sync_user" => {
            entry.after.as_ref().is_some_and(|after| after.0.contains("\"bindings\": []"))
        }
        _ => false,
    };
    Ok(last
        .filter(|entry| entry.incarnations.first().copied() == incarnation)
        .filter(is_removal)
        .map(|entry| entry.at))
}

/// The entry of a drop is all that keeps the rows which a scope has left behind from the next user of its id, so it stays.
pub fn prune(change: &Change<'_>, before: Instant) -> Result<bool> {
    let table = catalog::open(Rel::Audit, pg_sys::RowExclusiveLock)?;
    let (mut count, mut drops) = (0u64, Vec::new());
    let mut delete = |address| {
        table.delete_if_free(address);
        count += 1;
    };
    table.scan(
        Rel::AuditKey.id()?,
        &[Bound::Below(&Uuid(first_id(before)))],
        Versions::Visible,
        &mut |row| {
            let entry = pg::scratch(|| AuditEntry::read(row))?;
            if tree::may_be_drop(&entry) && pg::scratch(|| tree::chain(&entry.scope))?.is_none() {
                drops.push((entry.scope, row.address()));
            } else {
                delete(row.address());
            }
            Ok(true)
        },
    )?;
    let mut kept = BTreeSet::new();
    for kind in change.model.scopes.all() {
        let of_kind: Vec<_> =
            drops.iter().map(|(scope, _)| scope).filter(|scope| scope.type_name() == kind.name).collect();
        if !of_kind.is_empty() {
            kept.extend(tracking::with_left_rows(kind, &of_kind)?);
        }
    }
    drops
        .iter()
        .polling()
        .filter(|(scope, _)| !kept.contains(scope))
        .for_each(|(_, address)| delete(*address));
    let before = before.finite().map_or("infinity".to_owned(), |before| before.to_string());
    change.log_globally(None, None, Some(json!({"before": before, "entries": count})))?;
    Ok(count > 0)
}
