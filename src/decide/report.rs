//! An [`Explanation`] as lines for psql, and as JSON.

use serde_json::{Value, json};

use super::explain::{Attempt, Explanation};
use crate::error::listing;
use crate::interrupt::Polling;

impl Explanation {
    pub fn lines(&self) -> Vec<String> {
        let who = self.user.as_deref().unwrap_or("this session");
        let mut lines = vec![format!("may {who} do {} at {}?", self.permission, self.scope)];
        let mut section = |title: &str, items: Vec<String>| {
            if !items.is_empty() {
                lines.push(title.to_owned());
                lines.extend(items.into_iter().polling().map(|item| format!("  {item}")));
            }
        };
        let bullets =
            |items: &[String]| -> Vec<String> { items.iter().map(|item| format!("- {item}")).collect() };
        let or_none = |items: Vec<String>| match items.is_empty() && self.user.is_some() {
            true => vec!["(none)".to_owned()],
            false => items,
        };
        section(
            "labels",
            self.labels
                .iter()
                .flatten()
                .map(|(key, value)| format!("- {key} = {}", value.texts().join(", ")))
                .collect(),
        );
        section("direct bindings", or_none(bullets(&self.direct)));
        section("group memberships", bullets(&self.groups));
        section("sign-in groups that match nothing", bullets(&self.unmatched_groups));
        section("evaluated", self.attempts.iter().flat_map(attempt_lines).collect());
        let misses = self
            .near_misses
            .iter()
            .flat_map(|miss| [format!("- {}", miss.problem), format!("  fix: {}", miss.fix)]);
        section("near misses", misses.collect());
        if !self.roles_that_allow.is_empty() {
            section("roles that would allow it", vec![format!("- {}", listing(&self.roles_that_allow))]);
        }
        section("notes", bullets(&self.notes));
        lines.push(format!("decision: {} ({})", if self.allowed { "ALLOW" } else { "DENY" }, self.reason));
        lines
    }

    pub fn json(&self) -> Value {
        let attempts = self.attempts.iter().polling().map(|attempt| {
            let terms =
                attempt.terms.iter().map(|t| json!({"term": t.term, "holds": t.holds, "found": t.found}));
            json!({
                "binding": attempt.binding,
                "path": attempt.path,
                "rule": attempt.rule,
                "terms": terms.collect::<Value>(),
                "holds": attempt.holds(),
            })
        });
        let misses = self
            .near_misses
            .iter()
            .polling()
            .map(|m| json!({"kind": m.kind, "problem": m.problem, "fix": m.fix}));
        json!({
            "decision": if self.allowed { "allow" } else { "deny" },
            "reason": self.reason,
            "user_id": self.user,
            "permission": self.permission,
            "scope": self.scope,
            "labels": self.labels.as_ref().map(|labels| Value::from_iter(labels.iter().map(|(key, value)| (key, value.json())))),
            "direct_bindings": self.direct,
            "groups": self.groups,
            "unmatched_groups": self.unmatched_groups,
            "evaluated": attempts.collect::<Value>(),
            "near_misses": misses.collect::<Value>(),
            "roles_that_allow": self.roles_that_allow,
            "notes": self.notes,
        })
    }
}

fn attempt_lines(attempt: &Attempt) -> Vec<String> {
    let mut lines = vec![
        format!("- {}", attempt.binding),
        format!("    {} has {}", attempt.path.join(" -> "), attempt.rule),
    ];
    let width = attempt.terms.iter().map(|term| term.term.chars().count()).max().unwrap_or(0).min(60);
    lines.extend(attempt.terms.iter().map(|term| match term.holds {
        true => format!("    selector {:width$}  OK", term.term),
        false => format!("    selector {:width$}  FAILS: {}", term.term, term.found),
    }));
    lines
}
