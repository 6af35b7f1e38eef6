//! What plans call as they run: the per-row check, and the values that stand in for it.

#![deny(unsafe_code)]

pub mod labels;
mod lists;
pub mod row;
pub mod verdict;
