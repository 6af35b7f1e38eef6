//! The extension's own tables, and the writers' locks.

pub mod attachments;
pub mod catalog;
pub mod changes;
pub mod groups;
pub mod locks;
pub mod notes;
pub mod records;
pub mod rows;
pub mod subject;
pub mod token;
pub mod trust;
