//! One identity's rights, as the cache keeps them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::audit_view::AuditViews;
use super::cache::{self, Charge, OVERHEAD};
use super::freshness;
use super::holdings::Reader;
use super::piecemeal::Piecemeal;
use super::reach::Reach;
use super::stamp::Sources;
use crate::decide::access::Access;
use crate::error::{Kind, Result};
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Scope, ScopeType};
use crate::model::time::Instant;
use crate::pg::snapshot;

/// A user who holds more than this is read scope by scope. It is about 2,000 bindings, or 400 groups.
const WHOLE_BYTES: usize = 256 << 10;

/// What a cached [`Rights`] was built from.
pub(super) struct Basis {
    /// The statement times for which the same grants have expired.
    pub times: Range<Instant>,
    pub sources: Sources,
    /// For a key, its creator's rights.
    pub creator: Option<Rc<Rights>>,
    /// The count of changes, if it holds only until the next.
    pub changes: Option<u64>,
}

impl Basis {
    /// Holds until `deadline` passes, or for good if it has.
    pub fn until(deadline: Instant) -> Self {
        let times = Instant(i64::MIN)..Instant::NEVER;
        let mut basis = Self { times, sources: Sources::none(), creator: None, changes: None };
        basis.end_at(deadline);
        basis
    }

    fn end_at(&mut self, end: Instant) {
        if end > snapshot::statement_start() {
            self.times.end = self.times.end.min(end);
        } else {
            self.times.start = self.times.start.max(end);
        }
    }

    /// Makes it rest also on all that a reading went through.
    pub fn include(&mut self, reader: &Reader<'_>, read: &Access) {
        read.grants.iter().chain(&read.lapsed).for_each(|grant| self.end_at(grant.expires));
        self.sources.include(reader.sources());
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.times.contains(&snapshot::statement_start())
            && self.sources.hold()
            && self.changes.is_none_or(|count| count == cache::changes())
            && self.creator.as_ref().is_none_or(|creator| creator.is_current())
    }
}

/// One identity's access, and what has been worked out from it.
pub struct Rights {
    /// All of it, unless there is a `rest`. Then it is what holds at the global scope.
    first: Rc<Access>,
    rest: Option<Rc<Piecemeal>>,
    basis: Basis,
    is_retired: Cell<bool>,
    reaches: RefCell<FxHashMap<(Permission, usize), Rc<Reach>>>,
    pub(super) audit: RefCell<Option<Rc<AuditViews>>>,
    _charge: Charge,
}

impl Rights {
    pub(super) fn whole(access: Access, basis: Basis) -> Rc<Self> {
        let bytes = access.bytes();
        Self::new(Rc::new(access), None, basis, bytes)
    }

    pub(super) fn piecemeal(model: &Model, parts: Piecemeal, basis: Basis) -> Result<Rc<Self>> {
        Ok(Self::new(
            parts.along(model, &Chain::global())?,
            Some(Rc::new(parts)),
            basis,
            size_of::<Piecemeal>(),
        ))
    }

    fn new(first: Rc<Access>, rest: Option<Rc<Piecemeal>>, basis: Basis, bytes: usize) -> Rc<Self> {
        let _charge =
            Charge::new(size_of::<Self>() + 2 * OVERHEAD + first.user.len() + basis.sources.bytes() + bytes);
        let (is_retired, reaches, audit) = Default::default();
        Rc::new(Self { first, rest, basis, is_retired, reaches, audit, _charge })
    }

    pub fn retire(&self) {
        self.is_retired.set(true);
    }

    #[inline]
    pub(super) fn is_current(&self) -> bool {
        !self.is_retired.get()
            && self.basis.is_current()
            && self.rest.as_ref().is_none_or(|rest| rest.is_current())
    }

    /// Empty for a key or an impersonation that has ended.
    pub fn user(&self) -> &str {
        &self.first.user
    }

    /// All of it, if it is little enough to be at hand.
    pub fn at_hand(&self) -> Option<&Rc<Access>> {
        self.rest.is_none().then_some(&self.first)
    }

    /// At least what holds at the chain's scope.
    pub fn along(&self, model: &Model, chain: &Chain) -> Result<Rc<Access>> {
        self.rest.as_ref().map_or(Ok(self.first.clone()), |rest| rest.along(model, chain))
    }

    /// At least what holds at the chain's scope and below it. Keep what is worked out from it: it may be read afresh.
    pub fn around(&self, model: &Model, chain: &Chain) -> Result<Rc<Access>> {
        self.rest.as_ref().map_or(Ok(self.first.clone()), |rest| rest.around(model, chain, usize::MAX))
    }

    /// As [`Access::scopes`].
    pub fn scopes(&self, model: &Model, permission: Option<Permission>) -> Result<Rc<BTreeSet<Scope>>> {
        match &self.rest {
            Some(rest) => rest.scopes(model, permission),
            None => Ok(Rc::new(self.first.scopes(permission))),
        }
    }

    /// Where `permission` holds among the scopes of one type.
    #[inline]
    pub fn reach(&self, model: &Rc<Model>, permission: Permission, kind: &ScopeType) -> Rc<Reach> {
        let key = (permission, kind.index);
        if let Some(reach) = self.reaches.borrow().get(&key).filter(|reach| reach.is_current()) {
            return reach.clone();
        }
        let reach = Reach::new(model, &self.first, permission, kind, usize::MAX);
        let reach = Rc::new(match self.rest.as_ref().filter(|_| !kind.is_global()) {
            Some(rest) => reach.continued_by(rest, permission),
            None => reach,
        });
        self.reaches.borrow_mut().insert(key, reach.clone());
        reach
    }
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
    let (losses, mut basis) = (cache::losses(), Basis::until(Instant::NEVER));
    let mut reader = Reader::within(model, WHOLE_BYTES);
    let rights = match reader.everything(id) {
        Err(cause) if cause.kind == Kind::Limit => Rights::piecemeal(model, Piecemeal::new(id, None), basis)?,
        read => {
            let access = read?;
            basis.include(&reader, &access);
            Rights::whole(access, basis)
        }
    };
    keep_if_whole(losses, |entries| entries.admit_user(id, rights.clone()));
    Ok(rights)
}

/// A key's rights learn of a change through its creator's, so those have to be in the cache still.
pub(super) fn keep_if_whole(losses: u64, insert: impl FnOnce(&mut cache::Entries) -> Option<Rc<Rights>>) {
    if losses == cache::losses() {
        cache::keep(|entries| insert(entries).iter().for_each(|replaced| replaced.retire()));
    }
}
