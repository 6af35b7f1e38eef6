//! Findings about tables that should be protected or tracked, and are not.

use super::{ERROR, Examination, WARNING};
use crate::admin::host_table::{HostTable, sql};
use crate::admin::tracking::Members;
use crate::error::Result;
use crate::host::declared;
use crate::pg::datum::Relation;
use crate::pg::spi::literal;
use crate::store::catalog::Rel;
use crate::store::records::{Attachment, StoredModel};
use crate::store::rows;

/// Each table with no row-level security, or a policy for every row, that holds members (`$2`), or whose foreign keys lead to one of `$1`. For the
/// latter, the table that they lead to first.
const OPEN: &str = "
    WITH RECURSIVE keys AS (
        SELECT coalesce(pg_partition_root(conrelid), conrelid)::oid AS own, coalesce(pg_partition_root(confrelid), confrelid)::oid AS theirs
        FROM pg_constraint WHERE contype = 'f'
    ), reaching(id, theirs) AS (
        SELECT own, theirs FROM keys WHERE theirs = ANY ($1::oid[]) AND own <> theirs
        UNION SELECT own, keys.theirs FROM keys JOIN reaching ON keys.theirs = id AND own <> id)
    SELECT DISTINCT ON (c.oid) c.oid, c.oid = ANY ($2::oid[]), theirs::regclass FROM pg_class c LEFT JOIN reaching ON id = c.oid
    WHERE (NOT relrowsecurity OR EXISTS (SELECT FROM pg_policy WHERE polrelid = c.oid AND polpermissive AND pg_get_expr(polqual, polrelid) = 'true'))
      AND relpersistence <> 't' AND c.oid <> ALL ($3::oid[]) AND (id IS NOT NULL OR c.oid = ANY ($2::oid[]))
    ORDER BY c.oid, theirs = ANY ($3::oid[]) DESC, theirs = ANY ($1::oid[]) DESC, theirs::regclass::text";

const APPLY: &str = "-- call rbac.apply with your model's file";

impl Examination<'_> {
    pub(super) fn open_tables(&mut self, protected: &Vec<i64>) -> Result<()> {
        let number = |table: Relation| i64::from(table.0.to_u32());
        let attached = rows::filter(Rel::AttachmentsKey, &[], |_: &Attachment| true)?;
        let (known, mut of_members): (Vec<_>, Vec<_>) =
            (attached.iter().map(|row| number(row.relation)).collect(), Vec::new());
        for members in Members::all()? {
            of_members.extend(members.table.base_tables()?.iter().map(|table| number(table.id)));
        }
        for row in sql(OPEN, &[&known, &of_members, protected])? {
            let table = HostTable::get(Relation(row.oid(0)))?;
            let problem = match row.is(1) {
                true => "it is not protected, and says who is a member of what".to_owned(),
                false => format!(
                    "it is not protected, and its foreign keys lead to a protected or tracked table, by {}",
                    row.text(2)
                ),
            };
            let fix = format!(
                "-- call rbac.protect on it, or SELECT rbac.accept_finding({}, '<why it may stay open>');",
                literal(&format!("table {}", table.name))
            );
            self.find(WARNING, &table, problem, &fix);
        }
        Ok(())
    }

    /// What a database lacks that was built from a schema without our policies, or one of whose tables was made anew.
    pub(super) fn unapplied(&mut self) -> Result<()> {
        if rows::filter(Rel::ModelKey, &[], |_: &StoredModel| true)?.is_empty() {
            let problem =
                "none has been applied, so no table is protected or tracked, as after loading a schema alone";
            self.findings.push((ERROR.to_owned(), "model".to_owned(), problem.to_owned(), APPLY.to_owned()));
        }
        for (name, kinds) in declared::last()? {
            let Some(table) = HostTable::find_named(&name)? else { continue };
            for kind in kinds {
                if rows::get::<Attachment>(&[&kind, &table.id])?.is_none() {
                    let key = if kind == "protect" { kind } else { format!("track_{kind}") };
                    self.find(
                        ERROR,
                        &table,
                        format!("the model's tables section gives it {key}, which it has lost"),
                        APPLY,
                    );
                }
            }
        }
        Ok(())
    }
}
