//! Starting, taking up and ending an impersonation.

use serde_json::{Value, json};

use super::Change;
use crate::cache::{self, borrowed};
use crate::error::{Result, error};
use crate::identity::{self, Identity};
use crate::model::names;
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::model::time::Span;
use crate::pg::datum::Uuid;
use crate::pg::snapshot;
use crate::pg::table::Bound;
use crate::store::catalog::Rel;
use crate::store::records::{Impersonation, Record};
use crate::store::rows;

fn describe(record: &Impersonation) -> Value {
    json!({"id": record.id.to_string(), "starter": record.starter, "user": record.user_id, "expires_at": record.expires_at.to_string()})
}

impl Change<'_> {
    pub fn start_impersonation(&self, user: &str, duration: Span, scope: &Scope) -> Result<Uuid> {
        let (starter, at) = (self.user()?, self.enter(scope, Operation::Impersonate)?);
        let most = self.model.rules.max_impersonation;
        if duration <= Span(0) || duration > most {
            return Err(error!(
                Invalid,
                "the duration of an impersonation must be positive, and at most {most}"
            )
            .hint("The model's rule max_impersonation sets that limit."));
        }
        if self.reason.is_none_or(|reason| reason.trim().is_empty()) {
            return Err(error!(Invalid, "an impersonation needs a reason"));
        }
        if names::opaque("user id", user)? == starter {
            return Err(error!(Invalid, "nobody can impersonate themselves"));
        }
        let (id, expires_at) = (Uuid::random()?, self.now().after(duration));
        let record = Impersonation {
            id,
            starter: starter.to_owned(),
            user_id: user.to_owned(),
            scope: scope.clone(),
            expires_at,
        };
        borrowed::impersonated(&self.model, &record)?;
        let over = rows::filter(Rel::ImpersonationsByScope, &[scope], |old: &Impersonation| {
            old.expires_at <= self.now()
        })?;
        over.iter().try_for_each(|old| rows::delete(self.latest, old))?;
        rows::insert(self.latest, &record)?;
        self.log(&at, Some(user), None, Some(describe(&record)))?;
        Ok(id)
    }

    /// Its starter may end it, also from inside it. So may anyone who may impersonate in its scope.
    pub fn end_impersonation(&self, id: Uuid) -> Result<bool> {
        let Some(record) = rows::get::<Impersonation>(&[&id])? else {
            return Ok(false);
        };
        let at = match &self.actor {
            Identity::User(user) if **user == *record.starter => self.enter_exempt(&record.scope),
            Identity::Impersonation { id: acting, .. } if *acting == id => self.enter_exempt(&record.scope),
            _ => self.enter(&record.scope, Operation::Impersonate),
        };
        let at = at.map_err(|cause| self.conceal(cause, "impersonation", id))?;
        if rows::get::<Impersonation>(&[&id])?.is_none() {
            return Ok(false);
        }
        rows::delete(self.latest, &record)?;
        self.log(&at, Some(&record.user_id), Some(describe(&record)), None).map(|()| true)
    }
}

/// Takes the target's identity for this transaction. It writes nothing.
pub fn impersonate(id: Uuid, seal: bool) -> Result<()> {
    let refusal = |why: &str| super::denied("impersonate").detail(why);
    let starter = match identity::latest()? {
        Identity::User(user) => user,
        Identity::Impersonation { .. } => return Err(refusal("Impersonations do not nest.")),
        other => {
            return Err(
                other.explain_refusal(refusal("Only the user who started an impersonation can use it."))
            );
        }
    };
    let (model, mut found) = (cache::model()?, None);
    rows::scan::<Impersonation>(Rel::ImpersonationsKey, &[Bound::Is(&id)], |row| {
        found = Some((Impersonation::read(row)?, row.is_uncommitted()));
        Ok(false)
    })?;
    let usable = |(record, _): &(Impersonation, bool)| {
        record.starter == *starter && record.expires_at > snapshot::statement_start()
    };
    match found.filter(usable) {
        None => Err(refusal("You have no such impersonation, or it has ended.")),
        Some((_, true)) => {
            Err(refusal("Its start has not committed, so its record could still be rolled back.")
                .hint("Commit, then call rbac.impersonate in a new transaction."))
        }
        Some((record, false)) => {
            borrowed::impersonated(&model, &record)?;
            identity::assert(Identity::Impersonation { id, starter, user: record.user_id.into() }, seal)
        }
    }
}
