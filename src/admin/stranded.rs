//! Finding what is stored that a new model would leave without meaning, or in breach of an invariant.
//!
//! The new model is not the stored one yet, so nothing here may put it through the cache.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Holder, invariants, references, requirements};
use crate::cache::roles;
use crate::error::{Result, error, listing, quoted};
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::names::fold;
use crate::model::role::{Role, Terms};
use crate::model::scope::Scope;
use crate::pg::{self, snapshot};
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Invitation, Key, StoredScope, TenantRole};
use crate::store::{groups, rows};

/// Something that would be in the way, had it not expired. It is deleted instead.
pub enum Spent {
    Binding(Binding),
    Invitation(Invitation),
    Key(Key),
}

/// For each change that cannot be made, what stands in its way.
#[derive(Default)]
pub struct Obstacles(BTreeMap<String, Vec<String>>);

impl Obstacles {
    pub fn add(&mut self, change: String, user: impl FnOnce() -> Result<String>) -> Result<()> {
        let users = self.0.entry(change).or_default();
        // Past those that are shown, only the count matters.
        users.push(if users.len() < 20 { user()? } else { String::new() });
        Ok(())
    }

    pub fn into_result(self) -> Result<()> {
        let Some(first) = self.0.keys().next() else { return Ok(()) };
        let lines =
            self.0.iter().take(50).map(|(change, users)| format!("Cannot {change}: {}.", listing(users)));
        Err(error!(InUse, "cannot {first}, because it is still in use")
            .detail(lines.collect::<Vec<_>>().join("\n"))
            .hint("Remove or change those first. To rename a role, use rbac.rename_role."))
    }
}

pub fn require_none(old: &Model, new: &Model) -> Result<Vec<Spent>> {
    let (tenant_roles, obstacles, spent) = Default::default();
    let mut survey = Survey { old, new, tenant_roles, obstacles, spent };
    survey.scopes()?;
    survey.compile_tenant_roles()?;
    survey.bindings()?;
    survey.homes()?;
    let now = snapshot::statement_start();
    rows::each(Rel::KeysKey, &[], |key: Key| {
        let dropped = key.permissions.iter().flatten().find(|name| new.permissions.pattern(name).is_err());
        let (change, user) = (
            dropped.map(|name| format!("drop permission {name}")),
            format!("key {} at {}", quoted(&key.name), key.scope),
        );
        survey.note(change, key.expires_at > now, || Ok(user), || Spent::Key(key))
    })?;
    rows::each(Rel::InvitationsKey, &[], |offer: Invitation| {
        let change = survey.role_at(&offer.role, offer.role_owner.as_ref(), &offer.scope).err().flatten();
        let user = format!("the invitation of {} at {}", offer.email, offer.scope);
        // A tenant may have altered its role so that the invitation cannot be accepted as it is.
        let fits = |role: Rc<Role>| role.bindable_at(offer.scope.type_name());
        let is_live = offer.is_in_use(now)
            && (change.is_none() || fits(roles::stored(old, &offer.role, offer.role_owner.as_ref())?));
        survey.note(change, is_live, || Ok(user), || Spent::Invitation(offer))
    })?;
    references::survey(old, new, &mut survey.obstacles)?;
    survey.obstacles.into_result().map(|()| survey.spent)
}

struct Survey<'a> {
    old: &'a Model,
    new: &'a Model,
    /// Those that compile under the new model, by scope and folded name. They have no rules, which can be large.
    tenant_roles: BTreeMap<(Scope, String), Rc<Role>>,
    obstacles: Obstacles,
    spent: Vec<Spent>,
}

impl Survey<'_> {
    /// Notes what stands in the way of `change`, if there is one. Returns true, for a scan to go on.
    fn note(
        &mut self,
        change: Option<String>,
        is_live: bool,
        user: impl FnOnce() -> Result<String>,
        spent: impl FnOnce() -> Spent,
    ) -> Result<bool> {
        match change {
            Some(change) if is_live => self.obstacles.add(change, user)?,
            Some(_) => self.spent.push(spent()),
            None => {}
        }
        Ok(true)
    }

    fn scopes(&mut self) -> Result<()> {
        let unharmed = self.old.scopes.all().iter().all(|old| {
            let new = self.new.scopes.find(&old.name);
            new.is_some_and(|new| {
                new.name == old.name
                    && new.id == old.id
                    && old.parents.iter().all(|p| new.parents.contains(p))
            })
        });
        if unharmed {
            return Ok(());
        }
        rows::each(Rel::ScopesKey, &[], |stored: StoredScope| {
            let (name, parent) = (stored.scope.type_name(), stored.parent.type_name());
            let change = match self.new.scopes.find(name) {
                None => format!("drop scope type {name}"),
                Some(new) if new.name != name => format!("respell scope type {name} as {}", new.name),
                Some(new) if new.id != self.old.scopes.get(name)?.id => {
                    format!("change the id of scope type {name}")
                }
                Some(new) if !new.parents.iter().any(|p| p == parent) => {
                    format!("remove parent {parent} from scope type {name}")
                }
                Some(_) => return Ok(true),
            };
            self.obstacles.add(change, || Ok(format!("scope {}", stored.scope))).map(|()| true)
        })
    }

    fn find_role(&self, name: &str, owner: Option<&Scope>) -> Option<Rc<Role>> {
        match owner {
            Some(owner) => self.tenant_roles.get(&(owner.clone(), fold(name).into_owned())).cloned(),
            None => self.new.find_role(name).cloned(),
        }
    }

    fn compile_tenant_roles(&mut self) -> Result<()> {
        let mut waiting = roles::outlines(&[])?;
        let (old, new) = (&self.old.permissions, &self.new.permissions);
        let drops_names = old.all().iter().any(|permission| new.find(old.name(*permission)).is_none())
            || old.resources().any(|name| new.resource(name).is_err());
        loop {
            let is_ready = |row: &TenantRole| {
                row.parents()
                    .all(|(name, owner)| owner.is_none() || self.find_role(name, owner.as_ref()).is_some())
            };
            let ready: Vec<TenantRole>;
            (ready, waiting) = waiting.into_iter().polling().partition(is_ready);
            if ready.is_empty() {
                // Any that are left inherit a role that has been reported.
                return Ok(());
            }
            for row in ready {
                let dropped = if drops_names { pg::scratch(|| self.dropped_permission(&row))? } else { None };
                match dropped.map_or_else(|| self.compile(&row), Err) {
                    Ok(role) => drop(self.tenant_roles.insert((row.scope, row.folded_name), role)),
                    Err(change) => self
                        .obstacles
                        .add(change, || Ok(format!("role \"{}\" of {}", row.name, row.scope)))?,
                }
            }
        }
    }

    /// The change that breaks a tenant's role's own rules, if any does.
    fn dropped_permission(&self, outline: &TenantRole) -> Result<Option<String>> {
        let Some(row) = rows::get::<TenantRole>(&[&outline.scope, &outline.folded_name])? else {
            return Ok(None);
        };
        let Terms { rules, except } = roles::stored_terms(self.old, &row)?;
        let mut names = rules
            .iter()
            .map(|rule| rule.pattern)
            .chain(except)
            .map(|pattern| self.old.permissions.pattern_name(pattern));
        Ok(names
            .find(|name| self.new.permissions.pattern(name).is_err())
            .map(|name| format!("drop permission {name}")))
    }

    /// The role under the new model, or the change that breaks it.
    fn compile(&self, row: &TenantRole) -> std::result::Result<Rc<Role>, String> {
        let parent = |(name, owner): (&str, Option<Scope>)| {
            self.find_role(name, owner.as_ref()).ok_or(format!("drop role \"{name}\""))
        };
        let parents = row.parents().map(parent).collect::<std::result::Result<_, _>>()?;
        Role::of_tenant(row.name.clone(), row.scope.clone(), Terms::default(), parents)
            .map_err(|cause| format!("change what is inherited ({cause})"))
    }

    /// The role under the new model, or the change that keeps it from being bound at `scope`. For a tenant's role that
    /// does not compile, that has been reported.
    fn role_at(
        &self,
        name: &str,
        owner: Option<&Scope>,
        scope: &Scope,
    ) -> std::result::Result<Rc<Role>, Option<String>> {
        match self.find_role(name, owner) {
            Some(role) if role.bindable_at(scope.type_name()) => Ok(role),
            Some(_) => Err(Some(format!("remove {} from the \"at\" of role \"{name}\"", scope.type_name()))),
            None => Err(owner.is_none().then(|| format!("drop role \"{name}\""))),
        }
    }

    /// Bindings come in the order of their key, so a holder's at one scope come together, role by role.
    fn bindings(&mut self) -> Result<()> {
        let (mut last, mut holders) = (None::<Binding>, BTreeMap::<_, i32>::new());
        rows::each(Rel::BindingsKey, &[], |binding: Binding| {
            let (name, scope) = (&binding.role, &binding.scope);
            let user = || {
                Holder::of(&binding)
                    .map(|holder| format!("{} {} at {scope}", holder.kind(), quoted(&holder.name)))
            };
            let role = match self.role_of(&binding) {
                Ok(role) if !binding.is_group && binding.is_live() => role,
                other => {
                    return self.note(other.err().flatten(), binding.is_live(), user, || {
                        Spent::Binding(binding.clone())
                    });
                }
            };
            let earlier =
                last.as_ref().filter(|last| (&last.holder, &last.scope) == (&binding.holder, scope));
            if earlier.is_some_and(|earlier| earlier.role == *name) {
                return Ok(true);
            }
            // Under a limit that they had already, bindings may be there for different times.
            let has_one_role =
                |model: &Model| model.scopes.of(scope).is_ok_and(|kind| kind.one_role_per_member);
            if earlier.is_some() && has_one_role(self.new) && !has_one_role(self.old) {
                self.obstacles.add(format!("set one_role_per_member on {}", scope.type_name()), user)?;
            }
            // A binding whose required role has merely expired is dormant, and in nobody's way.
            for required in &role.requires {
                let spelled = self.old.find_role(required).map_or(required, |old| &old.name);
                if !pg::scratch(|| requirements::is_met(spelled, &binding.holder, scope, |_| true))? {
                    self.obstacles.add(format!("make role \"{name}\" require \"{required}\""), user)?;
                }
            }
            let earlier_most = self.old.find_role(name).and_then(|old| old.max_holders);
            if let Some(most) =
                role.max_holders.filter(|most| earlier_most.is_none_or(|earlier| *most < earlier))
            {
                *holders.entry((scope.clone(), name.clone(), most)).or_default() += 1;
            }
            last = Some(binding);
            Ok(true)
        })?;
        for ((scope, name, most), count) in holders.into_iter().filter(|((.., most), count)| count > most) {
            self.obstacles.add(format!("limit role \"{name}\" to {most} holders"), || {
                Ok(format!("{count} hold it at {scope}"))
            })?;
        }
        Ok(())
    }

    /// As [`Survey::role_at`], for all that a binding needs by itself.
    fn role_of(&self, binding: &Binding) -> std::result::Result<Rc<Role>, Option<String>> {
        if let Some(resource) =
            binding.resource.as_ref().filter(|name| self.new.permissions.resource(name).is_err())
        {
            return Err(Some(format!("drop resource {resource}")));
        }
        let role = self.role_at(&binding.role, binding.role_owner.as_ref(), &binding.scope)?;
        if binding.is_group && (role.max_holders.is_some() || !role.requires.is_empty()) {
            return Err(Some(format!("give role \"{}\" max_holders or requires", binding.role)));
        }
        if binding.audience().is_some() && self.new.duties(&role).next().is_some() {
            return Err(Some(format!("give role \"{}\" an exclusion", binding.role)));
        }
        Ok(role)
    }

    fn homes(&mut self) -> Result<()> {
        if !self.new.rules.global_needs_home || self.old.rules.global_needs_home {
            return Ok(());
        }
        let global = Scope::global();
        let mut users = Holder::users_of(&rows::find(Rel::BindingsByScope, &[&global])?)?;
        for group in groups::of_scope(&global)? {
            users.extend(groups::members(&group.id, false)?);
        }
        for user in users {
            if !invariants::is_at_home_globally(&user)? {
                self.obstacles.add("set global_needs_home".to_owned(), || {
                    Ok(format!("user {} at global", quoted(&user)))
                })?;
            }
        }
        Ok(())
    }
}
