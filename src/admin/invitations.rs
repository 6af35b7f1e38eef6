//! Invitations. Each carries its inviter's authority, which is checked again when it is accepted.

use std::rc::Rc;

use serde_json::{Value, json};

use super::bindings::require_bindable;
use super::effect::Proposal;
use super::{Among, Change, Edit, Holder, Standing, Terms};
use crate::decide::access::Grant;
use crate::decide::delegation::Recipient;
use crate::error::{Error, Kind, Result, error};
use crate::identity::Identity;
use crate::model::names;
use crate::model::role::Role;
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::model::time::Instant;
use crate::pg::datum::Uuid;
use crate::pg::snapshot;
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Invitation};
use crate::store::{rows, token};

fn describe(invitation: &Invitation) -> Value {
    json!({
        "id": invitation.id.to_string(),
        "email": invitation.email,
        "role": invitation.role,
        "inviter": invitation.inviter,
        "expires_at": invitation.expires_at.finite().map(|end| end.to_string()),
    })
}

pub fn by_token(token: &str) -> Result<Invitation> {
    let found = rows::first::<Invitation>(Rel::InvitationsByHash, &[&token::hash(token)])?;
    found.filter(|invitation| invitation.is_open(snapshot::statement_start())).ok_or_else(token::rejection)
}

impl Change<'_> {
    /// When a binding of `role` that the standing's authority gives has to end: when their own right to give it does.
    /// A tracked table has no place for that.
    fn end_of_offer(&self, at: &Standing, role: &Rc<Role>) -> Result<Instant> {
        let (mut end, can_end) = (Instant::NEVER, at.table_to_write_through()?.is_none());
        let offered = Grant::plain(role, at.scope());
        self.ask(at, |delegate| {
            end = delegate.longest(&offered, &at.chain).filter(|_| can_end).unwrap_or(end);
            Ok(())
        })?;
        let hands_out = vec![Grant { expires: end, ..offered }];
        self.may_propose(at, &Proposal { hands_out, to: Recipient::Others, ..Proposal::default() })?;
        Ok(end)
    }

    /// An invitation by the actor, not yet stored.
    fn offer(&self, at: &Standing, email: &str, role: &str, hash: String) -> Result<Invitation> {
        let role = self.role(at, role)?;
        require_bindable(&role, at)?;
        let end = self.end_of_offer(at, &role)?;
        Ok(Invitation {
            id: Uuid::random()?,
            hash,
            email: names::opaque("email", email)?.to_owned(),
            role: role.name.clone(),
            role_owner: role.owner.clone(),
            scope: at.scope().clone(),
            inviter: self.actor.user().map(str::to_owned),
            inviter_key: if let Identity::Key { id, .. } = self.actor { Some(id) } else { None },
            expires_at: self.now().after(self.model.rules.invitation_ttl).min(end),
            created_at: self.now(),
        })
    }

    fn store_invitation(&self, at: &Standing, old: Option<&Invitation>, new: &Invitation) -> Result<()> {
        rows::put(self.latest, new)?;
        self.log(at, Some(&new.id.to_string()), old.map(describe), Some(describe(new)))
    }

    /// Alters or deletes an invitation, on nobody's authority. The log shows one that is away as not there.
    pub(super) fn replace_invitation(&self, old: &Invitation, new: Option<&Invitation>) -> Result<()> {
        let at = self.enter_exempt(&old.scope)?;
        new.map_or_else(|| rows::delete(self.latest, old), |new| rows::put(self.latest, new))?;
        match [Some(old), new].map(|it| it.filter(|it| !it.is_away()).map(describe)) {
            [before, after] if before == after => Ok(()),
            [before, after] => self.log(&at, Some(&old.id.to_string()), before, after),
        }
    }

    /// Puts an invitation out of use, so that it stands in nobody's way. A row's is kept, or the row would pass for a new one.
    pub(super) fn end_invitation(&self, invitation: &Invitation) -> Result<()> {
        match invitation.is_of_row() {
            true if !invitation.is_open(self.now()) => Ok(()),
            true => self.replace_invitation(invitation, Some(&invitation.ended(self.now()))),
            false => self.replace_invitation(invitation, None),
        }
    }

    /// Stores an invitation by the actor, in place of `old`, and returns its token.
    fn issue(&self, at: &Standing, email: &str, role: &str, old: Option<&Invitation>) -> Result<String> {
        let token = token::mint(token::INVITATION_PREFIX)?;
        let new = self.offer(at, email.trim(), role, token::hash(&token))?;
        let (id, created_at) = old.map_or((new.id, new.created_at), |old| (old.id, old.created_at));
        self.store_invitation(at, old, &Invitation { id, created_at, ..new }).map(|()| token)
    }

    /// It lasts as long as its row. With `earlier`, it has that one's inviter, and has ended if that has.
    pub(super) fn invite_by_row(
        &self,
        at: &Standing,
        (user, role): (&str, &str),
        prefix: &str,
        earlier: Option<&Invitation>,
    ) -> Result<()> {
        let mut new = match earlier.filter(|earlier| !earlier.is_open(self.now())) {
            Some(ended) => Invitation { id: Uuid::random()?, role: role.to_owned(), ..ended.clone() },
            None => Invitation { expires_at: Instant::NEVER, ..self.offer(at, user, role, String::new())? },
        };
        if let Some(earlier) = earlier {
            (new.inviter, new.inviter_key) = (earlier.inviter.clone(), earlier.inviter_key);
        }
        self.store_invitation(at, None, &Invitation { hash: format!("{prefix} {}", new.id), ..new })
    }

    pub(super) fn accept_by_row(&self, invitation: &Invitation) -> Result<()> {
        let (at, holder) =
            (self.enter_as_inviter(invitation)?.following_rows(), Holder::user(&invitation.email)?);
        let binding = Binding {
            by_system: false,
            ..self.plain_binding(&at, &holder, &*self.role(&at, &invitation.role)?)?
        };
        self.end_invitation(invitation)?;
        self.give_offered(&at, &holder, &binding)
    }

    pub fn invite(&self, email: &str, role: &str, scope: &Scope) -> Result<String> {
        self.issue(&self.enter(scope, Operation::Invite)?, email, role, None)
    }

    fn enter_invitation(&self, id: Uuid) -> Result<Option<(Standing, Invitation)>> {
        let Some(unlocked) = rows::get::<Invitation>(&[&id])? else { return Ok(None) };
        let at = self
            .enter(&unlocked.scope, Operation::Invite)
            .map_err(|cause| self.conceal(cause, "invitation", id))?;
        if unlocked.is_of_row() {
            return Err(error!(Invalid, "invitation {id} is a row of a tracked table")
                .hint("Change or delete that row."));
        }
        Ok(rows::get(&[&id])?.map(|invitation| (at, invitation)))
    }

    /// Whoever resends it becomes the inviter.
    pub fn resend_invitation(&self, id: Uuid) -> Result<String> {
        let Some((at, old)) = self.enter_invitation(id)? else {
            return Err(error!(Unknown, "invitation {id} does not exist"));
        };
        self.issue(&at, &old.email, &old.role, Some(&old))
    }

    pub fn revoke_invitation(&self, id: Uuid) -> Result<bool> {
        let Some((at, invitation)) = self.enter_invitation(id)? else {
            return Ok(false);
        };
        let role = self.role(&at, &invitation.role)?;
        self.ask(&at, |delegate| delegate.may_take_away(&role, &at.chain))?;
        rows::delete(self.latest, &invitation)?;
        self.log(&at, Some(&invitation.id.to_string()), Some(describe(&invitation)), None).map(|()| true)
    }

    fn enter_as_inviter(&self, invitation: &Invitation) -> Result<Standing> {
        let inviter = match (&invitation.inviter, invitation.inviter_key) {
            (Some(user), Some(id)) => Identity::Key { id, user: user.as_str().into() },
            (Some(user), None) => Identity::User(user.as_str().into()),
            (None, _) => Identity::System,
        };
        Change { actor: inviter, ..self.clone() }.enter(&invitation.scope, Operation::Invite).map_err(lapsed)
    }

    fn give_offered(&self, at: &Standing, holder: &Holder, binding: &Binding) -> Result<()> {
        let keys = [binding.key()];
        let given = self.edit(at, holder, (Edit::ChangeRole, Among::Keys(&keys)), |held| {
            binding.add_unless_outlasted(held)
        });
        given.map(drop).map_err(lapsed)
    }

    pub fn accept_invitation(&self, token: &str) -> Result<bool> {
        let holder = Holder::user(self.user()?)?;
        let entered = self.enter_as_inviter(&by_token(token)?);
        let (invitation, at) = (by_token(token)?, entered?);
        let role = self.role(&at, &invitation.role)?;
        let terms =
            Terms { expires_at: Some(self.end_of_offer(&at, &role).map_err(lapsed)?), ..Terms::default() };
        let binding = Binding { by_system: false, ..self.binding(&at, &holder, &role, &terms)? };
        rows::delete(self.latest, &invitation)?;
        self.log(&at, Some(&invitation.id.to_string()), Some(describe(&invitation)), None)?;
        self.give_offered(&at, &holder, &binding).map(|()| true)
    }
}

/// The invitee learns that the inviter cannot give the role, and not what else the inviter holds.
fn lapsed(cause: Error) -> Error {
    match cause.kind {
        Kind::Denied => error!(Denied, "permission denied to accept this invitation")
            .detail("The inviter may not, or may no longer, give you its role.")
            .hint("Ask for a new invitation."),
        _ => cause,
    }
}
