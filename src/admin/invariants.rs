//! The invariants, which bind the system too. Those about `requires` are in [`super::requirements`].

use std::collections::BTreeSet;

use super::Change;
use super::effect::Watch;
use super::tracking::Users;
use crate::cache::traces::{self, Region};
use crate::cache::{restrictions, tree};
use crate::error::{Error, Result, error, listing, quoted};
use crate::interrupt::Polling;
use crate::model::scope::Scope;
use crate::pg::table::Manner;
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::{Binding, Record, User};
use crate::store::rows;

#[derive(Clone)]
pub enum Check {
    /// A user was given something at a scope: their home, and one role per member.
    Member { user: String, scope: Scope },
    /// A user was given a role that `requires` another.
    Requires { user: String, scope: Scope, role: String },
    /// A role that had its `min_holders` lost one.
    Minimum { scope: Scope, role: String },
    /// A role with `max_holders` gained one.
    Maximum { scope: Scope, role: String },
    /// A user has come by a role that excludes another, at or below `top`.
    Duties { user: String, top: Scope },
    /// A private scope may have lost its last administrator: `top`, or with `is_deep` one below it too.
    Administered { top: Scope, is_deep: bool },
    /// A user has made a scope that is private from the start.
    BornPrivate { scope: Scope },
    /// A user's home has moved.
    Home { user: String },
    /// A user lost a role that others require, at `top`. This removes those others.
    Orphans { user: String, top: Scope },
    /// Someone whom the actor may not touch has lost something, unless that has been made up for since.
    Losses(Box<Watch>),
    /// A check about a user who could not be locked at the time.
    Again(String, Box<Check>),
}

impl Check {
    pub fn changes_state(&self) -> bool {
        matches!(self, Self::Orphans { .. })
    }

    /// Whether it is an invariant, which the rule `deferred` puts off.
    pub fn can_wait(&self) -> bool {
        !matches!(self, Self::Orphans { .. } | Self::Losses(_))
    }

    /// What it is about, if many changes of one statement may queue this same check.
    pub fn subject(&self) -> Option<(u8, Scope, String)> {
        match self {
            Self::Minimum { scope, role } => Some((0, scope.clone(), role.clone())),
            Self::Maximum { scope, role } => Some((1, scope.clone(), role.clone())),
            Self::Orphans { user, top } => Some((2, top.clone(), user.clone())),
            Self::Duties { user, top } => Some((3, top.clone(), user.clone())),
            Self::Administered { top, is_deep } => Some((4 + u8::from(*is_deep), top.clone(), String::new())),
            _ => None,
        }
    }

    pub fn run(&self, change: &Change<'_>) -> Result<()> {
        match self {
            Self::Member { user, scope } => {
                at_home(change, user, scope).and_then(|()| one_role(change, user, scope))
            }
            Self::Requires { user, scope, role } => change.require_required(user, scope, role),
            Self::Minimum { scope, role } => minimum(change, scope, role),
            Self::Maximum { scope, role } => maximum(change, scope, role),
            Self::Duties { user, top } => change.require_separate(user, top),
            Self::Administered { top, is_deep } => change.require_still_administered(top, *is_deep),
            Self::BornPrivate { scope } => change.require_administered(scope),
            Self::Home { user } => home(change, user),
            Self::Orphans { user, top } => change.remove_orphans(user, top),
            Self::Losses(watch) => watch.judge_losses(change),
            Self::Again(user, check) => {
                locks::user(change.latest, user, Mode::Shared).and_then(|()| check.run(change))
            }
        }
    }
}

impl Change<'_> {
    /// Queues a check that a change elsewhere to the same user could undo, and locks them against that. Bulk work has to
    /// lock all users, which would hold other tenants' sign-ins up. So a tenant's does that only as it commits.
    pub(super) fn check_holder(&self, user: &str, check: Check) -> Result<()> {
        if self.is_system() {
            locks::user(self.latest, user, Mode::Shared)?;
        } else if !locks::one_user(self.latest, user, Mode::Shared)? {
            self.check_at_commit(Check::Again(user.to_owned(), Box::new(check.clone())));
        }
        self.check_later(check);
        Ok(())
    }

    /// `old` is about to go. A minimum binds only once it is met.
    pub(super) fn guard_minimum(&self, old: &Binding) -> Result<()> {
        let least = self.model.find_role(&old.role).and_then(|role| role.min_holders);
        let Some(least) = least.filter(|_| old.is_full()) else { return Ok(()) };
        let users = Users::all()?;
        let counted =
            |binding: &Binding, _| Ok(is_lasting(binding)? && Users::may_have_had(&users, &binding.holder)?);
        if counted(old, false)?
            && (least == 1 || count_holders(&old.scope, &old.role, least, counted)? >= least)
        {
            self.check_later(Check::Minimum { scope: old.scope.clone(), role: old.role.clone() });
        }
        Ok(())
    }

    /// `new` is about to be stored.
    pub(super) fn guard_maximum(&self, new: &Binding) {
        if self.model.find_role(&new.role).is_some_and(|role| role.max_holders.is_some()) {
            self.check_later(Check::Maximum { scope: new.scope.clone(), role: new.role.clone() });
        }
    }
}

fn is_lasting(binding: &Binding) -> Result<bool> {
    Ok(binding.is_full() && !restrictions::is_suspended(&binding.holder, &tree::existing(&binding.scope)?)?)
}

/// The most different values of `by` that these bindings have at one time.
fn most_at_once(bindings: &[Binding], by: fn(&Binding) -> &String) -> usize {
    let starts: BTreeSet<_> = bindings.iter().map(|binding| binding.span().start).collect();
    let count = |time| {
        BTreeSet::from_iter(bindings.iter().polling().filter(|binding| binding.span().contains(time)).map(by))
            .len()
    };
    starts.iter().map(count).max().unwrap_or(0)
}

/// Whether a user has a binding of `role` at this very scope that `counts`.
pub fn holds(user: &str, scope: &Scope, role: &str, counts: impl Fn(&Binding) -> bool) -> Result<bool> {
    let mut is_found = false;
    rows::each(Rel::BindingsKey, &[&user, &false, scope, &role], |binding: Binding| {
        is_found = counts(&binding);
        Ok(!is_found)
    })?;
    Ok(is_found)
}

/// How many users hold `role` at `scope` through a binding that `counts`, which is also told whether the binding is
/// uncommitted. It stops at `enough`.
fn count_holders(
    scope: &Scope,
    role: &str,
    enough: i32,
    counts: impl Fn(&Binding, bool) -> Result<bool>,
) -> Result<i32> {
    let mut holders = BTreeSet::new();
    rows::each_as::<Binding>(
        Rel::BindingsByScope,
        &[scope, &role],
        &mut Manner::within(usize::MAX),
        |row| {
            let binding = Binding::read(row)?;
            if counts(&binding, row.is_uncommitted())? {
                holders.insert(binding.holder);
            }
            Ok((holders.len() as i32) < enough)
        },
    )?;
    Ok(holders.len() as i32)
}

/// The holders who count toward a minimum. Whoever is deleting a user cannot see a binding that is uncommitted, so
/// that user's row is locked.
pub fn count_lasting_holders(users: &[Users], scope: &Scope, role: &str, enough: i32) -> Result<i32> {
    count_holders(scope, role, enough, |binding, is_new| {
        Ok(is_lasting(binding)? && Users::have(users, &binding.holder, is_new)?)
    })
}

fn minimum(change: &Change<'_>, scope: &Scope, role: &str) -> Result<()> {
    let (least, users) =
        (change.model.find_role(role).and_then(|role| role.min_holders).unwrap_or(0), Users::all()?);
    if tree::chain(scope)?.is_none() || count_lasting_holders(&users, scope, role, least)? >= least {
        return Ok(());
    }
    let who = if users.is_empty() { "" } else { " has a row in the table of users, and" };
    Err(error!(Invariant, "role \"{role}\" would have too few holders at {scope}")
        .detail(format!(
            "Its min_holders is {least}. A user counts who{who} is sure to keep the role: it is their own and not a group's, has started, has no expiry, selector or resource, and is not suspended."
        ))
        .hint("Give the role to someone else first, or use rbac.transfer_role. To delete a scope's members before it, set the rule deferred."))
}

fn maximum(change: &Change<'_>, scope: &Scope, role: &str) -> Result<()> {
    let Some(most) = change.model.find_role(role).and_then(|role| role.max_holders) else { return Ok(()) };
    if count_holders(scope, role, most.saturating_add(1), |binding, _| Ok(binding.is_live()))? <= most
        || most_at_once(&rows::find(Rel::BindingsByScope, &[scope, &role])?, |binding| &binding.holder)
            <= most as usize
    {
        return Ok(());
    }
    Err(error!(Invariant, "role \"{role}\" would have too many holders at {scope}")
        .detail(format!("Its max_holders is {most}."))
        .hint("Use rbac.transfer_role to pass it on."))
}

/// The roles of a user's unexpired bindings at this very scope.
pub fn live_roles(user: &str, scope: &Scope) -> Result<Vec<String>> {
    let mut roles = Vec::new();
    traces::each_binding_at(user, false, scope, |binding| {
        let is_live = binding.is_live();
        roles.extend(is_live.then_some(binding.role));
        Ok(!is_live)
    })?;
    Ok(roles)
}

pub fn one_role(change: &Change<'_>, user: &str, scope: &Scope) -> Result<()> {
    let names = if change.model.scopes.of(scope)?.one_role_per_member {
        live_roles(user, scope)?
    } else {
        Vec::new()
    };
    if names.len() <= 1
        || most_at_once(&rows::find(Rel::BindingsKey, &[&user, &false, scope])?, |binding| &binding.role) <= 1
    {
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

/// Whether `sync_user` has put them at the global scope.
pub fn is_at_home_globally(user: &str) -> Result<bool> {
    Ok(rows::get::<User>(&[&user])?.is_some_and(|user| user.home.is_global() && !user.is_removed))
}

fn confining_home(user: &str) -> Result<Option<Scope>> {
    Ok(rows::get::<User>(&[&user])?.map(|user| user.home).filter(|home| !home.is_global()))
}

/// One of the two scopes may be another tenant's, so neither is named.
fn outside_home(user: &str) -> Error {
    error!(Invariant, "{} would hold something outside their home scope", quoted(user))
}

fn at_home(change: &Change<'_>, user: &str, scope: &Scope) -> Result<()> {
    let refusal = match confining_home(user)? {
        Some(home) if !tree::is_within(scope, &home)? => {
            outside_home(user).hint("A user holds nothing outside the home that rbac.sync_user gives them.")
        }
        None if scope.is_global() && change.model.rules.global_needs_home && !is_at_home_globally(user)? => {
            error!(
                Invariant,
                "{} cannot hold anything at global, because that is not their home",
                quoted(user)
            )
            .detail("The model has the rule global_needs_home.")
            .hint("Call rbac.sync_user with the home 'global' first.")
        }
        _ => return Ok(()),
    };
    // What was given may have been taken again since.
    let here = Region::Among(std::slice::from_ref(scope));
    if here.bound_scopes(user, false)?.is_empty() && here.groups(user)?.is_empty() {
        Ok(())
    } else {
        Err(refusal)
    }
}

fn home(change: &Change<'_>, user: &str) -> Result<()> {
    let Some(home) = confining_home(user)? else { return Ok(()) };
    for (scope, traces) in change.footprint(user, &Scope::global())? {
        if traces.gives_anything(user, &scope)? && !tree::is_within(&scope, &home)? {
            return Err(outside_home(user)
                .hint("Pass evict => true to rbac.sync_user, to take away what they hold elsewhere."));
        }
    }
    Ok(())
}
