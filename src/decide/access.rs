//! Everything that one user holds, and the evaluation of a check against it.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::condition::{Condition, Labels, Narrowing};
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::audience::Audience;
use crate::model::permission::{Pattern, Permission, Resource};
use crate::model::role::{Role, Way};
use crate::model::scope::{Chain, Scope};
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
    pub expires: Instant,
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

impl Grant {
    /// `role` at `scope`, unnarrowed and for good.
    pub fn plain(role: &Rc<Role>, scope: &Scope) -> Self {
        Self {
            role: role.clone(),
            scope: scope.clone(),
            is_global: scope.is_global(),
            resource: None,
            selector: None,
            expires: Instant::NEVER,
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
        } else if permission.administers && matches!(self.source, Source::Audience(_)) {
            Some(Obstacle::Published)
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
}

/// What cuts rights down: an API key's limits, an impersonation's scope, or the scope that `act_as` was given.
#[derive(Clone, Debug)]
pub struct Confinement {
    /// "API key "ci"" or "impersonation", for explanations.
    pub description: String,
    pub scope: Scope,
    /// `None` leaves every delegable permission.
    pub patterns: Option<Vec<Pattern>>,
    /// Whether the user acts in person, and so keeps what is non-delegable.
    pub is_in_person: bool,
    /// The rights before they were cut.
    pub whole: Rc<Access>,
}

#[derive(Clone, Debug, Default)]
pub struct Access {
    /// Whom `self` stands for.
    pub user: String,
    pub grants: Vec<Grant>,
    /// What they have as one of an audience. It passes checks, and gives no rank, no role and nothing to hand out.
    pub published: Vec<Grant>,
    /// Expired grants, which only explanations read.
    pub lapsed: Vec<Grant>,
    pub confinement: Option<Confinement>,
}

impl Access {
    pub fn new(user: &str, grants: Vec<Grant>, now: Instant) -> Self {
        let (grants, lapsed) = grants.into_iter().partition(|grant| grant.expires > now);
        Self { user: user.to_owned(), grants, lapsed, ..Self::default() }
    }

    /// The rights of `confinement.whole` inside its scope, whose chain is `chain`, and no longer than `until`.
    pub fn confined(
        confinement: Confinement,
        chain: &Chain,
        until: Instant,
        chain_of: &dyn Fn(&Scope) -> Result<Option<Chain>>,
    ) -> Result<Self> {
        let inside = |all: &[Grant]| {
            let mut grants = Vec::new();
            for grant in all.iter().polling() {
                let scope = if chain.is_within(&grant.scope) {
                    chain.scope()
                } else if chain.scope().is_global()
                    || chain_of(&grant.scope)?.is_some_and(|below| below.is_within(chain.scope()))
                {
                    &grant.scope
                } else {
                    continue;
                };
                grants.push(Grant {
                    scope: scope.clone(),
                    expires: grant.expires.min(until),
                    ..grant.clone()
                });
            }
            Ok(grants)
        };
        let whole = confinement.whole.clone();
        Ok(Self {
            user: whole.user.clone(),
            grants: inside(&whole.grants)?,
            published: inside(&whole.published)?,
            lapsed: whole.lapsed.clone(),
            confinement: Some(confinement),
        })
    }

    /// Every grant that can pass a check.
    pub fn usable(&self) -> impl Iterator<Item = &Grant> {
        self.grants.iter().chain(&self.published).polling()
    }

    /// Whether a key's permission list, if there is one, covers `pattern`.
    pub fn admits_pattern(&self, pattern: Pattern) -> bool {
        self.permission_limits().is_none_or(|limits| limits.iter().any(|limit| limit.covers(pattern)))
    }

    /// Whether the confinement, if there is one, lets `permission` through.
    pub fn admits(&self, permission: Permission) -> bool {
        self.confinement.as_ref().is_none_or(|limit| {
            limit.is_in_person || permission.delegable && self.admits_pattern(permission.pattern())
        })
    }

    pub fn permission_limits(&self) -> Option<&[Pattern]> {
        self.confinement.as_ref()?.patterns.as_deref()
    }

    /// Their own grants that apply at the chain's scope.
    pub fn at<'a>(&'a self, chain: &'a Chain) -> impl Iterator<Item = &'a Grant> {
        self.grants.iter().polling().filter(|grant| chain.is_within(&grant.scope))
    }

    /// Each grant that gives `permission`, and on which rows. Every decision starts here.
    pub fn giving(&self, permission: Permission) -> impl Iterator<Item = (&Grant, Condition)> {
        self.giving_at(permission, |_| true)
    }

    /// The same, for the grants whose scope `counts`.
    pub fn giving_at(
        &self,
        permission: Permission,
        counts: impl Fn(&Scope) -> bool,
    ) -> impl Iterator<Item = (&Grant, Condition)> {
        let grants = self.admits(permission).then(|| self.usable()).into_iter().flatten();
        let counted = grants.filter(move |grant| counts(&grant.scope));
        counted.map(move |grant| (grant, grant.condition(permission))).filter(|(_, on)| !on.is_never())
    }

    /// The scope of each grant that gives `permission` on every row, or with `None` of any grant.
    pub fn scopes(&self, permission: Option<Permission>) -> BTreeSet<Scope> {
        let gives =
            |grant: &&Grant| permission.is_none_or(|given| self.admits(given) && grant.gives_always(given));
        self.grants.iter().polling().filter(gives).map(|grant| grant.scope.clone()).collect()
    }

    /// About how much memory it takes, without its roles.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.user.len()
            + self.usable().chain(&self.lapsed).map(Grant::bytes).sum::<usize>()
    }

    pub fn allows(&self, permission: Permission, chain: &Chain, labels: Option<&dyn Labels>) -> bool {
        self.admits(permission)
            && self.usable().filter(|grant| chain.is_within(&grant.scope)).any(|grant| match labels {
                Some(_) => grant.condition(permission).holds(labels, &self.user),
                None => grant.gives_always(permission),
            })
    }

    pub fn has_role(&self, role: &Role, chain: &Chain) -> bool {
        self.permission_limits().is_none()
            && self.at(chain).any(|grant| !grant.is_narrowed() && grant.role.includes(role))
    }

    /// The highest unnarrowed role at the chain's scope that lasts at least `until`.
    pub fn top_role<'a>(&'a self, chain: &'a Chain, until: Instant) -> Option<&'a Rc<Role>> {
        let held = self.at(chain).filter(|grant| !grant.is_narrowed() && grant.expires >= until);
        // Among equal levels, the role that inherits more is the higher, and the name settles the rest.
        held.map(|grant| &grant.role).max_by_key(|role| (role.level, role.lineage().count(), &role.name))
    }

    /// `None` for someone with no unnarrowed role there.
    pub fn rank(&self, chain: &Chain) -> Option<i32> {
        self.top_role(chain, Instant(i64::MIN)).map(|role| role.level)
    }
}
