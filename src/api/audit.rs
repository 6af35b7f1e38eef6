//! The audit log: the app's own events, pruning, and the filters of its view.

use crate::admin;
use crate::audit_log::view::{AuditView, AuditViews};
use crate::cache;
use crate::decide::condition::LabelMap;
use crate::error::Result;
use crate::identity;
use crate::model::time::Instant;
use crate::pg::call::export;
use crate::pg::jsonb::Jsonb;
use crate::store::locks::Mode;

fn log_event(action: &str, scope: &str, details: Option<Jsonb<'_>>) -> Result<bool> {
    admin::audit::log_event(action, scope, details).map(|()| true)
}

fn prune_audit(before: Instant) -> Result<bool> {
    admin::migrate("prune_audit", Mode::Shared, |change| admin::audit::prune(change, before))
}

/// `labels` are the entry's actor, actor's role and action.
fn shows(
    view: fn(&AuditViews) -> &AuditView,
    tenant: &str,
    incarnations: &[i64],
    labels: [Option<&str>; 3],
) -> Result<bool> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let Some(rights) = caller.rights(&model)? else { return caller.is_system() };
    let named = ["actor", "actor_role", "action"].into_iter().zip(labels);
    let labels: LabelMap =
        named.filter_map(|(key, value)| Some((key.to_owned(), value?.to_owned()))).collect();
    Ok(view(&*rights.audit_views(&model)?).shows(tenant, incarnations, &labels, rights.user()))
}

fn audit_visible(
    tenant: &str,
    incarnations: Vec<i64>,
    actor: Option<&str>,
    actor_role: Option<&str>,
    action: Option<&str>,
) -> Result<bool> {
    shows(|views| &views.entries, tenant, &incarnations, [actor, actor_role, action])
}

fn audit_unfiltered(
    tenant: &str,
    incarnations: Vec<i64>,
    actor: Option<&str>,
    actor_role: Option<&str>,
    action: Option<&str>,
) -> Result<bool> {
    shows(|views| &views.sensitive, tenant, &incarnations, [actor, actor_role, action])
}

export! {
    log_event(action, scope, details);
    prune_audit(before);
    audit_visible(tenant, incarnations, actor, actor_role, action);
    audit_unfiltered(tenant, incarnations, actor, actor_role, action);
}
