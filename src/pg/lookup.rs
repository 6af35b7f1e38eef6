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

/// Reads one row of a catalog, by its id.
///
/// # Safety
/// `Row` is the struct of that cache's catalog.
unsafe fn by_id<Row, T>(cache: SysCacheIdentifier::Type, id: Oid, read: impl FnOnce(&Row) -> T) -> Option<T> {
    // SAFETY: the caller's promise. The row is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(cache as i32, id.into());
        let value = tuple.as_ref().map(|_| read(&*pg_sys::heap_tuple_get_struct::<Row>(tuple)));
        value.inspect(|_| pg_sys::ReleaseSysCache(tuple))
    }
}

fn of_relation<T>(relation: Oid, read: impl FnOnce(&pg_sys::FormData_pg_class) -> T) -> Option<T> {
    // SAFETY: a row of this cache is a row of pg_class.
    unsafe { by_id(SysCacheIdentifier::RELOID, relation, read) }
}

pub fn owner(relation: Oid) -> Option<Oid> {
    of_relation(relation, |row| row.relowner)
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
    // SAFETY: a row of this cache is a row of pg_proc.
    unsafe {
        by_id(SysCacheIdentifier::PROCOID, function, |row: &pg_sys::FormData_pg_proc| row.prosecdef)
            == Some(true)
    }
}

pub fn schema_of(relation: Oid) -> Option<Oid> {
    // SAFETY: it takes any id.
    found(unsafe { pg_sys::get_rel_namespace(relation) })
}

pub fn array_type(of: Oid) -> Oid {
    // SAFETY: it takes any id.
    unsafe { pg_sys::get_array_type(of) }
}

/// Whether texts that are equal under a collation are the same. No collation at all is so too.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: it raises an error for an unknown collation.
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

/// As of the last VACUUM or ANALYZE.
pub fn row_count(table: Oid) -> f64 {
    of_relation(table, |row| row.reltuples.max(0.0).into()).unwrap_or(0.0)
}

pub struct OperatorFamily {
    pub method: Oid,
    pub name: String,
    /// `pg_catalog` for one of PostgreSQL's own, and else the extension that it belongs to.
    pub origin: Option<String>,
}

pub fn operator_family(id: Oid) -> Option<OperatorFamily> {
    // SAFETY: a row of this cache is a row of pg_opfamily. Each name is a C string.
    unsafe {
        let row = by_id(SysCacheIdentifier::OPFAMILYOID, id, |row: &pg_sys::FormData_pg_opfamily| *row)?;
        let origin = match id.to_u32() < pg_sys::FirstNormalObjectId {
            true => Some("pg_catalog".to_owned()),
            false => found(pg_sys::getExtensionOfObject(pg_sys::OperatorFamilyRelationId, id))
                .and_then(|extension| pg_sys::get_extension_name(extension).as_ref())
                .map(|name| super::datum::owned(name)),
        };
        Some(OperatorFamily {
            method: row.opfmethod,
            name: super::datum::owned(row.opfname.data.as_ptr()),
            origin,
        })
    }
}

/// The operator families that have an operator.
pub fn families_with(operator: Oid) -> Vec<Oid> {
    let (cache, none) = (SysCacheIdentifier::AMOPOPID as i32, Datum::null());
    // SAFETY: the members of this cache's lists are rows of pg_amop, and they are read before the list is released.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache, 1, operator.into(), none, none);
        let members = (*list).members.as_slice((*list).n_members as usize).iter();
        let family = |member: &*mut pg_sys::CatCTup| {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_amop>(&raw mut (**member).tuple)).amopfamily
        };
        let families = members.map(family).collect();
        pg_sys::ReleaseCatCacheList(list);
        families
    }
}

/// The type of an operator's right side.
pub fn right_type(operator: Oid) -> Oid {
    let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the pointers are to locals. It raises an error for an unknown operator.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    right
}

/// Whether a column takes only the same text for equal.
pub fn compares_exactly(table: Oid, number: i16) -> bool {
    let (mut of, mut length, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
    // SAFETY: the three pointers are to locals.
    unsafe { pg_sys::get_atttypetypmodcoll(table, number, &mut of, &mut length, &mut collation) };
    is_deterministic(collation) && !super::datum::is_loose_text(base_type(of))
}

pub fn is_range(of: Oid) -> bool {
    // SAFETY: it takes any id.
    unsafe { pg_sys::type_is_range(of) }
}

pub fn is_array(of: Oid) -> bool {
    // SAFETY: it takes any id.
    unsafe { pg_sys::get_element_type(of) != Oid::INVALID }
}

pub fn is_not_null(table: Oid, number: i16) -> bool {
    // SAFETY: the keys are those of this cache, and the row is read before it is released.
    unsafe {
        let row =
            pg_sys::SearchSysCache2(pg_sys::SysCacheIdentifier::ATTNUM as i32, table.into(), number.into());
        if row.is_null() {
            return false;
        }
        let is_not_null = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(row)).attnotnull;
        pg_sys::ReleaseSysCache(row);
        is_not_null
    }
}

pub fn is_enum(of: Oid) -> bool {
    // SAFETY: a catalog look-up by id.
    unsafe { pg_sys::type_is_enum(of) }
}

pub fn enum_value(of: Oid, label: &str) -> Option<Oid> {
    let (cache, name) = (pg_sys::SysCacheIdentifier::ENUMTYPOIDNAME as i32, super::c_string(label));
    let none = pg_sys::Datum::null();
    // SAFETY: the keys are those of this cache, and the name fits its column. A row's id is its first column.
    let found = (label.len() < pg_sys::NAMEDATALEN as usize)
        .then(|| unsafe { pg_sys::GetSysCacheOid(cache, 1, of.into(), name.as_ptr().into(), none, none) });
    found.filter(|id| *id != Oid::INVALID)
}

/// For a base type, which only a superuser can make: its schema's name, and its own.
pub fn type_name(of: Oid) -> Option<(String, String)> {
    // SAFETY: the key is that of this cache, and the row is read before it is released.
    unsafe {
        let row = Some(pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::TYPEOID as i32, of.into()))
            .filter(|row| !row.is_null())?;
        let fields = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row);
        let (name, schema) = (super::datum::owned(fields.typname.data.as_ptr()), fields.typnamespace);
        let is_base = fields.typtype as u8 == pg_sys::TYPTYPE_BASE;
        pg_sys::ReleaseSysCache(row);
        let schema = pg_sys::get_namespace_name(schema);
        (is_base && !schema.is_null()).then(|| (super::datum::owned(schema), name))
    }
}

/// Whether it is a date, a time or an interval.
pub fn is_time(of: Oid) -> bool {
    let (mut category, mut is_preferred) = (0, false);
    // SAFETY: the two pointers are to locals.
    unsafe { pg_sys::get_type_category_preferred(of, &mut category, &mut is_preferred) };
    [pg_sys::TYPCATEGORY_DATETIME, pg_sys::TYPCATEGORY_TIMESPAN].contains(&(category as u8))
}

/// A type, or that of its elements if it is an array, under any domains. `None` for an enum.
pub fn scalar_type(of: Oid) -> Option<Oid> {
    // SAFETY: these only read the catalog.
    unsafe {
        let element = Some(pg_sys::get_element_type(of)).filter(|element| *element != Oid::INVALID);
        Some(pg_sys::getBaseType(element.unwrap_or(of))).filter(|scalar| !pg_sys::type_is_enum(*scalar))
    }
}

/// The first column, which takes four bytes, of a catalog's first row. `key` is an index and a value of that column.
pub(super) fn first_value(catalog: Oid, key: Option<(Oid, Oid)>) -> Option<u32> {
    let (lock, mut wanted) = (pg_sys::AccessShareLock as i32, pg_sys::ScanKeyData::default());
    // SAFETY: this is the protocol of catalog scans. The row is read before the scan ends.
    unsafe {
        let table = pg_sys::table_open(catalog, lock);
        let (index, value) = key.unwrap_or_default();
        let equals = pg_sys::BTEqualStrategyNumber as u16;
        pg_sys::ScanKeyInit(&raw mut wanted, 1, equals, pg_sys::F_OIDEQ.into(), value.into());
        let (snapshot, keys) = (std::ptr::null_mut(), i32::from(key.is_some()));
        let scan = pg_sys::systable_beginscan(table, index, key.is_some(), snapshot, keys, &raw mut wanted);
        let row = pg_sys::systable_getnext(scan);
        let found = (!row.is_null()).then(|| *pg_sys::heap_tuple_get_struct::<u32>(row));
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
        found
    }
}

pub fn is_foreign(table: Oid) -> bool {
    of_relation(table, |row| row.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE) == Some(true)
}

/// Whether a partition or an inheritance child, at any level, is a foreign table.
pub fn has_foreign_member(table: Oid) -> bool {
    unsafe extern "C-unwind" {
        fn find_all_inheritors(top: Oid, lock: i32, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
    }
    // SAFETY: it takes any id, and returns a list of ids.
    let members = || unsafe {
        let lock = pg_sys::NoLock as i32;
        super::node::ids(super::thrown::intact(|| find_all_inheritors(table, lock, std::ptr::null_mut())))
    };
    first_value(pg_sys::ForeignTableRelationId, None).is_some() && members().into_iter().any(is_foreign)
}
