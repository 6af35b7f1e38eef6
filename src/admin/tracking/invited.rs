//! Membership rows whose status is `invited`.
//!
//! Each has an invitation stored beside it, which no token opens, to remember whose authority it carries and whether it
//! has ended. A row that had none would be taken for a new invitation, by whoever came upon it. So one that has ended
//! stays for as long as its row does. If the row leaves and may come back, as a detached partition's does, its invitation
//! is marked as away.

use std::collections::BTreeMap;

use super::Members;
use super::expected::{self, Expected};
use super::members::{ACTION, Member, Roles, Status, bound};
use crate::admin::{self, Change, Standing};
use crate::cache::tree;
use crate::error::Result;
use crate::identity::Identity;
use crate::model::Model;
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::pg;
use crate::pg::snapshot::Latest;
use crate::pg::table::Bound;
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

/// How a member's stored invitations differ from their rows.
#[derive(Default)]
pub struct Difference {
    /// The roles of the rows that have none.
    new: Vec<String>,
    /// Those whose rows have gone.
    left: Vec<Invitation>,
    /// Those that are away, and have a row.
    back: Vec<Invitation>,
}

impl Difference {
    fn between(mut invited: Roles, mut stored: Vec<Invitation>) -> Self {
        let mut found = Self::default();
        stored.sort_by_key(Invitation::is_away);
        for invitation in stored {
            match (invitation.is_away(), invited.remove(fold(&invitation.role).as_ref()).is_some()) {
                (false, false) => found.left.push(invitation),
                (true, true) => found.back.push(invitation),
                _ => {}
            }
        }
        found.new = invited.into_values().filter_map(|spellings| spellings.into_iter().next()).collect();
        found
    }

    pub fn is_empty(&self) -> bool {
        self.new.is_empty() && self.left.is_empty() && self.back.is_empty()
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

    /// Accepts, withdraws and issues a member's invitations as their rows say. Returns whether the row that is being
    /// followed is an acceptance. With `is_granting`, that row gives a role.
    pub(super) fn follow_invitations(
        &self,
        member: &Member,
        writer: &Identity,
        is_granting: bool,
    ) -> Result<bool> {
        if self.tracking.status_column.is_none() {
            return Ok(false);
        }
        let active_row = |role: &str| format!("{}{role}", prefix(member));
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
                self.follow_difference(change, member, is_own)
            })?;
        }
        if !is_own || !is_granting {
            return Ok(!accepted.is_empty());
        }
        // Another row's trigger may have come first, as the delete does where a row changes partition.
        let held = Latest::run(|_| bound(member))?;
        Ok(held.iter().any(|it| expected::take(self.table.id, &active_row(&it.role), Expected::ActiveRow)))
    }

    /// A row that is written is a new invitation, whatever one like it was before. Taking one back needs nobody's rights:
    /// the table's own policies say who may delete its row.
    fn follow_difference(&self, change: &Change<'_>, member: &Member, is_own: bool) -> Result<()> {
        let Difference { new, left, back } = self.invitations_difference(member)?;
        for invitation in &left {
            let may_follow = is_own && invitation.is_open(change.now());
            if may_follow {
                expected::add(self.table.id, &invitation.id.to_string(), Expected::Acceptance);
            }
            change.replace_invitation(invitation, may_follow.then(|| invitation.away(true)).as_ref())?;
        }
        back.iter().try_for_each(|invitation| change.replace_invitation(invitation, None))?;
        new.iter().chain(back.iter().map(|it| &it.role)).try_for_each(|role| {
            change.invite_by_row(
                &change.enter(&member.0, Operation::Invite)?,
                &member.1,
                role,
                &prefix(member),
            )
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
            let difference = Difference::between(invited, stored);
            if !difference.is_empty() && pg::scratch(|| tree::chain(&member.0))?.is_some() {
                differing.push((member, difference));
            }
        }
        Ok(differing)
    }

    /// For rows that have come or gone without a trigger. As the system, under the exclusive model lock.
    pub fn settle_invitations(&self, change: &Change<'_>, differing: &[(Member, Difference)]) -> Result<()> {
        let change = Change { action: ACTION, ..change.clone() };
        differing.iter().try_for_each(|(member, Difference { new, left, back })| {
            pg::scratch(|| {
                for invitation in left.iter().chain(back) {
                    change.replace_invitation(invitation, Some(&invitation.away(!invitation.is_away())))?;
                }
                let at = Standing::of_system(tree::existing(&member.0)?);
                new.iter().try_for_each(|role| change.invite_by_row(&at, &member.1, role, &prefix(member)))
            })
        })
    }
}
