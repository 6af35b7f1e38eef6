//! One role at one scope, and what it gives.

use std::ops::Range;
use std::rc::Rc;

use super::condition::{Condition, Narrowing};
use crate::interrupt::Polling;
use crate::model::audience::Audience;
use crate::model::permission::{Permission, Resource};
use crate::model::role::{Role, Way};
use crate::model::scope::Scope;
use crate::model::selector::Selector;
use crate::model::time::Instant;

/// A role at a scope, as one user has it or would get it.
#[derive(Clone, Debug)]
pub struct Grant {
    pub role: Rc<Role>,
    pub scope: Scope,
    /// Whether it is bound at the global scope. `scope` may have been narrowed since, as a key does.
    pub is_global: bool,
    pub resource: Option<Resource>,
    pub selector: Option<Rc<Selector>>,
    pub starts: Instant,
    pub expires: Instant,
    pub suspension: Option<Suspension>,
    pub source: Source,
    /// The name of the manifest's binding that made it.
    pub manifest: Option<Rc<str>>,
    /// The required role that ends it before its own expiry would.
    pub ends_with: Option<Rc<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// Bound to the user. Only such a binding, made by the system, confers non-delegable permissions.
    Direct {
        by_system: bool,
    },
    /// Bound to the group with this id.
    Group(Rc<str>),
    Implicit,
    Audience(Audience),
}

/// Why a grant is held back. The greater leaves less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Suspension {
    /// It still gives what the rule `while_suspended` lists.
    OfScope,
    OfUser,
}

impl Grant {
    /// `role` at `scope`, unnarrowed and for good.
    pub fn plain(role: &Rc<Role>, scope: &Scope) -> Self {
        Self {
            role: role.clone(),
            scope: scope.clone(),
            is_global: scope.is_global(),
            resource: None,
            selector: None,
            starts: Instant::DAWN,
            expires: Instant::NEVER,
            suspension: None,
            source: Source::Direct { by_system: false },
            manifest: None,
            ends_with: None,
        }
    }

    /// About how much memory it takes, without its role.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + 32
            + self.scope.as_str().len()
            + self.selector.as_ref().map_or(0, |selector| selector.bytes())
    }

    pub fn span(&self) -> Range<Instant> {
        self.starts..self.expires
    }

    pub fn is_published(&self) -> bool {
        matches!(self.source, Source::Audience(_))
    }

    /// What is left of it in a private scope below its own.
    pub fn reaching(&self) -> Option<Self> {
        self.role.reaching().map(|role| Self { role: role.clone(), ..self.clone() })
    }

    pub fn is_narrowed(&self) -> bool {
        self.resource.is_some() || self.selector.is_some()
    }

    pub fn is_direct(&self) -> bool {
        matches!(self.source, Source::Direct { .. })
    }

    /// Why this grant does not give `permission` even if its role has it.
    pub fn obstacle(&self, permission: Permission) -> Option<Obstacle> {
        if self.resource.is_some_and(|only| only != permission.resource) {
            Some(Obstacle::OtherResource)
        } else if !permission.delegable && self.source != (Source::Direct { by_system: true }) {
            Some(Obstacle::NotDelegable)
        } else if permission.is_global_only && !self.is_global {
            Some(Obstacle::NotGlobal)
        } else if permission.administers && self.is_published() {
            Some(Obstacle::Published)
        } else if self.suspension > permission.survives_suspension.then_some(Suspension::OfScope) {
            Some(Obstacle::Suspended)
        } else {
            None
        }
    }

    pub fn narrowing(&self, way: &Way<'_>) -> Narrowing {
        Narrowing { role: way.selector.clone(), binding: self.selector.clone() }
    }

    pub fn gives_always(&self, permission: Permission) -> bool {
        self.selector.is_none() && self.obstacle(permission).is_none() && self.role.allows(permission)
    }

    pub fn condition(&self, permission: Permission) -> Condition {
        let mut condition = Condition::Never;
        if self.obstacle(permission).is_none() {
            for way in self.role.ways(permission).polling() {
                condition.or(&self.narrowing(&way).into());
                if condition.is_always() {
                    break;
                }
            }
        }
        condition
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    OtherResource,
    NotDelegable,
    NotGlobal,
    Published,
    Suspended,
}
