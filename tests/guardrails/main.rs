//! Users who administer access cannot escalate or break an invariant, alone or in a race.
//!
//! `PG_RBAC_SEEDS=100..200 make test T='guardrails random'` runs other seeds.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "the differential tests use the rest")]
#[path = "../differential/dice.rs"]
mod dice;
#[allow(dead_code, reason = "the differential tests use the rest")]
#[path = "../differential/reference/mod.rs"]
mod reference;
#[path = "../differential/spelling.rs"]
mod spelling;
#[allow(dead_code, reason = "the differential tests use the rest")]
#[path = "../differential/validity.rs"]
mod validity;

mod calls;
mod company;
mod conflicts;
mod delegation;
mod independence;
mod invariants;
mod race;
mod random_administration;
mod routes;
mod rows;
mod state;
mod two_tenants;
