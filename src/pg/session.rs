//! Database roles, settings and locks.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::{c_string, datum};

mod unguarded {
    unsafe extern "C" {
        // Each only reads a variable.
        pub safe fn GetUserId() -> pgrx::pg_sys::Oid;
        pub safe fn GetSessionUserId() -> pgrx::pg_sys::Oid;
        pub safe fn InLocalUserIdChange() -> bool;
    }
}

#[inline]
pub fn current_role() -> Oid {
    unguarded::GetUserId()
}

#[inline]
pub fn login_role() -> Oid {
    unguarded::GetSessionUserId()
}

pub fn in_security_definer() -> bool {
    unguarded::InLocalUserIdChange()
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: it returns a C string, or raises an error.
    unsafe { datum::owned(pg_sys::GetUserNameFromId(role, false)) }
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: a catalog look-up that takes any id.
    unsafe { pg_sys::superuser_arg(role) }
}

pub fn skips_row_security(role: Oid) -> bool {
    // SAFETY: a catalog look-up that takes any id. It is true of superusers too.
    unsafe { pg_sys::has_bypassrls_privilege(role) }
}

pub fn has_rights_of(role: Oid, other: Oid) -> bool {
    // SAFETY: a catalog look-up that takes any ids.
    unsafe { pg_sys::has_privs_of_role(role, other) }
}

pub fn may_use_type(role: Oid, marker: Oid) -> bool {
    // SAFETY: a catalog look-up that raises an error for an unknown type.
    let verdict = unsafe {
        #[cfg(feature = "pg15")]
        let verdict = pg_sys::pg_type_aclcheck(marker, role, pg_sys::ACL_USAGE);
        #[cfg(not(feature = "pg15"))]
        let verdict = pg_sys::object_aclcheck(pg_sys::TypeRelationId, marker, role, pg_sys::ACL_USAGE.into());
        verdict
    };
    verdict == pg_sys::AclResult::ACLCHECK_OK
}

/// Whether row-level security binds the current role on a table.
pub fn is_under_row_security(table: Oid) -> bool {
    // SAFETY: a catalog look-up that takes any id.
    let state = unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) };
    state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
}

/// Whether an extension script or pg_upgrade is creating objects.
pub fn is_installing() -> bool {
    // SAFETY: two plain variables.
    unsafe { pg_sys::creating_extension || pg_sys::IsBinaryUpgrade }
}

pub fn is_parallel_worker() -> bool {
    // SAFETY: a plain variable.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

/// Reads a setting in place. An unset one is empty.
pub fn with_setting<T>(name: &CStr, read: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the result is null or a C string, which is valid until the setting next changes.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        read(if value.is_null() { &[] } else { CStr::from_ptr(value).to_bytes() })
    }
}

/// Sets a setting as a superuser would.
pub fn set(name: &CStr, value: &str, action: pg_sys::GucAction::Type) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both strings outlive the call, which copies them.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            c_string(value).as_ptr(),
            context,
            source,
            action,
            true,
            0,
            false,
        )
    };
}

/// Runs `work` as `role` under `search_path`. As for foreign keys, a table's owner is then exempt from FORCE
/// ROW LEVEL SECURITY. After an error, the abort restores both.
pub fn run_as<T>(role: Oid, search_path: &str, work: impl FnOnce() -> T) -> T {
    let (mut outer, mut flags) = (Oid::INVALID, 0);
    // SAFETY: this is the protocol of SECURITY DEFINER functions.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut outer, &mut flags);
        let added = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_NOFORCE_RLS;
        pg_sys::SetUserIdAndSecContext(role, flags | added as i32);
        let level = pg_sys::NewGUCNestLevel();
        set(c"search_path", search_path, pg_sys::GucAction::GUC_ACTION_SAVE);
        set(c"standard_conforming_strings", "on", pg_sys::GucAction::GUC_ACTION_SAVE);
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        pg_sys::SetUserIdAndSecContext(outer, flags);
        result
    }
}

/// Takes a lock until the transaction's end, in a name space that no SQL function can reach.
pub fn lock_object(class: Oid, object: u32, kind: u16, mode: u32) {
    // SAFETY: the lock manager takes any numbers.
    unsafe { pg_sys::LockDatabaseObject(class, object.into(), kind, mode as i32) }
}

pub fn lock_table(table: Oid, mode: u32) {
    // SAFETY: the lock manager takes any id.
    unsafe { pg_sys::LockRelationOid(table, mode as i32) }
}
