//! `explain` and `explain_json`.

use std::collections::{BTreeSet, VecDeque};

use super::reviews::{Inspector, is_caller};
use crate::admin::audit;
use crate::admin::tracking::Users;
use crate::cache::rights::{self, Rights};
use crate::cache::traces::Region;
use crate::cache::{self, tree};
use crate::decide::explain::{Directory, Explanation, Membership, NearMiss, Question, Removal};
use crate::error::Result;
use crate::identity::{self, Identity};
use crate::model::audience::ANONYMOUS;
use crate::model::scope::{Chain, Scope};
use crate::pg::call::{SetOf, export};
use crate::pg::datum::Json;
use crate::pg::jsonb::Jsonb;
use crate::pg::session;
use crate::store::records::User;
use crate::store::{groups, rows};

/// Of someone who holds very much, it has only the groups that count at the chain's scope.
fn directory(rights: &Rights, chain: &Chain, reveals: &dyn Fn(&Scope) -> bool) -> Result<Directory> {
    let (user, global, mut directory) = (rights.user(), Scope::global(), Directory::default());
    if user == ANONYMOUS {
        return Ok(directory);
    }
    let stored = rows::get::<User>(&[&user])?;
    let provider =
        stored.as_ref().and_then(|user| user.provider.clone()).unwrap_or("the identity provider".to_owned());
    let region =
        if rights.at_hand().is_some() { Region::Within(&global) } else { Region::Among(chain.all()) };
    let mut waiting: VecDeque<_> = region.groups(user)?.into_iter().map(|group| (group, None)).collect();
    let mut seen = BTreeSet::new();
    while let Some((group, through)) = waiting.pop_front() {
        if seen.insert(group.id.clone()) {
            let parents = groups::joined_by(&group.id, true)?;
            waiting.extend(parents.into_iter().map(|parent| (parent, Some(group.name.clone()))));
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
    for scope in chain.all().iter().filter(|scope| reveals(scope)) {
        let removal = |at| Removal { scope: scope.clone(), at: Some(at), was_home: false };
        directory.removals.extend(audit::recent_removal(user, scope)?.map(removal));
    }
    let Some(stored) = stored.filter(|stored| reveals(&stored.home)) else { return Ok(directory) };
    if stored.is_removed {
        let logged = directory.removals.extract_if(.., |removal| removal.scope == stored.home).last();
        let at = logged.and_then(|removal| removal.at);
        directory.removals.push(Removal { scope: stored.home.clone(), at, was_home: true });
    }
    let joined = Region::Among(std::slice::from_ref(&stored.home)).groups(user)?.into_iter();
    let joined: BTreeSet<String> = joined.filter(|group| group.is_external).map(|group| group.name).collect();
    let external = groups::of_scope(&stored.home)?.into_iter().filter(|group| group.is_external);
    directory.other_groups = external.map(|group| group.name).filter(|name| !joined.contains(name)).collect();
    directory.unmatched = stored.idp_groups.into_iter().filter(|name| !joined.contains(name)).collect();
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
        Identity::Confined { user: Some(_), scope } => {
            let problem = format!("the transaction is limited to {scope}, which does not exist");
            question.settled(false, &problem, miss("limit", &problem, "give rbac.act_as another scope"))
        }
        Identity::Anonymous | Identity::Confined { .. } => {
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
    let user_id = user_id.map(Users::spelling).transpose()?;
    let other = user_id.as_deref().filter(|user| !is_caller(&caller, user));
    let own = caller.rights_in_checks(&model)?;
    let (inspector, rights) = match other {
        Some(user) => {
            (Some(Inspector::at(&model, &caller, "explain", scope)?), Some(rights::user(&model, user)?))
        }
        None => (own.clone().map(Inspector::Holding), own),
    };
    let sees = |scope: &Scope| {
        inspector.as_ref().is_some_and(|inspector| inspector.sees(&model, scope).unwrap_or(false))
    };
    let chain = parsed.as_ref().map(tree::chain).transpose()?.flatten();
    let nearest = chain.clone().unwrap_or_else(Chain::global);
    let access = rights.as_ref().map(|rights| rights.along(&model, &nearest)).transpose()?;
    let confinement = access.as_ref().and_then(|access| access.confinement.as_ref());
    let reveals = |scope: &Scope| match other {
        Some(_) => sees(scope),
        None => confinement.is_none_or(|limit| tree::is_within(scope, &limit.scope).unwrap_or(false)),
    };
    let question = Question {
        model: &model,
        permission,
        scope: &parsed.clone().unwrap_or_else(|| Scope::stored("NULL")),
        chain: chain.as_ref(),
        labels: labels.as_ref(),
        reveals: &reveals,
        // A global grant would hold if the scope existed, so the denial tells as much already.
        reveals_absence: sees(&Scope::global())
            || access.as_ref().is_some_and(|access| {
                access.giving_if(permission, |grant| grant.scope.is_global()).next().is_some()
            }),
    };
    let mut explanation =
        match rights.as_ref().filter(|rights| !rights.user().is_empty()).zip(access.as_ref()) {
            None => without_user(&question, if other.is_some() { &Identity::Anonymous } else { &caller }),
            Some(_) if parsed.is_none() => question.settled(false, "a null scope allows nobody", None),
            Some((rights, access)) => question.explain(access, &directory(rights, &nearest, &reveals)?),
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
