//! What the views filter by.

use std::collections::BTreeSet;

use serde_json::json;

use crate::cache::{self, rights, roles, tree};
use crate::decide::delegation::{Delegate, Touch};
use crate::error::Result;
use crate::identity::{self, Identity};
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::role::rules_json;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::pg;
use crate::pg::call::{SetOf, export};
use crate::pg::datum::Json;

/// Stands for holding any role, beside the names of operations. A global role makes nobody a tenant's member.
const MEMBER: &str = "member";

/// What a purpose takes: a permission, or with `None` any role. One that the model does not map is left out.
fn needs(model: &Model, purposes: &[String]) -> Result<Vec<Option<Permission>>> {
    let need = |purpose: &String| match purpose.as_str() {
        MEMBER => Ok(Some(None)),
        name => Ok(model.administration.get(&Operation::parse(name)?).copied().map(Some)),
    };
    purposes.iter().map(need).filter_map(Result::transpose).collect()
}

/// The scopes whose subtrees the caller may look into for any of `purposes`, if they do not see everywhere.
fn callers_tops(purposes: &[String]) -> Result<BTreeSet<Scope>> {
    let (model, mut tops) = (cache::model()?, BTreeSet::new());
    if let Some(rights) = identity::current()?.rights(&model)? {
        for need in needs(&model, purposes)? {
            tops.extend(rights.scopes(&model, need)?.iter().filter(|scope| !scope.is_global()).cloned());
        }
    }
    Ok(tops)
}

fn sees_everywhere(purposes: Vec<String>) -> Result<bool> {
    let (model, caller, global) = (cache::model()?, identity::current()?, Chain::global());
    let Some(rights) = caller.rights(&model)? else { return caller.is_system() };
    let (access, mut gives) = (rights.along(&model, &global)?, false);
    for permission in
        needs(&model, &purposes)?.into_iter().flatten().filter(|p| access.allows(*p, &global, None))
    {
        let mut everywhere =
            model.scopes.all().iter().map(|kind| rights.reach(&model, permission, kind).is_everywhere());
        gives = gives || everywhere.find(|is| *is != Ok(true)).unwrap_or(Ok(true))?;
    }
    Ok(gives)
}

/// Whether a user's rank at a scope is above the caller's.
fn outranks_caller(user_id: &str, scope: &str) -> Result<bool> {
    let model = cache::model()?;
    let Some(own) = identity::current()?.rights(&model)? else { return Ok(false) };
    let chain = tree::existing(&Scope::stored(scope))?;
    let (own, other) = (own.along(&model, &chain)?, rights::user(&model, user_id)?.along(&model, &chain)?);
    Ok(Delegate { model: &model, access: &own }.may_touch(&other, &chain, Touch::Other).is_err())
}

/// The views ask for this only of a caller who does not see everywhere.
fn visible_scopes(purposes: Vec<String>) -> Result<Vec<Scope>> {
    let (model, mut scopes) = (cache::model()?, BTreeSet::new());
    let Some(rights) = identity::current()?.rights(&model)? else { return Ok(Vec::new()) };
    for need in needs(&model, &purposes)? {
        let gets_into = |chain: &Chain| {
            let access = rights.along(&model, chain)?;
            let is_member = || access.at(chain).any(|grant| !grant.scope.is_global());
            Ok(need.map_or_else(is_member, |permission| access.allows(permission, chain, None)))
        };
        for top in rights.scopes(&model, need)?.iter().filter(|top| need.is_some() || !top.is_global()) {
            scopes.insert(top.clone());
            for below in tree::descendants(top)?.into_iter().polling() {
                let is_open = below.private.is_none() && !model.scopes.any_nearest_wins();
                scopes.extend((is_open || pg::scratch(|| gets_into(&below.chain()))?).then_some(below.scope));
            }
        }
    }
    Ok(scopes.into_iter().collect())
}

/// Whose own rows the views add. A key or an impersonation is confined, so it gets none.
fn own_id() -> Result<Option<String>> {
    Ok(if let Identity::User(user) = identity::current()? { Some(user.to_string()) } else { None })
}

/// The model's roles, and the tenant roles that can be bound where the caller is a member or an administrator.
fn visible_roles() -> Result<SetOf<Json>> {
    let (model, purposes) =
        (cache::model()?, [MEMBER, "inspect", "roles", "grant", "invite"].map(str::to_owned).to_vec());
    let rows = if sees_everywhere(purposes.clone())? {
        roles::outlines(&[])?
    } else {
        let mut scopes: BTreeSet<Scope> = visible_scopes(purposes.clone())?.into_iter().collect();
        for top in callers_tops(&purposes)? {
            scopes.extend(tree::existing(&top)?.all().iter().cloned());
        }
        scopes.extend(identity::current()?.user().map(|_| Scope::global()));
        scopes.iter().map(|scope| roles::outlines(&[scope])).collect::<Result<Vec<_>>>()?.concat()
    };
    let of_model: Vec<_> = model.roles.values().map(|role| (role.name.clone(), None)).collect();
    let named = of_model.into_iter().chain(rows.into_iter().map(|row| (row.name, Some(row.scope))));
    Ok(SetOf::one_by_one(named.map(move |(name, owner)| {
        let role = roles::stored(&model, &name, owner.as_ref())?;
        Ok(Json::from(json!({
            "role": role.name,
            "scope": role.owner.as_ref().map(Scope::as_str),
            "level": role.level,
            "at": role.at,
            "inherits": role.parents.iter().map(|parent| &parent.name).collect::<Vec<_>>(),
            "permissions": rules_json(&role.rules, &model.permissions),
            "description": role.description,
            "except": model.permissions.pattern_names(&role.except),
        })))
    })))
}

export! {
    sees_everywhere(purposes);
    visible_scopes(purposes);
    outranks_caller(user_id, scope);
    own_id();
    visible_roles();
}
