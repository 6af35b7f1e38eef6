//! Creating groups, and changing who is in them.

use std::collections::BTreeSet;

use serde_json::json;

use super::effect::Proposal;
use super::invariants::Check;
use super::{Among, Change, Edit, Holder, Standing};
use crate::cache::holdings::Reader;
use crate::cache::traces::Region;
use crate::cache::tree;
use crate::decide::access::Grant;
use crate::decide::delegation::Touch;
use crate::error::{Result, error, listing, quoted};
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::model::{limits, names};
use crate::pg::datum::Uuid;
use crate::store::catalog::Rel;
use crate::store::records::{Group, Membership};
use crate::store::{groups, locks, rows};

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
        let taken = || error!(Invalid, "the name {} is taken at {}", quoted(name), at.scope());
        let below = Region::Within(at.scope()).with_group(name)?;
        if !below.is_empty() {
            return Err(taken().detail(format!("These scopes below it have such a group: {}.", listing(below)))
                .hint("A grant there would go to that group instead. Choose another name, or drop those groups."));
        }
        if !self.is_system() && !groups::named(name, at.chain.all())?.is_empty() {
            return Err(taken().detail("A scope above this one has such a group."));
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
        self.judged(
            &at,
            || self.leaving(&holder, &group),
            || {
                self.guard_administration(scope, || self.grants_of(&group))?;
                for scope in Region::Within(&Scope::global()).bound_scopes(&group.id, true)? {
                    if let Some(there) = self.step(&at.exempt(), &scope)? {
                        self.edit(&there, &holder, (Edit::Remove, Among::All), Vec::clear)?;
                    }
                }
                self.erase_group(&group)
            },
        )?;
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

    /// Opens a group for a change of members.
    fn enter_members(&self, name: &str, scope: &Scope) -> Result<(Standing, Group)> {
        let (at, group) = self.enter_group(name, scope)?;
        if group.is_external {
            return Err(error!(Invalid, "the members of group {} come from rbac.sync_user", quoted(name))
                .hint("Nest it in a group that is not external, and add other members to that."));
        }
        Ok((at, group))
    }

    /// What being in a group gives.
    fn grants_of(&self, group: &Group) -> Result<Vec<Grant>> {
        Reader::new(&self.model).of_group(&group.id)
    }

    fn joining(&self, at: &Standing, members: &Holder, group: &Group) -> Result<Proposal> {
        let hands_out = self.grants_of(group)?;
        let has_walls = hands_out.iter().any(|grant| self.model.scopes.nearest_wins(&grant.scope));
        let affects = if has_walls { members.users()? } else { BTreeSet::new() };
        Ok(Proposal { hands_out, to: self.recipient(at, members)?, affects, ..Proposal::default() })
    }

    /// The users in `members` lose what being in `group` gives.
    fn leaving(&self, members: &Holder, group: &Group) -> Result<Proposal> {
        let takes_away = self.grants_of(group)?;
        let affects = if takes_away.is_empty() { BTreeSet::new() } else { members.users()? };
        Ok(Proposal { takes_away, affects, ..Proposal::default() })
    }

    /// Rule 3, in the group's scope and wherever the group holds a role.
    fn may_regroup(&self, at: &Standing, user: &str, group: &Group) -> Result<()> {
        let grants = if at.authority.is_some() { self.grants_of(group)? } else { Vec::new() };
        let scopes: BTreeSet<&Scope> = grants.iter().map(|grant| &grant.scope).chain([at.scope()]).collect();
        scopes
            .iter()
            .try_for_each(|scope| self.may_touch(at, user, &tree::existing(scope)?, Touch::ChangeRole))
    }

    fn set_membership(&self, at: &Standing, member: &Holder, group: &Group, is_in: bool) -> Result<bool> {
        let row =
            Membership { member: member.id.clone(), is_group: member.is_group, group_id: group.id.clone() };
        if rows::get::<Membership>(&[&row.member, &row.is_group, &row.group_id])?.is_some() == is_in {
            return Ok(false);
        }
        if is_in {
            self.guard_duties(&group.scope, || self.grants_of(group), || member.users())?;
            rows::insert(self.latest, &row)?;
        } else {
            self.guard_administration(&group.scope, || self.grants_of(group))?;
            rows::delete(self.latest, &row)?;
        }
        let state = json!({member.kind(): member.name, "member_of": group.name});
        let (before, after) = if is_in { (None, Some(state)) } else { (Some(state), None) };
        self.log(at, Some(&member.name), before, after).map(|()| true)
    }

    pub fn add_to_group(&self, user: &str, name: &str, scope: &Scope) -> Result<bool> {
        let (member, (at, group)) = (Holder::user(user)?, self.enter_members(name, scope)?);
        self.may_regroup(&at, user, &group)?;
        self.judged(
            &at,
            || self.joining(&at, &member, &group),
            || {
                self.check_holder(user, Check::Member { user: user.to_owned(), scope: scope.clone() })?;
                self.set_membership(&at, &member, &group, true)
            },
        )
    }

    pub fn remove_from_group(&self, user: &str, name: &str, scope: &Scope) -> Result<bool> {
        let (member, (at, group)) = (Holder::user(user)?, self.enter_members(name, scope)?);
        self.may_regroup(&at, user, &group)?;
        if rows::get::<Membership>(&[&user, &false, &group.id])?.is_some() {
            self.let_keep(user, || Reader::new(&self.model).of_group(&group.id))?;
        }
        self.judging_lifts(user, scope, |change| change.set_membership(&at, &member, &group, false))
    }

    /// Both groups belong to one scope, so a member of the inner one is at home in the outer.
    pub fn nest_group(&self, name: &str, parent: &str, scope: &Scope) -> Result<bool> {
        let (at, parent) = self.enter_members(parent, scope)?;
        let child = groups::nearest(name, std::slice::from_ref(scope))?;
        self.may_enrich_group(&at, &child.id)?;
        self.judged(
            &at,
            || self.joining(&at, &Holder::group(&child), &parent),
            || {
                Self::require_nestable(&child, &parent)?;
                self.set_membership(&at, &Holder::group(&child), &parent, true)
            },
        )
    }

    fn require_nestable(child: &Group, parent: &Group) -> Result<()> {
        let below = groups::levels(&child.id, |id| groups::members(id, true))?;
        if below.iter().any(|level| level.contains(&parent.id)) {
            return Err(error!(
                Invalid,
                "nesting group {} in {} would make a cycle",
                quoted(&child.name),
                quoted(&parent.name)
            ));
        }
        let above = groups::levels(&parent.id, |id| {
            Ok(groups::joined_by(id, true)?.into_iter().map(|group| group.id).collect())
        })?;
        limits::GROUP_DEPTH.check(below.len() + above.len() - 1)
    }

    pub fn unnest_group(&self, name: &str, parent: &str, scope: &Scope) -> Result<bool> {
        let (at, parent) = self.enter_members(parent, scope)?;
        let child = Holder::group(&groups::nearest(name, std::slice::from_ref(scope))?);
        self.judged(
            &at,
            || self.leaving(&child, &parent),
            || self.set_membership(&at, &child, &parent, false),
        )
    }
}
