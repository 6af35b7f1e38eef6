//! What a change does to one user: the grants that start, last longer or end, for whatever reason.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::access::{Access, Grant, Source};
use super::coverage::{self, Cover};
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Scope};

/// What a user holds in one subtree at one moment.
#[derive(Default)]
pub struct Holdings(BTreeMap<Scope, Vec<Grant>>);

impl Holdings {
    /// `access` has their grants along `top` and below it. Those from above count as held at its scope.
    pub fn add(&mut self, access: Access, top: &Chain) {
        for grant in access.grants.into_iter().polling() {
            let scope = if top.is_within(&grant.scope) { top.scope() } else { &grant.scope }.clone();
            self.0.entry(scope.clone()).or_default().push(Grant { scope, ..grant });
        }
    }

    /// At each scope, the grants that `other` does not have for as long.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a Scope, Vec<&'a Grant>)> {
        let key = |grant: &'a Grant| {
            let is_systems = grant.source == Source::Direct { by_system: true };
            (grant.role.fingerprint(), grant.resource, &grant.selector, is_systems, grant.is_global)
        };
        let differing = self.0.iter().map(move |(scope, grants)| {
            let mut ends = FxHashMap::default();
            for grant in other.0.get(scope).into_iter().flatten().polling() {
                let end = ends.entry(key(grant)).or_insert(grant.expires);
                *end = grant.expires.max(*end);
            }
            let is_beyond = |grant: &&'a Grant| ends.get(&key(grant)) < Some(&grant.expires);
            (scope, grants.iter().polling().filter(is_beyond).collect::<Vec<_>>())
        });
        differing.filter(|(_, grants)| !grants.is_empty())
    }

    /// What holds at one scope of the subtree.
    pub fn at(&self, user: &str, chain: &Chain) -> Access {
        let grants = chain.all().iter().filter_map(|scope| self.0.get(scope)).flatten().cloned().collect();
        Access { user: user.to_owned(), grants, ..Access::default() }
    }
}

/// Whether what a member is left with makes up for what they have lost. If so, the change has not touched them.
pub fn is_made_up(model: &Model, lost: &[&Grant], left: &Access, chain: &Chain) -> bool {
    let (cover, rank) = (Cover::new(left, chain), left.rank(chain));
    let reserved = || model.permissions.all().iter().polling().filter(|permission| !permission.delegable);
    lost.iter().all(|grant| {
        let is_kept =
            |p: &Permission| left.at(chain).any(|own| own.expires >= grant.expires && own.gives_always(*p));
        (grant.is_narrowed() || rank >= Some(grant.role.level))
            && coverage::rights(&model.permissions, grant).all(|right| cover.covers(&right, grant.expires))
            && reserved().all(|permission| grant.condition(*permission).is_never() || is_kept(permission))
    })
}
