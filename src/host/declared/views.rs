//! The views that a `tables` section gives the query of.

use serde::{Deserialize, Serialize};

use crate::admin::host_table::{HostTable, sql};
use crate::error::{Result, error};
use crate::pg::snapshot::Latest;
use crate::pg::spi::{self, Sees, identifier};
use crate::store::{notes, token};

const PREFIX: &str = "view ";

/// A query as it was written, and what PostgreSQL made of it, both hashed. This struct is a stored format.
#[derive(PartialEq, Serialize, Deserialize)]
struct Made {
    query: String,
    definition: String,
}

/// Its query, with all names in full. `None` for a table.
pub fn definition(view: &HostTable) -> Result<Option<String>> {
    Ok(sql("SELECT pg_get_viewdef($1::oid)", &[&view.id.0])?
        .pop()
        .and_then(|row| row.get(0).map(str::to_owned)))
}

fn made(view: &HostTable, query: &str) -> Result<Made> {
    Ok(Made { query: token::hash(query), definition: token::hash(&definition(view)?.unwrap_or_default()) })
}

pub fn has_query(view: &HostTable, query: &str) -> Result<bool> {
    let made = made(view, query)?;
    Ok(made.query == made.definition || notes::all::<Made>(PREFIX)?.contains(&made))
}

/// Creates or replaces it, as the caller and by their search path.
pub fn make(latest: &Latest, name: &str, query: &str) -> Result<()> {
    let target = match HostTable::find_named(name)? {
        Some(present) => present.name,
        None => {
            HostTable::parts_of_name(name)?.iter().map(|part| identifier(part)).collect::<Vec<_>>().join(".")
        }
    };
    let statement = format!("CREATE OR REPLACE VIEW {target} WITH (security_invoker = true) AS {query}");
    if !spi::is_one_statement(&statement) {
        return Err(error!(Invalid, "its query is more than one statement"));
    }
    spi::query(Sees::Latest, &statement, &[])?;
    latest.renew();
    let view = HostTable::named(name)?;
    notes::set(latest, &format!("{PREFIX}{}", view.name), Some(&made(&view, query)?))
}
