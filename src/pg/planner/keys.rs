//! What a table's constraints promise about one column.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::table::Table;
use crate::pg::datum::{self, FromSql};
use crate::pg::node;

/// `convalidated`, by its position in `pg_constraint`. PostgreSQL 18 put `conenforced` before it.
const VALIDATED: i16 = if cfg!(feature = "pg18") { 8 } else { 7 };

fn is_validated(constraint: Oid) -> bool {
    let (cache, mut is_null) = (SysCacheIdentifier::CONSTROID as i32, false);
    // SAFETY: the column is a boolean, and is read before the row is released.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache, constraint.into());
        let value = (!row.is_null())
            .then(|| bool::from_datum(pg_sys::SysCacheGetAttr(cache, row, VALIDATED, &mut is_null)));
        value.inspect(|_| pg_sys::ReleaseSysCache(row)) == Some(Ok(true))
    }
}

pub fn column_name(table: Oid, number: i16) -> Option<String> {
    // SAFETY: the result is null or a C string.
    unsafe {
        let name = pg_sys::get_attname(table, number, true);
        (!name.is_null()).then(|| datum::owned(name))
    }
}

impl Table {
    fn with_relation<T>(self, read: impl FnOnce(pg_sys::Relation) -> T) -> T {
        // SAFETY: the planner holds a lock on it. After an error, the abort closes it.
        unsafe {
            let relation = pg_sys::table_open(self.id(), pg_sys::NoLock as i32);
            let result = read(relation);
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            result
        }
    }

    /// The table and the column that each valid foreign key on `column` points at.
    pub fn references(self, column: i16) -> Vec<(Oid, i16)> {
        // SAFETY: the list holds such records. It is read at once, because a look-up may free it.
        let keys: Vec<_> = self.with_relation(|relation| unsafe {
            let keys = node::slice(pg_sys::RelationGetFKeyList(relation)).iter();
            let keys = keys.map(|key| &*key.cast::<pg_sys::ForeignKeyCacheInfo>());
            // With a second column, a NULL there would exempt the row.
            keys.filter(|key| key.nkeys == 1 && key.conkey[0] == column)
                .map(|key| (key.conoid, (key.confrelid, key.confkey[0])))
                .collect()
        });
        keys.into_iter().filter(|(key, _)| is_validated(*key)).map(|(_, target)| target).collect()
    }

    /// From PostgreSQL 17 on, the planner removes a needless `IS NOT NULL` itself, so this always says true.
    pub fn may_be_null(self, column: i16) -> bool {
        let is_not_null = |relation: pg_sys::Relation| {
            // SAFETY: the relation is open.
            let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*relation).rd_att) };
            columns.get(column as usize - 1).is_some_and(|column| column.attnotnull)
        };
        cfg!(any(feature = "pg17", feature = "pg18")) || !self.with_relation(is_not_null)
    }
}
