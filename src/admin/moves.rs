//! Moving a scope. Dropping one and making it again in one transaction, with its rows in place, is judged as that too.

use std::cell::RefCell;
use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use serde_json::json;

use super::effect::Proposal;
use super::invariants::Check;
use super::scopes::stored;
use super::{Change, Holder, Standing, outset, tracking};
use crate::cache::holdings::{self, Reader};
use crate::cache::{kept, roles, tree};
use crate::decide::access::Grant;
use crate::decide::delegation::Touch;
use crate::error::{Error, Result, error, quoted};
use crate::model::scope::{Chain, Scope};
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

/// The bindings above `here` that are not above `there` too.
fn only_above(here: &Chain, there: &Chain) -> Result<Vec<Binding>> {
    let above = here.all().iter().filter(|above| !there.is_within(above));
    above
        .map(|scope| rows::filter(Rel::BindingsByScope, &[scope], Binding::is_live))
        .collect::<Result<Vec<_>>>()
        .map(|all| all.concat())
}

impl Change<'_> {
    pub fn move_scope(&self, scope: &Scope, parent: &Scope) -> Result<bool> {
        self.enter_to_delete(scope)?;
        let target = self.enter_parent(scope, parent)?;
        let from = self.enter_to_delete(scope)?;
        if target.chain.is_within(scope) {
            return Err(error!(Invalid, "scope {scope} cannot move below itself"));
        }
        let to = Standing { chain: target.chain.child(scope.clone())?, ..from.clone() };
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
        let since = snapshot::command_id();
        for old in rows::get::<StoredScope>(&[scope])?.into_iter().chain(tree::descendants(scope)?) {
            let above = if old.scope == *scope { target.chain.clone() } else { tree::existing(&old.parent)? };
            rows::put(self.latest, &stored(&above.child(old.scope)?, old.incarnation))?;
        }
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

    /// A move hands the scope to all who hold something above its new place, and takes it from those above the old.
    fn judge_move(&self, from: &Chain, to: &Standing, since: u32) -> Result<()> {
        if to.authority.is_none() {
            return Ok(());
        }
        let arriving = only_above(&to.chain, from)?;
        if arriving.iter().any(|binding| binding.audience().is_some()) {
            self.ask(to, |delegate| delegate.may(Operation::Publish, &to.chain))?;
        }
        let homes = to.chain.all().iter().filter(|above| !from.is_within(above));
        let implicit = homes
            .flat_map(|home| [holdings::implicit_grants(&self.model, Some(home)), kept::at(home)].concat());
        for grant in
            arriving.iter().map(|binding| Reader::new(&self.model).grant(binding)).chain(implicit.map(Ok))
        {
            let hands_out = vec![Grant { scope: to.scope().clone(), ..grant? }];
            self.may_propose(to, &Proposal { hands_out, ..Proposal::default() })?;
        }
        let inside = || Holder::users_of(&tree::records_within(to.scope(), Rel::BindingsByScope)?);
        let (leaving, mut affected) = self
            .latest
            .before(since, || Ok((Holder::users_of(&only_above(from, &to.chain)?)?, inside()?)))?;
        leaving.iter().try_for_each(|user| self.may_touch(to, user, &to.chain, Touch::Other))?;
        affected.extend(inside()?.into_iter().chain(Holder::users_of(&arriving)?));
        self.judge_since(to, since, affected, Touch::Other).map(|()| outset::note_move(from, &to.chain))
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
        rows::put(self.latest, &stored(&at.chain, former.stored.incarnation))?;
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
                Some(_) if invitation.expires_at <= self.now() => self.discard_invitation(&invitation)?,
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
