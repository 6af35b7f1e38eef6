//! A statement between its analysis and its rewriting, which is when PostgreSQL adds the policies.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::{node, spi};

pub struct Analyzed {
    state: *mut pg_sys::ParseState,
    query: *mut pg_sys::Query,
}

#[cfg(feature = "pg15")]
type Entry = pg_sys::RangeTblEntry;
#[cfg(not(feature = "pg15"))]
type Entry = pg_sys::RTEPermissionInfo;

impl Analyzed {
    /// # Safety
    /// The arguments are those of `post_parse_analyze_hook`, and the result does not outlive that call.
    pub unsafe fn new(state: *mut pg_sys::ParseState, query: *mut pg_sys::Query) -> Self {
        Self { state, query }
    }

    pub fn is_our_own(&self) -> bool {
        // SAFETY: the promise made to `new`.
        spi::is_exempt(unsafe { (*self.state).p_sourcetext })
    }

    /// Whether it is in the body of an SQL or PL/pgSQL function, which resolves names of its own.
    pub fn is_in_function(&self) -> bool {
        // SAFETY: the promise made to `new`.
        unsafe { (*self.state).p_post_columnref_hook.is_some() }
    }

    pub fn starts_with(&self, prefix: &str) -> bool {
        // SAFETY: the promise made to `new`. The text is null or a C string.
        let text = unsafe { (*self.state).p_sourcetext.as_ref().map(|text| CStr::from_ptr(text)) };
        text.is_some_and(|text| text.to_bytes().starts_with(prefix.as_bytes()))
    }

    /// Asks `exempts` about each table with row-level security that the statement names. Those that it
    /// picks are accessed as a superuser's view would access them. The current role stays as it is, so triggers,
    /// defaults and the plans that they cache are under the policies as always.
    pub fn exempt<E>(&self, exempts: impl Fn(Oid) -> Result<bool, E>) -> Result<(), E> {
        // SAFETY: the promise made to `new`. The list holds such entries, and the look-up takes any id.
        unsafe {
            let mut levels = Vec::<&pg_sys::Query>::new();
            node::any_in_query(self.query, |node| {
                levels.extend(node::cast::<pg_sys::Query>(node, pg_sys::NodeTag::T_Query));
                false
            });
            #[cfg(feature = "pg15")]
            let entries = levels.iter().flat_map(|level| node::items(level.rtable));
            #[cfg(not(feature = "pg15"))]
            let entries = levels.iter().flat_map(|level| node::items(level.rteperminfos));
            for entry in entries.map(|entry| &mut *entry.cast::<Entry>()) {
                let security = pg_sys::check_enable_rls(entry.relid, Oid::INVALID, true);
                if security != pg_sys::CheckEnableRlsResult::RLS_NONE as i32 && exempts(entry.relid)? {
                    entry.checkAsUser = pg_sys::BOOTSTRAP_SUPERUSERID.into();
                }
            }
        }
        Ok(())
    }
}
