//! The extension's own tables and settings, and the writers' locks.

pub mod attachments;
pub mod catalog;
pub mod changes;
pub mod groups;
pub mod locks;
pub mod records;
pub mod rows;
pub mod settings;
pub mod subject;
pub mod token;
pub mod trust;
