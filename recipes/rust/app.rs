//! pg_rbac with the `postgres` crate.
//!
//! `query_typed` prepares no named statement, so this also works through PgBouncer before 1.21.

use postgres::types::Type;
use postgres::{Client, Error, Transaction};

/// Begins a transaction as this user. It rolls back when dropped, unless it was committed.
pub fn begin_as<'a>(client: &'a mut Client, user_id: Option<&str>) -> Result<Transaction<'a>, Error> {
    let mut transaction = client.transaction()?;
    transaction.query_typed("SELECT rbac.act_as($1, seal => true)", &[(&user_id, Type::TEXT)])?;
    Ok(transaction)
}

pub fn list_incidents(transaction: &mut Transaction) -> Result<Vec<String>, Error> {
    let rows = transaction.query_typed("SELECT title FROM incidents ORDER BY id", &[])?;
    Ok(rows.iter().map(|row| row.get("title")).collect())
}

/// A refusal is an error whose code is `SqlState::INSUFFICIENT_PRIVILEGE`.
pub fn report_incident(transaction: &mut Transaction, org_id: i64, title: &str) -> Result<(), Error> {
    let sql = "INSERT INTO incidents (org_id, title) VALUES ($1, $2)";
    transaction.query_typed(sql, &[(&org_id, Type::INT8), (&title, Type::TEXT)]).map(drop)
}

pub fn may_report(transaction: &mut Transaction, org_id: i64) -> Result<bool, Error> {
    let sql = "SELECT rbac.can('incident.create', $1)";
    Ok(transaction.query_typed(sql, &[(&format!("org/{org_id}"), Type::TEXT)])?[0].get(0))
}
