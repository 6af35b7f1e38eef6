//! Carrying an error of the app's own code through our frames, unchanged.
//!
//! pgrx's guard keeps only an error's message, detail and hint, and the SQLSTATEs that it knows. Apps also match on
//! their own SQLSTATEs and on the names of constraints, so a call that can run their code goes through [`intact`].

use std::cell::Cell;

use pgrx::pg_sys::{self, ErrorData, MemoryContext};

unsafe extern "C-unwind" {
    fn ReThrowError(error: *mut ErrorData) -> !;
}

thread_local! {
    /// Holds the last error that was caught. PostgreSQL points into it for as long as it handles that error.
    static LAST: Cell<MemoryContext> = const { Cell::new(std::ptr::null_mut()) };
}

/// An error on its way up to [`super::report::boundary`], as the payload of a panic.
#[derive(Clone, Copy)]
pub struct Thrown(*mut ErrorData);

// SAFETY: a backend has one thread. A panic's payload has to say this all the same.
unsafe impl Send for Thrown {}

impl Thrown {
    /// # Safety
    /// This jumps out: no frame between here and PostgreSQL has anything to drop.
    pub unsafe fn rethrow(self) -> ! {
        // SAFETY: the copy is of an ERROR, and lives until the next one is caught.
        unsafe { ReThrowError(self.0) }
    }
}

/// Makes a call into PostgreSQL. If that raises an error, Rust unwinds, and the boundary raises the very same one.
///
/// # Safety
/// `call` only calls a C function that is declared without pgrx's guard, and owns nothing that needs dropping.
pub unsafe fn intact<T: Copy>(call: impl FnOnce() -> T + Copy) -> T {
    // SAFETY: this is PG_TRY. The jump leaves only the frames of `call`, which the caller has vouched for.
    unsafe {
        let (memory, handler) = (pg_sys::CurrentMemoryContext, pg_sys::PG_exception_stack);
        let (contexts, mut result) = (pg_sys::error_context_stack, None);
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, contexts);
        if let Some(result) = result.filter(|_| jumped == 0) {
            return result;
        }
        pg_sys::CurrentMemoryContext = super::new_context(pg_sys::TopMemoryContext);
        let error = pg_sys::CopyErrorData();
        pg_sys::FlushErrorState();
        let earlier = LAST.replace(pg_sys::MemoryContextSwitchTo(memory));
        if !earlier.is_null() {
            pg_sys::MemoryContextDelete(earlier);
        }
        std::panic::resume_unwind(Box::new(Thrown(error)))
    }
}
