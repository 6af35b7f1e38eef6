//! The syntax of names, and how they match.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::limits;
use crate::error::{Error, Result, error, quoted};

/// The form in which names are compared: trimmed, lower case, composed (NFC).
pub fn fold(name: &str) -> Cow<'_, str> {
    let name = name.trim();
    if name.len() > 32 * limits::NAME_BYTES.most {
        // No name is spelled at such length, and folding it would take long.
        Cow::Borrowed(name)
    } else if !name.is_ascii() {
        Cow::Owned(name.to_lowercase().nfc().collect())
    } else if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Cow::Owned(name.to_ascii_lowercase())
    } else {
        Cow::Borrowed(name)
    }
}

pub fn same(a: &str, b: &str) -> bool {
    a == b || fold(a) == fold(b)
}

/// The error for a name that folds like an earlier one.
pub fn repeated(what: &str, name: &str, earlier: &str) -> Error {
    let (later, first) = (quoted(name), quoted(earlier));
    if name.trim().nfc().eq(earlier.trim().nfc()) {
        return error!(Invalid, "repeated {what} {later}");
    }
    error!(Invalid, "repeated {what} {later}: it differs from {first} only in case")
        .hint("Names match without regard to case. Rename one of the two.")
}

/// A syntax error at byte `offset` of `text`, reported as a position in characters from 1.
pub fn syntax_error(what: &str, text: &str, offset: usize, problem: &str) -> Error {
    let position = text.get(..offset).map_or(0, |before| before.chars().count()) + 1;
    error!(Syntax, "invalid {what} {} at position {position}: {problem}", quoted(text))
}

/// Validates `part`, which starts at byte `offset` of `text`, and returns it as it is to be printed.
pub fn name_within(what: &str, text: &str, offset: usize, part: &str, spaces: bool) -> Result<String> {
    let offset = offset + (part.len() - part.trim_start().len());
    let name = part.trim();
    if name.is_empty() {
        return Err(syntax_error(what, text, offset, "expected a name"));
    }
    limits::NAME_BYTES.check(name.len())?;
    let allowed = |(at, c): &(usize, char)| match c {
        '_' | '-' => true,
        ' ' => spaces && !name[..*at].ends_with(' '),
        _ => c.is_alphanumeric() || is_combining_mark(*c),
    };
    match name.char_indices().find(|found| !allowed(found)) {
        Some((at, c)) => Err(syntax_error(what, text, offset + at, &format!("unexpected {c:?}"))
            .hint("Names are made of letters, digits, \"_\" and \"-\".")),
        None if name.is_ascii() => Ok(name.to_owned()),
        None => {
            // This form is what is stored, and it can be longer.
            let composed: String = name.nfc().collect();
            limits::NAME_BYTES.check(composed.len()).map(|()| composed)
        }
    }
}

/// A resource, action or scope type name.
pub fn name(what: &str, text: &str) -> Result<String> {
    name_within(what, text, 0, text, false)
}

/// A role name, which may also hold single spaces.
pub fn role_name(text: &str) -> Result<String> {
    name_within("role name", text, 0, text, true)
}

/// Text that is kept exactly as given: a user id, or the name of a group or key.
pub fn opaque<'a>(what: &str, text: &'a str) -> Result<&'a str> {
    if text.is_empty() {
        return Err(error!(Invalid, "{what} must not be empty"));
    }
    limits::ID_BYTES.check(text.len()).map_err(|limit| limit.detail(format!("The {what} is too long.")))?;
    Ok(text)
}
