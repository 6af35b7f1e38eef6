//! Findings about protected tables.

use serde_json::json;

use super::{ERROR, Examination, WARNING, call};
use crate::admin::host_table::{HostTable, sql};
use crate::cache::tree;
use crate::error::{Result, listing, quoted};
use crate::host::policy::{Blueprint, POLICY_NAMES};
use crate::host::{guards, protect};
use crate::model::scope::{GLOBAL, ScopeType};
use crate::pg::spi::{identifier, literal};
use crate::store::attachments::{self, DROPPED, Protection};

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
    /// An UPDATE that changes a row's partition fires BEFORE INSERT triggers after the last guard of a move.
    fn late_triggers(&mut self, table: &HostTable, protection: &Protection) -> Result<()> {
        const SET_IT_ON_INSERT_ONLY: &str = r#"
            SELECT tgname, pg_get_triggerdef(t.oid) FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid,
                 format('new\."?%s\M"?', regexp_replace($2, '\W', '\\\&', 'g')) field
            WHERE tgrelid = $1 AND tgparentid = 0 AND tgtype & 23 = 7
              AND prosrc ~* format('into\s+(strict\s+)?%1$s|%1$s\s*:=|(;|\mbegin|\mthen)\s*%1$s\s*=', field)"#;
        let Some(column) = &protection.scope_column else { return Ok(()) };
        for row in sql(SET_IT_ON_INSERT_ONLY, &[&table.id.0, column])? {
            let problem = format!(
                "trigger {} sets its scope column on INSERT only, so a row that changes partition can change scope unjudged",
                quoted(row.text(0))
            );
            let fix = row.text(1).replacen("CREATE", "CREATE OR REPLACE", 1);
            self.find(
                WARNING,
                table,
                problem,
                &(fix.replacen(" BEFORE INSERT", " BEFORE UPDATE OR INSERT", 1) + ";"),
            );
        }
        Ok(())
    }

    pub(super) fn protected_table(&mut self, table: &HostTable, protection: &Protection) -> Result<()> {
        let again = protect_again(table, protection);
        if let Some(column) = table.lost_column(protection) {
            let problem = format!(
                "column {}, which its protection needs, was dropped or renamed",
                quoted(column.trim_end_matches(DROPPED))
            );
            self.find(
                ERROR,
                table,
                problem,
                &format!(
                    "{} -- name the present columns, or call rbac.unprotect",
                    again.replace(DROPPED, "")
                ),
            );
            return Ok(());
        }
        for member in table.family()?.iter().filter(|member| member.is_table()) {
            self.policies(member, member.id != table.id, &again)?;
            self.triggers(member, &|name| guards::is_name(name) || name == "rbac_new_row", &again)?;
            if member.is_partitioned() || member.is_partition {
                self.late_triggers(member, protection)?;
            }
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
    let is_by_hand = kind.parents.iter().any(|parent| parent == GLOBAL)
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
