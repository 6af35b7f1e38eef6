//! The per-backend cache. `README.md` in this directory has its invariants.

pub mod audiences;
mod basis;
pub mod borrowed;
mod confinement;
pub mod freshness;
pub mod holdings;
pub mod ids;
pub mod kept;
pub mod memory;
mod model;
mod piecemeal;
pub mod reach;
pub mod restrictions;
pub mod rights;
pub mod roles;
pub mod stamp;
pub mod traces;
pub mod tree;

pub use model::model;

pub fn install() {
    memory::install(&[
        model::SHELF,
        tree::SHELF,
        restrictions::SHELF,
        roles::SHELF,
        holdings::SHELF,
        rights::SHELF,
        borrowed::SHELF,
    ]);
    crate::store::changes::listen(freshness::forget);
}
