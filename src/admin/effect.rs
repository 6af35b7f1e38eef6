//! Judging a change by its whole effect.
//!
//! A route says what it hands out and takes away, and whom it may affect beyond that. Each of those users is then
//! evaluated before the write and after it, as a check would evaluate them. So whatever makes a grant start, last longer
//! or end is seen here, and no route has to know of it.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::invariants::Check;
use super::{Change, Standing};
use crate::cache::holdings::Reader;
use crate::cache::tree;
use crate::decide::access::{Access, Grant};
use crate::decide::delegation::{Delegate, Recipient, Touch};
use crate::decide::effect::{self, Batch, Holdings};
use crate::error::Result;
use crate::model::scope::{Chain, Scope};
use crate::pg::{self, snapshot};

#[derive(Default)]
pub struct Proposal {
    /// These are judged even if nobody gains by them yet, as in an empty group.
    pub hands_out: Vec<Grant>,
    pub to: Recipient,
    /// From a group, or from a role's definition.
    pub takes_away: Vec<Grant>,
    /// Who may gain or lose anything else, at or below the standing's scope.
    pub affects: BTreeSet<String>,
}

/// One user, since before a write.
#[derive(Clone)]
pub struct Watch {
    at: Standing,
    user: String,
    /// The first command of the write.
    since: u32,
    /// What a loss is to them.
    touch: Touch,
}

impl Change<'_> {
    /// Makes a change under the delegation rules. `propose` is not called if the standing is exempt from them.
    pub(super) fn judged<T>(
        &self,
        at: &Standing,
        propose: impl FnOnce() -> Result<Proposal>,
        write: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if at.authority.is_none() {
            return write();
        }
        let proposal = propose()?;
        self.may_propose(at, &proposal)?;
        let since = snapshot::command_id();
        let result = write()?;
        self.judge_since(at, since, proposal.affects, Touch::ChangeRole).map(|()| result)
    }

    /// Makes a change that no rule is asked about, but which may take a wall of the user's away.
    pub(super) fn judging_lifts<T>(
        &self,
        user: &str,
        top: &Scope,
        write: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        if self.is_system() || self.is_watched || !self.model.scopes.any_nearest_wins() {
            return write(self);
        }
        let since = snapshot::command_id();
        let result = write(&Self { is_watched: true, ..self.clone() })?;
        self.judge_gains(user, top, since).map(|()| result)
    }

    /// Judges what a user has gained from the command `since` on, as handed out by the actor.
    pub(super) fn judge_gains(&self, user: &str, top: &Scope, since: u32) -> Result<()> {
        let Some(chain) = tree::chain(top)?.filter(|_| !self.is_system()) else { return Ok(()) };
        let at = Standing { authority: Some(self.actor.clone()), ..Standing::of_system(chain) };
        let watch = Watch { at, user: user.to_owned(), since, touch: Touch::Other };
        watch.judge_gains(self, watch.holdings(self, since)?, &watch.holdings(self, snapshot::command_id())?)
    }

    fn walls_of_authority(&self, at: &Standing, chain: &Chain) -> Result<Rc<[Scope]>> {
        at.authority.as_ref().map_or(Ok(Rc::default()), |who| self.walls_below(who, chain))
    }

    pub(super) fn may_propose(&self, at: &Standing, proposal: &Proposal) -> Result<()> {
        for grant in &proposal.hands_out {
            let chain = tree::existing(&grant.scope)?;
            self.ask_at(at, &chain, |delegate| delegate.may_hand_out(grant, &chain, proposal.to))?;
            for wall in self.walls_of_authority(at, &chain)?.iter() {
                let Some(there) = tree::chain(wall)? else { continue };
                let gets_in =
                    there.position(&grant.scope).is_some_and(|position| position <= there.privacy());
                if let Some(grant) = if gets_in { Some(grant.clone()) } else { grant.reaching() } {
                    self.ask_at(at, &there, |delegate| delegate.may_hand_out(&grant, &there, proposal.to)).map_err(|cause| {
                        cause.hint(format!("A role at {} holds at {wall} too, where your nearer binding wins. A role with reaches_private is exempt from that.", chain.scope()))
                    })?;
                }
            }
        }
        proposal.takes_away.iter().try_for_each(|grant| {
            let chain = tree::existing(&grant.scope)?;
            self.ask_at(at, &chain, |delegate| delegate.may_take_away(&grant.role, &chain))
        })
    }

    /// Judges what has happened to `users` from the command `since` on.
    pub(super) fn judge_since(
        &self,
        at: &Standing,
        since: u32,
        users: BTreeSet<String>,
        touch: Touch,
    ) -> Result<()> {
        users.into_iter().try_for_each(|user| {
            let watch = Watch { at: at.clone(), user, since, touch };
            pg::scratch(|| {
                let (before, after) =
                    (watch.holdings(self, since)?, watch.holdings(self, snapshot::command_id())?);
                // The rest of the statement may yet make up for a loss.
                if watch.may_lose(self, &before, &after).is_err() {
                    self.check_later(Check::Losses(Box::new(watch.clone())));
                }
                watch.judge_gains(self, before, &after)
            })
        })
    }
}

impl Watch {
    fn top(&self) -> &Scope {
        self.at.scope()
    }

    fn add(&self, change: &Change<'_>, command: u32, holdings: &mut Holdings) -> Result<()> {
        change.latest.before(command, || {
            let Some(chain) = tree::chain(self.top())? else { return Ok(()) };
            holdings.add(&Reader::new(&change.model).lasting().around(&self.user, &chain)?, &chain);
            Ok(())
        })
    }

    fn holdings(&self, change: &Change<'_>, command: u32) -> Result<Holdings> {
        let mut holdings = Holdings::default();
        self.add(change, command, &mut holdings).map(|()| holdings)
    }

    fn beyond(&self, these: &Holdings, those: &Holdings, stops: &[Scope]) -> Result<Vec<Batch>> {
        these.beyond(those, stops, &|scope| {
            Ok(tree::chain(scope)?.filter(|chain| chain.is_within(self.top())))
        })
    }

    /// What they had when the statement began is no gain either.
    fn judge_gains(&self, change: &Change<'_>, mut before: Holdings, after: &Holdings) -> Result<()> {
        if self.beyond(after, &before, &[])?.is_empty() {
            return Ok(());
        }
        self.add(change, change.outset, &mut before)?;
        let stops = change.walls_of_authority(&self.at, &self.at.chain)?;
        self.beyond(after, &before, &stops)?.iter().try_for_each(|batch @ (chain, _)| {
            let (had, gained) = before.against(&self.user, batch);
            change.ask_at(&self.at, chain, |delegate| delegate.may_cause(&gained, &had, chain)).or_else(
                |refusal| {
                    // Whoever could suspend them from above a barrier can undo that, with their rights above it.
                    let above = Vec::from_iter(
                        gained.iter().map(|grant| Grant { scope: self.top().clone(), ..grant.clone() }),
                    );
                    let nothing = Access { user: self.user.clone(), ..Access::default() };
                    let may = |delegate: &Delegate<'_>| delegate.may_cause(&above, &nothing, &self.at.chain);
                    (self.touch == Touch::Resume && change.ask(&self.at, may).is_ok())
                        .then_some(())
                        .ok_or(refusal)
                },
            )
        })
    }

    /// Rank is compared where a loss starts.
    fn may_lose(&self, change: &Change<'_>, before: &Holdings, after: &Holdings) -> Result<()> {
        self.beyond(before, after, &[])?.iter().try_for_each(|batch @ (chain, _)| {
            change.may_touch(&self.at, &self.user, chain, self.touch).or_else(|refusal| {
                let (left, lost) = after.against(&self.user, batch);
                effect::is_made_up(&change.model, &lost, &left, chain).then_some(()).ok_or(refusal)
            })
        })
    }

    /// At the end of the statement.
    pub fn judge_losses(&self, change: &Change<'_>) -> Result<()> {
        let (before, after) =
            (self.holdings(change, self.since)?, self.holdings(change, snapshot::command_id())?);
        self.may_lose(change, &before, &after)
    }
}
