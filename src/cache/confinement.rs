//! Cutting a user's rights down to a key's or an impersonation's.

use std::cell::RefCell;
use std::rc::Rc;

use super::stamp::Sources;
use super::tree;
use crate::decide::access::{Access, Confinement};
use crate::error::{Result, quoted};
use crate::model::Model;
use crate::model::permission::Pattern;
use crate::model::scope::{Chain, Scope};
use crate::model::time::Instant;
use crate::pg::snapshot;
use crate::store::records::Key;
use crate::store::subject::Subject;

/// What cuts a user's rights down.
pub(super) struct Limits {
    description: String,
    pub chain: Chain,
    patterns: Option<Vec<Pattern>>,
    until: Instant,
}

impl Limits {
    /// `None` if nothing is left.
    pub fn new(
        description: String,
        scope: &Scope,
        patterns: Option<Vec<Pattern>>,
        until: Instant,
    ) -> Result<Option<Self>> {
        let chain = tree::chain(scope)?.filter(|_| until > snapshot::statement_start());
        Ok(chain.map(|chain| Self { description, chain, patterns, until }))
    }

    pub fn of_key(model: &Model, key: &Key) -> Result<Option<Self>> {
        let read = |names: &Vec<String>| names.iter().map(|name| model.permissions.pattern(name)).collect();
        let patterns = key.permissions.as_ref().map(read).transpose()?;
        Self::new(format!("API key {}", quoted(&key.name)), &key.scope, patterns, key.expires_at)
    }

    /// Adds to `sources` the scopes whose place in the tree it went by.
    pub fn cut(&self, whole: Rc<Access>, sources: &mut Sources) -> Result<Access> {
        let (description, patterns) = (self.description.clone(), self.patterns.clone());
        let confinement = Confinement { description, scope: self.chain.scope().clone(), patterns, whole };
        let sources = RefCell::new(sources);
        Access::confined(confinement, &self.chain, self.until, &|scope| {
            sources.borrow_mut().add(Subject::Scope(scope.clone()));
            tree::chain(scope)
        })
    }
}
