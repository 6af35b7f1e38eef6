//! Questions about other users.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::checks::Target;
use crate::admin::Holder;
use crate::admin::tracking::Users;
use crate::cache::holdings::{self, Reader};
use crate::cache::rights::{self, Rights};
use crate::cache::{self, tree};
use crate::decide::access::Grant;
use crate::decide::delegation::{self, Delegate};
use crate::error::{Result, error};
use crate::identity::{self, Identity};
use crate::model::Model;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::pg::call::{SetOf, export};
use crate::pg::jsonb::Jsonb;
use crate::pg::{self, session};
use crate::store::catalog::Rel;
use crate::store::records::{Binding, User};
use crate::store::rows;
use crate::store::trust::Trust;

/// Someone who may ask about others.
pub enum Inspector {
    /// A trusted role with no identity, or the system.
    Everywhere,
    Holding(Rc<Rights>),
}

impl Inspector {
    /// The caller, if they may ask about a scope. One that is NULL or does not exist counts as `global`.
    #[inline]
    pub fn at(model: &Model, caller: &Identity, function: &str, scope: Option<&str>) -> Result<Self> {
        match caller {
            Identity::System => return Ok(Self::Everywhere),
            Identity::None => {
                return Trust::App.require(session::current_role(), function).map(|()| Self::Everywhere);
            }
            _ => {}
        }
        let anonymous = || caller.explain_refusal(error!(Denied, "permission denied for rbac.{function}"));
        let inspector = Self::Holding(caller.rights(model)?.ok_or_else(anonymous)?);
        let scope = scope.map_or(Ok(Scope::global()), |scope| model.scopes.parse(scope))?;
        if inspector.sees(model, &scope)? {
            Ok(inspector)
        } else {
            Err(delegation::refusal(model, Operation::Inspect, &scope))
        }
    }

    pub fn sees(&self, model: &Model, scope: &Scope) -> Result<bool> {
        let Self::Holding(rights) = self else { return Ok(true) };
        let chain = tree::chain(scope)?.unwrap_or_else(Chain::global);
        Ok(Delegate { model, access: &*rights.along(model, &chain)? }.holds(Operation::Inspect, &chain))
    }
}

pub fn is_caller(caller: &Identity, user: &str) -> bool {
    matches!(caller, Identity::User(own) if **own == *user)
}

fn user_can(
    user_id: Option<&str>,
    permission: &str,
    scope: Option<&str>,
    labels: Option<Jsonb<'_>>,
) -> Result<bool> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let (permission, target) = (model.permissions.get(permission)?, Target::read(&model, scope, labels)?);
    let user_id = user_id.map(Users::spelling).transpose()?;
    let user_id = user_id.as_deref();
    if !user_id.is_some_and(|user| is_caller(&caller, user)) {
        Inspector::at(&model, &caller, "user_can", scope)?;
    }
    user_id
        .filter(|user| !user.is_empty())
        .map_or(Ok(false), |user| target.allows(&*rights::user(&model, user)?, permission))
}

/// Everyone that pg_rbac has heard of. Users need no registration, so this is all that "everyone" can mean.
pub fn known_users(users: &mut BTreeSet<String>) -> Result<()> {
    users.append(&mut holdings::holders()?);
    for table in Users::all()? {
        table.require_whole()?;
        users.extend(table.ids_in(&table.table)?);
    }
    Ok(())
}

fn who_can(permission: &str, scope: Option<&str>, labels: Option<Jsonb<'_>>) -> Result<SetOf<String>> {
    let model = cache::model()?;
    let (permission, target) = (model.permissions.get(permission)?, Target::read(&model, scope, labels)?);
    let sees_everyone =
        Inspector::at(&model, &identity::current()?, "who_can", scope)?.sees(&model, &Scope::global())?;
    let chain = scope.map(|scope| tree::chain(&model.scopes.parse(scope)?)).transpose()?.flatten();

    // Candidates come from the grants that could give it. Each is then put through the check itself.
    let could_give = |grant: &Grant| !grant.condition(permission).is_never();
    let everyone_might = holdings::implicit_grants(&model, Some(&Scope::global())).iter().any(could_give);
    let (mut users, mut is_published) = (BTreeSet::new(), false);
    for scope in chain.iter().flat_map(Chain::all) {
        for binding in rows::find::<Binding>(Rel::BindingsByScope, &[scope])? {
            if (everyone_might && !scope.is_global()) || could_give(&Reader::new(&model).grant(&binding)?) {
                users.extend(Holder::of(&binding)?.users()?);
                is_published |= binding.audience().is_some();
            }
        }
        // Those whom only a global implicit role allows are every tenant's users.
        if (sees_everyone || !scope.is_global())
            && holdings::implicit_grants(&model, Some(scope)).iter().any(could_give)
        {
            users
                .extend(rows::find::<User>(Rel::UsersByHome, &[scope])?.into_iter().map(|user| user.user_id));
        }
    }
    // An audience may be everyone, and a tenant's inspector is shown only that tenant's users.
    if let Some(chain) = chain.as_ref().filter(|_| is_published) {
        let top = if sees_everyone { Scope::global() } else { chain.tenant().clone() };
        users.append(&mut Holder::users_of(&tree::records_within(&top, Rel::BindingsByScope)?)?);
        users.extend(
            tree::records_within::<User>(&top, Rel::UsersByHome)?.into_iter().map(|user| user.user_id),
        );
        if sees_everyone {
            known_users(&mut users)?;
        }
    }
    for grant in
        holdings::implicit_grants(&model, None).iter().filter(|grant| chain.is_some() && could_give(grant))
    {
        let condition = grant.condition(permission);
        // A label may name the one user that `self` matches. Otherwise it holds for all, or for none.
        let named = target
            .labels
            .iter()
            .flatten()
            .flat_map(|(_, label)| label.texts())
            .filter(|value| !value.is_empty());
        let holds_for_all = condition.holds(target.labels.as_ref(), "\0");
        users.extend(
            named
                .filter(|user| !holds_for_all && condition.holds(target.labels.as_ref(), user))
                .map(String::from),
        );
        if holds_for_all && sees_everyone {
            known_users(&mut users)?;
        }
    }
    let mut allowed = Vec::new();
    for user in users {
        if pg::scratch(|| target.allows(&*rights::user(&model, &user)?, permission))? {
            allowed.push(user);
        }
    }
    Ok(SetOf::new(allowed))
}

export! {
    user_can(user_id, permission, scope, labels);
    who_can(permission, scope, labels);
}
