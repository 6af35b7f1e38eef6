//! The SQL surface, topic by topic, as an ordinary database role meets it.

#[path = "../support/mod.rs"]
mod support;

mod audiences;
mod audit;
mod checks;
mod columns;
mod confinement;
mod delegation;
mod doctor;
mod effects;
mod explain;
mod fixture;
mod freshness;
mod groups;
mod identity;
mod impersonation;
mod invariants;
mod invitations;
mod keys;
mod labels;
mod limits;
mod members_table;
mod messages;
mod migrations;
mod model;
mod names;
mod plans;
mod protect;
mod restrictions;
mod scopes;
mod search;
mod tenant_roles;
mod tenants;
mod views;
