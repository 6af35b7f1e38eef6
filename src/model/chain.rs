//! A scope's place in the tree.

use std::rc::Rc;

use super::limits;
use super::scope::Scope;
use crate::error::Result;

/// A restriction on a whole scope, and so on all below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Private,
    Suspended,
}

/// A scope and everything above it: the scope first, `global` last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    scopes: Rc<[Scope]>,
    /// For each [`Mark`], a bit for each of the scopes that has it. The lowest is the first's.
    marks: [u64; 2],
}

impl Chain {
    pub fn global() -> Self {
        Self { scopes: Rc::new([Scope::global()]), marks: [0; 2] }
    }

    /// `scope`, then `above` from its parent up, then `global`. None has a mark.
    pub fn new(scope: Scope, above: impl IntoIterator<Item = Scope>) -> Self {
        Self { scopes: std::iter::once(scope).chain(above).chain([Scope::global()]).collect(), marks: [0; 2] }
    }

    /// The chain that `scope` has, or would have, as a child of this one.
    pub fn child(&self, scope: Scope) -> Result<Self> {
        limits::SCOPE_DEPTH.check(self.scopes.len())?;
        limits::ID_BYTES.check(scope.id().len())?;
        Ok(Self { marks: self.marks.map(|bits| bits << 1), ..Self::new(scope, self.local().iter().cloned()) })
    }

    /// This scope with its own marks, under another parent.
    pub fn under(&self, parent: &Self) -> Result<Self> {
        let moved = parent.child(self.scope().clone())?;
        Ok(Self { marks: [0, 1].map(|at| moved.marks[at] | self.marks[at] & 1), ..moved })
    }

    /// The same with a mark set on one of its scopes, or taken off.
    pub fn marking(mut self, scope: &Scope, mark: Mark, is_set: bool) -> Self {
        if let Some(at) = self.position(scope) {
            self.marks[mark as usize] = self.marks[mark as usize] & !(1 << at) | u64::from(is_set) << at;
        }
        self
    }

    /// Whether this very scope has the mark.
    pub fn is(&self, mark: Mark) -> bool {
        self.marks[mark as usize] & 1 == 1
    }

    /// Its scopes that have the mark, nearest first.
    pub fn marked(&self, mark: Mark) -> impl Iterator<Item = &Scope> {
        let bits = self.marks[mark as usize];
        self.scopes.iter().enumerate().filter(move |(at, _)| bits >> at & 1 == 1).map(|(_, scope)| scope)
    }

    /// The position of the nearest private scope, or one past them all. What is bound further up is shut out.
    #[inline]
    pub fn privacy(&self) -> usize {
        self.marks[Mark::Private as usize].trailing_zeros() as usize
    }

    pub fn scope(&self) -> &Scope {
        &self.scopes[0]
    }

    pub fn all(&self) -> &[Scope] {
        &self.scopes
    }

    /// The chain without `global`.
    pub fn local(&self) -> &[Scope] {
        &self.scopes[..self.scopes.len() - 1]
    }

    pub fn parent(&self) -> Option<Self> {
        (self.scopes.len() > 1)
            .then(|| Self { scopes: self.scopes[1..].into(), marks: self.marks.map(|bits| bits >> 1) })
    }

    /// The topmost scope below `global`, or `global` itself.
    pub fn tenant(&self) -> &Scope {
        self.local().last().unwrap_or(self.scope())
    }

    /// How many levels up `scope` is.
    #[inline]
    pub fn position(&self, scope: &Scope) -> Option<usize> {
        self.scopes.iter().position(|own| own == scope)
    }

    /// Whether this scope is `scope` or below it.
    pub fn is_within(&self, scope: &Scope) -> bool {
        self.scopes.contains(scope)
    }
}
