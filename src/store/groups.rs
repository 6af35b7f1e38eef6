//! Reading groups and their members.

use std::collections::BTreeSet;

use super::catalog::Rel;
use super::records::{Group, Membership};
use super::rows;
use crate::error::{Result, error, quoted};
use crate::model::scope::Scope;

pub fn by_id(id: &str) -> Result<Group> {
    rows::get(&[&id])?
        .ok_or_else(|| error!(State, "a stored membership or binding names a group that does not exist"))
}

pub fn find(name: &str, scope: &Scope) -> Result<Option<Group>> {
    rows::first(Rel::GroupsByName, &[scope, &name])
}

pub fn of_scope(scope: &Scope) -> Result<Vec<Group>> {
    rows::find(Rel::GroupsByName, &[scope])
}

/// The groups of that name in `scopes`, in their order.
pub fn named(name: &str, scopes: &[Scope]) -> Result<Vec<Group>> {
    scopes.iter().filter_map(|scope| find(name, scope).transpose()).collect()
}

/// The group of that name in the first of `scopes` that has one.
pub fn nearest(name: &str, scopes: &[Scope]) -> Result<Group> {
    if let Some(group) = named(name, scopes)?.into_iter().next() {
        return Ok(group);
    }
    let here = scopes.first().cloned().unwrap_or_else(Scope::global);
    let known = of_scope(&here)?;
    Err(error!(Unknown, "group {} does not exist at {here}", quoted(name))
        .hint("Create it with rbac.create_group.")
        .suggest(name, known.iter().map(|group| group.name.as_str())))
}

/// The groups that a user or a group is directly in.
pub fn joined_by(member: &str, is_group: bool) -> Result<Vec<Group>> {
    let memberships = rows::find::<Membership>(Rel::MembershipsKey, &[&member, &is_group])?;
    memberships.iter().map(|membership| by_id(&membership.group_id)).collect()
}

/// The ids of the users, or of the groups, that are directly in a group.
pub fn members(group: &str, are_groups: bool) -> Result<Vec<String>> {
    let memberships = rows::find::<Membership>(Rel::MembershipsByGroup, &[&group, &are_groups])?;
    Ok(memberships.into_iter().map(|membership| membership.member).collect())
}

/// Steps away from a group, up or down. Level 0 is the group itself, and the longest way there counts.
pub fn levels(group: &str, step: impl Fn(&str) -> Result<Vec<String>>) -> Result<Vec<BTreeSet<String>>> {
    let (mut levels, mut level) = (Vec::new(), BTreeSet::from([group.to_owned()]));
    while !level.is_empty() {
        crate::model::limits::GROUP_DEPTH.check(levels.len())?;
        let next = level.iter().map(|id| step(id)).collect::<Result<Vec<_>>>()?;
        levels.push(std::mem::replace(&mut level, next.into_iter().flatten().collect()));
    }
    Ok(levels)
}

/// Every user in a group, or in one nested in it.
pub fn users(group: &str) -> Result<BTreeSet<String>> {
    users_in(group, |id| members(id, false))
}

/// The same without those who are there only by an identity provider's word.
pub fn lasting_users(group: &str) -> Result<BTreeSet<String>> {
    users_in(group, |id| if by_id(id)?.is_external { Ok(Vec::new()) } else { members(id, false) })
}

fn users_in(group: &str, direct: impl Fn(&str) -> Result<Vec<String>>) -> Result<BTreeSet<String>> {
    let nested: BTreeSet<String> = levels(group, |id| members(id, true))?.into_iter().flatten().collect();
    let users = nested.iter().map(|id| direct(id)).collect::<Result<Vec<_>>>()?;
    Ok(users.into_iter().flatten().collect())
}
