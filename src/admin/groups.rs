//! Creating groups, and changing who is in them.

use serde_json::json;

use super::invariants::Check;
use super::{Change, Edit, Holder, Standing};
use crate::decide::access::Grant;
use crate::decide::delegation::Touch;
use crate::error::{Result, error, quoted};
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::model::{limits, names};
use crate::pg::datum::Uuid;
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::{Binding, Group, Membership};
use crate::store::{groups, rows, subject, tree};

impl Change<'_> {
    pub fn create_group(&self, name: &str, scope: &Scope, is_external: bool) -> Result<bool> {
        let at = self.enter(scope, Operation::Groups)?;
        match groups::find(names::opaque("group name", name)?, scope)? {
            Some(group) if group.is_external == is_external => Ok(false),
            Some(_) => Err(error!(
                Invalid,
                "group {} already exists at {scope}, with external = {}",
                quoted(name),
                !is_external
            )),
            None => {
                self.require_free_group_name(&at, name)?;
                let id = Uuid::random()?.to_string();
                rows::insert(
                    self.latest,
                    &Group { id, scope: scope.clone(), name: name.to_owned(), is_external },
                )?;
                self.log(&at, Some(name), None, Some(json!({"group": name, "external": is_external})))?;
                Ok(true)
            }
        }
    }

    /// A name means the nearest group, so one further down would capture what is granted to the other. Only the
    /// system may put one below a group that exists.
    fn require_free_group_name(&self, at: &Standing, name: &str) -> Result<()> {
        locks::share_global(self.latest)?;
        let is_below = tree::records_within::<Group>(at.scope(), Rel::GroupsByName)?
            .iter()
            .any(|group| group.name == name);
        if is_below || !(self.is_system() || groups::named(name, at.chain.all())?.is_empty()) {
            return Err(error!(Invalid, "the name {} is taken at {}", quoted(name), at.scope())
                .detail("A scope above or below this one has such a group."));
        }
        Ok(())
    }

    fn enter_group(&self, name: &str, scope: &Scope) -> Result<(Standing, Group)> {
        let at = self.enter(scope, Operation::Groups)?;
        Ok((at, groups::nearest(name, std::slice::from_ref(scope))?))
    }

    pub fn drop_group(&self, name: &str, scope: &Scope) -> Result<bool> {
        let (at, group) = self.enter_group(name, scope)?;
        let members = groups::members(&group.id, false)?;
        let holder = Holder::group(&group);
        self.depriving(&at, &holder.losing(subject::group_grants(&self.model, &group.id)?), || {
            for binding in rows::find::<Binding>(Rel::BindingsKey, &[&group.id, &true])? {
                if let Some(there) = self.step(&at, &binding.scope)? {
                    self.edit(&there, &holder, Edit::Remove, Vec::clear)?;
                }
            }
            self.erase_group(&group)
        })?;
        self.log(
            &at,
            Some(name),
            Some(json!({"group": name, "external": group.is_external, "members": members})),
            None,
        )?;
        Ok(true)
    }

    /// Deletes a group and its memberships.
    pub(super) fn erase_group(&self, group: &Group) -> Result<()> {
        rows::delete_all::<Membership>(self.latest, Rel::MembershipsByGroup, &[&group.id])?;
        rows::delete_all::<Membership>(self.latest, Rel::MembershipsKey, &[&group.id, &true])?;
        rows::delete(self.latest, group)
    }

    /// Opens a group for a change of members, and returns what being in it gives.
    fn enter_members(&self, name: &str, scope: &Scope) -> Result<(Standing, Group, Vec<Grant>)> {
        let (at, group) = self.enter_group(name, scope)?;
        if group.is_external {
            return Err(error!(Invalid, "the members of group {} come from rbac.sync_user", quoted(name))
                .hint("Nest it in a group that is not external, and add other members to that."));
        }
        let grants = subject::group_grants(&self.model, &group.id)?;
        Ok((at, group, grants))
    }

    fn may_hand_out_all(&self, at: &Standing, grants: &[Grant]) -> Result<()> {
        self.ask(at, |delegate| {
            grants.iter().try_for_each(|grant| delegate.may_hand_out(grant, &tree::existing(&grant.scope)?))
        })
    }

    /// Rule 3, in the group's scope and wherever the group holds a role.
    fn may_regroup(&self, at: &Standing, user: &str, grants: &[Grant]) -> Result<()> {
        let mut scopes = [at.scope()].into_iter().chain(grants.iter().map(|grant| &grant.scope));
        scopes.try_for_each(|scope| self.may_touch(at, user, &tree::existing(scope)?, Touch::ChangeRole))
    }

    fn set_membership(&self, at: &Standing, member: &Holder, group: &Group, is_in: bool) -> Result<bool> {
        let row =
            Membership { member: member.id.clone(), is_group: member.is_group, group_id: group.id.clone() };
        if rows::get::<Membership>(&[&row.member, &row.is_group, &row.group_id])?.is_some() == is_in {
            return Ok(false);
        }
        if is_in { rows::insert(self.latest, &row) } else { rows::delete(self.latest, &row) }?;
        let state = json!({member.kind(): member.name, "member_of": group.name});
        let (before, after) = if is_in { (None, Some(state)) } else { (Some(state), None) };
        self.log(at, Some(&member.name), before, after).map(|()| true)
    }

    pub fn add_to_group(&self, user: &str, name: &str, scope: &Scope) -> Result<bool> {
        let (member, (at, group, grants)) = (Holder::user(user)?, self.enter_members(name, scope)?);
        self.may_regroup(&at, user, &grants)?;
        self.may_hand_out_all(&at, &grants)?;
        locks::user(self.latest, user, Mode::Shared)?;
        self.check_later(Check::Member { user: user.to_owned(), scope: scope.clone() });
        self.set_membership(&at, &member, &group, true)
    }

    pub fn remove_from_group(&self, user: &str, name: &str, scope: &Scope) -> Result<bool> {
        let (member, (at, group, grants)) = (Holder::user(user)?, self.enter_members(name, scope)?);
        self.may_regroup(&at, user, &grants)?;
        self.set_membership(&at, &member, &group, false)
    }

    /// Both groups belong to one scope, so a member of the inner one is at home in the outer.
    pub fn nest_group(&self, name: &str, parent: &str, scope: &Scope) -> Result<bool> {
        let (at, parent, grants) = self.enter_members(parent, scope)?;
        let child = groups::nearest(name, std::slice::from_ref(scope))?;
        self.may_hand_out_all(&at, &grants)?;
        self.may_enrich_group(&at, &child.id)?;
        let below = groups::levels(&child.id, |id| groups::members(id, true))?;
        if below.iter().any(|level| level.contains(&parent.id)) {
            return Err(error!(
                Invalid,
                "nesting group {} in {} would make a cycle",
                quoted(name),
                quoted(&parent.name)
            ));
        }
        let above = groups::levels(&parent.id, |id| {
            Ok(groups::joined_by(id, true)?.into_iter().map(|group| group.id).collect())
        })?;
        limits::GROUP_DEPTH.check(below.len() + above.len() - 1)?;
        self.set_membership(&at, &Holder::group(&child), &parent, true)
    }

    pub fn unnest_group(&self, name: &str, parent: &str, scope: &Scope) -> Result<bool> {
        let (at, parent, grants) = self.enter_members(parent, scope)?;
        let child = Holder::group(&groups::nearest(name, std::slice::from_ref(scope))?);
        self.depriving(&at, &child.losing(grants), || self.set_membership(&at, &child, &parent, false))
    }
}
