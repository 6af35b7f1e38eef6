//! What follows from the way that a tracked view joins its tables.

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::Members;
use crate::admin::host_table::{Column, HostTable, sql};
use crate::error::{Result, error, quoted};
use crate::model::scope::Scope;
use crate::pg::datum::Relation;
use crate::pg::planner::view;
use crate::store::attachments;

impl Members {
    fn joined_to(&self, table: Relation, column: &str) -> Result<Vec<Relation>> {
        let joined = self.table.as_view(|id| view::joined_to(id, table.0, column))?;
        Ok(joined.into_iter().map(|(other, _)| Relation(other)).collect())
    }

    /// Whether the view finds this table's rows by a unique key, as it does a user or a role.
    fn looks_up(&self, table: Relation) -> Result<bool> {
        const KEYS: &str = "
            SELECT indexrelid, attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[:indnkeyatts - 1])
            WHERE indrelid = $1 AND indisunique";
        // For each key, the tables that all of its columns are joined to.
        let mut partners = FxHashMap::<Oid, Vec<Relation>>::default();
        for row in sql(KEYS, &[&table.0])? {
            let tables = self.joined_to(table, row.text(1))?;
            partners.entry(row.oid(0)).or_insert_with(|| tables.clone()).retain(|it| tables.contains(it));
        }
        Ok(partners.values().any(|tables| !tables.is_empty()))
    }

    /// Whether a table's row is one membership: the view looks up every other table that it is joined to, and not itself. A
    /// row of any other table only brings memberships into the view. `bases` are the table and those that it is a part of.
    pub(super) fn is_membership(&self, bases: &[Relation], columns: &[String]) -> Result<bool> {
        for base in bases {
            if self.looks_up(*base)? {
                return Ok(false);
            }
            for column in columns {
                for other in self.joined_to(*base, column)? {
                    if !self.looks_up(other)? {
                        return Ok(false);
                    }
                }
            }
        }
        Ok(true)
    }

    /// Refuses a view in which a row could wait for a scope that is not there yet, and so pass for its creator's.
    pub fn require_keyed_joins(&self) -> Result<()> {
        const UNIQUE: &str = "
            SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid WHERE indrelid = $1 AND indisunique
              AND (attnum = ANY (indkey) OR indexprs IS NOT NULL AND EXISTS (
                  SELECT FROM pg_depend WHERE (classid, objid, refobjid, refobjsubid) = ('pg_class'::regclass, indexrelid, $1, attnum)))";
        const LEADS_TO: &str = "
            WITH RECURSIVE reached(id, number) AS (
                SELECT attrelid, attnum FROM pg_attribute WHERE attrelid = $1 AND attname = $2
                UNION SELECT confrelid, confkey[array_position(conkey, number)] FROM reached
                JOIN pg_constraint ON conrelid = id AND contype = 'f' AND number = ANY (conkey))
            SELECT FROM reached JOIN pg_attribute ON (attrelid, attnum) = (id, number) WHERE id = $3 AND attname = $4";
        let Some((scopes, tracking)) = attachments::scopes_of_type(&self.tracking.scope_type)? else {
            return Ok(());
        };
        let scopes = HostTable::get(scopes)?;
        let unique = sql(UNIQUE, &[&scopes.id.0])?;
        let is_a_name =
            |own: &Column| !own.has_foreign_key && unique.iter().any(|row| row.text(0) == own.name);
        for own in scopes.columns.iter().filter(|it| it.name == tracking.id_column || is_a_name(it)) {
            for (id, name) in self.table.as_view(|id| view::joined_to(id, scopes.id.0, &own.name))? {
                let table = HostTable::get(Relation(id))?;
                if sql(LEADS_TO, &[&id, &name.as_str(), &scopes.id.0, &own.name.as_str()])?.is_empty() {
                    let (view, name) = (&self.table.name, quoted(&name));
                    return Err(error!(Invalid, "view {view} cannot be followed, because it joins {} by column {name} of {}, which has no foreign key to it", scopes.name, table.name)
                        .detail("A row could wait there for someone else's new scope.")
                        .hint("Add the key, or leave that join out."));
                }
            }
        }
        Ok(())
    }
}

/// For a scope that a user makes. A key may have been dropped since the view was tracked.
pub fn require_no_waiting_rows(scope: &Scope) -> Result<()> {
    Members::of_type(scope.type_name())?
        .iter()
        .filter(|members| members.table.is_view())
        .try_for_each(Members::require_keyed_joins)
}
