//! The rights of someone who holds very much, read scope by scope as they are asked about.
//!
//! Any tenant can give any amount to a user who has no home. This way that costs nothing in the user's other tenants.
//! Only a question about all scopes at once reads everything, and then just its answer is kept.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::audiences::Extent;
use super::basis::Basis;
use super::confinement::Limits;
use super::holdings::Reader;
use super::memory::{Charge, OVERHEAD};
use super::reach::{Reach, Rest};
use crate::decide::access::Access;
use crate::error::Result;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Scope, ScopeType};
use crate::model::time::Instant;
use crate::pg::settings;

/// Past this many, the scopes that have been read are forgotten.
const MOST_PARTS: usize = 256;

type Kept<K, V> = RefCell<FxHashMap<K, (V, Charge)>>;

pub struct Piecemeal {
    user: String,
    /// For a key.
    limits: Option<Limits>,
    /// What all that has been read so far rests on.
    basis: RefCell<Basis>,
    charge: Charge,
    parts: Kept<Scope, (Chain, Rc<Access>)>,
    scopes: Kept<Option<Permission>, Rc<BTreeSet<Scope>>>,
    listings: RefCell<FxHashMap<(Permission, usize), Rc<Reach>>>,
}

impl Piecemeal {
    pub(super) fn new(user: &str, limits: Option<Limits>) -> Self {
        let (charge, parts, scopes, listings) = Default::default();
        Self {
            user: user.to_owned(),
            limits,
            basis: Basis::until(Instant::NEVER).into(),
            charge,
            parts,
            scopes,
            listings,
        }
    }

    pub(super) fn is_current(&self) -> bool {
        self.basis.borrow().is_current()
    }

    fn finish(&self, reader: &Reader<'_>, read: Access) -> Result<Rc<Access>> {
        let mut basis = self.basis.borrow_mut();
        basis.include(reader, &read);
        self.charge.set(basis.sources.bytes());
        match &self.limits {
            Some(limits) => limits.cut(Rc::new(read), &mut basis.sources).map(Rc::new),
            None => Ok(Rc::new(read)),
        }
    }

    pub(super) fn around(&self, model: &Model, chain: &Chain, room: usize) -> Result<Rc<Access>> {
        let mut reader = Reader::within(model, room).without_caching();
        let chain =
            self.limits.as_ref().filter(|_| chain.scope().is_global()).map_or(chain, |limits| &limits.chain);
        let extent = if chain.scope().is_global() { Extent::Everywhere } else { Extent::Around(chain) };
        let read = reader.usable(&self.user, extent)?;
        self.finish(&reader, read)
    }

    pub(super) fn scopes(
        &self,
        model: &Model,
        permission: Option<Permission>,
    ) -> Result<Rc<BTreeSet<Scope>>> {
        if let Some((scopes, _)) = self.scopes.borrow().get(&permission) {
            return Ok(scopes.clone());
        }
        let scopes = Rc::new(self.around(model, &Chain::global(), usize::MAX)?.scopes(permission));
        let charge =
            Charge::new(OVERHEAD + scopes.iter().map(|scope| 48 + scope.as_str().len()).sum::<usize>());
        self.scopes.borrow_mut().insert(permission, (scopes.clone(), charge));
        Ok(scopes)
    }
}

impl Rest for Piecemeal {
    fn along(&self, model: &Model, chain: &Chain) -> Result<Rc<Access>> {
        if let Some(((_, access), _)) =
            self.parts.borrow().get(chain.scope()).filter(|((read, _), _)| read == chain)
        {
            return Ok(access.clone());
        }
        let mut reader = Reader::new(model);
        let read = reader.usable(&self.user, Extent::Along(chain))?;
        let (access, mut parts) = (self.finish(&reader, read)?, self.parts.borrow_mut());
        if parts.len() >= MOST_PARTS {
            parts.clear();
        }
        let charge = Charge::new(2 * OVERHEAD + access.bytes());
        parts.insert(chain.scope().clone(), ((chain.clone(), access.clone()), charge));
        Ok(access)
    }

    fn listing(&self, permission: Permission, kind: &ScopeType) -> Option<Rc<Reach>> {
        self.listings.borrow().get(&(permission, kind.index)).filter(|reach| reach.is_current()).cloned()
    }

    fn list(
        &self,
        model: &Rc<Model>,
        permission: Permission,
        kind: &ScopeType,
        room: usize,
    ) -> Result<Rc<Reach>> {
        if let Some(reach) = self.listing(permission, kind) {
            return Ok(reach);
        }
        let everything = self.around(model, &Chain::global(), room)?;
        let reach = Rc::new(Reach::new(model, &everything, permission, kind, settings::cache_bytes() / 16));
        self.listings.borrow_mut().insert((permission, kind.index), reach.clone());
        Ok(reach)
    }
}
