//! Direct access to the extension's own tables, as PostgreSQL has to its catalogs.
//!
//! It involves no SQL, so no search path, privilege, policy or trigger comes into it. A read assigns no
//! transaction id, and takes no predicate lock that would make tenants fail each other under SERIALIZABLE.

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid};

use super::call::values_and_nulls;
use super::datum::ToSql;
use super::row::{Address, Row};
use super::snapshot;
use crate::error::{Result, error};

/// A condition on an index column. `Is` moves on to the next column, and of a null it is IS NULL.
#[derive(Clone, Copy)]
pub enum Bound<'a> {
    Is(&'a dyn ToSql),
    From(&'a dyn ToSql),
    Below(&'a dyn ToSql),
}

/// The functions for `=`, `>=` and `<`.
fn comparisons(of: Oid) -> Result<[u32; 3]> {
    Ok(match of {
        pg_sys::TEXTOID => [pg_sys::F_TEXTEQ, pg_sys::F_TEXT_GE, pg_sys::F_TEXT_LT],
        pg_sys::BOOLOID => [pg_sys::F_BOOLEQ, pg_sys::F_BOOLGE, pg_sys::F_BOOLLT],
        pg_sys::INT8OID => [pg_sys::F_INT8EQ, pg_sys::F_INT8GE, pg_sys::F_INT8LT],
        pg_sys::UUIDOID => [pg_sys::F_UUID_EQ, pg_sys::F_UUID_GE, pg_sys::F_UUID_LT],
        pg_sys::REGCLASSOID | pg_sys::REGTYPEOID => [pg_sys::F_OIDEQ, pg_sys::F_OIDGE, pg_sys::F_OIDLT],
        _ => return Err(error!(State, "no index of pg_rbac has a column of type {of:?}")),
    })
}

fn scan_keys(bounds: &[Bound<'_>]) -> Result<Vec<pg_sys::ScanKeyData>> {
    let mut keys = vec![pg_sys::ScanKeyData::default(); bounds.len()];
    let mut column = 1;
    for (bound, key) in bounds.iter().zip(&mut keys) {
        let (value, strategy, which) = match bound {
            Bound::Is(value) => (value, pg_sys::BTEqualStrategyNumber, 0),
            Bound::From(value) => (value, pg_sys::BTGreaterEqualStrategyNumber, 1),
            Bound::Below(value) => (value, pg_sys::BTLessStrategyNumber, 2),
        };
        let function = comparisons(value.sql_type())?[which];
        match value.to_datum() {
            // SAFETY: the function compares the datum's type. Keys get the "C" collation, as our text columns have.
            Some(datum) => unsafe {
                pg_sys::ScanKeyInit(key, column, strategy as u16, function.into(), datum)
            },
            None if which == 0 => {
                (key.sk_flags, key.sk_attno) = ((pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL) as i32, column);
            }
            None => return Err(error!(State, "an index bound is null")),
        }
        column += i16::from(which == 0);
    }
    Ok(keys)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Versions {
    /// Those that the active snapshot sees.
    Visible,
    /// Every version that is still stored.
    All,
}

/// How to scan.
pub struct Manner {
    pub versions: Versions,
    pub is_backward: bool,
    /// How many more index entries may be read. Those of deleted rows count too.
    pub effort: usize,
}

impl Manner {
    pub fn within(effort: usize) -> Self {
        Self { versions: Versions::Visible, is_backward: false, effort }
    }
}

/// An open table. Its lock lasts until the transaction ends.
pub struct Table(pg_sys::Relation);

impl Drop for Table {
    fn drop(&mut self) {
        // After an error, the abort closes it.
        if !std::thread::panicking() {
            // SAFETY: it was opened once.
            unsafe { pg_sys::table_close(self.0, pg_sys::NoLock as i32) }
        }
    }
}

impl Table {
    /// `None` if it no longer exists.
    pub fn open(table: Oid, mode: u32) -> Option<Self> {
        // SAFETY: it takes any id.
        let relation = unsafe { pg_sys::try_table_open(table, mode as i32) };
        (!relation.is_null()).then(|| Self(relation))
    }

    /// Whether it is a plain table without a single page, as one is after TRUNCATE.
    pub fn has_no_pages(&self) -> bool {
        // SAFETY: the table is open, and a plain one has storage.
        unsafe {
            (*(*self.0).rd_rel).relkind as u8 == pg_sys::RELKIND_RELATION
                && pg_sys::RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM) == 0
        }
    }

    /// Visits rows in index order until `visit` returns false. The bounds have the types of the index's columns.
    pub fn scan(
        &self,
        index: Oid,
        bounds: &[Bound<'_>],
        versions: Versions,
        visit: &mut dyn FnMut(&Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        self.scan_as(index, bounds, &mut Manner { versions, ..Manner::within(usize::MAX) }, visit).map(drop)
    }

    /// The same. Returns false if it ran out of effort.
    pub fn scan_as(
        &self,
        index: Oid,
        bounds: &[Bound<'_>],
        manner: &mut Manner,
        visit: &mut dyn FnMut(&Row<'_>) -> Result<bool>,
    ) -> Result<bool> {
        use pg_sys::ScanDirection::{BackwardScanDirection, ForwardScanDirection};
        let (mut keys, view) = (scan_keys(bounds)?, snapshot::active()?);
        let direction = if manner.is_backward { BackwardScanDirection } else { ForwardScanDirection };
        // SAFETY: this is the protocol of systable_beginscan and index_getnext_slot. The keys and the snapshot outlive the
        // scan, and each row is used only until the next is fetched.
        unsafe {
            // A scan under an MVCC snapshot takes predicate locks, so there the rows are tested one by one.
            let test_each = manner.versions == Versions::Visible && snapshot::is_serializable();
            let under = if test_each || manner.versions == Versions::All {
                &raw mut pg_sys::SnapshotAnyData
            } else {
                view
            };
            let index = pg_sys::index_open(index, pg_sys::AccessShareLock as i32);
            let slot = pg_sys::table_slot_create(self.0, std::ptr::null_mut());
            let scan = self.begin(index, under, keys.len());
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), keys.len() as i32, std::ptr::null_mut(), 0);
            let (mut going, mut had_enough) = (Ok(true), true);
            while going == Ok(true)
                && ((*scan).xs_heap_continue || !pg_sys::index_getnext_tid(scan, direction).is_null())
            {
                super::check_for_interrupts();
                let Some(left) = manner.effort.checked_sub(1) else {
                    had_enough = false;
                    break;
                };
                manner.effort = left;
                if pg_sys::index_fetch_heap(scan, slot) && (!test_each || is_visible(slot, view)) {
                    going = visit(&Row::new(slot));
                }
            }
            pg_sys::index_endscan(scan);
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::index_close(index, pg_sys::NoLock as i32);
            going.map(|_| had_enough)
        }
    }

    /// As [`Table::scan`] of visible rows, but each row has the index's own columns. Like an index-only scan, it reads
    /// no table page that vacuum has found all visible. It takes predicate locks, so it is not for SERIALIZABLE.
    pub fn scan_index_only(
        &self,
        index: Oid,
        bounds: &[Bound<'_>],
        visit: &mut dyn FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let (mut keys, view) = (scan_keys(bounds)?, snapshot::active()?);
        // SAFETY: this is the protocol of nodeIndexonlyscan.c. A btree returns each entry's tuple, which is valid until
        // the next is fetched, and the virtual slot has the index's columns.
        unsafe {
            let index = pg_sys::index_open(index, pg_sys::AccessShareLock as i32);
            let (scan, mut map, mut heap_slot) =
                (self.begin(index, view, keys.len()), 0, std::ptr::null_mut::<pg_sys::TupleTableSlot>());
            (*scan).xs_want_itup = true;
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), keys.len() as i32, std::ptr::null_mut(), 0);
            let entry = pg_sys::MakeSingleTupleTableSlot((*index).rd_att, &raw const pg_sys::TTSOpsVirtual);
            let mut outcome = Ok(());
            while outcome.is_ok()
                && let Some(address) =
                    pg_sys::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref()
            {
                super::check_for_interrupts();
                let page = pgrx::itemptr::item_pointer_get_block_number_no_check(*address);
                if pg_sys::visibilitymap_get_status(self.0, page, &mut map)
                    & pg_sys::VISIBILITYMAP_ALL_VISIBLE as u8
                    == 0
                {
                    if heap_slot.is_null() {
                        heap_slot = pg_sys::table_slot_create(self.0, std::ptr::null_mut());
                    }
                    if !pg_sys::index_fetch_heap(scan, heap_slot) {
                        continue;
                    }
                }
                pg_sys::index_deform_tuple(
                    (*scan).xs_itup,
                    (*index).rd_att,
                    (*entry).tts_values,
                    (*entry).tts_isnull,
                );
                (*entry).tts_nvalid = (*(*index).rd_att).natts as i16;
                outcome = visit(&Row::new(entry));
            }
            pg_sys::index_endscan(scan);
            [entry, heap_slot]
                .into_iter()
                .filter(|slot| !slot.is_null())
                .for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            if map != 0 {
                pg_sys::ReleaseBuffer(map);
            }
            pg_sys::index_close(index, pg_sys::NoLock as i32);
            outcome
        }
    }

    /// # Safety
    /// `index` is an open index of this table, and `under` outlives the scan.
    unsafe fn begin(
        &self,
        index: pg_sys::Relation,
        under: pg_sys::Snapshot,
        keys: usize,
    ) -> pg_sys::IndexScanDesc {
        // SAFETY: the caller's promise.
        unsafe {
            #[cfg(not(feature = "pg18"))]
            return pg_sys::index_beginscan(self.0, index, under, keys as i32, 0);
            #[cfg(feature = "pg18")]
            return pg_sys::index_beginscan(self.0, index, under, std::ptr::null_mut(), keys as i32, 0);
        }
    }

    /// Inserts a row, or replaces the one at `old`.
    pub fn write(&self, old: Option<Address>, columns: &[&dyn ToSql]) -> Result<()> {
        // SAFETY: the table is open, and the tuple is formed only from values of its columns' types. The catalog
        // functions take only plain indexes, which is checked.
        unsafe {
            let description = PgTupleDesc::from_pg_unchecked((*self.0).rd_att);
            // Columns that came after 0.1.0 are missing until the database is updated.
            let (columns, newer) = columns.split_at(description.len().min(columns.len()));
            if newer.iter().any(|value| value.to_datum().is_some()) {
                return Err(error!(State, "this needs a newer version of pg_rbac's tables")
                    .hint("Run ALTER EXTENSION pg_rbac UPDATE."));
            }
            if !description
                .iter()
                .map(|attribute| attribute.atttypid)
                .eq(columns.iter().map(|value| value.sql_type()))
            {
                return Err(error!(State, "a table of pg_rbac does not have the expected columns"));
            }
            let (mut values, mut nulls) =
                values_and_nulls(columns.iter().map(|value| value.to_datum()).collect());
            let tuple = pg_sys::heap_form_tuple((*self.0).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            let indexes = pg_sys::CatalogOpenIndexes(self.0);
            let mut details =
                (0..(*indexes).ri_NumIndices as usize).map(|at| &**(*indexes).ri_IndexRelationInfo.add(at));
            if details.any(|index| {
                !index.ii_Expressions.is_null()
                    || !index.ii_Predicate.is_null()
                    || !index.ii_ExclusionOps.is_null()
            }) {
                let name = pg_sys::name_data_to_str(&(*(*self.0).rd_rel).relname);
                return Err(error!(
                    State,
                    "table rbac_internal.{name} has an index that pg_rbac cannot keep up"
                )
                .hint(
                    "Drop its expression, partial and exclusion indexes. An index on plain columns is fine.",
                ));
            }
            match old {
                Some(Address(mut address)) => {
                    pg_sys::CatalogTupleUpdateWithInfo(self.0, &mut address, tuple, indexes)
                }
                None => pg_sys::CatalogTupleInsertWithInfo(self.0, tuple, indexes),
            }
            pg_sys::CatalogCloseIndexes(indexes);
        }
        Ok(())
    }

    pub fn delete(&self, Address(mut address): Address) {
        // SAFETY: the address comes from a scan of this table under a snapshot that is still active.
        unsafe { pg_sys::CatalogTupleDelete(self.0, &mut address) }
    }

    /// Deletes a row unless another transaction is doing so. It never waits.
    pub fn delete_if_free(&self, Address(mut address): Address) {
        let mut failure = pg_sys::TM_FailureData::default();
        // SAFETY: as for `delete`.
        unsafe {
            let command = pg_sys::GetCurrentCommandId(true);
            pg_sys::heap_delete(
                self.0,
                &mut address,
                command,
                std::ptr::null_mut(),
                false,
                &mut failure,
                false,
            );
        }
    }
}

/// # Safety
/// `slot` holds a row in a pinned heap buffer, and `view` is a valid snapshot.
unsafe fn is_visible(slot: *mut pg_sys::TupleTableSlot, view: pg_sys::Snapshot) -> bool {
    // SAFETY: the caller's promise. The test needs the buffer locked.
    unsafe {
        let slot = &*slot.cast::<pg_sys::BufferHeapTupleTableSlot>();
        pg_sys::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        let visible = pg_sys::HeapTupleSatisfiesVisibility(slot.base.tuple, view, slot.buffer);
        pg_sys::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
        visible
    }
}
