//! A scope's creator, where nothing is written through. They hold `creator_role` until the transaction ends, and by
//! then have written their own row or lose it.

use super::Members;
use super::expected::{self, Expected};
use super::members::Member;
use crate::admin::Standing;
use crate::error::Result;
use crate::model::scope::Scope;
use crate::pg;
use crate::pg::agenda::Agenda;
use crate::pg::snapshot::Latest;
use crate::store::catalog;

thread_local! {
    static CREATORS: Agenda<Member> = const { Agenda::new() };
}

fn key(scope: &Scope, user: &str) -> String {
    format!("{scope}\0{user}")
}

impl Members {
    pub(super) fn is_creator(&self, scope: &Scope, user: &str) -> bool {
        self.tracking.is_read_only && expected::has(self.table.id, &key(scope, user), Expected::Creator)
    }
}

/// The standing in which the creator of this new scope is given their role.
pub fn standing(at: &Standing, user: &str) -> Result<Standing> {
    let Some(members) =
        Members::of_type(at.scope().type_name())?.filter(|members| members.tracking.is_read_only)
    else {
        return Ok(at.exempt());
    };
    expected::add(members.table.id, &key(at.scope(), user), Expected::Creator);
    CREATORS.with(|agenda| agenda.add((at.scope().clone(), user.to_owned())));
    Ok(at.exempt().following_rows())
}

/// Returns whether there was anything to do.
pub fn before_commit() -> Result<bool> {
    let creators = CREATORS.with(Agenda::take);
    if creators.is_empty() || !catalog::is_installed() {
        return Ok(false);
    }
    for member in creators {
        pg::scratch(|| {
            let Some(members) = Latest::run(|_| Members::of_type(member.0.type_name()))? else {
                return Ok(());
            };
            expected::take(members.table.id, &key(&member.0, &member.1), Expected::Creator);
            members.shed(&member).map_err(|cause| {
                cause.hint(format!(
                    "The creator of a scope has to get a row of {} in the same transaction.",
                    members.table.name
                ))
            })
        })?;
    }
    Ok(true)
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    CREATORS.with(|agenda| agenda.roll_back(subtransaction));
}
