//! The audit log: the app's own events, and pruning.

use crate::admin;
use crate::error::Result;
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

export! {
    log_event(action, scope, details);
    prune_audit(before);
}
