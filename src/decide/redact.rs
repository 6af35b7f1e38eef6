//! Which keys of a JSON document are sensitive.

use crate::interrupt::Polling;

pub const FILTERED: &str = "[FILTERED]";

/// A key's words are told apart by punctuation and case, so spellings that are all in lower case are listed too.
const BUILT_IN: [&str; 22] = [
    "ip",
    "ipaddr",
    "ipaddress",
    "clientip",
    "realip",
    "remoteip",
    "sourceip",
    "remoteaddr",
    "remoteaddress",
    "forwardedfor",
    "xforwardedfor",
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

/// The letters and digits of a key, each with whether it starts a word. Words are split at punctuation and where the
/// case changes: `clientIPAddress` has three.
fn letters(key: &str) -> impl Iterator<Item = (char, bool)> {
    let (mut chars, mut last) = (key.chars().polling().peekable(), None::<char>);
    std::iter::from_fn(move || {
        loop {
            let c = chars.next()?;
            let before = last.replace(c).filter(|before| before.is_alphanumeric());
            let is_before_lower = chars.peek().is_some_and(|next| next.is_lowercase());
            let starts_word = before.is_none_or(|before| {
                (c.is_uppercase() && (!before.is_uppercase() || is_before_lower))
                    || before.is_numeric() != c.is_numeric()
            });
            if c.is_alphanumeric() {
                return Some((c, starts_word));
            }
        }
    })
}

pub struct Redactor {
    /// Each sensitive key in lower case, with its words run together.
    sensitive: Vec<String>,
    /// The length of the longest, in the plural.
    longest: usize,
}

impl Redactor {
    pub fn new(extra: &[String]) -> Self {
        let run_together = |key: &String| letters(key).flat_map(|(c, _)| c.to_lowercase()).collect();
        let sensitive: Vec<String> =
            BUILT_IN.iter().map(ToString::to_string).chain(extra.iter().map(run_together)).collect();
        Self { longest: sensitive.iter().map(String::len).max().unwrap_or(0) + 2, sensitive }
    }

    /// A key is sensitive when some run of its words spells a sensitive key, or its plural.
    pub fn is_sensitive(&self, key: &str) -> bool {
        let is_spelled = |run: &String| {
            self.sensitive.iter().any(|name| matches!(run.strip_prefix(name.as_str()), Some("" | "s" | "es")))
        };
        // From the start of each recent word up to here.
        let mut runs = Vec::<String>::new();
        for (c, starts_word) in letters(key) {
            if starts_word {
                if runs.iter().any(is_spelled) {
                    return true;
                }
                runs.push(String::new());
            }
            runs.iter_mut().for_each(|run| run.extend(c.to_lowercase()));
            runs.retain(|run| run.len() <= self.longest);
        }
        runs.iter().any(is_spelled)
    }
}
