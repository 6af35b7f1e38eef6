//! JSON and YAML text as one tree that remembers lines and repeated keys.
//!
//! The nodes lie in one list, each before its children, so that a tree takes few bytes for each byte of its text.

mod json;
mod yaml;

use super::limits;
use crate::error::{Error, Result, error};
use crate::interrupt;

pub(super) const COMMENTS: &str = "JSON has no comments, and in YAML a comment starts with #.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A quoted string.
    Text,
    /// A JSON literal or an unquoted YAML scalar. The reader decides what it means, so a role may be called `no`.
    Bare,
    List,
    /// Its children are keys and values, by turns.
    Map,
    /// It stands for an earlier node.
    Alias,
}

#[derive(Clone, Copy)]
struct Node {
    line: u32,
    /// For a scalar, its bytes of `text`. For a list or a map, the nodes below it. For an alias, its target.
    from: u32,
    to: u32,
}

/// Text that holds any number of documents.
pub struct Document {
    /// What it is, for messages: "model" or "manifest".
    pub name: &'static str,
    nodes: Vec<Node>,
    shapes: Vec<Shape>,
    text: String,
    /// Whether it is new input. What was stored once has to open, whatever the limits are now.
    is_input: bool,
}

impl Document {
    /// Text that opens as JSON does must be valid JSON. Any other is YAML.
    pub fn parse(name: &'static str, text: &str) -> Result<Self> {
        limits::DOCUMENT_BYTES.check(text.len())?;
        let text = text.trim_start_matches('\u{feff}');
        if text.trim_start().starts_with('/') {
            return Err(error!(Invalid, "invalid document: it starts with \"/\", and JSON has no comments")
                .hint("Remove the comment. Pass the text itself, not a file's name."));
        }
        let opening = text.trim_start_matches(|c: char| c == '[' || c.is_whitespace());
        let is_json =
            opening.strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with(['"', '}', '/']))
                && !text
                    .split("\n---")
                    .skip(1)
                    .any(|rest| rest.lines().next().is_none_or(|end| end.trim().is_empty()));
        let mut document = Self::new(name, true);
        let read = if is_json { json::read(&mut document, text) } else { yaml::read(&mut document, text) };
        read.map(|()| document).map_err(|cause| match text.find('\u{a0}') {
            Some(at) => {
                let line = text[..at].matches('\n').count() + 1;
                cause.hint(format!("Line {line} has a no-break space, which does not count as a space."))
            }
            None => cause,
        })
    }

    /// An argument of type `jsonb`.
    pub fn parse_json(name: &'static str, text: &str) -> Result<Self> {
        limits::DOCUMENT_BYTES.check(text.len())?;
        let mut document = Self::new(name, true);
        json::read(&mut document, text).map(|()| document)
    }

    /// JSON that this extension wrote.
    pub fn stored(name: &'static str, text: &str) -> Result<Self> {
        let mut document = Self::new(name, false);
        json::read(&mut document, text).map(|()| document)
    }

    fn new(name: &'static str, is_input: bool) -> Self {
        Self { name, nodes: Vec::new(), shapes: Vec::new(), text: String::new(), is_input }
    }

    fn add(&mut self, shape: Shape, line: usize, from: usize, to: usize) -> Result<usize> {
        interrupt::poll();
        if self.is_input {
            limits::DOCUMENT_NODES.check(self.nodes.len() + 1)?;
        }
        self.nodes.push(Node { line: line as u32, from: from as u32, to: to as u32 });
        self.shapes.push(shape);
        Ok(self.nodes.len() - 1)
    }

    fn add_scalar(&mut self, shape: Shape, line: usize, text: &str) -> Result<usize> {
        if text.contains('\0') {
            return Err(error!(
                Invalid,
                "invalid {} at line {line}: text cannot hold a NUL character", self.name
            ));
        }
        self.text.push_str(text);
        self.add(shape, line, self.text.len() - text.len(), self.text.len())
    }

    /// Starts a list or a map. The nodes that are added before [`Document::close`] are below it.
    fn open(&mut self, shape: Shape, line: usize, depth: usize) -> Result<usize> {
        limits::DOCUMENT_DEPTH.check(depth + 1)?;
        self.add(shape, line, self.nodes.len() + 1, self.nodes.len() + 1)
    }

    fn close(&mut self, at: usize) {
        self.nodes[at].to = self.nodes.len() as u32;
    }

    pub(super) fn shape(&self, at: usize) -> Shape {
        self.shapes[at]
    }

    pub(super) fn line(&self, at: usize) -> u32 {
        self.nodes[at].line
    }

    pub(super) fn scalar(&self, at: usize) -> Option<&str> {
        let Node { from, to, .. } = self.nodes[at];
        matches!(self.shapes[at], Shape::Text | Shape::Bare).then(|| &self.text[from as usize..to as usize])
    }

    pub(super) fn is_null(&self, at: usize) -> bool {
        self.shapes[at] == Shape::Bare && matches!(self.scalar(at), Some("" | "~" | "null" | "Null" | "NULL"))
    }

    /// The first node after this one and all below it.
    pub(super) fn end(&self, at: usize) -> usize {
        if matches!(self.shapes[at], Shape::List | Shape::Map) { self.nodes[at].to as usize } else { at + 1 }
    }

    /// The node itself, or what an alias stands for.
    pub(super) fn resolve(&self, at: usize) -> usize {
        if self.shapes[at] == Shape::Alias { self.nodes[at].from as usize } else { at }
    }

    /// The nodes directly below a list or a map, or with `None` the top of each document.
    pub(super) fn children(&self, parent: Option<usize>) -> impl Iterator<Item = usize> {
        let (mut next, end) = parent.map_or((0, self.nodes.len()), |at| (at + 1, self.end(at)));
        std::iter::from_fn(move || {
            interrupt::poll();
            (next < end).then(|| {
                let after = self.end(next);
                std::mem::replace(&mut next, after)
            })
        })
    }
}

/// A syntax error. `found` is the character there.
fn malformed(format: &str, (line, column): (usize, usize), found: Option<char>, problem: &str) -> Error {
    let invalid =
        |problem: &str| error!(Invalid, "invalid {format} at line {line}, column {column}: {problem}");
    match (format, found) {
        ("YAML", Some('*')) => invalid("an unquoted * starts an alias, and no anchor has this name")
            .hint("Put a wildcard in quotes: \"*\" or \"*.read\"."),
        (_, Some('*')) => invalid("an unquoted * is no value").hint("Put a wildcard in quotes: \"*\"."),
        ("JSON", Some('/' | '#')) => {
            invalid("JSON has no comments").hint("Remove the comment, or write YAML.")
        }
        _ => invalid(problem),
    }
}
