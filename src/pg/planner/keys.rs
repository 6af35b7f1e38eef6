//! What a table's constraints promise about one column.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::table::Table;
use crate::pg::{datum, lookup, node};

/// The positions of `convalidated`, `conparentid`, `confupdtype` and `confdeltype` in `pg_constraint`.
const COLUMNS: [i16; 4] = if cfg!(feature = "pg18") { [8, 12, 14, 15] } else { [7, 11, 13, 14] };

/// A foreign key that can be relied on.
pub struct Reference {
    pub table: Oid,
    pub column: i16,
    /// The transaction that last changed it. An earlier snapshot may have rows that it was never checked against.
    pub since: u32,
}

/// What a foreign key does on an update and on a delete, and since when. `None` if it is not valid, or is only one
/// partition's share of a key.
fn actions(constraint: Oid) -> Option<([u8; 2], u32)> {
    let (cache, mut is_null) = (SysCacheIdentifier::CONSTROID as i32, false);
    // SAFETY: the four columns are passed by value, and are never NULL.
    unsafe {
        let row = Some(pg_sys::SearchSysCache1(cache, constraint.into())).filter(|row| !row.is_null())?;
        let [is_valid, parent, on_update, on_delete] =
            COLUMNS.map(|column| pg_sys::SysCacheGetAttr(cache, row, column, &mut is_null).value());
        let since = pg_sys::htup::HeapTupleHeaderGetXmin((*row).t_data).into_inner();
        pg_sys::ReleaseSysCache(row);
        (is_valid as u8 != 0 && parent as u32 == 0).then_some(([on_update as u8, on_delete as u8], since))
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

    pub fn references(self, column: i16) -> Vec<Reference> {
        // SAFETY: the list holds such records. It is read at once, because a look-up may free it.
        let keys: Vec<_> = self.with_relation(|relation| unsafe {
            let keys = node::slice(pg_sys::RelationGetFKeyList(relation)).iter();
            let keys = keys.map(|key| &*key.cast::<pg_sys::ForeignKeyCacheInfo>());
            // With a second column, a NULL there would exempt the row.
            keys.filter(|key| key.nkeys == 1 && key.conkey[0] == column)
                .map(|key| (key.conoid, (key.confrelid, key.confkey[0])))
                .collect()
        });
        // A BEFORE trigger or a rule can skip what a key does to this table, as a soft delete does, and the key never notices.
        // Any partition may have one of its own.
        // SAFETY: the relation is open, and its triggers are null or described.
        let [skips_deletes, skips_updates] = self.with_relation(|relation| unsafe {
            let before = (*relation)
                .trigdesc
                .as_ref()
                .map(|all| [all.trig_delete_before_row, all.trig_update_before_row]);
            before
                .unwrap_or_default()
                .map(|has_trigger| has_trigger || !(*relation).rd_rules.is_null() || self.is_partitioned())
        });
        let holds = |action: u8, skips_cascade: bool| match action {
            pg_sys::FKCONSTR_ACTION_NOACTION | pg_sys::FKCONSTR_ACTION_RESTRICT => true,
            pg_sys::FKCONSTR_ACTION_CASCADE => !skips_cascade,
            _ => !skips_updates,
        };
        let reference = |(key, (table, column))| {
            let ([on_update, on_delete], since) = actions(key)?;
            // An id that becomes NULL ends its scope. Any other change to it is refused.
            let never_updated = lookup::is_not_null(table, column);
            (holds(on_delete, skips_deletes) && (never_updated || holds(on_update, skips_updates)))
                .then_some(Reference { table, column, since })
        };
        keys.into_iter().filter_map(reference).collect()
    }

    /// From PostgreSQL 17 on, the planner removes a needless `IS NOT NULL` itself, so this always says true.
    pub fn may_be_null(self, column: i16) -> bool {
        cfg!(any(feature = "pg17", feature = "pg18")) || !lookup::is_not_null(self.id(), column)
    }
}
