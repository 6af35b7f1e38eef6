//! What holds bindings back in the reference evaluator: suspensions, private scopes and `nearest_wins`.

use super::{Binding, Holder, World, scope_type};

/// A binding, as it arrives at some scope.
#[derive(Clone, Debug, PartialEq)]
pub struct Held {
    pub binding: Binding,
    /// Whether it had to get into a private scope, or past a nearer binding that wins.
    pub is_barred: bool,
    /// Whether it is bound in a suspended scope.
    pub is_frozen: bool,
}

impl World {
    /// Whether a user, or with `None` everyone, is suspended at a scope or above it.
    pub fn is_suspended(&self, user: Option<&str>, scope: &str) -> bool {
        self.suspensions.iter().any(|(top, who)| who.as_deref() == user && self.within(scope, top))
    }

    fn has_wall(&self, user: &str, scope: &str) -> bool {
        let is_theirs = |binding: &Binding| {
            binding.scope == scope
                && self.belongs(&Holder::User(user.to_owned()), &binding.holder)
                && self.is_in_force(binding)
        };
        self.nearest_wins.iter().any(|kind| kind == scope_type(scope)) && self.bindings.iter().any(is_theirs)
    }

    pub fn restricted(&self, mut bindings: Vec<Binding>, user: &str, scope: &str) -> Vec<Held> {
        bindings.retain(|binding| !self.is_suspended(Some(user), &binding.scope));
        let arrive = |binding: Binding| {
            let way =
                std::iter::successors(Some(scope), |scope| self.parents.get(*scope).map(String::as_str));
            let is_own = !matches!(binding.holder, Holder::Audience(_));
            let is_barred = way
                .take_while(|step| *step != binding.scope)
                .any(|step| self.private.contains(step) || is_own && self.has_wall(user, step));
            Held { is_barred, is_frozen: self.is_suspended(None, &binding.scope), binding }
        };
        bindings.into_iter().map(arrive).collect()
    }

    /// The roles in a role's lineage that pass barriers, each with the level that it brings.
    fn passing<'a>(&'a self, role: &'a str) -> Vec<(&'a str, i64)> {
        if self.roles[role].reaches_private {
            return vec![(role, self.level(role))];
        }
        let inherited = self.roles[role].inherits.iter().flat_map(|parent| self.passing(parent));
        inherited.map(|(name, level)| (name, level.min(self.level(role)))).collect()
    }

    /// The roles that a user has whole at a scope, each with its level.
    pub fn roles_of(&self, user: &str, scope: &str) -> Vec<(String, i64)> {
        let mut roles = Vec::new();
        for Held { binding, is_barred, is_frozen } in self.held(user, scope) {
            let role = binding.role.as_str();
            let arriving = if is_barred { self.passing(role) } else { vec![(role, self.level(role))] };
            let whole = arriving.into_iter().filter(|_| !is_frozen && !binding.is_narrowed());
            roles.extend(whole.map(|(name, level)| (name.to_owned(), level)));
        }
        roles
    }
}
