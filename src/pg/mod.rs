//! Safe wrappers over `pg_sys`, and the differences between PostgreSQL versions.
//!
//! Two facts make most calls here sound, and the safety comments do not repeat them. A backend has one thread.
//! pgrx turns an error inside any `pg_sys` call into a panic, which unwinds to [`report::boundary`].

pub mod agenda;
pub mod analyzed;
pub mod call;
pub mod citus;
pub mod datum;
pub mod ddl;
pub mod executor;
pub mod invocation;
pub mod jsonb;
pub mod lookup;
pub mod node;
pub mod planner;
pub mod policy;
pub mod report;
pub mod row;
pub mod scalar;
pub mod session;
pub mod settings;
pub mod snapshot;
pub mod spi;
pub mod table;
pub mod thrown;
pub mod trigger;

use std::ffi::CString;

use pgrx::pg_sys;

/// Text from PostgreSQL holds no NUL, and documents that do are refused.
pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "")).unwrap_or_default()
}

/// Lets a cancel request end long work.
#[inline]
pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Runs `work` in a memory context of its own, so a loop over many rows stays flat.
/// `work` returns nothing that points into PostgreSQL's memory.
pub fn scratch<T: 'static>(work: impl FnOnce() -> T) -> T {
    check_for_interrupts();
    // SAFETY: the new context is a child of the current one, so an error frees it too.
    unsafe {
        let context = new_context(pg_sys::CurrentMemoryContext);
        let outer = pg_sys::MemoryContextSwitchTo(context);
        let result = work();
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::MemoryContextDelete(context);
        result
    }
}

/// # Safety
/// `parent` is a live memory context.
pub unsafe fn new_context(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    // SAFETY: the name is static, and the sizes are PostgreSQL's defaults.
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"pg_rbac".as_ptr(), 0, 8 << 10, 8 << 20) }
}

/// Moves `value` to the heap, and drops it when `context` is reset or deleted.
///
/// # Safety
/// `context` is a live memory context, and the result is not used after the context's end.
pub unsafe fn tie_to_context<T>(context: pg_sys::MemoryContext, value: T) -> *mut T {
    unsafe extern "C-unwind" fn release<T>(value: *mut std::ffi::c_void) {
        // SAFETY: this is the box made below, and PostgreSQL calls a reset callback once.
        drop(unsafe { Box::from_raw(value.cast::<T>()) });
    }
    // SAFETY: the callback record is zeroed, and lives in the context that it is registered with.
    unsafe {
        let callback: *mut pg_sys::MemoryContextCallback =
            pg_sys::MemoryContextAllocZero(context, size_of::<pg_sys::MemoryContextCallback>()).cast();
        let value = Box::into_raw(Box::new(value));
        (*callback).func = Some(release::<T>);
        (*callback).arg = value.cast();
        pg_sys::MemoryContextRegisterResetCallback(context, callback);
        value
    }
}

/// Bytes from the operating system's secure generator.
pub fn random_bytes<const N: usize>() -> crate::error::Result<[u8; N]> {
    let mut bytes = [0; N];
    // SAFETY: the buffer has the length given.
    match unsafe { pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), N) } {
        true => Ok(bytes),
        false => Err(crate::error::error!(State, "could not generate random bytes")),
    }
}
