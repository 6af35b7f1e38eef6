//! Cutting a user's rights down to a key's, an impersonation's or one scope's.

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
    is_in_person: bool,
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
        Ok(chain.map(|chain| Self { description, chain, patterns, until, is_in_person: false }))
    }

    pub fn of_transaction(scope: &Scope) -> Result<Option<Self>> {
        let limits = Self::new("transaction".to_owned(), scope, None, Instant::NEVER)?;
        Ok(limits.map(|limits| Self { is_in_person: true, ..limits }))
    }

    pub fn of_key(model: &Model, key: &Key) -> Result<Option<Self>> {
        let read = |names: &Vec<String>| names.iter().map(|name| model.permissions.pattern(name)).collect();
        let patterns = key.permissions.as_ref().map(read).transpose()?;
        Self::new(format!("API key {}", quoted(&key.name)), &key.scope, patterns, key.expires_at)
    }

    /// Adds to `sources` the scopes whose place in the tree it went by.
    pub fn cut(&self, whole: Rc<Access>, sources: &mut Sources) -> Result<Access> {
        let (description, patterns) = (self.description.clone(), self.patterns.clone());
        let confinement = Confinement {
            description,
            scope: self.chain.scope().clone(),
            patterns,
            is_in_person: self.is_in_person,
            whole,
        };
        let sources = RefCell::new(sources);
        Access::confined(confinement, &self.chain, self.until, &|scope| {
            sources.borrow_mut().add(Subject::Scope(scope.clone()));
            tree::chain(scope)
        })
    }
}
