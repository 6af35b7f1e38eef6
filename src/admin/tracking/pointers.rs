//! The app's rows that point at a scope, and so belong to whichever scope has its id.

use super::{Members, Scopes};
use crate::error::Result;
use crate::model::Model;
use crate::model::scope::Scope;
use crate::pg::datum::Relation;
use crate::pg::spi::Sees;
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
        if table.names(Sees::Latest, &column, scope.id())? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether a scope that no longer exists has left rows behind, which [`super::reclaim`] keeps from the next user of its id.
pub fn has_left_rows(model: &Model, scope: &Scope) -> Result<bool> {
    if model.scopes.find(scope.type_name()).is_none_or(|kind| kind.id.read(scope.id()).is_none()) {
        return Ok(false);
    }
    for children in Scopes::all()?.iter().filter(|children| children.lost_column().is_none()) {
        if !children.rows_under(model, scope)?.is_empty() {
            return Ok(true);
        }
    }
    let members = Members::of_type(scope.type_name())?.filter(|members| members.lost_column().is_none());
    Ok(members.map(|members| members.users_at(scope)).transpose()?.is_some_and(|users| !users.is_empty())
        || is_pointed_at(scope)?)
}
