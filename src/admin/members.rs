//! Granting, revoking, setting and transferring roles, and the bootstrap binding.

use std::collections::BTreeSet;

use super::tracking::Users;
use super::{Among, Change, Edit, Holder, Standing, Terms};
use crate::cache::roles;
use crate::error::{Result, error, quoted};
use crate::model::audience::{Audience, IN_USE};
use crate::model::role::Role;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Membership};
use crate::store::{groups, locks, rows};

/// Whom a call names.
#[derive(Clone, Copy)]
pub enum Who<'a> {
    User(&'a str),
    /// The nearest group of this name, at or above the scope.
    Group(&'a str),
    Audience(Audience),
}

impl Who<'_> {
    fn operation(self) -> Operation {
        if matches!(self, Self::Audience(_)) { Operation::Publish } else { Operation::Grant }
    }
}

/// The oldest holder of `role`, or else of any. Where all ids are numbers, the lowest is the oldest account.
fn oldest(mut holders: Vec<Binding>, role: &str) -> Result<Option<String>> {
    let number = |binding: &Binding| binding.holder.parse::<i64>().ok();
    let (are_numbers, users) = (holders.iter().all(|binding| number(binding).is_some()), Users::all()?);
    holders.sort_by_key(|binding| {
        (binding.role != role, number(binding).filter(|_| are_numbers), binding.created_at)
    });
    let real = holders
        .into_iter()
        .map(|binding| Ok(Users::have(&users, &binding.holder, true)?.then_some(binding.holder)));
    real.filter_map(Result::transpose).next().transpose()
}

impl Change<'_> {
    pub fn holder(&self, at: &Standing, who: Who<'_>) -> Result<Holder> {
        match who {
            Who::User(id) => Holder::user(id),
            Who::Audience(Audience::Members) if at.scope().is_global() => {
                Err(error!(Invalid, "the global scope has no members").hint("Use the audience users."))
            }
            Who::Audience(audience) => Ok(Holder::audience(audience, at.chain.tenant())),
            Who::Group(name) => {
                // A global group's members are of every tenant, so it takes an administrator there to name one.
                let global = Chain::global();
                let sees_global =
                    self.ask_at(at, &global, |delegate| delegate.may(Operation::Grant, &global));
                let scopes = if sees_global.is_ok() { at.chain.all() } else { at.chain.local() };
                if groups::nearest(name, scopes)?.scope.is_global() {
                    locks::share_global(self.latest)?;
                }
                Ok(Holder::group(&groups::nearest(name, scopes)?))
            }
        }
    }

    /// The role that `name` means at a scope. One that belongs to the global scope is locked against change.
    pub fn role(&self, at: &Standing, name: &str) -> Result<std::rc::Rc<Role>> {
        let role = roles::visible(&self.model, name, &at.chain)?;
        if !role.lineage().any(|role| role.owner.as_ref().is_some_and(Scope::is_global)) {
            return Ok(role);
        }
        locks::share_global(self.latest)?;
        roles::visible(&self.model, name, &at.chain)
    }

    pub fn grant(&self, who: Who<'_>, role: &str, scope: &Scope, terms: &Terms) -> Result<bool> {
        let at = self.enter(scope, who.operation())?;
        let holder = self.holder(&at, who)?;
        if let Who::Audience(audience) = who {
            self.take_into_use(audience)?;
        }
        let binding = self.binding(&at, &holder, &*self.role(&at, role)?, terms)?;
        self.edit(&at, &holder, (Edit::ChangeRole, Among::Keys(&[binding.key()])), |held| {
            binding.add_to(held)
        })
    }

    fn take_into_use(&self, audience: Audience) -> Result<()> {
        let mark = Membership { member: IN_USE.to_owned(), is_group: true, group_id: audience.id() };
        let is_marked = || Ok(rows::get::<Membership>(&[&mark.member, &true, &mark.group_id])?.is_some());
        if !is_marked()? {
            locks::tenant(self.latest, &Scope::global())?;
        }
        if is_marked()? { Ok(()) } else { rows::insert(self.latest, &mark) }
    }

    /// With a resource or a selector in `only`, it takes just the binding that is narrowed in that way.
    pub fn revoke(&self, who: Who<'_>, role: &str, scope: &Scope, only: &Terms) -> Result<bool> {
        let at = self.enter(scope, who.operation())?;
        let role = &self.role(&at, role)?.name;
        // It is taken from every group of that name that has it here, wherever the group belongs.
        let mut holders = Vec::new();
        if let Who::Group(name) = who {
            for group in groups::named(name, at.chain.all())?.iter().map(Holder::group) {
                holders.extend(
                    rows::first::<Binding>(Rel::BindingsKey, &[&group.id, &true, scope, role])?
                        .map(|_| group),
                );
            }
        }
        if holders.is_empty() {
            holders.push(self.holder(&at, who)?);
        }
        let mut changed = false;
        for holder in &holders {
            let variants = self.variants(&at, holder, role, only)?;
            let keys: Option<Vec<_>> =
                variants.as_ref().map(|all| all.iter().map(|variant| (&**role, &**variant)).collect());
            let among = keys.as_deref().map_or(Among::Role(role), Among::Keys);
            let stays = |old: &Binding| {
                old.role != *role || variants.as_ref().is_some_and(|all| !all.contains(&old.variant))
            };
            changed |= self.edit(&at, holder, (Edit::ChangeRole, among), |held| held.retain(stays))?;
        }
        Ok(changed)
    }

    /// The variants that a binding narrowed as `only` can have: its own, or a manifest's. `None` is all.
    fn variants(
        &self,
        at: &Standing,
        holder: &Holder,
        role: &str,
        only: &Terms,
    ) -> Result<Option<BTreeSet<String>>> {
        if only.resource.is_none() && only.selector.is_none() {
            return Ok(None);
        }
        let names = self.manifests_of(at, holder, role)?;
        let manifests = names.iter().cloned().map(Some).chain([None]);
        Ok(Some(manifests.map(|manifest| Terms { manifest, ..only.clone() }.variant(&self.model)).collect()))
    }

    pub fn set_role(&self, user: &str, role: &str, scope: &Scope) -> Result<bool> {
        let (at, holder) = (self.enter(scope, Operation::Grant)?, Holder::user(user)?);
        let binding = self.plain_binding(&at, &holder, &*self.role(&at, role)?)?;
        self.edit(&at, &holder, (Edit::ChangeRole, Among::All), |held| binding.replace_all(held))
    }

    /// Gives `binding`, in place of the holder's other roles where a member has only one.
    fn give(&self, at: &Standing, holder: &Holder, binding: Binding) -> Result<bool> {
        let is_single = self.model.scopes.of(at.scope())?.one_role_per_member;
        self.edit(at, holder, (Edit::ChangeRole, Among::All), |held| {
            held.retain(|old| !is_single || old.role == binding.role);
            binding.add_unless_outlasted(held);
            held.iter_mut()
                .filter(|new| new.has_key_of(&binding))
                .for_each(|new| new.is_bootstrap |= binding.is_bootstrap);
        })
    }

    pub fn transfer(&self, role: &str, recipient: &str, scope: &Scope, keep: Option<&str>) -> Result<bool> {
        let at = self.enter(scope, Operation::Transfer)?;
        let (role, recipient) = (self.role(&at, role)?, Holder::user(recipient)?);
        let given = self.binding_to_transfer(&at, &role)?;
        let giver = Holder::user(&given.holder)?;
        if giver == recipient {
            return Err(error!(
                Invalid,
                "{} cannot transfer role \"{}\" to themselves",
                quoted(&giver.name),
                role.name
            ));
        }
        if !Users::have(&Users::all()?, &recipient.id, true)? {
            return Err(error!(
                Invariant,
                "role \"{}\" cannot be transferred to {}",
                role.name,
                quoted(&recipient.id)
            )
            .detail("No row in the tracked table of users has that id."));
        }
        let terms = Terms { expires_at: Some(given.expires_at), ..Terms::default() };
        let binding = |holder: &Holder, role: &Role| {
            Ok(Binding { by_system: false, ..self.binding(&at, holder, role, &terms)? })
        };
        let kept = keep.map(|name| binding(&giver, &*self.role(&at, name)?)).transpose()?;
        if kept.as_ref().is_some_and(|kept| kept.role == role.name) {
            return Err(error!(Invalid, "keep_role is the role that is being transferred")
                .hint("Use rbac.grant_role to share a role."));
        }
        // The giver goes first, so that a tracked table's own unique index never sees two holders.
        self.edit(&at, &giver, (Edit::GiveUp, Among::All), |held| {
            held.retain(|old| old.role != role.name);
            let is_new = |kept: &&Binding| {
                !held.iter().any(|old| old.has_key_of(kept) && old.expires_at >= kept.expires_at)
            };
            kept.as_ref().filter(is_new).into_iter().for_each(|kept| kept.add_to(held));
        })?;
        self.give(&at, &recipient, binding(&recipient, &role)?)?;
        Ok(true)
    }

    /// The actor's own binding of `role`. For the system, it is that of the role's one holder.
    fn binding_to_transfer(&self, at: &Standing, role: &Role) -> Result<Binding> {
        let gives = |binding: &Binding| {
            let is_actors = self.actor.user().is_none_or(|user| user == binding.holder);
            !binding.is_group
                && !binding.is_narrowed()
                && binding.is_live()
                && binding.has_started()
                && is_actors
        };
        let held = rows::filter(Rel::BindingsByScope, &[at.scope(), &role.name], gives)?;
        let (name, scope) = (&role.name, at.scope());
        match held.iter().max_by_key(|binding| binding.expires_at) {
            Some(longest) if held.iter().all(|binding| binding.holder == longest.holder) => {
                Ok(longest.clone())
            }
            _ if self.is_system() => {
                Err(error!(Invalid, "role \"{name}\" does not have exactly one holder at {scope}")
                    .hint("Call rbac.act_as to say who gives it up."))
            }
            _ => Err(error!(Denied, "permission denied to transfer role \"{name}\" at {scope}")
                .detail("You do not hold it there directly and unnarrowed.")),
        }
    }

    pub fn bootstrap(&self, user: Option<&str>, role: &str, scope: &Scope) -> Result<bool> {
        let at = self.enter_exempt(scope)?;
        let role = self.role(&at, role)?;
        let mut holders = rows::filter(Rel::BindingsByScope, &[scope], Binding::is_full)?;
        if let Some(first) = holders.iter().find(|binding| binding.is_bootstrap && binding.role == role.name)
        {
            if user.is_none_or(|user| user == first.holder) {
                return Ok(false);
            }
            return Err(error!(
                Invariant,
                "role \"{}\" at {scope} already has its bootstrap binding", role.name
            )
            .detail(format!("{} holds it.", quoted(&first.holder))));
        }
        // Holders of the role itself come first, then those of the next level down, each oldest first.
        let lower = self
            .model
            .ranked_roles()
            .into_iter()
            .filter(|other| other.level < role.level && other.bindable_at(scope.type_name()));
        let next_level = lower.map(|other| other.level).max();
        let is_next = |name: &str| {
            self.model.find_role(name).is_some_and(|held| held.ranked && Some(held.level) == next_level)
        };
        holders.retain(|binding| binding.role == role.name || is_next(&binding.role));
        let oldest = if user.is_none() { oldest(holders, &role.name)? } else { None };
        let Some(holder) = user.or(oldest.as_deref()).map(Holder::user).transpose()? else {
            return Ok(false);
        };
        self.give(&at, &holder, Binding { is_bootstrap: true, ..self.plain_binding(&at, &holder, &role)? })
    }
}
