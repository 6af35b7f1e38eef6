//! Where pg_rbac meets the app's tables, its migrations and PostgreSQL's tools.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "the differential tests use the rest")]
#[path = "../differential/dice.rs"]
mod dice;
#[allow(dead_code, unused_imports, reason = "the differential tests use the rest")]
#[path = "../differential/reference/mod.rs"]
mod reference;

mod cascades;
mod children;
mod columns;
mod declared;
mod deferred;
mod emptiness;
mod engine;
mod fixture;
mod invited;
mod moves;
mod open;
mod partitions;
mod places;
mod pointers;
mod protection;
mod random;
mod refreshes;
mod remaking;
mod restarts;
mod statements;
mod statuses;
mod suggest;
mod tools;
mod views;
mod write_through;
