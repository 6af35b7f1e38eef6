//! Which worlds may be stored, and what goes when something that it depends on goes.

use std::collections::BTreeSet;

use crate::reference::{Binding, GLOBAL, Holder, Home, World, scope_type};

impl World {
    fn may_be_bound_at(&self, role: &str, scope: &str) -> bool {
        let role = &self.roles[role];
        match &role.owner {
            None => role.at.is_empty() || role.at.contains(&scope_type(scope)),
            Some(owner) => {
                self.within(scope, owner)
                    && role.inherits.iter().all(|parent| self.may_be_bound_at(parent, scope))
            }
        }
    }

    pub fn has_required_role(&self, binding: &Binding) -> bool {
        let Some(required) = &self.roles[&binding.role].requires else { return true };
        matches!(binding.holder, Holder::User(_))
            && self.bindings.iter().any(|other| {
                other.holder == binding.holder
                    && other.role == *required
                    && self.within(&binding.scope, &other.scope)
            })
    }

    fn may_hold_at(&self, holder: &Holder, scope: &str) -> bool {
        match holder {
            Holder::User(user) => self.homes.get(user).is_none_or(|home| self.within(scope, &home.scope)),
            Holder::Audience(name) => *name != "members" || scope != GLOBAL,
            Holder::Group(group) => self.groups.contains_key(group) && self.within(scope, &group.scope),
        }
    }

    /// Each pair of roles that exclude each other.
    fn exclusions(&self) -> impl Iterator<Item = (&String, &String)> {
        self.roles.iter().flat_map(|(name, role)| role.excludes.iter().map(move |other| (name, other)))
    }

    /// Whether a user has two such roles in one scope, now or once a binding has started.
    fn mixes_duties(&self) -> bool {
        let members = self.memberships.iter().map(|(member, _)| member);
        let holders = BTreeSet::from_iter(self.bindings.iter().map(|b| &b.holder).chain(members));
        let times = BTreeSet::from_iter(self.bindings.iter().map(|b| b.starts.max(self.now)));
        let mixes = |then: &Self, user: &str, scope: &str| {
            let bound = then.bound(user, scope);
            let has = |role: &str| bound.iter().any(|binding| self.inherits(&binding.role, role));
            self.exclusions().any(|(one, other)| has(one) && has(other))
        };
        times.into_iter().map(|now| Self { now, ..self.clone() }).any(|then| {
            holders.iter().any(|holder| {
                matches!(holder, Holder::User(user) if self.scopes().iter().any(|scope| mixes(&then, user, scope)))
            })
        })
    }

    fn flaw_of_duties(&self) -> Option<String> {
        let (one, other) = self.exclusions().next()?;
        let has_both = |role: &&String| self.inherits(role, one) && self.inherits(role, other);
        if let Some(role) = self.roles.keys().find(has_both) {
            return Some(format!("{role} has two roles that exclude each other"));
        }
        let has_one = |b: &&Binding| self.inherits(&b.role, one) || self.inherits(&b.role, other);
        let published =
            self.bindings.iter().filter(|b| matches!(b.holder, Holder::Audience(_))).find(has_one);
        let published = published.map(|binding| format!("an audience has a duty: {binding:?}"));
        published.or_else(|| {
            self.mixes_duties().then(|| "a user has two roles that exclude each other".to_owned())
        })
    }

    /// The first rule that this world breaks.
    pub fn flaw(&self) -> Option<String> {
        for (name, role) in &self.roles {
            let visible = |parent: &String| match self.roles.get(parent).map(|parent| &parent.owner) {
                None => false,
                Some(None) => true,
                Some(Some(outer)) => role.owner.as_ref().is_some_and(|owner| self.within(owner, outer)),
            };
            if !role.inherits.iter().all(visible) {
                return Some(format!("{name} inherits a role that it cannot see"));
            }
        }
        for binding in &self.bindings {
            if !self.roles.contains_key(&binding.role) || !self.may_be_bound_at(&binding.role, &binding.scope)
            {
                return Some(format!("the role cannot be bound there: {binding:?}"));
            }
            // A user's expired binding gives nothing, so it does not stand in the way of their home.
            let is_spent = matches!(binding.holder, Holder::User(_)) && binding.expires <= self.now;
            if !is_spent && !self.may_hold_at(&binding.holder, &binding.scope) {
                return Some(format!("the holder can hold nothing there: {binding:?}"));
            }
            if binding.starts >= binding.expires {
                return Some(format!("it ends before it starts: {binding:?}"));
            }
            if !self.has_required_role(binding) {
                return Some(format!("the required role is missing: {binding:?}"));
            }
        }
        let stray = self.memberships.iter().find(|(member, group)| !self.may_hold_at(member, &group.scope));
        stray
            .map(|membership| format!("the member can hold nothing there: {membership:?}"))
            .or_else(|| self.flaw_of_duties())
    }

    /// The same, just after a change to `before`: a binding that has expired already is not made outside the home either.
    pub fn flaw_since(&self, before: &Self) -> Option<String> {
        let mut new =
            self.bindings.iter().filter(|binding| binding.expires <= self.now && before.lacks(binding));
        let stray = new.find(|binding| !self.may_hold_at(&binding.holder, &binding.scope));
        if let Some(binding) = self.bindings.iter().find(|binding| self.has_left_its_members(binding, before))
        {
            return Some(format!(
                "what is published to a tenant's members has left that tenant: {binding:?}"
            ));
        }
        self.flaw().or(stray.map(|binding| format!("the holder can hold nothing there: {binding:?}")))
    }

    fn has_left_its_members(&self, binding: &Binding, before: &Self) -> bool {
        binding.holder == Holder::Audience("members")
            && self.tenant(&binding.scope) != before.tenant(&binding.scope)
    }

    /// A renamed role's bindings are not new.
    fn lacks(&self, binding: &Binding) -> bool {
        self.roles.contains_key(&binding.role) && !self.bindings.contains(binding)
    }

    /// An expired binding that stands in a change's way is deleted.
    pub fn discard_spent_bindings(&mut self, before: &Self) {
        let after = self.clone();
        let fits = |b: &Binding| {
            after.roles.contains_key(&b.role)
                && after.may_be_bound_at(&b.role, &b.scope)
                && !after.has_left_its_members(b, before)
                && (matches!(b.holder, Holder::User(_)) || after.may_hold_at(&b.holder, &b.scope))
        };
        if self.roles.values().flat_map(|role| &role.inherits).all(|parent| self.roles.contains_key(parent)) {
            self.bindings.retain(|b| b.expires > after.now || before.lacks(b) || fits(b));
        }
    }

    pub fn drop_unsupported_bindings(&mut self) {
        let before = self.clone();
        self.bindings.retain(|binding| before.has_required_role(binding));
    }

    pub fn remove_member(&mut self, user: &str, scope: &str) {
        let (before, me) = (self.clone(), Holder::User(user.to_owned()));
        self.bindings.retain(|binding| binding.holder != me || !before.within(&binding.scope, scope));
        self.memberships.retain(|(member, group)| *member != me || !before.within(&group.scope, scope));
        self.keys.retain(|_, key| key.user != user || !before.within(&key.scope, scope));
        if scope == GLOBAL && (*self != before || !before.bound(user, GLOBAL).is_empty()) {
            // A user with no home loses the implicit roles too, and those of later models.
            self.homes.entry(user.to_owned()).or_insert(Home { scope: GLOBAL.to_owned(), removed: true });
        }
        if let Some(home) = self.homes.get_mut(user) {
            home.removed |= before.within(&home.scope, scope);
        }
        self.drop_unsupported_bindings();
    }

    pub fn drop_scope(&mut self, scope: &str) {
        let before = self.clone();
        let stays = |other: &str| !before.within(other, scope);
        self.parents.retain(|other, _| stays(other));
        self.bindings.retain(|binding| stays(&binding.scope));
        self.roles.retain(|_, role| role.owner.as_deref().is_none_or(stays));
        self.groups.retain(|group, _| stays(&group.scope));
        self.memberships.retain(|(_, group)| stays(&group.scope));
        self.keys.retain(|_, key| stays(&key.scope));
        self.private.retain(|scope| stays(scope));
        self.suspensions.retain(|(scope, _)| stays(scope));
        for home in self.homes.values_mut() {
            home.removed |= !stays(&home.scope);
        }
    }
}
