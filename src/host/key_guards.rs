//! The guard against a row that takes another's key, and with it the rows that a `via` or a pointer ties to that key.

use std::cell::Cell;
use std::rc::Rc;

use super::keys::Ties;
use super::settings_for;
use crate::admin::host_table::HostTable;
use crate::error::{Result, error};
use crate::pg::datum::ToSql;
use crate::pg::snapshot::Latest;
use crate::pg::spi::Sees;
use crate::pg::trigger::Trigger;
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
        let names = |first: usize| key.matching(table, false, first);
        // Another spelling of a key may be the same key.
        let unless_before = if old.is_some() {
            format!("AND ({}) IS NOT TRUE", names(1 + key.pairs.len())?)
        } else {
            String::new()
        };
        // A row that still has the key stops the write, or is what an upsert updates.
        let unless_taken = match trigger.is_before() {
            true => format!(
                "AND NOT EXISTS (SELECT FROM {} own WHERE {})",
                table.keyed_rows(),
                key.joins("other.", "own.")
            ),
            false => String::new(),
        };
        let query = format!(
            "SELECT FROM {} other WHERE {} {unless_before} {unless_taken} LIMIT 1",
            other.keyed_rows(),
            names(1)?
        );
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
