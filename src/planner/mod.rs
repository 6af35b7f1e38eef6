//! Making a per-row check as fast as a hand-written WHERE clause.
//!
//! - [`row`] is the check itself: a probe of what the caller's [`Reach`](crate::cache::reach::Reach) holds.
//! - [`support`] tells the planner how many rows pass, and offers `column = ANY (...)` to an index, where the
//!   array comes from [`lists`] at run time. No identity or grant is ever folded into a plan.
//! - No one plan suits a member of three orgs and a global role, so [`breadth`] sorts callers into classes, and
//!   [`variants`] keeps a plan for each class that runs a statement.

mod breadth;
pub mod joins;
mod partitions;
pub mod paths;
mod simplify;
mod support;
pub mod unforced;
pub mod variants;
