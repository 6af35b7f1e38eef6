//! A model as its one canonical document: sorted, with defaults left out.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use super::permission::Permission;
use super::role::{Role, rules_json};
use super::scope::{GLOBAL, Gate, ScopeType};
use super::settings::Rules;
use super::{Model, names};
use crate::interrupt::Polling;

/// An object of the entries that say something: not null, and no empty list or object.
fn object<const N: usize>(entries: [(&str, Value); N]) -> Value {
    let says_something = |value: &Value| !value.is_null() && *value != json!([]) && *value != json!({});
    entries.into_iter().filter(|(_, value)| says_something(value)).collect()
}

fn unless<T: PartialEq + Into<Value>>(value: T, default: T) -> Value {
    if value == default { Value::Null } else { value.into() }
}

impl Model {
    pub fn export(&self) -> Value {
        self.export_renaming("", "")
    }

    /// The document with role `old` called `new`, wherever it is named.
    pub fn export_renaming(&self, old: &str, new: &str) -> Value {
        let rename = |name: &str| if names::same(name, old) { new.to_owned() } else { name.to_owned() };
        let scopes = self.scopes.all().iter().filter(|kind| !kind.is_global() || kind.one_role_per_member);
        let mapped =
            self.administration.iter().map(|(operation, p)| (operation.name(), self.permissions.name(*p)));
        let mut document = object([
            ("scopes", scopes.map(|kind| (&kind.name, self.scope_json(kind, &rename))).collect()),
            ("administration", mapped.collect()),
            ("rules", self.rules_json()),
        ]);
        document["permissions"] = self.permissions_json();
        let roles =
            self.roles.values().polling().map(|role| (rename(&role.name), self.role_json(role, &rename)));
        document["roles"] = Value::Object(roles.collect::<Map<_, _>>());
        document
    }

    fn permissions_json(&self) -> Value {
        let mut actions: BTreeMap<&str, Vec<&str>> =
            self.permissions.resources().map(|r| (r, Vec::new())).collect();
        let all = || self.permissions.all().iter().polling();
        for permission in all() {
            let resource = self.permissions.resource_name(permission.resource);
            let action = self
                .permissions
                .name(*permission)
                .strip_prefix(resource)
                .and_then(|rest| rest.strip_prefix('.'));
            let Some(action) = action else {
                // Only a list can spell this one.
                return json!(
                    all().map(|permission| self.permissions.name(*permission)).collect::<BTreeSet<_>>()
                );
            };
            actions.entry(resource).or_default().push(action);
        }
        actions.values_mut().for_each(|list| list.sort_unstable());
        json!(actions)
    }

    fn scope_json(&self, kind: &ScopeType, rename: &dyn Fn(&str) -> String) -> Value {
        let gate = |gate: Gate| match gate {
            Gate::SystemOnly => Value::Null,
            Gate::AnyUser => json!(true),
            Gate::Holders(permission) => json!(self.permissions.name(permission)),
        };
        let parent = match kind.parents.as_slice() {
            [only] => unless(only.as_str(), GLOBAL),
            several => json!(several),
        };
        object([
            ("id", json!((!kind.is_global()).then(|| kind.id.name()))),
            ("parent", parent),
            ("one_role_per_member", unless(kind.one_role_per_member, false)),
            ("nearest_wins", unless(kind.nearest_wins, false)),
            ("creator_role", json!(kind.creator_role.as_deref().map(rename))),
            ("create", gate(kind.create)),
            ("delete", gate(kind.delete)),
        ])
    }

    fn role_json(&self, role: &Role, rename: &dyn Fn(&str) -> String) -> Value {
        object([
            ("description", json!(role.description)),
            ("level", json!(role.declared_level)),
            ("at", json!(role.at)),
            ("implicit", unless(role.implicit, false)),
            ("requires", json!(role.requires.first().map(|name| rename(name)))),
            ("min_holders", json!(role.min_holders)),
            ("max_holders", json!(role.max_holders)),
            ("inherits", role.parents.iter().map(|parent| rename(&parent.name)).collect()),
            ("except", json!(self.permissions.pattern_names(&role.except))),
            ("reaches_private", unless(role.reaches_private, false)),
            ("excludes", role.excludes.iter().map(|name| rename(name)).collect()),
            ("may_grant", role.may_grant.iter().map(|name| rename(name)).collect()),
            ("permissions", rules_json(&role.rules, &self.permissions)),
        ])
    }

    fn rules_json(&self) -> Value {
        let (rules, defaults) = (&self.rules, Rules::default());
        let marked = |is_marked: fn(&&Permission) -> bool| {
            let marked = self.permissions.all().iter().filter(is_marked);
            json!(marked.map(|permission| self.permissions.name(*permission)).collect::<BTreeSet<_>>())
        };
        object([
            ("change_own_role", unless(rules.change_own_role, defaults.change_own_role)),
            ("change_peers", unless(rules.change_peers, defaults.change_peers)),
            ("non_delegable", marked(|permission| !permission.delegable)),
            ("global_only", marked(|permission| permission.is_global_only)),
            ("global_needs_home", unless(rules.global_needs_home, false)),
            ("deferred", unless(rules.deferred, false)),
            ("while_suspended", json!(self.permissions.pattern_names(&rules.while_suspended))),
            ("invitation_ttl", unless(rules.invitation_ttl.to_string(), defaults.invitation_ttl.to_string())),
            (
                "max_impersonation",
                unless(rules.max_impersonation.to_string(), defaults.max_impersonation.to_string()),
            ),
            ("sensitive_keys", json!(rules.sensitive_keys)),
        ])
    }
}
