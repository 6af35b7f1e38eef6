//! Reading `jsonb` in place.

use std::borrow::Cow;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, jbvType};

use super::c_string;
use super::datum::{self, FromSql};
use crate::decide::condition::{LabelMap, Labels};
use crate::error::{Result, error, quoted};
use crate::model::selector::Label;

#[derive(Clone, Copy)]
pub struct Jsonb<'a> {
    value: *mut pg_sys::Jsonb,
    lives: PhantomData<&'a [u8]>,
}

impl<'a> FromSql<'a> for Jsonb<'a> {
    #[inline]
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises jsonb, which has to be whole and aligned before it is read.
        let value = unsafe { pg_sys::pg_detoast_datum(datum.cast_mut_ptr()) }.cast();
        Ok(Self { value, lives: PhantomData })
    }
}

pub fn parse(text: &str) -> Datum {
    // SAFETY: jsonb_in takes one C string, which outlives the call.
    unsafe {
        pg_sys::OidFunctionCall1Coll(
            pg_sys::F_JSONB_IN.into(),
            pg_sys::InvalidOid,
            c_string(text).as_ptr().into(),
        )
    }
}

/// # Safety
/// `value` was filled by PostgreSQL from a `jsonb` that lives for `'a`.
unsafe fn label<'a>(value: &pg_sys::JsonbValue) -> Label<'a> {
    // SAFETY: the union is read as its tag says.
    let text = unsafe {
        match value.type_ {
            jbvType::jbvNull => return Label::Missing,
            jbvType::jbvBool => Ok(Cow::Borrowed(if value.val.boolean { "true" } else { "false" })),
            jbvType::jbvNumeric => {
                datum::printed(value.val.numeric.into(), pg_sys::NUMERICOID).map(Cow::Owned)
            }
            jbvType::jbvString => {
                let string = value.val.string;
                datum::utf8(std::slice::from_raw_parts(string.val.cast(), string.len as usize))
                    .map(Cow::Borrowed)
            }
            _ => return Label::Nested,
        }
    };
    text.map_or(Label::Nested, Label::Text)
}

impl Jsonb<'_> {
    pub fn text(self) -> Result<String> {
        // SAFETY: it is a whole jsonb.
        unsafe { datum::printed(self.value.into(), pg_sys::JSONBOID) }
    }

    pub fn is_object(self) -> bool {
        // SAFETY: it is a whole jsonb.
        unsafe { (*self.value).root.header & pg_sys::JB_FOBJECT != 0 }
    }

    /// Labels that a caller passed to a check, which have to be a flat object.
    pub fn flat_labels(self) -> Result<LabelMap> {
        if !self.is_object() {
            return Err(error!(Invalid, "labels must be a JSON object"));
        }
        let (mut labels, mut key, mut value) =
            (LabelMap::new(), String::new(), pg_sys::JsonbValue::default());
        // SAFETY: the iterator walks a whole jsonb, and fills `value` for each key and each value.
        unsafe {
            let mut iterator = pg_sys::JsonbIteratorInit(&raw mut (*self.value).root);
            loop {
                match pg_sys::JsonbIteratorNext(&mut iterator, &mut value, true) {
                    pg_sys::JsonbIteratorToken::WJB_DONE => return Ok(labels),
                    token @ (pg_sys::JsonbIteratorToken::WJB_KEY | pg_sys::JsonbIteratorToken::WJB_VALUE) => {
                        match label(&value) {
                            Label::Text(text) if token == pg_sys::JsonbIteratorToken::WJB_KEY => {
                                key = text.into_owned()
                            }
                            Label::Text(text) => {
                                drop(labels.insert(std::mem::take(&mut key), text.into_owned()))
                            }
                            Label::Missing => {}
                            Label::Nested => {
                                return Err(error!(
                                    Invalid,
                                    "label {} must be text, a number, a boolean or null",
                                    quoted(&key)
                                ));
                            }
                        }
                    }
                    _ => {}
                }
            }
        }
    }
}

impl Labels for Jsonb<'_> {
    fn get(&self, key: &str) -> Label<'_> {
        self.label(key)
    }
}

impl<'a> Jsonb<'a> {
    /// A check on rows cannot raise an error for one row's data, so no term holds on what is not an object.
    pub fn label(self, key: &str) -> Label<'a> {
        if !self.is_object() {
            return Label::Nested;
        }
        let mut value = pg_sys::JsonbValue::default();
        // SAFETY: the container is an object, and `value` is filled whenever the result is not null.
        unsafe {
            let root = &raw mut (*self.value).root;
            let found =
                pg_sys::getKeyJsonValueFromContainer(root, key.as_ptr().cast(), key.len() as i32, &mut value);
            if found.is_null() { Label::Missing } else { label(&value) }
        }
    }
}
