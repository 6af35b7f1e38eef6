//! What plans call as they run: the per-row check, and the values that stand in for it.

pub mod labels;
pub mod lists;
pub mod row;
