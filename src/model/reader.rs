//! Typed access to a document's tree. Every error names the path and the line.

use std::fmt;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::document::{Node, Value};
use super::names::fold;
use crate::error::{Error, Kind, Result, error, quoted};

/// A node, and where it is.
#[derive(Clone)]
pub struct Place<'a> {
    node: &'a Node,
    /// What the document is, for messages: "model" or "manifest".
    document: &'static str,
    path: Option<Rc<Path<'a>>>,
}

struct Path<'a> {
    parent: Option<Rc<Path<'a>>>,
    step: Step<'a>,
}

enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(parent) = &self.parent {
            parent.fmt(f)?;
        }
        match self.step {
            Step::Key(key) => write!(f, "{}{key:.130}", if self.parent.is_some() { "." } else { "" }),
            Step::Index(index) => write!(f, "[{index}]"),
        }
    }
}

/// The entries of a map whose keys are fixed.
pub struct Fields<'a> {
    place: Place<'a>,
    entries: Vec<(&'a str, Place<'a>)>,
}

impl<'a> Place<'a> {
    pub fn root(document: &'static str, node: &'a Node) -> Self {
        Self { node, document, path: None }
    }

    fn child(&self, step: Step<'a>, node: &'a Node) -> Self {
        Self { node, document: self.document, path: Some(Rc::new(Path { parent: self.path.clone(), step })) }
    }

    /// Says where in the document `cause` arose, unless it says so already, and keeps its kind.
    pub fn locate(&self, cause: Error) -> Error {
        if cause.message.trim_start_matches("invalid ").starts_with(&format!("{} at ", self.document)) {
            return cause;
        }
        let path = self.path.as_ref().map_or("the top level".to_owned(), |path| path.to_string());
        let message = format!("{} at {path} (line {}): {}", self.document, self.node.line, cause.message);
        Error { message, ..cause }
    }

    /// Turns a fault in this node's content into "invalid document". A limit stays a limit.
    pub fn reject(&self, cause: Error) -> Error {
        let kind = if cause.kind == Kind::Limit { Kind::Limit } else { Kind::Invalid };
        let located = self.locate(cause);
        Error { kind, message: format!("invalid {}", located.message), ..located }
    }

    pub fn invalid(&self, problem: impl fmt::Display) -> Error {
        self.reject(error!(Invalid, "{problem}"))
    }

    fn expected(&self, what: impl fmt::Display) -> Error {
        let found = match &self.node.value {
            _ if self.is_null() => "nothing".to_owned(),
            Value::Text(text) => format!("the string {}", quoted(text)),
            Value::Bare(text) => format!("{text:.100}"),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "an object".to_owned(),
        };
        self.invalid(format!("expected {what}, found {found}"))
    }

    pub fn is_map(&self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    pub fn is_list(&self) -> bool {
        matches!(self.node.value, Value::List(_))
    }

    pub fn is_null(&self) -> bool {
        self.node.is_null()
    }

    pub fn text(&self) -> Result<&'a str> {
        match &self.node.value {
            Value::Text(text) | Value::Bare(text) if !self.is_null() => Ok(text),
            _ => Err(self.expected("a string")),
        }
    }

    /// This node's text, through `parse`.
    pub fn parse<T>(&self, parse: impl FnOnce(&'a str) -> Result<T>) -> Result<T> {
        parse(self.text()?).map_err(|cause| self.reject(cause))
    }

    pub fn as_bool(&self) -> Option<bool> {
        match &self.node.value {
            Value::Bare(text) => text.to_ascii_lowercase().parse().ok(),
            _ => None,
        }
    }

    pub fn bool(&self) -> Result<bool> {
        self.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// A whole number from `least` up.
    pub fn count(&self, least: i32) -> Result<i32> {
        let number = match &self.node.value {
            Value::Bare(text) => text.parse().ok(),
            _ => None,
        };
        number
            .filter(|number| *number >= least)
            .ok_or_else(|| self.expected(format!("a whole number from {least} to {}", i32::MAX)))
    }

    pub fn list(&self) -> Result<Vec<Self>> {
        let Value::List(items) = &self.node.value else { return Err(self.expected("a list")) };
        Ok(items.iter().enumerate().map(|(index, item)| self.child(Step::Index(index), item)).collect())
    }

    /// A list, or one string that stands for a list of one.
    pub fn one_or_more(&self) -> Result<Vec<Self>> {
        if self.is_list() { self.list() } else { Ok(vec![self.clone()]) }
    }

    /// The entries of a map, as (key, place of the key, place of the value). Keys that fold alike are refused.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self, Self)>> {
        let Value::Map(entries) = &self.node.value else { return Err(self.expected("an object")) };
        let mut seen = FxHashSet::default();
        let mut read = Vec::with_capacity(entries.len());
        for (key_node, value) in entries {
            let (Value::Text(key) | Value::Bare(key)) = &key_node.value else {
                return Err(self.invalid("expected each key to be a string"));
            };
            let key_place = self.child(Step::Key(key), key_node);
            if !seen.insert(fold(key)) {
                return Err(key_place.invalid(format!("repeated key {}", quoted(key))));
            }
            read.push((key.as_str(), key_place, self.child(Step::Key(key), value)));
        }
        Ok(read)
    }

    /// A map that may have only the `known` keys. A null stands for an empty map.
    pub fn fields(&self, known: &[&'static str]) -> Result<Fields<'a>> {
        let mut entries = Vec::new();
        for (key, key_place, value) in if self.is_null() { Vec::new() } else { self.entries()? } {
            let Some(name) = known.iter().find(|name| **name == key.trim()) else {
                let unknown = error!(Invalid, "unknown key {}", quoted(key))
                    .detail(format!("The keys allowed here are {}.", known.join(", ")));
                return Err(key_place.reject(unknown.suggest(key, known.iter().copied())));
            };
            entries.push((*name, value));
        }
        Ok(Fields { place: self.clone(), entries })
    }
}

impl<'a> Fields<'a> {
    /// A null is returned like any value, and its reader refuses it: a blank `selector:` or `at:` must not
    /// widen anything.
    pub fn get(&self, key: &str) -> Option<&Place<'a>> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, place)| place)
    }

    pub fn require(&self, key: &str) -> Result<&Place<'a>> {
        self.get(key).ok_or_else(|| self.place.invalid(format!("missing key \"{key}\"")))
    }

    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Place<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The items of a list that may be left out.
    pub fn items(&self, key: &str) -> Result<Vec<Place<'a>>> {
        Ok(self.read(key, Place::list)?.unwrap_or_default())
    }
}
