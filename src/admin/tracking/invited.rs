//! Membership rows whose status is `invited`.
//!
//! Each has an invitation stored beside it, which no token opens, to remember whose authority it carries. One that has
//! been accepted stays as expired for as long as its row does, so that it cannot be accepted twice.

use std::collections::BTreeMap;

use super::Members;
use super::expected::{self, Expected};
use super::members::{ACTION, Member, Roles, Status};
use crate::admin::{self, Change, Standing};
use crate::cache::tree;
use crate::error::Result;
use crate::identity::Identity;
use crate::model::Model;
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::pg;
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
    new: Vec<String>,
    stale: Vec<Invitation>,
}

impl Difference {
    fn between(mut invited: Roles, mut stored: Vec<Invitation>) -> Self {
        stored.retain(|invitation| invited.remove(fold(&invitation.role).as_ref()).is_none());
        Self {
            new: invited.into_values().filter_map(|spellings| spellings.into_iter().next()).collect(),
            stale: stored,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.new.is_empty() && self.stale.is_empty()
    }

    /// Taking an invitation back needs nobody's rights: the table's own policies say who may delete its row.
    fn settle(
        &self,
        change: &Change<'_>,
        member: &Member,
        enter: impl Fn() -> Result<Standing>,
    ) -> Result<()> {
        self.stale.iter().try_for_each(|invitation| change.discard_invitation(invitation))?;
        self.new.iter().try_for_each(|role| change.invite_by_row(&enter()?, &member.1, role, &prefix(member)))
    }
}

impl Change<'_> {
    /// Whether the user could accept an invitation.
    pub(super) fn has_invited_rows(&self, user: &str) -> Result<bool> {
        let earlier = self.latest.before(0, || stored(&prefix_of_user(user)))?;
        Ok(earlier.iter().any(|it| expected::has_anywhere(&it.id.to_string(), Expected::Acceptance))
            || stored(&prefix_of_user(user))?.iter().any(|it| it.expires_at > self.now()))
    }

    /// Ends a removed user's invitations at or below `top`. The rows stay, as they do for any that has expired.
    pub fn expire_invited_rows(&self, user: &str, top: &Scope) -> Result<bool> {
        let mut has_changed = false;
        for seen in stored(&prefix_of_user(user))? {
            if tree::is_within(&seen.scope, top)? {
                let at = self.enter_exempt(&seen.scope)?;
                let open = rows::get::<Invitation>(&[&seen.id])?.filter(|it| it.expires_at > self.now());
                open.iter().try_for_each(|open| self.expire_invitation(&at, open))?;
                has_changed |= open.is_some();
            }
        }
        for earlier in self.latest.before(0, || stored(&prefix_of_user(user)))? {
            if tree::is_within(&earlier.scope, top)? {
                expected::forget(&earlier.id.to_string(), Expected::Acceptance);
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

    /// The invitations that the member's own write has accepted. Their rows may have gone earlier in this transaction.
    fn accepted(&self, change: &Change<'_>, member: &Member, writer: &Identity) -> Result<Vec<Invitation>> {
        if !is_own(member, writer)? {
            return Ok(Vec::new());
        }
        let (mut earlier, mut known) =
            (change.latest.before(0, || stored(&prefix(member)))?, BTreeMap::new());
        earlier.retain(|invitation| {
            expected::has(self.table.id, &invitation.id.to_string(), Expected::Acceptance)
        });
        known.extend(
            earlier.into_iter().chain(stored(&prefix(member))?).map(|it| (fold(&it.role).into_owned(), it)),
        );
        let (active, bound) = (self.roles(&member.0, &member.1)?, super::members::bound(member)?);
        known.retain(|role, invitation| {
            invitation.expires_at > change.now()
                && active.contains_key(role)
                && bound.iter().all(|held| fold(&held.role) != *role)
        });
        Ok(known.into_values().collect())
    }

    /// Accepts, withdraws and issues a member's invitations as their rows say. Returns whether they accepted any.
    pub(super) fn follow_invitations(&self, member: &Member, writer: &Identity) -> Result<bool> {
        if self.tracking.status_column.is_none() {
            return Ok(false);
        }
        let (accepted, is_in_step) = admin::run_as(ACTION, Identity::System, Mode::Shared, |change| {
            match tree::chain(&member.0)? {
                Some(chain) => locks::tenant(change.latest, chain.tenant())?,
                None if tree::was_dropped(&member.0)? => return Ok((Vec::new(), true)),
                None => {}
            }
            Ok((self.accepted(change, member, writer)?, self.invitations_difference(member)?.is_empty()))
        })?;
        if !accepted.is_empty() || !is_in_step {
            admin::run_by(ACTION, writer, |change| {
                super::scopes::ensure(change, &member.0, 0)?;
                for invitation in &accepted {
                    expected::take(self.table.id, &invitation.id.to_string(), Expected::Acceptance);
                    change.accept_by_row(invitation)?;
                }
                let (difference, is_own) = (self.invitations_difference(member)?, is_own(member, writer)?);
                for invitation in difference.stale.iter().filter(|it| is_own && it.expires_at > change.now())
                {
                    expected::add(self.table.id, &invitation.id.to_string(), Expected::Acceptance);
                }
                difference.settle(change, member, || change.enter(&member.0, Operation::Invite))
            })?;
        }
        Ok(!accepted.is_empty())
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

    /// As the system, under the exclusive model lock.
    pub fn settle_invitations(&self, change: &Change<'_>, differing: &[(Member, Difference)]) -> Result<()> {
        let change = Change { action: ACTION, ..change.clone() };
        differing.iter().try_for_each(|(member, difference)| {
            pg::scratch(|| {
                difference.settle(&change, member, || tree::existing(&member.0).map(Standing::of_system))
            })
        })
    }
}
