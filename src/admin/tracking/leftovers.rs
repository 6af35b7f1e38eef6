//! The membership rows of a scope or a user whose own row was deleted.
//!
//! Where those have a foreign key, it may yet refuse the deletion, or keep the rows: it can be deferred, or further down a
//! cascade. So their bindings go at once, and only the rows that are still there at the commit are taken out. Until then a
//! user's rows give nothing, unless the same role is given to them again.

use super::Members;
use super::expected::{self, Expected};
use crate::admin::{self, Change, Holder, Standing};
use crate::cache::tree;
use crate::error::Result;
use crate::identity::Identity;
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::pg;
use crate::pg::agenda::Agenda;
use crate::store::catalog;
use crate::store::locks::Mode;

struct Leftover {
    scope: Scope,
    /// `None` if the scope itself has gone.
    user: Option<String>,
    action: &'static str,
    actor: Identity,
}

thread_local! {
    static LEFTOVERS: Agenda<Leftover> = const { Agenda::new() };
}

fn key(scope: &Scope, user: &str, role: &str) -> String {
    format!("{scope}\0{user}\0{}", fold(role))
}

impl Members {
    pub(super) fn leave_over(&self, scope: &Scope, user: &str, role: &str) {
        let key = key(scope, user, role);
        expected::add(self.table.id, &key, Expected::Withdrawal);
        expected::take(self.table.id, &key, Expected::Reprieve);
    }

    pub(super) fn is_left_over(&self, scope: &Scope, user: &str, role: &str) -> bool {
        let key = key(scope, user, role);
        expected::has(self.table.id, &key, Expected::Withdrawal)
            && !expected::has(self.table.id, &key, Expected::Reprieve)
    }

    pub(super) fn give_again(&self, scope: &Scope, user: &str, role: &str) {
        if self.is_left_over(scope, user, role) {
            expected::add(self.table.id, &key(scope, user, role), Expected::Reprieve);
        }
    }

    /// Returns whether the rows of a scope, or of one user there, are left to their key.
    pub(super) fn leaves_to_key(
        &self,
        change: &Change<'_>,
        scope: &Scope,
        user: Option<&str>,
    ) -> Result<bool> {
        let column = user.map_or(self.tracking.scope_column.as_ref(), |_| Some(&self.tracking.user_column));
        let Some(column) = column.filter(|_| change.follows_deletion) else { return Ok(false) };
        let has_key = self.tracking.is_read_only || self.table.column(column)?.has_foreign_key;
        if has_key {
            let (scope, user, actor) = (scope.clone(), user.map(str::to_owned), change.actor.clone());
            LEFTOVERS.with(|agenda| agenda.add(Leftover { scope, user, action: change.action, actor }));
        }
        Ok(has_key)
    }
}

impl Leftover {
    fn withdraw(&self, change: &Change<'_>) -> Result<()> {
        let Some(members) = Members::of_type(self.scope.type_name())? else { return Ok(()) };
        match (&self.user, tree::chain(&self.scope)?) {
            (None, None) => members.withdraw_scope(change, &self.scope),
            (Some(user), Some(chain)) => {
                let bound = change.held_by(&Standing::of_system(chain), &Holder::user(user)?)?;
                members.withdraw_unbound(change, (&self.scope, user), &bound)
            }
            _ => Ok(()),
        }
    }
}

/// Returns whether there was anything to do.
pub fn before_commit() -> Result<bool> {
    let leftovers = LEFTOVERS.with(Agenda::take);
    if leftovers.is_empty() || !catalog::is_installed() {
        return Ok(false);
    }
    for rows in leftovers {
        pg::scratch(|| {
            admin::run_as(rows.action, rows.actor.clone(), Mode::Shared, |change| rows.withdraw(change))
        })?;
    }
    Ok(true)
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    LEFTOVERS.with(|agenda| agenda.roll_back(subtransaction));
}
