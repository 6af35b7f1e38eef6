//! `doctor`: what in this database lets rows past the roles, or makes them slow, and the SQL that fixes it.

mod accepted;
mod bounds;
mod open;
mod protected;
mod search;
mod tracked;
mod workers;

use super::install::OWN_TRIGGERS;
use super::policy::{Blueprint, POLICY_NAMES};
use crate::admin::host_table::{HostTable, sql};
use crate::admin::invariants::count_lasting_holders;
use crate::admin::privacy;
use crate::admin::tracking::Users;
use crate::cache::{self, tree};
use crate::error::{Result, error};
use crate::model::Model;
use crate::model::scope::{Scope, ScopeType};
use crate::pg::datum::Relation;
use crate::pg::spi::literal;
use crate::pg::{report, session};
use crate::store::attachments::{self, Protection};
use crate::store::catalog::Rel;
use crate::store::records::Binding;
use crate::store::rows;

/// Severity, object, problem and fix.
pub type Finding = (String, String, String, String);

const ERROR: &str = "error";
const WARNING: &str = "warning";
const INFO: &str = "info";

struct Examination<'a> {
    model: &'a Model,
    findings: Vec<Finding>,
    /// Whether the rows of a distributed table can be read.
    reaches_shards: bool,
}

pub fn report(shows_accepted: bool) -> Result<Vec<Finding>> {
    if session::is_superuser(session::current_role()) {
        report::notice(&error!(State, "this session is a superuser's, so it skips row-level security").hint(
            "Test access as the app's role, with rbac.act_as and the query in one transaction. \
             A table's owner sees no rows until it calls rbac.act_as_system().",
        ));
    }
    accepted::sift(examine()?, shows_accepted)
}

fn examine() -> Result<Vec<Finding>> {
    let model = cache::model()?;
    let mut examination = Examination { model: &model, findings: Vec::new(), reaches_shards: false };
    examination.workers()?;
    examination.reaches_shards = examination.findings.is_empty();
    let mut protected = Vec::new();
    for (id, protection) in attachments::all::<Protection>()? {
        let table = HostTable::get(id)?;
        protected.extend(table.family()?.iter().map(|member| i64::from(member.id.0.to_u32())));
        examination.protected_table(&table, &protection)?;
        examination.locked_indexes(&table)?;
    }
    examination.tracked_tables()?;
    examination.open_tables(&protected)?;
    examination.unapplied()?;
    examination.holders()?;
    for scope in privacy::unadministered(&model)? {
        let fix = format!("SELECT rbac.grant_role('<user id>', '<role>', {});", literal(scope.as_str()));
        examination.findings.push((
            WARNING.to_owned(),
            format!("scope {scope}"),
            "it is private, and nobody can administer it".to_owned(),
            fix,
        ));
    }
    examination.forgotten_tables()?;
    let mut findings = examination.findings;
    for row in sql(include_str!("catalogs.sql"), &[&protected])? {
        let [severity, object, problem, fix] = [0, 1, 2, 3].map(|at| row.text(at).to_owned());
        findings.push((severity, object, problem, fix));
    }
    findings.sort();
    findings.dedup();
    Ok(findings)
}

fn call(function: &str, table: &HostTable, arguments: &[Option<&str>]) -> String {
    let arguments = arguments.iter().map(|argument| argument.map_or("NULL".to_owned(), literal));
    format!("SELECT rbac.{function}({}, {});", literal(&table.name), arguments.collect::<Vec<_>>().join(", "))
}

impl Examination<'_> {
    fn find(&mut self, severity: &str, table: &HostTable, problem: String, fix: &str) {
        self.findings.push((severity.to_owned(), format!("table {}", table.name), problem, fix.to_owned()));
    }

    fn triggers(&mut self, table: &HostTable, picks: &dyn Fn(&str) -> bool, again: &str) -> Result<()> {
        let present = sql(OWN_TRIGGERS, &[&table.id.0])?;
        for trigger in Blueprint::of(table)?.triggers().iter().filter(|trigger| picks(&trigger.name)) {
            match present.iter().find(|row| row.text(0) == trigger.name) {
                Some(row) if row.is(1) => {}
                Some(_) => self.find(ERROR, table, format!("trigger {} is disabled", trigger.name), again),
                None => self.find(ERROR, table, format!("trigger {} is missing", trigger.name), again),
            }
        }
        Ok(())
    }

    /// A schema-only dump has our policies and triggers, and not the settings that they were made from.
    fn forgotten_tables(&mut self) -> Result<()> {
        const EQUIPPED: &str = "
            SELECT polrelid FROM pg_policy WHERE polname = ANY ($1)
            UNION SELECT tgrelid FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
            WHERE pronamespace = 'rbac_internal'::regnamespace";
        for row in sql(EQUIPPED, &[&POLICY_NAMES.map(str::to_owned).to_vec()])? {
            let table = HostTable::get(Relation(row.oid(0)))?;
            let blueprint = Blueprint::of(&table)?;
            let is_forgotten = blueprint.protection.is_none() && blueprint.triggers().is_empty();
            if is_forgotten && !table.is_system && !super::distributed::is_shard(table.id)? {
                let problem = "it has pg_rbac's policies or triggers and no stored settings, as after a schema-only restore";
                let fix = format!(
                    "SELECT rbac.unprotect({}); -- then replay its protect and track calls",
                    literal(&table.name)
                );
                self.find(ERROR, &table, problem.to_owned(), &fix);
            }
        }
        Ok(())
    }

    /// Scopes that lack the `min_holders` of a role which is meant for them.
    fn holders(&mut self) -> Result<()> {
        let mut users = Users::all()?;
        users.retain(|users| users.lost_column().is_none());
        for (role, least) in self.model.roles.values().filter_map(|role| Some((role, role.min_holders?))) {
            let held = rows::filter(Rel::BindingsKey, &[], |binding: &Binding| binding.role == role.name)?;
            let is_meant_for = |kind: &&ScopeType| match &role.at {
                Some(_) => role.bindable_at(&kind.name),
                None if held.is_empty() && self.model.scopes.all().len() == 1 => true,
                None => {
                    kind.creator_role.as_ref() == Some(&role.name)
                        || held.iter().any(|b| b.scope.type_name() == kind.name)
                }
            };
            for kind in self.model.scopes.all().iter().filter(is_meant_for) {
                for scope in if kind.is_global() { vec![Scope::global()] } else { tree::of_type(kind)? } {
                    let count =
                        crate::pg::scratch(|| count_lasting_holders(&users, &scope, &role.name, least))?;
                    if count < least {
                        let problem = format!(
                            "it has {count} holders of role \"{}\", and should have {least}",
                            role.name
                        );
                        let fix = format!(
                            "SELECT rbac.set_role('<user id>', {}, {});",
                            literal(&role.name),
                            literal(scope.as_str())
                        );
                        self.findings.push((WARNING.to_owned(), format!("scope {scope}"), problem, fix));
                    }
                }
            }
        }
        Ok(())
    }
}
