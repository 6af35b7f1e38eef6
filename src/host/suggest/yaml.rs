//! Writing names into YAML, so that they stay text.

/// Keys, each with its value as YAML.
pub type Arguments = Vec<(&'static str, String)>;

pub fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_.".contains(c))
        && !["null", "true", "false"].contains(&text.to_ascii_lowercase().as_str());
    if is_plain { text.to_owned() } else { serde_json::json!(text).to_string() }
}

pub fn list(items: &[impl AsRef<str>]) -> String {
    format!("[{}]", items.iter().map(|item| scalar(item.as_ref())).collect::<Vec<_>>().join(", "))
}

pub fn map(arguments: &Arguments) -> String {
    format!(
        "{{{}}}",
        arguments.iter().map(|(key, value)| format!("{key}: {value}")).collect::<Vec<_>>().join(", ")
    )
}

pub fn comment(text: &str) -> String {
    format!("# {}", text.replace(|c: char| c.is_control() || c.is_whitespace(), " "))
}
