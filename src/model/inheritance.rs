//! What a role has of the roles that it inherits, after `except`, and in a private scope.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::permission::{Pattern, Permission};
use super::role::{Role, Way};
use crate::interrupt::Polling;

impl Role {
    fn excepts(&self, pattern: Pattern) -> bool {
        pattern.generalisations().any(|wider| self.except.binary_search(&wider).is_ok())
    }

    /// The roles through which `pattern` can come, each with whether its wildcards count. An `except` that takes only a part
    /// of the pattern is passed over: see [`Role::exceptions`].
    fn sources(&self, pattern: Pattern) -> impl Iterator<Item = (&Role, bool)> {
        let (mut found, mut seen, mut next) = (Vec::new(), FxHashSet::default(), 0);
        found.extend(self.has_exceptions.then(|| (self, !self.excepts(pattern))));
        while let Some(&(role, is_open)) = found.get(next) {
            let parents =
                role.parents.iter().polling().filter(|parent| is_open && seen.insert(Rc::as_ptr(parent)));
            found.extend(parents.map(|parent| (&**parent, !parent.excepts(pattern))));
            next += 1;
        }
        self.lineage().take_while(|_| !self.has_exceptions).polling().map(|role| (role, true)).chain(found)
    }

    /// Every rule, own or inherited, that covers `pattern`.
    pub fn covering(&self, pattern: Pattern, by_wildcards: bool) -> impl Iterator<Item = Way<'_>> {
        self.sources(pattern).flat_map(move |(role, is_open)| {
            let patterns =
                pattern.generalisations().filter(move |wider| is_open && by_wildcards || wider.is_exact());
            patterns.flat_map(move |pattern| {
                role.own_selectors(pattern).iter().map(move |selector| Way { role, pattern, selector })
            })
        })
    }

    /// Whether `part` of a rule that `declarer` has for `whole` comes through to this role.
    pub fn inherits(&self, declarer: &Role, whole: Pattern, part: Pattern) -> bool {
        !self.has_exceptions
            || self
                .sources(part)
                .any(|(role, is_open)| std::ptr::eq(role, declarer) && (is_open || whole.is_exact()))
    }

    /// The parts of `pattern` that an `except` in its lineage is about, but for the whole.
    pub fn exceptions(&self, pattern: Pattern) -> impl Iterator<Item = Pattern> {
        let roles = self.lineage().take_while(move |_| self.has_exceptions && !pattern.is_exact());
        roles
            .flat_map(|role| &role.except)
            .polling()
            .filter_map(move |taken| taken.meet(pattern))
            .filter(move |part| *part != pattern)
    }

    /// The role whose `except` keeps this one from having a permission that it otherwise would.
    pub fn excepting(&self, permission: Permission) -> Option<&Role> {
        let has_it = |role: &Role| {
            permission.matching_patterns().any(|pattern| !role.own_selectors(pattern).is_empty())
        };
        self.sources(permission.pattern())
            .find(|(role, is_open)| !is_open && role.lineage().any(has_it))
            .map(|(role, _)| role)
    }

    /// What is left of it in a private scope below its binding.
    pub fn reaching(self: &Rc<Self>) -> Option<&Rc<Self>> {
        if self.reaches_private { Some(self) } else { self.reaching.as_ref() }
    }

    pub(super) fn inherited_reach(&self) -> Option<Rc<Self>> {
        let parents: Vec<_> = self.parents.iter().filter_map(Self::reaching).cloned().collect();
        let level = parents.iter().map(|parent| parent.level).max().filter(|_| !self.reaches_private)?;
        Some(Rc::new(Self {
            // No declared name has this space.
            name: format!("{}\u{a0}(the part that reaches_private)", self.name),
            owner: self.owner.clone(),
            level: level.min(self.level),
            except: self.except.clone(),
            has_exceptions: self.has_exceptions,
            reaches_private: true,
            parents,
            ..Self::default()
        }))
    }
}
