//! Finding roles: the model's, and tenants' own.

use std::rc::Rc;

use super::cache::{self, Charge, OVERHEAD};
use super::records::TenantRole;
use super::{freshness, rows};
use crate::error::Result;
use crate::model::document::Document;
use crate::model::names::fold;
use crate::model::role::{Owner, Role, Rule};
use crate::model::scope::{Chain, Scope};
use crate::model::{Model, limits};

/// Reads a JSON list of rules, for a role of `scope`.
pub fn read_rules(model: &Model, scope: &Scope, document: &Document) -> Result<Vec<Rule>> {
    let owner = Owner { types: &model.scopes, scope };
    document.root()?.list()?.map(|place| Rule::read(&place, &model.permissions, &owner)).collect()
}

pub fn stored_rules(model: &Model, row: &TenantRole) -> Result<Vec<Rule>> {
    read_rules(model, &row.scope, &Document::stored("permissions", &row.permissions)?)
}

/// The role that a stored row names: a tenant's if it has an owner, and else the model's.
pub fn stored(model: &Model, name: &str, owner: Option<&Scope>) -> Result<Rc<Role>> {
    stored_at_depth(model, name, owner, 0)
}

fn stored_at_depth(model: &Model, name: &str, owner: Option<&Scope>, depth: usize) -> Result<Rc<Role>> {
    match owner {
        Some(owner) => of_tenant(model, name, owner, depth)?.ok_or_else(|| model.unknown_role(name)),
        None => model.role(name).cloned(),
    }
}

fn of_tenant(model: &Model, name: &str, owner: &Scope, depth: usize) -> Result<Option<Rc<Role>>> {
    limits::INHERITANCE_DEPTH.check(depth)?;
    freshness::catch_up()?;
    let key = (owner.clone(), fold(name).into_owned());
    if let Some(role) = cache::look_up(|entries| entries.roles.get(&key).map(|(role, _)| role.clone())) {
        return Ok(Some(role));
    }
    let Some(row) = rows::get::<TenantRole>(&[&key.0, &key.1])? else { return Ok(None) };
    let parents = row.parents().map(|(name, owner)| stored_at_depth(model, name, owner.as_ref(), depth + 1));
    let parents = parents.collect::<Result<_>>()?;
    let role = Role::of_tenant(row.name.clone(), owner.clone(), stored_rules(model, &row)?, parents)?;
    let charge =
        Charge::new(size_of::<Role>() + OVERHEAD * (4 + role.rules.len()) + 4 * row.permissions.len());
    cache::keep(|entries| drop(entries.roles.insert(key, (role.clone(), charge))));
    Ok(Some(role))
}

/// The role that `name` means at the chain's scope. No two roles that are visible in one scope share a name.
pub fn find(model: &Model, name: &str, chain: &Chain) -> Result<Option<Rc<Role>>> {
    match model.find_role(name) {
        Some(role) => Ok(Some(role.clone())),
        None => chain.all().iter().find_map(|owner| of_tenant(model, name, owner, 0).transpose()).transpose(),
    }
}

pub fn visible(model: &Model, name: &str, chain: &Chain) -> Result<Rc<Role>> {
    find(model, name, chain)?.ok_or_else(|| model.unknown_role(name))
}
