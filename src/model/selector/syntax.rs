//! Reading and printing selectors.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;

use super::{Bound, Operand, Selector, Term, Test};
use crate::error::{Error, Result};
use crate::interrupt;
use crate::model::decimal::Decimal;
use crate::model::names::syntax_error;

pub(super) fn terms(text: &str) -> Result<Vec<Term>> {
    Parser { text, at: 0 }.terms()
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

    /// What follows `<` or `>`.
    fn bound(&mut self, side: Ordering) -> Result<Test> {
        let (is_inclusive, start, limit) = (self.eat("="), self.at, self.word(is_value_char));
        let is_decimal = is_inclusive || limit.contains('.');
        let test = match is_decimal {
            true => Decimal::read(limit)
                .map(|_| Test::Within(Bound { side, is_inclusive, limit: limit.to_owned() })),
            false => limit.parse().ok().map(if side.is_gt() { Test::Greater } else { Test::Less }),
        };
        test.ok_or_else(|| {
            self.at = start;
            self.expected(if is_decimal {
                "a number such as 12 or 0.5"
            } else {
                "a whole number of up to 64 bits"
            })
        })
    }

    fn element(&mut self) -> Result<Operand> {
        if self.rest().starts_with(|c| c == '"' || is_value_char(c)) {
            self.operand()
        } else {
            Err(self.expected("a value"))
        }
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
            self.bound(Ordering::Greater)?
        } else if self.eat("<") {
            self.bound(Ordering::Less)?
        } else {
            let start = self.at;
            match self.word(is_key_char) {
                "in" => Test::In(self.operands()?),
                "notin" => Test::NotIn(self.operands()?),
                "has" => Test::Has(self.element()?),
                "like" => {
                    Test::Like(self.quoted()?.ok_or_else(|| self.expected("a pattern in double quotes"))?)
                }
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

pub(super) fn joined<T: ToString>(items: &[T]) -> String {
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
            Test::Within(Bound { side, is_inclusive, limit }) => {
                write!(
                    f,
                    "{key}{}{}{limit}",
                    if side.is_gt() { '>' } else { '<' },
                    if *is_inclusive { "=" } else { "" }
                )
            }
            Test::Has(element) => write!(f, "{key} has {element}"),
            Test::Like(pattern) => write!(f, "{key} like {}", spelled(pattern, false)),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
