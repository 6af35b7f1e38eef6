//! Typed access to a document's tree. Every error names the path and the line.

use std::fmt;

use rustc_hash::FxHashMap;

use super::document::{COMMENTS, Document, Shape};
use super::limits;
use super::names::{self, fold};
use crate::error::{Error, Kind, Result, error, quoted};

/// A node of a document.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    document: &'a Document,
    at: usize,
}

/// The entries of a map whose keys are fixed.
pub struct Fields<'a> {
    place: Place<'a>,
    entries: Vec<(&'a str, Place<'a>)>,
}

impl Document {
    /// The top of each document that is not empty.
    pub fn roots(&self) -> impl Iterator<Item = Place<'_>> {
        self.children(None)
            .map(|at| Place { document: self, at: self.resolve(at) })
            .filter(|root| !root.is_null())
    }

    /// The top of the only one.
    pub fn root(&self) -> Result<Place<'_>> {
        match (self.roots().next(), self.roots().count()) {
            (Some(root), 1) => Ok(root),
            (_, count) => Err(error!(Invalid, "invalid {}: expected one document, found {count}", self.name)),
        }
    }
}

impl<'a> Place<'a> {
    fn shape(&self) -> Shape {
        self.document.shape(self.at)
    }

    fn bare(&self) -> Option<&'a str> {
        self.document.scalar(self.at).filter(|_| self.shape() == Shape::Bare)
    }

    fn children(&self) -> impl Iterator<Item = Self> + use<'a> {
        let document = self.document;
        document.children(Some(self.at)).map(move |at| Self { document, at: document.resolve(at) })
    }

    /// The keys and positions that lead here, such as `roles.viewer.permissions[2]`.
    fn path(&self) -> String {
        let (document, mut path, mut parent) = (self.document, String::new(), None);
        while parent != Some(self.at) {
            let mut key = "";
            let found = document.children(parent).enumerate().find(|(index, at)| {
                if index % 2 == 0 {
                    key = document.scalar(document.resolve(*at)).unwrap_or_default();
                }
                document.end(*at) > self.at
            });
            let Some((index, child)) = found else { break };
            match parent.map(|at| document.shape(at)) {
                Some(Shape::Map) => path += &format!("{}{key:.130}", if path.is_empty() { "" } else { "." }),
                Some(_) => path += &format!("[{index}]"),
                None => {}
            }
            parent = Some(child);
        }
        if path.is_empty() { "the top level".to_owned() } else { path }
    }

    /// Says where in the document `cause` arose, unless it says so already, and keeps its kind.
    pub fn locate(&self, cause: Error) -> Error {
        let (name, line) = (self.document.name, self.document.line(self.at));
        if cause.message.trim_start_matches("invalid ").starts_with(&format!("{name} at ")) {
            return cause;
        }
        let located = Error { message: format!("{name} at {} (line {line}): {cause}", self.path()), ..cause };
        let is_comment = self.bare().is_some_and(|text| text.contains("//") || text.contains("/*"));
        if is_comment { located.hint(COMMENTS) } else { located }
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
        let found = match (self.shape(), self.document.scalar(self.at)) {
            _ if self.is_null() => "nothing".to_owned(),
            (Shape::Text, Some(text)) => format!("the string {}", quoted(text)),
            (_, Some(text)) => format!("{text:.100}"),
            (Shape::List, None) => "a list".to_owned(),
            (_, None) => "an object".to_owned(),
        };
        self.invalid(format!("expected {what}, found {found}"))
    }

    pub fn is_map(&self) -> bool {
        self.shape() == Shape::Map
    }

    pub fn is_null(&self) -> bool {
        self.document.is_null(self.at)
    }

    pub fn text(&self) -> Result<&'a str> {
        self.document.scalar(self.at).filter(|_| !self.is_null()).ok_or_else(|| self.expected("a string"))
    }

    /// This node's text, through `parse`.
    pub fn parse<T>(&self, parse: impl FnOnce(&'a str) -> Result<T>) -> Result<T> {
        parse(self.text()?).map_err(|cause| self.reject(cause))
    }

    pub fn as_bool(&self) -> Option<bool> {
        self.bare()?.to_ascii_lowercase().parse().ok()
    }

    pub fn bool(&self) -> Result<bool> {
        self.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// A whole number from `least` up.
    pub fn count(&self, least: i32) -> Result<i32> {
        self.bare()
            .and_then(|text| text.parse().ok())
            .filter(|number| *number >= least)
            .ok_or_else(|| self.expected(format!("a whole number from {least} to {}", i32::MAX)))
    }

    pub fn list(&self) -> Result<impl Iterator<Item = Self> + use<'a>> {
        if self.shape() == Shape::List { Ok(self.children()) } else { Err(self.expected("a list")) }
    }

    /// A list, or one value that stands for a list of one.
    pub fn one_or_more(&self) -> impl Iterator<Item = Self> + use<'a> {
        let is_list = self.shape() == Shape::List;
        is_list.then(|| self.children()).into_iter().flatten().chain((!is_list).then_some(*self))
    }

    /// The entries of a map, as (key, place of the key, place of the value).
    fn pairs(&self) -> Result<impl Iterator<Item = Result<(&'a str, Self, Self)>> + use<'a>> {
        if !self.is_map() {
            return Err(self.expected("an object"));
        }
        let (map, mut children) = (*self, self.children());
        Ok(std::iter::from_fn(move || children.next().zip(children.next())).map(
            move |(key, value)| match key.document.scalar(key.at) {
                None => Err(map.invalid("expected each key to be a string")),
                Some("<<") if key.bare().is_some() => {
                    Err(key.reject(error!(Invalid, "YAML merge keys (<<) are not supported").hint(
                        "Write the keys out, or use \"inherits\". An alias can stand for a whole value.",
                    )))
                }
                Some(text) => Ok((text, key, value)),
            },
        ))
    }

    /// The same, for a map whose keys are names. Two that fold alike are refused.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self, Self)>> {
        let (mut seen, mut read) = (FxHashMap::default(), Vec::new());
        for pair in self.pairs()? {
            let (key, key_place, value) = pair?;
            limits::MAP_KEYS.check(read.len() + 1).map_err(|e| self.reject(e))?;
            if let Some(earlier) = seen.insert(fold(key), key) {
                return Err(key_place.reject(names::repeated("key", key, earlier)));
            }
            read.push((key, key_place, value));
        }
        Ok(read)
    }

    /// The value of one key, in a map that may have any.
    pub fn entry(&self, key: &str) -> Result<Option<Self>> {
        let mut found = None;
        for pair in self.pairs()? {
            let (name, key_place, value) = pair?;
            if name == key && found.replace(value).is_some() {
                return Err(key_place.reject(names::repeated("key", key, key)));
            }
        }
        Ok(found)
    }

    /// A map that may have only the `known` keys. A null stands for an empty map.
    pub fn fields(&self, known: &[&'static str]) -> Result<Fields<'a>> {
        let mut entries = Vec::<(&str, Self)>::new();
        for pair in (!self.is_null()).then(|| self.pairs()).transpose()?.into_iter().flatten() {
            let (key, key_place, value) = pair?;
            if let Some((earlier, _)) = entries.iter().find(|(earlier, _)| names::same(earlier, key)) {
                return Err(key_place.reject(names::repeated("key", key, earlier)));
            }
            let Some(name) = known.iter().find(|name| **name == key.trim()) else {
                let unknown = error!(Invalid, "unknown key {}", quoted(key))
                    .detail(format!("The keys allowed here are {}.", known.join(", ")));
                return Err(key_place.reject(unknown.suggest(key, known.iter().copied())));
            };
            entries.push((*name, value));
        }
        Ok(Fields { place: *self, entries })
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
    pub fn items(&self, key: &str) -> Result<impl Iterator<Item = Place<'a>> + use<'a>> {
        Ok(self.read(key, Place::list)?.into_iter().flatten())
    }
}
