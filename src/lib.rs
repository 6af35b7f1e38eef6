//! Role-based access control inside PostgreSQL. `docs/architecture.md` has the map.

mod admin;
mod api;
mod audit_log;
mod cache;
mod check;
mod decide;
mod error;
mod hooks;
mod host;
mod identity;
mod interrupt;
mod model;
mod pg;
mod planner;
mod store;

use pgrx::{extension_sql_file, pg_guard};

pgrx::pg_module_magic!(name, version);

// `pgrx-config/compile` joins these in this order.
extension_sql_file!("../sql/schema.sql", name = "schema", bootstrap);
extension_sql_file!("../sql/tables.sql", name = "tables");
extension_sql_file!("../sql/model.sql", name = "model");
extension_sql_file!("../sql/identity.sql", name = "identity");
extension_sql_file!("../sql/checks.sql", name = "checks");
extension_sql_file!("../sql/administration.sql", name = "administration");
extension_sql_file!("../sql/host_tables.sql", name = "host_tables", requires = ["tables"]);
extension_sql_file!("../sql/views.sql", name = "views", requires = ["tables"]);
extension_sql_file!("../sql/grants.sql", name = "grants", finalize);

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    hooks::install();
}

/// What pgrx-tests asks of a crate.
#[cfg(test)]
pub mod pg_test {
    pub fn setup(_options: Vec<&str>) {}

    pub fn postgresql_conf_options() -> Vec<&'static str> {
        Vec::new()
    }
}
