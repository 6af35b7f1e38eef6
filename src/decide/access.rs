//! Everything that one user holds, and the evaluation of a check against it.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::barriers::Walls;
use super::condition::{Condition, Labels};
pub use super::grant::{Grant, Obstacle, Source, Suspension};
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::permission::{Pattern, Permission};
use crate::model::role::Role;
use crate::model::scope::{Chain, Scope};
use crate::model::time::Instant;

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
    /// What they have as one of an audience, or in a suspended scope. It passes checks, and gives no rank, no role and
    /// nothing to hand out.
    pub published: Vec<Grant>,
    /// Grants that are suspended, or have not started. Their rank still shields their holder.
    pub withheld: Vec<Grant>,
    /// Expired grants, which only explanations read.
    pub lapsed: Vec<Grant>,
    pub walls: Walls,
    pub confinement: Option<Confinement>,
}

impl Access {
    pub fn new(user: &str, mut grants: Vec<Grant>, walls: Walls) -> Self {
        let is_plain = |grant: &Grant| {
            grant.span().contains(&walls.now) && grant.suspension.is_none() && grant.role.reaching().is_none()
        };
        let others: Vec<_> = grants.extract_if(.., |grant| !is_plain(grant)).collect();
        let mut access = Self { user: user.to_owned(), grants, walls, ..Self::default() };
        others.into_iter().polling().for_each(|grant| access.add(grant));
        access
    }

    pub fn add(&mut self, grant: Grant) {
        let part = grant.reaching().filter(|_| !grant.role.reaches_private && grant.expires > self.walls.now);
        [grant].into_iter().chain(part).for_each(|grant| self.file(grant));
    }

    fn file(&mut self, grant: Grant) {
        let has_started = grant.starts <= self.walls.now;
        match grant.suspension {
            _ if grant.expires <= self.walls.now => &mut self.lapsed,
            None if has_started && grant.is_published() => &mut self.published,
            None if has_started => &mut self.grants,
            Some(Suspension::OfScope) if has_started => {
                self.published.push(grant.clone());
                &mut self.withheld
            }
            _ => &mut self.withheld,
        }
        .push(grant);
    }

    /// Each grant that has not expired, once.
    pub fn unexpired(&self) -> impl Iterator<Item = &Grant> {
        self.usable().filter(|grant| grant.suspension.is_none()).chain(&self.withheld).polling()
    }

    /// The same without what is published.
    pub fn own(&self) -> impl Iterator<Item = &Grant> {
        self.unexpired().filter(|grant| !grant.is_published())
    }

    /// What holds at the chain's scope, as if it were bound there, with the grants below it that `stay`. None lasts past `until`.
    fn cut(&self, chain: &Chain, until: Instant, stays: &dyn Fn(&Scope) -> Result<bool>) -> Result<Self> {
        let mut cut = Self { user: self.user.clone(), walls: Walls::new(self.walls.now), ..Self::default() };
        for grant in self.unexpired() {
            let mut pieces = self.walls.pieces(grant, chain);
            pieces.extend((!chain.is_within(&grant.scope) && stays(&grant.scope)?).then(|| grant.clone()));
            pieces
                .into_iter()
                .for_each(|piece| cut.file(Grant { expires: piece.expires.min(until), ..piece }));
        }
        Ok(cut)
    }

    /// What holds at the chain's scope, as if it were bound there. So it is found there also after a move.
    pub fn only_at(&self, chain: &Chain) -> Result<Self> {
        Ok(Self { confinement: self.confinement.clone(), ..self.cut(chain, Instant::NEVER, &|_| Ok(false))? })
    }

    /// The rights of `confinement.whole` inside its scope, whose chain is `chain`, and no longer than `until`.
    pub fn confined(
        confinement: Confinement,
        chain: &Chain,
        until: Instant,
        chain_of: &dyn Fn(&Scope) -> Result<Option<Chain>>,
    ) -> Result<Self> {
        let is_inside = |scope: &Scope| {
            Ok(chain.scope().is_global()
                || chain_of(scope)?.is_some_and(|below| below.is_within(chain.scope())))
        };
        let whole = confinement.whole.clone();
        let (lapsed, walls) = (whole.lapsed.clone(), whole.walls.clone());
        Ok(Self { lapsed, walls, confinement: Some(confinement), ..whole.cut(chain, until, &is_inside)? })
    }

    /// Only their own grants at the chain's scope that would hold in a private scope below it.
    pub fn reaching(&self, chain: &Chain) -> Self {
        let grants = self.at(chain).filter(|grant| grant.role.reaches_private).cloned().collect();
        Self { user: self.user.clone(), grants, confinement: self.confinement.clone(), ..Self::default() }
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
        self.grants.iter().polling().filter(self.applying(chain))
    }

    /// A test of whether a grant gets to the chain's scope now.
    #[inline]
    pub fn applying<'a>(&self, chain: &'a Chain) -> impl Fn(&&Grant) -> bool + use<'a> {
        let barriers = self.walls.barriers(chain);
        move |grant| barriers.admit(grant, chain)
    }

    /// Each grant that gives `permission`, and on which rows. Every decision starts here.
    pub fn giving(&self, permission: Permission) -> impl Iterator<Item = (&Grant, Condition)> {
        self.giving_if(permission, |_| true)
    }

    /// The same, for the grants that `count`.
    pub fn giving_if(
        &self,
        permission: Permission,
        counts: impl Fn(&&Grant) -> bool,
    ) -> impl Iterator<Item = (&Grant, Condition)> {
        let grants = self.admits(permission).then(|| self.usable()).into_iter().flatten();
        let counted = grants.filter(counts);
        counted.map(move |grant| (grant, grant.condition(permission))).filter(|(_, on)| !on.is_never())
    }

    /// The scope of each grant that gives `permission` on every row, or with `None` of any grant.
    pub fn scopes(&self, permission: Option<Permission>) -> BTreeSet<Scope> {
        let gives =
            |grant: &&Grant| permission.is_none_or(|given| self.admits(given) && grant.gives_always(given));
        let published = self.published.iter().filter(|grant| !grant.is_published());
        self.grants.iter().chain(published).polling().filter(gives).map(|grant| grant.scope.clone()).collect()
    }

    /// About how much memory it takes, without its roles.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.user.len()
            + self.walls.bytes()
            + self.usable().chain(&self.lapsed).chain(&self.withheld).map(Grant::bytes).sum::<usize>()
    }

    pub fn allows(&self, permission: Permission, chain: &Chain, labels: Option<&dyn Labels>) -> bool {
        self.admits(permission)
            && self.usable().filter(self.applying(chain)).any(|grant| match labels {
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
        self.top_role(chain, Instant::DAWN).map(|role| role.level)
    }

    /// The rank that it takes to touch them. A suspension does not lower it.
    pub fn shield(&self, chain: &Chain) -> Option<i32> {
        self.own()
            .filter(self.applying(chain))
            .filter(|grant| !grant.is_narrowed())
            .map(|grant| grant.role.level)
            .max()
    }
}
