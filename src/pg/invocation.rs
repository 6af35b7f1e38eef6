//! Functions that a plan calls for each row, and that keep something from one call to the next.
//!
//! As in [`super::call`], soundness rests on each being read with the types that `sql/` declares for it.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::call::{Argument, raw_argument};
use super::datum;
use super::planner::expr::Expr;
use super::report::boundary;
use super::scalar::{Scalar, Value};
use crate::error::Result;
use crate::model::scope::Id;

/// The current call.
#[derive(Clone, Copy)]
pub struct Invocation<'a>(FunctionCallInfo, PhantomData<&'a ()>);

/// An argument whose type is known. It is kept only in the [`Slot`] of the call that it came from.
#[derive(Clone, Copy)]
pub struct ScalarArgument {
    position: usize,
    scalar: Scalar,
}

impl ScalarArgument {
    pub fn scalar(self) -> Scalar {
        self.scalar
    }
}

impl<'a> Invocation<'a> {
    /// The arguments as the plan has them. There are none for a call that passes its variadic ones as an array.
    pub fn expressions(self) -> Vec<Expr> {
        // SAFETY: `fn_expr` is null or the call's expression.
        unsafe { Expr::arguments_of((*(*self.0).flinfo).fn_expr) }
    }

    pub fn scalar_argument(self, position: usize) -> Option<ScalarArgument> {
        let scalar = Scalar::of(self.expressions().get(position)?.declared_type())?;
        Some(ScalarArgument { position, scalar })
    }

    pub fn last_type(self) -> Oid {
        // SAFETY: it gives no type for an argument that is not there.
        unsafe { pg_sys::get_fn_expr_argtype((*self.0).flinfo, i32::from((*self.0).nargs) - 1) }
    }

    #[inline(always)]
    pub fn argument<T: Argument<'a>>(self, position: usize, name: &str) -> Result<T> {
        // SAFETY: the call is current, and its arguments are read as they are declared.
        unsafe { T::read(self.0, position, name) }
    }

    #[inline(always)]
    pub fn is_null(self, position: usize) -> bool {
        // SAFETY: the call is current, and has that argument.
        unsafe { position >= (*self.0).nargs as usize || raw_argument(self.0, position).is_none() }
    }

    /// `None` is NULL.
    #[inline(always)]
    pub fn value(self, argument: ScalarArgument) -> Option<Value<'a>> {
        // SAFETY: the position and the type are from this call's own expression.
        unsafe { raw_argument(self.0, argument.position).map(|datum| argument.scalar.value(datum)) }
    }
}

/// Where one call in one plan keeps a `T`, for as long as that plan runs.
pub struct Slot<'a, T>(Invocation<'a>, PhantomData<&'a mut T>);

impl<'a, T> Slot<'a, T> {
    pub fn get_or_make(self, make: impl FnOnce() -> Result<T>) -> Result<&'a mut T> {
        // SAFETY: `fn_extra` is null or what was put there below. A call has one slot, and none calls itself.
        unsafe {
            let function = (*self.0.0).flinfo;
            if (*function).fn_extra.is_null() {
                (*function).fn_extra = super::tie_to_context((*function).fn_mcxt, make()?).cast();
            }
            Ok(&mut *(*function).fn_extra.cast())
        }
    }
}

/// An id as a result, which is kept in a [`Slot`]. The default is NULL.
#[derive(Default)]
pub struct KeptId {
    datum: Option<Datum>,
    text: Option<String>,
}

impl KeptId {
    #[inline(always)]
    pub fn get(&self) -> Option<Datum> {
        self.datum
    }

    /// It gets the type of the call's last argument. An earlier value is never freed, because an index scan may still
    /// be using it.
    pub fn set(&mut self, call: Invocation<'_>, id: Option<Id<'_>>) {
        let text = id.map(|id| id.to_string());
        if text != self.text {
            // SAFETY: that memory lasts as long as the slot.
            unsafe {
                let working = pg_sys::MemoryContextSwitchTo((*(*call.0).flinfo).fn_mcxt);
                *self = Self { datum: id.and_then(|id| datum::id(id, call.last_type())), text };
                pg_sys::MemoryContextSwitchTo(working);
            }
        }
    }
}

/// # Safety
/// The caller is the entry point of the current call `fcinfo`, and always passes the same `T`.
#[inline(always)]
pub unsafe fn run<T, R: Copy>(
    fcinfo: FunctionCallInfo,
    quickly: impl FnOnce(Invocation<'_>, &mut T) -> Option<R>,
    in_full: fn(Invocation<'_>, Slot<'_, T>) -> Result<R>,
) -> R {
    #[inline(never)]
    unsafe fn guarded<T, R: Copy>(
        call: Invocation<'_>,
        work: fn(Invocation<'_>, Slot<'_, T>) -> Result<R>,
    ) -> R {
        // SAFETY: nothing between the entry point and here needs dropping.
        unsafe { boundary(|| work(call, Slot(call, PhantomData))) }
    }
    let call = Invocation(fcinfo, PhantomData);
    // SAFETY: `fn_extra` is null or what this call's slot put there.
    unsafe {
        let kept = (*(*fcinfo).flinfo).fn_extra.cast::<T>().as_mut();
        kept.and_then(|kept| quickly(call, kept)).unwrap_or_else(|| guarded(call, in_full))
    }
}

/// Exports each listed function. `quickly` is tried first, once something is kept. It must not fail or call
/// PostgreSQL, because nothing would catch the error. `in_full` answers when it does not.
macro_rules! export_keeping {
    ($($name:ident: $quickly:expr, $in_full:expr;)+) => {$(
        $crate::pg::call::entry_point!($name, |fcinfo| {
            let result = $crate::pg::invocation::run(fcinfo, $quickly, $in_full);
            $crate::pg::invocation::Answer::give(result, fcinfo)
        });
    )+};
}
pub(crate) use export_keeping;

pub trait Answer {
    /// # Safety
    /// `fcinfo` is the current call.
    unsafe fn give(self, fcinfo: FunctionCallInfo) -> Datum;
}

impl Answer for bool {
    #[inline(always)]
    unsafe fn give(self, _: FunctionCallInfo) -> Datum {
        self.into()
    }
}

impl Answer for Option<Datum> {
    #[inline(always)]
    unsafe fn give(self, fcinfo: FunctionCallInfo) -> Datum {
        // SAFETY: the caller's promise.
        unsafe { (*fcinfo).isnull = self.is_none() };
        self.unwrap_or(Datum::null())
    }
}
