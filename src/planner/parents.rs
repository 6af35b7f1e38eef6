//! Turning the policy of a table that is protected `via` another into the join that a person would have written.
//!
//! That policy is `sees_every_row() OR EXISTS (SELECT FROM parent ...)`. PostgreSQL makes a join of no policy's
//! subquery, so by itself it would read the whole table.

use super::variants::{self, Question, fingerprint};
use crate::error::Result;
use crate::identity::{self, running};
use crate::pg::planner::expr::{Expr, Junction};
use crate::pg::planner::plan::Plan;
use crate::pg::planner::query::{Mention, Query};
use crate::pg::planner::table::{Restriction, Table};
use crate::pg::{lookup, snapshot};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Caller {
    /// A statement that starts with no identity takes up the first that it meets.
    Undecided,
    System,
    Other,
}

#[derive(Hash)]
struct WhoCalls;

impl Question for WhoCalls {
    fn answer(&self, _: u64) -> Result<u64> {
        Caller::now().map(|caller| fingerprint(&caller))
    }
}

impl Caller {
    fn now() -> Result<Self> {
        if running::source().is_blank() {
            return Ok(Self::Undecided);
        }
        Ok(if identity::current()?.passes_every_check() { Self::System } else { Self::Other })
    }

    /// Notes that the plan is only for such a caller.
    pub fn is_assumed_by(self, plan: Plan) {
        variants::assume(plan.notes(), WhoCalls, &self);
    }
}

pub(super) fn is_for_the_system(condition: Expr) -> bool {
    condition.call().is_some_and(|call| {
        let own = || lookup::function(lookup::schema(c"rbac")?, c"sees_every_row", &[]);
        call.arguments.is_empty() && own() == Some(call.function)
    })
}

/// The place of such a policy among a table's, and its two arms.
fn policy(table: Mention) -> Option<(usize, [Expr; 2])> {
    table.policies().into_iter().enumerate().find_map(|(place, policy)| {
        let arms: [Expr; 2] = policy.split(Junction::Or).try_into().ok()?;
        (arms[1].existence().is_some() && is_for_the_system(arms[0])).then_some((place, arms))
    })
}

fn replace_policy(table: Mention, place: usize, by: Option<Expr>) {
    let mut policies = table.policies();
    policies.splice(place..=place, by);
    table.set_policies(policies);
}

/// Runs before a statement is planned. Returns whom it has then been made for, if it has such a table.
pub fn join(statement: Query) -> Result<Option<Caller>> {
    if !statement.has_subqueries() || !snapshot::is_set() {
        return Ok(None);
    }
    let levels = statement.levels();
    let tables = levels.iter().flat_map(|level| level.mentions());
    let children: Vec<_> = tables.filter_map(|table| Some((table, policy(table)?))).collect();
    // A row that another transaction has just changed is checked again, and a join would keep its old parent for that.
    if children.is_empty() || !levels.iter().all(|level| level.only_reads()) {
        return Ok(None);
    }
    let (caller, may_leak) = (Caller::now()?, statement.may_leak());
    for (table, (place, [for_the_system, has_parent])) in children {
        match caller {
            Caller::Undecided => {}
            Caller::System => replace_policy(table, place, Some(for_the_system)),
            Caller::Other => {
                has_parent.existence().into_iter().for_each(join_each_table_once);
                table.filter_by(has_parent.copy());
                // A join may come after the query's own conditions, and a policy never does.
                if !may_leak {
                    replace_policy(table, place, None);
                }
            }
        }
    }
    Ok(Some(caller))
}

/// A parent's own policy asks for the tables above it, which the chain has joined already. Its conditions are put to
/// those same rows, which can only pass fewer.
fn join_each_table_once(chain: Query) {
    let Some(tables) = chain.plain_tables() else { return };
    let (mentions, mut conditions) = (chain.mentions(), chain.conditions());
    for (above, table) in (1..).zip(&mentions) {
        let Some((place, Some(own))) = policy(*table).map(|(place, [_, arm])| (place, arm.existence()))
        else {
            continue;
        };
        if own.plain_tables().is_some_and(|its| its == tables[above..]) {
            conditions.extend(own.conditions().into_iter().map(|condition| condition.raised(above)));
            replace_policy(*table, place, None);
        }
    }
    let mut known: Vec<Expr> = mentions.iter().flat_map(|table| table.policies()).collect();
    conditions.retain(|condition| {
        let is_new = !known.contains(condition);
        known.push(*condition);
        is_new
    });
    chain.set_conditions(conditions);
}

/// A policy with a subquery is dear, so PostgreSQL runs cheap conditions first. One that can fail would then confirm a guess
/// at a hidden value.
pub fn keep_policies_first(table: Table) {
    if table.is_under_policies() {
        let all = table.requirements().into_iter().chain(table.join_requirements());
        all.filter(|condition| condition.can_fail_early()).for_each(Restriction::keep_behind_policies);
    }
}
