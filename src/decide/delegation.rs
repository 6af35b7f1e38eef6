//! The delegation rules. Every route by which a user hands out or takes away rights asks a [`Delegate`].
//!
//! 1. They hold the mapped administration permission at the scope: [`Delegate::may`].
//! 2. They hold all that they hand out, for at least as long: [`Delegate::may_hand_out`].
//! 3. They hand out no role above their level, and touch nobody who outranks them: that, and
//!    [`Delegate::may_touch`].
//! 4. Non-delegable permissions come only through the system's direct bindings. Evaluation enforces that, in
//!    [`Grant::obstacle`], so no route can forget it. A change that widens such a binding, or makes it
//!    last longer, is refused: [`Delegate::may_cause`].

use std::collections::BTreeSet;

use super::access::{Access, Grant};
use super::coverage::{self, Cover, Right};
use crate::error::{Error, Result, error, listing, quoted};
use crate::interrupt::Polling;
use crate::model::permission::Permission;
use crate::model::role::Role;
use crate::model::scope::{Chain, Gate, Scope};
use crate::model::settings::Operation;
use crate::model::time::Instant;
use crate::model::{Model, limits};

/// A user who is changing access.
pub struct Delegate<'a> {
    pub model: &'a Model,
    pub access: &'a Access,
}

/// What is done to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Touch {
    ChangeRole,
    /// Ending their suspension, which gives back what others have granted. It is allowed on an equal.
    Resume,
    /// Anything else, such as removing them. It is allowed on an equal.
    Other,
}

/// To whom something is handed out. `may_grant` counts only for others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Recipient {
    #[default]
    Anyone,
    Others,
}

fn in_private_scopes(cause: Error) -> Error {
    Error {
        message: format!("It has reaches_private, so only your roles that have that count. {cause}"),
        ..cause
    }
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

/// The reason in `cause` becomes the detail.
fn refused_to(action: String, cause: Error) -> Error {
    Error { message: format!("permission denied to {action}"), detail: Some(cause.message), ..cause }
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
    pub fn may_hand_out(&self, grant: &Grant, chain: &Chain, to: Recipient) -> Result<()> {
        self.holds_all(grant, chain, to, &mut Vec::new()).map_err(|cause| {
            refused_to(format!("hand out role \"{}\" at {}", grant.role.name, chain.scope()), cause)
        })
    }

    /// `seen` has the roles that have been asked about because another may grant them.
    fn holds_all(&self, grant: &Grant, chain: &Chain, to: Recipient, seen: &mut Vec<String>) -> Result<()> {
        if self.power(grant, chain, to) >= Some(grant.expires) {
            return Ok(());
        }
        let own = Cover::new(self.access, chain);
        self.holds_rights(grant, coverage::rights(&self.model.permissions, grant), &own)?;
        self.holds_level(grant, chain)?;
        self.holds_powers(grant, chain, seen)?;
        let Some(part) = self.part_to_judge_apart(grant, chain) else { return Ok(()) };
        let reaching = Delegate { model: self.model, access: &self.access.reaching(chain) };
        reaching.holds_all(&part, chain, to, &mut Vec::new()).map_err(in_private_scopes)
    }

    /// What a grant would give in a private scope below, unless all that they hold gets there too.
    fn part_to_judge_apart(&self, grant: &Grant, chain: &Chain) -> Option<Grant> {
        grant.reaching().filter(|_| {
            self.model.scopes.below(chain.scope()).next().is_some()
                && self.access.at(chain).any(|own| !own.role.reaches_private)
        })
    }

    /// Until when a role of theirs has the grant's role under `may_grant`.
    fn power(&self, grant: &Grant, chain: &Chain, to: Recipient) -> Option<Instant> {
        let is_meant = |name: &String| {
            self.model.find_role(name).is_some_and(|listed| {
                listed.is(&grant.role) || listed.reaching().is_some_and(|part| part.is(&grant.role))
            })
        };
        let applies =
            self.model.has_granters && to == Recipient::Others && self.access.permission_limits().is_none();
        let held = self.access.at(chain).take_while(|_| applies).filter(|own| !own.is_narrowed());
        held.filter(|own| own.role.lineage().flat_map(|role| &role.may_grant).any(is_meant))
            .map(|own| own.expires)
            .max()
    }

    /// Whoever gets a role with `may_grant` can pass those roles on, so its giver has to be able to.
    fn holds_powers(&self, grant: &Grant, chain: &Chain, seen: &mut Vec<String>) -> Result<()> {
        let listed = grant.role.lineage().flat_map(|role| &role.may_grant).filter(|_| !grant.is_narrowed());
        for name in listed.polling() {
            if !seen.contains(name) {
                limits::GRANTABLE_ROLES.check(seen.len())?;
                seen.push(name.clone());
                let passed = Grant { role: self.model.role(name)?.clone(), ..grant.clone() };
                self.holds_all(&passed, chain, Recipient::Others, seen).map_err(|cause| Error {
                    message: format!("It may grant role \"{name}\", and you may not. {cause}"),
                    ..cause
                })?;
            }
        }
        Ok(())
    }

    /// Until when they may hand out `grant` to others, whatever its own expiry is.
    pub fn longest(&self, grant: &Grant, chain: &Chain) -> Option<Instant> {
        let ends: BTreeSet<_> =
            self.access.at(chain).map(|own| own.expires).chain([Instant::NEVER]).collect();
        let ends = Vec::from_iter(ends);
        let may = |expires: &Instant| {
            self.may_hand_out(&Grant { expires: *expires, ..grant.clone() }, chain, Recipient::Others).is_ok()
        };
        ends[..ends.partition_point(may)].last().copied()
    }

    /// Rules 2 to 4, for a change by which a member comes to have `gained`. What they had `before`, for all that time and
    /// no less usably, is no gain.
    pub fn may_cause(&self, gained: &[Grant], before: &Access, chain: &Chain) -> Result<()> {
        let to = if before.user == self.access.user { Recipient::Anyone } else { Recipient::Others };
        let (had, own) = (Cover::new(before, chain), Cover::new(self.access, chain));
        let judge = |grant: &Grant| {
            let lasting = || before.at(chain).filter(|old| old.expires >= grant.expires);
            let reserved =
                self.model.permissions.all().iter().polling().filter(|permission| !permission.delegable);
            let mut new = reserved
                .filter(|p| !grant.condition(**p).is_never() && !lasting().any(|old| old.gives_always(**p)));
            if let Some(permission) = new.next() {
                let name = self.model.permissions.name(*permission);
                return Err(error!(Denied, "It comes with {name}, which is non-delegable."));
            }
            if self.power(grant, chain, to) >= Some(grant.expires) {
                return Ok(());
            }
            let rights = coverage::rights(&self.model.permissions, grant);
            self.holds_rights(grant, rights.filter(|right| !had.covers(right, grant.expires)), &own)?;
            let had_level =
                || lasting().any(|old| old.role.is(&grant.role) && old.role.level >= grant.role.level);
            self.holds_level(grant, chain).or_else(|cause| if had_level() { Ok(()) } else { Err(cause) })?;
            let had_role =
                lasting().any(|old| !old.is_narrowed() && old.role.fingerprint() == grant.role.fingerprint());
            if had_role { Ok(()) } else { self.holds_powers(grant, chain, &mut Vec::new()) }
        };
        gained.iter().try_for_each(|grant| {
            judge(grant).map_err(|cause| {
                let (who, role, scope) = (quoted(&before.user), &grant.role.name, chain.scope());
                refused_to(
                    format!(
                        "make a change by which {who} gains role \"{role}\" at {scope}, or keeps it longer"
                    ),
                    cause,
                )
            })
        })?;
        let reaching = gained.iter().filter(|grant| grant.role.reaches_private);
        let reaching: Vec<_> =
            reaching.filter(|_| self.model.scopes.below(chain.scope()).next().is_some()).cloned().collect();
        if reaching.is_empty()
            || self.access.at(chain).chain(before.at(chain)).all(|own| own.role.reaches_private)
        {
            return Ok(());
        }
        Delegate { model: self.model, access: &self.access.reaching(chain) }.may_cause(
            &reaching,
            &before.reaching(chain),
            chain,
        )
    }

    fn holds_rights<'r>(
        &self,
        grant: &Grant,
        rights: impl Iterator<Item = Right<'r>>,
        own: &Cover<'_>,
    ) -> Result<()> {
        let missing = own.missing(&self.model.permissions, rights, grant.expires);
        if missing.is_empty() {
            return Ok(());
        }
        Err(error!(Denied, "Missing: {}.", listing(missing))
            .hint("Nobody hands out more than they hold, or for longer. A list never covers a wildcard."))
    }

    fn holds_level(&self, grant: &Grant, chain: &Chain) -> Result<()> {
        let (needed, level) =
            (grant.role.level, self.access.top_role(chain, grant.expires).map_or(0, |own| own.level));
        if needed <= level {
            Ok(())
        } else {
            Err(error!(Denied, "Its level is {needed}, and yours, for that long, is {level}."))
        }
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
        match member.shield(chain) {
            _ if member.user == self.access.user => Ok(()),
            Some(rank) if rank > level => denied("They outrank you there."),
            Some(rank) if rank == level && touch == Touch::ChangeRole && !rules.change_peers => {
                denied("They are your equal there (change_peers is false).")
            }
            _ => Ok(()),
        }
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
        let mut places = Vec::new();
        for grant in target.usable() {
            places.extend(chain_of(&grant.scope)?.map(|there| (grant, there)));
        }
        // The target's grants may get to where the starter's own do not.
        for wall in self.access.walls.scopes().polling() {
            if let Some(there) = chain_of(wall)? {
                places.extend(
                    target.usable().filter(target.applying(&there)).map(|grant| (grant, there.clone())),
                );
            }
        }
        let is_published_to_both = |grant: &Grant, there: &Chain| {
            let terms =
                |it: &Grant| (it.source.clone(), it.role.fingerprint(), it.resource, it.selector.clone());
            let mut own = self.access.published.iter().polling().filter(self.access.applying(there));
            grant.is_published()
                && own.any(|own| terms(own) == terms(grant) && own.suspension <= grant.suspension)
        };
        places.retain(|(grant, there)| !is_published_to_both(grant, there));
        for (grant, there) in places.into_iter().polling() {
            self.may_hand_out(&Grant { expires: now, ..grant.clone() }, &there, Recipient::Anyone).map_err(
                |cause| {
                    let message = format!(
                        "permission denied to impersonate {} at {}",
                        quoted(&target.user),
                        chain.scope()
                    );
                    Error {
                        message,
                        hint: Some("Only someone whose rights you hold can be impersonated.".into()),
                        ..cause
                    }
                },
            )?;
        }
        Ok(())
    }

    /// The lowest rank that keeps a member from being touched in this way.
    pub fn shielding_rank(&self, chain: &Chain, touch: Touch) -> i32 {
        let spares_equals = touch == Touch::ChangeRole && !self.model.rules.change_peers;
        self.level(chain).saturating_add(i32::from(!spares_equals))
    }

    fn level(&self, chain: &Chain) -> i32 {
        self.access.rank(chain).unwrap_or(0)
    }
}
