//! What keeps a grant from reaching down the tree: a private scope, or a *wall*.
//!
//! A wall is one user's. It stands at a scope whose type has `nearest_wins`, for as long as they have a binding there.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::access::Grant;
use crate::model::scope::{Chain, Scope};
use crate::model::time::{self, Instant};

/// How much a grant gets past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Passes {
    Nothing,
    Walls,
    Everything,
}

impl Grant {
    /// A role that only inherits `reaches_private` has a second grant for that part: see [`Grant::reaching`].
    #[inline]
    pub fn passes(&self) -> Passes {
        match self.role.reaches_private {
            true => Passes::Everything,
            false if self.is_published() => Passes::Walls,
            false => Passes::Nothing,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Walls {
    /// Only those that have not ended.
    spans: FxHashMap<Scope, Vec<Range<Instant>>>,
    pub now: Instant,
}

impl Default for Walls {
    fn default() -> Self {
        Self::new(Instant::DAWN)
    }
}

/// The nearest barrier of each kind, by its position in one chain.
#[derive(Clone, Copy)]
pub struct Barriers {
    privacy: usize,
    pub wall: usize,
}

impl Barriers {
    /// What a grant that many levels up has to get past.
    #[inline]
    pub fn before(self, position: usize) -> Passes {
        match position {
            _ if position > self.privacy => Passes::Everything,
            _ if position > self.wall => Passes::Walls,
            _ => Passes::Nothing,
        }
    }

    #[inline]
    pub fn admit(self, grant: &Grant, chain: &Chain) -> bool {
        chain.position(&grant.scope).is_some_and(|position| grant.passes() >= self.before(position))
    }
}

impl Walls {
    pub fn new(now: Instant) -> Self {
        Self { spans: FxHashMap::default(), now }
    }

    pub fn add(&mut self, grant: &Grant) {
        if grant.expires > self.now.max(grant.starts) {
            let spans = self.spans.entry(grant.scope.clone()).or_default();
            spans.extend((spans.last() != Some(&grant.span())).then(|| grant.span()));
        }
    }

    /// Where there is one, now or later.
    pub fn scopes(&self) -> impl Iterator<Item = &Scope> {
        self.spans.keys()
    }

    pub fn bytes(&self) -> usize {
        128 * self.spans.capacity()
    }

    fn stands_at(&self, scope: &Scope) -> bool {
        self.spans.get(scope).is_some_and(|spans| spans.iter().any(|span| span.contains(&self.now)))
    }

    pub fn standing(&self) -> impl Iterator<Item = &Scope> {
        self.scopes().filter(|scope| self.stands_at(scope))
    }

    #[inline]
    pub fn barriers(&self, chain: &Chain) -> Barriers {
        let wall = if self.spans.is_empty() {
            None
        } else {
            chain.all().iter().position(|scope| self.stands_at(scope))
        };
        Barriers { privacy: chain.privacy(), wall: wall.unwrap_or(usize::MAX) }
    }

    /// A grant as if it were bound at the chain's scope: one for each time in which it gets there.
    pub fn pieces(&self, grant: &Grant, chain: &Chain) -> Vec<Grant> {
        let gets_in = |position: &usize| *position <= chain.privacy() || grant.passes() == Passes::Everything;
        let Some(position) = chain.position(&grant.scope).filter(gets_in) else { return Vec::new() };
        let between = chain.all()[..position].iter().filter(|_| grant.passes() == Passes::Nothing);
        let gaps = between.filter_map(|scope| self.spans.get(scope)).flatten().cloned();
        let spans = time::without(grant.span(), gaps).into_iter().filter(|span| span.end > self.now);
        spans
            .map(|span| Grant {
                scope: chain.scope().clone(),
                starts: span.start,
                expires: span.end,
                ..grant.clone()
            })
            .collect()
    }
}
