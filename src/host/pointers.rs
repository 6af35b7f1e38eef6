//! The guard on the columns in a table's `referenced_by`. Pointing at a row gives access to it, and ceasing to takes that away.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::guards::{carried_by, lost_key, select};
use super::keys::{ForeignKey, Ties};
use super::placement::Placement;
use super::{in_hand, settings_for};
use crate::admin::host_table::{HostTable, sql};
use crate::cache;
use crate::error::{Result, error, listing, quoted};
use crate::pg::datum::{Relation, Tid};
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::{Row, Sees};
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::Protection;

struct Target {
    placement: Placement,
    /// The protections of the tables whose rows are wherever its rows are.
    carried: Vec<Protection>,
}

impl Target {
    fn of(table: Relation) -> Result<Option<Self>> {
        let carried = carried_by(&Ties::read()?, table)?;
        Ok(Placement::governing(table)?.map(|placement| Self { placement, carried }))
    }

    /// What pointing at one of its rows could give.
    fn at_stake(&self) -> impl Iterator<Item = &String> {
        [&self.placement.protection].into_iter().chain(&self.carried).flat_map(Protection::at_stake)
    }

    /// The condition that the user has each of these on the row `target`, and on all that goes with it.
    fn has_all(&self, permissions: &BTreeSet<&String>) -> String {
        let plain = self.carried.iter().any(Protection::has_labels).then(|| self.placement.without_labels());
        let held =
            permissions.iter().map(|name| plain.as_ref().unwrap_or(&self.placement).check(name, "target."));
        held.chain(["true".to_owned()]).collect::<Vec<_>>().join(" AND ")
    }
}

/// A column that gives access to the row that it points at.
struct Pointer {
    column: String,
    /// `None` if its foreign key is gone.
    target: Option<(ForeignKey, Target)>,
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
                    Some((key, _)) => Target::of(key.target)?.map(|target| (key, target)),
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

/// One column of one row that is being written.
struct Pointing<'a> {
    trigger: &'a Trigger<'a>,
    table: &'a HostTable,
    column: &'a String,
    key: &'a ForeignKey,
    target: &'a Target,
}

impl Pointing<'_> {
    /// The place and the writer of what `row` points at, if `condition` holds.
    fn find(&self, row: &str, condition: &str) -> Result<Option<Row>> {
        let (rows, joins) = (self.target.placement.table.keyed_rows(), self.key.joins(row, "target."));
        let more = format!(", {rows} target WHERE {joins} AND ({condition})");
        select(self.trigger, self.table, vec![self.column.clone()], "target.ctid, target.xmin", &more)
    }

    /// The same for the old row, whether or not the user sees it.
    fn find_hidden(&self, old: &Option<String>) -> Result<Option<Row>> {
        let (table, condition) = (&self.target.placement.table, self.key.matching(self.table, true, 1)?);
        let query = format!("SELECT ctid, xmin FROM {} WHERE {condition}", table.keyed_rows());
        Ok(Latest::run(|_| table.run_seeing(Sees::Latest, &query, &[old]))?.pop())
    }

    /// Whoever may do everything to the old row keeps it in hand. That is so for all below a row that they have kept.
    fn leave(&self, old: &Option<String>) -> Result<()> {
        let found = match in_hand::is_kept_row(self.trigger)? {
            true => self.find_hidden(old)?,
            false => self.find("OLD.", &self.target.has_all(&self.target.at_stake().collect()))?,
        };
        let found = found.and_then(|row| Tid::parse(row.text(0)).zip(row.text(1).parse().ok()));
        found.map_or(Ok(()), |(place, writer)| in_hand::keep(self.target.placement.table.id, place, writer))
    }

    fn enter(&self) -> Result<()> {
        // No role in a tenant has a permission that is `global_only`.
        let model = cache::model()?;
        let is_local =
            |name: &&String| model.permissions.find(name).is_none_or(|found| !found.is_global_only);
        let needed = self.target.at_stake().filter(is_local).collect();
        let condition =
            format!("rbac.is_in_hand(target.tableoid, target.ctid) OR {}", self.target.has_all(&needed));
        if self.find("NEW.", &condition)?.is_some() {
            return Ok(());
        }
        Err(error!(Denied, "permission denied to point column {} of table {} at that row", quoted(self.column), self.table.name)
            .detail(format!(
                "That would give access to it. So the row of {} must be one that an earlier statement of this transaction has inserted, or one on which you have {} already.",
                self.target.placement.table.name,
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
            && !(is_cascade
                && *only_follows
                && key.pairs.len() == 1
                && old.is_some()
                && pointing.find_hidden(&old)?.is_none())
        {
            pointing.enter()?;
        }
        if old.is_some() && !is_cascade {
            pointing.leave(&old)?;
        }
    }
    Ok(())
}
