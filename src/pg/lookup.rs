//! Catalog look-ups, which ask for no privilege. Each gives `None` for what is not there.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

fn found(id: Oid) -> Option<Oid> {
    (id != Oid::INVALID).then_some(id)
}

pub fn schema(name: &CStr) -> Option<Oid> {
    // SAFETY: the name outlives the call.
    found(unsafe { pg_sys::get_namespace_oid(name.as_ptr(), true) })
}

pub fn relation(schema: Oid, name: &CStr) -> Option<Oid> {
    // SAFETY: the name outlives the call.
    found(unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) })
}

pub fn data_type(schema: Oid, name: &CStr) -> Option<Oid> {
    let (cache, none) = (SysCacheIdentifier::TYPENAMENSP as i32, Datum::null());
    // SAFETY: the keys are a name and a schema, as this cache wants. The id is the first column.
    found(unsafe { pg_sys::GetSysCacheOid(cache, 1, name.as_ptr().into(), schema.into(), none, none) })
}

pub fn function(schema: Oid, name: &CStr, arguments: &[Oid]) -> Option<Oid> {
    let cache = SysCacheIdentifier::PROCNAMEARGSNSP as i32;
    // SAFETY: the keys are a name, an oidvector and a schema, as this cache wants. The id is the first column.
    found(unsafe {
        let types = pg_sys::buildoidvector(arguments.as_ptr(), arguments.len() as i32);
        pg_sys::GetSysCacheOid(cache, 1, name.as_ptr().into(), types.into(), schema.into(), Datum::null())
    })
}

pub fn owner(relation: Oid) -> Option<Oid> {
    // SAFETY: a row of this cache is a row of pg_class, and it is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(SysCacheIdentifier::RELOID as i32, relation.into());
        let owner = tuple
            .as_ref()
            .map(|_| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(tuple)).relowner);
        owner.inspect(|_| pg_sys::ReleaseSysCache(tuple))
    }
}

pub fn comment(relation: Oid) -> Option<String> {
    // SAFETY: the result is null or a C string.
    unsafe {
        let text = pg_sys::GetComment(relation, pg_sys::RelationRelationId, 0);
        (!text.is_null()).then(|| super::datum::owned(text))
    }
}

/// The type under any domains.
pub fn base_type(of: Oid) -> Oid {
    if of.to_u32() < pg_sys::FirstGenbkiObjectId {
        return of;
    }
    // SAFETY: it raises an error for an unknown type.
    unsafe { pg_sys::getBaseType(of) }
}

pub fn is_security_definer(function: Oid) -> bool {
    // SAFETY: a row of this cache is a row of pg_proc, and it is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(SysCacheIdentifier::PROCOID as i32, function.into());
        let is_definer = tuple
            .as_ref()
            .map(|_| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple)).prosecdef);
        is_definer.inspect(|_| pg_sys::ReleaseSysCache(tuple)) == Some(true)
    }
}

pub fn schema_of(relation: Oid) -> Option<Oid> {
    // SAFETY: it takes any id.
    found(unsafe { pg_sys::get_rel_namespace(relation) })
}
