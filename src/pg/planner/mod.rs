//! The planner's data, behind handles whose methods are safe.
//!
//! A handle is a pointer into the planner's memory. Hooks make the first ones from their arguments, and all others come
//! from those. None is kept after its hook returns. Each method's safety comment rests on that, and does not repeat it.

mod costs;
pub mod expr;
mod foreign;
pub mod index;
pub mod join;
pub mod keys;
pub mod plan;
pub mod pruning;
pub mod query;
pub mod statistics;
pub mod steps;
pub mod support;
pub mod table;
pub mod view;
