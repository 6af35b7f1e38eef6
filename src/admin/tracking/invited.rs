//! Membership rows whose status is `invited`.
//!
//! Each has an invitation stored beside it, which no token opens, to remember whose authority it carries and whether it
//! has ended. When the row goes its invitation is kept, marked as away, because rows come back in many ways: with a
//! partition, by a view's join, or under another name for their role.
//!
//! A row that a user brings about is judged as their invitation. The system is judged by nothing, so a row is its invitation
//! only if it set out to write one, or the member has never had any. Any other carries on from an earlier invitation.

use std::collections::BTreeMap;

use super::Members;
use super::expected::{self, Expected};
use super::members::{ACTION, Member, Roles, Status, Wrote, bound};
use crate::admin::{self, Change, Standing};
use crate::cache::tree;
use crate::error::{Error, Result, error, quoted};
use crate::identity::Identity;
use crate::model::Model;
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::model::time::Instant;
use crate::pg::table::Bound;
use crate::pg::{self, report, snapshot};
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::{Invitation, Record};
use crate::store::{rows, token};

/// What the hashes of one user's invitations start with.
fn prefix_of_user(user: &str) -> String {
    format!("{}{}", Invitation::OF_ROW, token::hash(user))
}

/// The same, at one scope.
fn prefix((scope, user): &Member) -> String {
    prefix_of_user(user) + &token::hash(scope.as_str())
}

fn stored(prefix: &str) -> Result<Vec<Invitation>> {
    let (end, mut found) = (format!("{prefix}~"), Vec::new());
    rows::scan::<Invitation>(Rel::InvitationsByHash, &[Bound::From(&prefix), Bound::Below(&end)], |row| {
        found.push(Invitation::read(row)?);
        Ok(true)
    })?;
    Ok(found)
}

fn is_own(member: &Member, writer: &Identity) -> Result<bool> {
    Ok(match writer {
        Identity::User(user) => **user == member.1,
        Identity::Confined { user, scope } => {
            user.as_deref() == Some(&member.1) && tree::is_within(&member.0, scope)?
        }
        _ => false,
    })
}

fn already_ended((scope, user): &Member) -> Error {
    error!(State, "the invited row of {} at {scope} cannot be accepted", quoted(user))
        .detail("It carries on from an earlier invitation of theirs, which has ended.")
        .hint("To invite them again, delete the row and insert it again.")
}

/// How a member's stored invitations differ from their rows.
#[derive(Default)]
pub struct Difference {
    /// The roles of the rows that have none in place, each with the one of that role that is away.
    arrived: Vec<(String, Option<Invitation>)>,
    /// Those whose rows have gone.
    left: Vec<Invitation>,
    /// The one that a row of another role carries on from: one that has just lost its row, or else any. An ended one comes first.
    earlier: Option<Invitation>,
}

impl Difference {
    fn between(mut invited: Roles, mut stored: Vec<Invitation>, now: Instant) -> Self {
        let mut found = Self::default();
        // A role that is renamed can meet an ended invitation to an old role of that name.
        stored.sort_by_key(|it| (it.is_away(), !it.is_open(now)));
        for invitation in &stored {
            match (invitation.is_away(), invited.remove(fold(&invitation.role).as_ref())) {
                (false, None) => found.left.push(invitation.clone()),
                (true, Some(_)) => found.arrived.push((invitation.role.clone(), Some(invitation.clone()))),
                _ => {}
            }
        }
        found
            .arrived
            .extend(invited.into_values().filter_map(|names| Some((names.into_iter().next()?, None))));
        let candidates = if found.left.is_empty() { &stored } else { &found.left };
        found.earlier = candidates.iter().min_by_key(|it| it.is_open(now)).cloned();
        found
    }

    pub fn is_empty(&self) -> bool {
        self.arrived.is_empty() && self.left.is_empty()
    }

    /// As a change by the writer. Taking an invitation back needs nobody's rights: the table's own policies say who may
    /// delete its row. `may_follow` is whether a row's user has taken it away, and so may yet write the active one.
    fn settle(
        &self,
        change: &Change<'_>,
        (member, wrote): (&Member, &Wrote),
        may_follow: bool,
        enter: impl Fn() -> Result<Standing>,
    ) -> Result<()> {
        for invitation in &self.left {
            let away = invitation.away(true);
            let away = if may_follow || change.is_system() { away } else { away.ended(change.now()) };
            change.replace_invitation(invitation, Some(&away))?;
        }
        for (role, away) in &self.arrived {
            let is_meant = match &wrote.invites {
                _ if !change.is_system() => true,
                Some(roles) => match roles.get(fold(role).as_ref()) {
                    Some(is_meant) => *is_meant,
                    None => continue,
                },
                None => false,
            };
            // A row that has only changed its role goes by the invitation that it had.
            let is_recast = !self.left.is_empty();
            let own = away.as_ref().filter(|_| !is_meant && !is_recast);
            let earlier = own.or(self.earlier.as_ref()).filter(|_| !is_meant);
            if !is_recast && earlier.is_some_and(|it| !it.is_open(change.now())) {
                report::warn(&already_ended(member));
            }
            if let Some(own) = own {
                change.replace_invitation(own, Some(&own.away(false)))?;
                continue;
            }
            away.iter().try_for_each(|away| change.replace_invitation(away, None))?;
            change.invite_by_row(&enter()?, (&member.1, role), &prefix(member), earlier)?;
        }
        Ok(())
    }
}

impl Change<'_> {
    /// Whether the user could accept an invitation.
    pub(super) fn has_invited_rows(&self, user: &str) -> Result<bool> {
        let is_under_way = |it: &Invitation| expected::has_anywhere(&it.id.to_string(), Expected::Acceptance);
        let all = stored(&prefix_of_user(user))?;
        Ok(all.iter().any(|it| it.is_open(self.now()) && (!it.is_away() || is_under_way(it))))
    }

    /// Whether anything names the user by their id. Under a new id, a row whose invitation has ended would be a new one.
    pub(super) fn names(&self, user: &str) -> Result<bool> {
        Ok(self.knows(user)? || stored(&prefix_of_user(user))?.iter().any(|it| !it.is_away()))
    }

    /// Ends a removed user's invitations at or below `top`. The rows stay.
    pub fn expire_invited_rows(&self, user: &str, top: &Scope) -> Result<bool> {
        let mut has_changed = false;
        for seen in stored(&prefix_of_user(user))? {
            if tree::is_within(&seen.scope, top)? {
                self.enter_exempt(&seen.scope)?;
                // While that waited for the lock, the row may have been written anew.
                for invitation in stored(&prefix(&(seen.scope, user.to_owned())))? {
                    has_changed |= invitation.is_in_use(self.now());
                    self.end_invitation(&invitation)?;
                }
            }
        }
        Ok(has_changed)
    }
}

impl Members {
    pub(super) fn invitations_difference(&self, member: &Member) -> Result<Difference> {
        if self.tracking.status_column.is_none() {
            return Ok(Difference::default());
        }
        Ok(Difference::between(
            self.roles_with(Status::Invited, &member.0, &member.1)?,
            stored(&prefix(member))?,
            snapshot::statement_start(),
        ))
    }

    /// The invitations that the member's own write has accepted. They may have deleted its row earlier in this transaction.
    fn accepted(&self, change: &Change<'_>, member: &Member) -> Result<Vec<Invitation>> {
        let (mut active, mut all) = (self.roles(&member.0, &member.1)?, stored(&prefix(member))?);
        for held in bound(member)? {
            active.remove(fold(&held.role).as_ref());
        }
        all.retain(|it| {
            it.is_open(change.now())
                && (!it.is_away() || expected::has(self.table.id, &it.id.to_string(), Expected::Acceptance))
                && active.remove(fold(&it.role).as_ref()).is_some()
        });
        Ok(all)
    }

    /// Accepts, withdraws and issues a member's invitations as their rows say. Returns whether the write is an acceptance,
    /// and gives no other role.
    pub(super) fn follow_invitations(
        &self,
        member: &Member,
        writer: &Identity,
        wrote: &Wrote,
    ) -> Result<bool> {
        if self.tracking.status_column.is_none() {
            return Ok(false);
        }
        let active_row = |role: &str| format!("{}{}", prefix(member), fold(role));
        let look = |change: &Change<'_>| {
            match tree::chain(&member.0)? {
                Some(chain) => locks::tenant(change.latest, chain.tenant())?,
                None if tree::was_dropped(&member.0)? => return Ok(None),
                None => {}
            }
            let is_own = is_own(member, writer)?;
            // Someone else's write to this member overrules an acceptance that is under way.
            for invitation in if is_own { Vec::new() } else { stored(&prefix(member))? } {
                expected::take(self.table.id, &invitation.id.to_string(), Expected::Acceptance);
            }
            let accepted = if is_own { self.accepted(change, member)? } else { Vec::new() };
            Ok(Some((is_own, accepted, self.invitations_difference(member)?.is_empty())))
        };
        let Some((is_own, accepted, is_in_step)) =
            admin::run_as(ACTION, Identity::System, Mode::Shared, look)?
        else {
            return Ok(false);
        };
        if !accepted.is_empty() || !is_in_step {
            admin::run_by(ACTION, writer, |change| {
                super::scopes::ensure(change, &member.0, 0)?;
                for invitation in &accepted {
                    change.accept_by_row(invitation)?;
                    expected::add(self.table.id, &active_row(&invitation.role), Expected::ActiveRow);
                }
                let difference = self.invitations_difference(member)?;
                for invitation in difference.left.iter().filter(|_| is_own) {
                    expected::add(self.table.id, &invitation.id.to_string(), Expected::Acceptance);
                }
                difference
                    .settle(change, (member, wrote), is_own, || change.enter(&member.0, Operation::Invite))
            })?;
        }
        // Another row's trigger may have accepted it, as the delete does where a row changes partition.
        let is_accepted =
            |role: &String| expected::take(self.table.id, &active_row(role), Expected::ActiveRow);
        Ok(if wrote.gives.is_empty() {
            !accepted.is_empty()
        } else {
            is_own && wrote.gives.iter().all(is_accepted)
        })
    }

    /// Each member whose rows and invitations differ.
    pub fn invitation_differences(&self, model: &Model) -> Result<Vec<(Member, Difference)>> {
        let mut all = BTreeMap::<Member, (Roles, Vec<Invitation>)>::new();
        if self.tracking.status_column.is_some() {
            all.extend(
                self.all_roles(model, Status::Invited)?
                    .into_iter()
                    .map(|(member, roles)| (member, (roles, Vec::new()))),
            );
        }
        for invitation in stored(Invitation::OF_ROW)?
            .into_iter()
            .filter(|it| it.scope.type_name() == self.tracking.scope_type)
        {
            all.entry((invitation.scope.clone(), invitation.email.clone())).or_default().1.push(invitation);
        }
        let mut differing = Vec::new();
        for (member, (invited, stored)) in all {
            let difference = Difference::between(invited, stored, snapshot::statement_start());
            if !difference.is_empty() && pg::scratch(|| tree::chain(&member.0))?.is_some() {
                differing.push((member, difference));
            }
        }
        Ok(differing)
    }

    /// For rows that have come or gone without a trigger. As the system, under the exclusive model lock.
    pub fn settle_invitations(&self, change: &Change<'_>, differing: &[(Member, Difference)]) -> Result<()> {
        let change = Change { action: ACTION, ..change.clone() };
        differing.iter().try_for_each(|(member, difference)| {
            let enter = || tree::existing(&member.0).map(Standing::of_system);
            pg::scratch(|| difference.settle(&change, (member, &Wrote::default()), false, enter))
        })
    }
}
