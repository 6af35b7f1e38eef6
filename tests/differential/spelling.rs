//! The reference's data, as the extension takes it.

use serde_json::{Value as Json, json};

use crate::reference::{DAWN, NEVER, Role, Selector, Term, Value};
use crate::support::literal;

fn value(value: &Value) -> String {
    match value {
        Value::ActingUser => "self".to_owned(),
        Value::Text(text)
            if !["", "self"].contains(text) && text.chars().all(|c| c.is_ascii_alphanumeric()) =>
        {
            (*text).to_owned()
        }
        Value::Text(text) => format!("\"{text}\""),
    }
}

fn term(term: &Term) -> String {
    let list = |values: &[Value]| values.iter().map(value).collect::<Vec<_>>().join(",");
    match term {
        Term::In("size", values) if values.len() == 1 => format!("size=={}", list(values)),
        Term::In(key, values) if values.len() == 1 => format!("{key}={}", list(values)),
        Term::In(key, values) => format!("{key} in ({})", list(values)),
        Term::NotIn(key, values) if values.len() == 1 => format!("{key}!={}", list(values)),
        Term::NotIn(key, values) => format!("{key} notin ({})", list(values)),
        Term::Present(key) => (*key).to_owned(),
        Term::Absent(key) => format!("!{key}"),
        Term::Greater(key, bound) => format!("{key}>{bound}"),
        Term::Less(key, bound) => format!("{key}<{bound}"),
        Term::Decimal(key, operator, bound) => format!("{key}{operator}{bound}"),
        Term::Has(key, element) => format!("{key} has {}", value(element)),
        Term::Like(key, pattern) => format!("{key} like \"{pattern}\""),
    }
}

pub fn selector(selector: &Selector) -> Option<String> {
    (!selector.is_empty()).then(|| selector.iter().map(term).collect::<Vec<_>>().join(","))
}

pub fn permissions(role: &Role) -> Json {
    let entry = |(pattern, terms): &(String, Selector)| match selector(terms) {
        Some(selector) => json!({"permission": pattern, "selector": selector}),
        None => json!(pattern),
    };
    role.permissions.iter().map(entry).collect()
}

/// A role's entry in the model.
pub fn role(role: &Role) -> Json {
    let mut entry =
        json!({"permissions": permissions(role), "inherits": role.inherits, "implicit": role.implicit});
    if let Some(level) = role.level {
        entry["level"] = json!(level);
    }
    if let Some(required) = &role.requires {
        entry["requires"] = json!(required);
    }
    if role.reaches_private {
        entry["reaches_private"] = json!(true);
    }
    for (key, names) in
        [("except", &role.except), ("excludes", &role.excludes), ("may_grant", &role.may_grant)]
    {
        if !names.is_empty() {
            entry[key] = json!(names);
        }
    }
    if !role.at.is_empty() {
        entry["at"] = json!(role.at);
    }
    entry
}

/// The model's `permissions`.
pub fn declarations(permissions: &[&str]) -> Json {
    let split = || permissions.iter().filter_map(|permission| permission.split_once('.'));
    let actions = |resource| {
        split().filter(|(other, _)| *other == resource).map(|(_, action)| action).collect::<Json>()
    };
    split().map(|(resource, _)| (resource, actions(resource))).collect()
}

pub fn nullable(text: Option<impl AsRef<str>>) -> String {
    text.map_or("NULL".to_owned(), |text| literal(text.as_ref()))
}

pub fn array(items: &[impl AsRef<str>]) -> String {
    format!(
        "ARRAY[{}]::text[]",
        items.iter().map(|item| literal(item.as_ref())).collect::<Vec<_>>().join(", ")
    )
}

/// The same instant throughout a day, so that equal expiries are equal to the server too.
pub fn time(days: i64) -> String {
    if days == NEVER || days == DAWN {
        "NULL".to_owned()
    } else {
        format!("(current_date + {days})::timestamptz")
    }
}
