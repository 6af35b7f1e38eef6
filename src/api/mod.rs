//! The SQL functions, one file for each topic. `sql/` declares them.

mod audit;
mod checks;
mod credentials;
mod explain;
mod groups;
mod identity;
mod impact;
mod jwt;
mod members;
mod model;
mod reviews;
mod scopes;
mod tables;
mod views;

#[cfg(any(test, feature = "pg_test"))]
mod in_server;
