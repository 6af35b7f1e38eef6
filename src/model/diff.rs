//! What changes between two models, one line for each change.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::Model;
use super::names::fold;
use crate::interrupt::Polling;

pub fn changes(old: &Model, new: &Model) -> Vec<String> {
    let (before, after) = (old.export(), new.export());
    let mut lines = Vec::new();
    section("scope type", &before["scopes"], &after["scopes"], &mut lines);

    let declared = |model: &Model| -> BTreeSet<String> {
        let names = model
            .permissions
            .all()
            .iter()
            .polling()
            .map(|p| format!("permission {}", model.permissions.name(*p)));
        names.collect()
    };
    let empty_resources = |document: &Value| -> BTreeSet<String> {
        let empty = entries(&document["permissions"]).filter(|(_, actions)| items(actions).is_empty());
        empty.map(|(name, _)| format!("empty resource {name}")).collect()
    };
    for (was, is) in [(declared(old), declared(new)), (empty_resources(&before), empty_resources(&after))] {
        lines.extend(is.difference(&was).map(|name| format!("add {name}")));
        lines.extend(was.difference(&is).map(|name| format!("drop {name}")));
    }

    section("role", &before["roles"], &after["roles"], &mut lines);
    for name in ["administration", "rules"] {
        lines.extend(
            fields(&before[name], &after[name]).into_iter().map(|change| format!("change {name}: {change}")),
        );
    }
    lines
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten().polling()
}

fn items(list: &Value) -> BTreeSet<String> {
    list.as_array().into_iter().flatten().polling().map(describe).collect()
}

fn describe(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Object(_) => {
            format!("{} where {}", describe(&value["permission"]), describe(&value["selector"]))
        }
        other => other.to_string(),
    }
}

fn section(what: &str, before: &Value, after: &Value, lines: &mut Vec<String>) {
    let mut dropped: BTreeMap<_, _> =
        entries(before).map(|(name, value)| (fold(name), (name, value))).collect();
    for (name, is) in entries(after) {
        let Some((old_name, was)) = dropped.remove(&fold(name)) else {
            lines.push(format!("add {what} {name}"));
            continue;
        };
        if old_name != name {
            lines.push(format!("respell {what} {old_name} as {name}"));
        }
        lines.extend(fields(was, is).into_iter().map(|change| format!("change {what} {name}: {change}")));
    }
    lines.extend(dropped.values().map(|(name, _)| format!("drop {what} {name}")));
}

fn fields(before: &Value, after: &Value) -> Vec<String> {
    let keys: BTreeSet<&String> = entries(before).chain(entries(after)).map(|(key, _)| key).collect();
    let mut changes = Vec::new();
    for key in keys.into_iter().filter(|key| before[key] != after[key]) {
        let (was, is) = (&before[key], &after[key]);
        // Leaving out `at` or `parent` does not mean an empty list, so they change as a whole.
        if (was.is_array() || is.is_array()) && key != "at" && key != "parent" {
            let (was, is) = (items(was), items(is));
            changes.extend(is.difference(&was).map(|item| format!("add {item} to {key}")));
            changes.extend(was.difference(&is).map(|item| format!("remove {item} from {key}")));
        } else if is.is_null() {
            changes.push(format!("unset {key}"));
        } else {
            changes.push(format!("set {key} to {}", describe(is)));
        }
    }
    changes
}
