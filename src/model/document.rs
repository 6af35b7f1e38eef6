//! JSON and YAML text as one tree that remembers lines and repeated keys.

use std::cell::Cell;
use std::{fmt, io};

use rustc_hash::FxHashMap;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::limits;
use crate::error::{Error, Result, error};

#[derive(Clone, Debug)]
pub struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    /// A quoted string.
    Text(String),
    /// A JSON literal or an unquoted YAML scalar. The reader decides what it means, so a role may be
    /// called `no`.
    Bare(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

/// Parses text that holds any number of documents. Text that opens as JSON does must be valid JSON.
pub fn parse(text: &str) -> Result<Vec<Node>> {
    limits::DOCUMENT_BYTES.check(text.len())?;
    let text = text.trim_start_matches('\u{feff}');
    if text.trim_start().starts_with('/') {
        return Err(error!(Invalid, "invalid document: it starts with \"/\"")
            .hint("JSON has no comments. Pass the text itself, not a file's name."));
    }
    let opening = text.trim_start_matches(|c: char| c == '[' || c.is_whitespace());
    let is_json = opening.strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with(['"', '}']));
    let parsed =
        if is_json && !text.lines().any(|line| line.trim_end() == "---") { json(text) } else { yaml(text) };
    parsed.map_err(|cause| match text.lines().position(|line| line.contains('\u{a0}')) {
        Some(at) => {
            cause.hint(format!("Line {} has a no-break space, which does not count as a space.", at + 1))
        }
        None => cause,
    })
}

fn json(text: &str) -> Result<Vec<Node>> {
    let (line, too_deep) = (Cell::new(1), Cell::new(false));
    let mut source = CountLines { rest: text.trim_end().as_bytes(), line: &line, after_newline: false };
    let mut documents = Vec::new();
    while !source.rest.is_empty() {
        let lines_before = line.get() - 1;
        let seed = NodeSeed { line: &line, too_deep: &too_deep, depth: 0 };
        let parsed = seed.deserialize(&mut serde_json::Deserializer::from_reader(&mut source));
        documents.push(parsed.map_err(|cause| match limits::DOCUMENT_DEPTH.check(usize::MAX) {
            Err(limit) if too_deep.get() => limit,
            _ => json_error(&cause, lines_before),
        })?);
    }
    Ok(documents)
}

fn json_error(cause: &serde_json::Error, lines_before: usize) -> Error {
    let described = cause.to_string();
    let problem = described.split(" at line ").next().unwrap_or_default();
    let (line, column) = (cause.line() + lines_before, cause.column());
    error!(Invalid, "invalid JSON at line {line}, column {column}: {problem}")
}

/// Hands serde_json one byte at a time, so `line` is the line of the last byte it has read.
struct CountLines<'a> {
    rest: &'a [u8],
    line: &'a Cell<usize>,
    after_newline: bool,
}

impl io::Read for CountLines<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some((&byte, rest)), Some(slot)) = (self.rest.split_first(), buffer.first_mut()) else {
            return Ok(0);
        };
        self.line.set(self.line.get() + usize::from(self.after_newline));
        (self.rest, self.after_newline, *slot) = (rest, byte == b'\n', byte);
        Ok(1)
    }
}

#[derive(Clone, Copy)]
struct NodeSeed<'a> {
    line: &'a Cell<usize>,
    too_deep: &'a Cell<bool>,
    depth: usize,
}

impl NodeSeed<'_> {
    fn node(self, value: Value) -> Node {
        Node { line: self.line.get(), value }
    }

    fn bare<E>(self, value: impl ToString) -> std::result::Result<Node, E> {
        Ok(self.node(Value::Bare(value.to_string())))
    }

    fn deeper<E: de::Error>(self) -> std::result::Result<Self, E> {
        self.too_deep.set(self.depth >= limits::DOCUMENT_DEPTH.most);
        if self.too_deep.get() {
            Err(E::custom("too deep"))
        } else {
            Ok(Self { depth: self.depth + 1, ..self })
        }
    }
}

impl<'de> DeserializeSeed<'de> for NodeSeed<'_> {
    type Value = Node;

    fn deserialize<D: de::Deserializer<'de>>(self, source: D) -> std::result::Result<Node, D::Error> {
        source.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for NodeSeed<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> std::result::Result<Node, E> {
        self.bare("null")
    }

    fn visit_bool<E>(self, value: bool) -> std::result::Result<Node, E> {
        self.bare(value)
    }

    fn visit_i64<E>(self, value: i64) -> std::result::Result<Node, E> {
        self.bare(value)
    }

    fn visit_u64<E>(self, value: u64) -> std::result::Result<Node, E> {
        self.bare(value)
    }

    fn visit_f64<E>(self, value: f64) -> std::result::Result<Node, E> {
        self.bare(value)
    }

    fn visit_str<E: de::Error>(self, value: &str) -> std::result::Result<Node, E> {
        if value.contains('\0') {
            return Err(E::custom("text cannot hold a NUL character"));
        }
        Ok(self.node(Value::Text(value.to_owned())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> std::result::Result<Node, A::Error> {
        let (line, inner) = (self.line.get(), self.deeper()?);
        let mut items = Vec::new();
        while let Some(item) = source.next_element_seed(inner)? {
            items.push(item);
        }
        Ok(Node { line, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> std::result::Result<Node, A::Error> {
        let (line, inner) = (self.line.get(), self.deeper()?);
        let mut entries = Vec::new();
        while let Some(entry) = source.next_entry_seed(inner, inner)? {
            entries.push(entry);
        }
        Ok(Node { line, value: Value::Map(entries) })
    }
}

fn yaml(text: &str) -> Result<Vec<Node>> {
    let mut reader = Yaml { parser: Parser::new_from_str(text), anchors: FxHashMap::default(), copied: 0 };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::DocumentStart, _) => documents.extend(reader.node(0)?.filter(|node| !node.is_null())),
            _ => {}
        }
    }
}

struct Yaml<'a> {
    parser: Parser<std::str::Chars<'a>>,
    anchors: FxHashMap<usize, Node>,
    copied: usize,
}

impl Yaml<'_> {
    fn next(&mut self) -> Result<(Event, usize)> {
        self.parser.next_token().map(|(event, at)| (event, at.line())).map_err(|cause| {
            let (line, column) = (cause.marker().line(), cause.marker().col() + 1);
            match limits::DOCUMENT_DEPTH.check(usize::MAX) {
                Err(limit) if cause.info().contains("recursion limit") => limit,
                _ => error!(Invalid, "invalid YAML at line {line}, column {column}: {}", cause.info()),
            }
        })
    }

    /// The next node, or `None` at the end of the enclosing list or map.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        limits::DOCUMENT_DEPTH.check(depth)?;
        let (event, line) = self.next()?;
        let (value, anchor) = match event {
            Event::Scalar(text, ..) if text.contains('\0') => {
                return Err(error!(Invalid, "invalid YAML at line {line}: text cannot hold a NUL character"));
            }
            Event::Scalar(text, TScalarStyle::Plain, anchor, None) => (Value::Bare(text), anchor),
            Event::Scalar(text, _, anchor, _) => (Value::Text(text), anchor),
            Event::SequenceStart(anchor, _) => (Value::List(self.children(depth)?), anchor),
            Event::MappingStart(anchor, _) => {
                let mut children = self.children(depth)?.into_iter();
                (Value::Map(std::iter::from_fn(|| children.next().zip(children.next())).collect()), anchor)
            }
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).cloned();
                let node =
                    node.ok_or_else(|| error!(Invalid, "invalid YAML at line {line}: alias inside itself"))?;
                self.charge(&node, depth)?;
                (node.value, 0)
            }
            _ => return Ok(None),
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.charge(&node, depth)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>> {
        std::iter::from_fn(|| self.node(depth + 1).transpose()).collect()
    }

    /// Counts a copy of `node` against the limits, so aliases cannot blow a small text up.
    fn charge(&mut self, node: &Node, depth: usize) -> Result<()> {
        limits::DOCUMENT_DEPTH.check(depth)?;
        self.copied += 8;
        match &node.value {
            Value::Text(text) | Value::Bare(text) => self.copied += text.len(),
            Value::List(items) => items.iter().try_for_each(|item| self.charge(item, depth + 1))?,
            Value::Map(entries) => entries
                .iter()
                .flat_map(|(key, value)| [key, value])
                .try_for_each(|child| self.charge(child, depth + 1))?,
        }
        limits::ALIAS_BYTES.check(self.copied)
    }
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(&self.value, Value::Bare(text) if ["", "~", "null", "Null", "NULL"].contains(&text.as_str()))
    }
}
