//! Discarding the plans that the app's triggers make during a foreign key's cascade.
//!
//! PostgreSQL runs a cascade as the table's owner with FORCE ROW LEVEL SECURITY lifted, and BEFORE triggers fire inside
//! it. A plan that one of them caches has no policies, and the plan cache would serve it to any later call as that
//! owner, such as a SECURITY DEFINER function's.

use std::cell::Cell;

use pgrx::pg_sys;

use crate::pg::session;
use crate::store::identity::running;

thread_local! {
    static HAS_UNFORCED_PLANS: Cell<bool> = const { Cell::new(false) };
}

/// Hears that a query on a table with row-level security has been planned.
pub fn planned() {
    if session::is_force_lifted() && running::is_inside_cascade() {
        HAS_UNFORCED_PLANS.set(true);
    }
}

/// Runs wherever a cascade may have ended, before other code can use a plan.
#[inline]
pub fn discard_plans() {
    if HAS_UNFORCED_PLANS.get() && !session::is_force_lifted() {
        HAS_UNFORCED_PLANS.set(false);
        // SAFETY: it only marks cached plans as invalid, and cannot fail.
        unsafe { pg_sys::ResetPlanCache() }
    }
}
