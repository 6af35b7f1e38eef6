//! A row's labels, read straight from the arguments of a check.

use std::borrow::Cow;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use crate::cache::reach::RawId;
use crate::decide::condition::Labels;
use crate::model::scope::Id;
use crate::model::selector::Label;
use crate::pg::call::raw_argument;
use crate::pg::datum::{self, FromSql, Uuid};
use crate::pg::jsonb::Jsonb;
use crate::pg::lookup;

/// The types whose values can be read without building JSON, and give the same text as JSON does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar {
    Int2,
    Int4,
    Int8,
    Uuid,
    Text,
    Bool,
    Enum(Oid),
}

impl Scalar {
    pub fn of(declared: Oid) -> Option<Self> {
        Some(match lookup::base_type(declared) {
            pg_sys::INT2OID => Self::Int2,
            pg_sys::INT4OID => Self::Int4,
            pg_sys::INT8OID => Self::Int8,
            pg_sys::UUIDOID => Self::Uuid,
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Self::Text,
            pg_sys::BOOLOID => Self::Bool,
            // SAFETY: a catalog look-up of a type that exists.
            other if unsafe { pg_sys::type_is_enum(other) } => Self::Enum(other),
            _ => return None,
        })
    }

    #[inline(always)]
    pub fn integer(self, value: Datum) -> Option<i64> {
        if self == Self::Int8 {
            return Some(value.value() as i64);
        }
        match self {
            Self::Int4 => Some((value.value() as i32).into()),
            Self::Int2 => Some((value.value() as i16).into()),
            _ => None,
        }
    }

    /// `None` also for text that would have to be fetched or decompressed. It cannot fail.
    ///
    /// # Safety
    /// As for [`Scalar::id`].
    #[inline(always)]
    pub unsafe fn raw_id<'a>(self, value: Datum) -> Option<RawId<'a>> {
        match self {
            // SAFETY: the caller's promise.
            Self::Uuid => Some(RawId::Uuid(u128::from_be_bytes(unsafe { *value.cast_mut_ptr() }))),
            // SAFETY: the caller's promise.
            Self::Text => unsafe { datum::bytes_in_place(value) }.map(RawId::Text),
            _ => self.integer(value).map(RawId::Bigint),
        }
    }

    /// `None` for what is no id, and for text that is not UTF-8.
    ///
    /// # Safety
    /// `value` has this type, and lives for `'a`.
    #[inline(always)]
    pub unsafe fn id<'a>(self, value: Datum) -> Option<Id<'a>> {
        match self {
            Self::Int2 | Self::Int4 | Self::Int8 => self.integer(value).map(Id::Bigint),
            // SAFETY: the caller's promise.
            Self::Uuid => unsafe { Uuid::from_datum(value) }.ok().map(|uuid| Id::Uuid(uuid.0)),
            // SAFETY: the caller's promise.
            Self::Text => std::str::from_utf8(unsafe { datum::bytes(value) }).ok().map(Id::Text),
            Self::Bool | Self::Enum(_) => None,
        }
    }

    /// # Safety
    /// As for [`Scalar::id`].
    #[inline]
    unsafe fn label<'a>(self, value: Datum) -> Label<'a> {
        // SAFETY: the caller's promise.
        let text = unsafe {
            match (self, self.id(value)) {
                (_, Some(Id::Text(text))) => Some(Cow::Borrowed(text)),
                (_, Some(Id::Bigint(number))) => return Label::Integer(number),
                (_, Some(Id::Uuid(uuid))) => return Label::Uuid(uuid),
                (Self::Bool, _) => {
                    Some(Cow::Borrowed(if value.value() as u8 != 0 { "true" } else { "false" }))
                }
                (Self::Enum(of), _) => datum::printed(value, of).ok().map(Cow::Owned),
                _ => None,
            }
        };
        text.map_or(Label::Nested, Label::Text)
    }
}

/// A label that is an argument of its own.
pub struct LabelArgument {
    pub key: String,
    pub position: usize,
    pub scalar: Scalar,
    /// Whether it is merged into a row's jsonb, which spoils all labels if it is not an object.
    pub is_merged: bool,
}

/// The position of the jsonb argument, in every form of the check.
pub const JSON_POSITION: usize = 3;

pub struct RowLabels<'a> {
    fcinfo: FunctionCallInfo,
    json: Datum,
    /// These take the place of the same keys in `json`. The last of a name counts.
    arguments: &'a [LabelArgument],
}

impl<'a> RowLabels<'a> {
    /// `None` when the jsonb argument is NULL, which makes all the labels NULL.
    ///
    /// # Safety
    /// `fcinfo` is a current call of the check, and `arguments` describe its arguments.
    #[inline(always)]
    pub unsafe fn of(fcinfo: FunctionCallInfo, arguments: &'a [LabelArgument]) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { raw_argument(fcinfo, JSON_POSITION) }.map(|json| Self { fcinfo, json, arguments })
    }
}

impl Labels for RowLabels<'_> {
    #[inline]
    fn get(&self, key: &str) -> Label<'_> {
        // SAFETY: `of` was promised these arguments and their types, which live as long as the call.
        unsafe {
            match self.arguments.iter().rfind(|argument| argument.key == key) {
                Some(argument)
                    if argument.is_merged && !Jsonb::from_datum(self.json).is_ok_and(Jsonb::is_object) =>
                {
                    Label::Nested
                }
                Some(argument) => raw_argument(self.fcinfo, argument.position)
                    .map_or(Label::Missing, |value| argument.scalar.label(value)),
                None => Jsonb::from_datum(self.json).map_or(Label::Nested, |json| json.label(key)),
            }
        }
    }
}
