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

/// What a name may be made of.
#[derive(Clone, Copy)]
pub enum Alphabet {
    Plain,
    /// Plain words, with `.`, `:` or `/` between them.
    Resource,
    Printable,
}

impl Alphabet {
    fn allows(self, c: char, is_between_words: bool) -> bool {
        let is_plain = c.is_alphanumeric() || is_combining_mark(c) || c == '_' || c == '-';
        // The two joiners are part of some scripts' spelling.
        let is_invisible = matches!(c, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
        match self {
            Self::Plain => is_plain,
            Self::Resource => is_plain || is_between_words && WORD_BREAKS.contains(&c),
            Self::Printable => c == ' ' || !(c.is_control() || c.is_whitespace() || is_invisible),
        }
    }

    fn hint(self) -> &'static str {
        match self {
            Self::Plain => "Names are made of letters, digits, \"_\" and \"-\".",
            Self::Resource => {
                "A resource is made of letters, digits, \"_\" and \"-\", with \".\", \":\" or \"/\" between its words."
            }
            Self::Printable => "A role's name is any printable text.",
        }
    }
}

const WORD_BREAKS: [char; 3] = ['.', ':', '/'];

/// Validates `part`, which starts at byte `offset` of `text`, and returns it as it is to be printed.
pub fn name_within(what: &str, text: &str, offset: usize, part: &str, alphabet: Alphabet) -> Result<String> {
    let offset = offset + (part.len() - part.trim_start().len());
    let name = part.trim();
    if name.is_empty() {
        return Err(syntax_error(what, text, offset, "expected a name"));
    }
    limits::NAME_BYTES.check(name.len())?;
    let is_between_words = |at: usize| at > 0 && at + 1 < name.len() && !name[..at].ends_with(WORD_BREAKS);
    match name.char_indices().find(|(at, c)| !alphabet.allows(*c, is_between_words(*at))) {
        Some((at, c)) => {
            Err(syntax_error(what, text, offset + at, &format!("unexpected {c:?}")).hint(alphabet.hint()))
        }
        None if name.is_ascii() => Ok(name.to_owned()),
        None => {
            // This form is what is stored, and it can be longer.
            let composed: String = name.nfc().collect();
            limits::NAME_BYTES.check(composed.len()).map(|()| composed)
        }
    }
}

/// An action's or a scope type's name.
pub fn name(what: &str, text: &str) -> Result<String> {
    name_within(what, text, 0, text, Alphabet::Plain)
}

pub fn resource_name(text: &str) -> Result<String> {
    name_within("resource", text, 0, text, Alphabet::Resource)
}

pub fn role_name(text: &str) -> Result<String> {
    name_within("role name", text, 0, text, Alphabet::Printable)
}

/// Text that is kept exactly as given: a user id, or the name of a group or key.
pub fn opaque<'a>(what: &str, text: &'a str) -> Result<&'a str> {
    if text.is_empty() {
        return Err(error!(Invalid, "{what} must not be empty"));
    }
    limits::ID_BYTES.check(text.len()).map_err(|limit| limit.detail(format!("The {what} is too long.")))?;
    Ok(text)
}
