//! Scope types, and the names of scopes.

use std::fmt;
use std::rc::Rc;

pub use super::chain::{Chain, Mark};
use super::names::{self, fold, syntax_error};
use super::permission::Permission;
use crate::error::{Result, error, quoted};

pub const GLOBAL: &str = "global";

/// `global` or `type/id`, with the type as declared and the id normalised. Equal scopes have equal text.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Scope(Rc<str>);

impl Scope {
    pub fn global() -> Self {
        Self(GLOBAL.into())
    }

    /// Wraps text that is already normalised, as everything stored is.
    pub fn stored(text: &str) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_global(&self) -> bool {
        self.as_str() == GLOBAL
    }

    pub fn type_name(&self) -> &str {
        self.0.split_once('/').map_or(GLOBAL, |(name, _)| name)
    }

    pub fn id(&self) -> &str {
        self.0.split_once('/').map_or("", |(_, id)| id)
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum IdKind {
    #[default]
    Text,
    Bigint,
    Uuid,
}

/// A normalised id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Id<'a> {
    Text(&'a str),
    Bigint(i64),
    Uuid(u128),
}

impl IdKind {
    pub const ALL: [Self; 3] = [Self::Text, Self::Bigint, Self::Uuid];

    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Bigint => "bigint",
            Self::Uuid => "uuid",
        }
    }

    #[inline]
    pub fn read(self, text: &str) -> Option<Id<'_>> {
        match self {
            Self::Text => (!text.is_empty()).then_some(Id::Text(text)),
            Self::Bigint => text.parse().ok().map(Id::Bigint),
            Self::Uuid => read_uuid(text).map(Id::Uuid),
        }
    }

    /// The same for a label's value, which may be empty.
    pub fn read_label(self, text: &str) -> Option<Id<'_>> {
        if self == Self::Text { Some(Id::Text(text)) } else { self.read(text) }
    }
}

/// Reads the spellings that PostgreSQL's `uuid` does: any case, optional braces, hyphens after any four digits.
fn read_uuid(text: &str) -> Option<u128> {
    let text = text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(text);
    let (mut value, mut digits) = (0u128, 0);
    for group in text.split('-') {
        digits += group.len();
        if group.is_empty() || group.len() % 4 != 0 || digits > 32 {
            return None;
        }
        for c in group.chars() {
            value = value << 4 | u128::from(c.to_digit(16)?);
        }
    }
    (digits == 32).then_some(value)
}

/// As PostgreSQL prints one.
#[inline]
pub fn uuid_text(value: u128) -> [u8; 36] {
    let mut text = [b'-'; 36];
    for (byte, at) in
        value.to_be_bytes().into_iter().zip([0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34])
    {
        [text[at], text[at + 1]] =
            [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
    }
    text
}

impl fmt::Display for Id<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Bigint(number) => number.fmt(f),
            Self::Uuid(value) => f.write_str(str::from_utf8(&uuid_text(*value)).unwrap_or_default()),
        }
    }
}

/// Who may create or delete a scope of some type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    #[default]
    SystemOnly,
    AnyUser,
    Holders(Permission),
}

#[derive(Debug, Default)]
pub struct ScopeType {
    /// Its place in [`ScopeTypes`]; `global` is 0.
    pub index: usize,
    pub name: String,
    pub id: IdKind,
    pub parents: Vec<String>,
    /// Every type that can be above this one, itself included if it nests.
    pub above: Vec<String>,
    pub one_role_per_member: bool,
    /// Whether a binding in such a scope shuts out its holder's bindings above.
    pub nearest_wins: bool,
    pub creator_role: Option<String>,
    pub create: Gate,
    pub delete: Gate,
}

impl ScopeType {
    pub fn is_global(&self) -> bool {
        self.index == 0
    }

    pub fn scope(&self, id: Id<'_>) -> Scope {
        if self.is_global() { Scope::global() } else { Scope(format!("{}/{id}", self.name).into()) }
    }

    pub fn can_be_below(&self, type_name: &str) -> bool {
        self.above.iter().any(|name| name == type_name)
    }
}

#[derive(Debug)]
pub struct ScopeTypes(pub(super) Vec<ScopeType>);

impl Default for ScopeTypes {
    fn default() -> Self {
        Self(vec![ScopeType { name: GLOBAL.to_owned(), ..ScopeType::default() }])
    }
}

/// Checks the syntax of a scope, and returns its type and id. `global` has the empty id.
pub fn split(text: &str) -> Result<(&str, &str)> {
    let invalid = |offset: usize, problem: &str| {
        syntax_error("scope", text, offset, problem).hint("A scope is global or type/id, such as org/42.")
    };
    let Some((type_name, id)) = text.split_once('/') else {
        return if fold(text) == GLOBAL {
            Ok((GLOBAL, ""))
        } else {
            Err(invalid(text.len(), "expected \"/\""))
        };
    };
    if fold(&names::name_within("scope", text, 0, type_name, names::Alphabet::Plain)?) == GLOBAL {
        return Err(invalid(type_name.len(), "the global scope has no id"));
    }
    if id.is_empty() {
        return Err(invalid(text.len(), "expected an id"));
    }
    Ok((type_name, id))
}

impl ScopeTypes {
    /// Every type, `global` first.
    pub fn all(&self) -> &[ScopeType] {
        &self.0
    }

    #[inline]
    pub fn find(&self, name: &str) -> Option<&ScopeType> {
        self.0
            .iter()
            .find(|kind| kind.name == name)
            .or_else(|| self.0.iter().find(|kind| names::same(&kind.name, name)))
    }

    pub fn get(&self, name: &str) -> Result<&ScopeType> {
        self.find(name).ok_or_else(|| {
            error!(Unknown, "scope type {} does not exist", quoted(name))
                .hint("Declare it under \"scopes\" in the model.")
                .suggest(name, self.0.iter().map(|kind| kind.name.as_str()))
        })
    }

    pub fn nearest_wins(&self, scope: &Scope) -> bool {
        self.0.iter().any(|kind| kind.nearest_wins && kind.name == scope.type_name())
    }

    pub fn any_nearest_wins(&self) -> bool {
        self.0.iter().any(|kind| kind.nearest_wins)
    }

    /// The types that can be strictly below a scope.
    pub fn below<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a ScopeType> {
        self.0.iter().filter(|kind| kind.can_be_below(scope.type_name()))
    }

    pub fn of(&self, scope: &Scope) -> Result<&ScopeType> {
        self.get(scope.type_name())
    }

    /// Reads a scope as a caller wrote it.
    #[inline]
    pub fn read<'a>(&self, text: &'a str) -> Result<(&ScopeType, Id<'a>)> {
        let as_declared = text.split_once('/').and_then(|(name, id)| {
            let kind = self.0.iter().skip(1).find(|kind| kind.name == name)?;
            Some((kind, kind.id.read(id)?))
        });
        if let Some(found) = as_declared {
            return Ok(found);
        }
        let (type_name, id) = split(text)?;
        let kind = self.get(type_name)?;
        if kind.is_global() {
            return Ok((kind, Id::Text("")));
        }
        let problem = || format!("the id of {} is a {}", kind.name, kind.id.name());
        let id =
            kind.id.read(id).ok_or_else(|| syntax_error("scope", text, type_name.len() + 1, &problem()))?;
        Ok((kind, id))
    }

    pub fn parse(&self, text: &str) -> Result<Scope> {
        self.read(text).map(|(kind, id)| kind.scope(id))
    }
}
