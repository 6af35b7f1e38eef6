//! Private scopes, and the invariant that each keeps someone who can administer it.

use std::collections::BTreeSet;

use serde_json::json;

use super::invariants::Check;
use super::tracking::Users;
use super::{Change, Standing};
use crate::cache::holdings::Reader;
use crate::cache::traces::Region;
use crate::cache::{restrictions, roles, tree};
use crate::decide::access::{Grant, Suspension};
use crate::error::{Error, Result, error};
use crate::model::Model;
use crate::model::scope::{Chain, Mark, Scope};
use crate::model::settings::Operation;
use crate::model::time::Instant;
use crate::pg::{self, snapshot};
use crate::store::catalog::Rel;
use crate::store::records::Binding;
use crate::store::{attachments, groups, locks, rows};

/// Whether someone can grant roles at the chain's scope, for good. `exists` says whether a user counts.
/// A suspension of the scope does not matter, because it is not the tenant's doing.
fn has_administrator(
    reader: &mut Reader<'_>,
    model: &Model,
    chain: &Chain,
    exists: &dyn Fn(&str) -> Result<bool>,
) -> Result<bool> {
    let Some(&needed) = model.administration.get(&Operation::Grant) else { return Ok(false) };
    let administers = |grant: &Grant| {
        let usable =
            Grant { suspension: grant.suspension.filter(|why| *why == Suspension::OfUser), ..grant.clone() };
        grant.starts <= snapshot::statement_start()
            && grant.expires == Instant::NEVER
            && usable.gives_always(needed)
    };
    let mut names = BTreeSet::from_iter(
        model.roles.values().filter(|role| role.allows(needed)).map(|role| role.name.clone()),
    );
    for scope in chain.all() {
        names.extend(roles::outlines(&[scope])?.into_iter().map(|row| row.name));
    }
    for (position, scope) in chain.all().iter().enumerate() {
        for name in &names {
            for binding in rows::find::<Binding>(Rel::BindingsByScope, &[scope, name])? {
                let grant = reader.again().grant(&binding)?;
                if !if position <= chain.privacy() { Some(grant) } else { grant.reaching() }
                    .is_some_and(|it| administers(&it))
                {
                    continue;
                }
                let users = if binding.is_group {
                    groups::lasting_users(&binding.holder)?
                } else {
                    [binding.holder].into()
                };
                for user in users {
                    let access = pg::scratch(|| reader.again().along(&user, chain))?;
                    let mut held = access.own().filter(access.applying(chain));
                    if held.any(administers) && exists(&user)? {
                        return Ok(true);
                    }
                }
            }
        }
    }
    Ok(false)
}

fn stranded(scope: Option<&Scope>) -> Error {
    let scope = scope.map_or("a private scope".to_owned(), |scope| format!("private scope {scope}"));
    error!(Invariant, "{scope} would have nobody who can administer it")
        .detail("That takes a user who has the operation \"grant\" there for good, not by an external group, and is not suspended.")
        .hint("Give someone such a role in that scope first, or give a role above it reaches_private.")
}

/// The private scopes that nobody can administer.
pub fn unadministered(model: &Model) -> Result<Vec<Scope>> {
    let (users, mut found) = (Users::all()?, Vec::new());
    for scope in Region::Within(&Scope::global()).private_scopes()? {
        let exists = |user: &str| Users::have(&users, user, false);
        let has_none = !pg::scratch(|| {
            has_administrator(&mut Reader::new(model), model, &tree::existing(&scope)?, &exists)
        })?;
        found.extend((has_none && model.administration.contains_key(&Operation::Grant)).then_some(scope));
    }
    Ok(found)
}

/// Refuses a model that would take a private scope's last administrator away.
pub(super) fn require_kept(old: &Model, new: &Model) -> Result<()> {
    if !new.administration.contains_key(&Operation::Grant) {
        return Ok(());
    }
    let (mut before, mut after) = (Reader::new(old), Reader::supposing(new));
    for scope in Region::Within(&Scope::global()).private_scopes()? {
        let chain = tree::existing(&scope)?;
        let has = |reader: &mut Reader<'_>, model| {
            pg::scratch(|| has_administrator(reader, model, &chain, &|_| Ok(true)))
        };
        if !has(&mut after, new)? && has(&mut before, old)? {
            return Err(stranded(Some(&scope)));
        }
    }
    Ok(())
}

impl Change<'_> {
    pub fn set_private(&self, scope: &Scope, is_private: bool) -> Result<bool> {
        let tracked =
            attachments::scopes_of_type(scope.type_name())?.and_then(|(_, tracking)| tracking.private_column);
        if let Some(column) = tracked {
            return Err(error!(
                Invalid,
                "scopes of type {} are private as their table says",
                scope.type_name()
            )
            .hint(format!("Update column \"{column}\" of its row instead.")));
        }
        self.change_privacy(scope, is_private)
    }

    /// It hands the scope to those above, or takes it from them, as a move does.
    pub(super) fn change_privacy(&self, scope: &Scope, is_private: bool) -> Result<bool> {
        if scope.is_global() {
            return Err(error!(Invalid, "the global scope cannot be private"));
        }
        let from = self.enter(scope, Operation::Grant)?;
        if from.chain.is(Mark::Private) == is_private {
            return Ok(false);
        }
        locks::share_global(self.latest)?;
        let since = snapshot::command_id();
        let to = Standing { chain: self.mark(&from.chain, Mark::Private, is_private)?, ..from.clone() };
        self.judge_move(&from.chain, &to, since).map_err(|cause| {
            cause.hint("This changes what the roles above it give there. It does not change a role that has reaches_private.")
        })?;
        self.check_administration(scope, false)?;
        let state = |is_private| Some(json!({"private": is_private}));
        self.log(&to, Some(scope.as_str()), state(!is_private), state(is_private)).map(|()| true)
    }

    /// Some users are about to lose these grants, which are at or below `top`.
    pub(super) fn guard_administration(
        &self,
        top: &Scope,
        lost: impl FnOnce() -> Result<Vec<Grant>>,
    ) -> Result<()> {
        let Some(&needed) = self.model.administration.get(&Operation::Grant) else { return Ok(()) };
        let is_required = |grant: &Grant| self.model.required.contains(&grant.role.name);
        let mut lost = if restrictions::has_private_scopes()? { lost()? } else { Vec::new() };
        lost.retain(|grant| grant.role.allows(needed) || is_required(grant));
        let is_deep = lost
            .iter()
            .any(|grant| grant.scope != *top || grant.role.reaching().is_some() || is_required(grant));
        if lost.is_empty() { Ok(()) } else { self.check_administration(top, is_deep) }
    }

    pub(super) fn check_administration(&self, top: &Scope, is_deep: bool) -> Result<()> {
        if self.model.administration.contains_key(&Operation::Grant) && restrictions::has_private_scopes()? {
            self.check_later(Check::Administered { top: top.clone(), is_deep });
        }
        Ok(())
    }

    fn is_administered(&self, scope: &Scope) -> Result<bool> {
        let (users, chain) = (Users::all()?, tree::chain(scope)?.filter(|chain| chain.is(Mark::Private)));
        let Some(chain) = chain else { return Ok(true) };
        let find = || {
            has_administrator(&mut Reader::new(&self.model).lasting(), &self.model, &chain, &|user| {
                Users::have(&users, user, true)
            })
        };
        // A writer at the global scope can remove a binding there, or suspend anyone.
        locks::share_global(self.latest)?;
        find()
    }

    pub(super) fn require_administered(&self, scope: &Scope) -> Result<()> {
        let is_met =
            !self.model.administration.contains_key(&Operation::Grant) || self.is_administered(scope)?;
        if is_met {
            Ok(())
        } else {
            Err(stranded(Some(scope)).hint(
                "Give its scope type a creator_role that has it, or give a role above it reaches_private.",
            ))
        }
    }

    /// As with a minimum, it binds only once it is met.
    pub(super) fn require_still_administered(&self, top: &Scope, is_deep: bool) -> Result<()> {
        let region = if is_deep { Region::Within(top) } else { Region::Among(std::slice::from_ref(top)) };
        for scope in region.private_scopes()? {
            let was_met = || {
                let (users, Some(chain)) = (Users::all()?, tree::chain(&scope)?) else { return Ok(false) };
                has_administrator(&mut Reader::new(&self.model).lasting(), &self.model, &chain, &|user| {
                    Users::may_have_had(&users, user)
                })
            };
            if pg::scratch(
                || Ok(!self.is_administered(&scope)? && self.latest.before(self.outset, was_met)?),
            )? {
                // Whoever acts above it may not know of it.
                return Err(stranded((self.is_system() || scope == *top).then_some(&scope)));
            }
        }
        Ok(())
    }
}
