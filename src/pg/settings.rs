//! The extension's settings.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, Ordering};

use pgrx::pg_sys::{self, GucContext};
use sha2::{Digest, Sha256};

use crate::pg::session;

const DEFAULT_CACHE_KB: i32 = 16 << 10;
pub const SHORTEST_SECRET: usize = 32;
const WORKER_IDENTITY: &CStr = c"rbac.worker_identity";

static CACHE_KB: AtomicI32 = AtomicI32::new(DEFAULT_CACHE_KB);
static JWT_CLAIMS: AtomicBool = AtomicBool::new(false);
static INDEX_SEARCH: AtomicBool = AtomicBool::new(false);
static JWT_USER_CLAIM: AtomicPtr<c_char> = AtomicPtr::new(std::ptr::null_mut());
static NO_IDENTITY: AtomicI32 = AtomicI32::new(NoIdentity::Empty as i32);
static CLUSTER_SECRET: AtomicPtr<c_char> = AtomicPtr::new(std::ptr::null_mut());
static FOR_WORKERS: AtomicPtr<c_char> = AtomicPtr::new(std::ptr::null_mut());

/// What reading a protected table with no identity does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoIdentity {
    Empty,
    Error,
    System,
}

const NO_IDENTITY_CHOICES: [(NoIdentity, &CStr); 3] =
    [(NoIdentity::Empty, c"empty"), (NoIdentity::Error, c"error"), (NoIdentity::System, c"system")];

thread_local! {
    static IS_PUBLISHING: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub fn cache_bytes() -> usize {
    (CACHE_KB.load(Ordering::Relaxed) as usize) << 10
}

#[inline]
pub fn jwt_claims() -> bool {
    JWT_CLAIMS.load(Ordering::Relaxed)
}

#[inline]
pub fn index_search() -> bool {
    INDEX_SEARCH.load(Ordering::Relaxed)
}

/// Plans depend on it, and one that searches must not outlive the permission to.
unsafe extern "C-unwind" fn discard_plans(is_on: bool, _: *mut c_void) {
    if is_on != index_search() {
        crate::pg::planner::plan::discard_all();
    }
}

#[inline]
pub fn no_identity() -> NoIdentity {
    let chosen = NO_IDENTITY_CHOICES.get(NO_IDENTITY.load(Ordering::Relaxed) as usize);
    chosen.map_or(NoIdentity::Error, |(choice, _)| *choice)
}

fn with_text<T>(setting: &AtomicPtr<c_char>, read: impl FnOnce(&str) -> T) -> T {
    // SAFETY: PostgreSQL keeps the variable null or pointing at a C string, until the setting next changes.
    let value = unsafe { setting.load(Ordering::Relaxed).as_ref().map(|text| CStr::from_ptr(text)) };
    read(value.and_then(|value| value.to_str().ok()).unwrap_or_default())
}

pub fn with_jwt_user_claim<T>(read: impl FnOnce(&str) -> T) -> T {
    with_text(&JWT_USER_CLAIM, read)
}

/// What the nodes of a Citus cluster sign identities with. `None` if it is missing or too short.
pub fn cluster_secret() -> Option<String> {
    with_text(&CLUSTER_SECRET, |secret| (secret.len() >= SHORTEST_SECRET).then(|| secret.to_owned()))
}

/// Enough to tell whether two nodes have the same one.
unsafe extern "C-unwind" fn show_fingerprint() -> *const c_char {
    static SHOWN: OnceLock<CString> = OnceLock::new();
    let digest = |secret: String| Sha256::digest(format!("pg_rbac fingerprint {secret}"));
    let text = || cluster_secret().map(|secret| format!("{:.16x}", digest(secret))).unwrap_or_default();
    SHOWN.get_or_init(|| super::c_string(&text())).as_ptr()
}

/// What the leader last published.
pub fn worker_identity() -> String {
    with_text(&FOR_WORKERS, str::to_owned)
}

/// Settings are all that PostgreSQL copies to parallel workers, so the identity travels in one.
/// The leader never reads it.
pub fn publish_for_workers(identity: &str) {
    struct Done;
    impl Drop for Done {
        fn drop(&mut self) {
            IS_PUBLISHING.set(false);
        }
    }
    IS_PUBLISHING.set(true);
    let _done = Done;
    session::set(WORKER_IDENTITY, identity, pg_sys::GucAction::GUC_ACTION_LOCAL);
}

/// Refuses every SET, a superuser's too, and any value that was set before the library loaded.
unsafe extern "C-unwind" fn only_from_leader(
    value: *mut *mut c_char,
    _: *mut *mut c_void,
    _: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: a check hook is given a pointer to null or to a C string.
    unsafe { (*value).is_null() || **value == 0 || IS_PUBLISHING.get() || pg_sys::InitializingParallelWorker }
}

pub fn define() {
    let (none, superuser) = (std::ptr::null(), GucContext::PGC_SUSET);
    // The library may load inside a parallel plan. Without this, values that were set earlier are then discarded.
    let public = pg_sys::GUC_ALLOW_IN_PARALLEL as c_int;
    let hidden = pg_sys::GUC_NO_SHOW_ALL
        | pg_sys::GUC_NO_RESET_ALL
        | pg_sys::GUC_NOT_IN_SAMPLE
        | pg_sys::GUC_DISALLOW_IN_FILE;
    let choices = NO_IDENTITY_CHOICES.map(|(choice, name)| pg_sys::config_enum_entry {
        name: name.as_ptr(),
        val: choice as c_int,
        hidden: false,
    });
    let choices =
        choices.into_iter().chain([pg_sys::config_enum_entry::default()]).collect::<Vec<_>>().leak();
    // SAFETY: the strings and the variables are static, and each variable has the layout that its setting needs.
    unsafe {
        pg_sys::DefineCustomIntVariable(
            c"rbac.cache_size".as_ptr(),
            c"Sets the memory that each backend may keep for access checks.".as_ptr(),
            c"Zero turns the cache off.".as_ptr(),
            CACHE_KB.as_ptr(),
            DEFAULT_CACHE_KB,
            0,
            i32::MAX,
            GucContext::PGC_USERSET,
            public | pg_sys::GUC_UNIT_KB as c_int,
            None,
            None,
            None,
        );
        pg_sys::DefineCustomBoolVariable(
            c"rbac.jwt_claims".as_ptr(),
            c"Reads the identity from request.jwt.claims when the login role is trusted.".as_ptr(),
            none,
            JWT_CLAIMS.as_ptr(),
            false,
            superuser,
            public,
            None,
            None,
            None,
        );
        pg_sys::DefineCustomBoolVariable(
            c"rbac.index_search".as_ptr(),
            c"Lets conditions that are not LEAKPROOF search the indexes of protected tables.".as_ptr(),
            c"Timing and EXPLAIN can then show how many hidden rows match.".as_ptr(),
            INDEX_SEARCH.as_ptr(),
            false,
            superuser,
            public,
            None,
            Some(discard_plans),
            None,
        );
        pg_sys::DefineCustomStringVariable(
            c"rbac.jwt_user_claim".as_ptr(),
            c"Sets the claim that holds the user id.".as_ptr(),
            none,
            JWT_USER_CLAIM.as_ptr(),
            c"sub".as_ptr(),
            superuser,
            public,
            None,
            None,
            None,
        );
        pg_sys::DefineCustomEnumVariable(
            c"rbac.no_identity".as_ptr(),
            c"Sets what reading a protected table with no identity does.".as_ptr(),
            none,
            NO_IDENTITY.as_ptr(),
            NoIdentity::Empty as c_int,
            choices.as_ptr(),
            superuser,
            public,
            None,
            None,
            None,
        );
        // Until the library has defined it, any role can read a setting. So it is a secret only if that comes first.
        if pg_sys::process_shared_preload_libraries_in_progress {
            pg_sys::DefineCustomStringVariable(
                c"rbac.cluster_secret".as_ptr(),
                c"Signs the identities that are sent to the workers of Citus.".as_ptr(),
                none,
                CLUSTER_SECRET.as_ptr(),
                c"".as_ptr(),
                GucContext::PGC_POSTMASTER,
                (pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_SUPERUSER_ONLY) as c_int,
                None,
                None,
                Some(show_fingerprint),
            );
        }
        pg_sys::DefineCustomStringVariable(
            WORKER_IDENTITY.as_ptr(),
            c"Carries the identity to parallel workers. It cannot be set.".as_ptr(),
            none,
            FOR_WORKERS.as_ptr(),
            c"".as_ptr(),
            superuser,
            hidden as c_int,
            Some(only_from_leader),
            None,
            None,
        );
    }
}
