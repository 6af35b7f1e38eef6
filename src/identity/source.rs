//! Working out the identity from what the transaction has been told, the claims and the database role.

use std::cell::Cell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::claims::{self, Claims};
use super::state::{self, Refresh, State};
use super::{Identity, workers};
use crate::error::Result;
use crate::pg::settings::{self, NoIdentity};
use crate::pg::{citus, session};
use crate::store::trust::Trust;

thread_local! {
    static HAS_ADOPTED: Cell<bool> = const { Cell::new(false) };
}

/// A worker of Citus cannot tell a session without an identity from one whose identity has not reached it.
#[inline]
pub fn no_identity() -> NoIdentity {
    if citus::is_serving() { NoIdentity::Error } else { settings::no_identity() }
}

/// All that the identity is worked out from, but for the database role.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Source {
    state: State,
    claims: Option<Rc<Claims>>,
}

impl Source {
    #[inline]
    pub(super) fn now() -> Self {
        if session::is_parallel_worker() && !HAS_ADOPTED.replace(true) {
            state::adopt(workers::from_leader());
        }
        Self::of(state::get())
    }

    #[inline]
    pub(super) fn of(state: State) -> Self {
        let reads_claims = settings::jwt_claims() && state.asserted == Identity::None && !citus::is_serving();
        let claims = reads_claims.then(claims::read);
        Self { state, claims }
    }

    #[inline]
    pub(super) fn resolve(&self, role: Oid) -> Result<Identity> {
        if self.state.system_within.is_some() && Trust::Admin.is_in(role)? {
            return Ok(Identity::System);
        }
        // Another role's SECURITY DEFINER function may rely on a check to keep an untrusted owner out.
        if let Some(Refresh { owner }) = self.state.refresh
            && (role == owner || Trust::Admin.is_in(owner)?)
        {
            return Ok(Identity::Refresh);
        }
        match (&self.claims, &self.state.asserted) {
            (Some(claims), _) if Trust::App.is_in(session::login_role())? => claims.identity.clone(),
            (_, none @ Identity::None)
                if no_identity() == NoIdentity::System
                    && self.state.refresh.is_none()
                    && none.is_system_as(role)? =>
            {
                Ok(Identity::System)
            }
            (_, asserted) => Ok(asserted.clone()),
        }
    }

    /// Tells the workers of a parallel plan, just before it runs. They read the present claims by themselves.
    pub fn publish(self) -> Result<()> {
        let asserted = match self.claims.filter(|claims| *claims != claims::read()) {
            Some(outdated) if Trust::App.is_in(session::login_role())? => outdated.identity.clone()?,
            _ => self.state.asserted,
        };
        workers::publish(&State { asserted, ..self.state });
        Ok(())
    }

    /// Whether a call has set the identity, as opposed to claims.
    pub fn is_asserted(&self) -> bool {
        self.state.asserted != Identity::None
    }

    /// Who started the impersonation, also while a function acts as the system over it.
    pub fn impersonator(&self) -> Option<&str> {
        if let Identity::Impersonation { starter, .. } = &self.state.asserted { Some(starter) } else { None }
    }

    /// Whether nothing has said who is acting yet.
    pub fn is_blank(&self) -> bool {
        let names_nobody = |claims: &Rc<Claims>| claims.identity == Ok(Identity::Anonymous);
        self.state == State::default() && self.claims.as_ref().is_none_or(names_nobody)
    }

    pub fn refresh(&self) -> Option<Refresh> {
        self.state.refresh
    }
}
