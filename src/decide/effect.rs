//! What a change does to one user: the grants that start, last longer, reach further or end, for whatever reason.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::access::{Access, Grant, Source};
use super::barriers::Walls;
use super::coverage::{self, Cover};
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Scope};

/// What a user holds in one subtree at one moment, by the scope of each grant. No grant starts before now.
struct Moment {
    grants: BTreeMap<Scope, Vec<Grant>>,
    walls: Walls,
}

/// What a user holds in one subtree, at any of some moments. Suspended grants are among them, because those come back.
#[derive(Default)]
pub struct Holdings(Vec<Moment>);

/// Grants at one scope, which start together and are equally suspended.
pub type Batch = (Chain, Vec<Grant>);

impl Holdings {
    /// `access` has their grants along `top` and below it. Those from above count as held at its scope, if they get there.
    pub fn add(&mut self, access: &Access, top: &Chain) {
        let mut grants = BTreeMap::<_, Vec<_>>::new();
        for grant in access.own() {
            let grant = Grant { starts: grant.starts.max(access.walls.now), ..grant.clone() };
            let pieces =
                if top.is_within(&grant.scope) { access.walls.pieces(&grant, top) } else { vec![grant] };
            pieces.into_iter().for_each(|piece| grants.entry(piece.scope.clone()).or_default().push(piece));
        }
        self.0.push(Moment { grants, walls: access.walls.clone() });
    }

    fn bound_at(&self, scope: &Scope) -> Vec<Grant> {
        self.0.iter().filter_map(|moment| moment.grants.get(scope)).flatten().cloned().collect()
    }

    fn reaching(&self, chain: &Chain) -> Vec<Grant> {
        let pieces = self.0.iter().flat_map(|Moment { grants, walls }| {
            let above = chain.all().iter().filter_map(|scope| grants.get(scope)).flatten();
            above.polling().flat_map(|grant| walls.pieces(grant, chain))
        });
        pieces.collect()
    }

    /// The grants that `other` does not have for as long, each where that begins. Besides their own scopes, they are
    /// compared at each wall, and at `stops`. `chain_of` gives `None` for a scope outside the subtree.
    pub fn beyond(
        &self,
        other: &Self,
        stops: &[Scope],
        chain_of: &dyn Fn(&Scope) -> Result<Option<Chain>>,
    ) -> Result<Vec<Batch>> {
        let walls = self.0.iter().chain(&other.0).flat_map(|moment| moment.walls.scopes());
        let stops: BTreeSet<_> = walls.chain(stops).collect();
        let scopes: BTreeSet<_> =
            self.0.iter().flat_map(|moment| moment.grants.keys()).chain(stops.clone()).collect();
        let mut batches = Vec::new();
        for scope in scopes.into_iter().polling() {
            let mut more = match stops.contains(scope) {
                true => chain_of(scope)?
                    .map_or(Vec::new(), |chain| only_in(self.reaching(&chain), &other.reaching(&chain))),
                false => only_in(self.bound_at(scope), &other.bound_at(scope)),
            };
            let Some(chain) = (!more.is_empty()).then(|| chain_of(scope)).transpose()?.flatten() else {
                continue;
            };
            more.sort_by_key(|grant| (grant.starts, grant.suspension));
            let alike = more.chunk_by(|a, b| (a.starts, a.suspension) == (b.starts, b.suspension));
            batches.extend(alike.map(|grants| (chain.clone(), grants.to_vec())));
        }
        Ok(batches)
    }

    /// What could stand in for a batch, and the batch itself, as if neither were suspended.
    pub fn against(&self, user: &str, (chain, batch): &Batch) -> (Access, Vec<Grant>) {
        let active = |grant: Grant| Grant { suspension: None, ..grant };
        let mut grants = self.reaching(chain);
        grants.retain(|own| {
            batch
                .first()
                .is_some_and(|grant| own.starts <= grant.starts && own.suspension <= grant.suspension)
        });
        let grants = grants.into_iter().map(active).collect();
        (
            Access { user: user.to_owned(), grants, ..Access::default() },
            batch.iter().cloned().map(active).collect(),
        )
    }
}

fn only_in(mut these: Vec<Grant>, those: &[Grant]) -> Vec<Grant> {
    let key = |grant: &Grant| {
        let is_systems = grant.source == Source::Direct { by_system: true };
        (grant.role.fingerprint(), grant.resource, grant.selector.clone(), is_systems, grant.is_global)
    };
    let mut ends = FxHashMap::<_, BTreeMap<_, _>>::default();
    for grant in those.iter().polling() {
        let end = ends
            .entry(key(grant))
            .or_default()
            .entry((grant.starts, grant.suspension))
            .or_insert(grant.expires);
        *end = grant.expires.max(*end);
    }
    these.retain(|grant| {
        let mut alike = ends.get(&key(grant)).into_iter().flatten().polling();
        !alike.any(|((starts, suspension), ends)| {
            *starts <= grant.starts && *suspension <= grant.suspension && *ends >= grant.expires
        })
    });
    these
}

/// Whether what a member is left with makes up for what they have lost. If so, the change has not touched them.
pub fn is_made_up(model: &Model, lost: &[Grant], left: &Access, chain: &Chain) -> bool {
    let reaching = left.reaching(chain);
    let [any, reaching] = [left, &reaching].map(|left| (left, Cover::new(left, chain), left.rank(chain)));
    let reserved = || model.permissions.all().iter().polling().filter(|permission| !permission.delegable);
    lost.iter().all(|grant| {
        let (left, cover, rank) = if grant.role.reaches_private { &reaching } else { &any };
        let lasting = || left.at(chain).filter(|own| own.expires >= grant.expires);
        let is_kept = |p: &Permission| lasting().any(|own| own.gives_always(*p));
        let powers =
            |grant: &Grant| Vec::from_iter(grant.role.lineage().flat_map(|role| role.may_grant.clone()));
        (grant.is_narrowed() || *rank >= Some(grant.role.level))
            && coverage::rights(&model.permissions, grant).all(|right| cover.covers(&right, grant.expires))
            && reserved().all(|permission| grant.condition(*permission).is_never() || is_kept(permission))
            && powers(grant).iter().all(|name| lasting().any(|own| powers(own).contains(name)))
    })
}
