//! The stored model, which each backend reads before its first check.
//!
//! Nearly all of a large one is its roles' lists of permissions. Those are read straight into rules, and only the rest
//! becomes a [`Document`]. A *packed* one has each distinct rule once, and its roles list runs of those.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::Model;
use super::document::Document;
use super::permission::Permissions;
use super::role::{Owner, Rule};
use crate::error::{Error, Result, error};
use crate::interrupt::Polling;

type Fields<'a> = BTreeMap<&'a str, &'a RawValue>;

/// A key that a later release adds is refused, and not passed over: it may take access away.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Top<'a> {
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    scopes: Option<&'a RawValue>,
    #[serde(borrow)]
    permissions: &'a RawValue,
    #[serde(borrow)]
    roles: BTreeMap<String, Fields<'a>>,
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    administration: Option<&'a RawValue>,
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    rules: Option<&'a RawValue>,
    #[serde(borrow, skip_serializing)]
    distinct_rules: Option<&'a RawValue>,
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    error!(State, "the stored model cannot be read: {cause}")
}

fn read_rules(list: &RawValue, permissions: &Permissions, owner: &Owner<'_>) -> Result<Vec<Rule>> {
    // This fails for a list that has a selector, or a name with an escape.
    let Ok(names) = serde_json::from_str::<Vec<&str>>(list.get()) else {
        let document = Document::stored("model", list.get())?;
        return document.root()?.list()?.map(|place| Rule::read(&place, permissions, owner)).collect();
    };
    let (mut rules, mut last) = (Vec::with_capacity(names.len()), None);
    for name in names.into_iter().polling() {
        last = permissions.find_after(last, name);
        let pattern = last.map_or_else(|| permissions.pattern(name), |exact| Ok(exact.pattern()))?;
        rules.push(Rule { pattern, selector: None });
    }
    Ok(rules)
}

/// `runs` is text such as `0-6 9-9`.
fn unpack_rules(runs: &RawValue, distinct: &[Rule]) -> Result<Vec<Rule>> {
    let (runs, mut rules): (&str, _) = (serde_json::from_str(runs.get()).map_err(damaged)?, Vec::new());
    for run in runs.split_ascii_whitespace().polling() {
        let found = run
            .split_once('-')
            .and_then(|(first, last)| distinct.get(first.parse().ok()?..=last.parse().ok()?));
        rules.extend_from_slice(found.ok_or_else(|| damaged(format!("it has no rules {run}")))?);
    }
    Ok(rules)
}

/// Packs what [`Model::export`] gave.
pub fn pack(mut document: Value) -> Value {
    let roles = document["roles"].as_object_mut().into_iter().flat_map(|roles| roles.values_mut());
    let lists: Vec<&mut Value> = roles.filter_map(|role| role.get_mut("permissions")).collect();
    let rules_of = |list: &Value| {
        list.as_array().into_iter().flatten().polling().map(Value::to_string).collect::<Vec<_>>()
    };
    let mut distinct = BTreeMap::new();
    for list in &lists {
        distinct.extend(
            rules_of(list)
                .into_iter()
                .zip(list.as_array().into_iter().flatten().map(|rule| (0, rule.clone()))),
        );
    }
    distinct.values_mut().zip(0..).for_each(|((place, _), number)| *place = number);
    for list in lists {
        let places: Vec<usize> = rules_of(list).iter().map(|rule| distinct[rule].0).collect();
        let runs =
            places.chunk_by(|a, b| a + 1 == *b).map(|run| format!("{}-{}", run[0], run[run.len() - 1]));
        *list = runs.collect::<Vec<_>>().join(" ").into();
    }
    document["distinct_rules"] = distinct.into_values().map(|(_, rule)| rule).collect();
    document
}

impl Model {
    /// `text` is what [`Model::export`] gave, in this release or an earlier one, packed or not.
    pub fn stored(text: &str) -> Result<Self> {
        let mut top: Top<'_> = serde_json::from_str(text).map_err(damaged)?;
        let lists = top
            .roles
            .iter_mut()
            .polling()
            .filter_map(|(name, fields)| Some((name.clone(), fields.remove("permissions")?)));
        let lists: BTreeMap<String, &RawValue> = lists.collect();
        let rest = serde_json::to_string(&top).map_err(damaged)?;
        let (packed, distinct) = (top.distinct_rules, OnceCell::new());
        drop(top);
        Self::read_with(&Document::stored("model", &rest)?, &|role, permissions, owner| {
            let list = lists.get(role)?;
            let Some(packed) = packed else { return Some(read_rules(list, permissions, owner)) };
            let distinct = distinct.get_or_init(|| read_rules(packed, permissions, owner));
            Some(distinct.as_ref().map_err(Error::clone).and_then(|distinct| unpack_rules(list, distinct)))
        })
    }
}
