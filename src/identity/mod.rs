//! Who is calling. It is kept in the backend's own memory, where no SET reaches, and ends with the transaction.
//!
//! [`state`] has what the transaction has been told, [`source`] works the identity out from that, and [`running`] holds
//! each statement to one. Each uses only those before it.

mod claims;
pub mod running;
pub mod shards;
pub mod source;
pub mod state;
mod workers;

use std::fmt;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::cache::borrowed;
use crate::cache::rights::{self, Rights};
use crate::error::{Error, Result, error};
use crate::model::Model;
use crate::model::audience::ANONYMOUS;
use crate::model::scope::Scope;
use crate::pg::datum::Uuid;
use crate::pg::session;
use crate::store::trust::Trust;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Identity {
    #[default]
    None,
    Anonymous,
    /// `act_as_system` is in effect.
    System,
    /// The system is refreshing a materialized view. Checks pass, but the view's owner gains no right to administer.
    Refresh,
    User(Rc<str>),
    /// A user, or with `None` an anonymous session, inside one scope.
    Confined {
        user: Option<Rc<str>>,
        scope: Scope,
    },
    Key {
        id: Uuid,
        user: Rc<str>,
    },
    Impersonation {
        id: Uuid,
        starter: Rc<str>,
        user: Rc<str>,
    },
}

impl Identity {
    pub fn user(&self) -> Option<&str> {
        match self {
            Self::User(user) | Self::Key { user, .. } | Self::Impersonation { user, .. } => Some(user),
            Self::Confined { user, .. } => user.as_deref(),
            Self::None | Self::Anonymous | Self::System | Self::Refresh => None,
        }
    }

    /// `None` when it is nobody's, or the system's.
    #[inline]
    pub fn rights(&self, model: &Model) -> Result<Option<Rc<Rights>>> {
        match self {
            Self::User(user) => rights::user(model, user).map(Some),
            Self::Key { id, .. } => borrowed::key(model, *id).map(Some),
            Self::Impersonation { id, .. } => borrowed::impersonation(model, *id).map(Some),
            Self::Confined { user, scope } => {
                user.as_ref().map(|user| borrowed::confined(model, user, scope)).transpose()
            }
            Self::None | Self::Anonymous | Self::System | Self::Refresh => Ok(None),
        }
    }

    /// What its checks go by: its rights, or without a user what is published to anyone.
    #[inline]
    pub fn rights_in_checks(&self, model: &Model) -> Result<Option<Rc<Rights>>> {
        let published = match self {
            Self::Anonymous => rights::user(model, ANONYMOUS)?,
            Self::Confined { user: None, scope } => borrowed::confined(model, ANONYMOUS, scope)?,
            _ => return self.rights(model),
        };
        Ok(Some(published)
            .filter(|rights| rights.at_hand().is_none_or(|access| !access.published.is_empty())))
    }

    #[inline]
    pub fn passes_every_check(&self) -> bool {
        matches!(self, Self::System | Self::Refresh)
    }

    /// Whether it may administer as the system.
    pub fn is_system(&self) -> Result<bool> {
        self.is_system_as(session::current_role())
    }

    fn is_system_as(&self, role: Oid) -> Result<bool> {
        match self {
            Self::System => Ok(true),
            Self::None | Self::Refresh => {
                Ok(Trust::Admin.is_in(session::login_role())? && Trust::Admin.is_in(role)?)
            }
            _ => Ok(false),
        }
    }

    /// Adds why a session without a user was refused.
    pub fn explain_refusal(&self, refusal: Error) -> Error {
        match self {
            Self::None => refusal.detail("No identity is set, and this session is not the system.").hint(
                "Call rbac.act_as in the same transaction: in autocommit it is gone by the next statement. \
                 A migration needs a role that is trusted as admin.",
            ),
            Self::Anonymous | Self::Confined { user: None, .. } => refusal
                .detail("The session is anonymous.")
                .hint("A role trusted as admin can call rbac.act_as_system()."),
            _ => refusal,
        }
    }
}

/// The caller has checked that the session may take this identity.
pub fn assert(asserted: Identity, is_sealed: bool) -> Result<()> {
    state::require_unsealed()?;
    running::asserting(&asserted);
    state::assert(asserted, is_sealed)
}

/// Whom a check is about. A statement's own checks are all about the identity that it started with, or fail.
#[inline]
pub fn current() -> Result<Identity> {
    running::count_check()?;
    let identity = match running::asking() {
        Some(statement) => statement.identity(&running::source()),
        None => latest(),
    }?;
    if identity == Identity::Refresh && state::is_withheld() {
        return Err(refresh_refused("what another role's view or policy guards"));
    }
    Ok(identity)
}

pub fn refresh_refused(what: &str) -> Error {
    error!(Denied, "permission denied to fill a materialized view with {what}")
        .detail("The view's owner neither owns that nor is trusted as admin.")
        .hint("Give the view to such a role, or call rbac.act_as first to fill it with one user's rows.")
}

/// The identity as it is now, also if the running statement has changed it. A call that changes access is judged by it.
#[inline]
pub fn latest() -> Result<Identity> {
    running::source().resolve(session::current_role())
}

/// Who has written the row that a trigger fires for: [`Identity::System`] for the system, however it came to be that.
/// It goes by the statement's database role, because a cascade runs triggers as each table's owner.
pub fn writer() -> Result<Identity> {
    let role = running::asking().map_or_else(session::current_role, |statement| statement.role);
    let identity = current()?;
    Ok(if identity.is_system_as(role)? { Identity::System } else { identity })
}

/// For the server log. Ids are escaped, so that none can forge a line.
impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("a session with no identity"),
            Self::Anonymous | Self::Confined { user: None, .. } => f.write_str("an anonymous session"),
            Self::System => f.write_str("the system"),
            Self::Refresh => f.write_str("the refresh of a materialized view"),
            Self::User(user) => write!(f, "user {user:?}"),
            Self::Confined { user: Some(user), scope } => write!(f, "user {user:?} in {:?}", scope.as_str()),
            Self::Key { id, user } => write!(f, "key {id} of user {user:?}"),
            Self::Impersonation { starter, user, .. } => write!(f, "user {starter:?} impersonating {user:?}"),
        }
    }
}
