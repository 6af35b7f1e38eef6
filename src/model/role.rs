//! Roles: the model's, and those that tenants make.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::{Value, json};

use super::limits;
use super::names;
use super::permission::{Pattern, Permission, Permissions};
use super::reader::Place;
use super::scope::{Scope, ScopeTypes};
use super::selector::Selector;
use crate::error::{Result, error};
use crate::interrupt::Polling;

/// One entry of a role's `permissions`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub pattern: Pattern,
    pub selector: Option<Rc<Selector>>,
}

impl Rule {
    /// Reads `"note.edit"`, `{"permission", "selector"}` or `{"verb", "resource", "selector"}`, for a role of `owner`.
    /// An error about the permission's name keeps its own kind.
    pub fn read(place: &Place<'_>, permissions: &Permissions, owner: &Owner<'_>) -> Result<Self> {
        let pattern = |place: &Place<'_>, text: &str| permissions.pattern(text).map_err(|e| place.locate(e));
        if !place.is_map() {
            return Ok(Self { pattern: pattern(place, place.text()?)?, selector: None });
        }
        if let Some(inner) = place.entry("permission")?.filter(Place::is_map) {
            return place.fields(&["permission"]).and_then(|_| Self::read(&inner, permissions, owner));
        }
        let fields = place.fields(&["permission", "verb", "resource", "scope", "selector"])?;
        fields.read("scope", |at| owner.require_named(at))?;
        let pattern = match (fields.get("permission"), fields.get("resource"), fields.get("verb")) {
            (Some(name), None, None) => pattern(name, name.text()?)?,
            (None, Some(resource), Some(verb)) => {
                pattern(place, &format!("{}.{}", resource.text()?, verb.text()?))?
            }
            _ => return Err(place.invalid("expected \"permission\", or else \"verb\" and \"resource\"")),
        };
        let selector = fields.read("selector", |at| Selector::parse(at.text()?).map_err(|e| at.locate(e)))?;
        Ok(Self { pattern, selector: selector.map(Rc::new) })
    }
}

/// The scope that a role belongs to. A model role's is `global`.
pub struct Owner<'a> {
    pub types: &'a ScopeTypes,
    pub scope: &'a Scope,
}

impl Owner<'_> {
    /// A rule holds wherever its role is bound, so it can repeat its role's scope, and name no other.
    fn require_named(&self, place: &Place<'_>) -> Result<()> {
        let named = self.types.parse(place.text()?.trim()).map_err(|e| place.locate(e))?;
        if named == *self.scope {
            return Ok(());
        }
        let other = error!(Invalid, "this permission is for {named}, and its role belongs to {}", self.scope);
        Err(place.reject(
            other.hint("Define the role in that scope, or leave \"scope\" out and bind the role there."),
        ))
    }
}

/// A role's rules as a document, sorted and without repeats.
pub fn rules_json(rules: &[Rule], permissions: &Permissions) -> Value {
    let named = |rule: &Rule| {
        (permissions.pattern_name(rule.pattern), rule.selector.as_ref().map(ToString::to_string))
    };
    let mut sorted = BTreeSet::new();
    sorted.extend(rules.iter().polling().map(named));
    let entry = |(permission, selector)| match selector {
        Some(selector) => json!({"permission": permission, "selector": selector}),
        None => Value::String(permission),
    };
    sorted.into_iter().polling().map(entry).collect()
}

/// What a tenant's role says of permissions by itself.
#[derive(Clone, Default)]
pub struct Terms {
    pub rules: Vec<Rule>,
    pub except: Vec<Pattern>,
}

#[derive(Debug, Default)]
pub struct Role {
    pub name: String,
    /// The scope that a tenant's role belongs to. `None` for a model role.
    pub owner: Option<Scope>,
    pub description: Option<String>,
    pub level: i32,
    pub declared_level: Option<i32>,
    /// Whether it declares a level or inherits one.
    pub ranked: bool,
    /// The scope types where it may be bound. `None` is anywhere.
    pub at: Option<Vec<String>>,
    pub implicit: bool,
    pub requires: Vec<String>,
    pub min_holders: Option<i32>,
    pub max_holders: Option<i32>,
    pub rules: Vec<Rule>,
    /// What is taken out of its own wildcards, and of all that it inherits. Sorted.
    pub except: Vec<Pattern>,
    /// Whether it passes into private scopes, and into those where a nearer binding wins.
    pub reaches_private: bool,
    /// These two name roles of the model.
    pub excludes: Vec<String>,
    pub may_grant: Vec<String>,
    pub parents: Vec<Rc<Role>>,
    /// Whether it, or a role that it inherits, has an `except`.
    pub has_exceptions: bool,
    /// All that it inherits from roles with `reaches_private`, if it does not have that itself.
    pub(super) reaching: Option<Rc<Role>>,
    pub(super) depth: usize,
    /// Made when it is first asked for, because a backend meets few of a large model's roles.
    pub(super) by_pattern: OnceCell<FxHashMap<Pattern, Vec<Option<Rc<Selector>>>>>,
    pub(super) ancestors: OnceCell<Vec<Rc<Role>>>,
    pub(super) fingerprint: OnceCell<u64>,
    /// About how much memory it takes, without what it inherits.
    pub bytes: usize,
    /// The most selectors that its own rules have for one pattern.
    pub(super) widest: usize,
}

impl Role {
    /// Derives what follows from the declared fields.
    pub(super) fn finish(mut self) -> Result<Rc<Self>> {
        // A tenant's chain is counted apart from the model's, so that it cannot keep the model from growing.
        let alike = self.parents.iter().filter(|parent| parent.owner.is_some() == self.owner.is_some());
        self.depth = alike.map(|parent| parent.depth + 1).max().unwrap_or(0);
        limits::INHERITANCE_DEPTH.check(self.depth)?;
        self.level =
            self.declared_level.or(self.parents.iter().map(|parent| parent.level).max()).unwrap_or(0);
        self.ranked = self.declared_level.is_some() || self.parents.iter().any(|parent| parent.ranked);
        self.parents.sort_by(|a, b| a.name.cmp(&b.name));
        self.parents.dedup_by(|a, b| a.name == b.name);
        self.has_exceptions =
            !self.except.is_empty() || self.parents.iter().any(|parent| parent.has_exceptions);
        self.reaching = self.inherited_reach();
        self.bytes = (1 + usize::from(self.reaching.is_some()))
            * (size_of::<Self>() + 256 + 8 * (self.parents.len() + self.except.len()));
        let mut selectors = FxHashMap::<Pattern, usize>::default();
        for rule in self.rules.iter().polling() {
            self.bytes += 128;
            if let Some(selector) = &rule.selector {
                self.bytes += selector.bytes();
                *selectors.entry(rule.pattern).or_default() += 1;
            }
        }
        self.widest = selectors.into_values().max().unwrap_or(0);
        self.rules.shrink_to_fit();
        Ok(Rc::new(self))
    }

    /// About how many bytes the conditions take that one grant of it gives for one permission.
    pub fn condition_bytes(&self) -> usize {
        64 * self.lineage().map(|role| role.widest).sum::<usize>().saturating_sub(1)
    }

    /// A tenant's role. It keeps the `at` and the `requires` of all that it inherits.
    pub fn of_tenant(
        name: String,
        owner: Scope,
        Terms { rules, except }: Terms,
        parents: Vec<Rc<Role>>,
    ) -> Result<Rc<Self>> {
        let has_limits = |role: &&Role| role.min_holders.is_some() || role.max_holders.is_some();
        let of_model = parents.iter().filter(|parent| parent.owner.is_none());
        if let Some(limited) = of_model.polling().flat_map(|parent| parent.lineage()).find(has_limits) {
            return Err(error!(Invalid, "role \"{name}\" cannot inherit \"{}\"", limited.name)
                .detail("A tenant's role inherits no role with min_holders or max_holders."));
        }
        let at = parents.iter().filter_map(|parent| parent.at.clone()).reduce(|mut common, next| {
            common.retain(|kind| next.contains(kind));
            common
        });
        let requires: BTreeSet<&String> =
            parents.iter().polling().flat_map(|parent| &parent.requires).collect();
        let requires = requires.into_iter().cloned().collect();
        Self { name, owner: Some(owner), at, requires, rules, except, parents, ..Self::default() }.finish()
    }

    pub fn is(&self, other: &Self) -> bool {
        self.owner == other.owner && names::same(&self.name, &other.name)
    }

    pub fn bindable_at(&self, type_name: &str) -> bool {
        self.at.as_ref().is_none_or(|types| types.iter().any(|name| name == type_name))
    }

    /// This role, then every role that it inherits, each once.
    pub fn lineage(&self) -> impl Iterator<Item = &Role> {
        let ancestors = self.ancestors.get_or_init(|| {
            let mut found = self.parents.clone();
            let mut seen: FxHashSet<_> = found.iter().map(Rc::as_ptr).collect();
            let mut next = 0;
            while let Some(role) = found.get(next).cloned() {
                found.extend(
                    role.parents.iter().polling().filter(|parent| seen.insert(Rc::as_ptr(parent))).cloned(),
                );
                next += 1;
            }
            found
        });
        std::iter::once(self).chain(ancestors.iter().map(Rc::as_ref))
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.lineage().polling().any(|role| role.is(other))
    }

    /// The same for two readings of one definition, and otherwise not. Its key is secret, so nobody can make two alike.
    pub fn fingerprint(&self) -> u64 {
        thread_local! {
            static KEY: RandomState = RandomState::new();
        }
        *self.fingerprint.get_or_init(|| {
            let parents: Vec<u64> =
                self.parents.iter().polling().map(|parent| parent.fingerprint()).collect();
            KEY.with(|key| {
                key.hash_one((&self.name, &self.owner, self.level, &self.rules, &self.except, parents))
            })
        })
    }

    /// The names from this role down to `ancestor`.
    pub fn path_to(&self, ancestor: &Self) -> Vec<String> {
        let mut path = vec![self.name.clone()];
        if !self.is(ancestor) {
            let next = self.parents.iter().find(|parent| parent.includes(ancestor));
            path.extend(next.into_iter().flat_map(|parent| parent.path_to(ancestor)));
        }
        path
    }

    /// The selectors of this role's own rules for exactly `pattern`. `None` is a rule without one.
    pub fn own_selectors(&self, pattern: Pattern) -> &[Option<Rc<Selector>>] {
        let by_pattern = self.by_pattern.get_or_init(|| {
            let mut by_pattern = FxHashMap::<_, Vec<_>>::default();
            self.rules
                .iter()
                .polling()
                .for_each(|rule| by_pattern.entry(rule.pattern).or_default().push(rule.selector.clone()));
            by_pattern
        });
        by_pattern.get(&pattern).map_or(&[], Vec::as_slice)
    }

    /// Every rule, own or inherited, that gives `permission`.
    pub fn ways(&self, permission: Permission) -> impl Iterator<Item = Way<'_>> {
        // A tenant can alter its role, so that role never carries what only the system may confer.
        let eligible = permission.delegable || self.owner.is_none();
        self.covering(permission.pattern(), permission.delegable).filter(move |_| eligible)
    }

    /// Whether it gives `permission` on every row.
    pub fn allows(&self, permission: Permission) -> bool {
        self.ways(permission).any(|way| way.selector.is_none())
    }
}

/// One rule by which a role gives a permission.
pub struct Way<'a> {
    /// The role that declares the rule.
    pub role: &'a Role,
    pub pattern: Pattern,
    pub selector: &'a Option<Rc<Selector>>,
}
