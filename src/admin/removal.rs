//! Removing a user from a scope and all below it.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::{Among, Change, Edit, Holder, Standing, invariants};
use crate::cache::holdings::{self, Reader};
use crate::cache::traces::Region;
use crate::cache::tree;
use crate::decide::delegation::{Delegate, Touch};
use crate::error::{Result, error, quoted};
use crate::identity::Identity;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::pg;
use crate::store::records::{Group, Key, Membership, User};
use crate::store::{locks, rows};

/// What a user has at one scope.
#[derive(Default)]
pub struct Traces {
    is_bound: bool,
    groups: Vec<Group>,
    keys: Vec<Key>,
    is_home: bool,
}

impl Traces {
    /// Keys and expired bindings give nothing by themselves.
    pub fn gives_anything(&self, user: &str, scope: &Scope) -> Result<bool> {
        Ok(self.is_home || !self.groups.is_empty() || !invariants::live_roles(user, scope)?.is_empty())
    }

    /// The home is in the user's own row, which has its own lock.
    fn is_only_home(&self) -> bool {
        !self.is_bound && self.groups.is_empty() && self.keys.is_empty()
    }
}

/// A user's row, or the one that stands for having no home.
fn row_of(user: &str) -> Result<User> {
    let (user_id, home) = (user.to_owned(), Scope::global());
    Ok(rows::get(&[&user])?.unwrap_or(User {
        user_id,
        home,
        is_removed: false,
        provider: None,
        idp_groups: Vec::new(),
    }))
}

impl Change<'_> {
    fn is_self(&self, user: &str) -> bool {
        matches!(&self.actor, Identity::User(actor) if **actor == *user)
    }

    /// Each scope at or below `top` where the user has a binding, a group, a key or their home.
    pub fn footprint(&self, user: &str, top: &Scope) -> Result<BTreeMap<Scope, Traces>> {
        let (region, mut found) = (Region::Within(top), BTreeMap::<Scope, Traces>::new());
        let home = match rows::get::<User>(&[&user])? {
            Some(user) => (!user.is_removed).then_some(user.home),
            None => holdings::implicit_grants(&self.model, None).first().map(|grant| grant.scope.clone()),
        };
        if let Some(home) = home
            && region.contains(&home)?
        {
            found.entry(home).or_default().is_home = true;
        }
        region
            .bound_scopes(user, false)?
            .into_iter()
            .for_each(|scope| found.entry(scope).or_default().is_bound = true);
        region
            .groups(user)?
            .into_iter()
            .for_each(|group| found.entry(group.scope.clone()).or_default().groups.push(group));
        region
            .keys(user)?
            .into_iter()
            .for_each(|key| found.entry(key.scope.clone()).or_default().keys.push(key));
        Ok(found)
    }

    pub fn remove_member(&self, user: &str, scope: &Scope) -> Result<bool> {
        let holder = Holder::user(user)?;
        // Leaving locks only the tenants where they have something. Someone who is not in a scope learns nothing about it.
        let top = if self.is_self(user) {
            Standing::of_system(Chain::global())
        } else {
            self.enter(scope, Operation::Remove)?
        };
        self.may_remove(&top, user)?;
        let was_invited = self.expire_invited_rows(user, scope)?;
        let remove = |change: &Self| change.remove_where(&top.exempt(), &holder, scope, |_| Ok(true));
        let changed = match scope.is_global() {
            true => remove(&Self { is_watched: true, ..self.clone() }),
            false => self.judging_lifts(user, scope, remove),
        }?;
        if changed && scope.is_global() {
            self.mark_removed(user)?;
        }
        Ok(changed || was_invited)
    }

    /// Anyone may remove themselves.
    pub fn enter_to_remove(&self, user: &str, scope: &Scope) -> Result<Standing> {
        if self.is_self(user) { self.enter_exempt(scope) } else { self.enter(scope, Operation::Remove) }
    }

    /// Rule 3, wherever they hold something at or below the standing's scope. The actor's rank at that scope counts behind
    /// barriers too, so that a private scope shelters nobody from those who manage the members above it.
    pub(super) fn may_remove(&self, top: &Standing, user: &str) -> Result<()> {
        if top.authority.is_none() {
            return Ok(());
        }
        let rank = self.rank_above(top)?;
        let access = Reader::new(&self.model).for_rank(rank).around(user, &top.chain)?;
        let higher = access.own().filter(|grant| grant.role.level >= rank);
        let below = higher.map(|grant| &grant.scope).filter(|scope| !top.chain.is_within(scope));
        let scopes: BTreeSet<&Scope> = below.chain([top.scope()]).collect();
        scopes.iter().try_for_each(|scope| self.may_touch(top, user, &tree::existing(scope)?, Touch::Other))
    }

    fn rank_above(&self, at: &Standing) -> Result<i32> {
        let mut rank = 0;
        self.ask(at, |delegate| {
            rank = delegate.shielding_rank(&at.chain, Touch::Other);
            Ok(())
        })?;
        Ok(rank)
    }

    /// For a deleted user. It needs the `remove` permission wherever they hold something, and nowhere else.
    pub fn remove_everywhere(&self, user: &str) -> Result<()> {
        let (holder, global) = (Holder::user(user)?, Scope::global());
        // It waits for an acceptance that is under way, so what follows sees the role.
        self.expire_invited_rows(user, &global)?;
        if !self.is_system() && !self.is_self(user) {
            let mut chains = Vec::new();
            for (scope, traces) in self.footprint(user, &global)? {
                if pg::scratch(|| traces.gives_anything(user, &scope))? {
                    chains.push(tree::existing(&scope)?);
                }
            }
            // The scope may be another tenant's, so this refusal does not name it.
            let refusal = || {
                error!(Denied, "permission denied to delete user {}", quoted(user))
                    .detail("They have access where you may not remove them.")
            };
            let judge = |delegate: &Delegate<'_>, chain: &Chain| {
                delegate.holds(Operation::Remove, chain).then_some(()).ok_or_else(refusal)
            };
            // Each removal takes in all below it.
            let all: BTreeSet<Scope> = chains.iter().map(|chain| chain.scope().clone()).collect();
            chains.retain(|chain| !chain.all()[1..].iter().any(|above| all.contains(above)));
            chains
                .iter()
                .try_for_each(|top| pg::scratch(|| self.ask_unlocked(top.scope(), judge)).map(drop))?;
            chains
                .iter()
                .try_for_each(|top| pg::scratch(|| self.remove_member(user, top.scope())).map(drop))?;
        }
        let is_spent = |scope: &Scope| {
            Ok(self.is_system() || self.is_self(user) || !self.gives_anything_at(user, scope)?)
        };
        Self { is_watched: true, ..self.clone() }.remove_where(
            &Standing::of_system(Chain::global()),
            &holder,
            &global,
            is_spent,
        )?;
        self.mark_removed(user)
    }

    fn gives_anything_at(&self, user: &str, scope: &Scope) -> Result<bool> {
        self.footprint(user, scope)?.get(scope).map_or(Ok(false), |traces| traces.gives_anything(user, scope))
    }

    /// A user with no home is marked too, so that an implicit role that is added later passes them by.
    pub(super) fn mark_removed(&self, user: &str) -> Result<()> {
        locks::user_row(self.latest, user)?;
        if rows::get::<User>(&[&user])?.is_some() {
            return Ok(());
        }
        let traces = Traces { is_home: true, ..Traces::default() };
        self.remove_traces(&Standing::of_system(Chain::global()), &Holder::user(user)?, &traces)
    }

    /// Locks each tenant where the user has something at or below `top` that `goes`.
    pub(super) fn lock_footprint(
        &self,
        user: &str,
        top: &Scope,
        goes: &dyn Fn(&Scope) -> Result<bool>,
    ) -> Result<BTreeMap<Scope, Traces>> {
        let mut locked = BTreeSet::new();
        loop {
            let (mut footprint, mut is_locked) = (BTreeMap::new(), true);
            for (scope, traces) in self.footprint(user, top)? {
                let Some(chain) = tree::chain(&scope)? else { continue };
                if !pg::scratch(|| goes(&scope))? {
                    continue;
                }
                if !(scope.is_global() && traces.is_only_home()) && locked.insert(chain.tenant().clone()) {
                    pg::scratch(|| locks::tenant(self.latest, chain.tenant()))?;
                    is_locked = false;
                }
                footprint.insert(scope, traces);
            }
            if is_locked {
                return Ok(footprint);
            }
        }
    }

    /// Removes what the user has at each scope at or below `top` that `goes`. Returns whether there was anything.
    pub(super) fn remove_where(
        &self,
        from: &Standing,
        holder: &Holder,
        top: &Scope,
        goes: impl Fn(&Scope) -> Result<bool>,
    ) -> Result<bool> {
        let footprint = self.lock_footprint(&holder.id, top, &goes)?;
        for (scope, traces) in &footprint {
            let Some(chain) = tree::chain(scope)? else { continue };
            pg::scratch(|| self.remove_traces(&Standing { chain, ..from.clone() }, holder, traces))?;
        }
        Ok(!footprint.is_empty())
    }

    fn remove_traces(&self, at: &Standing, holder: &Holder, traces: &Traces) -> Result<()> {
        let user = holder.id.as_str();
        if traces.is_bound {
            self.edit(at, holder, (Edit::Remove, Among::All), Vec::clear)?;
        }
        for group in &traces.groups {
            let grants = || Reader::new(&self.model).of_group(&group.id);
            self.let_keep(user, grants).and_then(|()| self.guard_administration(&group.scope, grants))?;
            rows::delete(
                self.latest,
                &Membership { member: user.to_owned(), is_group: false, group_id: group.id.clone() },
            )?;
        }
        traces.keys.iter().try_for_each(|key| rows::delete(self.latest, key))?;
        let mut was_home = false;
        if traces.is_home {
            locks::user_row(self.latest, user)?;
            let row = row_of(user)?;
            was_home = !row.is_removed && row.home == *at.scope();
            if was_home {
                rows::put(self.latest, &User { is_removed: true, idp_groups: Vec::new(), ..row })?;
            }
        }
        if traces.groups.is_empty() && traces.keys.is_empty() && !was_home {
            return Ok(());
        }
        let groups: Vec<&String> = traces.groups.iter().map(|group| &group.name).collect();
        let keys: Vec<&String> = traces.keys.iter().map(|key| &key.name).collect();
        self.log(
            at,
            Some(user),
            Some(json!({"user": user, "groups": groups, "keys": keys, "at_home": was_home})),
            None,
        )
    }
}
