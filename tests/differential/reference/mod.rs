//! The reference evaluator: what access means, over plain data, with no index and no cache.

mod restrictions;
mod selection;

use std::collections::{BTreeMap, BTreeSet};

pub use restrictions::Held;
use selection::selects;
pub use selection::{Labels, Selector, Term, Value};

pub const GLOBAL: &str = "global";
/// Times are in days from now.
pub const NEVER: i64 = i64::MAX;
pub const DAWN: i64 = i64::MIN;

/// Whom `self` stands for when nobody is signed in.
pub const NOBODY: &str = "\0";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Role {
    /// The scope of a tenant's role.
    pub owner: Option<String>,
    pub permissions: Vec<(String, Selector)>,
    pub inherits: Vec<String>,
    pub level: Option<i64>,
    /// Empty is anywhere.
    pub at: Vec<&'static str>,
    pub implicit: bool,
    pub requires: Option<String>,
    pub except: Vec<String>,
    pub reaches_private: bool,
    pub excludes: Vec<String>,
    pub may_grant: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub name: String,
    pub scope: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    User(String),
    Group(Group),
    Audience(&'static str),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub holder: Holder,
    pub role: String,
    pub scope: String,
    pub resource: Option<String>,
    pub selector: Selector,
    pub starts: i64,
    pub expires: i64,
    pub by_system: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Home {
    pub scope: String,
    pub removed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub user: String,
    pub scope: String,
    pub limits: Option<Vec<String>>,
    pub expires: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Actor {
    User(String),
    /// By the key's name.
    Key(String),
    Anonymous,
    System,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct World {
    pub now: i64,
    pub permissions: Vec<&'static str>,
    pub non_delegable: Vec<&'static str>,
    /// The permissions that the model maps to operations.
    pub administrative: Vec<&'static str>,
    pub roles: BTreeMap<String, Role>,
    /// Each scope but the global one, with its parent.
    pub parents: BTreeMap<String, String>,
    pub bindings: Vec<Binding>,
    /// Each group, and whether it is external.
    pub groups: BTreeMap<Group, bool>,
    pub memberships: BTreeSet<(Holder, Group)>,
    pub homes: BTreeMap<String, Home>,
    pub keys: BTreeMap<String, Key>,
    /// The scope types where a user's nearest bindings win.
    pub nearest_wins: Vec<String>,
    pub private: BTreeSet<String>,
    /// Each scope with a user who is suspended there, or with `None` if it is suspended itself.
    pub suspensions: BTreeSet<(String, Option<String>)>,
    pub while_suspended: Vec<&'static str>,
}

pub fn scope_type(scope: &str) -> &str {
    scope.split_once('/').map_or(scope, |(scope_type, _)| scope_type)
}

fn matches(pattern: &str, permission: &str) -> bool {
    let (resource, action) = permission.split_once('.').expect("resource.action");
    ["*", permission, &format!("{resource}.*"), &format!("*.{action}")].contains(&pattern)
}

impl Binding {
    pub fn plain(holder: Holder, role: &str, scope: &str) -> Self {
        let (role, scope) = (role.to_owned(), scope.to_owned());
        Self {
            holder,
            role,
            scope,
            resource: None,
            selector: vec![],
            starts: DAWN,
            expires: NEVER,
            by_system: true,
        }
    }

    pub fn is_narrowed(&self) -> bool {
        self.resource.is_some() || !self.selector.is_empty()
    }
}

impl World {
    /// Whether `scope` exists, and is `outer` or below it.
    pub fn within(&self, scope: &str, outer: &str) -> bool {
        match self.parents.get(scope) {
            Some(parent) => scope == outer || self.within(parent, outer),
            None => scope == GLOBAL && outer == GLOBAL,
        }
    }

    /// The topmost scope below the global one.
    pub fn tenant<'a>(&'a self, scope: &'a str) -> &'a str {
        self.parents.get(scope).filter(|parent| *parent != GLOBAL).map_or(scope, |parent| self.tenant(parent))
    }

    pub fn scopes(&self) -> Vec<String> {
        self.parents.keys().cloned().chain([GLOBAL.to_owned()]).collect()
    }

    /// Whether a holder is another, or is in it through any chain of groups.
    pub fn belongs(&self, member: &Holder, holder: &Holder) -> bool {
        let through =
            |(m, group): &(Holder, Group)| m == member && self.belongs(&Holder::Group(group.clone()), holder);
        member == holder || self.memberships.iter().any(through)
    }

    pub fn inherits(&self, role: &str, other: &str) -> bool {
        role == other || self.roles[role].inherits.iter().any(|parent| self.inherits(parent, other))
    }

    pub fn level(&self, role: &str) -> i64 {
        let role = &self.roles[role];
        role.level.or_else(|| role.inherits.iter().map(|parent| self.level(parent)).max()).unwrap_or(0)
    }

    /// What the restrictions leave of a user's own bindings at a scope.
    pub fn held(&self, user: &str, scope: &str) -> Vec<Held> {
        self.restricted(self.bound(user, scope), user, scope)
    }

    /// A user's bindings at and above a scope that are in force: direct, through groups, and implicit.
    pub fn bound(&self, user: &str, scope: &str) -> Vec<Binding> {
        let me = Holder::User(user.to_owned());
        let mut held: Vec<_> = self
            .bindings
            .iter()
            .filter(|b| self.within(scope, &b.scope) && self.belongs(&me, &b.holder))
            .cloned()
            .collect();
        for (name, role) in self.roles.iter().filter(|(_, role)| role.implicit) {
            let at = match self.homes.get(user) {
                Some(home) if home.removed => continue,
                Some(home) if role.at.is_empty() || role.at.contains(&scope_type(&home.scope)) => &home.scope,
                None if role.at.contains(&GLOBAL) => GLOBAL,
                _ => continue,
            };
            held.push(Binding { by_system: false, ..Binding::plain(me.clone(), name, at) });
        }
        held.retain(|binding| self.within(scope, &binding.scope) && self.is_in_force(binding));
        held
    }

    /// The bindings that apply at a scope to the audiences which a user is in.
    fn published(&self, user: &str, scope: &str) -> Vec<Held> {
        let is_member = || {
            let mut inside = self.parents.keys().filter(|other| self.tenant(other) == self.tenant(scope));
            inside.any(|other| {
                self.held(user, other).iter().any(|held| held.binding.scope != GLOBAL && !held.is_frozen)
            })
        };
        let reaches = |binding: &&Binding| match binding.holder {
            Holder::Audience("anyone") => true,
            Holder::Audience("users") => {
                user != NOBODY && self.homes.get(user).is_none_or(|home| !home.removed)
            }
            Holder::Audience(_) => user != NOBODY && is_member(),
            _ => false,
        };
        let here = self.bindings.iter().filter(|b| self.within(scope, &b.scope) && self.is_in_force(b));
        self.restricted(here.filter(reaches).cloned().collect(), user, scope)
    }

    /// A binding holds from its start to its expiry, while the role that it requires does.
    pub fn is_in_force(&self, binding: &Binding) -> bool {
        let supports = |required: &String, other: &Binding| {
            (&other.holder, &other.role) == (&binding.holder, required)
                && !other.is_narrowed()
                && self.within(&binding.scope, &other.scope)
                && self.is_in_force(other)
        };
        let is_met = |role: &String| self.bindings.iter().any(|other| supports(role, other));
        (binding.starts..binding.expires).contains(&self.now)
            && self.required_by(&binding.role).into_iter().all(is_met)
    }

    fn required_by(&self, role: &str) -> Vec<&String> {
        let role = &self.roles[role];
        role.inherits.iter().flat_map(|parent| self.required_by(parent)).chain(&role.requires).collect()
    }

    fn names(&self, pattern: &str, permission: &str) -> bool {
        pattern == permission || (matches(pattern, permission) && !self.non_delegable.contains(&permission))
    }

    /// Behind a barrier, only the roles with `reaches_private` in its lineage count.
    pub fn role_allows(
        &self,
        role: &str,
        is_barred: bool,
        permission: &str,
        selects: &dyn Fn(&Selector) -> bool,
    ) -> bool {
        let role = &self.roles[role];
        if role.owner.is_some() && self.non_delegable.contains(&permission) {
            return false;
        }
        let is_barred = is_barred && !role.reaches_private;
        let is_excepted = role.except.iter().any(|pattern| matches(pattern, permission));
        let gives = |(pattern, selector): &(String, Selector)| {
            self.names(pattern, permission) && (!is_excepted || pattern == permission) && selects(selector)
        };
        !is_barred && role.permissions.iter().any(gives)
            || !is_excepted
                && role.inherits.iter().any(|parent| self.role_allows(parent, is_barred, permission, selects))
    }

    pub fn binding_allows(&self, held: &Held, user: &str, permission: &str, labels: Option<&Labels>) -> bool {
        let (binding, selects) = (&held.binding, |selector: &Selector| selects(selector, labels, user));
        let direct_from_system = binding.by_system && matches!(binding.holder, Holder::User(_));
        (direct_from_system || !self.non_delegable.contains(&permission))
            && !(matches!(binding.holder, Holder::Audience(_)) && self.administrative.contains(&permission))
            && (!held.is_frozen || self.while_suspended.iter().any(|pattern| self.names(pattern, permission)))
            && binding
                .resource
                .as_deref()
                .is_none_or(|resource| permission.split('.').next() == Some(resource))
            && selects(&binding.selector)
            && self.role_allows(&binding.role, held.is_barred, permission, &selects)
    }

    pub fn user_can(&self, user: &str, permission: &str, scope: &str, labels: Option<&Labels>) -> bool {
        let held = if user == NOBODY { Vec::new() } else { self.held(user, scope) };
        held.iter()
            .chain(&self.published(user, scope))
            .any(|binding| self.binding_allows(binding, user, permission, labels))
    }

    pub fn key_reaches(&self, key: &Key, permission: &str, scope: &str) -> bool {
        self.within(scope, &key.scope)
            && !self.non_delegable.contains(&permission)
            && key
                .limits
                .as_ref()
                .is_none_or(|limits| limits.iter().any(|limit| self.names(limit, permission)))
    }

    pub fn can(&self, actor: &Actor, permission: &str, scope: Option<&str>, labels: Option<&Labels>) -> bool {
        match (actor, scope) {
            (Actor::System, _) => true,
            (_, None) => false,
            (Actor::Anonymous, Some(scope)) => self.user_can(NOBODY, permission, scope, labels),
            (Actor::User(user), Some(scope)) => self.user_can(user, permission, scope, labels),
            (Actor::Key(name), Some(scope)) => {
                let key = &self.keys[name];
                self.key_reaches(key, permission, scope)
                    && self.user_can(&key.user, permission, scope, labels)
            }
        }
    }

    pub fn has_role(&self, actor: &Actor, role: &str, scope: &str) -> bool {
        let holds = |user| self.roles_of(user, scope).iter().any(|(held, _)| self.inherits(held, role));
        match actor {
            Actor::System => true,
            Actor::Anonymous => false,
            Actor::User(user) => holds(user),
            Actor::Key(name) => {
                let key = &self.keys[name];
                key.limits.is_none() && self.within(scope, &key.scope) && holds(&key.user)
            }
        }
    }

    /// The highest level among a user's unnarrowed bindings.
    pub fn rank(&self, user: &str, scope: &str) -> i64 {
        self.roles_of(user, scope).iter().map(|(_, level)| *level).max().unwrap_or(0)
    }
}
