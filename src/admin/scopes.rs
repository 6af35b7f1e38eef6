//! Creating, moving and dropping scopes.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::invariants::Check;
use super::{Change, Edit, Holder, Standing, tracking};
use crate::decide::access::Grant;
use crate::decide::delegation::{self, Touch};
use crate::error::{Result, error, listing, quoted};
use crate::model::scope::{Chain, Scope};
use crate::pg;
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::{
    Binding, Group, Impersonation, Invitation, Key, StoredScope, TenantLock, TenantRole, User,
};
use crate::store::{attachments, groups, roles, rows, subject, tree};

fn stored(chain: &Chain, incarnation: i64) -> StoredScope {
    let parent = chain.all().get(1).cloned().unwrap_or_else(Scope::global);
    StoredScope { scope: chain.scope().clone(), parent, above: chain.local()[1..].to_vec(), incarnation }
}

impl Change<'_> {
    /// A user who made a scope of a tracked type by hand would own the row that later takes its id.
    pub fn require_untracked(&self, scope: &Scope) -> Result<()> {
        if self.is_system() || attachments::scopes_of_type(scope.type_name())?.is_none() {
            return Ok(());
        }
        Err(error!(Denied, "permission denied to change scope {scope} by hand")
            .detail(format!("Scopes of type {} follow a tracked table.", scope.type_name()))
            .hint("Insert, update or delete its row instead."))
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

    /// Locks the place that `scope` is to have under `parent`, for an actor who may create it there.
    fn enter_parent(&self, scope: &Scope, parent: &Scope) -> Result<Standing> {
        self.require_fit(scope, parent)?;
        crate::model::limits::ID_BYTES.check(scope.id().len())?;
        let gate = self.model.scopes.of(scope)?.create;
        let refusal = || delegation::gate_refusal(&self.model, gate, "create", scope, parent);
        self.enter_if(parent, parent.is_global().then_some(scope), |delegate, chain| {
            delegate.passes(gate, chain).then_some(()).ok_or_else(refusal)
        })
    }

    /// Locks `scope`, for an actor who may delete it.
    fn enter_to_delete(&self, scope: &Scope) -> Result<Standing> {
        if scope.is_global() {
            self.require_fit(scope, scope)?;
        }
        let gate = self.model.scopes.of(scope)?.delete;
        let refusal = || delegation::gate_refusal(&self.model, gate, "delete", scope, scope);
        self.enter_if(scope, None, |delegate, chain| {
            delegate.passes(gate, chain).then_some(()).ok_or_else(refusal)
        })
    }

    /// Stores a scope, and nothing else. The caller holds a lock that covers `parent`.
    pub fn insert_scope(&self, scope: &Scope, parent: &Chain) -> Result<Chain> {
        let chain = parent.child(scope.clone())?;
        rows::insert(self.latest, &stored(&chain, i64::from_ne_bytes(pg::random_bytes()?)))?;
        Ok(chain)
    }

    /// Returns false if it exists under that parent already.
    pub fn create_scope(&self, scope: &Scope, parent: &Scope) -> Result<bool> {
        let above = self.enter_parent(scope, parent)?;
        match tree::chain(scope)? {
            Some(chain) if chain.parent().as_ref() == Some(&above.chain) => return Ok(false),
            Some(_) => {
                return Err(error!(Invalid, "scope {scope} already exists under another parent")
                    .hint("Use rbac.move_scope."));
            }
            None => {}
        }
        let is_reused = tree::was_dropped(scope)?;
        let at = Standing { chain: self.insert_scope(scope, &above.chain)?, ..above };
        self.log(&at, Some(scope.as_str()), None, Some(json!({"parent": parent.as_str()})))?;
        if let Some((user, role)) = self.actor.user().zip(self.model.scopes.of(scope)?.creator_role.as_ref())
        {
            let creator = Holder::user(user)?;
            let binding = self.plain_binding(&at, &creator, self.model.role(role)?)?;
            self.edit(&at.exempt(), &creator, Edit::ChangeRole, |held| binding.add_to(held))?;
        }
        if is_reused {
            tracking::reclaim(self, scope)?;
        }
        Ok(true)
    }

    pub fn move_scope(&self, scope: &Scope, parent: &Scope) -> Result<bool> {
        self.enter_to_delete(scope)?;
        let target = self.enter_parent(scope, parent)?;
        let at = self.enter_to_delete(scope)?;
        if target.chain.is_within(scope) {
            return Err(error!(Invalid, "scope {scope} cannot move below itself"));
        }
        let moved = target.chain.child(scope.clone())?;
        if moved == at.chain {
            return Ok(false);
        }
        self.may_move(&at, &moved)?;
        let before = at.chain.parent().map(|old| json!({"parent": old.scope().as_str()}));
        let after = Some(json!({"parent": parent.as_str()}));
        // A tenant's log does not name another tenant.
        let stays = moved.tenant() == at.chain.tenant();
        if !stays {
            self.log(&at, Some(scope.as_str()), before.clone(), None)?;
        }
        let subtree = rows::get::<StoredScope>(&[scope])?.into_iter().chain(tree::descendants(scope)?);
        for old in subtree {
            let above = if old.scope == *scope { target.chain.clone() } else { tree::existing(&old.parent)? };
            rows::put(self.latest, &stored(&above.child(old.scope)?, old.incarnation))?;
        }
        self.require_valid_after_move(scope, &moved)?;
        self.log(&Standing { chain: moved, ..at }, Some(scope.as_str()), before.filter(|_| stays), after)
            .map(|()| true)
    }

    /// A move hands the scope to all who hold something above its new place, and takes it from those above the old.
    fn may_move(&self, at: &Standing, moved: &Chain) -> Result<()> {
        self.ask(at, |delegate| {
            for above in moved.all().iter().filter(|above| !at.chain.is_within(above)) {
                let bindings = rows::find::<Binding>(Rel::BindingsByScope, &[above])?;
                let mut grants = bindings
                    .iter()
                    .map(|b| subject::grant_of(&self.model, b))
                    .collect::<Result<Vec<Grant>>>()?;
                grants.extend(subject::implicit_grants(&self.model, Some(above)));
                let mut live = grants.iter().filter(|grant| grant.expires > self.now());
                live.try_for_each(|grant| delegate.may_hand_out(grant, &at.chain))?;
                for (binding, grant) in
                    bindings.iter().zip(&grants).filter(|(b, _)| b.by_system && b.expires_at > self.now())
                {
                    delegate.may_extend(
                        grant,
                        &subject::user(&self.model, &binding.holder)?.access,
                        &at.chain,
                    )?;
                }
            }
            for above in at.chain.all().iter().filter(|above| !moved.is_within(above)) {
                for binding in rows::find::<Binding>(Rel::BindingsByScope, &[above])? {
                    let users = Holder::of(&binding)?.users()?;
                    users.iter().try_for_each(|user| self.may_touch(at, user, &at.chain, Touch::Other))?;
                }
            }
            Ok(())
        })
    }

    /// What is stored in the moved scope may rest on a group, a role or a home that is no longer above it.
    fn require_valid_after_move(&self, scope: &Scope, moved: &Chain) -> Result<()> {
        let reaches = |owner: &Scope| Ok(moved.is_within(owner) || tree::is_within(owner, scope)?);
        let left_behind = |what: String, owner: &Scope| {
            Err(error!(Invariant, "scope {scope} cannot move, because it uses {what} of {owner}")
                .hint("Revoke that first."))
        };
        let in_both_places = |what: String| {
            error!(Invariant, "scope {scope} cannot move, because {what} exists in both places")
        };
        let mut users = BTreeSet::new();
        for binding in tree::records_within::<Binding>(scope, Rel::BindingsByScope)? {
            if let Some(owner) = &binding.role_owner
                && !reaches(owner)?
            {
                return left_behind(format!("role \"{}\"", binding.role), owner);
            }
            if binding.is_group {
                let group = groups::by_id(&binding.holder)?;
                if !reaches(&group.scope)? {
                    return left_behind(format!("group {}", quoted(&group.name)), &group.scope);
                }
                continue;
            }
            if !roles::stored(&self.model, &binding.role, binding.role_owner.as_ref())?.requires.is_empty() {
                self.check_later(Check::Requires {
                    user: binding.holder.clone(),
                    scope: binding.scope,
                    role: binding.role,
                });
            }
            users.insert(binding.holder);
        }
        for role in tree::records_within::<TenantRole>(scope, Rel::TenantRolesKey)? {
            for (name, owner) in role.parents().filter_map(|(name, owner)| Some((name, owner?))) {
                if !reaches(&owner)? {
                    return left_behind(format!("role \"{name}\""), &owner);
                }
            }
            if roles::find(&self.model, &role.name, &moved.parent().unwrap_or_else(Chain::global))?.is_some()
            {
                return Err(in_both_places(format!("role \"{}\"", role.name)));
            }
        }
        for invitation in tree::records_within::<Invitation>(scope, Rel::InvitationsByScope)? {
            if let Some(owner) = &invitation.role_owner
                && !reaches(owner)?
            {
                return left_behind(format!("an invitation to role \"{}\"", invitation.role), owner);
            }
        }
        for group in tree::records_within::<Group>(scope, Rel::GroupsByName)? {
            if !groups::named(&group.name, &moved.all()[1..])?.is_empty() {
                return Err(in_both_places(format!("group {}", quoted(&group.name))));
            }
            users.extend(groups::members(&group.id, false)?);
        }
        for user in users {
            locks::user(self.latest, &user, Mode::Shared)?;
            self.check_later(Check::Home { user });
        }
        Ok(())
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
        if at.chain.tenant() == scope {
            rows::delete(self.latest, &TenantLock { tenant: scope.clone() })?;
            locks::forget_tenant(scope);
        }
        Ok(())
    }

    fn erase_scope(&self, at: &Standing, stored: &StoredScope) -> Result<()> {
        let (latest, scope) = (self.latest, &stored.scope);
        let bindings = rows::delete_all::<Binding>(latest, Rel::BindingsByScope, &[scope])?;
        let describe = |binding: &Binding| {
            let (holder, mut described) = (Holder::of(binding)?, binding.json());
            described[holder.kind()] = json!(holder.name);
            Ok(described)
        };
        let described = bindings.iter().map(describe).collect::<Result<Vec<Value>>>()?;
        if !bindings.is_empty() {
            at.table_to_write_through()?.map_or(Ok(()), |members| members.withdraw_scope(self, scope))?;
        }
        let groups = groups::of_scope(scope)?;
        groups.iter().try_for_each(|group| self.erase_group(group))?;
        rows::delete_all::<Impersonation>(latest, Rel::ImpersonationsByScope, &[scope])?;
        // They keep the home, so they gain nothing that users without one have.
        for user in rows::filter(Rel::UsersByHome, &[scope], |user: &User| !user.is_removed)? {
            rows::put(latest, &User { is_removed: true, idp_groups: Vec::new(), ..user })?;
        }
        let mut before = json!({
            "parent": stored.parent.as_str(),
            "bindings": described,
            "groups": groups.len(),
            "roles": rows::delete_all::<TenantRole>(latest, Rel::TenantRolesKey, &[scope])?.len(),
            "keys": rows::delete_all::<Key>(latest, Rel::KeysByScope, &[scope])?.len(),
            "invitations": rows::delete_all::<Invitation>(latest, Rel::InvitationsByScope, &[scope])?.len(),
        });
        if at.follows_rows {
            before[tree::BY_MIGRATION] = json!(true);
        }
        self.log(at, Some(scope.as_str()), Some(before), None)?;
        rows::delete(latest, stored)
    }
}
