//! Suspending and resuming a member, or a whole scope.

use std::collections::BTreeSet;

use serde_json::json;

use super::{Change, Holder, Standing};
use crate::cache::holdings::Reader;
use crate::cache::{kept, restrictions, tree};
use crate::decide::delegation::{self, Touch};
use crate::error::{Result, error, listing, quoted};
use crate::model::scope::{Chain, Mark, Scope};
use crate::model::settings::Operation;
use crate::pg::{report, snapshot};
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::Binding;
use crate::store::rows;

impl Change<'_> {
    pub fn set_suspended(&self, scope: &Scope, user: Option<&str>, is_suspended: bool) -> Result<bool> {
        let user = user.map(Holder::user).transpose()?;
        let at = if user.is_some() {
            self.enter(scope, Operation::Suspend)?
        } else {
            self.enter_from_above(scope)?
        };
        let id = user.as_ref().map_or("", |user| &user.id);
        if restrictions::find(Mark::Suspended, id, scope)?.is_some() == is_suspended {
            return Ok(false);
        }
        match (&user, is_suspended) {
            (Some(_), true) => self.suspend_member(&at, id),
            (Some(_), false) => self.resume_member(&at, id),
            (None, _) => self.suspend_scope(&at, is_suspended),
        }?;
        let state = |is_suspended| match &user {
            Some(user) => Some(json!({"user": user.id, "suspended": is_suspended})),
            None => Some(json!({"suspended": is_suspended})),
        };
        let target = user.as_ref().map_or(scope.as_str(), |user| &user.id);
        self.log(&at, Some(target), state(!is_suspended), state(is_suspended)).map(|()| true)
    }

    /// Locks `scope`, for an actor who may suspend at its parent.
    fn enter_from_above(&self, scope: &Scope) -> Result<Standing> {
        if scope.is_global() {
            return Err(error!(Invalid, "the global scope cannot be suspended")
                .hint("Pass a user_id to suspend one user everywhere."));
        }
        let parent =
            || Ok(tree::chain(scope)?.and_then(|chain| chain.parent()).unwrap_or_else(Chain::global));
        let refusal = || {
            let refusal = delegation::refusal(&self.model, Operation::Suspend, scope);
            match self.model.administration.get(&Operation::Suspend) {
                Some(needed) => refusal.detail(format!(
                    "This needs permission {} at its parent.",
                    self.model.permissions.name(*needed)
                )),
                None => refusal,
            }
        };
        loop {
            let above = parent()?;
            let tenant = above.scope().is_global().then_some(scope);
            let at = self.enter_if(above.scope(), tenant, |delegate, chain| {
                delegate.holds(Operation::Suspend, chain).then_some(()).ok_or_else(refusal)
            })?;
            if parent()?.scope() == above.scope() {
                return Ok(Standing { chain: tree::existing(scope)?, ..at });
            }
        }
    }

    /// Resuming gives the members back what they had. Only what it gives the actor is judged, so an operator needs no
    /// more than the operation.
    fn suspend_scope(&self, at: &Standing, is_suspended: bool) -> Result<()> {
        let since = snapshot::command_id();
        self.mark(&at.chain, Mark::Suspended, is_suspended)?;
        self.actor.user().map_or(Ok(()), |user| self.judge_gains(user, at.scope(), since))
    }

    fn suspend_member(&self, at: &Standing, user: &str) -> Result<()> {
        self.may_remove(at, user)?;
        if at.scope().is_global() {
            locks::user(self.latest, user, Mode::Exclusive)?;
        }
        for scope in self.lock_footprint(user, at.scope(), &|_| Ok(true))?.keys() {
            for binding in rows::find::<Binding>(Rel::BindingsKey, &[&user, &false, scope])? {
                if binding.is_bootstrap {
                    return Err(error!(Invariant, "{} cannot be suspended at {}", quoted(user), at.scope())
                        .detail("They hold a bootstrap binding there."));
                }
                self.guard_minimum(&binding)?;
            }
        }
        let access = Reader::new(&self.model).lasting().around(user, &at.chain)?;
        let (above, within): (Vec<_>, Vec<_>) =
            access.own().partition(|grant| at.chain.position(&grant.scope) > Some(0));
        self.guard_administration(at.scope(), || Ok(within.into_iter().cloned().collect()))?;
        self.restrict(Mark::Suspended, user, at.scope(), true)?;
        kept::end_for(user);
        let left =
            above.into_iter().filter(access.applying(&at.chain)).filter(|grant| grant.suspension.is_none());
        let scopes: BTreeSet<_> = left.map(|grant| &grant.scope).collect();
        if !scopes.is_empty() {
            let warning = error!(State, "{} keeps at {} what they hold above it", quoted(user), at.scope());
            report::warn(&warning.hint(format!("To end that too, suspend them at {}.", listing(scopes))));
        }
        Ok(())
    }

    /// It hands them all that they get back.
    fn resume_member(&self, at: &Standing, user: &str) -> Result<()> {
        if self.actor.user() == Some(user) {
            return Err(error!(Denied, "permission denied to resume oneself"));
        }
        self.may_remove(at, user)?;
        let since = snapshot::command_id();
        self.restrict(Mark::Suspended, user, at.scope(), false)?;
        self.judge_since(at, since, [user.to_owned()].into(), Touch::Resume)
    }
}
