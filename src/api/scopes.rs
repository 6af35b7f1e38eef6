//! The scope tree, by hand.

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

export! {
    create_scope(scope, parent);
    move_scope(scope, parent);
    drop_scope(scope);
}
