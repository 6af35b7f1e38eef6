//! The writers' locks, all held until the transaction ends. Checks take none.
//!
//! | lock | shared by | exclusive for |
//! |---|---|---|
//! | model | every writer | changes to the model, and backfills |
//! | global | writers who rely on something stored at the global scope | writers at the global scope |
//! | a tenant | | writers in that tenant |
//! | a user | writers who give them something | changes to their home, or to a global role that others require |
//! | a user's row | | sign-ins that change it, and removals |
//! | the tracked views | | writers to their tables, only while they commit |
//!
//! A writer reads the latest committed state after each lock, whatever the isolation level.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, Hash};

use pgrx::pg_sys::{self, ExclusiveLock, RowExclusiveLock, RowShareLock, ShareLock};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::catalog::{self, Rel};
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::{self, Sees};

/// Past this many, a transaction locks all users at once, so bulk work cannot fill the lock table. A tenant's does
/// that only as it commits.
const MOST_USERS: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mode {
    Shared,
    Exclusive,
}

#[derive(Clone, Copy)]
enum Object {
    Model = 1,
    Global,
    AllUsers,
    User,
    UserRow,
    Views,
}

/// The locks that are known to be held.
#[derive(Default)]
struct Held {
    tenants: FxHashSet<Scope>,
    shares_global: bool,
    user_rows: FxHashSet<u32>,
    shared_users: FxHashSet<u32>,
    exclusive_users: FxHashSet<u32>,
}

thread_local! {
    static HELD: RefCell<Held> = RefCell::default();
    /// Moves when a lock on a tenant or on the global scope is taken, or may have been let go.
    static TERM: Cell<u64> = const { Cell::new(0) };
}

/// What has been read under the locks that are held, and so changes only by this transaction's own writes. It is
/// forgotten when those locks change. Whoever makes such a write has to amend it.
pub struct Memo<K, V> {
    term: Cell<u64>,
    bytes: Cell<usize>,
    known: RefCell<FxHashMap<K, V>>,
}

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self { term: Cell::new(0), bytes: Cell::new(0), known: RefCell::default() }
    }
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    const MOST_BYTES: usize = 4 << 20;

    pub fn get(&self, key: &K) -> Option<V> {
        if self.term.replace(TERM.get()) != TERM.get() {
            self.clear();
        }
        self.known.borrow().get(key).cloned()
    }

    /// `read` also says about how many bytes its value takes.
    pub fn get_or_read(&self, key: K, read: impl FnOnce() -> Result<(V, usize)>) -> Result<V> {
        if let Some(known) = self.get(&key) {
            return Ok(known);
        }
        let (value, bytes) = read()?;
        // One large value is kept with the next, because a call often needs two.
        if self.bytes.get() > Self::MOST_BYTES && self.known.borrow().len() > 3 {
            self.clear();
        }
        self.bytes.set(self.bytes.get() + 256 + bytes);
        self.known.borrow_mut().insert(key, value.clone());
        Ok(value)
    }

    pub fn clear(&self) {
        self.known.take();
        self.bytes.set(0);
    }
}

fn next_term() {
    TERM.set(TERM.get() + 1);
}

fn lock(object: Object, number: u32, mode: u32) -> Result<()> {
    session::lock_object(Rel::Locks.id()?, number, object as u16, mode);
    Ok(())
}

fn plain(mode: Mode) -> u32 {
    if mode == Mode::Shared { ShareLock } else { ExclusiveLock }
}

pub fn model(latest: &Latest, mode: Mode) -> Result<()> {
    lock(Object::Model, 0, plain(mode))?;
    latest.renew();
    Ok(())
}

pub fn share_global(latest: &Latest) -> Result<()> {
    lock(Object::Global, 0, ShareLock)?;
    if !HELD.with_borrow_mut(|held| std::mem::replace(&mut held.shares_global, true)) {
        next_term();
    }
    latest.renew();
    Ok(())
}

/// A row lock, so a transaction can hold any number. The row is updated, and not just locked: above READ
/// COMMITTED, a writer whose snapshot misses the tenant's last change then fails with 40001.
pub fn tenant(latest: &Latest, tenant: &Scope) -> Result<()> {
    if HELD.with_borrow(|held| held.tenants.contains(tenant)) {
        return Ok(());
    }
    if tenant.is_global() {
        lock(Object::Global, 0, pg_sys::ExclusiveLock)?;
    }
    const TAKE: &str =
        "INSERT INTO rbac_internal.locks VALUES ($1) ON CONFLICT (tenant) DO UPDATE SET tenant = $1";
    catalog::as_owner(|| spi::query(Sees::Transaction, TAKE, &[tenant]))?;
    HELD.with_borrow_mut(|held| held.tenants.insert(tenant.clone()));
    next_term();
    latest.renew();
    Ok(())
}

/// The tenant's row is about to be deleted with it.
pub fn forget_tenant(tenant: &Scope) {
    HELD.with_borrow_mut(|held| held.tenants.remove(tenant));
}

/// The number of a user's lock, unless `held` has too many already.
fn number(user: &str, held: fn(&mut Held) -> &mut FxHashSet<u32>) -> Option<u32> {
    let number = FxBuildHasher.hash_one(user) as u32;
    HELD.with_borrow_mut(|all| {
        let users = held(all);
        if users.len() < MOST_USERS {
            users.insert(number);
        }
        users.contains(&number).then_some(number)
    })
}

/// Locks one user, and returns false if the transaction has locked too many already.
pub fn one_user(latest: &Latest, user: &str, mode: Mode) -> Result<bool> {
    let (number, intent) = match mode {
        Mode::Shared => (number(user, |held| &mut held.shared_users), RowShareLock),
        Mode::Exclusive => (number(user, |held| &mut held.exclusive_users), RowExclusiveLock),
    };
    let Some(number) = number else { return Ok(false) };
    lock(Object::AllUsers, 0, intent)?;
    lock(Object::User, number, plain(mode))?;
    latest.renew();
    Ok(true)
}

/// Locks one user, or else all.
pub fn user(latest: &Latest, user: &str, mode: Mode) -> Result<()> {
    if !one_user(latest, user, mode)? {
        lock(Object::AllUsers, 0, plain(mode))?;
        latest.renew();
    }
    Ok(())
}

/// Without it, the second of two writers would fail instead of waiting. So bulk work goes without.
pub fn user_row(latest: &Latest, user: &str) -> Result<()> {
    if let Some(number) = number(user, |held| &mut held.user_rows) {
        lock(Object::UserRow, number, ExclusiveLock)?;
        latest.renew();
    }
    Ok(())
}

/// The caller waits for nothing else while it holds this.
pub fn views(latest: &Latest) -> Result<()> {
    lock(Object::Views, 0, ExclusiveLock).map(|()| latest.renew())
}

pub fn release_views() -> Result<()> {
    Rel::Locks.id().map(|class| session::unlock_object(class, 0, Object::Views as u16, ExclusiveLock))
}

/// A rollback to a savepoint lets go of the locks taken since.
pub fn subtransaction_aborted() {
    HELD.with_borrow_mut(|held| (held.tenants, held.shares_global) = Default::default());
    next_term();
}

pub fn transaction_ended() {
    HELD.take();
    next_term();
}
