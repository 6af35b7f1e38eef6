//! Replacing the values of sensitive keys in a JSON document.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::error::{Result, error};
use crate::model::limits;

pub const FILTERED: &str = "[FILTERED]";

const BUILT_IN: [&str; 16] = [
    "ip",
    "ipaddr",
    "ipaddress",
    "remoteaddr",
    "forwardedfor",
    "sessionid",
    "password",
    "passwordhash",
    "useragent",
    "token",
    "apitoken",
    "accesstoken",
    "secret",
    "apikey",
    "authorization",
    "cookie",
];

/// The lower-case words of a key, split at punctuation and where the case changes: `clientIPAddress` has three.
fn words(key: &str) -> Vec<String> {
    let chars: Vec<char> = key.chars().collect();
    let mut words = vec![String::new()];
    for (at, c) in chars.iter().enumerate() {
        let before = at.checked_sub(1).and_then(|at| chars.get(at));
        let before_lower = chars.get(at + 1).is_some_and(|next| next.is_lowercase());
        let hump = c.is_uppercase() && (before.is_some_and(|before| !before.is_uppercase()) || before_lower);
        if hump || before.is_some_and(|before| before.is_numeric() != c.is_numeric()) || !c.is_alphanumeric()
        {
            words.push(String::new());
        }
        if let Some(word) = words.last_mut().filter(|_| c.is_alphanumeric()) {
            word.extend(c.to_lowercase());
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

pub struct Redactor {
    /// Each sensitive key with its words run together.
    sensitive: Vec<String>,
}

impl Redactor {
    pub fn new(extra: &[String]) -> Self {
        let built_in = BUILT_IN.iter().map(ToString::to_string);
        Self { sensitive: built_in.chain(extra.iter().map(|key| words(key).concat())).collect() }
    }

    /// Filters nothing, and so reads the whole document.
    pub fn without_keys() -> Self {
        Self { sensitive: Vec::new() }
    }

    /// A key is sensitive when some run of its words spells a sensitive key, or its plural.
    pub fn is_sensitive(&self, key: &str) -> bool {
        let words = words(key);
        let longest = self.sensitive.iter().map(String::len).max().unwrap_or(0) + 2;
        (0..words.len()).any(|start| {
            let mut run = String::new();
            words[start..]
                .iter()
                .map_while(|word| {
                    run.push_str(word);
                    let spells =
                        |name: &String| matches!(run.strip_prefix(name.as_str()), Some("" | "s" | "es"));
                    (run.len() <= longest).then(|| self.sensitive.iter().any(spells))
                })
                .any(|spelled| spelled)
        })
    }

    /// Takes and returns JSON text, so numbers keep every digit.
    pub fn redact(&self, json: &str) -> Result<String> {
        self.redact_at(json, 0)
    }

    fn redact_at(&self, json: &str, depth: usize) -> Result<String> {
        limits::DOCUMENT_DEPTH.check(depth)?;
        let invalid = |cause: serde_json::Error| error!(Invalid, "invalid JSON: {cause}");
        let mut parts = Vec::new();
        match json.trim_start().chars().next() {
            Some('{') => {
                for (key, value) in
                    serde_json::from_str::<BTreeMap<String, &RawValue>>(json).map_err(invalid)?
                {
                    let value = match self.is_sensitive(&key) {
                        true => format!("\"{FILTERED}\""),
                        false => self.redact_at(value.get(), depth + 1)?,
                    };
                    parts.push(format!("{}:{value}", serde_json::Value::String(key)));
                }
                Ok(format!("{{{}}}", parts.join(",")))
            }
            Some('[') => {
                for item in serde_json::from_str::<Vec<&RawValue>>(json).map_err(invalid)? {
                    parts.push(self.redact_at(item.get(), depth + 1)?);
                }
                Ok(format!("[{}]", parts.join(",")))
            }
            _ => Ok(json.to_owned()),
        }
    }
}
