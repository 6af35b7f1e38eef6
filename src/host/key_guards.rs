//! The guards on foreign keys that give access: a new pointer at a row, and a row that takes another's key.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

use super::guards::{holds, lost_key};
use super::keys::{ForeignKey, Pair, Ties};
use super::placement::Placement;
use super::settings_for;
use crate::admin::host_table::{HostTable, sql};
use crate::cache;
use crate::error::{Error, Result, error, listing, quoted};
use crate::model::Model;
use crate::pg::datum::ToSql;
use crate::pg::session;
use crate::pg::snapshot::Latest;
use crate::pg::spi::{Sees, identifier};
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::Protection;

thread_local! {
    /// Whether this transaction may have deleted or changed such a key. Until then, every row that names one has its target.
    static HAS_FREED: Cell<bool> = const { Cell::new(false) };
}

pub fn transaction_ended() {
    HAS_FREED.set(false);
}

/// Hears that a statement is about to update or delete rows of a referenced table.
pub(super) fn may_free() {
    HAS_FREED.set(true);
}

pub(super) fn may_adopt() -> bool {
    HAS_FREED.get()
}

/// A foreign key that does not cascade is content with any row that has the key, and the rows that name it would go there.
pub(super) fn refuse_adoption(trigger: &Trigger<'_>) -> Result<()> {
    let keys = trigger.once_per_statement(|| {
        let (table, _) = settings_for::<Protection>(trigger)?;
        Latest::run(|_| {
            let ties = Ties::read()?.leading_to(table.id).into_iter();
            let keys = ties
                .map(|tie| Ok((HostTable::get(tie.referencing())?, tie.key)))
                .collect::<Result<Vec<_>>>()?;
            Ok(Rc::new((table, keys)))
        })
    })?;
    let (table, keys) = &*keys;
    for (other, key) in keys {
        let [old, new] =
            trigger.values(&key.pairs.iter().map(|pair| pair.theirs.clone()).collect::<Vec<_>>())?;
        let names = |first: usize| {
            let equal = |(pair, number): (&Pair, usize)| {
                Ok(format!(
                    "{} {} {}",
                    table.column(&pair.theirs)?.parameter(number),
                    pair.operator,
                    identifier(&pair.own)
                ))
            };
            Ok::<_, Error>(
                key.pairs.iter().zip(first..).map(equal).collect::<Result<Vec<_>>>()?.join(" AND "),
            )
        };
        // Another spelling of a key may be the same key.
        let unless_before = if old.is_some() {
            format!("AND ({}) IS NOT TRUE", names(1 + key.pairs.len())?)
        } else {
            String::new()
        };
        let query = format!("SELECT FROM {} WHERE {} {unless_before} LIMIT 1", other.keyed_rows(), names(1)?);
        let values: Vec<_> = new.iter().chain(&old).flatten().map(|value| value as &dyn ToSql).collect();
        if old != new && !Latest::run(|_| other.run_seeing(Sees::Latest, &query, &values))?.is_empty() {
            return Err(error!(
                Denied,
                "permission denied to give a row of table {} the key that another has just had", table.name
            )
            .detail(format!("Rows of table {} still name it, and would pass to this row.", other.name))
            .hint("Delete those rows first, or update the row in place."));
        }
    }
    Ok(())
}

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

pub(super) fn refuse_pointers(trigger: &Trigger<'_>) -> Result<()> {
    let is_cascade = trigger.event() == Event::Update && session::is_force_lifted();
    let (model, (table, pointers)) = (cache::model()?, &*pointers(trigger)?);
    for Pointer { column, target, only_follows } in pointers {
        let [old, new] = trigger.values(std::slice::from_ref(column))?;
        if old == new || new.iter().flatten().all(Option::is_none) {
            continue;
        }
        let (key, target) = target.as_ref().ok_or_else(|| lost_key(table))?;
        // The key's own ON UPDATE CASCADE keeps it pointing at the same row, whose old key has gone.
        if let (Some([old]), [pair], true) =
            (old.as_deref(), key.pairs.as_slice(), is_cascade && *only_follows)
        {
            let (theirs, own) = (identifier(&pair.theirs), table.column(column)?.parameter(1));
            let query =
                format!("SELECT FROM {} WHERE {theirs} {} {own}", target.table.keyed_rows(), pair.operator);
            if old.is_some()
                && Latest::run(|_| target.table.run_seeing(Sees::Latest, &query, &[old]))?.is_empty()
            {
                continue;
            }
        }
        let needed = givable(&model, &target.protection);
        let held: Vec<_> = needed
            .iter()
            .map(|permission| target.check(permission, "target."))
            .chain(["true".to_owned()])
            .collect();
        let condition = format!(
            "EXISTS (SELECT FROM {} target WHERE {} AND (rbac.is_new_row(target.tableoid, target.ctid) OR {}))",
            target.table.keyed_rows(),
            key.joins("NEW.", "target."),
            held.join(" AND ")
        );
        if !holds(trigger, table, vec![column.clone()], &condition)? {
            return Err(error!(Denied, "permission denied to point column {} of table {} at that row", quoted(column), table.name)
                .detail(format!(
                    "That would give access to it. So the row of {} must be new in this transaction, or one on which you have {} already.",
                    target.table.name,
                    listing(needed)
                ))
                .hint("A permission that the model lists under global_only is not asked for."));
        }
    }
    Ok(())
}
