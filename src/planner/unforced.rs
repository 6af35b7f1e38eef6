//! Discarding the plans that were made without policies, and that the app's own code could be served later.
//!
//! PostgreSQL runs a cascade as the table's owner with FORCE ROW LEVEL SECURITY lifted, and BEFORE triggers fire inside
//! it. A plan that one of them caches has no policies, and the plan cache would serve it to any later call as that
//! owner, such as a SECURITY DEFINER function's.

use std::cell::Cell;

use crate::identity::running;
use crate::pg::planner::plan;
use crate::pg::session;

thread_local! {
    static HAS_UNFORCED_PLANS: Cell<bool> = const { Cell::new(false) };
    /// Whether the cascade that is running began before the library loaded, so that no hook knows of it.
    static IS_IN_UNSEEN_CASCADE: Cell<bool> = const { Cell::new(false) };
}

/// Any plan so far may have been made in a cascade.
pub fn library_loaded() {
    IS_IN_UNSEEN_CASCADE.set(session::is_force_lifted());
    plan::discard_all();
}

/// Hears that a query on a table with row-level security has been planned.
pub fn planned() {
    if session::is_force_lifted() {
        perhaps_cached();
    }
}

/// Hears of what may have left a query cached without planning it: an error, or a statement such as PREPARE.
pub fn perhaps_cached() {
    if running::is_inside_cascade() || IS_IN_UNSEEN_CASCADE.get() {
        made();
    }
}

pub fn made() {
    HAS_UNFORCED_PLANS.set(true);
}

/// Runs wherever a cascade may have ended, before other code can use a plan.
#[inline]
pub fn discard_plans() {
    if IS_IN_UNSEEN_CASCADE.get() {
        IS_IN_UNSEEN_CASCADE.set(session::is_force_lifted());
    }
    if HAS_UNFORCED_PLANS.get() && !running::is_inside_cascade() {
        HAS_UNFORCED_PLANS.set(false);
        plan::discard_all();
    }
}
