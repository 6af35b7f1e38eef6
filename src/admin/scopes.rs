//! Creating and dropping scopes.

use serde_json::{Value, json};

use super::audit::MOST_BINDINGS;
use super::invariants::Check;
use super::{Among, Change, Edit, Holder, Standing, moves, outset, tracking};
use crate::cache;
use crate::cache::restrictions;
use crate::cache::{roles, tree};
use crate::decide::delegation::{self, Delegate};
use crate::error::{Result, error, listing};
use crate::model::scope::{Chain, Gate, Mark, Scope};
use crate::pg;
use crate::store::attachments::{self, ScopeTracking};
use crate::store::catalog::{self, Rel};
use crate::store::records::{
    Binding, Impersonation, Invitation, Key, Restriction, StoredScope, TenantLock, User,
};
use crate::store::{groups, locks, rows};

impl Change<'_> {
    /// Only the system may change a scope of a tracked type by hand: a user who made one would own the row that later
    /// takes its id.
    pub fn admit_change_by_hand(&self, scope: &Scope) -> Result<()> {
        if self.is_system() || attachments::scopes_of_type(scope.type_name())?.is_none() {
            return Ok(());
        }
        Err(error!(Denied, "permission denied to change scope {scope} by hand")
            .detail(format!("Scopes of type {} follow a tracked table.", scope.type_name()))
            .hint("Insert, update or delete its row instead."))
    }

    /// Hears that a scope is about to be moved or dropped by hand, after which a tracked row may outlive it.
    pub fn break_tracking(&self, scope: &Scope) -> Result<()> {
        let unbroken =
            || Ok(attachments::scopes_of_type(scope.type_name())?.filter(|(_, it)| it.is_unbroken));
        if unbroken()?.is_some() {
            locks::tenant(self.latest, &Scope::global())?;
        }
        unbroken()?.map_or(Ok(()), |(table, tracking)| {
            attachments::set(self.latest, table, Some(&ScopeTracking { is_unbroken: false, ..tracking }))
                .map(drop)
        })
    }

    pub fn require_fit(&self, scope: &Scope, parent: &Scope) -> Result<()> {
        let kind = self.model.scopes.of(scope)?;
        if kind.is_global() {
            return Err(error!(Invalid, "the global scope cannot be created, moved or dropped"));
        }
        if kind.parents.iter().any(|name| name == parent.type_name()) {
            return Ok(());
        }
        Err(error!(Invalid, "scope {scope} cannot have the parent {parent}").detail(format!(
            "The parent of a scope of type {} is of type: {}.",
            kind.name,
            listing(&kind.parents)
        )))
    }

    /// Rule 1, for creating or deleting `scope`, at `judged_at`.
    fn gate<'a>(
        &'a self,
        gate: Gate,
        verb: &'a str,
        scope: &'a Scope,
        judged_at: &'a Scope,
    ) -> impl Fn(&Delegate<'_>, &Chain) -> Result<()> + 'a {
        move |delegate, chain| {
            let refusal = || delegation::gate_refusal(&self.model, gate, verb, scope, judged_at);
            // Such a gate asks for no binding, which a suspension could hold back.
            if matches!(gate, Gate::AnyUser)
                && (chain.marked(Mark::Suspended).next().is_some()
                    || restrictions::is_suspended(&delegate.access.user, chain)?)
            {
                return Err(refusal().detail("You are suspended there, or that scope is."));
            }
            delegate.passes(gate, chain).then_some(()).ok_or_else(refusal)
        }
    }

    /// Locks the place that `scope` is to have under `parent`, for an actor who may create it there.
    pub(super) fn enter_parent(&self, scope: &Scope, parent: &Scope) -> Result<Standing> {
        self.require_fit(scope, parent)?;
        crate::model::limits::ID_BYTES.check(scope.id().len())?;
        let gate = self.gate(self.model.scopes.of(scope)?.create, "create", scope, parent);
        self.enter_if(parent, parent.is_global().then_some(scope), gate)
    }

    /// Locks `scope`, for an actor who may delete it.
    pub(super) fn enter_to_delete(&self, scope: &Scope) -> Result<Standing> {
        if scope.is_global() {
            self.require_fit(scope, scope)?;
        }
        self.enter_if(scope, None, self.gate(self.model.scopes.of(scope)?.delete, "delete", scope, scope))
    }

    /// Stores a scope, and nothing else. The caller holds a lock that covers `parent`.
    pub fn insert_scope(&self, scope: &Scope, parent: &Chain, is_private: bool) -> Result<Chain> {
        let chain = parent.child(scope.clone())?.marking(scope, Mark::Private, is_private);
        rows::insert(self.latest, &StoredScope::new(&chain, i64::from_ne_bytes(pg::random_bytes()?)))?;
        if is_private {
            self.restrict(Mark::Private, "", scope, true)?;
        }
        Ok(chain)
    }

    /// Stores a scope's new place or marks, and passes those on to all below it.
    pub(super) fn place(&self, top: &Chain) -> Result<()> {
        for old in
            rows::get::<StoredScope>(&[top.scope()])?.into_iter().chain(tree::descendants(top.scope())?)
        {
            let chain = if old.scope == *top.scope() {
                top.clone()
            } else {
                old.chain().under(&tree::existing(&old.parent)?)?
            };
            rows::put(self.latest, &StoredScope::new(&chain, old.incarnation))?;
        }
        Ok(())
    }

    /// Stores or removes one restriction. One on a whole scope has no user.
    pub(super) fn restrict(&self, mark: Mark, user: &str, scope: &Scope, is_set: bool) -> Result<()> {
        let row = Restriction {
            kind: Restriction::kind(mark).to_owned(),
            user_id: user.to_owned(),
            scope: scope.clone(),
            reason: self.reason.map(str::to_owned),
            created_at: self.now(),
        };
        if is_set { rows::put(self.latest, &row) } else { rows::delete(self.latest, &row) }
    }

    /// Returns the scope's new chain.
    pub(super) fn mark(&self, chain: &Chain, mark: Mark, is_set: bool) -> Result<Chain> {
        let marked = chain.clone().marking(chain.scope(), mark, is_set);
        self.restrict(mark, "", chain.scope(), is_set)?;
        self.place(&marked).map(|()| marked)
    }

    /// Returns false if it exists under that parent already.
    pub fn create_scope(&self, scope: &Scope, parent: &Scope) -> Result<bool> {
        let found = |chain: Chain| match chain.parent().is_some_and(|above| above.scope() == parent) {
            true => Ok(false),
            false => Err(error!(Invalid, "scope {scope} already exists under another parent")
                .hint("Use rbac.move_scope.")),
        };
        // It may be someone else's tenant, which is not to be locked.
        if let Some(chain) = tree::chain(scope)? {
            self.require_fit(scope, parent)?;
            self.ask_unlocked(
                parent,
                self.gate(self.model.scopes.of(scope)?.create, "create", scope, parent),
            )?;
            return tree::existing(parent).and_then(|_| found(chain));
        }
        let above = self.enter_parent(scope, parent)?;
        if let Some(chain) = tree::chain(scope)? {
            return found(chain);
        }
        let (is_reused, former) = (tree::was_dropped(scope)?, self.former_self(scope)?);
        let (is_private, mut after) =
            (tracking::is_private_by_row(scope)?, json!({"parent": parent.as_str()}));
        let at = Standing { chain: self.insert_scope(scope, &above.chain, is_private)?, ..above };
        if is_private {
            after["private"] = json!(true);
        }
        self.log(&at, Some(scope.as_str()), None, Some(after))?;
        if is_private && !self.is_system() {
            self.check_later(Check::BornPrivate { scope: scope.clone() });
        }
        if let Some((user, role)) = self.actor.user().zip(self.model.scopes.of(scope)?.creator_role.as_ref())
        {
            let creator = Holder::user(user)?;
            let binding = self.plain_binding(&at, &creator, self.model.role(role)?)?;
            self.edit(
                &tracking::creators::standing(&at, user)?,
                &creator,
                (Edit::ChangeRole, Among::All),
                |held| binding.add_to(held),
            )?;
        }
        let was_moved = former.is_some();
        former.map_or(Ok(()), |former| self.judge_remaking(&at, former))?;
        if is_reused {
            tracking::reclaim(self, scope, was_moved)?;
        }
        if !self.is_system() {
            tracking::joins::require_no_waiting_rows(scope)?;
        }
        Ok(true)
    }

    /// Drops a scope, all below it, and all that is stored in them.
    pub fn drop_scope(&self, scope: &Scope) -> Result<bool> {
        self.erase_subtree(&self.enter_to_delete(scope)?).map(|()| true)
    }

    pub(super) fn erase_subtree(&self, at: &Standing) -> Result<()> {
        let scope = at.scope();
        let subtree: Vec<StoredScope> =
            rows::get(&[scope])?.into_iter().chain(tree::descendants(scope)?).collect();
        for stored in subtree.iter().rev() {
            pg::scratch(|| self.erase_scope(&Standing { chain: stored.chain(), ..at.clone() }, stored))?;
        }
        outset::forget();
        if at.chain.tenant() == scope {
            rows::delete(self.latest, &TenantLock { tenant: scope.clone() })?;
            locks::forget_tenant(scope);
        }
        Ok(())
    }

    fn erase_scope(&self, at: &Standing, stored: &StoredScope) -> Result<()> {
        let (latest, scope) = (self.latest, &stored.scope);
        let (mut described, mut was_bound) = (Vec::<Value>::new(), false);
        rows::each(Rel::BindingsByScope, &[scope], |binding: Binding| {
            if described.len() == MOST_BINDINGS {
                let before = json!({"bindings": std::mem::take(&mut described), "partial": true});
                self.log(at, Some(scope.as_str()), Some(before), None)?;
            }
            let (holder, mut listed) = (pg::scratch(|| Holder::of(&binding))?, binding.json());
            listed[holder.kind()] = json!(holder.name);
            described.push(listed);
            was_bound = true;
            rows::delete(latest, &binding).map(|()| true)
        })?;
        if was_bound {
            at.table_to_write_through()?.map_or(Ok(()), |members| members.withdraw_scope(self, scope))?;
        }
        let roles = roles::outlines(&[scope])?;
        roles.iter().try_for_each(|role| rows::delete(latest, role))?;
        let groups = groups::of_scope(scope)?;
        groups.iter().try_for_each(|group| self.erase_group(group))?;
        rows::delete_all::<Impersonation>(latest, Rel::ImpersonationsByScope, &[scope])?;
        if catalog::is_updated()? {
            rows::delete_all::<Restriction>(latest, Rel::RestrictionsByScope, &[scope])?;
        }
        // They keep the home, so they gain nothing that users without one have.
        for user in rows::filter(Rel::UsersByHome, &[scope], |user: &User| !user.is_removed)? {
            rows::put(latest, &User { is_removed: true, idp_groups: Vec::new(), ..user })?;
        }
        let mut before = json!({
            "parent": stored.parent.as_str(),
            "bindings": described,
            "groups": groups.len(),
            "roles": roles.len(),
            "keys": rows::delete_all::<Key>(latest, Rel::KeysByScope, &[scope])?.len(),
            "invitations": rows::delete_all::<Invitation>(latest, Rel::InvitationsByScope, &[scope])?.len(),
        });
        if at.follows_rows {
            before[tree::BY_MIGRATION] = json!(true);
        }
        self.log(at, Some(scope.as_str()), Some(before), None)?;
        cache::kept::end(Some(scope));
        moves::note_drop(scope, self.outset);
        rows::delete(latest, stored)
    }
}
