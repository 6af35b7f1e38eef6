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
        pub safe fn InNoForceRLSOperation() -> bool;
        pub safe fn IsInParallelMode() -> bool;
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

/// Whether PostgreSQL is checking or cascading a foreign key, for which tables' owners skip their policies.
#[inline]
pub fn is_force_lifted() -> bool {
    unguarded::InNoForceRLSOperation()
}

pub fn is_in_parallel_mode() -> bool {
    unguarded::IsInParallelMode()
}

/// False while a client's own statement is being planned, and true for all that it then runs.
pub fn is_inside_statement() -> bool {
    // SAFETY: a plain variable.
    !unsafe { pg_sys::ActivePortal }.is_null()
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: it returns a C string, or raises an error.
    unsafe { datum::owned(pg_sys::GetUserNameFromId(role, false)) }
}

pub fn database_name() -> String {
    // SAFETY: the database that a backend is in has a name.
    unsafe { datum::owned(pg_sys::get_database_name(pg_sys::MyDatabaseId)) }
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
    is_under_row_security_as(table, Oid::INVALID)
}

/// An invalid `role` is the current one.
pub fn is_under_row_security_as(table: Oid, role: Oid) -> bool {
    // SAFETY: a catalog look-up that takes any id.
    let state = unsafe { pg_sys::check_enable_rls(table, role, true) };
    state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
}

/// Whether an extension script or pg_upgrade is creating objects.
pub fn is_installing() -> bool {
    // SAFETY: two plain variables.
    unsafe { pg_sys::creating_extension || pg_sys::IsBinaryUpgrade }
}

/// Whether a superuser is running the script that pg_dump writes, which starts with these three settings.
pub fn is_restoring() -> bool {
    let is = |name: &CStr, value: &[u8]| with_setting(name, |set| set == value);
    is(c"row_security", b"off")
        && is(c"check_function_bodies", b"off")
        && is(c"search_path", b"")
        && is_superuser(current_role())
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

/// Runs `work` as `role` under `search_path`. After an error, the abort restores both.
pub fn run_as<T>(role: Oid, search_path: &str, work: impl FnOnce() -> T) -> T {
    let (mut outer, mut flags) = (Oid::INVALID, 0);
    // SAFETY: this is the protocol of SECURITY DEFINER functions.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut outer, &mut flags);
        // A cascade may have called us, and what it has lifted is not ours to pass on.
        let inner =
            flags & !(pg_sys::SECURITY_NOFORCE_RLS as i32) | pg_sys::SECURITY_LOCAL_USERID_CHANGE as i32;
        pg_sys::SetUserIdAndSecContext(role, inner);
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

pub fn unlock_object(class: Oid, object: u32, kind: u16, mode: u32) {
    // SAFETY: it warns of a lock that is not held.
    unsafe { pg_sys::UnlockDatabaseObject(class, object.into(), kind, mode as i32) }
}

pub fn lock_table(table: Oid, mode: u32) {
    // SAFETY: the lock manager takes any id.
    unsafe { pg_sys::LockRelationOid(table, mode as i32) }
}

/// Locks several tables, and never waits for one while it holds another of them. So it takes no part in a deadlock
/// with those who lock them in another order.
pub fn lock_tables_together(wanted: &[(Oid, u32)]) {
    // SAFETY: the lock manager takes any id, and only a lock that was just taken is let go.
    let is_taken =
        |(table, mode): &(Oid, u32)| unsafe { pg_sys::ConditionalLockRelationOid(*table, *mode as i32) };
    // SAFETY: as above.
    let let_go = |(table, mode): &(Oid, u32)| unsafe { pg_sys::UnlockRelationOid(*table, *mode as i32) };
    let mut next = wanted.first();
    while let Some(awaited) = next {
        lock_table(awaited.0, awaited.1);
        let others = || wanted.iter().filter(|other| *other != awaited);
        next = others().find(|other| !is_taken(other));
        if let Some(busy) = next {
            others().take_while(|other| *other != busy).chain([awaited]).for_each(let_go);
        }
    }
}

/// Whether this transaction holds a table's lock in exactly this mode.
pub fn holds_lock(table: Oid, mode: u32) -> bool {
    // SAFETY: this is SET_LOCKTAG_RELATION, and the lock manager takes any tag.
    unsafe {
        let tag = pg_sys::LOCKTAG {
            locktag_field1: pg_sys::MyDatabaseId.to_u32(),
            locktag_field2: table.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::LockHeldByMe(&tag, mode as i32);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg_sys::LockHeldByMe(&tag, mode as i32, false);
    }
}
