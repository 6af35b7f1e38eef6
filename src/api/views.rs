//! What the views filter by.

use std::collections::BTreeSet;

use serde_json::json;

use crate::decide::access::Access;
use crate::error::Result;
use crate::model::Model;
use crate::model::role::{Role, rules_json};
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::pg::call::{SetOf, export};
use crate::pg::datum::Json;
use crate::store::catalog::Rel;
use crate::store::identity::{self, Identity};
use crate::store::records::TenantRole;
use crate::store::{cache, roles, rows, tree};

/// Stands for holding any role, beside the names of operations. A global role makes nobody a tenant's member.
const MEMBER: &str = "member";

/// The scopes whose subtrees the caller may look into for any of `purposes`.
fn tops(model: &Model, access: &Access, purposes: &[String]) -> Result<BTreeSet<Scope>> {
    let mut tops = BTreeSet::new();
    for purpose in purposes {
        if purpose == MEMBER {
            tops.extend(
                access.grants.iter().map(|grant| grant.scope.clone()).filter(|scope| !scope.is_global()),
            );
        } else if let Some(permission) = model.administration.get(&Operation::parse(purpose)?) {
            tops.extend(
                access
                    .giving(*permission)
                    .filter(|(_, on)| on.is_always())
                    .map(|(grant, _)| grant.scope.clone()),
            );
        }
    }
    Ok(tops)
}

fn callers_tops(purposes: &[String]) -> Result<BTreeSet<Scope>> {
    let (model, caller) = (cache::model()?, identity::current()?);
    match caller.rights(&model)? {
        Some(rights) => tops(&model, &rights.access, purposes),
        None => Ok(caller.is_system()?.then(Scope::global).into_iter().collect()),
    }
}

fn sees_everywhere(purposes: Vec<String>) -> Result<bool> {
    Ok(callers_tops(&purposes)?.contains(&Scope::global()))
}

/// The views ask for this only of a caller who does not see everywhere.
fn visible_scopes(purposes: Vec<String>) -> Result<Vec<Scope>> {
    let mut scopes = callers_tops(&purposes)?;
    for top in scopes.clone().iter().filter(|top| !top.is_global()) {
        scopes.extend(tree::descendants(top)?.into_iter().map(|below| below.scope));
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
        rows::all::<TenantRole>()?
    } else {
        let mut scopes: BTreeSet<Scope> = visible_scopes(purposes.clone())?.into_iter().collect();
        for top in callers_tops(&purposes)? {
            scopes.extend(tree::existing(&top)?.all().iter().cloned());
        }
        scopes.extend(identity::current()?.user().map(|_| Scope::global()));
        scopes
            .iter()
            .map(|scope| rows::find(Rel::TenantRolesKey, &[scope]))
            .collect::<Result<Vec<_>>>()?
            .concat()
    };
    let tenants = rows
        .iter()
        .map(|row| roles::stored(&model, &row.name, Some(&row.scope)))
        .collect::<Result<Vec<_>>>()?;
    let describe = |role: &Role| {
        Json::from(json!({
            "role": role.name,
            "scope": role.owner.as_ref().map(Scope::as_str),
            "level": role.level,
            "at": role.at,
            "inherits": role.parents.iter().map(|parent| &parent.name).collect::<Vec<_>>(),
            "permissions": rules_json(&role.rules, &model.permissions),
            "description": role.description,
        }))
    };
    Ok(SetOf::new(model.roles.values().chain(&tenants).map(|role| describe(role)).collect::<Vec<_>>()))
}

export! {
    sees_everywhere(purposes);
    visible_scopes(purposes);
    own_id();
    visible_roles();
}
