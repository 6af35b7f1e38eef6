//! Who may do what, and why: evaluation, explanation and the delegation rules. Plain Rust.

#![forbid(unsafe_code)]

pub mod access;
pub mod condition;
pub mod coverage;
pub mod delegation;
pub mod effect;
pub mod explain;
pub mod redact;
mod report;

#[cfg(test)]
mod tests;
