//! The change log: which cached things each transaction has changed.
//!
//! Writers only add rows, keyed by their own transaction id, so they never wait for each other here. A backend
//! that moves to another snapshot reads the rows of the transactions that the two snapshots disagree about.
//! Being ordinary rows, they reach a standby with the commit that they describe.

use std::cell::RefCell;
use std::sync::OnceLock;

use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::{self, Rel};
use super::records::{LoggedChange, Record};
use super::subject::Subject;
use crate::error::Result;
use crate::pg::table::{Bound, Versions};
use crate::pg::{self, snapshot};

/// A writer deletes only rows that are this many transactions older than itself. A reader that would need
/// older ones forgets everything instead.
pub const KEPT_TRANSACTIONS: i64 = 100_000;
/// Past this many, a transaction says "everything", so bulk work adds few rows.
const MOST_SUBJECTS: usize = 64;
/// Past this many rows, forgetting everything is cheaper than reading on.
const MOST_READ: usize = 4096;
const PRUNE_ONE_IN: i64 = 16;

/// What the current transaction has changed.
#[derive(Default)]
struct Own {
    /// Each subject, and the last command that changed it.
    changed: FxHashMap<Subject, u32>,
    /// The subjects whose log rows are known not to be rolled back.
    logged: FxHashSet<Subject>,
}

thread_local! {
    static OWN: RefCell<Own> = RefCell::default();
}

static LISTENER: OnceLock<fn(&Subject)> = OnceLock::new();

/// `listener` hears of each subject that this transaction changes, and again when that may have been undone.
pub fn listen(listener: fn(&Subject)) {
    LISTENER.get_or_init(|| listener);
}

fn tell(subject: &Subject) {
    LISTENER.get().into_iter().for_each(|listener| listener(subject));
}

/// Records that the current command has changed `subject`.
pub fn note(subject: Subject) -> Result<()> {
    tell(&subject);
    let command = snapshot::command_id();
    let unlogged = OWN.with_borrow_mut(|own| {
        let fits = own.changed.len() < MOST_SUBJECTS || own.changed.contains_key(&subject);
        let subject = if fits { subject } else { Subject::Everything };
        own.changed.insert(subject.clone(), command);
        own.logged.insert(subject.clone()).then_some(subject)
    });
    unlogged.as_ref().map_or(Ok(()), append)
}

fn append(subject: &Subject) -> Result<()> {
    let (transaction_id, nonce) = (snapshot::transaction_id(), i64::from_ne_bytes(pg::random_bytes()?));
    let table = catalog::open(Rel::Changes, pg_sys::RowExclusiveLock)?;
    table.write(None, &LoggedChange { transaction_id, nonce, subject: subject.encode() }.columns())?;
    if nonce % PRUNE_ONE_IN != 0 {
        return Ok(());
    }
    let (too_old, mut rows) = (transaction_id - KEPT_TRANSACTIONS, Vec::new());
    table.scan(Rel::ChangesKey.id()?, &[Bound::Below(&too_old)], Versions::Visible, &mut |row| {
        rows.push(row.address());
        Ok(rows.len() < 16 * PRUNE_ONE_IN as usize)
    })?;
    rows.into_iter().for_each(|row| table.delete_if_free(row));
    Ok(())
}

/// What the transactions from `first` to just before `end` changed, of those that `matters` picks.
pub fn read(first: i64, end: i64, matters: impl Fn(i64) -> bool) -> Result<Vec<Subject>> {
    let table = catalog::open(Rel::Changes, pg_sys::AccessShareLock)?;
    let (mut subjects, mut rows) = (Vec::new(), 0);
    // Every version is read: going back to an older snapshot means reading rows that it does not see.
    table.scan(
        Rel::ChangesKey.id()?,
        &[Bound::From(&first), Bound::Below(&end)],
        Versions::All,
        &mut |row| {
            if matters(row.get(0)?) {
                subjects.push(Subject::decode(row.get(2)?));
            }
            rows += 1;
            Ok(rows < MOST_READ)
        },
    )?;
    Ok(if rows < MOST_READ { subjects } else { vec![Subject::Everything] })
}

/// Whether this transaction may have changed a subject that `matters` picks.
pub fn has_own(matters: impl Fn(&Subject) -> bool) -> bool {
    OWN.with_borrow(|own| own.changed.keys().any(matters))
}

/// Makes the cache forget what this transaction changed in `command` or later.
pub fn forget_own_since(command: u32) {
    OWN.with_borrow(|own| {
        own.changed.iter().filter(|(_, last)| **last >= command).for_each(|(subject, _)| tell(subject));
    });
}

pub fn subtransaction_aborted() {
    forget_own_since(0);
    OWN.with_borrow_mut(|own| own.logged.clear());
}

/// However it ended: the next snapshot may take this transaction as committed, aborted or still prepared.
pub fn transaction_ended() {
    subtransaction_aborted();
    OWN.with_borrow_mut(|own| own.changed.clear());
}
