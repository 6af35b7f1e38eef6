//! Moving a scope. Dropping one and making it again in one transaction, with its rows in place, is judged as that too.

use std::cell::RefCell;
use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::json;

use super::effect::Proposal;
use super::invariants::Check;
use super::{Change, Holder, Standing, outset, tracking};
use crate::cache::holdings::{self, Reader};
use crate::cache::{kept, restrictions, roles, tree};
use crate::decide::access::Grant;
use crate::decide::delegation::Touch;
use crate::error::{Error, Result, error, quoted};
use crate::model::Model;
use crate::model::scope::{Chain, Mark, Scope};
use crate::model::settings::Operation;
use crate::pg::{self, snapshot};
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Group, Invitation, StoredScope};
use crate::store::{groups, rows};

thread_local! {
    /// For each scope that this transaction has dropped, the first command of each statement that did, and its subtransaction.
    static DROPPED: RefCell<FxHashMap<Scope, Vec<(u32, u32)>>> = RefCell::default();
}

pub(super) fn note_drop(scope: &Scope, outset: u32) {
    DROPPED.with_borrow_mut(|all| {
        all.entry(scope.clone()).or_default().push((outset, snapshot::subtransaction()))
    });
}

/// Zero is the whole transaction.
pub(super) fn roll_back(subtransaction: u32) {
    if subtransaction == 0 {
        DROPPED.take();
        outset::transaction_ended();
    }
    DROPPED.with_borrow_mut(|all| {
        all.values_mut().for_each(|drops| drops.retain(|(_, by)| *by < subtransaction));
    });
}

/// A scope as it was before this transaction dropped it.
pub(super) struct Former {
    stored: StoredScope,
    outset: u32,
}

/// The scopes whose bindings get further into `here` than into `there`, the same scope in another place. Each comes with
/// whether all of a role gets in, and not only its part that reaches private scopes, and with whether that part is new.
fn openings<'a>(here: &'a Chain, there: &'a Chain) -> impl Iterator<Item = (&'a Scope, bool, bool)> {
    let is_open = |chain: &Chain, scope| chain.position(scope).map(|position| position <= chain.privacy());
    let further = here.all().iter().filter(move |above| is_open(here, above) > is_open(there, above));
    further.map(move |above| (above, is_open(here, above) == Some(true), !there.is_within(above)))
}

/// What one of those openings lets in of a grant, if that is more than before.
fn entering(grant: Grant, is_open: bool, is_new: bool) -> Option<Grant> {
    if is_open { Some(grant).filter(|grant| is_new || !grant.role.reaches_private) } else { grant.reaching() }
}

/// The bindings that give more at `here` than at `there`, with what they give.
fn only_above(model: &Model, here: &Chain, there: &Chain) -> Result<Vec<(Binding, Grant)>> {
    let mut found = Vec::new();
    for (scope, is_open, is_new) in openings(here, there) {
        for binding in rows::filter(Rel::BindingsByScope, &[scope], Binding::is_live)? {
            found.extend(
                entering(Reader::new(model).grant(&binding)?, is_open, is_new).map(|grant| (binding, grant)),
            );
        }
    }
    Ok(found)
}

fn users_of(
    found: &[(Binding, Grant)],
    counts: impl Fn(&Binding, &Grant) -> bool,
) -> Result<BTreeSet<String>> {
    Holder::users_of(&Vec::from_iter(
        found.iter().filter(|(binding, grant)| counts(binding, grant)).map(|(binding, _)| binding.clone()),
    ))
}

impl Change<'_> {
    pub fn move_scope(&self, scope: &Scope, parent: &Scope) -> Result<bool> {
        self.enter_to_delete(scope)?;
        let target = self.enter_parent(scope, parent)?;
        let from = self.enter_to_delete(scope)?;
        if target.chain.is_within(scope) {
            return Err(error!(Invalid, "scope {scope} cannot move below itself"));
        }
        let to = Standing { chain: from.chain.under(&target.chain)?, ..from.clone() };
        if to.chain == from.chain {
            return Ok(false);
        }
        // A required role in the new place must not bring back what ended with the one in the old.
        if !self.model.required.is_empty() {
            let within = tree::records_within::<Binding>(scope, Rel::BindingsByScope)?;
            let users: BTreeSet<_> =
                within.iter().filter(|binding| !binding.is_group).map(|binding| &binding.holder).collect();
            users.iter().try_for_each(|user| pg::scratch(|| self.remove_lapsed(user, scope)).map(drop))?;
        }
        let before = from.chain.parent().map(|old| json!({"parent": old.scope().as_str()}));
        // A tenant's log does not name another tenant.
        let stays = to.chain.tenant() == from.chain.tenant();
        if !stays {
            self.log(&from, Some(scope.as_str()), before.clone(), None)?;
        }
        // Someone who counts toward a minimum here may be suspended there.
        if restrictions::has_suspensions()? {
            tree::records_within::<Binding>(scope, Rel::BindingsByScope)?
                .iter()
                .try_for_each(|old| self.guard_minimum(old))?;
        }
        let since = snapshot::command_id();
        self.place(&to.chain)?;
        self.check_administration(scope, true)?;
        self.check_duties(scope, || Holder::users_of(&tree::records_within(scope, Rel::BindingsByScope)?))?;
        self.judge_move(&from.chain, &to, since)?;
        self.require_valid_after_move(&to.chain)?;
        self.log(
            &to,
            Some(scope.as_str()),
            before.filter(|_| stays),
            Some(json!({"parent": parent.as_str()})),
        )
        .map(|()| true)
    }

    /// A move hands the scope to all who hold something above its new place, and takes it from those above the old. Making
    /// it public or private does the same in one place.
    pub(super) fn judge_move(&self, from: &Chain, to: &Standing, since: u32) -> Result<()> {
        if to.authority.is_none() {
            return Ok(());
        }
        let (model, is_in_place) = (&self.model, from.all() == to.chain.all());
        self.may_leave_suspensions(from, to)?;
        let arriving = only_above(model, &to.chain, from)?;
        if arriving.iter().any(|(binding, _)| binding.audience().is_some()) {
            self.ask(to, |delegate| delegate.may(Operation::Publish, &to.chain))?;
        }
        let unbound = openings(&to.chain, from).flat_map(|(home, is_open, is_new)| {
            let grants = [holdings::implicit_grants(model, Some(home)), kept::at(home)].concat();
            grants.into_iter().filter_map(move |grant| entering(grant, is_open, is_new))
        });
        let mut seen = FxHashSet::default();
        for grant in arriving.iter().map(|(_, grant)| grant.clone()).chain(unbound) {
            if seen.insert((
                grant.role.fingerprint(),
                grant.resource,
                grant.selector.clone(),
                grant.expires,
                grant.is_global,
            )) {
                let hands_out = vec![Grant { scope: to.scope().clone(), ..grant }];
                self.may_propose(to, &Proposal { hands_out, ..Proposal::default() })?;
            }
        }
        let inside = || Holder::users_of(&tree::records_within(to.scope(), Rel::BindingsByScope)?);
        let (leaving, mut affected) =
            self.latest.before(since, || Ok((only_above(model, from, &to.chain)?, inside()?)))?;
        // A binding on either way may be a wall, and only the system's can give a non-delegable permission.
        let is_wall = |binding: &Binding| !is_in_place && model.scopes.nearest_wins(&binding.scope);
        let is_reserved = |grant: &Grant| {
            model.permissions.all().iter().any(|p| !p.delegable && !grant.condition(*p).is_never())
        };
        affected.extend(
            inside()?
                .into_iter()
                .chain(users_of(&arriving, |binding, grant| is_wall(binding) || is_reserved(grant))?),
        );
        let (mut rank, is_touched) = (0, |_: &Binding, _: &Grant| !is_in_place);
        self.ask(to, |delegate| {
            rank = delegate.shielding_rank(&to.chain, Touch::Other);
            Ok(())
        })?;
        self.latest
            .before(since, || users_of(&leaving, is_touched))?
            .iter()
            .try_for_each(|user| self.may_touch(to, user, &to.chain, Touch::Other))?;
        affected.extend(self.latest.before(since, || {
            users_of(&leaving, |binding, grant| is_wall(binding) || is_in_place && grant.role.level >= rank)
        })?);
        self.judge_since(to, since, affected, Touch::Other)?;
        outset::note_arrival(openings(&to.chain, from).map(|(above, ..)| above));
        Ok(())
    }

    /// A scope gets away from a suspension, or from whoever can lift it, only by someone who can.
    fn may_leave_suspensions(&self, from: &Chain, to: &Standing) -> Result<()> {
        let parent =
            |chain: &Chain, scope| chain.position(scope).and_then(|at| chain.all().get(at + 1).cloned());
        for suspended in from.marked(Mark::Suspended) {
            let stays = to.chain.marked(Mark::Suspended).any(|other| other == suspended);
            if let Some(above) = parent(from, suspended)
                .filter(|above| !stays || parent(&to.chain, suspended).as_ref() != Some(above))
            {
                let above = tree::chain(&above)?.unwrap_or_else(Chain::global);
                self.ask_at(to, &above, |delegate| delegate.may(Operation::Suspend, &above))?;
            }
        }
        Ok(())
    }

    /// What a user is about to make again, if rows still point at it.
    pub(super) fn former_self(&self, scope: &Scope) -> Result<Option<Former>> {
        let drops = DROPPED.with_borrow(|all| all.get(scope).filter(|_| !self.is_system()).cloned());
        for (outset, _) in drops.into_iter().flatten().rev() {
            if let Some(stored) = self.latest.before(outset, || rows::get(&[scope]))? {
                return Ok(tracking::is_pointed_at(scope)?.then_some(Former { stored, outset }));
            }
        }
        Ok(None)
    }

    /// Judges the new scope `at` as moved, and so each scope above it that has been made again since its drop.
    pub(super) fn judge_remaking(&self, at: &Standing, former: Former) -> Result<()> {
        for above in at.chain.local().iter().skip(1).rev() {
            let now = rows::get::<StoredScope>(&[above])?;
            let then = self.latest.before(former.outset, || rows::get::<StoredScope>(&[above]))?;
            if let Some((now, then)) = now.zip(then).filter(|(now, then)| now.incarnation != then.incarnation)
            {
                let at = Standing { chain: now.chain(), ..at.clone() };
                self.judge_as_moved(&at, Former { stored: then, outset: former.outset })?;
            }
        }
        self.judge_as_moved(at, former)
    }

    /// Judges all from the drop up to the new scope `at`, with its creator's role, as one move.
    fn judge_as_moved(&self, at: &Standing, former: Former) -> Result<()> {
        rows::put(self.latest, &StoredScope::new(&at.chain, former.stored.incarnation))?;
        let change = Change { outset: former.outset, ..self.clone() };
        let judged = outset::as_former_self(at.scope(), || {
            change.enter_to_delete(at.scope())?;
            change.judge_move(&former.stored.chain(), at, former.outset)
        });
        judged.map_err(|cause| {
            let hint = format!(
                "Rows still point at {} or below it, so deleting it and making it again is judged as a move.",
                at.scope()
            );
            Error { hint: Some(hint), ..cause }
        })
    }

    /// What is stored in the moved scope may rest on a group, a role or a home that is no longer above it.
    fn require_valid_after_move(&self, moved: &Chain) -> Result<()> {
        let scope = moved.scope();
        let is_left = |owner: &Scope| Ok(!moved.is_within(owner) && !tree::is_within(owner, scope)?);
        let left =
            |owner: Option<Scope>| owner.map_or(Ok(None), |owner| Ok(is_left(&owner)?.then_some(owner)));
        let uses = |what: String, owner: Scope| {
            error!(Invariant, "scope {scope} cannot move, because it uses {what} of {owner}")
                .hint("Revoke that first.")
        };
        let in_both_places = |what: String| {
            error!(Invariant, "scope {scope} cannot move, because {what} exists in both places")
        };
        let stays_at_home =
            |user: String, scope: Scope| self.check_holder(&user.clone(), Check::Member { user, scope });
        for binding in tree::records_within::<Binding>(scope, Rel::BindingsByScope)? {
            if binding.audience().is_some_and(|audience| audience.holder(moved.tenant()) != binding.holder) {
                if binding.is_live() {
                    let role = &binding.role;
                    return Err(error!(Invariant, "scope {scope} cannot leave its tenant, because role \"{role}\" is published to that tenant's members")
                        .hint("Revoke that first."));
                }
                self.discard(&binding)?;
                continue;
            }
            let is_group = binding.is_group && binding.audience().is_none();
            let group = is_group.then(|| groups::by_id(&binding.holder)).transpose()?;
            let of_role = left(binding.role_owner.clone())?
                .map(|owner| uses(format!("role \"{}\"", binding.role), owner));
            let of_group = left(group.as_ref().map(|group| group.scope.clone()))?.zip(group);
            match of_role
                .or(of_group.map(|(owner, group)| uses(format!("group {}", quoted(&group.name)), owner)))
            {
                Some(refusal) if binding.is_live() => return Err(refusal),
                Some(_) => self.discard(&binding)?,
                None if binding.is_group || !binding.is_live() => {}
                None => self
                    .guard_requirements(&binding)
                    .and_then(|()| stays_at_home(binding.holder, binding.scope))?,
            }
        }
        let above = moved.parent().unwrap_or_else(Chain::global);
        for owner in tree::subtree(scope)? {
            for role in roles::outlines(&[&owner])? {
                for (name, owner) in role.parents() {
                    left(owner)?.map_or(Ok(()), |owner| Err(uses(format!("role \"{name}\""), owner)))?;
                }
                if roles::find(&self.model, &role.name, &above)?.is_some() {
                    return Err(in_both_places(format!("role \"{}\"", role.name)));
                }
            }
        }
        for invitation in tree::records_within::<Invitation>(scope, Rel::InvitationsByScope)? {
            match left(invitation.role_owner.clone())? {
                Some(_) if !invitation.is_in_use(self.now()) => self.end_invitation(&invitation)?,
                Some(owner) => {
                    return Err(uses(format!("an invitation to role \"{}\"", invitation.role), owner));
                }
                None => {}
            }
        }
        for group in tree::records_within::<Group>(scope, Rel::GroupsByName)? {
            if !groups::named(&group.name, above.all())?.is_empty() {
                return Err(in_both_places(format!("group {}", quoted(&group.name))));
            }
            groups::members(&group.id, false)?
                .into_iter()
                .try_for_each(|user| stays_at_home(user, group.scope.clone()))?;
        }
        Ok(())
    }
}
