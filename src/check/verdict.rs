//! What a check comes to before any row is seen.

use std::rc::Rc;

use crate::cache::{self, reach::Reach};
use crate::error::Result;
use crate::identity;
use crate::model::scope::IdKind;

/// What a check comes to for the present caller, before any row is seen.
pub enum Verdict {
    Everything,
    Nothing,
    Within(Rc<Reach>),
}

impl Verdict {
    /// Also returns the scope type's kind of id, unless it is `global`.
    pub fn reach(permission: &str, scope_type: &str) -> Result<(Self, Option<IdKind>)> {
        let model = cache::model()?;
        let (permission, kind) = (model.permissions.get(permission)?, model.scopes.get(scope_type)?);
        let verdict = match identity::current()? {
            caller if caller.passes_every_check() => Self::Everything,
            other => other
                .rights_in_checks(&model)?
                .map_or(Self::Nothing, |rights| Self::Within(rights.reach(&model, permission, kind))),
        };
        Ok((verdict, (!kind.is_global()).then_some(kind.id)))
    }
}
