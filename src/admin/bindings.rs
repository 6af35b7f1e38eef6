//! The one place where bindings change. Whatever the route, [`Change::edit`] applies the delegation rules, queues
//! the invariants, writes through to a tracked table, and logs.

use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::{Value, json};

use super::invariants::{self, Check};
use super::tracking::Members;
use super::{Change, Standing};
use crate::decide::access::Grant;
use crate::decide::delegation::Touch;
use crate::error::{Result, error, listing, quoted};
use crate::model::names::{self, fold};
use crate::model::permission::Resource;
use crate::model::role::Role;
use crate::model::selector::Selector;
use crate::model::time::Instant;
use crate::pg::snapshot;
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::{Binding, Group};
use crate::store::{groups, rows, subject, token};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub id: String,
    pub is_group: bool,
    /// The user's id, or the group's name.
    pub name: String,
}

impl Holder {
    pub fn user(id: &str) -> Result<Self> {
        Ok(Self { id: names::opaque("user id", id)?.to_owned(), is_group: false, name: id.to_owned() })
    }

    pub fn group(group: &Group) -> Self {
        Self { id: group.id.clone(), is_group: true, name: group.name.clone() }
    }

    pub fn of(binding: &Binding) -> Result<Self> {
        if binding.is_group {
            Ok(Self::group(&groups::by_id(&binding.holder)?))
        } else {
            Self::user(&binding.holder)
        }
    }

    /// The user, or every user in the group.
    pub fn users(&self) -> Result<BTreeSet<String>> {
        if self.is_group { groups::users(&self.id) } else { Ok(BTreeSet::from([self.id.clone()])) }
    }

    pub(super) fn losing(&self, grants: Vec<Grant>) -> Vec<(Self, Grant)> {
        grants.into_iter().map(|grant| (self.clone(), grant)).collect()
    }

    pub fn kind(&self) -> &'static str {
        if self.is_group { "group" } else { "user" }
    }
}

/// What narrows a new binding.
#[derive(Clone, Default)]
pub struct Terms {
    pub resource: Option<Resource>,
    pub selector: Option<Selector>,
    pub manifest: Option<String>,
    pub expires_at: Option<Instant>,
}

/// What an edit is to its holder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Edit {
    ChangeRole,
    Remove,
    /// The giver's side of a transfer, which `change_own_role` does not apply to.
    GiveUp,
    /// Dropping what has lost its required role.
    Cleanup,
}

pub fn require_bindable(role: &Role, at: &Standing) -> Result<()> {
    if role.bindable_at(at.scope().type_name()) {
        return Ok(());
    }
    Err(error!(Invalid, "role \"{}\" cannot be bound at {}", role.name, at.scope())
        .detail(format!("It can be bound at: {}.", listing(role.at.iter().flatten()))))
}

impl Standing {
    /// The table that a change to users' bindings here has to be written to, unless it came from there.
    pub(super) fn table_to_write_through(&self) -> Result<Option<Members>> {
        if self.follows_rows { Ok(None) } else { Members::of_type(self.scope().type_name()) }
    }
}

impl Binding {
    pub fn has_key_of(&self, other: &Self) -> bool {
        self.role == other.role && self.variant == other.variant
    }

    /// Adds this binding to a holder's, or renews the one with the same key.
    pub fn add_to(self, held: &mut Vec<Self>) {
        match held.iter_mut().find(|old| old.has_key_of(&self)) {
            Some(old) if old.expires_at == self.expires_at && (old.by_system || !self.by_system) => {}
            Some(old) => {
                let reason = self.reason.or(old.reason.take());
                *old = Self { created_at: old.created_at, is_bootstrap: old.is_bootstrap, reason, ..self };
            }
            None => held.push(self),
        }
    }

    /// Makes this binding the holder's only one.
    pub fn replace_all(self, held: &mut Vec<Self>) {
        held.retain(|old| old.has_key_of(&self));
        self.add_to(held);
    }

    pub fn json(&self) -> Value {
        let optional = [
            ("resource", json!(self.resource)),
            ("selector", json!(self.selector)),
            ("manifest", json!(self.manifest)),
            ("expires_at", json!(self.expires_at.finite().map(|at| at.to_string()))),
            ("by_system", json!(self.by_system.then_some(true))),
            ("bootstrap", json!(self.is_bootstrap.then_some(true))),
        ];
        [("role", json!(self.role))]
            .into_iter()
            .chain(optional)
            .filter(|(_, value)| !value.is_null())
            .collect()
    }
}

impl Change<'_> {
    /// A new binding, not yet stored.
    pub fn binding(&self, at: &Standing, holder: &Holder, role: &Role, terms: &Terms) -> Result<Binding> {
        require_bindable(role, at)?;
        if holder.is_group && (role.max_holders.is_some() || !role.requires.is_empty()) {
            return Err(error!(Invariant, "a group cannot hold role \"{}\"", role.name)
                .detail("A role with max_holders or requires is held by users directly."));
        }
        let resource = terms.resource.map(|resource| self.model.permissions.resource_name(resource));
        let key = (resource.map(fold), terms.selector.as_ref().map(Selector::identity), &terms.manifest);
        Ok(Binding {
            holder: holder.id.clone(),
            is_group: holder.is_group,
            scope: at.scope().clone(),
            role: role.name.clone(),
            variant: if key == (None, None, &None) {
                String::new()
            } else {
                token::hash(&json!(key).to_string())
            },
            role_owner: role.owner.clone(),
            resource: resource.map(str::to_owned),
            selector: terms.selector.as_ref().map(Selector::to_string),
            manifest: terms.manifest.clone(),
            expires_at: terms.expires_at.unwrap_or(Instant::NEVER),
            by_system: self.is_system() && !holder.is_group,
            is_bootstrap: false,
            created_at: super::audit::next_moment(),
            reason: self.reason.map(str::to_owned),
        })
    }

    pub fn plain_binding(&self, at: &Standing, holder: &Holder, role: &Role) -> Result<Binding> {
        self.binding(at, holder, role, &Terms::default())
    }

    pub fn held_by(&self, at: &Standing, holder: &Holder) -> Result<Vec<Binding>> {
        rows::find(Rel::BindingsKey, &[&holder.id, &holder.is_group, at.scope()])
    }

    /// Changes one holder's bindings at one scope to what `alter` makes of them. Returns whether they differ.
    pub fn edit(
        &self,
        at: &Standing,
        holder: &Holder,
        edit: Edit,
        alter: impl FnOnce(&mut Vec<Binding>),
    ) -> Result<bool> {
        let before = self.held_by(at, holder)?;
        let mut after = before.clone();
        alter(&mut after);
        let added: Vec<&Binding> = after.iter().filter(|new| !before.contains(new)).collect();
        let taken: Vec<&Binding> = before.iter().filter(|old| !after.contains(old)).collect();
        let grants = |bindings: &[&Binding]| -> Result<Vec<Grant>> {
            bindings.iter().map(|binding| subject::grant_of(&self.model, binding)).collect()
        };
        let (gained, lost) = (grants(&added)?, grants(&taken)?);

        if !holder.is_group {
            let touch = if edit == Edit::ChangeRole { Touch::ChangeRole } else { Touch::Other };
            self.may_touch(at, &holder.id, &at.chain, touch)?;
        } else if !gained.is_empty() {
            self.may_enrich_group(at, &holder.id)?;
        }
        gained
            .iter()
            .try_for_each(|grant| self.ask(at, |delegate| delegate.may_hand_out(grant, &at.chain)))?;
        if added.is_empty() && taken.is_empty() {
            return Ok(false);
        }
        if let Some(protected) = taken.iter().find(|old| old.is_bootstrap) {
            let (who, role, scope) = (quoted(&holder.name), &protected.role, at.scope());
            return Err(error!(
                Invariant,
                "the role \"{role}\" of {who} at {scope} can never be changed or removed"
            )
            .detail("It is the bootstrap binding."));
        }

        let write = || {
            let gone = taken.iter().filter(|old| !added.iter().any(|new| new.has_key_of(old)));
            gone.into_iter().try_for_each(|old| rows::delete(self.latest, *old))?;
            added.iter().try_for_each(|new| rows::put(self.latest, *new))
        };
        if holder.is_group {
            self.depriving(at, &holder.losing(lost), write)?;
        } else {
            self.guard_invariants(at, &holder.id, edit, &gained, &lost)?;
            write()?;
            if let Some(members) = at.table_to_write_through()? {
                added.iter().try_for_each(|binding| members.require_expressible(binding))?;
                // The table's own key would refuse a second row at once, and not say why.
                invariants::one_role(self, &holder.id, at.scope(), &after)?;
                members.write_change(self, (at.scope(), &holder.id), &before, &after)?;
            }
        }
        let state = |bindings: &[Binding]| json!({holder.kind(): holder.name, "bindings": bindings.iter().map(Binding::json).collect::<Value>()});
        self.log(at, Some(&holder.name), Some(state(&before)), Some(state(&after)))?;
        Ok(true)
    }

    /// Giving a role to one's own group changes one's own role.
    pub(super) fn may_enrich_group(&self, at: &Standing, group: &str) -> Result<()> {
        match at.authority.as_ref().filter(|_| !self.model.rules.change_own_role) {
            Some(own) if groups::users(group)?.contains(&own.user) => {
                self.may_touch(at, &own.user, &at.chain, Touch::ChangeRole)
            }
            _ => Ok(()),
        }
    }

    /// Takes the locks, and queues the checks, that a change to a user's bindings needs. It runs before the write.
    fn guard_invariants(
        &self,
        at: &Standing,
        user: &str,
        edit: Edit,
        gained: &[Grant],
        lost: &[Grant],
    ) -> Result<()> {
        let (scope, owned) = (at.scope(), || user.to_owned());
        let is_required = |role: &Rc<Role>| self.model.required.contains(&role.name);
        if lost.iter().any(|grant| is_required(&grant.role)) {
            if scope.is_global() {
                locks::user(self.latest, user, Mode::Exclusive)?;
            }
            // Renewing a required role that has expired must not bring back what went with it.
            if edit != Edit::Cleanup
                && !gained.is_empty()
                && lost.iter().any(|grant| grant.expires <= snapshot::statement_start())
            {
                invariants::remove_orphans(self, user)?;
            }
            self.check_later(Check::Orphans { user: owned() });
        }
        for grant in lost.iter().filter(|grant| !grant.is_narrowed() && grant.expires == Instant::NEVER) {
            if let Some(least) = grant.role.min_holders
                && invariants::count_holders(scope, &grant.role.name, least, Binding::is_full)? >= least
            {
                self.check_later(Check::Minimum { scope: scope.clone(), role: grant.role.name.clone() });
            }
        }
        if !gained.is_empty() {
            locks::user(self.latest, user, Mode::Shared)?;
            self.check_later(Check::Member { user: owned(), scope: scope.clone() });
        }
        for grant in gained.iter().filter(|grant| !grant.role.requires.is_empty()) {
            self.check_later(Check::Requires {
                user: owned(),
                scope: scope.clone(),
                role: grant.role.name.clone(),
            });
        }
        Ok(())
    }
}
