//! What an app declares: names, selectors, scope types, permissions and roles. Plain Rust.

#![forbid(unsafe_code)]

pub mod audience;
mod chain;
mod compile;
mod decimal;
pub mod diff;
pub mod document;
mod export;
mod inheritance;
pub mod limits;
pub mod manifest;
pub mod names;
pub mod permission;
pub mod reader;
mod render;
pub mod role;
pub mod scope;
pub mod selector;
pub mod settings;
pub mod stored;
pub mod time;

#[cfg(test)]
pub mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::error::{Error, Result, error, quoted};
use names::fold;
use permission::Permissions;
use role::Role;
use scope::ScopeTypes;
use settings::{Administration, Rules};

/// A validated model. The default one declares nothing, and so allows nothing.
#[derive(Debug, Default)]
pub struct Model {
    pub scopes: ScopeTypes,
    pub permissions: Permissions,
    /// By folded name.
    pub roles: BTreeMap<String, Rc<Role>>,
    /// The roles that users hold without a binding.
    pub implicit: Vec<Rc<Role>>,
    /// The names of the roles that another `requires`.
    pub required: BTreeSet<String>,
    /// For each role, those that no holder of it may hold too, whichever of the two says so.
    pub exclusions: BTreeMap<String, BTreeSet<String>>,
    /// Whether any role has `may_grant`.
    pub has_granters: bool,
    pub administration: Administration,
    pub rules: Rules,
}

impl Model {
    pub fn find_role(&self, name: &str) -> Option<&Rc<Role>> {
        self.roles.get(fold(name).as_ref())
    }

    pub fn role(&self, name: &str) -> Result<&Rc<Role>> {
        self.find_role(name).ok_or_else(|| self.unknown_role(name))
    }

    /// The error for a name that is no role: bad syntax, or else a name that nobody declared.
    pub fn unknown_role(&self, name: &str) -> Error {
        names::role_name(name).err().unwrap_or_else(|| {
            error!(Unknown, "role {} does not exist", quoted(name))
                .suggest(name, self.roles.values().map(|role| role.name.as_str()))
        })
    }

    /// Whether having a grant of this role can change what its holder's other grants give. A change to such a grant is
    /// judged by comparing all that the holder has before and after.
    pub fn affects_other_grants(&self, role: &str, is_narrowed: bool) -> bool {
        !is_narrowed && self.required.contains(role)
    }

    /// The roles with exclusions that this one is, or inherits.
    pub fn duties<'a>(&'a self, role: &'a Role) -> impl Iterator<Item = &'a String> {
        let of_model =
            role.lineage().take_while(|_| !self.exclusions.is_empty()).filter(|part| part.owner.is_none());
        of_model.map(|part| &part.name).filter(|name| self.exclusions.contains_key(*name))
    }

    /// Two roles that exclude each other, of which one comes with `a` and the other with `b`.
    pub fn conflict<'a>(&'a self, a: &'a Role, b: &'a Role) -> Option<[&'a String; 2]> {
        self.duties(a).find_map(|one| {
            self.duties(b).find(|other| self.exclusions[one].contains(*other)).map(|other| [one, other])
        })
    }

    /// The roles that have a level, lowest first.
    pub fn ranked_roles(&self) -> Vec<&Rc<Role>> {
        let mut ranked: Vec<_> = self.roles.values().filter(|role| role.ranked).collect();
        ranked.sort_by_key(|role| role.level);
        ranked
    }
}
