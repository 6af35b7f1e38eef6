//! Columns that are renamed, dropped or given new values.

use std::collections::BTreeSet;

use super::each_kind;
use crate::admin::host_table::{self, HostTable};
use crate::admin::tracking::rescan::{Cause, Gone};
use crate::admin::tracking::{Members, Scopes, Users};
use crate::cache;
use crate::error::{Result, error, quoted};
use crate::host::policy::{Blueprint, POLICY_NAMES};
use crate::host::{install, members, protect, require_user_column, scopes};
use crate::pg::datum::{HostType, Relation};
use crate::pg::ddl::Alteration;
use crate::pg::report;
use crate::pg::snapshot::Latest;
use crate::pg::spi::identifier;
use crate::store::attachments::{self, Columns, Protection, Settings};

fn uses<S: Settings>(table: Relation, column: &str) -> Result<bool> {
    Ok(host_table::governing::<S>(table)?
        .is_some_and(|(_, settings)| settings.columns().iter().any(|name| name == column)))
}

fn has_own<S: Settings>(table: Relation) -> Result<bool> {
    Ok(attachments::get::<S>(table)?.is_some())
}

/// A change to a column reaches every table below, and one of those may have settings of its own.
fn users_of(top: Relation, column: &str) -> Result<Vec<Relation>> {
    let mut found = Vec::new();
    for table in host_table::family_ids(top)? {
        if (table == top || each_kind!(has_own, table).contains(&true))
            && each_kind!(uses, table, column).contains(&true)
        {
            found.push(table);
        }
    }
    Ok(found)
}

/// The other tables whose policies read a column, and then the table itself, whose triggers do.
fn readers_of(top: Relation, column: &str) -> Result<Vec<Relation>> {
    const READERS: &str = "
        SELECT DISTINCT polrelid FROM pg_depend JOIN pg_policy p ON p.oid = objid JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
        WHERE classid = 'pg_policy'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = $1 AND attname = $2
          AND polname = ANY ($3)";
    let (rows, mut found) = (
        host_table::sql(READERS, &[&top.0, &column, &POLICY_NAMES.map(str::to_owned).to_vec()])?,
        Vec::new(),
    );
    for table in rows.iter().map(|row| Relation(row.oid(0))).chain(rows.first().map(|_| top)) {
        found.extend(has_own::<Protection>(table)?.then_some(table));
    }
    Ok(found)
}

/// A table whose policies or tracking use a column that is getting new values, and the ids that it had before.
pub struct Recomputed {
    table: Relation,
    columns: Vec<String>,
    /// The columns that the statement leaves alone, which tell one row from another.
    kept: Vec<String>,
    scope_ids: Option<Ids>,
    user_ids: Option<Ids>,
}

pub fn before(top: Relation, changes: &[Alteration]) -> Result<Vec<Recomputed>> {
    let mut all = Vec::<Recomputed>::new();
    for change in changes {
        match change {
            Alteration::DropColumn { column, cascade: false } => {
                if let Some(table) = users_of(top, column)?.pop() {
                    let (column, table) = (quoted(column), HostTable::get(table)?.name);
                    return Err(error!(
                        InUse,
                        "cannot drop column {column} of table {table}, because pg_rbac uses it"
                    )
                    .hint(
                        "Call rbac.protect without it, rbac.unprotect or rbac.untrack first. \
                         CASCADE closes a protected table, and stops writes to a tracked one.",
                    ));
                }
            }
            Alteration::Recompute(column) => {
                let users = users_of(top, column)?;
                for table in users.iter().copied().chain(readers_of(top, column)?) {
                    let columns = Vec::from_iter(users.contains(&table).then(|| column.clone()));
                    match all.iter_mut().find(|known| known.table == table) {
                        Some(known) => known.columns.extend(columns),
                        None => all.push(Recomputed {
                            table,
                            columns,
                            kept: Vec::new(),
                            scope_ids: None,
                            user_ids: None,
                        }),
                    }
                }
            }
            _ => {}
        }
    }
    all.iter_mut().try_for_each(|recomputed| recomputed.start(changes))?;
    Ok(all)
}

/// Each row's id, with a hash of the row's other columns.
type Ids = BTreeSet<(String, String)>;

impl Recomputed {
    fn ids(&self, table: &HostTable, column: &str) -> Result<Ids> {
        let kept: Vec<String> = self.kept.iter().map(|name| identifier(name)).collect();
        let hash = format!("sha256(textsend(ROW({})::text))", kept.join(", "));
        let rows = table
            .run(&format!("SELECT {}, {hash} FROM {}", table.column(column)?.as_id(), table.name), &[])?;
        Ok(rows.iter().filter_map(|row| Some((row.get(0)?.to_owned(), row.text(1).to_owned()))).collect())
    }

    /// The ids that are no longer those of the rows that had them.
    fn changed_ids(&self, table: &HostTable, column: &str, before: Option<&Ids>) -> Result<Vec<String>> {
        let Some(before) = before else { return Ok(Vec::new()) };
        Ok(before.difference(&self.ids(table, column)?).map(|(id, _)| id.clone()).collect())
    }

    fn start(&mut self, changes: &[Alteration]) -> Result<()> {
        let table = HostTable::get(self.table)?;
        // PostgreSQL does not change the type of a column that a policy or a trigger names. This also locks the table.
        install::strip(&table.family()?)?;
        let is_touched = |name: &String| {
            changes.iter().any(|change| {
                matches!(change, Alteration::Recompute(column) | Alteration::DropColumn { column, .. } if column == name)
            })
        };
        let stored =
            table.columns.iter().filter(|column| !column.is_generated).map(|column| column.name.clone());
        self.kept = stored.filter(|name| !is_touched(name)).collect();
        let ids = |column: Option<String>| {
            column
                .filter(|column| self.columns.contains(column))
                .map(|column| self.ids(&table, &column))
                .transpose()
        };
        (self.scope_ids, self.user_ids) = (
            ids(Scopes::governing(self.table)?.map(|scopes| scopes.tracking.id_column))?,
            ids(Users::governing(self.table)?.map(|users| users.tracking.id_column))?,
        );
        Ok(())
    }

    pub fn finish(&self, latest: &Latest) -> Result<()> {
        let (model, table) = (cache::model()?, HostTable::get(self.table)?);
        let blueprint = Blueprint::of(&table)?;
        let is_changed = |columns: Vec<String>| columns.iter().any(|column| self.columns.contains(column));
        blueprint
            .usable_protection()
            .map_or(Ok(()), |protection| protect::validate(&model, &table, protection))?;
        if let Some(tracked) =
            Scopes::governing(self.table)?.filter(|tracked| tracked.lost_column().is_none())
        {
            scopes::validate(&model, &table, &tracked.tracking)?;
            tracked.refuse_new_ids(&self.changed_ids(
                &table,
                &tracked.tracking.id_column,
                self.scope_ids.as_ref(),
            )?)?;
            if is_changed(tracked.tracking.columns()) {
                tracked.rescan(Gone::Nobody, Cause::Ddl).at_commit();
            }
        }
        if let Some(tracked) =
            Members::governing(self.table)?.filter(|tracked| tracked.lost_column().is_none())
        {
            members::validate(&model, &table, &tracked.tracking)?;
            if is_changed(tracked.tracking.columns()) {
                tracked.rescan(Gone::Anybody, Cause::Ddl).at_commit();
            }
        }
        if let Some(tracked) = Users::governing(self.table)?.filter(|tracked| tracked.lost_column().is_none())
        {
            require_user_column(&table, &tracked.tracking.id_column)?;
            tracked.refuse_new_ids(&self.changed_ids(
                &table,
                &tracked.tracking.id_column,
                self.user_ids.as_ref(),
            )?)?;
        }
        install::reinstall(latest, &table).map(drop)
    }
}

fn alter<S: Settings>(latest: &Latest, table: Relation, change: &dyn Fn(&mut dyn Columns)) -> Result<bool> {
    let Some(mut settings) = attachments::get::<S>(table)? else { return Ok(false) };
    change(&mut settings);
    crate::host::distributed::reinstall_at_commit(table);
    attachments::set(latest, table, Some(&settings))
}

pub fn renamed(latest: &Latest, top: Relation, old: &str, new: &str) -> Result<()> {
    // It may be a composite type, whose typed tables change with it.
    const TYPED: &str = "SELECT oid FROM pg_class WHERE reloftype = (SELECT reltype FROM pg_class WHERE oid = $1 AND relkind = 'c')";
    let mut tables = host_table::family_ids(top)?;
    for typed in host_table::sql(TYPED, &[&top.0])? {
        tables.extend(host_table::family_ids(Relation(typed.oid(0)))?);
    }
    for table in tables {
        let labels = attachments::get::<Protection>(table)?.map(|protection| protection.label_columns);
        if let Some((key, _)) = labels.iter().flatten().find(|(_, column)| column == old) {
            report::notice(&error!(
                State,
                "selectors still know column {} by its label {}",
                quoted(new),
                quoted(key)
            ));
        }
        each_kind!(alter, latest, table, &|settings| settings.rename_column(old, new));
    }
    Ok(())
}

/// Hears that columns of a table are gone.
pub fn dropped(latest: &Latest, table: Relation, columns: &[&str]) -> Result<()> {
    let changed = each_kind!(alter, latest, table, &|settings| columns
        .iter()
        .for_each(|column| settings.drop_column(column)));
    if !changed.contains(&true) {
        return Ok(());
    }
    let table = HostTable::get(table)?;
    install::reinstall(latest, &table)?;
    let ([protection, tracking @ ..], blueprint) = (changed, Blueprint::of(&table)?);
    if protection && blueprint.usable_protection().is_none() && !blueprint.lacks_a_key() {
        let warning =
            error!(State, "table {} is closed, because a column that its policies need is gone", table.name);
        report::warn(&warning.hint("Call rbac.protect on it again."));
    }
    if tracking.contains(&true) {
        let warning =
            error!(State, "table {} cannot be written to, because a tracked column is gone", table.name);
        report::warn(&warning.hint("Track it again, or call rbac.untrack."));
    }
    Ok(())
}

/// Renaming a label of an enum changes the role in every row that has it.
pub fn label_renamed(of: HostType) -> Result<()> {
    for members in Members::all()? {
        let has_type =
            |name: &String| members.table.column(name).is_ok_and(|column| column.base_type == of.0);
        if members.table.is_view() || members.tracking.columns().iter().any(has_type) {
            members.rescan(Gone::Anybody, Cause::Ddl).at_commit();
        }
    }
    Ok(())
}
