//! Findings about protected tables.

use super::{ERROR, Examination, WARNING, call};
use crate::admin::host_table::{HostTable, sql};
use crate::cache::tree;
use crate::error::{Result, listing, quoted};
use crate::host::policy::Blueprint;
use crate::host::protect::Request;
use crate::host::{guards, places, protect};
use crate::model::scope::{GLOBAL, ScopeType};
use crate::pg::citus;
use crate::pg::spi::{identifier, literal};
use crate::store::attachments::{self, DROPPED, Protection};

/// The call that writes a table's policies afresh.
fn protect_again(table: &HostTable, protection: &Protection) -> Result<String> {
    let list = |names: &[String]| {
        let items =
            names.iter().map(|name| format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")));
        format!("{{{}}}", items.collect::<Vec<_>>().join(","))
    };
    let request = Request::of(table, protection)?;
    let (columns, actions) = (list(&request.label_columns), protection.actions().to_string());
    let [fallback_via, referenced_by] =
        [&request.fallback_via, &request.referenced_by].map(|names| (!names.is_empty()).then(|| list(names)));
    let mut arguments = vec![
        Some(request.resource.as_str()),
        Some(&protection.scope_type),
        request.scope_column.as_deref(),
        Some(&columns),
        request.labels_column.as_deref(),
        Some(&actions),
        request.via.as_deref(),
        request.fallback_type.as_deref(),
        request.fallback_column.as_deref(),
        request.null_scope.as_deref(),
        fallback_via.as_deref(),
        referenced_by.as_deref(),
    ];
    while arguments.pop_if(|last| last.is_none()).is_some() {}
    Ok(call("protect", table, &arguments))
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
        let again = protect_again(table, protection)?;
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
        if Blueprint::of(table)?.lacks_a_key() {
            let problem = "the foreign key or the protected table that its via needs is gone".to_owned();
            self.find(ERROR, table, problem, &format!("{again} -- after putting that back"));
            return Ok(());
        }
        for (scope_type, column) in protection.scope_columns() {
            if let Err(fault) = places::require_scope_ids(table, &column, &scope_type) {
                let by_via = format!(
                    "SELECT rbac.protect({}, {}, via => {});",
                    literal(&table.name),
                    literal(&protection.resource),
                    literal(&column)
                );
                self.find(ERROR, table, format!("{fault}, so other tenants see its rows"), &by_via);
            }
        }
        for member in &table.family()? {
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
            for (column, fix) in protect::missing_indexes(member, protection)?
                .iter()
                .filter(|_| !member.is_partitioned() && !member.is_foreign())
            {
                let problem = match protection.scope_column.as_ref() == Some(column) {
                    true => {
                        "no index starts with its scope column, so every query reads all of it".to_owned()
                    }
                    false => {
                        format!("no index starts with column {}, which says where rows are", quoted(column))
                    }
                };
                self.find(WARNING, member, problem, fix);
            }
        }
        if !self.reaches_shards && citus::manages(table.id.0) {
            return Ok(());
        }
        self.whole_bounds(table, protection)?;
        let Some(column) = &protection.scope_column else { return Ok(()) };
        let (id, column) = (table.column(column)?.as_id(), identifier(column));
        let placed =
            if protection.places.is_empty() { String::new() } else { format!("WHERE {column} IS NOT NULL") };
        let kind = self.model.scopes.get(&protection.scope_type)?;
        let (mut count, mut missing) = (0, Vec::new());
        for row in table
            .run(&format!("SELECT {id}, count(*) FROM {} {placed} GROUP BY 1 ORDER BY 1", table.name), &[])?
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
        let blueprint = Blueprint::of(table)?;
        let faults = blueprint.faults()?;
        let missing = faults.iter().filter(|(_, problem)| *problem == "is missing").count();
        if is_partition && missing > 0 && missing == blueprint.policies().len() {
            let problem = "this partition of a protected table is not covered when it is read by name";
            self.find(ERROR, table, problem.to_owned(), again);
        } else {
            faults.iter().for_each(|(name, problem)| {
                self.find(ERROR, table, format!("policy {name} {problem}"), again)
            });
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
