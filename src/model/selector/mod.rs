//! Label selectors: Kubernetes' grammar and meaning, plus quoted text, `self`, decimals, arrays and patterns.

mod syntax;

use std::borrow::Cow;
use std::cell::OnceCell;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use super::decimal::Decimal;
use super::limits;
use super::scope::{Id, uuid_text};
use crate::error::Result;
use syntax::joined;

/// One or more terms, all of which must hold.
#[derive(Clone, Debug)]
pub struct Selector {
    /// As it prints, and is stored.
    text: Box<str>,
    /// About how much memory it takes once it is used.
    bytes: usize,
    /// These can take forty times the memory of the text, so they are made only when a row is tested.
    terms: OnceCell<Vec<Term>>,
}

impl PartialEq for Selector {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Selector {}

impl Hash for Selector {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub key: String,
    pub test: Test,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Test {
    In(Vec<Operand>),
    NotIn(Vec<Operand>),
    Exists,
    Missing,
    /// These two hold only for whole numbers.
    Greater(i64),
    Less(i64),
    Within(Bound),
    /// The label is an array with this element.
    Has(Operand),
    /// Each `*` stands for any text.
    Like(String),
}

/// A limit on a decimal number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bound {
    /// On which side of the limit a number has to be.
    pub side: Ordering,
    pub is_inclusive: bool,
    pub limit: String,
}

impl Bound {
    fn compare(&self, number: &str) -> Option<Ordering> {
        Some(Decimal::read(number)?.compare(Decimal::read(&self.limit)?))
    }

    fn admits(&self, number: &str) -> bool {
        self.compare(number).is_some_and(|found| found == self.side || found.is_eq() && self.is_inclusive)
    }

    pub fn implies(&self, wider: &Self) -> bool {
        let is_at_limit = || !self.is_inclusive && wider.compare(&self.limit) == Some(Ordering::Equal);
        self.side == wider.side && (wider.admits(&self.limit) || is_at_limit())
    }
}

pub fn is_like(text: &str, pattern: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(rest) = parts.next().and_then(|first| text.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let middle = rest.strip_suffix(last);
    middle.and_then(|middle| parts.try_fold(middle, |left, part| Some(left.split_once(part)?.1))).is_some()
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operand {
    Text(String),
    /// Bare `self`: the acting user's id.
    Actor,
}

/// What a row has under one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Label<'a> {
    Missing,
    Text(Cow<'a, str>),
    /// These two stand for their text, which is not made for each row.
    Integer(i64),
    Uuid(u128),
    /// An array's scalars, as text. Only `has` holds on it.
    List(Vec<Cow<'a, str>>),
    /// An object. No term holds on it, not even a negative one.
    Nested,
}

impl Label<'_> {
    fn text(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Text(text) => Some(Cow::Borrowed(text)),
            Self::Integer(number) => Some(number.to_string().into()),
            Self::Uuid(uuid) => Some(Id::Uuid(*uuid).to_string().into()),
            Self::Missing | Self::List(_) | Self::Nested => None,
        }
    }

    pub fn json(&self) -> serde_json::Value {
        if let Self::List(items) = self { serde_json::json!(items) } else { serde_json::json!(self.text()) }
    }

    /// Each value in it.
    pub fn texts(&self) -> Vec<Cow<'_, str>> {
        if let Self::List(items) = self { items.clone() } else { Vec::from_iter(self.text()) }
    }
}

impl Operand {
    pub fn resolve<'a>(&'a self, actor: &'a str) -> &'a str {
        match self {
            Self::Text(text) => text,
            Self::Actor => actor,
        }
    }
}

impl Test {
    #[inline]
    pub fn holds(&self, label: &Label<'_>, actor: &str) -> bool {
        let listed = |operands: &[Operand]| {
            let mut texts = operands.iter().map(|operand| operand.resolve(actor));
            match label {
                Label::Text(own) => texts.any(|text| text == own),
                Label::Integer(own) => texts.any(|text| is_printed_as(*own, text)),
                Label::Uuid(own) => {
                    let own = uuid_text(*own);
                    texts.any(|text| text.as_bytes() == own)
                }
                Label::Missing | Label::List(_) | Label::Nested => false,
            }
        };
        let number = || match label {
            Label::Text(text) => text.parse::<i64>().ok(),
            Label::Integer(number) => Some(*number),
            _ => None,
        };
        match self {
            Self::Has(wanted) => {
                matches!(label, Label::List(items) if items.iter().any(|item| item == wanted.resolve(actor)))
            }
            _ if matches!(label, Label::List(_) | Label::Nested) => false,
            Self::Within(bound) => label.text().is_some_and(|number| bound.admits(&number)),
            Self::Like(pattern) => label.text().is_some_and(|text| is_like(&text, pattern)),
            Self::In(operands) => listed(operands),
            Self::NotIn(operands) => !listed(operands),
            Self::Exists => !matches!(label, Label::Missing),
            Self::Missing => matches!(label, Label::Missing),
            Self::Greater(bound) => number().is_some_and(|number| number > *bound),
            Self::Less(bound) => number().is_some_and(|number| number < *bound),
        }
    }
}

/// `007`, `+7` and `-0` read as numbers, but no number prints so.
fn is_printed_as(number: i64, text: &str) -> bool {
    text.parse() == Ok(number) && (text == "0" || !text.trim_start_matches('-').starts_with(['0', '+']))
}

impl Selector {
    pub fn parse(text: &str) -> Result<Self> {
        limits::SELECTOR_BYTES.check(text.len())?;
        let selector = Self::of(&syntax::terms(text)?);
        // The printed form is what is stored, and it has to parse again.
        limits::SELECTOR_BYTES.check(selector.text.len())?;
        Ok(selector)
    }

    pub fn of(terms: &[Term]) -> Self {
        let values = |term: &Term| match &term.test {
            Test::In(operands) | Test::NotIn(operands) => operands.len(),
            _ => 0,
        };
        let text: Box<str> = joined(terms).into();
        let bytes = 128 + 2 * text.len() + terms.iter().map(|term| 112 + 64 * values(term)).sum::<usize>();
        Self { text, bytes, terms: OnceCell::new() }
    }

    #[inline]
    pub fn terms(&self) -> &[Term] {
        // What was printed always parses. If it did not, nothing would match.
        let impossible = |_| vec![Term { key: String::new(), test: Test::In(Vec::new()) }];
        self.terms.get_or_init(|| syntax::terms(&self.text).unwrap_or_else(impossible))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The same text for selectors that differ only in order and repetition.
    pub fn identity(&self) -> String {
        let mut terms = self.clone().terms().to_vec();
        for term in &mut terms {
            if let Test::In(operands) | Test::NotIn(operands) = &mut term.test {
                operands.sort();
                operands.dedup();
            }
        }
        terms.sort();
        terms.dedup();
        joined(&terms)
    }
}
