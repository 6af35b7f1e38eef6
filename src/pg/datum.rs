//! Rust values to and from datums.

use std::ffi::CStr;
use std::fmt;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::error::{Result, error};
use crate::model::limits;
use crate::model::scope::{Id, IdKind, Scope};
use crate::model::time::Instant;

pub trait FromSql<'a>: Sized {
    /// # Safety
    /// `datum` is a value of the SQL type that `Self` stands for, and lives for `'a`.
    unsafe fn from_datum(datum: Datum) -> Result<Self>;

    /// The same, for a function's argument, whose size the caller chooses. An allocation that fails in Rust takes the
    /// server down, so whatever is copied there has a limit.
    ///
    /// # Safety
    /// As for [`FromSql::from_datum`].
    #[inline]
    unsafe fn from_argument(datum: Datum) -> Result<Self> {
        // SAFETY: the same promise.
        unsafe { Self::from_datum(datum) }
    }

    /// What NULL reads as, if it is allowed.
    fn from_null() -> Option<Self> {
        None
    }
}

pub trait Typed {
    const TYPE: Oid;
}

pub trait ToSql {
    fn sql_type(&self) -> Oid;
    /// `None` is NULL.
    fn to_datum(&self) -> Option<Datum>;
}

/// Implements the three traits for a type that owns its data.
macro_rules! sql_type {
    ($type:ty, $oid:ident, |$datum:ident| $read:expr, |$value:ident| $write:expr $(, if $fits:ident)?) => {
        impl Typed for $type {
            const TYPE: Oid = pg_sys::$oid;
        }

        impl FromSql<'_> for $type {
            #[inline]
            #[allow(unused_unsafe)]
            unsafe fn from_datum($datum: Datum) -> Result<Self> {
                // SAFETY: the caller promises that the datum has this type.
                Ok(unsafe { $read })
            }

            $(unsafe fn from_argument(datum: Datum) -> Result<Self> {
                // SAFETY: as above.
                unsafe { $fits(datum).and_then(|()| Self::from_datum(datum)) }
            })?
        }

        impl ToSql for $type {
            fn sql_type(&self) -> Oid {
                Self::TYPE
            }

            fn to_datum(&self) -> Option<Datum> {
                let $value = self;
                Some($write)
            }
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Uuid(pub u128);

impl Uuid {
    /// A version 4 UUID.
    pub fn random() -> Result<Self> {
        let bits = u128::from_be_bytes(super::random_bytes()?);
        Ok(Self(bits & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62))
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Id::Uuid(self.0).fmt(f)
    }
}

/// A `regclass`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Relation(pub Oid);

/// A `regtype`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostType(pub Oid);

/// A `name` argument.
pub struct Name<'a>(pub &'a str);

/// An `interval` argument, in microseconds, with months of 30 days.
pub struct Interval(pub i64);

/// Where in its table a version of a row is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tid([u16; 3]);

impl Tid {
    /// A row that is being inserted has no place yet.
    pub fn is_stored(self) -> bool {
        self.0[2] != 0
    }

    /// The transaction that wrote the version which is stored here, dead or alive.
    pub fn writer_in(self, table: Relation) -> Option<u32> {
        let [bi_hi, bi_lo, ip_posid] = self.0;
        let t_self = pg_sys::ItemPointerData { ip_blkid: pg_sys::BlockIdData { bi_hi, bi_lo }, ip_posid };
        let (mut row, mut buffer) = (pg_sys::HeapTupleData { t_self, ..Default::default() }, 0);
        // SAFETY: the table is a heap and has that block. The row's page is pinned while it is read.
        unsafe {
            let table = pg_sys::try_table_open(table.0, pg_sys::AccessShareLock as i32).as_mut()?;
            let block = pgrx::itemptr::item_pointer_get_block_number_no_check(t_self);
            let is_there = table.rd_tableam == pg_sys::GetHeapamTableAmRoutine()
                && block < pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM)
                && pg_sys::heap_fetch(table, &raw mut pg_sys::SnapshotAnyData, &mut row, &mut buffer, false);
            let writer = is_there.then(|| (*row.t_data).t_choice.t_heap.t_xmin.into_inner());
            if is_there {
                pg_sys::ReleaseBuffer(buffer);
            }
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            writer
        }
    }

    /// Reads `(block,offset)`.
    pub fn parse(text: &str) -> Option<Self> {
        let (block, offset) = text.trim_matches(['(', ')']).split_once(',')?;
        block
            .parse::<u32>()
            .ok()
            .zip(offset.parse().ok())
            .map(|(block, at)| Self([(block >> 16) as u16, block as u16, at]))
    }
}

impl From<pg_sys::ItemPointerData> for Tid {
    fn from(address: pg_sys::ItemPointerData) -> Self {
        Self([address.ip_blkid.bi_hi, address.ip_blkid.bi_lo, address.ip_posid])
    }
}

/// JSON text that is stored or returned as `jsonb`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Json(pub String);

impl From<serde_json::Value> for Json {
    fn from(value: serde_json::Value) -> Self {
        struct Polled(String);
        impl std::fmt::Write for Polled {
            fn write_str(&mut self, piece: &str) -> std::fmt::Result {
                crate::interrupt::poll();
                self.0.write_str(piece)
            }
        }
        let mut text = Polled(String::new());
        // Writing to a string cannot fail.
        let _ = std::fmt::write(&mut text, format_args!("{value}"));
        Self(text.0)
    }
}

sql_type!(bool, BOOLOID, |datum| datum.value() as u8 != 0, |value| Datum::from(*value));
sql_type!(i32, INT4OID, |datum| datum.value() as i32, |value| Datum::from(*value));
sql_type!(i64, INT8OID, |datum| datum.value() as i64, |value| Datum::from(*value));
sql_type!(Instant, TIMESTAMPTZOID, |datum| Self(datum.value() as i64), |value| Datum::from(value.0));
sql_type!(Oid, OIDOID, |datum| Self::from(datum.value() as u32), |value| Datum::from(*value));
sql_type!(Relation, REGCLASSOID, |datum| Self(Oid::from_datum(datum)?), |value| Datum::from(value.0));
sql_type!(HostType, REGTYPEOID, |datum| Self(Oid::from_datum(datum)?), |value| Datum::from(value.0));
sql_type!(String, TEXTOID, |datum| text(datum)?.to_owned(), |value| text_datum(value));
sql_type!(Scope, TEXTOID, |datum| Self::stored(text(datum)?), |value| text_datum(value.as_str()));
sql_type!(Uuid, UUIDOID, |datum| Self(u128::from_be_bytes(*datum.cast_mut_ptr())), |value| uuid_datum(
    value.0
));
sql_type!(Json, JSONBOID, |datum| Self(printed(datum, pg_sys::JSONBOID)?), |value| super::jsonb::parse(&value.0), if json_fits);
sql_type!(Vec<String>, TEXTARRAYOID, |datum| elements(datum)?, |value| array_of(value), if array_fits);
sql_type!(Vec<Scope>, TEXTARRAYOID, |datum| elements(datum)?, |value| array_of(value));
sql_type!(Tid, TIDOID, |datum| Self(*datum.cast_mut_ptr()), |value| copy_of(
    value.0.map(u16::to_ne_bytes).as_flattened()
));
sql_type!(Vec<Tid>, TIDARRAYOID, |datum| elements(datum)?, |value| array_of(value));
sql_type!(Vec<i64>, INT8ARRAYOID, |datum| elements(datum)?, |value| array_of(value));
sql_type!(Vec<Oid>, OIDARRAYOID, |datum| elements(datum)?, |value| array_of(value));

impl<'a> FromSql<'a> for &'a str {
    #[inline]
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises text.
        unsafe { text(datum) }
    }

    #[inline]
    unsafe fn from_argument(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises text.
        let bytes = unsafe { bytes(datum) };
        limits::ARGUMENT_BYTES.check(bytes.len())?;
        utf8(bytes)
    }
}

/// Text of any length, which is only passed on.
pub struct LongText<'a>(pub &'a str);

impl<'a> FromSql<'a> for LongText<'a> {
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises text.
        unsafe { text(datum) }.map(Self)
    }
}

impl<'a> FromSql<'a> for Name<'a> {
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: a name is a string that ends in NUL.
        utf8(unsafe { CStr::from_ptr(datum.cast_mut_ptr()) }.to_bytes()).map(Self)
    }
}

impl FromSql<'_> for Interval {
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises an interval.
        let interval = unsafe { *datum.cast_mut_ptr::<pg_sys::Interval>() };
        let days = i64::from(interval.month) * 30 + i64::from(interval.day);
        Ok(Self(days.saturating_mul(crate::model::time::DAY).saturating_add(interval.time)))
    }
}

impl<'a, T: FromSql<'a>> FromSql<'a> for Option<T> {
    #[inline]
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the same promise.
        unsafe { T::from_datum(datum) }.map(Some)
    }

    #[inline]
    unsafe fn from_argument(datum: Datum) -> Result<Self> {
        // SAFETY: the same promise.
        unsafe { T::from_argument(datum) }.map(Some)
    }

    fn from_null() -> Option<Self> {
        Some(None)
    }
}

impl<T: Typed> Typed for Option<T> {
    const TYPE: Oid = T::TYPE;
}

impl<T: Typed + ToSql> ToSql for Option<T> {
    fn sql_type(&self) -> Oid {
        T::TYPE
    }

    fn to_datum(&self) -> Option<Datum> {
        self.as_ref()?.to_datum()
    }
}

impl Typed for &str {
    const TYPE: Oid = pg_sys::TEXTOID;
}

impl ToSql for &str {
    fn sql_type(&self) -> Oid {
        Self::TYPE
    }

    fn to_datum(&self) -> Option<Datum> {
        Some(text_datum(self))
    }
}

/// A `SQL_ASCII` database stores any bytes, so text is checked.
#[inline]
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| error!(Invalid, "text is not valid UTF-8"))
}

/// # Safety
/// `text` ends in NUL.
pub unsafe fn owned(text: *const std::ffi::c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// The bytes of a varlena.
///
/// # Safety
/// `datum` is a varlena that lives for `'a`, as does the current memory context.
#[inline]
pub unsafe fn bytes<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe {
        bytes_in_place(datum).unwrap_or_else(|| {
            pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(datum.cast_mut_ptr()))
        })
    }
}

/// The same, if it is neither external nor compressed.
///
/// # Safety
/// As for [`bytes`].
#[inline(always)]
pub unsafe fn bytes_in_place<'a>(datum: Datum) -> Option<&'a [u8]> {
    let value = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the caller's promise.
    unsafe {
        (!pgrx::varatt_is_1b_e(value) && !pgrx::varatt_is_4b_c(value))
            .then(|| pgrx::varlena_to_byte_slice(value))
    }
}

/// # Safety
/// As for [`bytes`].
#[inline]
unsafe fn text<'a>(datum: Datum) -> Result<&'a str> {
    // SAFETY: the same promise.
    utf8(unsafe { bytes(datum) })
}

pub fn text_datum(text: &str) -> Datum {
    // SAFETY: the pointer and the length describe `text`, which is copied.
    unsafe { pg_sys::cstring_to_text_with_len(text.as_ptr().cast(), text.len() as i32) }.into()
}

pub fn uuid_datum(value: u128) -> Datum {
    // SAFETY: the allocation is the 16 bytes that are written.
    unsafe {
        let bytes = pg_sys::palloc(16).cast::<[u8; 16]>();
        bytes.write(value.to_be_bytes());
        bytes.into()
    }
}

/// The bytes in the current memory context, aligned for any type.
pub fn copy_of(bytes: &[u8]) -> Datum {
    // SAFETY: the allocation has the length of what is copied.
    unsafe {
        let copy = pg_sys::palloc(bytes.len()).cast::<u8>();
        copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        copy.into()
    }
}

/// An id as a value of the base type `of`. `None` if that cannot hold it.
pub fn id(id: Id<'_>, of: Oid) -> Option<Datum> {
    match (id, of) {
        (Id::Bigint(id), pg_sys::INT2OID) => i16::try_from(id).ok().map(Datum::from),
        (Id::Bigint(id), pg_sys::INT4OID) => i32::try_from(id).ok().map(Datum::from),
        (Id::Bigint(id), pg_sys::INT8OID) => Some(id.into()),
        (Id::Uuid(id), pg_sys::UUIDOID) => Some(uuid_datum(id)),
        // No stored text has this character.
        (Id::Text(id), _) if id.contains('\0') => None,
        (Id::Text(id), pg_sys::TEXTOID) => Some(text_datum(id)),
        (Id::Text(id), _) if is_loose_text(of) => Some(text_datum(id)),
        (Id::Text(label), _) => super::lookup::enum_value(of, label).map(Datum::from),
        _ => None,
    }
}

/// An array of those ids that `of` can hold.
pub fn ids<'a>(ids: impl IntoIterator<Item = Id<'a>>, of: Oid) -> Datum {
    // SAFETY: `id` makes datums of that type.
    unsafe { array(of, ids.into_iter().filter_map(|each| id(each, of)).collect()) }
}

/// The same as bytes, for [`copy_of`].
pub fn ids_as_bytes<'a>(all: impl IntoIterator<Item = Id<'a>>, of: Oid) -> std::rc::Rc<[u8]> {
    let array = ids(all, of);
    // SAFETY: an array is a varlena with a full header, and its bytes are copied.
    unsafe { std::slice::from_raw_parts(array.cast_mut_ptr(), pgrx::varsize_any(array.cast_mut_ptr())) }
        .into()
}

/// The kind of id that values of a type are.
pub fn id_kind(base_type: Oid) -> Option<IdKind> {
    match base_type {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Some(IdKind::Bigint),
        pg_sys::UUIDOID => Some(IdKind::Uuid),
        pg_sys::TEXTOID | pg_sys::VARCHAROID => Some(IdKind::Text),
        other => is_loose_text(other).then_some(IdKind::Text),
    }
}

/// Whether a type is stored as text is, and takes more values for equal than text does: `char(n)` and `citext`.
pub fn is_loose_text(base_type: Oid) -> bool {
    let is_added = base_type.to_u32() >= pg_sys::FirstNormalObjectId;
    base_type == pg_sys::BPCHAROID
        || is_added && super::lookup::type_name(base_type).is_some_and(|(_, name)| name == "citext")
}

/// The same for a label's column. An enum's values and a boolean's are known by their text.
pub fn label_kind(base_type: Oid) -> Option<IdKind> {
    let is_named = || base_type == pg_sys::BOOLOID || super::lookup::is_enum(base_type);
    id_kind(base_type).or_else(|| is_named().then_some(IdKind::Text))
}

fn layout(element: Oid) -> (i32, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    // SAFETY: the three pointers are to locals.
    unsafe { pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align) };
    (length.into(), by_value, align)
}

/// # Safety
/// Each datum has type `element`.
pub unsafe fn array(element: Oid, mut datums: Vec<Datum>) -> Datum {
    let (length, by_value, align) = layout(element);
    // SAFETY: the pointer and the count describe `datums`, which are copied.
    unsafe {
        pg_sys::construct_array(datums.as_mut_ptr(), datums.len() as i32, element, length, by_value, align)
    }
    .into()
}

fn array_of<T: Typed + ToSql>(items: &[T]) -> Datum {
    // SAFETY: each datum comes from a `T`.
    unsafe { array(T::TYPE, items.iter().filter_map(T::to_datum).collect()) }
}

/// # Safety
/// `datum` is an array.
unsafe fn array_fits(datum: Datum) -> Result<()> {
    // SAFETY: the caller's promise. The dimensions follow the header.
    unsafe {
        limits::ARGUMENT_BYTES.check(pg_sys::toast_raw_datum_size(datum))?;
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        limits::ARRAY_ELEMENTS.check(pg_sys::ArrayGetNItems((*array).ndim, array.add(1).cast()) as usize)
    }
}

/// # Safety
/// `datum` is a `jsonb`.
unsafe fn json_fits(datum: Datum) -> Result<()> {
    // SAFETY: the caller's promise.
    unsafe { super::jsonb::Jsonb::from_datum(datum) }?.require_within(&limits::DOCUMENT_BYTES)
}

/// # Safety
/// `datum` is an array of `T`. For a text type, it may also be an array of `name`.
unsafe fn elements<T: for<'a> FromSql<'a>>(datum: Datum) -> Result<Vec<T>> {
    // SAFETY: deconstruct_array fills `count` datums and flags, of the array's own element type.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let (element, mut count) = ((*array).elemtype, 0);
        let (mut datums, mut nulls) = (std::ptr::null_mut(), std::ptr::null_mut());
        let (length, by_value, align) = layout(element);
        pg_sys::deconstruct_array(
            array,
            element,
            length,
            by_value,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        let read = |at: usize| match *datums.add(at) {
            _ if *nulls.add(at) => Err(error!(Invalid, "element {} of the array must not be null", at + 1)),
            name if element == pg_sys::NAMEOID => T::from_datum(text_datum(Name::from_datum(name)?.0)),
            value => T::from_datum(value),
        };
        (0..count as usize).map(read).collect()
    }
}

/// Any value as its type prints it.
///
/// # Safety
/// `datum` has type `of`.
pub unsafe fn printed(datum: Datum, of: Oid) -> Result<String> {
    let (mut output, mut is_varlena) = (Oid::INVALID, false);
    // SAFETY: the output function is the type's own, and returns a C string.
    unsafe {
        pg_sys::getTypeOutputInfo(of, &mut output, &mut is_varlena);
        utf8(CStr::from_ptr(pg_sys::OidOutputFunctionCall(output, datum)).to_bytes()).map(str::to_owned)
    }
}
