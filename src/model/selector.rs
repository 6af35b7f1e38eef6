//! Label selectors: Kubernetes' grammar and meaning, plus quoted text and `self`.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;
use std::hash::{Hash, Hasher};

use super::limits;
use super::names::syntax_error;
use super::scope::uuid_text;
use crate::error::{Error, Result};
use crate::interrupt;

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
    Greater(i64),
    Less(i64),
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
    /// An array or an object. No term holds on it, not even a negative one.
    Nested,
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
                Label::Missing | Label::Nested => false,
            }
        };
        let number = || match label {
            Label::Text(text) => text.parse::<i64>().ok(),
            Label::Integer(number) => Some(*number),
            _ => None,
        };
        match self {
            _ if matches!(label, Label::Nested) => false,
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
        let selector = Self::of(&Parser { text, at: 0 }.terms()?);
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
        self.terms.get_or_init(|| Parser { text: &self.text, at: 0 }.terms().unwrap_or_else(impossible))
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

fn is_value_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

fn is_key_char(c: char) -> bool {
    is_value_char(c) || c == '/'
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Parser<'a> {
    fn terms(mut self) -> Result<Vec<Term>> {
        interrupt::poll();
        let mut terms = vec![self.term()?];
        while self.eat(",") {
            terms.push(self.term()?);
        }
        if self.rest().is_empty() { Ok(terms) } else { Err(self.expected("an operator, \",\" or the end")) }
    }

    /// Skips white space, and returns what is left.
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.at..].trim_start();
        self.at = self.text.len() - rest.len();
        rest
    }

    fn eat(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn word(&mut self, allowed: fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let word = &rest[..rest.find(|c| !allowed(c)).unwrap_or(rest.len())];
        self.at += word.len();
        word
    }

    fn expected(&mut self, what: &str) -> Error {
        let found = self.rest().chars().next().map_or("the end".to_owned(), |c| format!("{c:?}"));
        syntax_error("selector", self.text, self.at, &format!("expected {what}, found {found}")).hint(
            "Terms look like env=prod, env in (a,b), !archived or size>3. Put other text in double quotes.",
        )
    }

    fn quoted(&mut self) -> Result<Option<String>> {
        if !self.eat("\"") {
            return Ok(None);
        }
        let mut value = String::new();
        let mut chars = self.text[self.at..].char_indices();
        while let Some((offset, c)) = chars.next() {
            match c {
                '"' => {
                    self.at += offset + 1;
                    return Ok(Some(value));
                }
                '\\' => match chars.next() {
                    Some((_, escaped @ ('"' | '\\'))) => value.push(escaped),
                    _ => {
                        let problem = "a backslash must be followed by a double quote or a backslash";
                        return Err(syntax_error("selector", self.text, self.at + offset, problem));
                    }
                },
                _ => value.push(c),
            }
        }
        Err(syntax_error("selector", self.text, self.at - 1, "this double quote is never closed"))
    }

    fn key(&mut self) -> Result<String> {
        match self.quoted()? {
            Some(key) => Ok(key),
            None => match self.word(is_key_char) {
                "" => Err(self.expected("a label key")),
                key => Ok(key.to_owned()),
            },
        }
    }

    /// As in Kubernetes, a value that is left out is the empty text.
    fn operand(&mut self) -> Result<Operand> {
        Ok(match self.quoted()? {
            Some(text) => Operand::Text(text),
            None => match self.word(is_value_char) {
                "self" => Operand::Actor,
                text => Operand::Text(text.to_owned()),
            },
        })
    }

    fn operands(&mut self) -> Result<Vec<Operand>> {
        if !self.eat("(") {
            return Err(self.expected("\"(\""));
        }
        let mut operands = vec![self.operand()?];
        while self.eat(",") {
            operands.push(self.operand()?);
        }
        if self.eat(")") { Ok(operands) } else { Err(self.expected("\",\" or \")\"")) }
    }

    fn number(&mut self) -> Result<i64> {
        let start = self.at;
        self.word(is_value_char).parse().map_err(|_| {
            self.at = start;
            self.expected("a whole number of up to 64 bits")
        })
    }

    fn term(&mut self) -> Result<Term> {
        if self.eat("!") {
            return Ok(Term { key: self.key()?, test: Test::Missing });
        }
        let key = self.key()?;
        let test = if self.eat("==") || self.eat("=") {
            Test::In(vec![self.operand()?])
        } else if self.eat("!=") {
            Test::NotIn(vec![self.operand()?])
        } else if self.eat(">") {
            Test::Greater(self.number()?)
        } else if self.eat("<") {
            Test::Less(self.number()?)
        } else {
            let start = self.at;
            match self.word(is_key_char) {
                "in" => Test::In(self.operands()?),
                "notin" => Test::NotIn(self.operands()?),
                _ => {
                    self.at = start;
                    Test::Exists
                }
            }
        };
        Ok(Term { key, test })
    }
}

fn spelled(text: &str, bare: bool) -> Cow<'_, str> {
    if bare && !text.is_empty() {
        return Cow::Borrowed(text);
    }
    Cow::Owned(format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")))
}

impl fmt::Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => {
                f.write_str(&spelled(text, text != "self" && text.chars().all(is_value_char)))
            }
            Self::Actor => f.write_str("self"),
        }
    }
}

fn joined<T: ToString>(items: &[T]) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(",")
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = spelled(&self.key, self.key.chars().all(is_key_char));
        match &self.test {
            Test::In(one) if one.len() == 1 => write!(f, "{key}={}", joined(one)),
            Test::NotIn(one) if one.len() == 1 => write!(f, "{key}!={}", joined(one)),
            Test::In(many) => write!(f, "{key} in ({})", joined(many)),
            Test::NotIn(many) => write!(f, "{key} notin ({})", joined(many)),
            Test::Exists => write!(f, "{key}"),
            Test::Missing => write!(f, "!{key}"),
            Test::Greater(bound) => write!(f, "{key}>{bound}"),
            Test::Less(bound) => write!(f, "{key}<{bound}"),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
