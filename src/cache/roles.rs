//! Finding roles: the model's, and tenants' own.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::freshness;
use super::memory::{self, Charge, Shelf};
use super::stamp::{Sources, Stamp};
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::document::Document;
use crate::model::names::fold;
use crate::model::permission::Pattern;
use crate::model::role::{Owner, Role, Rule, Terms};
use crate::model::scope::{Chain, Scope};
use crate::model::{Model, limits};
use crate::pg;
use crate::pg::datum::ToSql;
use crate::pg::table::{Bound, Manner};
use crate::store::catalog::Rel;
use crate::store::records::{Record, TenantRole};
use crate::store::rows;
use crate::store::subject::Subject;

/// By the scope that a role belongs to, and its folded name.
type Entries = FxHashMap<(Scope, String), (Rc<Role>, Stamp, Charge)>;

thread_local! {
    static ROLES: RefCell<Entries> = RefCell::default();
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |_| {},
    clear: || drop(ROLES.take()),
    count: || ROLES.with_borrow(FxHashMap::len),
    is_shared: true,
};

/// Reads a JSON list of rules, for a role of `scope`.
pub fn read_rules(model: &Model, scope: &Scope, document: &Document) -> Result<Vec<Rule>> {
    let owner = Owner { types: &model.scopes, scope };
    document.root()?.list()?.map(|place| Rule::read(&place, &model.permissions, &owner)).collect()
}

pub fn read_except(model: &Model, names: &[String]) -> Result<Vec<Pattern>> {
    limits::EXCEPTIONS.check(names.len())?;
    let patterns: BTreeSet<_> =
        names.iter().map(|name| model.permissions.pattern(name)).collect::<Result<_>>()?;
    Ok(Vec::from_iter(patterns))
}

pub fn stored_terms(model: &Model, row: &TenantRole) -> Result<Terms> {
    let rules = read_rules(model, &row.scope, &Document::stored("permissions", &row.permissions)?)?;
    Ok(Terms { rules, except: read_except(model, row.excepted.as_deref().unwrap_or_default())? })
}

/// What a tenant's role rests on: the roles of its own scope, and of each that it inherits from.
pub(super) fn sources(role: &Role) -> impl Iterator<Item = Subject> {
    role.lineage().filter_map(|part| part.owner.clone()).map(Subject::Roles)
}

/// Reads roles, for as long as they fit in some memory.
pub struct Roles<'a> {
    pub model: &'a Model,
    room: usize,
    /// Whether what is read goes into the cache.
    pub caches: bool,
    /// Whether the model is not the stored one, so that the cache says nothing of it.
    pub(super) is_supposed: bool,
    /// What all that has been read rests on.
    pub(super) sources: Sources,
    read: FxHashMap<(Scope, String), Rc<Role>>,
    counted: FxHashSet<*const Role>,
}

impl<'a> Roles<'a> {
    pub fn within(model: &'a Model, room: usize) -> Self {
        let (read, counted) = Default::default();
        Self {
            model,
            room: room.min(limits::HELD_BYTES.most),
            caches: true,
            is_supposed: false,
            sources: Sources::none(),
            read,
            counted,
        }
    }

    pub fn room(&self) -> usize {
        self.room
    }

    pub(super) fn make_room(&mut self) {
        (self.room, self.sources) = (limits::HELD_BYTES.most, Sources::none());
        if self.read.len() > 1024 {
            (self.read, self.counted) = Default::default();
        }
    }

    fn after(&self, bytes: usize) -> Result<usize> {
        self.room.checked_sub(bytes).ok_or_else(|| {
            limits::HELD_BYTES.exceeded().hint("Revoke some of their roles, or remove them from that scope.")
        })
    }

    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.after(bytes).map(|room| self.room = room)
    }

    /// The role that a stored row names: a tenant's if it has an owner, and else the model's.
    #[inline]
    pub fn stored(&mut self, name: &str, owner: Option<&Scope>) -> Result<Rc<Role>> {
        self.stored_at_depth(name, owner, 0)
    }

    fn stored_at_depth(&mut self, name: &str, owner: Option<&Scope>, depth: usize) -> Result<Rc<Role>> {
        match owner {
            Some(owner) => self.of_tenant(name, owner, depth)?.ok_or_else(|| self.model.unknown_role(name)),
            None if self.is_supposed => Ok(self.model.find_role(name).cloned().unwrap_or_default()),
            None => self.model.role(name).cloned(),
        }
    }

    fn of_tenant(&mut self, name: &str, owner: &Scope, depth: usize) -> Result<Option<Rc<Role>>> {
        limits::INHERITANCE_DEPTH.check(depth)?;
        let key = (owner.clone(), fold(name).into_owned());
        if let Some(role) = self.read.get(&key) {
            return Ok(Some(role.clone()));
        }
        freshness::catch_up()?;
        let cached = memory::look_up(&ROLES, |entries| {
            let (role, stamp, _) = entries.get(&key).filter(|_| !self.is_supposed)?;
            stamp.holds(|| sources(role)).then(|| role.clone())
        });
        let Some(role) = cached.map_or_else(|| self.compile(&key, depth), |role| Ok(Some(role)))? else {
            return Ok(None);
        };
        for part in role.lineage().polling() {
            let is_new = part.owner.is_some() && self.counted.insert(part);
            self.spend(8 + if is_new { part.bytes } else { 0 })?;
        }
        sources(&role).for_each(|source| self.sources.add(source));
        self.read.insert(key, role.clone());
        Ok(Some(role))
    }

    fn compile(&mut self, key: &(Scope, String), depth: usize) -> Result<Option<Rc<Role>>> {
        let stamp = Stamp::now();
        let row = pg::scratch(|| {
            let mut found = None;
            rows::scan::<TenantRole>(Rel::TenantRolesKey, &[Bound::Is(&key.0), Bound::Is(&key.1)], |row| {
                self.after(row.text_bytes(3))?;
                found = Some(TenantRole::read(row)?);
                Ok(false)
            })
            .map(|()| found)
        });
        let Some(row) = row? else { return Ok(None) };
        let parents =
            row.parents().map(|(name, owner)| self.stored_at_depth(name, owner.as_ref(), depth + 1));
        let parents = parents.collect::<Result<_>>()?;
        let role =
            Role::of_tenant(row.name.clone(), key.0.clone(), stored_terms(self.model, &row)?, parents)?;
        if self.caches {
            let charge = Charge::new(role.bytes + 8 * role.lineage().count());
            memory::keep(&ROLES, |entries| drop(entries.insert(key.clone(), (role.clone(), stamp, charge))));
        }
        Ok(Some(role))
    }
}

/// As [`Roles::stored`], for one role.
pub fn stored(model: &Model, name: &str, owner: Option<&Scope>) -> Result<Rc<Role>> {
    Roles::within(model, usize::MAX).stored(name, owner)
}

/// The rows whose key starts with `key`, without their `permissions`, which can be large.
pub fn outlines(key: &[&dyn ToSql]) -> Result<Vec<TenantRole>> {
    few_outlines(key, &mut Manner::within(usize::MAX)).map(Option::unwrap_or_default)
}

/// The same, unless there are too many for the effort that is left.
pub(super) fn few_outlines(key: &[&dyn ToSql], manner: &mut Manner) -> Result<Option<Vec<TenantRole>>> {
    let mut found = Vec::new();
    let is_whole = rows::each_as::<TenantRole>(Rel::TenantRolesKey, key, manner, |row| {
        found.push(pg::scratch(|| {
            let (scope, folded_name, name) = (row.get(0)?, row.get(1)?, row.get(2)?);
            let (inherits, inherits_owners) = (row.get(4)?, row.get(5)?);
            Ok(TenantRole {
                scope,
                folded_name,
                name,
                permissions: String::new(),
                inherits,
                inherits_owners,
                excepted: row.get(6)?,
            })
        })?);
        Ok(true)
    })?;
    Ok(is_whole.then_some(found))
}

/// The role that `name` means at the chain's scope. No two roles that are visible in one scope share a name.
pub fn find(model: &Model, name: &str, chain: &Chain) -> Result<Option<Rc<Role>>> {
    let mut roles = Roles::within(model, usize::MAX);
    match model.find_role(name) {
        Some(role) => Ok(Some(role.clone())),
        None => chain.all().iter().find_map(|owner| roles.of_tenant(name, owner, 0).transpose()).transpose(),
    }
}

pub fn visible(model: &Model, name: &str, chain: &Chain) -> Result<Rc<Role>> {
    find(model, name, chain)?.ok_or_else(|| model.unknown_role(name))
}
