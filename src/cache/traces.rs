//! Finding what one holder has in one part of the tree, or what has one name there.
//!
//! That can be read from the holder's side or from the scopes'. Either can be huge, and another tenant can make the
//! holder's so. So the two are tried by turns, and the answer costs about as much as the shorter.

use std::collections::BTreeSet;

use super::{restrictions, roles, tree};
use crate::error::Result;
use crate::model::scope::{Mark, Scope};
use crate::pg;
use crate::pg::table::{Bound, Manner};
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Group, Key, Membership, Record, Restriction, TenantRole};
use crate::store::{groups, rows};

/// Where to look.
#[derive(Clone, Copy)]
pub enum Region<'a> {
    Among(&'a [Scope]),
    /// A scope and all below it.
    Within(&'a Scope),
}

impl Region<'_> {
    pub fn contains(self, scope: &Scope) -> Result<bool> {
        match self {
            Self::Among(scopes) => Ok(scopes.contains(scope)),
            Self::Within(top) => Ok(top.is_global() || tree::is_within(scope, top)?),
        }
    }

    /// `of_holder` reads all that the holder has anywhere, and `at` all that they have at one scope.
    fn search<T: 'static>(
        self,
        of_holder: impl Fn(&mut Manner) -> Result<Option<Vec<T>>>,
        scope_of: fn(&T) -> &Scope,
        at: impl Fn(&Scope, &mut Manner) -> Result<Option<Vec<T>>>,
    ) -> Result<Vec<T>> {
        let from_scopes = |manner: &mut Manner| {
            let scopes = match self {
                Self::Among(scopes) => Some(scopes.to_vec()),
                Self::Within(top) => tree::small_subtree(top, manner)?,
            };
            let (Some(scopes), mut found) = (scopes, Vec::new()) else { return Ok(None) };
            for scope in &scopes {
                let Some(there) = at(scope, manner)? else { return Ok(None) };
                found.extend(there);
            }
            Ok(Some(found))
        };
        let mut effort = if matches!(self, Self::Within(top) if top.is_global()) { usize::MAX } else { 16 };
        loop {
            if let Some(all) = pg::scratch(|| of_holder(&mut Manner::within(effort)))? {
                let inside = all.into_iter().map(|one| Ok(self.contains(scope_of(&one))?.then_some(one)));
                return inside.filter_map(Result::transpose).collect();
            }
            if let Some(found) = pg::scratch(|| from_scopes(&mut Manner::within(effort)))? {
                return Ok(found);
            }
            effort = effort.saturating_mul(4);
        }
    }

    /// The scopes where a user or a group has a binding.
    pub fn bound_scopes(self, holder: &str, is_group: bool) -> Result<BTreeSet<Scope>> {
        let of_holder = |manner: &mut Manner| {
            let mut scopes = Vec::<Scope>::new();
            let is_whole =
                rows::each_as::<Binding>(Rel::BindingsKey, &[&holder, &is_group], manner, |row| {
                    let scope = row.get(2)?;
                    if scopes.last() != Some(&scope) {
                        scopes.push(scope);
                    }
                    Ok(true)
                })?;
            Ok(is_whole.then_some(scopes))
        };
        let at = |scope: &Scope, _: &mut Manner| {
            let first = rows::first::<Binding>(Rel::BindingsKey, &[&holder, &is_group, scope])?;
            Ok(Some(first.into_iter().map(|binding| binding.scope).collect()))
        };
        Ok(self.search(of_holder, |scope| scope, at)?.into_iter().collect())
    }

    /// The groups that a user is directly in.
    pub fn groups(self, user: &str) -> Result<Vec<Group>> {
        let of_holder = |manner: &mut Manner| {
            let memberships = rows::find_few::<Membership>(Rel::MembershipsKey, &[&user, &false], manner)?;
            memberships
                .map(|all| all.iter().map(|membership| groups::by_id(&membership.group_id)).collect())
                .transpose()
        };
        let joined = |group: Group| Ok(rows::get::<Membership>(&[&user, &false, &group.id])?.map(|_| group));
        let at = |scope: &Scope, manner: &mut Manner| {
            let groups = rows::find_few::<Group>(Rel::GroupsByName, &[scope], manner)?;
            groups.map(|all| all.into_iter().map(joined).filter_map(Result::transpose).collect()).transpose()
        };
        self.search(of_holder, |group| &group.scope, at)
    }

    /// The scopes that have a group of this name.
    pub fn with_group(self, name: &str) -> Result<Vec<Scope>> {
        self.with_name(name, (Rel::GroupNames, Rel::GroupsByName), 1, |group: &Group| &group.name)
    }

    /// The scopes that have a role of their own with this folded name.
    pub fn with_role(self, name: &str) -> Result<Vec<Scope>> {
        self.with_name(name, (Rel::TenantRoleNames, Rel::TenantRolesKey), 0, |role: &TenantRole| {
            &role.folded_name
        })
    }

    fn with_name<R: Record>(
        self,
        name: &str,
        (by_name, by_scope): (Rel, Rel),
        scope_column: usize,
        name_of: fn(&R) -> &String,
    ) -> Result<Vec<Scope>> {
        let anywhere = |manner: &mut Manner| {
            let (mut scopes, is_named) = (Vec::new(), |record: &R| name_of(record) == name);
            let is_whole = rows::each_by_new_index((by_name, &[&name]), is_named, manner, |row| {
                row.get(scope_column).map(|scope| scopes.push(scope))
            })?;
            Ok(is_whole.then_some(scopes))
        };
        let at = |scope: &Scope, _: &mut Manner| {
            let mut found = Vec::new();
            rows::scan::<R>(by_scope, &[Bound::Is(scope), Bound::Is(&name)], |_| {
                found.push(scope.clone());
                Ok(false)
            })?;
            Ok(Some(found))
        };
        let mut scopes = self.search(anywhere, |scope| scope, at)?;
        scopes.sort_unstable();
        Ok(scopes)
    }

    /// The tenants' roles, as [`roles::outlines`] gives them.
    pub fn roles(self) -> Result<Vec<TenantRole>> {
        let at = |scope: &Scope, manner: &mut Manner| roles::few_outlines(&[scope], manner);
        self.search(|manner| roles::few_outlines(&[], manner), |role| &role.scope, at)
    }

    pub fn private_scopes(self) -> Result<Vec<Scope>> {
        let kind = Restriction::kind(Mark::Private);
        let anywhere =
            |manner: &mut Manner| rows::find_few::<Restriction>(Rel::RestrictionsKey, &[&kind], manner);
        let at = |scope: &Scope, _: &mut Manner| {
            Ok(Some(Vec::from_iter(restrictions::find(Mark::Private, "", scope)?)))
        };
        let found = if restrictions::has_private_scopes()? {
            self.search(anywhere, |row| &row.scope, at)?
        } else {
            Vec::new()
        };
        Ok(found.into_iter().map(|row| row.scope).collect())
    }

    pub fn keys(self, user: &str) -> Result<Vec<Key>> {
        let at = |scope: &Scope, manner: &mut Manner| {
            let keys = rows::find_few::<Key>(Rel::KeysByScope, &[scope], manner)?;
            Ok(keys.map(|all| all.into_iter().filter(|key| key.user_id == user).collect()))
        };
        self.search(|manner| rows::find_few::<Key>(Rel::KeysByUser, &[&user], manner), |key| &key.scope, at)
    }
}

/// Visits a holder's bindings at one scope. When `visit` returns false, the other variants of that role are skipped.
pub fn each_binding_at(
    holder: &str,
    is_group: bool,
    scope: &Scope,
    mut visit: impl FnMut(Binding) -> Result<bool>,
) -> Result<()> {
    let mut next = Some(String::new());
    while let Some(from) = next.take() {
        let bounds = [Bound::Is(&holder), Bound::Is(&is_group), Bound::Is(scope), Bound::From(&from)];
        rows::scan::<Binding>(Rel::BindingsKey, &bounds, |row| {
            if !visit(Binding::read(row)?)? {
                // No text sorts between the two.
                next = Some(format!("{}\u{1}", row.get::<&str>(3)?));
            }
            Ok(next.is_none())
        })?;
    }
    Ok(())
}
