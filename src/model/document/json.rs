//! Reading JSON into a [`Document`].

use std::cell::Cell;
use std::{fmt, io};

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::{Document, Shape, malformed};
use crate::error::{Error, Result};
use crate::interrupt;

/// How far serde_json has read.
#[derive(Default)]
struct Progress {
    /// The newlines before the last byte.
    newlines: Cell<usize>,
    last_byte: Cell<u8>,
    /// An error of our own, which serde can only carry as text.
    refusal: Cell<Option<Error>>,
}

pub fn read(document: &mut Document, text: &str) -> Result<()> {
    let progress = Progress::default();
    let mut source = ByteByByte { rest: text.trim_end().as_bytes(), progress: &progress };
    while !source.rest.is_empty() {
        let lines_before = progress.newlines.get();
        let builder = Builder { document, progress: &progress, depth: 0 };
        builder.deserialize(&mut serde_json::Deserializer::from_reader(&mut source)).map_err(|cause| {
            progress.refusal.take().unwrap_or_else(|| {
                let (described, found) = (cause.to_string(), char::from(progress.last_byte.get()));
                let problem = described.split(" at line ").next().unwrap_or_default();
                let found = (!cause.is_eof() && !problem.contains("escape")).then_some(found);
                malformed("JSON", (cause.line() + lines_before, cause.column()), found, problem)
            })
        })?;
    }
    Ok(())
}

/// Hands serde_json one byte at a time, so that each node's line is known.
struct ByteByByte<'a> {
    rest: &'a [u8],
    progress: &'a Progress,
}

impl io::Read for ByteByByte<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some((&byte, rest)), Some(slot)) = (self.rest.split_first(), buffer.first_mut()) else {
            return Ok(0);
        };
        if rest.len().is_multiple_of(4096) {
            interrupt::poll();
        }
        let Progress { newlines, last_byte, .. } = self.progress;
        newlines.set(newlines.get() + usize::from(last_byte.replace(byte) == b'\n'));
        (self.rest, *slot) = (rest, byte);
        Ok(1)
    }
}

struct Builder<'a> {
    document: &'a mut Document,
    progress: &'a Progress,
    depth: usize,
}

type Outcome<T, E> = std::result::Result<T, E>;

impl Builder<'_> {
    /// Adds a node at the present line.
    fn add<E: de::Error>(
        &mut self,
        add: impl FnOnce(&mut Document, usize) -> Result<usize>,
    ) -> Outcome<usize, E> {
        add(self.document, self.progress.newlines.get() + 1).map_err(|refusal| {
            self.progress.refusal.set(Some(refusal));
            E::custom("refused")
        })
    }

    fn scalar<E: de::Error>(mut self, shape: Shape, text: &str) -> Outcome<(), E> {
        self.add(|document, line| document.add_scalar(shape, line, text)).map(drop)
    }

    /// `child` reads one item or entry, and says whether there was one.
    fn parent<E: de::Error>(
        mut self,
        shape: Shape,
        mut child: impl FnMut(&mut Self) -> Outcome<bool, E>,
    ) -> Outcome<(), E> {
        let depth = self.depth;
        let at = self.add(|document, line| document.open(shape, line, depth))?;
        while child(&mut self)? {}
        self.document.close(at);
        Ok(())
    }

    fn inner(&mut self) -> Builder<'_> {
        Builder { document: self.document, progress: self.progress, depth: self.depth + 1 }
    }
}

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, source: D) -> Outcome<(), D::Error> {
        source.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E: de::Error>(self) -> Outcome<(), E> {
        self.scalar(Shape::Bare, "null")
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Outcome<(), E> {
        self.scalar(Shape::Bare, &value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Outcome<(), E> {
        self.scalar(Shape::Bare, &value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Outcome<(), E> {
        self.scalar(Shape::Bare, &value.to_string())
    }

    /// A huge or a tiny number keeps its exponent, so that it stays short.
    fn visit_f64<E: de::Error>(self, value: f64) -> Outcome<(), E> {
        self.scalar(Shape::Bare, format!("{value:?}").trim_end_matches(".0"))
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Outcome<(), E> {
        self.scalar(Shape::Text, value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Outcome<(), A::Error> {
        self.parent(Shape::List, |list| Ok(source.next_element_seed(list.inner())?.is_some()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Outcome<(), A::Error> {
        self.parent(Shape::Map, |map| match source.next_key_seed(map.inner())? {
            Some(()) => source.next_value_seed(map.inner()).map(|()| true),
            None => Ok(false),
        })
    }
}
