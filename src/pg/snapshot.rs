//! The active snapshot, and the transaction's counters.

use std::ffi::CStr;

use pgrx::pg_sys;

use crate::error::{Result, error};
use crate::model::time::Instant;

/// These only read a variable and cannot fail, so they skip pgrx's guard. Every check calls them.
mod unguarded {
    unsafe extern "C" {
        pub safe fn ActiveSnapshotSet() -> bool;
        pub fn GetActiveSnapshot() -> pgrx::pg_sys::Snapshot;
        pub safe fn GetCurrentStatementStartTimestamp() -> i64;
        pub safe fn GetCurrentTransactionStartTimestamp() -> i64;
        pub safe fn GetCurrentTimestamp() -> i64;
        pub safe fn GetCurrentSubTransactionId() -> u32;
    }
}

/// A procedure is one statement to PostgreSQL however long it runs, so each transaction in it counts as a new one.
#[inline]
pub fn statement_start() -> Instant {
    Instant(
        unguarded::GetCurrentStatementStartTimestamp().max(unguarded::GetCurrentTransactionStartTimestamp()),
    )
}

pub fn clock() -> Instant {
    Instant(unguarded::GetCurrentTimestamp())
}

/// What `subtransaction` is outside all of them.
pub const TOP_LEVEL: u32 = 1;

/// Grows with each subtransaction, so one that began later has a higher number.
#[inline]
pub fn subtransaction() -> u32 {
    unguarded::GetCurrentSubTransactionId()
}

pub fn is_set() -> bool {
    unguarded::ActiveSnapshotSet()
}

#[inline]
pub fn active() -> Result<pg_sys::Snapshot> {
    // SAFETY: there is an active snapshot.
    is_set()
        .then(|| unsafe { unguarded::GetActiveSnapshot() })
        .ok_or_else(|| error!(State, "there is no active snapshot"))
}

/// Within one transaction, snapshots with equal marks see the same data: for one `xmax`, the set of running
/// transactions can only shrink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    xmax: u32,
    running: (u32, i32),
    pub command: u32,
}

#[inline]
pub fn mark() -> Result<Mark> {
    // SAFETY: the active snapshot is valid until it is popped.
    let snapshot = unsafe { &*active()? };
    Ok(Mark {
        xmax: snapshot.xmax.into(),
        running: (snapshot.xcnt, snapshot.subxcnt),
        command: snapshot.curcid,
    })
}

/// Which other transactions a snapshot takes as ended, by 64-bit id.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Horizon {
    pub next: i64,
    /// Sorted.
    pub running: Vec<i64>,
}

impl Horizon {
    pub fn active() -> Result<Self> {
        // SAFETY: the active snapshot is valid, and each of its arrays has its count of ids. A standby keeps
        // every running id in `subxip`.
        unsafe {
            let snapshot = &*active()?;
            let newest = pg_sys::ReadNextFullTransactionId().value as i64;
            let widen =
                |xid: &pg_sys::TransactionId| newest - i64::from((newest as u32).wrapping_sub((*xid).into()));
            let (ids, count) = match snapshot.takenDuringRecovery {
                true => (snapshot.subxip, snapshot.subxcnt as usize),
                false => (snapshot.xip, snapshot.xcnt as usize),
            };
            let mut running: Vec<i64> = (0..count).map(|at| widen(&*ids.add(at))).collect();
            running.sort_unstable();
            Ok(Self { next: widen(&snapshot.xmax), running })
        }
    }

    pub fn has_ended(&self, transaction: i64) -> bool {
        transaction < self.next && self.running.binary_search(&transaction).is_err()
    }
}

/// The top transaction's 64-bit id. This assigns one.
pub fn transaction_id() -> i64 {
    // SAFETY: it needs only a transaction.
    unsafe { pg_sys::GetTopFullTransactionId() }.value as i64
}

pub fn command_id() -> u32 {
    // SAFETY: it reads a variable.
    unsafe { pg_sys::GetCurrentCommandId(false) }
}

pub fn require_writable(what: &CStr) {
    // SAFETY: each only raises an error that quotes the string.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(what.as_ptr());
        pg_sys::PreventCommandIfParallelMode(what.as_ptr());
    }
}

/// Proof that the active snapshot is one of our own, taken at the latest state whatever the isolation level.
pub struct Latest(());

impl Latest {
    /// An error leaves the snapshot to the abort, which pops it.
    pub fn run<T>(work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        Self::push();
        let result = work(&Self(()));
        // SAFETY: this pops the snapshot pushed above, or its replacement.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    fn push() {
        // SAFETY: the snapshot is copied as it is pushed.
        unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::PushCopiedSnapshot(pg_sys::GetLatestSnapshot());
        }
    }

    /// Sees all that has been committed or written since, as is needed after waiting for a lock.
    pub fn renew(&self) {
        // SAFETY: `self` shows that the top snapshot is ours to replace.
        unsafe { pg_sys::PopActiveSnapshot() };
        Self::push();
    }

    /// Runs `work` without what this transaction wrote in `command` or later. It must only read.
    pub fn before<T>(&self, command: u32, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: the copy that is pushed is ours alone, and is popped here or by the abort.
        unsafe {
            pg_sys::PushCopiedSnapshot(active()?);
            (*active()?).curcid = command;
            let result = work();
            pg_sys::PopActiveSnapshot();
            result
        }
    }

    /// Sees this transaction's own writes.
    pub fn advance(&self) {
        // SAFETY: the top snapshot is our own copy, so nothing else depends on its command id.
        unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::UpdateActiveSnapshotCommandId();
        }
    }
}

/// Runs `work` in a subtransaction that is always rolled back.
pub fn rehearse<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: this is PL/pgSQL's protocol. The subtransaction ends on every path, and the memory context and
    // resource owner are put back.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        if outcome.is_err() {
            // pgrx has copied the error into the panic, and reports it from there.
            pg_sys::FlushErrorState();
        }
        pg_sys::RollbackAndReleaseCurrentSubTransaction();
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// Whether `xid` is the current transaction's, or that of one of its subtransactions that is not rolled back.
pub fn is_own_transaction(xid: u32) -> bool {
    // SAFETY: it takes any id.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(xid.into()) }
}

pub fn is_serializable() -> bool {
    // SAFETY: a plain variable.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Whether this transaction has changed or locked any row.
pub fn has_written() -> bool {
    // SAFETY: it only reads a variable.
    unsafe { pg_sys::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId }
}

/// Whether the active snapshot was taken after this transaction had ended.
pub fn is_after(xid: u32) -> Result<bool> {
    let snapshot = active()?;
    // SAFETY: the snapshot is active, and any id may be asked about.
    Ok(!unsafe { pg_sys::XidInMVCCSnapshot(xid.into(), snapshot) })
}
