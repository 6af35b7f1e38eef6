//! Removing a user from a scope and all below it.

use std::collections::BTreeSet;

use serde_json::json;

use super::invariants::own_bindings;
use super::{Change, Edit, Holder, Standing};
use crate::decide::delegation::{Delegate, Touch};
use crate::error::{Result, error, quoted};
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::store::catalog::Rel;
use crate::store::identity::Identity;
use crate::store::records::{Key, Membership, User};
use crate::store::{groups, rows, subject, tree};

/// The row that stands for having no home.
fn homeless(user: &str) -> User {
    User {
        user_id: user.to_owned(),
        home: Scope::global(),
        is_removed: false,
        provider: None,
        idp_groups: Vec::new(),
    }
}

impl Change<'_> {
    fn is_self(&self, user: &str) -> bool {
        matches!(&self.actor, Identity::User(actor) if **actor == *user)
    }

    /// Each scope at or below `top` where the user has a binding, a group, a key or their home.
    pub fn footprint(&self, user: &str, top: &Scope) -> Result<BTreeSet<Scope>> {
        let implied = || (!subject::implicit_grants(&self.model, None).is_empty()).then(|| homeless(user));
        let present = rows::get::<User>(&[&user])?.or_else(implied).filter(|user| !user.is_removed);
        let mut scopes: BTreeSet<Scope> = present.map(|user| user.home).into_iter().collect();
        scopes.extend(own_bindings(user)?.into_iter().map(|binding| binding.scope));
        scopes.extend(groups::joined_by(user, false)?.into_iter().map(|group| group.scope));
        scopes.extend(rows::find::<Key>(Rel::KeysByUser, &[&user])?.into_iter().map(|key| key.scope));
        let inside = scopes.into_iter().map(|scope| Ok(tree::is_within(&scope, top)?.then_some(scope)));
        inside.filter_map(Result::transpose).collect()
    }

    pub fn remove_member(&self, user: &str, scope: &Scope) -> Result<bool> {
        let holder = Holder::user(user)?;
        // Someone who is not there learns nothing about the scope, and takes no lock in it.
        if self.is_self(user) && self.footprint(user, scope)?.is_empty() {
            return Ok(false);
        }
        self.remove_within(&self.enter_to_remove(user, scope)?, &holder)
    }

    /// Anyone may remove themselves.
    pub fn enter_to_remove(&self, user: &str, scope: &Scope) -> Result<Standing> {
        if self.is_self(user) {
            Ok(self.enter_unasked(scope)?.exempt())
        } else {
            self.enter(scope, Operation::Remove)
        }
    }

    /// For a deleted user. It needs the `remove` permission wherever they are, and nowhere else.
    pub fn remove_everywhere(&self, user: &str) -> Result<()> {
        // Higher scopes first: each removal takes in all below it.
        let mut scopes =
            self.footprint(user, &Scope::global())?.iter().map(tree::existing).collect::<Result<Vec<_>>>()?;
        scopes.sort_by_key(|chain| chain.all().len());
        if let Some(own) = self.actor.rights(&self.model)?.filter(|_| !self.is_self(user)) {
            let delegate = Delegate { model: &self.model, access: &own.access };
            // The scope may be another tenant's, so this refusal does not name it.
            if !scopes.iter().all(|chain| delegate.holds(Operation::Remove, chain)) {
                return Err(error!(Denied, "permission denied to delete user {}", quoted(user))
                    .detail("They have access where you may not remove them."));
            }
        }
        scopes.iter().try_for_each(|chain| self.remove_member(user, chain.scope()).map(drop))
    }

    fn remove_within(&self, top: &Standing, holder: &Holder) -> Result<bool> {
        let user = holder.id.as_str();
        let rights = subject::user(&self.model, user)?;
        let held_at = rights
            .access
            .grants
            .iter()
            .map(|grant| tree::existing(&grant.scope))
            .collect::<Result<Vec<Chain>>>()?;
        let mut inside = held_at.iter().filter(|chain| chain.is_within(top.scope())).chain([&top.chain]);
        inside.try_for_each(|chain| {
            self.ask(top, |delegate| delegate.may_touch(&rights.access, chain, Touch::Other))
        })?;

        let mut scopes = self.footprint(user, top.scope())?;
        // A user with no home is marked as removed too, so that an implicit role added later passes them by.
        if top.scope().is_global() && !scopes.is_empty() {
            scopes.insert(Scope::global());
        }
        for scope in &scopes {
            let Some(at) = self.step(top, scope)? else { continue };
            self.edit(&at, holder, Edit::Remove, Vec::clear)?;
            let mut left = groups::joined_by(user, false)?;
            left.retain(|group| group.scope == *scope);
            for group in &left {
                rows::delete(
                    self.latest,
                    &Membership { member: user.to_owned(), is_group: false, group_id: group.id.clone() },
                )?;
            }
            let keys = rows::filter(Rel::KeysByUser, &[&user], |key: &Key| key.scope == *scope)?;
            keys.iter().try_for_each(|key| rows::delete(self.latest, key))?;
            let row = rows::get::<User>(&[&user])?.unwrap_or_else(|| homeless(user));
            let home = (!row.is_removed && row.home == *scope).then_some(row);
            if let Some(home) = &home {
                rows::put(self.latest, &User { is_removed: true, idp_groups: Vec::new(), ..home.clone() })?;
            }
            if !left.is_empty() || !keys.is_empty() || home.is_some() {
                let groups: Vec<&String> = left.iter().map(|group| &group.name).collect();
                let keys: Vec<&String> = keys.iter().map(|key| &key.name).collect();
                let before = json!({"user": user, "groups": groups, "keys": keys, "at_home": home.is_some()});
                self.log(&at, Some(user), Some(before), None)?;
            }
        }
        Ok(!scopes.is_empty())
    }
}
