//! Passing the identity to parallel workers. A worker may have a newer library than its leader, so the form only grows.

use std::rc::Rc;

use serde::Deserialize;
use serde_json::json;

use super::Identity;
use super::state::{self, Refresh, State};
use crate::model::scope::Scope;
use crate::pg::datum::Uuid;
use crate::pg::settings;

/// It is read from a JSON array, in this order.
#[derive(Deserialize)]
struct Published {
    kind: String,
    user: String,
    id: String,
    starter: String,
    is_sealed: bool,
    as_system: bool,
    /// The owner of the materialized view that the system is refreshing.
    #[serde(default)]
    refreshing: Option<u32>,
    #[serde(default)]
    is_withheld: bool,
    #[serde(default)]
    scope: String,
}

pub(super) fn publish(state: &State) {
    settings::publish_for_workers(&encode(state));
}

pub(super) fn encode(state: &State) -> String {
    let (kind, id, starter) = match &state.asserted {
        Identity::None | Identity::System | Identity::Refresh => ("none", 0, ""),
        Identity::Anonymous => ("anonymous", 0, ""),
        Identity::User(_) => ("user", 0, ""),
        Identity::Confined { .. } => ("confined", 0, ""),
        Identity::Key { id, .. } => ("key", id.0, ""),
        Identity::Impersonation { id, starter, .. } => ("impersonation", id.0, starter.as_ref()),
    };
    let (user, id) = (state.asserted.user().unwrap_or_default(), format!("{id:x}"));
    let (as_system, refreshing) =
        (state.system_within.is_some(), state.refresh.map(|refresh| refresh.owner.to_u32()));
    let scope = if let Identity::Confined { scope, .. } = &state.asserted { scope.as_str() } else { "" };
    json!([kind, user, id, starter, state.is_sealed, as_system, refreshing, state::is_withheld(), scope])
        .to_string()
}

/// What cannot be read is no identity.
pub(super) fn from_leader() -> State {
    decode(&settings::worker_identity()).unwrap_or_default()
}

pub(super) fn decode(text: &str) -> Option<State> {
    let published: Published = serde_json::from_str(text).ok()?;
    let (user, id) = (published.user.into(), Uuid(u128::from_str_radix(&published.id, 16).ok()?));
    let asserted = match published.kind.as_str() {
        "anonymous" => Identity::Anonymous,
        "user" => Identity::User(user),
        "confined" => Identity::Confined {
            user: Some(user).filter(|user: &Rc<str>| !user.is_empty()),
            scope: Scope::stored(&published.scope),
        },
        "key" => Identity::Key { id, user },
        "impersonation" => Identity::Impersonation { id, starter: published.starter.into(), user },
        _ => Identity::None,
    };
    state::set_withheld(published.is_withheld);
    Some(State {
        asserted,
        assertion: 0,
        is_sealed: published.is_sealed,
        system_within: published.as_system.then_some(i32::MIN),
        refresh: published.refreshing.map(|owner| Refresh { owner: owner.into() }),
    })
}
