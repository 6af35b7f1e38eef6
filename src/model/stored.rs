//! Reading the stored model, which each backend does before its first check.
//!
//! Nearly all of a large one is its roles' lists of permissions. Those are read straight into rules, and only the rest
//! becomes a [`Document`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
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
}

fn damaged(cause: serde_json::Error) -> Error {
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

impl Model {
    /// `text` is what [`Model::export`] gave, in this release or an earlier one.
    pub fn stored(text: &str) -> Result<Self> {
        let mut top: Top<'_> = serde_json::from_str(text).map_err(damaged)?;
        let lists = top
            .roles
            .iter_mut()
            .polling()
            .filter_map(|(name, fields)| Some((name.clone(), fields.remove("permissions")?)));
        let lists: BTreeMap<String, &RawValue> = lists.collect();
        let rest = serde_json::to_string(&top).map_err(damaged)?;
        drop(top);
        Self::read_with(&Document::stored("model", &rest)?, &|role, permissions, owner| {
            lists.get(role).map(|list| read_rules(list, permissions, owner))
        })
    }
}
