//! Adding to a user's rights what is published to the audiences that they are in.

use rustc_hash::FxHashMap;

use super::holdings::Reader;
use super::{restrictions, tree};
use crate::decide::access::{Access, Grant};
use crate::error::Result;
use crate::interrupt::Polling;
use crate::model::audience::{ANONYMOUS, Audience, IN_USE};
use crate::model::scope::{Chain, GLOBAL, Scope};
use crate::model::time::Instant;
use crate::pg;
use crate::store::records::User;
use crate::store::rows;
use crate::store::subject::Subject;

/// How much of the tree a reading is about.
#[derive(Clone, Copy)]
pub enum Extent<'a> {
    Everywhere,
    Along(&'a Chain),
    Around(&'a Chain),
}

impl Reader<'_> {
    /// All that passes a user's checks there.
    pub fn usable(&mut self, user: &str, extent: Extent<'_>) -> Result<Access> {
        let mut access = match extent {
            Extent::Everywhere => self.everything(user),
            Extent::Along(chain) => self.along(user, chain),
            Extent::Around(chain) => self.around(user, chain),
        }?;
        self.roles.sources.add(Subject::holder(IN_USE, true));
        for audience in self.group(IN_USE)?.parents.iter().filter_map(|id| Audience::of_group(id)) {
            for (holder, until) in self.holders(audience, &access, extent)? {
                let mut grants = self.published(&holder, extent)?;
                restrictions::suspend(user, &mut grants, &mut self.roles.sources)?;
                grants
                    .into_iter()
                    .polling()
                    .for_each(|grant| access.add(Grant { expires: grant.expires.min(until), ..grant }));
            }
        }
        Ok(access)
    }

    fn published(&mut self, holder: &str, extent: Extent<'_>) -> Result<Vec<Grant>> {
        self.roles.sources.add(Subject::holder(holder, true));
        match extent {
            Extent::Everywhere => Ok(self.group(holder)?.grants.clone()),
            Extent::Along(chain) => self.near_grants(holder, true, chain, false),
            Extent::Around(chain) => self.near_grants(holder, true, chain, true),
        }
    }

    /// The ids under which they are one of an audience, and until when.
    fn holders(
        &mut self,
        audience: Audience,
        access: &Access,
        extent: Extent<'_>,
    ) -> Result<Vec<(String, Instant)>> {
        let (user, always) = (&access.user, vec![(audience.id(), Instant::NEVER)]);
        let tenants = match (audience, extent) {
            (Audience::Anyone, _) => return Ok(always),
            _ if user == ANONYMOUS => return Ok(Vec::new()),
            (Audience::Users, _) => {
                let is_removed = rows::get::<User>(&[user])?.is_some_and(|user| user.is_removed);
                return Ok(if is_removed { Vec::new() } else { always });
            }
            (_, Extent::Everywhere) => self.tenants(&access.grants)?,
            (_, Extent::Along(chain) | Extent::Around(chain)) => {
                // All that they hold in the tenant is read only if it matters.
                if self.published(&audience.holder(chain.tenant()), extent)?.is_empty() {
                    return Ok(Vec::new());
                }
                self.roles.sources.add(Subject::Below(chain.tenant().clone()));
                let within = self.around(user, &tree::existing(chain.tenant())?)?;
                // What they hold there later can make them a member then.
                let starts = within
                    .withheld
                    .iter()
                    .map(|grant| grant.starts)
                    .filter(|start| *start > within.walls.now);
                self.next_start = starts.fold(self.next_start, Instant::min);
                self.tenants(&within.grants)?
            }
        };
        Ok(tenants.into_iter().map(|(tenant, until)| (audience.holder(&tenant), until)).collect())
    }

    /// The tenants that these grants are in, each with when the last of them ends.
    fn tenants(&mut self, grants: &[Grant]) -> Result<FxHashMap<Scope, Instant>> {
        let mut tenants = FxHashMap::default();
        for grant in grants.iter().polling().filter(|grant| !grant.scope.is_global()) {
            let tenant = match self.roles.model.scopes.of(&grant.scope)?.parents == [GLOBAL] {
                true => Some(grant.scope.clone()),
                false => {
                    self.roles.sources.add(Subject::Scope(grant.scope.clone()));
                    pg::scratch(|| tree::chain(&grant.scope))?.map(|chain| chain.tenant().clone())
                }
            };
            if let Some(tenant) = tenant {
                let until = tenants.entry(tenant).or_insert(grant.expires);
                *until = grant.expires.max(*until);
            }
        }
        Ok(tenants)
    }
}
