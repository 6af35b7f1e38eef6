//! Changing access. Every change runs in a [`Change`], and takes a [`Standing`] in each scope that it touches.

pub mod audit;
mod bindings;
mod duties;
mod effect;
pub mod ended;
pub mod groups;
pub mod host_table;
pub mod impersonation;
pub mod invariants;
pub mod invitations;
pub mod keys;
pub mod manifest;
pub mod members;
pub mod migrate;
mod moves;
mod outset;
pub mod privacy;
mod references;
pub mod removal;
mod renaming;
mod requirements;
pub mod role_types;
pub mod scopes;
pub mod statement;
mod stranded;
mod suspensions;
pub mod tenant_roles;
pub mod tracking;
pub mod users;

use std::rc::Rc;

pub use bindings::{Among, Edit, Holder, Terms, bindings_of_role};

use crate::cache::{self, tree};
use crate::decide::delegation::{self, Delegate, Touch};
use crate::error::{Error, Kind, Result, error};
use crate::identity::{self, Identity, running};
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::model::time::Instant;
use crate::model::{Model, limits};
use crate::pg::snapshot::{self, Latest};
use crate::pg::{citus, report, session};
use crate::store::locks::{self, Mode};
pub use outset::may_fall_back;

/// One call that changes access, on the latest committed state.
#[derive(Clone)]
pub struct Change<'a> {
    pub latest: &'a Latest,
    pub model: Rc<Model>,
    /// [`Identity::System`] for the system, however it came to be that.
    pub actor: Identity,
    /// The function or trigger, which is the action of its audit entries.
    pub action: &'static str,
    pub reason: Option<&'a str>,
    /// Whether it follows the deletion of a scope's or a user's row, which foreign keys may have yet to act on.
    follows_deletion: bool,
    /// Whether its caller judges what the user whom it is about gains by it.
    is_watched: bool,
    /// The command at which its statement began: see [`outset`].
    outset: u32,
}

/// A scope whose tenant is locked, and whose authority a change there is under.
#[derive(Clone)]
pub struct Standing {
    pub chain: Chain,
    /// `None` skips the delegation rules.
    authority: Option<Identity>,
    /// Whether the change comes from a tracked table's rows, and so is not written through to them.
    follows_rows: bool,
}

impl Standing {
    pub fn scope(&self) -> &Scope {
        self.chain.scope()
    }

    /// The same place, for a step that the delegation rules do not apply to.
    pub fn exempt(&self) -> Self {
        Self { authority: None, ..self.clone() }
    }

    /// For the system, where a wider lock already covers the scope.
    pub fn of_system(chain: Chain) -> Self {
        Self { chain, authority: None, follows_rows: false }
    }

    fn following_rows(&self) -> Self {
        Self { follows_rows: true, ..self.clone() }
    }
}

fn denied(action: &str) -> Error {
    error!(Denied, "permission denied for rbac.{action}")
}

/// The caller, as an actor.
fn caller() -> Result<Identity> {
    let caller = identity::latest()?;
    Ok(if caller.is_system()? { Identity::System } else { caller })
}

fn is_user_or_key(actor: &Identity) -> bool {
    matches!(actor, Identity::User(_) | Identity::Key { .. } | Identity::Confined { user: Some(_), .. })
}

/// The actor, if `admits` it or it is the system.
fn admit(action: &str, actor: Identity, admits: fn(&Identity) -> bool) -> Result<Identity> {
    let refusal = |why: &str| Err(denied(action).detail(why));
    match actor {
        Identity::System => Ok(actor),
        _ if admits(&actor) => Ok(actor),
        Identity::None | Identity::Anonymous | Identity::Refresh | Identity::Confined { user: None, .. } => {
            Err(actor.explain_refusal(denied(action)))
        }
        Identity::Impersonation { .. } => refusal("An impersonation cannot change access."),
        Identity::Confined { .. } => refusal("A transaction that is confined to a scope cannot do this."),
        Identity::Key { .. } => refusal("An API key cannot do this."),
        Identity::User(_) => refusal("Only the system may do this, and an identity is set."),
    }
}

/// A refused change rolls back, audit entry and all, so it goes to the server log.
fn logging_refusals<T>(action: &str, result: Result<T>) -> Result<T> {
    result.inspect_err(|refusal| {
        if matches!(refusal.kind, Kind::Denied | Kind::Invariant | Kind::Token) {
            let identity = identity::latest().unwrap_or_default();
            let role = session::role_name(session::current_role());
            let message =
                format!("pg_rbac refused {action} by {identity} as database role \"{role}\": {refusal}");
            report::log(&Error { message, hint: None, ..refusal.clone() });
        }
    })
}

/// Runs a change by the system, or by an identity that `admits` picks.
pub fn run_if<T>(
    action: &'static str,
    admits: fn(&Identity) -> bool,
    work: impl FnOnce(&Change<'_>) -> Result<T>,
) -> Result<T> {
    logging_refusals(
        action,
        admit(action, caller()?, admits).and_then(|actor| run_as(action, actor, Mode::Shared, work)),
    )
}

/// Runs a change by the system, a user or a key.
pub fn run<T>(action: &'static str, work: impl FnOnce(&Change<'_>) -> Result<T>) -> Result<T> {
    run_by(action, &caller()?, work)
}

/// As [`run`], for whoever has written a tracked row.
fn run_by<T>(
    action: &'static str,
    actor: &Identity,
    work: impl FnOnce(&Change<'_>) -> Result<T>,
) -> Result<T> {
    let admitted = admit(action, actor.clone(), is_user_or_key);
    logging_refusals(action, admitted.and_then(|actor| run_as(action, actor, Mode::Shared, work)))
}

/// Runs a change that only the system may make.
pub fn migrate<T>(
    action: &'static str,
    model_lock: Mode,
    work: impl FnOnce(&Change<'_>) -> Result<T>,
) -> Result<T> {
    logging_refusals(
        action,
        require_system(action).and_then(|()| run_as(action, Identity::System, model_lock, work)),
    )
}

pub fn require_system(action: &str) -> Result<()> {
    let hint = "Connect as a role that is trusted as admin, with no identity, or call rbac.act_as_system().";
    admit(action, caller()?, |_| false)
        .map(drop)
        .map_err(|refusal| if refusal.kind == Kind::Denied { refusal.hint(hint) } else { refusal })
}

/// Runs a change by `actor`, whom the caller has admitted.
pub fn run_as<T>(
    action: &'static str,
    actor: Identity,
    model_lock: Mode,
    work: impl FnOnce(&Change<'_>) -> Result<T>,
) -> Result<T> {
    snapshot::require_writable(&crate::pg::c_string(&format!("rbac.{action}()")));
    // Trust is the one thing that each node keeps for itself.
    if (citus::is_serving() || citus::is_worker_node()) && !["trust", "distrust"].contains(&action) {
        return Err(error!(State, "rbac.{action} cannot run on a worker of Citus")
            .detail("A worker has only a copy of the state.")
            .hint("Call it on the coordinator, in a statement that reads no distributed table."));
    }
    statement::within_change(|| {
        tracking::holding_echoes(|| {
            Latest::run(|latest| {
                locks::model(latest, model_lock)?;
                work(&Change::new(latest, action, actor)?)
            })
        })
    })
}

impl<'a> Change<'a> {
    fn new(latest: &'a Latest, action: &'static str, actor: Identity) -> Result<Self> {
        let outset = running::first_command().unwrap_or_else(snapshot::command_id);
        Ok(Self {
            latest,
            model: cache::model()?,
            actor,
            action,
            reason: None,
            follows_deletion: false,
            is_watched: false,
            outset,
        })
    }

    fn after_deletion(&self) -> Self {
        Self { follows_deletion: true, ..self.clone() }
    }

    pub fn with_reason(&self, reason: Option<&'a str>) -> Result<Self> {
        limits::TEXT_BYTES.check(reason.map_or(0, str::len))?;
        Ok(Self { reason, ..self.clone() })
    }

    pub fn is_system(&self) -> bool {
        self.actor == Identity::System
    }

    pub fn now(&self) -> Instant {
        snapshot::statement_start()
    }

    pub fn scope(&self, text: &str) -> Result<Scope> {
        self.model.scopes.parse(text)
    }

    /// The acting user, for a call that the system has no part in.
    fn user(&self) -> Result<&str> {
        self.actor.user().ok_or_else(|| {
            denied(self.action)
                .detail("This needs a user, and the system is none.")
                .hint("Call rbac.act_as first.")
        })
    }

    /// Locks `scope` for `operation`: rule 1.
    pub fn enter(&self, scope: &Scope, operation: Operation) -> Result<Standing> {
        let refusal = || delegation::refusal(&self.model, operation, scope);
        self.enter_if(scope, None, |delegate, chain| {
            delegate.holds(operation, chain).then_some(()).ok_or_else(refusal)
        })
    }

    /// Locks the tenant of `scope`, or `other_tenant`, if `judge` lets the actor. It is asked before the lock, so a
    /// stranger never holds one, and again after it. For a scope that does not exist it is asked about `global`, so
    /// only those with rights everywhere learn that.
    fn enter_if(
        &self,
        scope: &Scope,
        other_tenant: Option<&Scope>,
        judge: impl Fn(&Delegate<'_>, &Chain) -> Result<()>,
    ) -> Result<Standing> {
        let (mut locked, mut shares_global) = (None, false);
        loop {
            let rests_on_global = self.ask_unlocked(scope, &judge)?;
            let chain = tree::existing(scope)?;
            let tenant = other_tenant.unwrap_or(chain.tenant());
            if rests_on_global && !shares_global && !tenant.is_global() {
                locks::share_global(self.latest)?;
                shares_global = true;
            } else if locked.as_ref() != Some(tenant) {
                locks::tenant(self.latest, tenant)?;
                locked = Some(tenant.clone());
            } else {
                let authority = (!self.is_system()).then(|| self.actor.clone());
                return Ok(Standing { chain, authority, follows_rows: false });
            }
        }
    }

    /// Returns whether the actor's authority rests on something at the global scope.
    fn ask_unlocked(
        &self,
        scope: &Scope,
        judge: impl Fn(&Delegate<'_>, &Chain) -> Result<()>,
    ) -> Result<bool> {
        if self.is_system() {
            return Ok(false);
        }
        let chain = tree::chain(scope)?.unwrap_or_else(Chain::global);
        let held = self.held(&self.actor, &chain, 0)?;
        judge(&Delegate { model: &self.model, access: &held.access }, &chain).map(|()| held.rests_on_global)
    }

    /// Locks `scope` for a step that the delegation rules do not apply to.
    fn enter_exempt(&self, scope: &Scope) -> Result<Standing> {
        match self.step(&Standing::of_system(Chain::global()), scope)? {
            Some(at) => Ok(at),
            None => tree::existing(scope).map(Standing::of_system),
        }
    }

    /// Locks another scope under the authority of `from`. `None` if it has been dropped meanwhile.
    fn step(&self, from: &Standing, scope: &Scope) -> Result<Option<Standing>> {
        let mut locked = None;
        while let Some(chain) = tree::chain(scope)? {
            if locked.as_ref() == Some(chain.tenant()) {
                return Ok(Some(Standing { chain, ..from.clone() }));
            }
            locks::tenant(self.latest, chain.tenant())?;
            locked = Some(chain.tenant().clone());
        }
        Ok(None)
    }

    /// Asks the delegation rules about the standing's own scope, unless it is exempt from them.
    fn ask(&self, at: &Standing, rule: impl FnOnce(&Delegate<'_>) -> Result<()>) -> Result<()> {
        self.ask_at(at, &at.chain, rule)
    }

    /// The same about another scope.
    fn ask_at(
        &self,
        at: &Standing,
        chain: &Chain,
        rule: impl FnOnce(&Delegate<'_>) -> Result<()>,
    ) -> Result<()> {
        let Some(authority) = &at.authority else { return Ok(()) };
        crate::pg::scratch(|| {
            rule(&Delegate { model: &self.model, access: &self.held(authority, chain, 0)?.access })
        })
    }

    /// Rule 3, for one member.
    fn may_touch(&self, at: &Standing, user: &str, chain: &Chain, touch: Touch) -> Result<()> {
        self.ask_at(at, chain, |delegate| {
            if user == delegate.access.user {
                return delegate.may_touch(delegate.access, chain, touch);
            }
            let member =
                self.held(&Identity::User(user.into()), chain, delegate.shielding_rank(chain, touch))?;
            delegate.may_touch(&member.access, chain, touch)
        })
    }
}
