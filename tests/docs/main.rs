//! The manual against the extension.

#[path = "../support/mod.rs"]
mod support;

mod examples;
mod layers;
mod reference;
mod schema;

fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).expect(path)
}
