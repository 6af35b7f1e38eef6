//! Roles that `require` another: a binding of one needs the other, and goes when that does.

use super::invariants::{self, Check};
use super::{Among, Change, Edit, Holder};
use crate::cache::traces::{self, Region};
use crate::cache::{roles, tree};
use crate::error::{Result, error, quoted};
use crate::model::role::Role;
use crate::model::scope::Scope;
use crate::pg;
use crate::store::catalog::Rel;
use crate::store::records::Binding;
use crate::store::rows;

/// Whether a binding of the user's which `counts` gives the role `required`, unnarrowed, at or above `scope`.
pub fn is_met(required: &str, user: &str, scope: &Scope, counts: fn(&Binding) -> bool) -> Result<bool> {
    for above in tree::existing(scope)?.all() {
        if invariants::holds(user, above, required, |binding| !binding.is_narrowed() && counts(binding))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A role that `role` requires, and that is not met.
fn unmet<'a>(
    role: &'a Role,
    user: &str,
    scope: &Scope,
    counts: fn(&Binding) -> bool,
) -> Result<Option<&'a String>> {
    for required in &role.requires {
        if !is_met(required, user, scope, counts)? {
            return Ok(Some(required));
        }
    }
    Ok(None)
}

impl Change<'_> {
    fn role_of(&self, binding: &Binding) -> Result<std::rc::Rc<Role>> {
        roles::stored(&self.model, &binding.role, binding.role_owner.as_ref())
    }

    fn lacks_required(&self, binding: &Binding, counts: fn(&Binding) -> bool) -> Result<bool> {
        Ok(unmet(&*self.role_of(binding)?, &binding.holder, &binding.scope, counts)?.is_some())
    }

    /// Whether it has expired, or a role that it requires has.
    pub(super) fn is_spent(&self, binding: &Binding) -> Result<bool> {
        Ok(!binding.is_live() || self.has_lapsed(binding)?)
    }

    fn has_lapsed(&self, binding: &Binding) -> Result<bool> {
        Ok(self.lacks_required(binding, Binding::is_live)? && !self.lacks_required(binding, |_| true)?)
    }

    /// A user's binding is about to be stored, or to have another place or definition.
    pub(super) fn guard_requirements(&self, binding: &Binding) -> Result<()> {
        if self.model.required.is_empty() || self.role_of(binding)?.requires.is_empty() {
            return Ok(());
        }
        let (user, scope, role) = (binding.holder.clone(), binding.scope.clone(), binding.role.clone());
        self.check_holder(&binding.holder, Check::Requires { user, scope, role })
    }

    pub(super) fn require_required(&self, user: &str, scope: &Scope, role: &str) -> Result<()> {
        let Some(binding) = rows::first::<Binding>(Rel::BindingsKey, &[&user, &false, scope, &role])? else {
            return Ok(());
        };
        match unmet(&*self.role_of(&binding)?, user, scope, Binding::is_live)? {
            Some(required) => {
                Err(error!(Invariant, "{} cannot hold role \"{role}\" at {scope}", quoted(user)).detail(
                    format!("It requires role \"{required}\", held directly at or above that scope."),
                ))
            }
            None => self.require_lasting(&binding),
        }
    }

    /// A binding ends with the role that it requires, so one that counts as permanent needs that role for good.
    /// `binding` is the first of its role.
    fn require_lasting(&self, binding: &Binding) -> Result<()> {
        let (role, user, scope) = (self.role_of(binding)?, &binding.holder, &binding.scope);
        let must_last = binding.is_bootstrap
            || (role.min_holders.is_some() && invariants::holds(user, scope, &role.name, Binding::is_full)?);
        let mut link = must_last.then_some(role);
        while let Some(role) = link {
            if let Some(required) = unmet(&role, user, scope, Binding::is_full)? {
                return Err(error!(Invariant, "role \"{required}\" of {} cannot expire", quoted(user))
                    .detail(format!(
                        "Role \"{}\" requires it, and has min_holders or is a bootstrap binding.",
                        binding.role
                    )));
            }
            link = role.requires.first().and_then(|name| self.model.find_role(name)).cloned();
        }
        Ok(())
    }

    /// The first binding of each role that requires another, at each scope at or below `top`.
    fn dependents(&self, user: &str, top: &Scope) -> Result<Vec<Binding>> {
        let mut found = Vec::new();
        for scope in Region::Within(top).bound_scopes(user, false)? {
            pg::scratch(|| {
                traces::each_binding_at(user, false, &scope, |binding| {
                    found.extend((!self.role_of(&binding)?.requires.is_empty()).then_some(binding));
                    Ok(false)
                })
            })?;
        }
        Ok(found)
    }

    /// Returns whether there were any.
    fn remove_dependents(
        &self,
        user: &str,
        top: &Scope,
        has_ended: impl Fn(&Binding) -> Result<bool>,
    ) -> Result<bool> {
        let (change, mut has_removed) = (Change { action: "remove_dependent", ..self.clone() }, false);
        for binding in self.dependents(user, top)? {
            if pg::scratch(|| has_ended(&binding))? {
                let (at, among) = (change.enter_exempt(&binding.scope)?, Among::Role(&binding.role));
                let alter = |held: &mut Vec<Binding>| held.retain(|old| old.role != binding.role);
                has_removed |= change.edit(&at, &Holder::user(user)?, (Edit::Cleanup, among), alter)?;
            }
        }
        Ok(has_removed)
    }

    /// Removes what ended when a required role expired. Returns whether there was any.
    pub(super) fn remove_lapsed(&self, user: &str, top: &Scope) -> Result<bool> {
        self.remove_dependents(user, top, |binding| self.has_lapsed(binding))
    }

    pub(super) fn remove_orphans(&self, user: &str, top: &Scope) -> Result<()> {
        while self.remove_dependents(user, top, |binding| self.lacks_required(binding, Binding::is_live))? {}
        self.dependents(user, top)?.iter().try_for_each(|binding| self.require_lasting(binding))
    }
}
