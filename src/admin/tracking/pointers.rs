//! The app's rows that point at a scope, and so belong to whichever scope has its id.

use std::collections::{BTreeMap, BTreeSet};

use super::Scopes;
use crate::admin::host_table::{self, Column, HostTable, sql};
use crate::error::Result;
use crate::model::scope::{Scope, ScopeType};
use crate::pg::datum::Relation;
use crate::pg::spi::Sees;
use crate::store::attachments::{self, Protection, ScopeTracking};

/// The columns whose foreign key points at column `$2` of table `$1`, or of a partition of it.
const REFERRING: &str = "
    SELECT DISTINCT conrelid, own.attname
    FROM pg_constraint, unnest(conkey, confkey) keys(own_number, other_number), pg_attribute own, pg_attribute other
    WHERE contype = 'f' AND conparentid = 0 AND confrelid = ANY ($1::oid[]) AND other.attname = $2
      AND (own.attrelid, own.attnum) = (conrelid, own_number) AND (other.attrelid, other.attnum) = (confrelid, other_number)";

fn column_of(table: Relation, name: &str) -> Result<Option<(HostTable, Column)>> {
    Ok(HostTable::find(table)?.and_then(|table| Some((table.clone(), table.column(name).ok()?.clone()))))
}

/// The tables that are protected by scopes of one type, each with its scope column. A scope's own row is left out.
pub fn protected_by(scope_type: &str) -> Result<Vec<(HostTable, Column)>> {
    let own = attachments::scopes_of_type(scope_type)?.map(|(table, tracking)| (table, tracking.id_column));
    let all = attachments::all::<Protection>()?.into_iter();
    all.flat_map(|(table, protection)| protection.scope_columns().map(move |named| (table, named)))
        .filter_map(|(table, (kind, column))| (kind == scope_type).then_some((table, column)))
        .filter(|named| Some(named) != own.as_ref())
        .filter_map(|(table, name)| column_of(table, &name).transpose())
        .collect()
}

/// Whether any row but its own names it, as the scope of a protected row or by a foreign key.
pub fn is_pointed_at(scope: &Scope) -> Result<bool> {
    let mut pointing = protected_by(scope.type_name())?;
    if let Some(Scopes { table, tracking }) = Scopes::readable(scope.type_name())? {
        let family: Vec<String> =
            host_table::family_ids(table.id)?.iter().map(|id| id.0.to_u32().to_string()).collect();
        for row in sql(REFERRING, &[&family, &tracking.id_column])? {
            pointing.extend(column_of(Relation(row.oid(0)), row.text(1))?);
        }
    }
    for (table, column) in pointing {
        if table.names(Sees::Latest, &column, scope.id())? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Those of these dropped scopes, all of one type, that have left rows which [`super::reclaim`] keeps from the next user
/// of the id. It reads each table once.
pub fn with_left_rows(kind: &ScopeType, dropped: &[&Scope]) -> Result<BTreeSet<Scope>> {
    // Each column, and whether it holds whole scopes and not ids.
    let mut naming: Vec<_> = protected_by(&kind.name)?.into_iter().map(|found| (found, false)).collect();
    if let Some((table, tracking)) = attachments::members_of_type(&kind.name)? {
        naming.extend(
            column_of(table, &tracking.scope_column.unwrap_or_default())?.map(|found| (found, false)),
        );
    }
    for (table, tracking) in attachments::all::<ScopeTracking>()? {
        for parent in
            tracking.parents.iter().filter(|parent| parent.scope_type.iter().all(|of| *of == kind.name))
        {
            naming
                .extend(column_of(table, &parent.column)?.map(|found| (found, parent.scope_type.is_none())));
        }
    }
    let mut named = BTreeSet::new();
    for ((table, column), is_whole) in naming {
        let possible = dropped.iter().filter(|scope| kind.id.read(scope.id()).is_some());
        let by_value: BTreeMap<String, &Scope> = possible
            .map(|scope| (if is_whole { scope.as_str() } else { scope.id() }.to_owned(), *scope))
            .collect();
        let (condition, values) =
            (format!("{} GROUP BY 1", column.is_among(1)), Vec::from_iter(by_value.keys().cloned()));
        let rows = table.select(std::slice::from_ref(&column.name), &condition, &[&values])?;
        named.extend(rows.iter().filter_map(|row| by_value.get(row.text(0)).copied().cloned()));
    }
    Ok(named)
}
