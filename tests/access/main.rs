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
mod duties;
mod effects;
mod exceptions;
mod explain;
mod fixture;
mod freshness;
mod granters;
mod groups;
mod identity;
mod impact;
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
mod nearest;
mod plans;
mod privacy;
mod protect;
mod restrictions;
mod scopes;
mod search;
mod starts;
mod suspensions;
mod tenant_roles;
mod tenants;
mod terms;
mod views;
