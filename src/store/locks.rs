//! The writers' locks, all held until the transaction ends. Checks take none.
//!
//! | lock | shared by | exclusive for |
//! |---|---|---|
//! | model | every writer | changes to the model, and backfills |
//! | global | writers who rely on something stored at the global scope | writers at the global scope |
//! | a tenant | | writers in that tenant |
//! | a user | writers who give them something | changes to their home, or to a global role that others require |
//!
//! A writer reads the latest committed state after each lock, whatever the isolation level.

use std::cell::RefCell;
use std::hash::BuildHasher;

use pgrx::pg_sys::{self, ExclusiveLock, RowExclusiveLock, RowShareLock, ShareLock};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::catalog::{self, Rel};
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::{self, Sees};

/// Past this many, a transaction locks all users at once, so bulk work cannot fill the lock table.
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
}

/// The locks that are known to be held.
#[derive(Default)]
struct Held {
    tenants: FxHashSet<Scope>,
    shared_users: FxHashSet<u32>,
    exclusive_users: FxHashSet<u32>,
}

thread_local! {
    static HELD: RefCell<Held> = RefCell::default();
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
    latest.renew();
    Ok(())
}

/// The tenant's row is about to be deleted with it.
pub fn forget_tenant(tenant: &Scope) {
    HELD.with_borrow_mut(|held| held.tenants.remove(tenant));
}

pub fn user(latest: &Latest, user: &str, mode: Mode) -> Result<()> {
    let number = FxBuildHasher.hash_one(user) as u32;
    let is_few = HELD.with_borrow_mut(|held| {
        let users = if mode == Mode::Shared { &mut held.shared_users } else { &mut held.exclusive_users };
        if users.len() < MOST_USERS {
            users.insert(number);
        }
        users.contains(&number)
    });
    if is_few {
        lock(Object::AllUsers, 0, if mode == Mode::Shared { RowShareLock } else { RowExclusiveLock })?;
        lock(Object::User, number, plain(mode))?;
    } else {
        lock(Object::AllUsers, 0, plain(mode))?;
    }
    latest.renew();
    Ok(())
}

/// A rollback to a savepoint lets go of the locks taken since.
pub fn subtransaction_aborted() {
    HELD.with_borrow_mut(|held| held.tenants.clear());
}

pub fn transaction_ended() {
    HELD.take();
}
