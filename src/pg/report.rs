//! Handing errors and messages to PostgreSQL.

use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::{PgSqlErrorCode, pg_sys};

use super::c_string;
use super::thrown::Thrown;
use crate::error::{Error, Kind, Result};

// pgrx's own reporting adds a Rust backtrace to DETAIL, which would change our messages.
unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg(format: *const c_char, ...) -> c_int;
    fn errdetail(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn set_errcontext_domain(domain: *const c_char) -> c_int;
    fn errcontext_msg(format: *const c_char, ...) -> c_int;
    fn errhidestmt(hide: bool) -> c_int;
    fn errhidecontext(hide: bool) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

fn sqlstate(kind: Kind) -> PgSqlErrorCode {
    match kind {
        Kind::Denied => PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
        Kind::Invariant => PgSqlErrorCode::ERRCODE_CHECK_VIOLATION,
        Kind::Unknown => PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT,
        Kind::Invalid => PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
        Kind::Syntax => PgSqlErrorCode::ERRCODE_INVALID_TEXT_REPRESENTATION,
        Kind::InUse => PgSqlErrorCode::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST,
        Kind::Token => PgSqlErrorCode::ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION,
        Kind::Limit => PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        Kind::State => PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
    }
}

/// An [`Error`] copied into PostgreSQL's memory, so nothing is left to drop when it is thrown.
#[derive(Clone, Copy)]
struct Report {
    code: c_int,
    texts: [*const c_char; 3],
    hides_statement: bool,
}

impl Report {
    fn new(error: &Error) -> Self {
        // SAFETY: pstrdup copies a string that is alive and ends in NUL.
        let copy = |text: &String| unsafe { pg_sys::pstrdup(c_string(text).as_ptr()) }.cast_const();
        let texts = [Some(&error.message), error.detail.as_ref(), error.hint.as_ref()];
        Self {
            hides_statement: error.hides_statement,
            code: sqlstate(error.kind) as c_int,
            texts: texts.map(|text| text.map_or(std::ptr::null(), copy)),
        }
    }

    /// # Safety
    /// This may jump out: no frame between here and PostgreSQL, or a pgrx FFI guard, has anything to drop.
    unsafe fn emit(self, level: u32) {
        let [message, detail, hint] = self.texts;
        // SAFETY: this is the expansion of `ereport`, with each text passed as data.
        unsafe {
            if !errstart(level as c_int, std::ptr::null()) {
                return;
            }
            errcode(self.code);
            errmsg(c"%s".as_ptr(), message);
            if !detail.is_null() {
                errdetail(c"%s".as_ptr(), detail);
            }
            if !hint.is_null() {
                errhint(c"%s".as_ptr(), hint);
            }
            errhidestmt(self.hides_statement);
            errhidecontext(self.hides_statement);
            errfinish(c"pg_rbac".as_ptr(), 0, c"pg_rbac".as_ptr());
        }
    }
}

enum Failure {
    Ours(Report),
    Passing(Thrown),
}

/// Runs Rust code for PostgreSQL. An `Err`, a panic or an error from `pg_sys` is thrown after Rust has unwound.
///
/// # Safety
/// The caller was called by PostgreSQL, and holds nothing that needs dropping.
#[inline]
pub unsafe fn boundary<T: Copy>(work: impl FnOnce() -> Result<T>) -> T {
    let caught = || match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(|error| Failure::Ours(Report::new(&error))),
        Err(panic) => Err(Failure::Passing(*panic.downcast().unwrap_or_else(|other| resume_unwind(other)))),
    };
    // SAFETY: the caller's promise is what the guard and both ways of throwing need.
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(caught) {
            Ok(value) => value,
            Err(Failure::Passing(thrown)) => thrown.rethrow(),
            Err(Failure::Ours(report)) => {
                report.emit(pg_sys::PGERROR);
                // errfinish does not return at ERROR.
                std::process::abort()
            }
        }
    }
}

/// pgrx's hook notes a backtrace for every panic, and puts it in DETAIL. An error of PostgreSQL's that is only
/// passing through Rust is no fault of ours, so it gets none.
pub fn trace_only_real_panics() {
    let trace = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<pg_sys::panic::CaughtError>() {
            trace(panic);
        }
    }));
}

/// Runs `work`. What PostgreSQL reports meanwhile gets `doing` as a line of its CONTEXT.
pub fn in_context<T>(doing: &str, work: impl FnOnce() -> T) -> T {
    unsafe extern "C-unwind" fn add_line(text: *mut c_void) {
        // SAFETY: this is the expansion of `errcontext`, and the text lives for as long as this is on the stack.
        unsafe {
            set_errcontext_domain(std::ptr::null());
            errcontext_msg(c"%s".as_ptr(), text);
        }
    }
    struct Pop(*mut pg_sys::ErrorContextCallback);
    impl Drop for Pop {
        fn drop(&mut self) {
            // SAFETY: a plain variable.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    // SAFETY: a plain variable.
    let (text, previous) = (c_string(doing), unsafe { pg_sys::error_context_stack });
    let mut entry = pg_sys::ErrorContextCallback {
        previous,
        callback: Some(add_line),
        arg: text.as_ptr().cast_mut().cast(),
    };
    let _pop = Pop(previous);
    // SAFETY: the entry is taken off again before it or its text is dropped, also when `work` unwinds.
    unsafe { pg_sys::error_context_stack = &raw mut entry };
    work()
}

fn tell(level: u32, message: &Error) {
    let report = Report::new(message);
    // SAFETY: the FFI guard catches the jump that a pending cancel makes, and the closure owns nothing.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| report.emit(level)) }
}

pub fn warn(message: &Error) {
    tell(pg_sys::WARNING, message);
}

pub fn notice(message: &Error) {
    tell(pg_sys::NOTICE, message);
}

/// Writes to the server log only. The statement may hold a token.
pub fn log(message: &Error) {
    tell(pg_sys::LOG_SERVER_ONLY, &message.clone().hiding_statement());
}
