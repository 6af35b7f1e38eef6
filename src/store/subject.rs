//! Loading what a user holds, directly and through groups.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};

use super::audit_view::AuditViews;
use super::cache::{self, Charge, Epochs, OVERHEAD};
use super::catalog::{self, Rel};
use super::reach::Reach;
use super::records::{Binding, Membership, User};
use super::{freshness, roles, rows, tree};
use crate::decide::access::{Access, Grant, Source};
use crate::error::Result;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{GLOBAL, Scope, ScopeType};
use crate::model::selector::Selector;
use crate::model::time::Instant;
use crate::pg::datum::ToSql;
use crate::pg::snapshot;
use crate::pg::table::Bound;

/// The bindings of one group, and the groups that it is nested in.
pub struct GroupRights {
    grants: Vec<Grant>,
    parents: Vec<String>,
    tenant_roles: Option<u64>,
    is_retired: Cell<bool>,
    _charge: Charge,
}

impl GroupRights {
    pub fn retire(&self) {
        self.is_retired.set(true);
    }

    fn is_current(&self, epochs: Epochs) -> bool {
        !self.is_retired.get() && self.tenant_roles.is_none_or(|epoch| epoch == epochs.tenant_roles)
    }
}

/// What a cached [`Rights`] was built from. `None` means that it does not depend on that epoch.
pub(super) struct Basis {
    /// The statement times for which the same grants have expired.
    pub times: Range<Instant>,
    pub groups: Vec<Rc<GroupRights>>,
    /// For a key, its creator's rights.
    pub source: Option<Rc<Rights>>,
    pub tree: Option<u64>,
    pub tenant_roles: Option<u64>,
    pub anything: Option<u64>,
}

/// One identity's access, and what has been worked out from it.
pub struct Rights {
    pub access: Rc<Access>,
    basis: Basis,
    is_retired: Cell<bool>,
    reaches: RefCell<FxHashMap<(Permission, usize), Rc<Reach>>>,
    pub(super) audit: RefCell<Option<Rc<AuditViews>>>,
    _charge: Charge,
}

fn charge_for<'a>(grants: impl Iterator<Item = &'a Grant>) -> usize {
    let selector = |grant: &Grant| grant.selector.as_ref().map_or(0, |s| s.bytes());
    grants.map(|grant| size_of::<Grant>() + 32 + grant.scope.as_str().len() + selector(grant)).sum()
}

fn uses_tenant_roles(grants: &[Grant]) -> Option<u64> {
    grants.iter().any(|grant| grant.role.owner.is_some()).then(|| cache::epochs().tenant_roles)
}

impl Basis {
    /// Holds while no grant of `access` expires, nor `deadline` passes.
    pub fn new(access: &Access, deadline: Instant) -> Self {
        let now = snapshot::statement_start();
        let ends = || access.grants.iter().chain(&access.lapsed).map(|grant| grant.expires).chain([deadline]);
        let from = ends().filter(|end| *end <= now).max().unwrap_or(Instant(i64::MIN));
        let until = ends().filter(|end| *end > now).min().unwrap_or(Instant::NEVER);
        Self {
            times: from..until,
            groups: Vec::new(),
            source: None,
            tree: None,
            tenant_roles: None,
            anything: None,
        }
    }
}

impl Rights {
    pub(super) fn new(access: Access, basis: Basis) -> Rc<Self> {
        let fixed = size_of::<Self>()
            + size_of::<Access>()
            + 2 * (OVERHEAD + access.user.len())
            + 8 * basis.groups.len();
        let _charge = Charge::new(fixed + charge_for(access.grants.iter().chain(&access.lapsed)));
        let (is_retired, reaches, audit) = Default::default();
        Rc::new(Self { access: Rc::new(access), basis, is_retired, reaches, audit, _charge })
    }

    pub fn retire(&self) {
        self.is_retired.set(true);
    }

    #[inline]
    pub(super) fn is_current(&self) -> bool {
        let (basis, epochs) = (&self.basis, cache::epochs());
        !self.is_retired.get()
            && basis.times.contains(&snapshot::statement_start())
            && basis.tree.is_none_or(|epoch| epoch == epochs.tree)
            && basis.tenant_roles.is_none_or(|epoch| epoch == epochs.tenant_roles)
            && basis.anything.is_none_or(|epoch| epoch == epochs.anything)
            && basis.groups.iter().all(|group| group.is_current(epochs))
            && basis.source.as_ref().is_none_or(|source| source.is_current())
    }

    /// Where `permission` holds among the scopes of one type.
    #[inline]
    pub fn reach(&self, model: &Rc<Model>, permission: Permission, kind: &ScopeType) -> Rc<Reach> {
        let key = (permission, kind.index);
        if let Some(reach) = self.reaches.borrow().get(&key).filter(|reach| reach.is_current()) {
            return reach.clone();
        }
        let reach = Rc::new(Reach::new(model, &self.access, permission, kind));
        self.reaches.borrow_mut().insert(key, reach.clone());
        reach
    }

    /// Whether any stored binding or membership of theirs could be changed by a writer at the global scope.
    pub fn rests_on_global(&self) -> bool {
        let whole = self.access.confinement.as_ref().map_or(&self.access, |limit| &limit.whole);
        whole
            .grants
            .iter()
            .any(|grant| grant.scope.is_global() || !grant.is_direct() || grant.role.owner.is_some())
    }
}

fn source(holder: &str, is_group: bool, by_system: bool) -> Source {
    if is_group { Source::Group(holder.into()) } else { Source::Direct { by_system } }
}

/// A stored binding as it is evaluated.
pub fn grant_of(model: &Model, binding: &Binding) -> Result<Grant> {
    Ok(Grant {
        role: roles::stored(model, &binding.role, binding.role_owner.as_ref())?,
        scope: binding.scope.clone(),
        resource: binding.resource.as_deref().map(|name| model.permissions.resource(name)).transpose()?,
        selector: binding.selector.as_deref().map(Selector::parse).transpose()?.map(Rc::new),
        expires: binding.expires_at,
        source: source(&binding.holder, binding.is_group, binding.by_system),
        manifest: binding.manifest.as_deref().map(Rc::from),
    })
}

/// A holder's own grants. The primary key's index has all of a binding that is neither narrowed nor a manifest's.
fn read_grants(model: &Model, id: &str, is_group: bool) -> Result<Vec<Grant>> {
    let from_table = |key: &[&dyn ToSql]| -> Result<Vec<Grant>> {
        rows::find::<Binding>(Rel::BindingsKey, key)?.iter().map(|binding| grant_of(model, binding)).collect()
    };
    if snapshot::is_serializable() {
        return from_table(&[&id, &is_group]);
    }
    let (table, mut grants) = (catalog::open(Rel::Bindings, pg_sys::AccessShareLock)?, Vec::new());
    table.scan_index_only(Rel::BindingsKey.id()?, &[Bound::Is(&id), Bound::Is(&is_group)], &mut |entry| {
        let (scope, role, variant): (Scope, &str, &str) = (entry.get(2)?, entry.get(3)?, entry.get(4)?);
        if variant.is_empty() {
            let role = roles::stored(model, role, entry.get::<Option<Scope>>(5)?.as_ref())?;
            grants.push(Grant {
                expires: entry.get(6)?,
                source: source(id, is_group, entry.get(7)?),
                ..Grant::plain(&role, &scope)
            });
        } else {
            grants.extend(from_table(&[&id, &is_group, &scope, &role, &variant])?);
        }
        Ok(())
    })?;
    Ok(grants)
}

/// A holder's own grants, and the groups that it is directly in.
fn read_holder(model: &Model, id: &str, is_group: bool) -> Result<(Vec<Grant>, Vec<String>)> {
    let grants = read_grants(model, id, is_group)?;
    let memberships = rows::find::<Membership>(Rel::MembershipsKey, &[&id, &is_group])?;
    Ok((grants, memberships.into_iter().map(|membership| membership.group_id).collect()))
}

fn group(model: &Model, id: &str) -> Result<Rc<GroupRights>> {
    let current = |group: &&Rc<GroupRights>| group.is_current(cache::epochs());
    if let Some(group) = cache::look_up(|entries| entries.groups.get(id).filter(current).cloned()) {
        return Ok(group);
    }
    let (grants, parents) = read_holder(model, id, true)?;
    let _charge = Charge::new(OVERHEAD * (3 + parents.len()) + charge_for(grants.iter()));
    let tenant_roles = uses_tenant_roles(&grants);
    let group = Rc::new(GroupRights { grants, parents, tenant_roles, is_retired: Cell::new(false), _charge });
    cache::keep(|entries| drop(entries.groups.insert(id.into(), group.clone())));
    Ok(group)
}

/// The given groups, and every group that they are nested in.
fn closure(model: &Model, mut waiting: Vec<String>) -> Result<Vec<Rc<GroupRights>>> {
    let (mut seen, mut groups) = (FxHashSet::default(), Vec::new());
    while let Some(id) = waiting.pop() {
        if !seen.contains(&id) {
            let found = group(model, &id)?;
            waiting.extend(found.parents.iter().cloned());
            groups.push(found);
            seen.insert(id);
        }
    }
    Ok(groups)
}

/// The unexpired grants that come with being in a group.
pub fn group_grants(model: &Model, id: &str) -> Result<Vec<Grant>> {
    freshness::catch_up()?;
    let groups = closure(model, vec![id.to_owned()])?;
    let grants = groups.iter().flat_map(|group| &group.grants);
    Ok(grants.filter(|grant| grant.expires > snapshot::statement_start()).cloned().collect())
}

/// The implicit roles of a user whose home is `home`.
pub fn implicit_grants(model: &Model, home: Option<&Scope>) -> Vec<Grant> {
    let scope = home.cloned().unwrap_or_else(Scope::global);
    let held = model.implicit.iter().filter(|role| match home {
        Some(home) => role.bindable_at(home.type_name()),
        None => role.at.is_some() && role.bindable_at(GLOBAL),
    });
    held.map(|role| Grant { source: Source::Implicit, ..Grant::plain(role, &scope) }).collect()
}

/// Ends each grant whose role `requires` another when that one ends. Returns whether that took the tree.
fn limit_to_required(grants: &mut [Grant]) -> Result<bool> {
    let dependent = |grant: &Grant| !grant.role.requires.is_empty();
    if !grants.iter().any(dependent) || grants.iter().all(|grant| grant.expires == Instant::NEVER) {
        return Ok(false);
    }
    // A required role may require another, so this runs until nothing moves.
    let mut moved = true;
    while std::mem::take(&mut moved) {
        for at in (0..grants.len()).filter(|at| dependent(&grants[*at])).collect::<Vec<_>>() {
            let chain = tree::chain(&grants[at].scope)?;
            let lasts = |required: &String| {
                let above =
                    |grant: &&Grant| chain.as_ref().is_some_and(|chain| chain.is_within(&grant.scope));
                let held = grants.iter().filter(|grant| grant.role.name == *required && !grant.is_narrowed());
                held.filter(above).map(|grant| grant.expires).max().unwrap_or(Instant(0))
            };
            let limit = grants[at].role.requires.iter().map(lasts).min().unwrap_or(Instant::NEVER);
            moved |= limit < grants[at].expires;
            grants[at].expires = grants[at].expires.min(limit);
        }
    }
    Ok(true)
}

#[inline]
pub fn user(model: &Model, id: &str) -> Result<Rc<Rights>> {
    freshness::catch_up()?;
    match cache::look_up(|entries| entries.users.get(id).filter(|rights| rights.is_current()).cloned()) {
        Some(rights) => Ok(rights),
        None => load_user(model, id),
    }
}

fn load_user(model: &Model, id: &str) -> Result<Rc<Rights>> {
    let losses = cache::losses();
    let (mut grants, direct_groups) = read_holder(model, id, false)?;
    let (tenant_roles, used_tree) = (uses_tenant_roles(&grants), limit_to_required(&mut grants)?);
    let groups = closure(model, direct_groups)?;
    grants.extend(groups.iter().flat_map(|group| &group.grants).cloned());
    if !model.implicit.is_empty() {
        match rows::get::<User>(&[&id])? {
            Some(user) if user.is_removed => {}
            user => grants.extend(implicit_grants(model, user.as_ref().map(|user| &user.home))),
        }
    }
    let access = Access::new(id, grants, snapshot::statement_start());
    let tree = used_tree.then(|| cache::epochs().tree);
    let basis = Basis { groups, tenant_roles, tree, ..Basis::new(&access, Instant::NEVER) };
    let rights = Rights::new(access, basis);
    keep_if_whole(losses, |entries| entries.admit_user(id, rights.clone()));
    Ok(rights)
}

/// An entry learns of a change through the entries that it was built from, so those have to be in the cache still.
pub(super) fn keep_if_whole(losses: u64, insert: impl FnOnce(&mut cache::Entries) -> Option<Rc<Rights>>) {
    if losses == cache::losses() {
        cache::keep(|entries| insert(entries).iter().for_each(|replaced| replaced.retire()));
    }
}

/// Every user who has a binding, or is in a group.
pub fn holders() -> Result<BTreeSet<String>> {
    let bindings = rows::filter(Rel::BindingsKey, &[], |row: &Binding| !row.is_group)?;
    let memberships = rows::filter(Rel::MembershipsKey, &[], |row: &Membership| !row.is_group)?;
    Ok(bindings
        .into_iter()
        .map(|row| row.holder)
        .chain(memberships.into_iter().map(|row| row.member))
        .collect())
}
