//! The scope tree, by hand, and restrictions on its scopes.

use crate::admin::tracking::Users;
use crate::admin::{self, Change};
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg::call::export;

fn by_hand(
    action: &'static str,
    scope: &str,
    work: impl FnOnce(&Change<'_>, &Scope) -> Result<bool>,
) -> Result<bool> {
    admin::run(action, |change| {
        let scope = change.scope(scope)?;
        change.admit_change_by_hand(&scope)?;
        work(change, &scope)
    })
}

fn create_scope(scope: &str, parent: &str) -> Result<bool> {
    by_hand("create_scope", scope, |change, scope| change.create_scope(scope, &change.scope(parent)?))
}

fn move_scope(scope: &str, parent: &str) -> Result<bool> {
    by_hand("move_scope", scope, |change, scope| {
        change.break_tracking(scope)?;
        change.move_scope(scope, &change.scope(parent)?)
    })
}

fn drop_scope(scope: &str) -> Result<bool> {
    by_hand("drop_scope", scope, |change, scope| {
        change.break_tracking(scope).and_then(|()| change.drop_scope(scope))
    })
}

fn set_private(scope: &str, private: bool) -> Result<bool> {
    admin::run("set_private", |change| change.set_private(&change.scope(scope)?, private))
}

fn set_suspended(
    action: &'static str,
    scope: &str,
    user_id: Option<&str>,
    reason: Option<&str>,
) -> Result<bool> {
    let user = user_id.map(Users::spelling).transpose()?;
    admin::run(action, |change| {
        change.with_reason(reason)?.set_suspended(&change.scope(scope)?, user.as_deref(), action == "suspend")
    })
}

fn suspend(scope: &str, user_id: Option<&str>, reason: Option<&str>) -> Result<bool> {
    set_suspended("suspend", scope, user_id, reason)
}

fn resume(scope: &str, user_id: Option<&str>) -> Result<bool> {
    set_suspended("resume", scope, user_id, None)
}

export! {
    set_private(scope, private);
    suspend(scope, user_id, reason);
    resume(scope, user_id);
    create_scope(scope, parent);
    move_scope(scope, parent);
    drop_scope(scope);
}
