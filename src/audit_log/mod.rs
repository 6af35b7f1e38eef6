//! What the audit log's view shows, and how it is planned.

mod filters;
pub mod plan;
mod view;
