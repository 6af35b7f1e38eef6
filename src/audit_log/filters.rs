//! The functions that the view's query calls.

use super::view::{AuditView, AuditViews};
use crate::cache;
use crate::decide::condition::LabelMap;
use crate::error::Result;
use crate::identity;
use crate::model::selector::Label;
use crate::pg::call::export;

/// `labels` are the entry's actor, actor's role and action.
fn shows(
    view: fn(&AuditViews) -> &AuditView,
    tenant: &str,
    incarnations: &[i64],
    labels: [Option<&str>; 3],
) -> Result<bool> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let Some(rights) = caller.rights(&model)? else { return caller.is_system() };
    let named = ["actor", "actor_role", "action"].into_iter().zip(labels);
    let labels: LabelMap = named
        .filter_map(|(key, value)| Some((key.to_owned(), Label::Text(value?.to_owned().into()))))
        .collect();
    Ok(view(&*rights.audit_views(&model)?).shows(tenant, incarnations, &labels, rights.user()))
}

fn audit_visible(
    tenant: &str,
    incarnations: Vec<i64>,
    actor: Option<&str>,
    actor_role: Option<&str>,
    action: Option<&str>,
) -> Result<bool> {
    shows(|views| &views.entries, tenant, &incarnations, [actor, actor_role, action])
}

fn audit_unfiltered(
    tenant: &str,
    incarnations: Vec<i64>,
    actor: Option<&str>,
    actor_role: Option<&str>,
    action: Option<&str>,
) -> Result<bool> {
    shows(|views| &views.sensitive, tenant, &incarnations, [actor, actor_role, action])
}

/// The tenants whose entries the caller may see some of. `None` is all.
pub fn visible_tenants() -> Result<Option<Vec<String>>> {
    let (model, caller) = (cache::model()?, identity::current()?);
    match caller.rights(&model)? {
        Some(rights) => Ok(rights
            .audit_views(&model)?
            .entries
            .tenants()
            .map(|all| all.iter().map(ToString::to_string).collect())),
        None => Ok((!caller.is_system()?).then(Vec::new)),
    }
}

/// Only a plan for callers who have a list calls this, so without one the identity has changed since it started.
fn audit_tenants() -> Result<Vec<String>> {
    visible_tenants()?.ok_or_else(identity::running::changed)
}

export! {
    audit_visible(tenant, incarnations, actor, actor_role, action);
    audit_unfiltered(tenant, incarnations, actor, actor_role, action);
    audit_tenants();
}
