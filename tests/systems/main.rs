//! The five products under `examples/`: their tours, their permission matrices, and their other rules.

#[path = "../support/mod.rs"]
mod support;

mod atstatus;
mod example;
mod keywarden;
mod matrix;
mod tours;
mod tracevium;
mod warden;
mod wardengate;
mod wardengate_guardrails;
