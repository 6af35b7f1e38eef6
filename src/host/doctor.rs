//! `doctor`: what in this database lets rows past the roles, or makes them slow, and the SQL that fixes it.

use std::collections::BTreeSet;

use serde_json::json;

use super::install::OWN_TRIGGERS;
use super::policy::{Blueprint, POLICY_NAMES};
use super::protect;
use super::scopes::Scopes;
use crate::admin::invariants::count_holders;
use crate::admin::mirror::Members;
use crate::error::{Result, error, listing, quoted};
use crate::model::Model;
use crate::model::scope::{Scope, ScopeType};
use crate::pg::datum::Relation;
use crate::pg::spi::{identifier, literal};
use crate::pg::{report, session};
use crate::store::attachments::{self, MemberTracking, Protection, ScopeTracking, UserTracking};
use crate::store::catalog::Rel;
use crate::store::host_table::{HostTable, sql};
use crate::store::records::Binding;
use crate::store::{cache, rows, tree};

/// Severity, object, problem and fix.
pub type Finding = (String, String, String, String);

const ERROR: &str = "error";
const WARNING: &str = "warning";

struct Examination<'a> {
    model: &'a Model,
    findings: Vec<Finding>,
}

pub fn examine() -> Result<Vec<Finding>> {
    if session::is_superuser(session::current_role()) {
        report::notice(&error!(State, "this session is a superuser's, so it skips row-level security").hint(
            "Test access as the app's role, with rbac.act_as and the query in one transaction. \
             A table's owner sees no rows until it calls rbac.act_as_system().",
        ));
    }
    let model = cache::model()?;
    let mut examination = Examination { model: &model, findings: Vec::new() };
    let mut protected = Vec::new();
    for (id, protection) in attachments::all::<Protection>()? {
        let table = HostTable::get(id)?;
        protected.extend(table.family()?.iter().map(|member| i64::from(member.id.0.to_u32())));
        examination.protected_table(&table, &protection)?;
    }
    examination.tracked_tables()?;
    examination.holders()?;
    examination.forgotten_tables()?;
    let mut findings = examination.findings;
    for row in sql(include_str!("doctor.sql"), &[&protected])? {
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

/// The call that writes a table's policies afresh.
fn protect_again(table: &HostTable, protection: &Protection) -> String {
    let mut actions = json!(protection.commands);
    actions.as_object_mut().filter(|_| protection.insert_is_default).map(|actions| actions.remove("insert"));
    let columns = protection
        .label_columns
        .iter()
        .map(|(_, name)| format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")));
    let (columns, actions) = (format!("{{{}}}", columns.collect::<Vec<_>>().join(",")), actions.to_string());
    let (scope_column, labels_column) =
        (protection.scope_column.as_deref(), protection.labels_column.as_deref());
    let (resource, scope_type) = (protection.resource.as_str(), protection.scope_type.as_str());
    call(
        "protect",
        table,
        &[Some(resource), Some(scope_type), scope_column, Some(&columns), labels_column, Some(&actions)],
    )
}

/// An expression without the casts, parentheses and spaces in which PostgreSQL's printing differs from ours.
fn essence(expression: &str) -> String {
    let (mut essence, mut quote, mut rest) = (String::new(), None, expression);
    while let Some(c) = rest.chars().next() {
        let cast = ["::text", "::jsonb", "::bigint", "::integer", "::smallint", "::uuid"]
            .into_iter()
            .find(|cast| rest.starts_with(cast));
        let skipped = cast.or(rest.starts_with("E'").then_some("E")).filter(|_| quote.is_none());
        rest = &rest[skipped.map_or(c.len_utf8(), str::len)..];
        match quote {
            Some(open) if c == open => quote = None,
            None if skipped.is_some() || "() \n".contains(c) => continue,
            None if c == '\'' || c == '"' => quote = Some(c),
            _ => {}
        }
        // Only a constant that starts with E doubles its backslashes.
        if !(c == '\\' && essence.ends_with('\\')) {
            essence.push(c);
        }
    }
    essence
}

impl Examination<'_> {
    fn find(&mut self, severity: &str, table: &HostTable, problem: String, fix: &str) {
        self.findings.push((severity.to_owned(), format!("table {}", table.name), problem, fix.to_owned()));
    }

    fn protected_table(&mut self, table: &HostTable, protection: &Protection) -> Result<()> {
        let again = protect_again(table, protection);
        for member in table.family()?.iter().filter(|member| member.is_table()) {
            self.policies(member, member.id != table.id, &again)?;
            self.triggers(member, &|name| name.contains("_columns_") || name == "rbac_new_row", &again)?;
            for policy in protect::other_permissive_policies(member)? {
                let problem = format!(
                    "another permissive policy, {}, allows rows whatever the roles say",
                    quoted(&policy)
                );
                self.find(
                    ERROR,
                    member,
                    problem,
                    &format!("DROP POLICY {} ON {};", identifier(&policy), member.name),
                );
            }
            if let Some(fix) =
                protect::missing_index(member, protection)?.filter(|_| !member.is_partitioned())
            {
                self.find(
                    WARNING,
                    member,
                    "no index starts with its scope column, so every query reads all of it".to_owned(),
                    &fix,
                );
            }
        }
        let Some(column) = protection.scope_column.as_deref().map(identifier) else { return Ok(()) };
        let kind = self.model.scopes.get(&protection.scope_type)?;
        let (mut count, mut missing) = (0, Vec::new());
        for row in
            table.run(&format!("SELECT {column}, count(*) FROM {} GROUP BY 1 ORDER BY 1", table.name), &[])?
        {
            let scope = row.get(0).and_then(|id| kind.id.read(id)).map(|id| kind.scope(id));
            if scope.as_ref().map(tree::chain).transpose()?.flatten().is_none() {
                count += row.text(1).parse::<u64>().unwrap_or(0);
                missing.push(row.get(0).map(str::to_owned));
            }
        }
        if count > 0 {
            let ids = listing(missing.iter().map(|id| id.as_deref().unwrap_or("NULL")));
            let problem =
                format!("{count} rows are in no known scope, so no user sees them ({column}: {ids})");
            self.find(WARNING, table, problem, &orphans_fix(table, &column, kind, &missing)?);
        }
        Ok(())
    }

    fn policies(&mut self, table: &HostTable, is_partition: bool, again: &str) -> Result<()> {
        const POLICIES: &str = "
            SELECT polname, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid), polcmd,
                   polpermissive AND polroles = '{0}'
            FROM pg_policy WHERE polrelid = $1";
        let (present, wanted) = (sql(POLICIES, &[&table.id.0])?, Blueprint::of(table)?.policies());
        if is_partition
            && !wanted.is_empty()
            && !present.iter().any(|row| POLICY_NAMES.contains(&row.text(0)))
        {
            self.find(
                ERROR,
                table,
                "this partition of a protected table is not covered when it is read by name".to_owned(),
                again,
            );
            return Ok(());
        }
        let printed = |expression: Option<&str>| expression.map(|text| essence(text).replace(",NULL", ""));
        for (name, command) in POLICY_NAMES.into_iter().zip(["r", "a", "w", "d"]) {
            let problem = match (
                present.iter().find(|row| row.text(0) == name),
                wanted.iter().find(|policy| policy.name == name),
            ) {
                (None, None) => continue,
                (None, Some(_)) => "is missing",
                (Some(row), Some(policy))
                    if [row.get(1), row.get(2)].map(printed)
                        == [policy.using.as_deref(), policy.check.as_deref()].map(printed)
                        && row.text(3) == command
                        && row.is(4) =>
                {
                    continue;
                }
                (Some(_), _) => "was edited",
            };
            self.find(ERROR, table, format!("policy {name} {problem}"), again);
        }
        Ok(())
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

    fn tracking_triggers(&mut self, table: &HostTable, kind: &str, again: &str) -> Result<()> {
        let family = table.family()?;
        family
            .iter()
            .filter(|member| member.is_table())
            .try_for_each(|member| self.triggers(member, &|name| name.contains(kind), again))
    }

    fn tracked_tables(&mut self) -> Result<()> {
        for (id, tracking) in attachments::all::<ScopeTracking>()? {
            let scopes = Scopes { table: HostTable::get(id)?, tracking };
            let again = track_scopes_again(&scopes);
            self.tracking_triggers(&scopes.table, "scopes", &again)?;
            self.scope_rows(&scopes, &again)?;
        }
        for (id, tracking) in attachments::all::<MemberTracking>()? {
            let members = Members { table: HostTable::get(id)?, tracking };
            let MemberTracking { user_column, role_column, scope_type, scope_column } = &members.tracking;
            let again = call(
                "track_members",
                &members.table,
                &[Some(user_column), Some(role_column), Some(scope_type), scope_column.as_deref()],
            );
            self.tracking_triggers(&members.table, "members", &again)?;
            let differing = members.compare(self.model)?;
            if !differing.is_empty() {
                let who = listing(differing.keys().map(|(scope, user)| format!("{user} at {scope}")));
                self.find(ERROR, &members.table, format!("its rows and the bindings differ ({who})"), &again);
            }
        }
        for (id, tracking) in attachments::all::<UserTracking>()? {
            let table = HostTable::get(id)?;
            self.tracking_triggers(
                &table,
                "users",
                &call("track_users", &table, &[Some(&tracking.id_column)]),
            )?;
        }
        Ok(())
    }

    fn scope_rows(&mut self, scopes: &Scopes, again: &str) -> Result<()> {
        let places = scopes.all(self.model)?;
        let mut astray = BTreeSet::new();
        for (scope, parent) in &places {
            if tree::chain(scope)?
                .and_then(|chain| chain.parent())
                .is_none_or(|above| above.scope() != parent)
            {
                astray.insert(scope);
            }
        }
        if !astray.is_empty() {
            self.find(
                ERROR,
                &scopes.table,
                format!("some rows have no scope, or one under another parent ({})", listing(astray)),
                again,
            );
        }
        let rowless = scopes.rowless(self.model)?;
        if !rowless.is_empty() {
            let names: Vec<String> = rowless.iter().map(|scope| literal(scope.as_str())).collect();
            let fix = format!(
                "SELECT rbac.drop_scope(scope) FROM rbac.scopes WHERE scope IN ({}) ORDER BY depth DESC;",
                names.join(", ")
            );
            self.find(
                WARNING,
                &scopes.table,
                format!("some scopes have no row, and keep their bindings ({})", listing(&rowless)),
                &fix,
            );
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
            if !table.is_system && blueprint.protection.is_none() && blueprint.triggers().is_empty() {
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
                    let count = count_holders(&scope, &role.name, least, Binding::is_full)?;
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

fn track_scopes_again(scopes: &Scopes) -> String {
    let tracking = &scopes.tracking;
    let parent = |at: usize| tracking.parents.get(at).map(|parent| parent.column.as_str());
    call(
        "track_scopes",
        &scopes.table,
        &[Some(&tracking.scope_type), Some(&tracking.id_column), parent(0), parent(1)],
    )
}

/// Creates the missing scopes where that is all it takes. Otherwise only the app knows where the rows belong,
/// so this lists them.
fn orphans_fix(
    table: &HostTable,
    column: &str,
    kind: &ScopeType,
    missing: &[Option<String>],
) -> Result<String> {
    let ids: Vec<String> = missing.iter().flatten().map(|id| literal(id)).collect();
    let is_by_hand = kind.parents.iter().any(|parent| parent == crate::model::scope::GLOBAL)
        && attachments::scopes_of_type(&kind.name)?.is_none();
    if is_by_hand && ids.len() == missing.len() {
        return Ok(format!(
            "SELECT rbac.create_scope({} || id) FROM unnest(ARRAY[{}]) id;",
            literal(&format!("{}/", kind.name)),
            ids.join(", ")
        ));
    }
    let listed = if ids.is_empty() { String::new() } else { format!(" OR {column} IN ({})", ids.join(", ")) };
    Ok(format!(
        "SELECT * FROM {} WHERE {column} IS NULL{listed}; -- move or delete these, after rbac.act_as_system()",
        table.name
    ))
}
