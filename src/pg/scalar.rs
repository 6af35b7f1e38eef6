//! Values of the types that can be read without building JSON, and give the same text as JSON does.

use std::borrow::Cow;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::{self, FromSql, Uuid};
use super::lookup;
use crate::model::scope::Id;
use crate::model::selector::Label;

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

/// An id as a row has it. Text may not be UTF-8.
#[derive(Clone, Copy)]
pub enum RawId<'a> {
    Bigint(i64),
    Uuid(u128),
    Text(&'a [u8]),
}

impl<'a> From<Id<'a>> for RawId<'a> {
    #[inline(always)]
    fn from(id: Id<'a>) -> Self {
        match id {
            Id::Bigint(id) => Self::Bigint(id),
            Id::Uuid(id) => Self::Uuid(id),
            Id::Text(id) => Self::Text(id.as_bytes()),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    scalar: Scalar,
    datum: Datum,
    lives: PhantomData<&'a ()>,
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
            other if lookup::is_enum(other) => Self::Enum(other),
            _ => return None,
        })
    }

    /// # Safety
    /// `datum` has this type, and lives for `'a`.
    #[inline(always)]
    pub(super) unsafe fn value<'a>(self, datum: Datum) -> Value<'a> {
        Value { scalar: self, datum, lives: PhantomData }
    }
}

impl<'a> Value<'a> {
    #[inline(always)]
    pub fn integer(self) -> Option<i64> {
        if self.scalar == Scalar::Int8 {
            return Some(self.datum.value() as i64);
        }
        match self.scalar {
            Scalar::Int4 => Some((self.datum.value() as i32).into()),
            Scalar::Int2 => Some((self.datum.value() as i16).into()),
            _ => None,
        }
    }

    /// `None` for what is no id, and for text that would have to be fetched or decompressed. It cannot fail.
    #[inline(always)]
    pub fn raw_id(self) -> Option<RawId<'a>> {
        match self.scalar {
            // SAFETY: the datum has this type.
            Scalar::Uuid => unsafe { Uuid::from_datum(self.datum) }.ok().map(|uuid| RawId::Uuid(uuid.0)),
            // SAFETY: the datum has this type.
            Scalar::Text => unsafe { datum::bytes_in_place(self.datum) }.map(RawId::Text),
            _ => self.integer().map(RawId::Bigint),
        }
    }

    /// `None` for what is no id, and for text that is not UTF-8.
    #[inline(always)]
    pub fn id(self) -> Option<Id<'a>> {
        match self.scalar {
            // SAFETY: the datum has this type.
            Scalar::Uuid => unsafe { Uuid::from_datum(self.datum) }.ok().map(|uuid| Id::Uuid(uuid.0)),
            // SAFETY: the datum has this type.
            Scalar::Text => str::from_utf8(unsafe { datum::bytes(self.datum) }).ok().map(Id::Text),
            _ => self.integer().map(Id::Bigint),
        }
    }

    #[inline]
    pub fn label(self) -> Label<'a> {
        let text = match (self.scalar, self.id()) {
            (_, Some(Id::Text(text))) => Some(Cow::Borrowed(text)),
            (_, Some(Id::Bigint(number))) => return Label::Integer(number),
            (_, Some(Id::Uuid(uuid))) => return Label::Uuid(uuid),
            (Scalar::Bool, _) => {
                Some(Cow::Borrowed(if self.datum.value() as u8 != 0 { "true" } else { "false" }))
            }
            // SAFETY: the datum has this type.
            (Scalar::Enum(of), _) => unsafe { datum::printed(self.datum, of) }.ok().map(Cow::Owned),
            _ => None,
        };
        text.map_or(Label::Nested, Label::Text)
    }
}
