//! Reading `jsonb` in place.

use std::borrow::Cow;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, JsonbIteratorToken as Token, jbvType};

use super::c_string;
use super::datum::{self, FromSql, ToSql, Typed};
use crate::decide::condition::{LabelMap, Labels};
use crate::error::{Result, error, quoted};
use crate::interrupt::Polling;
use crate::model::limits::{self, Limit};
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
            jbvType::jbvBinary if (*value.val.binary.data).header & pg_sys::JB_FARRAY != 0 => {
                let (array, mut items) = (value.val.binary.data, Vec::new());
                for at in (0..(*array).header & pg_sys::JB_CMASK).polling() {
                    let item = pg_sys::getIthJsonbValueFromContainer(array, at);
                    if let Some(Label::Text(text)) =
                        ((*item).type_ != jbvType::jbvBinary).then(|| label(&*item))
                    {
                        items.push(text);
                    }
                    pg_sys::pfree(item.cast());
                }
                return Label::List(items);
            }
            _ => return Label::Nested,
        }
    };
    text.map_or(Label::Nested, Label::Text)
}

fn is_scalar(token: Token::Type) -> bool {
    matches!(token, Token::WJB_KEY | Token::WJB_VALUE | Token::WJB_ELEM)
}

/// A walk through a `jsonb`.
struct Walk {
    iterator: *mut pg_sys::JsonbIterator,
    /// What the last step came to.
    value: pg_sys::JsonbValue,
    /// How many arrays and objects are open.
    depth: usize,
}

impl Walk {
    /// With `is_shallow`, an array or an object is one step. `None` is the end.
    fn step(&mut self, is_shallow: bool) -> Result<Option<Token::Type>> {
        super::check_for_interrupts();
        // SAFETY: the iterator is one over a whole jsonb, or null once it has ended.
        let token = unsafe { pg_sys::JsonbIteratorNext(&mut self.iterator, &mut self.value, is_shallow) };
        match token {
            Token::WJB_DONE => return Ok(None),
            Token::WJB_END_ARRAY | Token::WJB_END_OBJECT => self.depth -= 1,
            _ => limits::DOCUMENT_DEPTH.check(self.depth)?,
        }
        self.depth += usize::from(matches!(token, Token::WJB_BEGIN_ARRAY | Token::WJB_BEGIN_OBJECT));
        Ok(Some(token))
    }

    /// The key or the value that the last step came to.
    fn label<'a>(&self) -> Label<'a> {
        // SAFETY: only this file calls it, and uses the result while the jsonb lives.
        unsafe { label(&self.value) }
    }
}

impl Typed for Jsonb<'_> {
    const TYPE: pg_sys::Oid = pg_sys::JSONBOID;
}

impl ToSql for Jsonb<'_> {
    fn sql_type(&self) -> pg_sys::Oid {
        Self::TYPE
    }

    fn to_datum(&self) -> Option<Datum> {
        Some(self.value.into())
    }
}

impl Jsonb<'_> {
    fn walk(self) -> Walk {
        // SAFETY: it is a whole jsonb.
        let iterator = unsafe { pg_sys::JsonbIteratorInit(&raw mut (*self.value).root) };
        Walk { iterator, value: pg_sys::JsonbValue::default(), depth: 0 }
    }

    /// Refuses one that is too deep, or whose keys and values are longer than `limit`, without printing it: a number of
    /// ten bytes can have a hundred thousand digits.
    pub fn require_within(self, limit: &Limit) -> Result<()> {
        self.require_size(limit, 1)
    }

    fn require_size(self, limit: &Limit, overhead: usize) -> Result<()> {
        let (mut walk, mut bytes) = (self.walk(), 0);
        while let Some(token) = walk.step(false)? {
            let length = || if let Label::Text(text) = walk.label() { text.len() } else { 0 };
            bytes += match token {
                _ if !is_scalar(token) => 1,
                _ if walk.value.type_ == jbvType::jbvNumeric => overhead + super::scratch(length),
                _ => overhead + length(),
            };
            limit.check(bytes)?;
        }
        Ok(())
    }

    pub fn text(self, limit: &Limit) -> Result<String> {
        self.require_within(limit)?;
        // SAFETY: it is a whole jsonb.
        let text = unsafe { datum::printed(self.value.into(), pg_sys::JSONBOID) }?;
        limit.check(text.len()).map(|()| text)
    }

    /// A copy with `replacement` as the value of each key that `is_picked`, at any depth. It is made in PostgreSQL's
    /// memory, where running out is an ordinary error.
    pub fn replacing(self, is_picked: impl Fn(&str) -> bool, replacement: &'static str) -> Result<Self> {
        let mut filler = pg_sys::JsonbValue { type_: jbvType::jbvString, ..Default::default() };
        (filler.val.string.val, filler.val.string.len) =
            (replacement.as_ptr().cast_mut().cast(), replacement.len() as i32);
        let (mut walk, mut state, mut built) = (self.walk(), std::ptr::null_mut(), std::ptr::null_mut());
        // SAFETY: the tokens are pushed in the order that they were read in, and only a scalar comes with a value. Nothing
        // writes to the filler's text.
        unsafe {
            if (*self.value).root.header & pg_sys::JB_FSCALAR != 0 {
                return Ok(self);
            }
            while let Some(token) = walk.step(false)? {
                let value = if is_scalar(token) { &raw mut walk.value } else { std::ptr::null_mut() };
                built = pg_sys::pushJsonbValue(&mut state, token, value);
                // A key that is no UTF-8 cannot be told from one that is picked.
                if token == Token::WJB_KEY && !matches!(walk.label(), Label::Text(key) if !is_picked(&key)) {
                    walk.step(true)?;
                    pg_sys::pushJsonbValue(&mut state, Token::WJB_VALUE, &raw mut filler);
                }
            }
            Ok(Self { value: pg_sys::JsonbValueToJsonb(built), lives: PhantomData })
        }
    }

    pub fn is_object(self) -> bool {
        // SAFETY: it is a whole jsonb.
        unsafe { (*self.value).root.header & pg_sys::JB_FOBJECT != 0 }
    }

    /// Labels that a caller passed to a check, which have to be an object of scalars and arrays.
    pub fn flat_labels(self) -> Result<LabelMap> {
        if !self.is_object() {
            return Err(error!(Invalid, "labels must be a JSON object"));
        }
        self.require_size(&limits::ARGUMENT_BYTES, 64)
            .map_err(|limit| limit.detail("The labels are too large."))?;
        let (mut walk, mut labels, mut key) = (self.walk(), LabelMap::new(), String::new());
        while let Some(token) = walk.step(true)? {
            if token != Token::WJB_KEY && token != Token::WJB_VALUE {
                continue;
            }
            let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
            match walk.label() {
                Label::Text(text) if token == Token::WJB_KEY => key = text.into_owned(),
                Label::Text(text) => drop(labels.insert(std::mem::take(&mut key), Label::Text(owned(text)))),
                Label::List(items) => {
                    drop(labels.insert(
                        std::mem::take(&mut key),
                        Label::List(items.into_iter().map(owned).collect()),
                    ))
                }
                Label::Missing => {}
                _ => {
                    return Err(error!(
                        Invalid,
                        "label {} must be text, a number, a boolean, an array or null",
                        quoted(&key)
                    ));
                }
            }
        }
        Ok(labels)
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
