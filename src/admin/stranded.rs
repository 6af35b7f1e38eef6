//! Finding what is stored that a new model would leave without meaning, or in breach of an invariant.
//!
//! The new model is not the stored one yet, so nothing here may put it through the cache.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::{Holder, invariants, references};
use crate::error::{Result, error, listing, quoted};
use crate::model::Model;
use crate::model::names::fold;
use crate::model::role::Role;
use crate::model::scope::Scope;
use crate::pg::snapshot;
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Invitation, Key, StoredScope, TenantRole};
use crate::store::{roles, rows};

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

pub fn require_none(old: &Model, new: &Model) -> Result<()> {
    let mut survey = Survey { old, new, tenant_roles: BTreeMap::new(), obstacles: Obstacles::default() };
    survey.scopes()?;
    survey.compile_tenant_roles()?;
    survey.bindings()?;
    for key in rows::all::<Key>()? {
        for name in key.permissions.iter().flatten().filter(|name| new.permissions.pattern(name).is_err()) {
            survey.obstacles.add(format!("drop permission {name}"), || {
                Ok(format!("key {} at {}", quoted(&key.name), key.scope))
            })?;
        }
    }
    for invitation in rows::all::<Invitation>()? {
        let user = || Ok(format!("the invitation of {} at {}", invitation.email, invitation.scope));
        survey.role_at(&invitation.role, invitation.role_owner.as_ref(), &invitation.scope, &user)?;
    }
    references::survey(old, new, &mut survey.obstacles)?;
    survey.obstacles.into_result()
}

struct Survey<'a> {
    old: &'a Model,
    new: &'a Model,
    /// Those that compile under the new model, by scope and folded name.
    tenant_roles: BTreeMap<(Scope, String), Rc<Role>>,
    obstacles: Obstacles,
}

impl Survey<'_> {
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
        let mut waiting = rows::all::<TenantRole>()?;
        loop {
            let is_ready = |row: &TenantRole| {
                row.parents()
                    .all(|(name, owner)| owner.is_none() || self.find_role(name, owner.as_ref()).is_some())
            };
            let ready: Vec<TenantRole>;
            (ready, waiting) = waiting.into_iter().partition(is_ready);
            if ready.is_empty() {
                // Any that are left inherit a role that has been reported.
                return Ok(());
            }
            for row in ready {
                match self.compile(&row) {
                    Ok(role) => drop(self.tenant_roles.insert((row.scope, row.folded_name), role)),
                    Err(change) => self
                        .obstacles
                        .add(change, || Ok(format!("role \"{}\" of {}", row.name, row.scope)))?,
                }
            }
        }
    }

    /// The role under the new model, or the change that breaks it.
    fn compile(&self, row: &TenantRole) -> std::result::Result<Rc<Role>, String> {
        if self.new.find_role(&row.name).is_some() {
            return Err(format!("add role \"{}\"", row.name));
        }
        let rules = roles::stored_rules(self.new, row).map_err(|cause| {
            let old_rules = roles::stored_rules(self.old, row).unwrap_or_default();
            let mut names = old_rules.iter().map(|rule| self.old.permissions.pattern_name(rule.pattern));
            format!(
                "drop permission {}",
                names.find(|name| self.new.permissions.pattern(name).is_err()).unwrap_or(cause.message)
            )
        })?;
        let parent = |(name, owner): (&str, Option<Scope>)| {
            self.find_role(name, owner.as_ref()).ok_or(format!("drop role \"{name}\""))
        };
        let parents = row.parents().map(parent).collect::<std::result::Result<_, _>>()?;
        Role::of_tenant(row.name.clone(), row.scope.clone(), rules, parents)
            .map_err(|cause| format!("change what is inherited ({cause})"))
    }

    /// The role under the new model, if it still exists and can be bound at `scope`.
    fn role_at(
        &mut self,
        name: &str,
        owner: Option<&Scope>,
        scope: &Scope,
        user: &dyn Fn() -> Result<String>,
    ) -> Result<Option<Rc<Role>>> {
        match self.find_role(name, owner) {
            Some(role) if role.bindable_at(scope.type_name()) => return Ok(Some(role)),
            Some(_) => self
                .obstacles
                .add(format!("remove {} from the \"at\" of role \"{name}\"", scope.type_name()), user)?,
            None if owner.is_none() => self.obstacles.add(format!("drop role \"{name}\""), user)?,
            None => {}
        }
        Ok(None)
    }

    /// Bindings come in the order of their key, so each holder's are judged together.
    fn bindings(&mut self) -> Result<()> {
        let (mut own, mut holders) = (Vec::<Binding>::new(), BTreeMap::new());
        rows::each(Rel::BindingsKey, &[], |binding: Binding| {
            if own
                .last()
                .is_some_and(|last| (&last.holder, last.is_group) != (&binding.holder, binding.is_group))
            {
                self.holder(&std::mem::take(&mut own), &mut holders)?;
            }
            own.push(binding);
            Ok(true)
        })?;
        self.holder(&own, &mut holders)?;
        for ((scope, name, most), count) in holders.into_iter().filter(|((.., most), count)| count > most) {
            self.obstacles.add(format!("limit role \"{name}\" to {most} holders"), || {
                Ok(format!("{count} hold it at {scope}"))
            })?;
        }
        Ok(())
    }

    fn holder(&mut self, own: &[Binding], holders: &mut BTreeMap<(Scope, String, i32), i32>) -> Result<()> {
        let is_live = |binding: &Binding| binding.expires_at > snapshot::statement_start();
        let mut seen = BTreeSet::new();
        for binding in own {
            let (name, scope) = (&binding.role, &binding.scope);
            let user = || {
                Holder::of(binding)
                    .map(|holder| format!("{} {} at {scope}", holder.kind(), quoted(&holder.name)))
            };
            if let Some(resource) =
                binding.resource.as_ref().filter(|name| self.new.permissions.resource(name).is_err())
            {
                self.obstacles.add(format!("drop resource {resource}"), user)?;
            }
            let Some(role) = self.role_at(name, binding.role_owner.as_ref(), scope, &user)? else { continue };
            if binding.is_group && (role.max_holders.is_some() || !role.requires.is_empty()) {
                self.obstacles.add(format!("give role \"{name}\" max_holders or requires"), user)?;
            }
            if binding.is_group || !is_live(binding) || !seen.insert((scope, name)) {
                continue;
            }
            // A binding whose required role has merely expired is dormant, and in nobody's way.
            if let Some(required) = invariants::unmet(&role, scope, own, |_| true)? {
                self.obstacles.add(format!("make role \"{name}\" require \"{required}\""), user)?;
            }
            if let Some(most) = role.max_holders {
                *holders.entry((scope.clone(), name.clone(), most)).or_default() += 1;
            }
            let is_single = self.new.scopes.of(scope).is_ok_and(|kind| kind.one_role_per_member);
            if is_single && seen.iter().any(|(at, other)| *at == scope && *other != name) {
                self.obstacles.add(format!("set one_role_per_member on {}", scope.type_name()), user)?;
            }
        }
        Ok(())
    }
}
