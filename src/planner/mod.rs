//! Making a check as fast as a hand-written WHERE clause. `README.md` in this directory has the invariants.

#![deny(unsafe_code)]

pub mod check;
pub mod class;
mod estimates;
mod finish;
pub mod frequencies;
pub mod joins;
pub mod opclasses;
pub mod parents;
mod proof;
pub mod restrict;
pub mod search;
mod simplify;
pub mod tags;
pub mod unforced;
pub mod variants;

pub use finish::finish;
