//! Reading YAML into a [`Document`].

use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, ScanError, Span};
use rustc_hash::FxHashMap;

use super::{Document, Shape, malformed};
use crate::error::{Error, Result, error};
use crate::interrupt::Polling;
use crate::model::limits;

/// What a node comes to, with its aliases written out. An alias counts as that, so it cannot blow a small text up.
#[derive(Clone, Copy, Default)]
struct Extent {
    nodes: usize,
    bytes: usize,
    height: usize,
}

struct Reader<'a, Events> {
    document: &'a mut Document,
    text: &'a str,
    events: Events,
    anchors: FxHashMap<usize, (usize, Extent)>,
    copied: Extent,
}

pub fn read(document: &mut Document, text: &str) -> Result<()> {
    // This parser looks at most 1024 characters ahead. One that reads on to a bracket's end holds all the tokens between.
    let events = Parser::new_from_iter(text.chars().polling());
    let mut reader =
        Reader { document, text, events, anchors: FxHashMap::default(), copied: Extent::default() };
    loop {
        match reader.next()? {
            (Event::StreamEnd { .. }, _) => return Ok(()),
            (Event::DocumentStart { .. }, _) => drop(reader.node(0)?),
            _ => {}
        }
    }
}

impl<'e, Events: Iterator<Item = std::result::Result<(Event<'e>, Span), ScanError>>> Reader<'_, Events> {
    fn next(&mut self) -> Result<(Event<'e>, usize)> {
        match self.events.next() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(cause)) => Err(self.malformed(&cause)),
            None => Err(error!(Invalid, "invalid YAML: it ends too early")),
        }
    }

    fn malformed(&self, cause: &ScanError) -> Error {
        let (line, column) = (cause.marker().line(), cause.marker().col());
        let written = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        let invalid = malformed("YAML", (line, column + 1), written.chars().nth(column), &cause.info());
        match cause.kind() {
            ErrorKind::RecursionLimitExceeded => limits::DOCUMENT_DEPTH.exceeded(),
            _ if invalid.hint.is_none() && (written.contains("// ") || written.contains("/*")) => {
                invalid.hint(super::COMMENTS)
            }
            _ => invalid,
        }
    }

    /// Reads the next node. `None` is the end of the enclosing list or map.
    fn node(&mut self, depth: usize) -> Result<Option<Extent>> {
        let ((event, line), at) = (self.next()?, self.document.nodes.len());
        let (extent, anchor) = match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let shape = if matches!(style, ScalarStyle::Plain { .. }) && tag.is_none() {
                    Shape::Bare
                } else {
                    Shape::Text
                };
                self.document.add_scalar(shape, line, &value)?;
                (Extent { nodes: 1, bytes: value.len(), height: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id, .. } => (self.parent(Shape::List, line, depth)?, anchor_id),
            Event::MappingStart { anchor_id, .. } => (self.parent(Shape::Map, line, depth)?, anchor_id),
            Event::Alias { anchor_id, .. } => (self.alias(anchor_id, line, depth)?, 0),
            _ => return Ok(None),
        };
        if anchor != 0 {
            limits::ANCHORS.check(self.anchors.len() + 1)?;
            self.anchors.insert(anchor, (at, extent));
        }
        Ok(Some(extent))
    }

    fn parent(&mut self, shape: Shape, line: usize, depth: usize) -> Result<Extent> {
        let (at, mut whole) =
            (self.document.open(shape, line, depth)?, Extent { nodes: 1, bytes: 0, height: 1 });
        while let Some(child) = self.node(depth + 1)? {
            whole.nodes += child.nodes;
            whole.bytes += child.bytes;
            whole.height = whole.height.max(child.height + 1);
        }
        self.document.close(at);
        Ok(whole)
    }

    fn alias(&mut self, anchor: usize, line: usize, depth: usize) -> Result<Extent> {
        let inside_itself = || error!(Invalid, "invalid YAML at line {line}: alias inside itself");
        let (target, extent) = *self.anchors.get(&anchor).ok_or_else(inside_itself)?;
        self.copied.nodes += extent.nodes;
        self.copied.bytes += extent.bytes;
        limits::DOCUMENT_DEPTH.check(depth + extent.height)?;
        limits::DOCUMENT_NODES.check(self.document.nodes.len() + self.copied.nodes)?;
        limits::ALIAS_BYTES.check(self.copied.bytes)?;
        self.document.add(Shape::Alias, line, target, target).map(|_| extent)
    }
}
