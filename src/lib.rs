//! Role-based access control inside PostgreSQL.

pgrx::pg_module_magic!(name, version);

pgrx::extension_sql!("GRANT USAGE ON SCHEMA rbac TO PUBLIC;", name = "schema");
