//! Judging a change by its whole effect.
//!
//! A route says what it hands out and takes away, and whom it may affect beyond that. Each of those users is then
//! evaluated before the write and after it, as a check would evaluate them. So whatever makes a grant start, last longer
//! or end is seen here, and no route has to know of it.

use std::collections::BTreeSet;

use super::invariants::Check;
use super::{Change, Standing};
use crate::cache::holdings::Reader;
use crate::cache::tree;
use crate::decide::access::Grant;
use crate::decide::delegation::Touch;
use crate::decide::effect::{self, Holdings};
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg::{self, snapshot};

#[derive(Default)]
pub struct Proposal {
    /// These are judged even if nobody gains by them yet, as in an empty group.
    pub hands_out: Vec<Grant>,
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

    pub(super) fn may_propose(&self, at: &Standing, proposal: &Proposal) -> Result<()> {
        for grant in &proposal.hands_out {
            let chain = tree::existing(&grant.scope)?;
            self.ask_at(at, &chain, |delegate| delegate.may_hand_out(grant, &chain))?;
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
                let (mut before, after) =
                    (watch.holdings(self, since)?, watch.holdings(self, snapshot::command_id())?);
                // The rest of the statement may yet make up for a loss.
                if watch.may_lose(self, &before, &after).is_err() {
                    self.check_later(Check::Losses(Box::new(watch.clone())));
                }
                if after.beyond(&before).next().is_some() {
                    watch.add(self, self.outset, &mut before)?;
                }
                watch.judge_gains(self, &before, &after)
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
            holdings.add(Reader::new(&change.model).around(&self.user, &chain)?, &chain);
            Ok(())
        })
    }

    fn holdings(&self, change: &Change<'_>, command: u32) -> Result<Holdings> {
        let mut holdings = Holdings::default();
        self.add(change, command, &mut holdings).map(|()| holdings)
    }

    fn judge_gains(&self, change: &Change<'_>, before: &Holdings, after: &Holdings) -> Result<()> {
        after.beyond(before).try_for_each(|(scope, gained)| {
            let chain = tree::existing(scope)?;
            change.ask_at(&self.at, &chain, |delegate| {
                delegate.may_cause(&gained, &before.at(&self.user, &chain), &chain)
            })
        })
    }

    /// Rank is compared where a loss starts.
    fn may_lose(&self, change: &Change<'_>, before: &Holdings, after: &Holdings) -> Result<()> {
        for (scope, lost) in before.beyond(after) {
            let Some(chain) = tree::chain(scope)?.filter(|chain| chain.is_within(self.top())) else {
                continue;
            };
            if let Err(refusal) = change.may_touch(&self.at, &self.user, &chain, self.touch)
                && !effect::is_made_up(&change.model, &lost, &after.at(&self.user, &chain), &chain)
            {
                return Err(refusal);
            }
        }
        Ok(())
    }

    /// At the end of the statement.
    pub fn judge_losses(&self, change: &Change<'_>) -> Result<()> {
        let (before, after) =
            (self.holdings(change, self.since)?, self.holdings(change, snapshot::command_id())?);
        self.may_lose(change, &before, &after)
    }
}
