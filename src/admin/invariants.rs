//! The invariants, which bind the system too.

use std::collections::BTreeSet;

use super::{Change, Edit, Holder};
use crate::error::{Result, error, listing, quoted};
use crate::model::role::Role;
use crate::model::scope::Scope;
use crate::store::catalog::Rel;
use crate::store::records::{Binding, User};
use crate::store::{groups, roles, rows, tree};

#[derive(Clone)]
pub enum Check {
    /// A user was given something at a scope: their home, one role per member, and `max_holders`.
    Member { user: String, scope: Scope },
    /// A user was given a role that `requires` another.
    Requires { user: String, scope: Scope, role: String },
    /// A role that had its `min_holders` lost one.
    Minimum { scope: Scope, role: String },
    /// A user's home has moved.
    Home { user: String },
    /// A user lost a role that others require. This removes those others.
    Orphans { user: String },
}

impl Check {
    pub fn changes_state(&self) -> bool {
        matches!(self, Self::Orphans { .. })
    }

    pub fn run(&self, change: &Change<'_>) -> Result<()> {
        match self {
            Self::Member { user, scope } => member(change, user, scope),
            Self::Requires { user, scope, role } => requires(change, user, scope, role),
            Self::Minimum { scope, role } => minimum(change, scope, role),
            Self::Home { user } => home(change, user),
            Self::Orphans { user } => remove_orphans(change, user),
        }
    }
}

pub fn own_bindings(user: &str) -> Result<Vec<Binding>> {
    rows::find(Rel::BindingsKey, &[&user, &false])
}

/// How many users hold `role` at `scope` through a binding that `counts`. It stops at `enough`.
pub fn count_holders(
    scope: &Scope,
    role: &str,
    enough: i32,
    counts: impl Fn(&Binding) -> bool,
) -> Result<i32> {
    let mut holders = BTreeSet::new();
    rows::each(Rel::BindingsByScope, &[scope, &role], |binding: Binding| {
        if counts(&binding) {
            holders.insert(binding.holder);
        }
        Ok((holders.len() as i32) < enough)
    })?;
    Ok(holders.len() as i32)
}

pub fn one_role(change: &Change<'_>, user: &str, scope: &Scope, held: &[Binding]) -> Result<()> {
    let names: BTreeSet<&str> = held.iter().map(|binding| binding.role.as_str()).collect();
    if names.len() <= 1 || !change.model.scopes.of(scope)?.one_role_per_member {
        return Ok(());
    }
    Err(error!(Invariant, "{} would hold more than one role at {scope}", quoted(user))
        .detail(format!(
            "Scope type {} has one_role_per_member. The roles are {}.",
            scope.type_name(),
            listing(names)
        ))
        .hint("Use rbac.set_role to replace a member's role."))
}

fn member(change: &Change<'_>, user: &str, scope: &Scope) -> Result<()> {
    if let Some(home) = confining_home(user)?.filter(|home| home != scope) {
        // What was given may have been taken again since, so a miss is only a reason to look at everything.
        if !tree::is_within(scope, &home)? {
            self::home(change, user)?;
        }
    }
    let is_live = |binding: &Binding| binding.expires_at > change.now();
    let is_single = change.model.scopes.of(scope)?.one_role_per_member;
    if !is_single && change.model.roles.values().all(|role| role.max_holders.is_none()) {
        return Ok(());
    }
    let held = rows::filter(Rel::BindingsKey, &[&user, &false, scope], is_live)?;
    let names: BTreeSet<&str> = held.iter().map(|binding| binding.role.as_str()).collect();
    one_role(change, user, scope, &held)?;
    for (name, most) in
        names.iter().filter_map(|name| Some((name, change.model.find_role(name)?.max_holders?)))
    {
        if count_holders(scope, name, most.saturating_add(1), is_live)? > most {
            return Err(error!(Invariant, "role \"{name}\" would have too many holders at {scope}")
                .detail(format!("Its max_holders is {most}."))
                .hint("Use rbac.transfer_role to pass it on."));
        }
    }
    Ok(())
}

fn minimum(change: &Change<'_>, scope: &Scope, role: &str) -> Result<()> {
    let least = change.model.find_role(role).and_then(|role| role.min_holders).unwrap_or(0);
    if count_holders(scope, role, least, Binding::is_full)? >= least || tree::chain(scope)?.is_none() {
        return Ok(());
    }
    Err(error!(Invariant, "role \"{role}\" would have too few holders at {scope}")
        .detail(format!("Its min_holders is {least}. Only direct, unnarrowed, unexpiring bindings count."))
        .hint("Give the role to someone else first, or use rbac.transfer_role."))
}

fn confining_home(user: &str) -> Result<Option<Scope>> {
    Ok(rows::get::<User>(&[&user])?.map(|user| user.home).filter(|home| !home.is_global()))
}

fn home(change: &Change<'_>, user: &str) -> Result<()> {
    let Some(home) = confining_home(user)? else { return Ok(()) };
    let bound = own_bindings(user)?
        .into_iter()
        .filter(|binding| binding.expires_at > change.now())
        .map(|binding| binding.scope);
    for scope in bound.chain(groups::joined_by(user, false)?.into_iter().map(|group| group.scope)) {
        if !tree::is_within(&scope, &home)? {
            // One of the two scopes may be another tenant's, so neither is named.
            return Err(error!(Invariant, "{} would hold something outside their home scope", quoted(user))
                .hint("A user holds nothing outside the home that rbac.sync_user gives them. See rbac.bindings."));
        }
    }
    Ok(())
}

/// A role that `role` requires, and that the user's bindings `own` do not give at or above `scope`.
pub fn unmet<'a>(
    role: &'a Role,
    scope: &Scope,
    own: &[Binding],
    counts: impl Fn(&Binding) -> bool,
) -> Result<Option<&'a String>> {
    if role.requires.is_empty() {
        return Ok(None);
    }
    let chain = tree::existing(scope)?;
    let usable: Vec<&Binding> =
        own.iter().filter(|b| !b.is_narrowed() && chain.is_within(&b.scope) && counts(b)).collect();
    Ok(role
        .requires
        .iter()
        .find(|required| !usable.iter().any(|binding| crate::model::names::same(&binding.role, required))))
}

fn unmet_now(change: &Change<'_>, binding: &Binding, own: &[Binding]) -> Result<Option<String>> {
    let role = roles::stored(&change.model, &binding.role, binding.role_owner.as_ref())?;
    Ok(unmet(&role, &binding.scope, own, |binding| binding.expires_at > change.now())?.cloned())
}

fn requires(change: &Change<'_>, user: &str, scope: &Scope, role: &str) -> Result<()> {
    let own = own_bindings(user)?;
    let Some(binding) = own.iter().find(|binding| binding.scope == *scope && binding.role == role) else {
        return Ok(());
    };
    match unmet_now(change, binding, &own)? {
        Some(required) => Err(error!(Invariant, "{} cannot hold role \"{role}\" at {scope}", quoted(user))
            .detail(format!("It requires role \"{required}\", held directly at or above that scope."))),
        None => require_lasting(change, binding, &own),
    }
}

/// A binding ends with the role that it requires, so one that counts as permanent needs that role for good.
fn require_lasting(change: &Change<'_>, binding: &Binding, own: &[Binding]) -> Result<()> {
    let role = roles::stored(&change.model, &binding.role, binding.role_owner.as_ref())?;
    let must_last = binding.is_bootstrap || (binding.is_full() && role.min_holders.is_some());
    let mut link = must_last.then_some(role);
    while let Some(role) = link {
        if let Some(required) = unmet(&role, &binding.scope, own, Binding::is_full)? {
            return Err(error!(
                Invariant,
                "role \"{required}\" of {} cannot expire",
                quoted(&binding.holder)
            )
            .detail(format!(
                "Role \"{}\" requires it, and has min_holders or is a bootstrap binding.",
                binding.role
            )));
        }
        link = role.requires.first().and_then(|name| change.model.find_role(name)).cloned();
    }
    Ok(())
}

pub fn remove_orphans(change: &Change<'_>, user: &str) -> Result<()> {
    let change = Change { action: "remove_dependent", ..change.clone() };
    let own = own_bindings(user)?;
    let mut is_settled = true;
    for binding in &own {
        if unmet_now(&change, binding, &own)?.is_some() {
            let at = change.enter_unasked(&binding.scope)?.exempt();
            change.edit(&at, &Holder::user(user)?, Edit::Cleanup, |held| {
                held.retain(|b| b.role != binding.role)
            })?;
            is_settled = false;
        }
    }
    if !is_settled {
        return remove_orphans(&change, user);
    }
    own.iter().try_for_each(|binding| require_lasting(&change, binding, &own))
}
