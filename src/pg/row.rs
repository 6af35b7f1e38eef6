//! One row, of our own tables or of the app's.

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum};

use super::datum::{FromSql, Typed};
use crate::error::{Result, error};

unsafe extern "C-unwind" {
    fn datum_image_eq(a: Datum, b: Datum, by_value: bool, length: i32) -> bool;
}

/// Where a row is, for changing it.
#[derive(Clone, Copy)]
pub struct Address(pub(super) pg_sys::ItemPointerData);

/// A row being read.
pub struct Row<'a> {
    description: PgTupleDesc<'a>,
    slot: *mut pg_sys::TupleTableSlot,
}

impl Row<'_> {
    /// # Safety
    /// `slot` holds a row, and stays as it is while the result is used.
    pub unsafe fn new(slot: *mut pg_sys::TupleTableSlot) -> Self {
        // SAFETY: the caller's promise. This fills the slot's arrays for every column.
        unsafe {
            let description = (*slot).tts_tupleDescriptor;
            if i32::from((*slot).tts_nvalid) < (*description).natts {
                pg_sys::slot_getsomeattrs_int(slot, (*description).natts);
            }
            Self { description: PgTupleDesc::from_pg_unchecked(description), slot }
        }
    }

    fn datum(&self, column: usize) -> Option<(&pg_sys::FormData_pg_attribute, Option<Datum>)> {
        let attribute = self.description.get(column)?;
        // SAFETY: the column exists, and `new` has filled the arrays.
        let (value, is_null) =
            unsafe { (*(*self.slot).tts_values.add(column), *(*self.slot).tts_isnull.add(column)) };
        Some((attribute, (!is_null).then_some(value)))
    }

    /// The column's type is checked, so a table that someone has altered gives an error.
    #[inline]
    pub fn get<'a, T: FromSql<'a> + Typed>(&'a self, column: usize) -> Result<T> {
        let value = match self.datum(column).filter(|(attribute, _)| attribute.atttypid == T::TYPE) {
            // SAFETY: the column has `T`'s type, and the slot holds the row while `self` is borrowed.
            Some((_, Some(datum))) => Some(unsafe { T::from_datum(datum) }?),
            Some((_, None)) => T::from_null(),
            // Columns that came after 0.1.0 are missing until the database is updated.
            None if column >= self.description.len() => T::from_null(),
            None => None,
        };
        value.ok_or_else(|| {
            error!(State, "a table of pg_rbac does not have the expected column {}", column + 1)
        })
    }

    /// How many bytes a text column has. It does not read them.
    pub fn text_bytes(&self, column: usize) -> usize {
        let text = self.datum(column).filter(|(attribute, _)| attribute.atttypid == pg_sys::TEXTOID);
        // SAFETY: the datum is text.
        text.and_then(|(_, datum)| datum).map_or(0, |datum| unsafe { pg_sys::toast_raw_datum_size(datum) })
    }

    /// A host table's column, by name, as its type prints it. `is_unfinished` says that the row's stored generated
    /// columns have no value yet.
    ///
    /// # Safety
    /// `table` is the open table that the row is of.
    pub(super) unsafe fn printed(
        &self,
        table: pg_sys::Relation,
        name: &str,
        is_unfinished: bool,
    ) -> Result<Option<String>> {
        let column =
            self.description.iter().position(|attribute| !attribute.attisdropped && attribute.name() == name);
        let (attribute, stored) = column
            .and_then(|at| self.datum(at))
            .ok_or_else(|| error!(State, "tracked column \"{name}\" is missing"))?;
        let print = |datum: Option<Datum>| {
            // SAFETY: each datum has the column's type.
            datum.map(|datum| unsafe { super::datum::printed(datum, attribute.atttypid) }).transpose()
        };
        if attribute.attgenerated == 0 || (attribute.attgenerated as u8 != b'v' && !is_unfinished) {
            return print(stored);
        }
        // A virtual generated column is stored as NULL.
        // SAFETY: the column's expression reads only this table's row. Its value is printed before its memory is freed.
        unsafe {
            let expression = pg_sys::build_column_default(table, attribute.attnum.into());
            let (executor, mut is_null) = (pg_sys::CreateExecutorState(), false);
            let context = pg_sys::CreateExprContext(executor);
            (*context).ecxt_scantuple = self.slot;
            let value = pg_sys::ExecEvalExprSwitchContext(
                pg_sys::ExecPrepareExpr(expression.cast(), executor),
                context,
                &mut is_null,
            );
            let printed = print((!is_null).then_some(value));
            pg_sys::FreeExecutorState(executor);
            printed
        }
    }

    /// The columns whose stored value differs in `other`, another row of the same table. Generated ones are left out.
    pub fn changed_columns(&self, other: &Self) -> Vec<String> {
        let columns = (0..self.description.len()).filter_map(|at| self.datum(at).zip(other.datum(at)));
        let changed = columns.filter(|((attribute, old), (_, new))| match (old, new) {
            _ if attribute.attisdropped || attribute.attgenerated != 0 => false,
            // SAFETY: both datums have the column's type, and the guard catches an error while detoasting.
            (Some(old), Some(new)) => unsafe {
                !pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    datum_image_eq(*old, *new, attribute.attbyval, attribute.attlen.into())
                })
            },
            _ => old.is_some() != new.is_some(),
        });
        changed.map(|((attribute, _), _)| attribute.name().to_owned()).collect()
    }

    pub fn address(&self) -> Address {
        // SAFETY: the slot holds a row.
        Address(unsafe { (*self.slot).tts_tid })
    }

    /// Whether the current transaction, which may yet roll back, wrote this version of the row.
    pub fn is_uncommitted(&self) -> bool {
        // SAFETY: the slot holds a heap row.
        unsafe {
            let tuple = pg_sys::ExecFetchSlotHeapTuple(self.slot, false, std::ptr::null_mut());
            pg_sys::TransactionIdIsCurrentTransactionId(pg_sys::htup::HeapTupleHeaderGetXmin((*tuple).t_data))
        }
    }
}
