//! The one error type. Each kind is a SQLSTATE of the public contract.

use std::fmt;

use crate::interrupt::Polling;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// 42501
    Denied,
    /// 23514
    Invariant,
    /// 42704
    Unknown,
    /// 22023
    Invalid,
    /// 22P02
    Syntax,
    /// 2BP01
    InUse,
    /// 28000
    Token,
    /// 54000
    Limit,
    /// 55000: the library, the stored data or a running plan is not in a state to answer.
    State,
}

/// An error in PostgreSQL's style: a short message, facts in `detail`, advice in `hint`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// Whether its statement may hold a token, and so is left out of the server log.
    pub hides_statement: bool,
}

/// Builds an [`Error`] of a [`Kind`] from a format string.
macro_rules! error {
    ($kind:ident, $($format:tt)+) => {
        $crate::error::Error::new($crate::error::Kind::$kind, format!($($format)+))
    };
}
pub(crate) use error;

impl Error {
    pub fn new(kind: Kind, message: String) -> Self {
        Self { kind, message, detail: None, hint: None, hides_statement: false }
    }

    pub fn hiding_statement(self) -> Self {
        Self { hides_statement: true, ..self }
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Adds a "did you mean" hint when one of `known` is close to `given`.
    pub fn suggest<'a>(self, given: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        match closest(given, known) {
            Some(name) => self.hint(format!("Did you mean \"{name}\"?")),
            None => self,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// The known name that `given` is most likely a typo of.
pub fn closest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Nothing has a name of such length.
    let given = Some(given.trim()).filter(|given| given.len() <= 1024)?.to_lowercase();
    let length = given.chars().count();
    let tolerance = (length / 3).clamp(1, 3);
    known
        .into_iter()
        .polling()
        .filter(|name| name.chars().count().abs_diff(length) <= tolerance)
        .map(|name| (strsim::osa_distance(&given, &name.to_lowercase()), name))
        .filter(|(distance, _)| *distance <= tolerance)
        .min()
        .map(|(_, name)| name)
}

/// A user's text in double quotes, cut short so that it cannot flood a message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("\"{}...\"", &text[..end]),
        None => format!("\"{text}\""),
    }
}

/// Joins the first items of a list, and counts the rest.
pub fn listing<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(20).map(|item| item.to_string()).collect();
    match items.polling().count() {
        0 => shown.join(", "),
        rest => format!("{} and {rest} more", shown.join(", ")),
    }
}
