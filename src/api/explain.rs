//! `explain` and `explain_json`.

use std::collections::VecDeque;

use super::reviews::{Inspector, is_caller};
use crate::decide::explain::{Directory, Explanation, Membership, NearMiss, Question};
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg::call::{SetOf, export};
use crate::pg::datum::Json;
use crate::pg::jsonb::Jsonb;
use crate::pg::session;
use crate::store::identity::{self, Identity};
use crate::store::records::User;
use crate::store::{cache, groups, rows, subject, tree};

fn directory(user: &str, reveals: &dyn Fn(&Scope) -> bool) -> Result<Directory> {
    let (stored, mut directory) = (rows::get::<User>(&[&user])?, Directory::default());
    let provider =
        stored.as_ref().and_then(|user| user.provider.clone()).unwrap_or("the identity provider".to_owned());
    let mut waiting: VecDeque<_> =
        groups::joined_by(user, false)?.into_iter().map(|group| (group, None)).collect();
    while let Some((group, through)) = waiting.pop_front() {
        if directory.memberships.iter().all(|known| known.id != group.id) {
            waiting.extend(
                groups::joined_by(&group.id, true)?
                    .into_iter()
                    .map(|parent| (parent, Some(group.name.clone()))),
            );
            let provider = group.is_external.then(|| provider.clone());
            directory.memberships.push(Membership {
                id: group.id,
                name: group.name,
                scope: group.scope,
                through,
                provider,
            });
        }
    }
    if let Some(stored) = stored.filter(|stored| reveals(&stored.home)) {
        let external = groups::of_scope(&stored.home)?.into_iter().filter(|group| group.is_external);
        let (joined, others): (Vec<_>, Vec<_>) =
            external.partition(|group| directory.memberships.iter().any(|own| own.id == group.id));
        directory.unmatched = stored
            .idp_groups
            .into_iter()
            .filter(|name| joined.iter().all(|group| group.name != *name))
            .collect();
        directory.other_groups = others.into_iter().map(|group| group.name).collect();
    }
    Ok(directory)
}

/// Why a caller who is no user is allowed or denied.
fn without_user(question: &Question<'_>, caller: &Identity) -> Explanation {
    let miss = |kind: &'static str, problem: &str, fix: &str| {
        Some(NearMiss { kind, problem: problem.to_owned(), fix: fix.to_owned() })
    };
    match caller {
        Identity::System => question.settled(true, "the session is acting as the system", None),
        Identity::Refresh => question.settled(true, "the system is refreshing a materialized view", None),
        Identity::None => {
            let problem = "no identity is set, so every check is false, also for a table's owner";
            let fix = "call rbac.act_as in the same transaction (in autocommit it is gone by the next statement), \
                       or rbac.act_as_system() for a backfill";
            question.settled(false, "no identity is set", miss("no_identity", problem, fix))
        }
        Identity::Anonymous => {
            let problem = "the identity is anonymous: the user id was null or empty";
            question.settled(
                false,
                "the session is anonymous",
                miss("anonymous", problem, "pass the signed-in user's id"),
            )
        }
        _ => question.settled(
            false,
            "the key or the impersonation has ended",
            miss("ended", "it has expired, or was revoked", "get a new one"),
        ),
    }
}

fn explanation(
    permission: &str,
    scope: Option<&str>,
    labels: Option<Jsonb<'_>>,
    user_id: Option<&str>,
) -> Result<Explanation> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let (permission, labels) =
        (model.permissions.get(permission)?, labels.map(Jsonb::flat_labels).transpose()?);
    let parsed = scope.map(|scope| model.scopes.parse(scope)).transpose()?;
    let other = user_id.filter(|user| !is_caller(&caller, user));
    let own = caller.rights(&model)?;
    let (inspector, rights) = match other {
        Some(user) => {
            (Some(Inspector::at(&model, &caller, "explain", scope)?), Some(subject::user(&model, user)?))
        }
        None => (own.clone().map(Inspector::Holding), own),
    };
    let sees = |scope: &Scope| {
        inspector.as_ref().is_some_and(|inspector| inspector.sees(&model, scope).unwrap_or(false))
    };
    let confinement = rights.as_ref().and_then(|rights| rights.access.confinement.as_ref());
    let reveals = |scope: &Scope| match other {
        Some(_) => sees(scope),
        None => confinement.is_none_or(|limit| tree::is_within(scope, &limit.scope).unwrap_or(false)),
    };
    let chain = parsed.as_ref().map(tree::chain).transpose()?.flatten();
    let question = Question {
        model: &model,
        permission,
        scope: &parsed.clone().unwrap_or_else(|| Scope::stored("NULL")),
        chain: chain.as_ref(),
        labels: labels.as_ref(),
        reveals: &reveals,
        // A global grant would hold if the scope existed, so the denial tells as much already.
        reveals_absence: sees(&Scope::global())
            || rights.as_ref().is_some_and(|rights| {
                rights.access.giving(permission).any(|(grant, _)| grant.scope.is_global())
            }),
    };
    let mut explanation = match rights.as_ref().filter(|rights| !rights.access.user.is_empty()) {
        None => without_user(&question, if other.is_some() { &Identity::Anonymous } else { &caller }),
        Some(_) if parsed.is_none() => question.settled(false, "a null scope allows nobody", None),
        Some(rights) => question.explain(&rights.access, &directory(&rights.access.user, &reveals)?),
    };
    if other.is_none() && session::skips_row_security(session::current_role()) {
        let role = session::role_name(session::current_role());
        explanation.notes.push(format!(
            "database role {role} is a superuser or has BYPASSRLS, so its queries skip row-level security"
        ));
    }
    Ok(explanation)
}

fn explain(
    permission: &str,
    scope: Option<&str>,
    labels: Option<Jsonb<'_>>,
    user_id: Option<&str>,
) -> Result<SetOf<String>> {
    Ok(SetOf::new(explanation(permission, scope, labels, user_id)?.lines()))
}

fn explain_json(
    permission: &str,
    scope: Option<&str>,
    labels: Option<Jsonb<'_>>,
    user_id: Option<&str>,
) -> Result<Json> {
    Ok(explanation(permission, scope, labels, user_id)?.json().into())
}

export! {
    explain(permission, scope, labels, user_id);
    explain_json(permission, scope, labels, user_id);
}
