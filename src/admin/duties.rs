//! Separation of duty: no user has two roles that exclude each other in one scope at one time.
//!
//! A role counts in all scopes below its binding, also while a suspension or a barrier holds it back. So lifting one of
//! those never brings two together.

use std::collections::{BTreeMap, BTreeSet};

use super::Change;
use super::invariants::Check;
use crate::cache::holdings::{self, Reader};
use crate::cache::tree;
use crate::decide::access::{Access, Grant};
use crate::error::{Result, error, quoted};
use crate::interrupt::Polling;
use crate::model::scope::{Chain, Scope};
use crate::model::{Model, time};
use crate::pg;
use crate::store::locks;

fn require_apart(model: &Model, access: &Access) -> Result<()> {
    let mut by_scope = BTreeMap::<&Scope, Vec<&Grant>>::new();
    for grant in access.own().filter(|grant| model.duties(&grant.role).next().is_some()) {
        by_scope.entry(&grant.scope).or_default().push(grant);
    }
    for (scope, here) in &by_scope {
        let chain = tree::existing(scope)?;
        let above = chain.all().iter().filter_map(|scope| by_scope.get(scope)).flatten();
        let pairs = above.flat_map(|a| here.iter().map(move |b| (a, b))).polling();
        let mut together = pairs.filter(|(a, b)| time::overlap(&a.span(), &b.span()));
        if let Some([a, b]) = together.find_map(|(a, b)| model.conflict(&a.role, &b.role)) {
            // The scope may be another tenant's.
            return Err(error!(Invariant, "{} would hold both role \"{a}\" and role \"{b}\" in one scope", quoted(&access.user))
                .detail("The one excludes the other. Roles from groups, from scopes above and by inheritance count too.")
                .hint("Take one of them away first."));
        }
    }
    Ok(())
}

impl Change<'_> {
    /// These users are about to come by these grants, at or below `top`.
    pub(super) fn guard_duties(
        &self,
        top: &Scope,
        grants: impl FnOnce() -> Result<Vec<Grant>>,
        users: impl FnOnce() -> Result<BTreeSet<String>>,
    ) -> Result<()> {
        // A required role decides when the roles that need it are held.
        let matters = |grant: &Grant| {
            self.model.duties(&grant.role).next().is_some() || self.model.required.contains(&grant.role.name)
        };
        self.check_duties(top, || if grants()?.iter().any(matters) { users() } else { Ok(BTreeSet::new()) })
    }

    pub(super) fn check_duties(
        &self,
        top: &Scope,
        users: impl FnOnce() -> Result<BTreeSet<String>>,
    ) -> Result<()> {
        if !self.model.exclusions.is_empty() {
            users()?.into_iter().for_each(|user| self.check_later(Check::Duties { user, top: top.clone() }));
        }
        Ok(())
    }

    pub(super) fn require_separate(&self, user: &str, top: &Scope) -> Result<()> {
        locks::share_global(self.latest)?;
        let Some(chain) = tree::chain(top)? else { return Ok(()) };
        require_apart(&self.model, &Reader::new(&self.model).lasting().around(user, &chain)?)
    }
}

/// Refuses a model under which someone would hold two such roles.
pub(super) fn require_kept(old: &Model, new: &Model) -> Result<()> {
    let shape = |model: &Model| {
        let roles = model.roles.values().filter(|role| model.duties(role).next().is_some());
        let roles = roles.map(|role| {
            (&role.name, Vec::from_iter(model.duties(role)), role.implicit, &role.at, &role.requires)
        });
        format!("{:?} {:?}", model.exclusions, Vec::from_iter(roles))
    };
    if new.exclusions.is_empty() || shape(old) == shape(new) {
        return Ok(());
    }
    let mut reader = Reader::supposing(new);
    holdings::holders()?.iter().try_for_each(|user| {
        pg::scratch(|| require_apart(new, &reader.again().around(user, &Chain::global())?))
    })
}
