//! Who may do what, and why: evaluation, explanation and the delegation rules. Plain Rust.

#![forbid(unsafe_code)]

pub mod access;
pub mod barriers;
pub mod condition;
pub mod coverage;
pub mod delegation;
pub mod effect;
pub mod explain;
mod grant;
pub mod impact;
pub mod jwt;
pub mod redact;
mod report;
mod restrictions;

#[cfg(test)]
mod tests;
