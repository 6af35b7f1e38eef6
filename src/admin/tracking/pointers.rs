//! The app's rows that point at a scope, and so belong to whichever scope has its id.

use super::Scopes;
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg::datum::Relation;
use crate::store::attachments::{self, Protection};
use crate::store::host_table::{self, Column, HostTable, sql};

/// The columns whose foreign key points at column `$2` of table `$1`, or of a partition of it.
const REFERRING: &str = "
    SELECT DISTINCT conrelid, own.attname
    FROM pg_constraint, unnest(conkey, confkey) keys(own_number, other_number), pg_attribute own, pg_attribute other
    WHERE contype = 'f' AND conparentid = 0 AND confrelid = ANY ($1::oid[]) AND other.attname = $2
      AND (own.attrelid, own.attnum) = (conrelid, own_number) AND (other.attrelid, other.attnum) = (confrelid, other_number)";

fn column_of(table: Relation, name: &str) -> Result<Option<(HostTable, Column)>> {
    Ok(HostTable::find(table)?.and_then(|table| Some((table.clone(), table.column(name).ok()?.clone()))))
}

/// The tables that are protected by scopes of this one's type, each with its scope column.
pub fn protected_by(scope: &Scope) -> Result<Vec<(HostTable, Column)>> {
    let all = attachments::all::<Protection>()?;
    let of_type = all.iter().filter(|(_, protection)| protection.scope_type == scope.type_name());
    let named = of_type.filter_map(|(table, protection)| Some((*table, protection.scope_column.as_ref()?)));
    named.filter_map(|(table, name)| column_of(table, name).transpose()).collect()
}

/// Whether any row but its own names it, as the scope of a protected row or by a foreign key.
pub fn is_pointed_at(scope: &Scope) -> Result<bool> {
    let mut pointing = protected_by(scope)?;
    if let Some(Scopes { table, tracking }) = Scopes::readable(scope.type_name())? {
        let family: Vec<String> =
            host_table::family_ids(table.id)?.iter().map(|id| id.0.to_u32().to_string()).collect();
        for row in sql(REFERRING, &[&family, &tracking.id_column])? {
            pointing.extend(column_of(Relation(row.oid(0)), row.text(1))?);
        }
        pointing.retain(|(other, column)| (other.id, &column.name) != (table.id, &tracking.id_column));
    }
    for (table, column) in pointing {
        if !table.select(&[], &format!("{} LIMIT 1", column.equals(1)), &[&scope.id()])?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}
