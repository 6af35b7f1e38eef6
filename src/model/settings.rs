//! The model's `administration` and `rules` sections.

use std::collections::BTreeMap;

use super::permission::{Pattern, Permission, Permissions};
use super::reader::Place;
use super::time::{DAY, HOUR, Span};
use crate::error::{Result, error};

/// Something that users may do to access itself, if the model maps it to a permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Inspect,
    Invite,
    Grant,
    Remove,
    Transfer,
    Roles,
    Groups,
    Keys,
    Audit,
    AuditSensitive,
    Impersonate,
    Publish,
    Suspend,
}

const OPERATIONS: [(Operation, &str); 13] = [
    (Operation::Inspect, "inspect"),
    (Operation::Invite, "invite"),
    (Operation::Grant, "grant"),
    (Operation::Remove, "remove"),
    (Operation::Transfer, "transfer"),
    (Operation::Roles, "roles"),
    (Operation::Groups, "groups"),
    (Operation::Keys, "keys"),
    (Operation::Audit, "audit"),
    (Operation::AuditSensitive, "audit_sensitive"),
    (Operation::Impersonate, "impersonate"),
    (Operation::Publish, "publish"),
    (Operation::Suspend, "suspend"),
];

impl Operation {
    pub fn name(self) -> &'static str {
        OPERATIONS.iter().find(|(operation, _)| *operation == self).map_or("", |(_, name)| name)
    }

    pub fn parse(name: &str) -> Result<Self> {
        let found = OPERATIONS.iter().find(|(_, known)| *known == name);
        found.map(|(operation, _)| *operation).ok_or_else(|| error!(Invalid, "unknown operation \"{name}\""))
    }
}

pub type Administration = BTreeMap<Operation, Permission>;

pub(super) fn read_administration(place: &Place<'_>, permissions: &Permissions) -> Result<Administration> {
    let fields = place.fields(&OPERATIONS.map(|(_, name)| name))?;
    let mapped = OPERATIONS.iter().filter_map(|(operation, name)| Some((*operation, fields.get(name)?)));
    mapped.map(|(operation, place)| Ok((operation, place.parse(|name| permissions.get(name))?))).collect()
}

#[derive(Debug, PartialEq, Eq)]
pub struct Rules {
    pub change_own_role: bool,
    pub change_peers: bool,
    /// Whether only users whose home is the global scope hold anything there.
    pub global_needs_home: bool,
    /// Whether the invariants wait for the commit, until which an actor keeps what they give up.
    pub deferred: bool,
    /// What the bindings in a suspended scope still give.
    pub while_suspended: Vec<Pattern>,
    pub invitation_ttl: Span,
    pub max_impersonation: Span,
    /// Redacted as well as the built-in keys.
    pub sensitive_keys: Vec<String>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            change_own_role: true,
            change_peers: true,
            global_needs_home: false,
            deferred: false,
            while_suspended: Vec::new(),
            invitation_ttl: Span(7 * DAY),
            max_impersonation: Span(HOUR),
            sensitive_keys: Vec::new(),
        }
    }
}

impl Rules {
    /// Also marks the permissions that they list, so it runs before anything else looks one up.
    pub(super) fn read(place: &Place<'_>, permissions: &mut Permissions) -> Result<Self> {
        let fields = place.fields(&[
            "change_own_role",
            "change_peers",
            "non_delegable",
            "global_only",
            "global_needs_home",
            "deferred",
            "while_suspended",
            "invitation_ttl",
            "max_impersonation",
            "sensitive_keys",
        ])?;
        for item in fields.items("non_delegable")? {
            item.parse(|name| permissions.mark(name, |permission| permission.delegable = false))?;
        }
        for item in fields.items("global_only")? {
            item.parse(|name| permissions.mark(name, |permission| permission.is_global_only = true))?;
        }
        let while_suspended = permissions.patterns(fields.items("while_suspended")?)?;
        permissions.mark_surviving(&while_suspended);
        let mut sensitive_keys = Vec::new();
        for item in fields.items("sensitive_keys")? {
            let key = item.text()?.trim();
            if !key.contains(char::is_alphanumeric) {
                return Err(item.invalid("a sensitive key needs a letter or a digit"));
            }
            sensitive_keys.push(key.to_owned());
        }
        sensitive_keys.sort();
        sensitive_keys.dedup();
        let defaults = Self::default();
        let span = |key: &str| fields.read(key, |place| place.parse(Span::parse));
        Ok(Self {
            change_own_role: fields.read("change_own_role", Place::bool)?.unwrap_or(defaults.change_own_role),
            change_peers: fields.read("change_peers", Place::bool)?.unwrap_or(defaults.change_peers),
            global_needs_home: fields.read("global_needs_home", Place::bool)?.unwrap_or_default(),
            deferred: fields.read("deferred", Place::bool)?.unwrap_or_default(),
            invitation_ttl: span("invitation_ttl")?.unwrap_or(defaults.invitation_ttl),
            max_impersonation: span("max_impersonation")?.unwrap_or(defaults.max_impersonation),
            sensitive_keys,
            while_suspended,
        })
    }
}
