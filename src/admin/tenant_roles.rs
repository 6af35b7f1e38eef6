//! Roles that a tenant makes for itself.

use std::rc::Rc;

use serde_json::{Value, json};

use super::invariants::Check;
use super::{Change, Holder, Standing};
use crate::decide::access::Grant;
use crate::error::{Error, Result, error, listing};
use crate::model::limits;
use crate::model::names::{self, fold};
use crate::model::role::{Role, Rule, rules_json};
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::store::catalog::Rel;
use crate::store::locks;
use crate::store::records::{Binding, Invitation, TenantRole};
use crate::store::{roles, rows, subject, tree};

/// Whether a call expects the role to exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    New,
    Existing,
    Either,
}

fn describe(row: &TenantRole) -> Value {
    json!({"role": row.name, "permissions": serde_json::from_str::<Value>(&row.permissions).ok(), "inherits": row.inherits})
}

fn unknown(name: &str, scope: &Scope) -> Error {
    error!(Unknown, "{scope} has no role \"{name}\" of its own")
        .hint("A role of the model changes through rbac.apply.")
}

impl Change<'_> {
    /// Creates a role, or replaces its whole definition.
    pub fn define_role(
        &self,
        name: &str,
        scope: &Scope,
        rules: Vec<Rule>,
        inherits: &[&str],
        expect: Expect,
    ) -> Result<bool> {
        let (at, name) = (self.enter(scope, Operation::Roles)?, names::role_name(name)?);
        let old = rows::get::<TenantRole>(&[scope, &fold(&name).as_ref()])?;
        let name = old.as_ref().map_or(name, |old| old.name.clone());
        limits::TENANT_RULES.check(rules.len() + inherits.len())?;
        let permissions = &self.model.permissions;
        if let Some(reserved) =
            rules.iter().filter_map(|rule| permissions.exact(rule.pattern)).find(|p| !p.delegable)
        {
            return Err(error!(
                Denied,
                "permission denied to put {} in role \"{name}\"",
                permissions.name(reserved)
            )
            .detail("It is non-delegable, and a tenant's role never carries such a permission."));
        }
        let parents = inherits.iter().map(|parent| self.role(&at, parent)).collect::<Result<_>>()?;
        let role = Role::of_tenant(name.clone(), scope.clone(), rules, parents)?;
        if role.parents.iter().any(|parent| parent.includes(&role)) {
            return Err(error!(Invalid, "role \"{name}\" would inherit itself: that is a cycle"));
        }
        // A role that nobody holds hands out nothing yet, so it is enough to hold its rights now.
        let as_of_now = Grant { expires: self.now(), ..Grant::plain(&role, scope) };
        self.ask(&at, |delegate| delegate.may_hand_out(&as_of_now, &at.chain))?;
        let new = TenantRole {
            scope: scope.clone(),
            folded_name: fold(&name).into_owned(),
            permissions: rules_json(&role.rules, permissions).to_string(),
            inherits: role.parents.iter().map(|parent| parent.name.clone()).collect(),
            inherits_owners: role
                .parents
                .iter()
                .map(|p| p.owner.as_ref().map_or("", Scope::as_str).to_owned())
                .collect(),
            name,
        };
        match &old {
            Some(old) if *old == new => return Ok(false),
            Some(_) if expect == Expect::New => {
                return Err(error!(Invalid, "role \"{}\" already exists at {scope}", new.name)
                    .hint("Use rbac.alter_role."));
            }
            Some(_) => self.alter_role(&at, &role, &new)?,
            None if expect == Expect::Existing => return Err(unknown(&new.name, scope)),
            None => {
                self.require_free_name(&at, &new)?;
                rows::insert(self.latest, &new)?;
            }
        }
        self.log(&at, Some(&new.name), old.as_ref().map(describe), Some(describe(&new))).map(|()| true)
    }

    /// The roles at and below a scope. The global scope's are above every tenant's, so they are held still.
    fn roles_within(&self, at: &Standing) -> Result<Vec<TenantRole>> {
        locks::share_global(self.latest)?;
        tree::records_within(at.scope(), Rel::TenantRolesKey)
    }

    fn require_free_name(&self, at: &Standing, new: &TenantRole) -> Result<()> {
        let is_below = self.roles_within(at)?.iter().any(|other| other.folded_name == new.folded_name);
        if is_below || roles::find(&self.model, &new.name, &at.chain)?.is_some() {
            return Err(error!(Invalid, "the name \"{}\" is taken at {}", new.name, at.scope())
                .detail("The model has such a role, or a scope above or below this one does."));
        }
        Ok(())
    }

    /// The tenant roles that are `role` or inherit it.
    fn heirs(&self, at: &Standing, role: &Role) -> Result<Vec<Rc<Role>>> {
        let all = self
            .roles_within(at)?
            .into_iter()
            .map(|row| roles::stored(&self.model, &row.name, Some(&row.scope)));
        Ok(all.collect::<Result<Vec<_>>>()?.into_iter().filter(|heir| heir.includes(role)).collect())
    }

    fn bindings_of(&self, at: &Standing, roles: &[Rc<Role>]) -> Result<Vec<Binding>> {
        let mut bindings = tree::records_within::<Binding>(at.scope(), Rel::BindingsByScope)?;
        bindings.retain(|binding| {
            roles.iter().any(|role| role.owner == binding.role_owner && role.name == binding.role)
        });
        Ok(bindings)
    }

    fn invitations_to(&self, at: &Standing, roles: &[Rc<Role>]) -> Result<Vec<Invitation>> {
        let mut invitations = tree::records_within::<Invitation>(at.scope(), Rel::InvitationsByScope)?;
        invitations.retain(|offer| {
            roles.iter().any(|role| role.owner == offer.role_owner && role.name == offer.role)
        });
        Ok(invitations)
    }

    /// Altering a role takes its old rights from all who hold it, and hands them the new.
    fn alter_role(&self, at: &Standing, role: &Rc<Role>, new: &TenantRole) -> Result<()> {
        let heirs = self.heirs(at, role)?;
        // An invitation is accepted under its inviter's authority, who offered the old definition.
        for invitation in self.invitations_to(at, &heirs)? {
            let chain = tree::existing(&invitation.scope)?;
            self.ask(at, |delegate| delegate.may_hand_out(&Grant::plain(role, &invitation.scope), &chain))?;
        }
        let bindings = self.bindings_of(at, &heirs)?;
        let live = || bindings.iter().filter(|binding| binding.expires_at > self.now());
        let old_role = roles::stored(&self.model, &new.name, Some(&new.scope))?;
        self.ask(at, |delegate| delegate.may_take_away(&old_role, &at.chain))?;
        let mut losses = Vec::new();
        for binding in live().filter(|_| !self.is_system()) {
            let (held, chain) = (subject::grant_of(&self.model, binding)?, tree::existing(&binding.scope)?);
            self.ask(at, |delegate| {
                delegate.may_hand_out(&Grant { role: role.clone(), ..held.clone() }, &chain)
            })?;
            losses.push((Holder::of(binding)?, Grant { role: old_role.clone(), ..held }));
        }
        self.depriving(at, &losses, || rows::put(self.latest, new))?;

        // Reading the heirs again also holds them to the limit on depth.
        self.heirs(at, role)?;
        for binding in &bindings {
            let role = roles::stored(&self.model, &binding.role, binding.role_owner.as_ref())?;
            if !role.bindable_at(binding.scope.type_name()) || (binding.is_group && !role.requires.is_empty())
            {
                return Err(error!(
                    InUse,
                    "role \"{}\" could no longer be held as it is at {}", role.name, binding.scope
                )
                .detail("A role keeps the \"at\" and the \"requires\" of what it inherits."));
            }
            if !role.requires.is_empty() {
                let (user, scope, role) =
                    (binding.holder.clone(), binding.scope.clone(), binding.role.clone());
                self.check_later(Check::Requires { user, scope, role });
            }
        }
        Ok(())
    }

    pub fn drop_role(&self, name: &str, scope: &Scope) -> Result<bool> {
        let (at, name) = (self.enter(scope, Operation::Roles)?, names::role_name(name)?);
        let row =
            rows::get::<TenantRole>(&[scope, &fold(&name).as_ref()])?.ok_or_else(|| unknown(&name, scope))?;
        let role = roles::stored(&self.model, &name, Some(scope))?;
        self.ask(&at, |delegate| delegate.may_take_away(&role, &at.chain))?;
        let heirs = self.heirs(&at, &role)?.into_iter().filter(|heir| !heir.is(&role));
        let mut uses: Vec<String> = heirs.map(|heir| format!("role \"{}\" inherits it", heir.name)).collect();
        for binding in self.bindings_of(&at, std::slice::from_ref(&role))? {
            let holder = Holder::of(&binding)?;
            uses.push(format!("{} {} holds it at {}", holder.kind(), holder.name, binding.scope));
        }
        let offering = self.invitations_to(&at, std::slice::from_ref(&role))?;
        uses.extend(
            offering.iter().map(|invitation| format!("an invitation at {} offers it", invitation.scope)),
        );
        if !uses.is_empty() {
            return Err(error!(InUse, "role \"{}\" is still in use", role.name)
                .detail(format!("In use: {}.", listing(uses))));
        }
        rows::delete(self.latest, &row)?;
        self.log(&at, Some(&role.name), Some(describe(&row)), None).map(|()| true)
    }
}
