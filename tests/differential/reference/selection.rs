//! What a selector means to the reference evaluator.

use std::collections::BTreeMap;

use serde_json::Value as Json;

/// Each is text, or an array of text.
pub type Labels = BTreeMap<String, Json>;
/// Every term must hold. No terms is no selector.
pub type Selector = Vec<Term>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Text(&'static str),
    ActingUser,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    In(&'static str, Vec<Value>),
    NotIn(&'static str, Vec<Value>),
    Present(&'static str),
    Absent(&'static str),
    Greater(&'static str, i64),
    Less(&'static str, i64),
    /// A key, an operator and a bound that compare decimals.
    Decimal(&'static str, &'static str, &'static str),
    Has(&'static str, Value),
    Like(&'static str, &'static str),
}

fn is_like(text: &[u8], pattern: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|skipped| is_like(&text[skipped..], rest)),
        [first, rest @ ..] => text.first() == Some(first) && is_like(&text[1..], rest),
    }
}

fn holds(term: &Term, labels: &Labels, user: &str) -> bool {
    let is = |label: &Json, value: &Value| label == if let Value::Text(text) = value { *text } else { user };
    let listed = |key: &str, values: &[Value]| {
        labels.get(key).is_some_and(|label| values.iter().any(|value| is(label, value)))
    };
    let (text, list) = (|key: &str| labels.get(key)?.as_str(), |key: &str| labels.get(key)?.as_array());
    let whole = |key: &str| text(key)?.parse::<i64>().ok();
    match term {
        Term::In(key, values) => listed(key, values),
        Term::NotIn(key, values) => list(key).is_none() && !listed(key, values),
        Term::Present(key) => text(key).is_some(),
        Term::Absent(key) => !labels.contains_key(*key),
        Term::Greater(key, bound) => whole(key).is_some_and(|number| number > *bound),
        Term::Less(key, bound) => whole(key).is_some_and(|number| number < *bound),
        Term::Decimal(key, operator, bound) => {
            let (bound, number) = (bound.parse::<f64>().expect("a number"), text(key).map(str::parse::<f64>));
            number.and_then(Result::ok).is_some_and(|number| {
                operator.contains(if number < bound {
                    '<'
                } else if number > bound {
                    '>'
                } else {
                    '='
                })
            })
        }
        Term::Has(key, value) => list(key).is_some_and(|items| items.iter().any(|item| is(item, value))),
        Term::Like(key, pattern) => {
            text(key).is_some_and(|text| is_like(text.as_bytes(), pattern.as_bytes()))
        }
    }
}

pub fn selects(selector: &Selector, labels: Option<&Labels>, user: &str) -> bool {
    selector.iter().all(|term| labels.is_some_and(|labels| holds(term, labels, user)))
}
