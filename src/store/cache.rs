//! The per-backend cache. All that it holds is true of one snapshot: see [`super::freshness`].
//!
//! No borrow of it is held across a call into PostgreSQL, because any such call may bring an invalidation.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::catalog::Rel;
use super::changes::Subject;
use super::holdings::GroupRights;
use super::records::StoredModel;
use super::stamp::{self, Stamp};
use super::subject::Rights;
use super::{freshness, rows, settings};
use crate::error::Result;
use crate::model::Model;
use crate::model::document::Document;
use crate::model::role::Role;
use crate::model::scope::{Chain, Scope};
use crate::pg::datum::Uuid;

/// Memory that counts against `rbac.cache_size` for as long as this lives.
#[derive(Debug, Default)]
pub struct Charge(Cell<usize>);

impl Charge {
    pub fn new(bytes: usize) -> Self {
        let charge = Self::default();
        charge.set(bytes);
        charge
    }

    pub fn bytes(&self) -> usize {
        self.0.get()
    }

    pub fn set(&self, bytes: usize) {
        BYTES.set(BYTES.get() - self.0.replace(bytes) + bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// What a heap allocation and its slot in a map take, beyond their content.
pub const OVERHEAD: usize = 96;

#[derive(Default)]
pub struct Entries {
    pub users: FxHashMap<Box<str>, Rc<Rights>>,
    /// The users who are kept only until a few more have been loaded, oldest first.
    passing: VecDeque<Box<str>>,
    loads: u64,
    pub borrowed: FxHashMap<Uuid, Rc<Rights>>,
    pub groups: FxHashMap<Box<str>, Rc<GroupRights>>,
    pub roles: FxHashMap<(Scope, String), (Rc<Role>, Stamp, Charge)>,
    pub chains: FxHashMap<Scope, (Option<Chain>, Charge)>,
    pub below: FxHashMap<Scope, Vec<Descendants>>,
}

/// A scope type's index, and the scopes of that type below some scope.
pub type Descendants = (usize, Rc<[Scope]>, Charge);

const PASSING_USERS: usize = 32;
const KEEP_ONE_IN: u64 = 7;

impl Entries {
    /// Adds a user, and returns any rights that this puts out. Once the cache has overflowed, most newcomers only pass
    /// through: the users who come often then stay, and the memory of the others is reused while it is still warm.
    pub fn admit_user(&mut self, id: &str, rights: Rc<Rights>) -> Option<Rc<Rights>> {
        let replaced = self.users.insert(id.into(), rights);
        self.loads += 1;
        if replaced.is_some()
            || OVERFLOWED_AT.get() != Some(settings::cache_bytes())
            || self.loads.is_multiple_of(KEEP_ONE_IN)
        {
            return replaced;
        }
        self.passing.push_back(id.into());
        let oldest = (self.passing.len() > PASSING_USERS).then(|| self.passing.pop_front())??;
        self.users.remove(&oldest)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: i64,
    pub misses: i64,
    pub evictions: i64,
}

/// The compiled model. Every check needs it, so it is kept whatever the size limit.
struct Compiled {
    version: Option<i64>,
    model: Rc<Model>,
    is_confirmed: bool,
}

thread_local! {
    static BYTES: Cell<usize> = const { Cell::new(0) };
    static CHANGES: Cell<u64> = const { Cell::new(0) };
    static COUNTERS: Cell<Counters> = const { Cell::new(Counters { hits: 0, misses: 0, evictions: 0 }) };
    /// The limit that the cache last overflowed.
    static OVERFLOWED_AT: Cell<Option<usize>> = const { Cell::new(None) };
    static ENTRIES: RefCell<Entries> = RefCell::default();
    static MODEL: RefCell<Option<Compiled>> = const { RefCell::new(None) };
}

/// Moves with every change, of any kind.
#[inline]
pub fn changes() -> u64 {
    CHANGES.get()
}

pub fn counters() -> Counters {
    COUNTERS.get()
}

/// Moves whenever any entry may have left the cache.
pub fn losses() -> u64 {
    CHANGES.get() + COUNTERS.get().evictions as u64
}

pub fn bytes() -> usize {
    BYTES.get()
}

pub fn entries() -> usize {
    ENTRIES.with_borrow(|e| {
        e.users.len() + e.borrowed.len() + e.groups.len() + e.roles.len() + e.chains.len() + e.below.len()
    })
}

/// Looks something up, and counts the hit or miss.
#[inline]
pub fn look_up<T>(find: impl FnOnce(&Entries) -> Option<T>) -> Option<T> {
    if BYTES.get() > settings::cache_bytes() {
        evict();
    }
    let (found, mut counters) = (ENTRIES.with_borrow(find), COUNTERS.get());
    *(if found.is_some() { &mut counters.hits } else { &mut counters.misses }) += 1;
    COUNTERS.set(counters);
    found
}

pub fn keep(add: impl FnOnce(&mut Entries)) {
    ENTRIES.with_borrow_mut(add);
    if BYTES.get() > settings::cache_bytes() {
        evict();
    }
}

/// Users go first: they are the many, and what they share is costlier to read again.
#[cold]
fn evict() {
    OVERFLOWED_AT.set(Some(settings::cache_bytes()));
    COUNTERS.set(Counters { evictions: COUNTERS.get().evictions + 1, ..COUNTERS.get() });
    ENTRIES.with_borrow_mut(|entries| {
        (entries.users, entries.borrowed) = Default::default();
        if BYTES.get() > settings::cache_bytes() / 2 {
            *entries = Entries::default();
        }
    });
}

pub fn forget(subject: &Subject) {
    freshness::next_generation();
    CHANGES.set(CHANGES.get() + 1);
    match subject {
        // What rests on a user is told by `retire`, so the commonest change leaves all stamps as they are.
        Subject::User(_) | Subject::Borrowed(_) => {}
        Subject::Model => stamp::changed(&Subject::Everything),
        source => stamp::changed(source),
    }
    ENTRIES.with_borrow_mut(|entries| match subject {
        Subject::Everything | Subject::Model => {
            *entries = Entries::default();
            MODEL.with_borrow_mut(|compiled| {
                compiled.iter_mut().for_each(|compiled| compiled.is_confirmed = false)
            });
        }
        Subject::User(id) => entries.users.remove(id).iter().for_each(|rights| rights.retire()),
        Subject::Group(id) => drop(entries.groups.remove(id)),
        Subject::Borrowed(id) => drop(entries.borrowed.remove(id)),
        Subject::Roles(_) => {}
        Subject::Scope(scope) => drop(entries.chains.remove(scope)),
        Subject::Below(scope) => drop(entries.below.remove(scope)),
    });
}

/// Catches up with the active snapshot, and returns the model that it sees. Every use of the cache starts here.
#[inline]
pub fn model() -> Result<Rc<Model>> {
    freshness::catch_up()?;
    let confirmed =
        |compiled: &Option<Compiled>| compiled.as_ref().filter(|c| c.is_confirmed).map(|c| c.model.clone());
    MODEL.with_borrow(confirmed).map_or_else(confirm_model, Ok)
}

#[cold]
fn confirm_model() -> Result<Rc<Model>> {
    let known = MODEL.with_borrow(|compiled| compiled.as_ref().map(|c| (c.version, c.model.clone())));
    let (mut version, mut model) = (None, None);
    rows::scan::<StoredModel>(Rel::ModelKey, &[], |row| {
        version = Some(row.get(0)?);
        model = Some(match &known {
            Some((known_version, model)) if *known_version == version => model.clone(),
            _ => Rc::new(Model::read(&Document::stored("model", row.get(1)?)?)?),
        });
        Ok(false)
    })?;
    let model = model.unwrap_or_default();
    MODEL.set(Some(Compiled { version, model: model.clone(), is_confirmed: true }));
    Ok(model)
}
