//! Exporting Rust functions to SQL.
//!
//! The `CREATE FUNCTION` statements are written by hand in `sql/`, because they are the public contract. As with
//! any C function, soundness rests on each statement declaring the types that its Rust function takes.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use super::datum::{FromSql, Json, ToSql};
use crate::error::{Error, Kind, Result, error};

/// Defines the C symbol `rbac_<name>`, and the record that marks it as a version 1 function.
macro_rules! entry_point {
    ($name:ident, |$fcinfo:ident| $body:expr) => {
        #[allow(unsafe_code, reason = "the macro is the wrapper")]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_rbac_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("rbac_", stringify!($name)))]
            unsafe extern "C-unwind" fn entry(
                $fcinfo: pgrx::pg_sys::FunctionCallInfo,
            ) -> pgrx::pg_sys::Datum {
                // SAFETY: PostgreSQL calls this, with the arguments that `sql/` declares for the symbol.
                unsafe { $body }
            }
        };
    };
}
pub(crate) use entry_point;

/// Exports each listed function. A NULL for an argument that is no `Option` is an error that names it.
macro_rules! export {
    ($($name:ident($($argument:ident),*);)+) => {$(
        $crate::pg::call::entry_point!($name, |fcinfo| $crate::pg::report::boundary(|| {
            let mut _position = 0..;
            let result = $name($(
                $crate::pg::call::Argument::read(fcinfo, _position.next().unwrap_or(0), stringify!($argument))?
            ),*)?;
            $crate::pg::call::Return::write(result, fcinfo)
        }));
    )+};
}
pub(crate) use export;

/// # Safety
/// `fcinfo` is the current call, which has an argument at `position`.
#[inline(always)]
pub unsafe fn raw_argument(fcinfo: FunctionCallInfo, position: usize) -> Option<Datum> {
    // SAFETY: the caller's promise.
    let argument = unsafe { *(*fcinfo).args.as_ptr().add(position) };
    (!argument.isnull).then_some(argument.value)
}

pub trait Argument<'a>: Sized {
    /// # Safety
    /// `fcinfo` is the current call, and any argument that it has at `position` is of the type that `Self` stands for.
    unsafe fn read(fcinfo: FunctionCallInfo, position: usize, name: &str) -> Result<Self>;
}

impl<'a, T: FromSql<'a>> Argument<'a> for T {
    #[inline]
    unsafe fn read(fcinfo: FunctionCallInfo, position: usize, name: &str) -> Result<Self> {
        // A database that is not updated yet declares fewer arguments.
        // SAFETY: the caller's promise covers each call.
        let datum = unsafe { (position < (*fcinfo).nargs as usize).then(|| raw_argument(fcinfo, position)) };
        match datum.flatten() {
            // SAFETY: as above.
            Some(datum) => unsafe { T::from_argument(datum) }.map_err(|cause| in_argument(cause, name)),
            None => T::from_null().ok_or_else(|| error!(Invalid, "argument {name} must not be null")),
        }
    }
}

#[cold]
fn in_argument(cause: Error, name: &str) -> Error {
    if cause.kind == Kind::Limit { cause.detail(format!("Argument {name} is too large.")) } else { cause }
}

pub trait Return {
    /// # Safety
    /// `fcinfo` is the current call, which is declared to return what `Self` stands for.
    unsafe fn write(self, fcinfo: FunctionCallInfo) -> Result<Datum>;
}

impl<T: ToSql> Return for T {
    #[inline]
    unsafe fn write(self, fcinfo: FunctionCallInfo) -> Result<Datum> {
        let datum = self.to_datum();
        // SAFETY: the caller's promise.
        unsafe { (*fcinfo).isnull = datum.is_none() };
        Ok(datum.unwrap_or(Datum::null()))
    }
}

/// One row of a set.
pub trait Columns {
    fn datums(&self) -> Vec<Option<Datum>>;
}

impl Columns for String {
    fn datums(&self) -> Vec<Option<Datum>> {
        vec![self.to_datum()]
    }
}

impl Columns for Json {
    fn datums(&self) -> Vec<Option<Datum>> {
        vec![self.to_datum()]
    }
}

impl<A: ToSql, B: ToSql, C: ToSql, D: ToSql> Columns for (A, B, C, D) {
    fn datums(&self) -> Vec<Option<Datum>> {
        vec![self.0.to_datum(), self.1.to_datum(), self.2.to_datum(), self.3.to_datum()]
    }
}

/// The rows of a set-returning function. They go to a tuple store, which spills to disk.
pub struct SetOf<T>(Box<dyn Iterator<Item = Result<T>>>);

impl<T: 'static> SetOf<T> {
    pub fn new(rows: impl IntoIterator<Item = T> + 'static) -> Self {
        Self::one_by_one(rows.into_iter().map(Ok))
    }

    /// For rows that are too large to hold all at once.
    pub fn one_by_one(rows: impl IntoIterator<Item = Result<T>> + 'static) -> Self {
        Self(Box::new(rows.into_iter()))
    }
}

/// Splits datums into the two arrays that PostgreSQL's tuple functions take.
pub fn values_and_nulls(datums: Vec<Option<Datum>>) -> (Vec<Datum>, Vec<bool>) {
    datums.into_iter().map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none())).unzip()
}

impl<T: Columns> Return for SetOf<T> {
    unsafe fn write(self, fcinfo: FunctionCallInfo) -> Result<Datum> {
        // SAFETY: InitMaterializedSRF checks the call and fills in the result info. Each row has the declared
        // columns, and the tuple store copies it.
        unsafe {
            pg_sys::InitMaterializedSRF(fcinfo, pg_sys::MAT_SRF_USE_EXPECTED_DESC);
            let result = (*fcinfo).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for row in self.0 {
                let row = row?;
                super::scratch(|| {
                    let (mut values, mut nulls) = values_and_nulls(row.datums());
                    pg_sys::tuplestore_putvalues(
                        (*result).setResult,
                        (*result).setDesc,
                        values.as_mut_ptr(),
                        nulls.as_mut_ptr(),
                    );
                });
            }
        }
        Ok(Datum::null())
    }
}

impl<T: ToSql, const N: usize> Columns for [T; N] {
    fn datums(&self) -> Vec<Option<Datum>> {
        self.iter().map(T::to_datum).collect()
    }
}
