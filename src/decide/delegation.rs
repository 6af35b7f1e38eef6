//! The delegation rules. Every route by which a user hands out or takes away rights asks a [`Delegate`].
//!
//! 1. They hold the mapped administration permission at the scope: [`Delegate::may`].
//! 2. They hold all that they hand out, for at least as long: [`Delegate::may_hand_out`].
//! 3. They hand out no role above their level, and touch nobody who outranks them: that, and
//!    [`Delegate::may_touch`].
//! 4. Non-delegable permissions come only through the system's direct bindings. Evaluation enforces that, in
//!    [`Grant::obstacle`], so no route can forget it. A move widens such a binding: [`Delegate::may_extend`].

use super::access::{Access, Grant};
use super::coverage;
use crate::error::{Error, Result, error, listing, quoted};
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::role::Role;
use crate::model::scope::{Chain, Gate, Scope};
use crate::model::settings::Operation;
use crate::model::time::Instant;

/// A user who is changing access.
pub struct Delegate<'a> {
    pub model: &'a Model,
    pub access: &'a Access,
}

/// What is done to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    ChangeRole,
    /// Anything else, such as removing them. It is allowed on an equal.
    Other,
}

/// The refusal of an operation. It reads the same whether or not the scope exists.
pub fn refusal(model: &Model, operation: Operation, scope: &Scope) -> Error {
    let denied = error!(Denied, "permission denied for operation \"{}\" at {scope}", operation.name());
    match model.administration.get(&operation) {
        Some(permission) => denied.detail(needs(model, *permission, scope)),
        None => denied.detail("Only the system may do this.").hint(format!(
            "To let users do it, map \"{}\" to a permission under \"administration\" in the model.",
            operation.name()
        )),
    }
}

/// The refusal to create or delete `scope`, which is judged at `judged_at`.
pub fn gate_refusal(model: &Model, gate: Gate, verb: &str, scope: &Scope, judged_at: &Scope) -> Error {
    let denied = error!(Denied, "permission denied to {verb} scope {scope}");
    match gate {
        Gate::Holders(permission) => denied.detail(needs(model, permission, judged_at)),
        Gate::AnyUser => {
            denied.detail(format!("This takes a user, or a key without permission limits, at {judged_at}."))
        }
        Gate::SystemOnly => denied.detail("Only the system may do this.").hint(format!(
            "To let users do it, set \"{verb}\" on scope type {} in the model.",
            scope.type_name()
        )),
    }
}

fn needs(model: &Model, permission: Permission, scope: &Scope) -> String {
    format!("This needs permission {} at {scope}, with no selector.", model.permissions.name(permission))
}

impl Delegate<'_> {
    pub fn holds(&self, operation: Operation, chain: &Chain) -> bool {
        self.model
            .administration
            .get(&operation)
            .is_some_and(|needed| self.access.allows(*needed, chain, None))
    }

    /// Rule 1.
    pub fn may(&self, operation: Operation, chain: &Chain) -> Result<()> {
        if self.holds(operation, chain) { Ok(()) } else { Err(refusal(self.model, operation, chain.scope())) }
    }

    /// Rule 1, for creating and deleting scopes.
    pub fn passes(&self, gate: Gate, chain: &Chain) -> bool {
        match gate {
            Gate::SystemOnly => false,
            Gate::Holders(permission) => self.access.allows(permission, chain, None),
            Gate::AnyUser => {
                let confinement = self.access.confinement.as_ref();
                confinement.is_none_or(|limit| limit.patterns.is_none() && chain.is_within(&limit.scope))
            }
        }
    }

    /// Rule 2, and the first half of rule 3, for giving someone `grant` at the chain's scope.
    pub fn may_hand_out(&self, grant: &Grant, chain: &Chain) -> Result<()> {
        let (role, scope) = (&grant.role, chain.scope());
        let denied = || error!(Denied, "permission denied to hand out role \"{}\" at {scope}", role.name);
        let missing = coverage::missing(&self.model.permissions, self.access, chain, grant);
        if !missing.is_empty() {
            return Err(denied().detail(format!("Missing: {}.", listing(missing))).hint(
                "Nobody hands out more than they hold, or for longer. A list never covers a wildcard.",
            ));
        }
        let level = self.access.top_role(chain, grant.expires).map_or(0, |own| own.level);
        if role.level > level {
            return Err(denied()
                .detail(format!("Its level is {}, and yours, for that long, is {level}.", role.level)));
        }
        Ok(())
    }

    /// Rule 4, for bringing the chain's scope under `grant`, which the system gave to `holder` somewhere else.
    pub fn may_extend(&self, grant: &Grant, holder: &Access, chain: &Chain) -> Result<()> {
        let reserved = self.model.permissions.all().iter().filter(|permission| !permission.delegable);
        let mut gained =
            reserved.filter(|p| !grant.condition(**p).is_never() && !holder.allows(**p, chain, None));
        gained.next().map_or(Ok(()), |permission| {
            let name = self.model.permissions.name(*permission);
            Err(error!(Denied, "permission denied to move scope {}", chain.scope()).detail(format!(
                "Someone above its new place would gain {name} in it, which is non-delegable."
            )))
        })
    }

    /// Rule 3, for taking a role from a group, or altering it.
    pub fn may_take_away(&self, role: &Role, chain: &Chain) -> Result<()> {
        let level = self.level(chain);
        if role.level <= level {
            return Ok(());
        }
        Err(error!(Denied, "permission denied to take away role \"{}\" at {}", role.name, chain.scope())
            .detail(format!("Its level is {}, and yours is {level}.", role.level)))
    }

    /// Rule 3, for a change to one member.
    pub fn may_touch(&self, member: &Access, chain: &Chain, touch: Touch) -> Result<()> {
        let rules = &self.model.rules;
        let denied = |why: &str| {
            let (who, scope) = (quoted(&member.user), chain.scope());
            Err(error!(Denied, "permission denied to change the access of {who} at {scope}").detail(why))
        };
        if member.user == self.access.user && touch == Touch::ChangeRole && !rules.change_own_role {
            return denied("Nobody may change their own role (change_own_role is false).");
        }
        let level = self.level(chain);
        match member.rank(chain) {
            _ if member.user == self.access.user => Ok(()),
            Some(rank) if rank > level => denied("They outrank you there."),
            Some(rank) if rank == level && touch == Touch::ChangeRole && !rules.change_peers => {
                denied("They are your equal there (change_peers is false).")
            }
            _ => Ok(()),
        }
    }

    /// Rule 3, for a change to a group or a role through which `member` loses `lost` and is left with `after`.
    /// It touches them only if nothing else they hold makes up for it.
    pub fn may_deprive(&self, member: &Access, after: &Access, lost: &Grant, chain: &Chain) -> Result<()> {
        let unharmed = after.rank(chain) >= member.rank(chain)
            && coverage::missing(&self.model.permissions, after, chain, lost).is_empty();
        if unharmed { Ok(()) } else { self.may_touch(member, chain, Touch::ChangeRole) }
    }

    /// Impersonating `target` hands their rights in the chain's scope to oneself, for now.
    pub fn may_impersonate(
        &self,
        target: &Access,
        chain: &Chain,
        chain_of: &dyn Fn(&Scope) -> Result<Option<Chain>>,
        now: Instant,
    ) -> Result<()> {
        self.may(Operation::Impersonate, chain)?;
        if target.grants.is_empty() {
            return Err(error!(
                Denied,
                "permission denied to impersonate someone who holds no role at {}",
                chain.scope()
            ));
        }
        for grant in &target.grants {
            let Some(there) = chain_of(&grant.scope)? else { continue };
            self.may_hand_out(&Grant { expires: now, ..grant.clone() }, &there).map_err(|cause| {
                let message =
                    format!("permission denied to impersonate {} at {}", quoted(&target.user), chain.scope());
                Error {
                    message,
                    hint: Some("Only someone whose rights you hold can be impersonated.".into()),
                    ..cause
                }
            })?;
        }
        Ok(())
    }

    fn level(&self, chain: &Chain) -> i32 {
        self.access.rank(chain).unwrap_or(0)
    }
}
