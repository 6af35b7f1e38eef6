//! What the audit log's view shows, and how it is planned.

pub mod view;
