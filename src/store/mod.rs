//! Stored state, the per-backend cache over it, the caller's identity, and the writers' locks.

pub mod attachments;
pub mod audit_view;
pub mod borrowed;
pub mod cache;
pub mod catalog;
pub mod changes;
pub mod ended;
pub mod freshness;
pub mod groups;
pub mod holdings;
pub mod host_table;
pub mod identity;
pub mod locks;
mod piecemeal;
pub mod reach;
pub mod records;
pub mod roles;
pub mod rows;
pub mod settings;
pub mod stamp;
pub mod subject;
pub mod token;
pub mod traces;
pub mod tree;
pub mod trust;
