//! The memory that the cache may take, and putting entries out.
//!
//! Each kind of entry is kept on a [`Shelf`], by the module that reads it.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::thread::LocalKey;

use crate::pg::settings;
use crate::store::subject::Subject;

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

/// How to tend the entries of one kind. None of these calls into PostgreSQL.
pub(super) struct Shelf {
    /// Takes out what a change to the subject has made untrue, and no stamp will catch.
    pub forget: fn(&Subject),
    pub clear: fn(),
    pub count: fn() -> usize,
    /// Whether its entries serve many users, and so are the last to be put out.
    pub is_shared: bool,
}

static SHELVES: OnceLock<&[Shelf]> = OnceLock::new();

pub(super) fn install(shelves: &'static [Shelf]) {
    SHELVES.get_or_init(|| shelves);
}

fn shelves() -> impl Iterator<Item = &'static Shelf> {
    SHELVES.get().into_iter().copied().flatten()
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: i64,
    pub misses: i64,
    pub evictions: i64,
}

thread_local! {
    static BYTES: Cell<usize> = const { Cell::new(0) };
    static CHANGES: Cell<u64> = const { Cell::new(0) };
    static COUNTERS: Cell<Counters> = const { Cell::new(Counters { hits: 0, misses: 0, evictions: 0 }) };
    /// The limit that the cache last overflowed.
    static OVERFLOWED_AT: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Moves with every change, of any kind.
#[inline]
pub(super) fn changes() -> u64 {
    CHANGES.get()
}

pub fn counters() -> Counters {
    COUNTERS.get()
}

/// Moves whenever any entry may have left the cache.
pub(super) fn losses() -> u64 {
    CHANGES.get() + COUNTERS.get().evictions as u64
}

pub(super) fn has_overflowed() -> bool {
    OVERFLOWED_AT.get() == Some(settings::cache_bytes())
}

pub fn bytes() -> usize {
    BYTES.get()
}

pub fn entries() -> usize {
    shelves().map(|shelf| (shelf.count)()).sum()
}

/// Looks something up, and counts the hit or miss.
#[inline]
pub(super) fn look_up<E, T>(
    entries: &'static LocalKey<RefCell<E>>,
    find: impl FnOnce(&E) -> Option<T>,
) -> Option<T> {
    if BYTES.get() > settings::cache_bytes() {
        evict();
    }
    let (found, mut counters) = (entries.with_borrow(find), COUNTERS.get());
    *(if found.is_some() { &mut counters.hits } else { &mut counters.misses }) += 1;
    COUNTERS.set(counters);
    found
}

pub(super) fn keep<E>(entries: &'static LocalKey<RefCell<E>>, add: impl FnOnce(&mut E)) {
    entries.with_borrow_mut(add);
    if BYTES.get() > settings::cache_bytes() {
        evict();
    }
}

/// Users go first: they are the many, and what they share is costlier to read again.
#[cold]
fn evict() {
    OVERFLOWED_AT.set(Some(settings::cache_bytes()));
    COUNTERS.set(Counters { evictions: COUNTERS.get().evictions + 1, ..COUNTERS.get() });
    shelves().filter(|shelf| !shelf.is_shared).for_each(|shelf| (shelf.clear)());
    if BYTES.get() > settings::cache_bytes() / 2 {
        shelves().for_each(|shelf| (shelf.clear)());
    }
}

pub(super) fn forget(subject: &Subject) {
    CHANGES.set(CHANGES.get() + 1);
    for shelf in shelves() {
        if *subject == Subject::Everything {
            (shelf.clear)();
        }
        (shelf.forget)(subject);
    }
}
