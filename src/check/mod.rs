//! What plans call as they run: the per-row check, and the values that stand in for it.

pub mod labels;
mod lists;
pub mod row;
pub mod verdict;
