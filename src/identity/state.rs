//! What the transaction has been told about who is acting, and what ends that.

use std::cell::{Cell, RefCell};

use pgrx::pg_sys::Oid;

use super::Identity;
use crate::cache::freshness;
use crate::error::{Result, error};
use crate::pg::{citus, lookup, session, snapshot};

/// The system is refreshing a materialized view, whose query runs as its owner.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Refresh {
    pub owner: Oid,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct State {
    /// Never `System` or `Refresh`, which lie over an identity and leave it in place.
    pub asserted: Identity,
    /// Tells one assertion from another of the same identity.
    pub assertion: u64,
    pub is_sealed: bool,
    /// After `act_as_system`, the depth of the SECURITY DEFINER call that it ends with.
    pub system_within: Option<i32>,
    pub refresh: Option<Refresh>,
}

/// A running function that is SECURITY DEFINER or has a SET clause.
struct Call {
    /// `None` for the one that loaded the library.
    function: Option<Oid>,
    role: Oid,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
    /// The state before each subtransaction's first change, for rolling back.
    static EARLIER: RefCell<Vec<(u32, State)>> = const { RefCell::new(Vec::new()) };
    /// It is relative: the library may load inside a function whose start it did not see.
    static DEFINER_DEPTH: Cell<i32> = const { Cell::new(0) };
    static CALLS: RefCell<Vec<Call>> = const { RefCell::new(Vec::new()) };
    /// Whether the refresh has read something of another role's, which a check may be guarding from the view's owner.
    static IS_WITHHELD: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub(super) fn get() -> State {
    STATE.with_borrow(State::clone)
}

/// A parallel worker takes over its leader's.
pub(super) fn adopt(state: State) {
    STATE.set(state);
}

/// A worker of Citus is told by its coordinator.
pub(super) fn receive(told: State) -> Result<()> {
    let assertion = freshness::generation();
    change(|state| *state = State { assertion, ..told })
}

pub fn is_sealed() -> bool {
    STATE.with_borrow(|state| state.is_sealed)
}

pub(super) fn require_unsealed() -> Result<()> {
    if is_sealed() {
        return Err(error!(Denied, "permission denied to change the identity")
            .detail("The identity is sealed until the transaction ends."));
    }
    if citus::is_serving() {
        return Err(error!(State, "the identity cannot change on a worker of Citus")
            .hint("Set it on the coordinator, in a statement that reads no distributed table."));
    }
    Ok(())
}

fn change(alter: impl FnOnce(&mut State)) -> Result<()> {
    // Workers are told the identity once, as the plan starts.
    if session::is_in_parallel_mode() {
        return Err(error!(State, "the identity cannot change during a parallel operation")
            .hint("Mark the function that sets it PARALLEL UNSAFE."));
    }
    let (old, subtransaction) = (get(), snapshot::subtransaction());
    STATE.with_borrow_mut(alter);
    EARLIER.with_borrow_mut(|earlier| {
        if earlier.last().is_none_or(|(last, _)| *last != subtransaction) {
            earlier.push((subtransaction, old));
        }
    });
    freshness::next_generation();
    Ok(())
}

pub(super) fn assert(asserted: Identity, is_sealed: bool) -> Result<()> {
    let assertion = freshness::generation();
    change(|state| *state = State { asserted, assertion, is_sealed, ..State::default() })
}

/// Inside a SECURITY DEFINER function, it ends when that function does, so it cannot leak into the next one.
/// The caller has checked that the current role is trusted as admin.
pub fn act_as_system(despite_seal: bool) -> Result<()> {
    if !despite_seal {
        require_unsealed().map_err(|refusal| {
            refusal.hint("A SECURITY DEFINER function can call rbac.act_as_system(despite_seal => true).")
        })?;
    } else if !is_in_own_definer_function() {
        return Err(error!(Denied, "permission denied for rbac.act_as_system").detail(
            "despite_seal works only inside a SECURITY DEFINER function of a role that is trusted as admin.",
        ));
    }
    let within = if session::in_security_definer() { DEFINER_DEPTH.get() } else { i32::MIN };
    change(|state| state.system_within = Some(state.system_within.map_or(within, |outer| outer.min(within))))
}

/// A cascade and a write-through switch to a table's owner too, and neither is that owner's say-so.
fn is_in_own_definer_function() -> bool {
    let role = session::current_role();
    let functions: Vec<Option<Oid>> = CALLS.with_borrow(|calls| {
        calls.iter().filter(|call| call.role == role).map(|call| call.function).collect()
    });
    session::in_security_definer()
        && functions.into_iter().any(|function| function.is_none_or(lookup::is_security_definer))
}

/// What a refresh has set aside.
pub struct Interrupted(Option<Refresh>, Option<i32>);

/// The caller has checked that the session is the system. The view's query is not, whatever it calls.
pub fn start_refresh(refresh: Refresh) -> Result<Interrupted> {
    let interrupted = STATE.with_borrow(|state| Interrupted(state.refresh, state.system_within));
    change(|state| (state.refresh, state.system_within) = (Some(refresh), None)).map(|()| interrupted)
}

/// An identity that the view's query has set stays.
pub fn end_refresh(Interrupted(refresh, system_within): Interrupted) -> Result<()> {
    change(|state| {
        if state.refresh.is_some() {
            (state.refresh, state.system_within) = (refresh, system_within);
        }
    })
}

pub fn is_withheld() -> bool {
    IS_WITHHELD.get()
}

/// From now on, a check that the refresh makes fails. Returns what held before.
pub fn set_withheld(is_withheld: bool) -> bool {
    IS_WITHHELD.replace(is_withheld)
}

pub fn library_loaded() {
    if session::in_security_definer() {
        CALLS.set(vec![Call { function: None, role: session::current_role() }]);
    }
}

pub fn function_entered(function: Oid) {
    CALLS.with_borrow_mut(|calls| {
        calls.push(Call { function: Some(function), role: session::current_role() })
    });
    descend();
}

pub fn function_left() {
    CALLS.with_borrow_mut(Vec::pop);
    ascend();
}

/// Judges, between statements, what an identity has done earlier in this transaction.
pub fn as_earlier<T>(asserted: &Identity, work: impl FnOnce() -> T) -> T {
    struct Restore(State);
    impl Drop for Restore {
        fn drop(&mut self) {
            STATE.set(std::mem::take(&mut self.0));
            freshness::next_generation();
        }
    }
    let _restore =
        Restore(STATE.replace(State { asserted: asserted.clone(), is_sealed: true, ..State::default() }));
    freshness::next_generation();
    work()
}

/// Runs the app's code as another role. If that code calls `act_as_system`, it ends here.
pub fn contain<T>(work: impl FnOnce() -> T) -> T {
    struct Ascend;
    impl Drop for Ascend {
        fn drop(&mut self) {
            ascend();
        }
    }
    descend();
    let _ascend = Ascend;
    work()
}

fn descend() {
    DEFINER_DEPTH.set(DEFINER_DEPTH.get() + 1);
    freshness::next_generation();
}

fn ascend() {
    let depth = DEFINER_DEPTH.replace(DEFINER_DEPTH.get() - 1);
    STATE.with_borrow_mut(|state| state.system_within.take_if(|within| *within >= depth));
    freshness::next_generation();
}

/// Like SET LOCAL, an identity is undone by a rollback to an earlier savepoint. A seal is not.
pub fn subtransaction_aborted(subtransaction: u32) {
    while let Some((_, old)) =
        EARLIER.with_borrow_mut(|earlier| earlier.pop_if(|(by, _)| *by >= subtransaction))
    {
        STATE.with_borrow_mut(|state| match state.is_sealed && !old.is_sealed {
            // Sealing ended all that lay over the identity, and what has been laid over it since is undone.
            true => (state.system_within, state.refresh) = (None, None),
            false => *state = old,
        });
    }
    freshness::next_generation();
}

pub fn transaction_ended() {
    STATE.take();
    IS_WITHHELD.set(false);
    EARLIER.with_borrow_mut(Vec::clear);
    CALLS.with_borrow_mut(Vec::clear);
}
