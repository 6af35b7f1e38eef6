//! The guard on the columns in a table's `referenced_by`. Pointing at a row gives access to it, and ceasing to takes that away.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::guards::{lost_key, select};
use super::keys::ForeignKey;
use super::placement::Placement;
use super::{in_hand, settings_for};
use crate::admin::host_table::{HostTable, sql};
use crate::cache;
use crate::error::{Result, error, listing, quoted};
use crate::model::Model;
use crate::pg::datum::Tid;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::{Row, Sees};
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::Protection;

/// A column that gives access to the row that it points at.
struct Pointer {
    column: String,
    /// `None` if its foreign key is gone.
    target: Option<(ForeignKey, Placement)>,
    /// Whether a foreign key's action can only keep it pointing at the same row, or clear it.
    only_follows: bool,
}

fn pointers(trigger: &Trigger<'_>) -> Result<Rc<(HostTable, Vec<Pointer>)>> {
    const IS_RELIED_ON: &str = "
        SELECT FROM pg_depend JOIN pg_policy p ON p.oid = objid JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
        WHERE classid = 'pg_policy'::regclass AND refclassid = 'pg_class'::regclass AND refobjid = $1 AND attname = $2 AND polrelid <> $1";
    trigger.once_per_statement(|| {
        let ((table, protection), mut all) = (settings_for::<Protection>(trigger)?, Vec::new());
        Latest::run(|_| {
            for column in protection.pointers {
                let target = match ForeignKey::of_pointer(table.id, &column)? {
                    Some((key, _)) => Placement::governing(key.target)?.map(|target| (key, target)),
                    None => None,
                };
                if target.is_some() || !sql(IS_RELIED_ON, &[&table.id.0, &column.as_str()])?.is_empty() {
                    let keys = ForeignKey::acting_on(table.id, &column)?;
                    let only_follows = matches!(keys.as_slice(), [key] if !key.sets_default);
                    all.push(Pointer { column, target, only_follows });
                }
            }
            Ok(Rc::new((table, all)))
        })
    })
}

/// What pointing at one of a table's rows could give. No role in a tenant has a permission that is `global_only`.
fn givable<'a>(model: &Model, target: &'a Protection) -> BTreeSet<&'a String> {
    let is_local =
        |name: &&String| model.permissions.find(name).is_none_or(|permission| !permission.is_global_only);
    target.at_stake().filter(is_local).collect()
}

/// The condition that the user has each of these on the row `target`.
fn has_all(target: &Placement, permissions: &BTreeSet<&String>) -> String {
    let held = permissions.iter().map(|permission| target.check(permission, "target."));
    held.chain(["true".to_owned()]).collect::<Vec<_>>().join(" AND ")
}

/// One column of one row that is being written.
struct Pointing<'a> {
    trigger: &'a Trigger<'a>,
    table: &'a HostTable,
    column: &'a String,
    key: &'a ForeignKey,
    target: &'a Placement,
}

impl Pointing<'_> {
    /// The place and the writer of what `row` points at, if `condition` holds.
    fn find(&self, row: &str, condition: &str) -> Result<Option<Row>> {
        let (rows, joins) = (self.target.table.keyed_rows(), self.key.joins(row, "target."));
        let more = format!(", {rows} target WHERE {joins} AND ({condition})");
        select(self.trigger, self.table, vec![self.column.clone()], "target.ctid, target.xmin", &more)
    }

    fn is_gone(&self, old: &Option<String>) -> Result<bool> {
        let condition = self.key.matching(self.table, true, 1)?;
        let query = format!("SELECT FROM {} WHERE {condition}", self.target.table.keyed_rows());
        Ok(old.is_some()
            && Latest::run(|_| self.target.table.run_seeing(Sees::Latest, &query, &[old]))?.is_empty())
    }

    /// Whoever may do everything to the old row keeps it in hand.
    fn leave(&self) -> Result<()> {
        let found = self.find("OLD.", &has_all(self.target, &self.target.protection.at_stake().collect()))?;
        let found = found.and_then(|row| Tid::parse(row.text(0)).zip(row.text(1).parse().ok()));
        found.map_or(Ok(()), |(place, writer)| in_hand::keep(self.target.table.id, place, writer))
    }

    fn enter(&self) -> Result<()> {
        let model = cache::model()?;
        let needed = givable(&model, &self.target.protection);
        let condition =
            format!("rbac.is_in_hand(target.tableoid, target.ctid) OR {}", has_all(self.target, &needed));
        if self.find("NEW.", &condition)?.is_some() {
            return Ok(());
        }
        Err(error!(Denied, "permission denied to point column {} of table {} at that row", quoted(self.column), self.table.name)
            .detail(format!(
                "That would give access to it. So the row of {} must be new in this transaction, or one on which you have {} already.",
                self.target.table.name,
                listing(needed)
            ))
            .hint("A permission that the model lists under global_only is not asked for."))
    }
}

pub(super) fn guard(trigger: &Trigger<'_>) -> Result<()> {
    // A foreign key's action sees hidden rows, so it leaves nothing in hand.
    let is_cascade = trigger.event() != Event::Insert && session::is_force_lifted();
    let (table, pointers) = &*pointers(trigger)?;
    for Pointer { column, target, only_follows } in pointers {
        let [old, new] = trigger.values(std::slice::from_ref(column))?.map(|row| row?.pop()?);
        let (key, target) = match target {
            _ if old == new => continue,
            Some(found) => found,
            None if new.is_none() => continue,
            None => return Err(lost_key(table)),
        };
        let pointing = Pointing { trigger, table, column, key, target };
        // The key's own ON UPDATE CASCADE keeps it pointing at the same row, whose old key has gone.
        if new.is_some()
            && !(is_cascade && *only_follows && key.pairs.len() == 1 && pointing.is_gone(&old)?)
        {
            pointing.enter()?;
        }
        if old.is_some() && !is_cascade {
            pointing.leave()?;
        }
    }
    Ok(())
}
