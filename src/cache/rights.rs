//! One identity's rights, as the cache keeps them.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::audiences::Extent;
use super::basis::Basis;
use super::freshness;
use super::holdings::Reader;
use super::memory::{self, Charge, OVERHEAD, Shelf};
use super::piecemeal::Piecemeal;
use super::reach::{Reach, Rest};
use crate::decide::access::Access;
use crate::error::{Kind, Result};
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Scope, ScopeType};
use crate::model::time::Instant;
use crate::store::subject::Subject;

/// A user who holds more than this is read scope by scope. It is about 2,000 bindings, or 400 groups.
const WHOLE_BYTES: usize = 256 << 10;

/// One identity's access, and what has been worked out from it.
pub struct Rights {
    /// All of it, unless there is a `rest`. Then it is what holds at the global scope.
    first: Rc<Access>,
    rest: Option<Rc<Piecemeal>>,
    basis: Basis,
    is_retired: Cell<bool>,
    reaches: RefCell<FxHashMap<(Permission, usize), Rc<Reach>>>,
    /// For a key, its creator's rights.
    creator: Option<Rc<Self>>,
    /// What another module has worked out from these, and keeps for as long as they last.
    pub derived: RefCell<Option<Rc<dyn Any>>>,
    _charge: Charge,
}

impl Rights {
    pub(super) fn whole(access: Access, basis: Basis) -> Self {
        let bytes = access.bytes();
        Self::new(Rc::new(access), None, basis, bytes)
    }

    pub(super) fn piecemeal(model: &Model, parts: Piecemeal, basis: Basis) -> Result<Self> {
        Ok(Self::new(
            parts.along(model, &Chain::global())?,
            Some(Rc::new(parts)),
            basis,
            size_of::<Piecemeal>(),
        ))
    }

    fn new(first: Rc<Access>, rest: Option<Rc<Piecemeal>>, basis: Basis, bytes: usize) -> Self {
        let _charge =
            Charge::new(size_of::<Self>() + 2 * OVERHEAD + first.user.len() + basis.sources.bytes() + bytes);
        let (is_retired, reaches, derived) = Default::default();
        Self { first, rest, basis, is_retired, reaches, creator: None, derived, _charge }
    }

    /// Makes a key's rights end with its creator's.
    pub(super) fn cut_from(self, creator: Rc<Self>) -> Self {
        Self { creator: Some(creator), ..self }
    }

    pub(super) fn retire(&self) {
        self.is_retired.set(true);
    }

    #[inline]
    pub(super) fn is_current(&self) -> bool {
        !self.is_retired.get()
            && self.basis.is_current()
            && self.creator.as_ref().is_none_or(|creator| creator.is_current())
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
            Some(rest) => reach.continued_by(rest.clone(), permission),
            None => reach,
        });
        self.reaches.borrow_mut().insert(key, reach.clone());
        reach
    }
}

const PASSING_USERS: usize = 32;
const KEEP_ONE_IN: u64 = 7;

#[derive(Default)]
struct Entries {
    users: FxHashMap<Box<str>, Rc<Rights>>,
    /// The users who are kept only until a few more have been loaded, oldest first.
    passing: VecDeque<Box<str>>,
    loads: u64,
}

thread_local! {
    static USERS: RefCell<Entries> = RefCell::default();
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |subject| {
        if let Subject::User(id) = subject {
            USERS
                .with_borrow_mut(|entries| entries.users.remove(id))
                .iter()
                .for_each(|rights| rights.retire());
        }
    },
    clear: || drop(USERS.take()),
    count: || USERS.with_borrow(|entries| entries.users.len()),
    is_shared: false,
};

impl Entries {
    /// Adds a user, and returns any rights that this puts out. Once the cache has overflowed, most newcomers only pass
    /// through: the users who come often then stay, and the memory of the others is reused while it is still warm.
    fn admit(&mut self, id: &str, rights: Rc<Rights>) -> Option<Rc<Rights>> {
        let replaced = self.users.insert(id.into(), rights);
        self.loads += 1;
        if replaced.is_some() || !memory::has_overflowed() || self.loads.is_multiple_of(KEEP_ONE_IN) {
            return replaced;
        }
        self.passing.push_back(id.into());
        let oldest = (self.passing.len() > PASSING_USERS).then(|| self.passing.pop_front())??;
        self.users.remove(&oldest)
    }
}

#[inline]
pub fn user(model: &Model, id: &str) -> Result<Rc<Rights>> {
    freshness::catch_up()?;
    match memory::look_up(&USERS, |entries| {
        entries.users.get(id).filter(|rights| rights.is_current()).cloned()
    }) {
        Some(rights) => Ok(rights),
        None => load_user(model, id),
    }
}

fn load_user(model: &Model, id: &str) -> Result<Rc<Rights>> {
    let (losses, mut basis) = (memory::losses(), Basis::until(Instant::NEVER));
    let mut reader = Reader::within(model, WHOLE_BYTES);
    let rights = match reader.usable(id, Extent::Everywhere) {
        Err(cause) if cause.kind == Kind::Limit => Rights::piecemeal(model, Piecemeal::new(id, None), basis)?,
        read => {
            let access = read?;
            basis.include(&reader, &access);
            Rights::whole(access, basis)
        }
    };
    let rights = Rc::new(rights);
    // Otherwise they may have missed the news of a change.
    if losses == memory::losses() {
        memory::keep(&USERS, |entries| {
            entries.admit(id, rights.clone()).iter().for_each(|replaced| replaced.retire())
        });
    }
    Ok(rights)
}
