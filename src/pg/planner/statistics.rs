//! What ANALYZE has found out about a column of ids.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use crate::model::scope::Id;
use crate::pg::datum::is_loose_text;
use crate::pg::scalar::Scalar;
use crate::pg::{self, lookup};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub table: Oid,
    pub number: i16,
    pub with_members: bool,
}

pub struct Spread {
    pub null_share: f64,
    pub distinct: f64,
}

/// Passes `common` each of the most common values, with its share of the rows. `None` if there are no statistics.
pub fn read(column: Column, mut common: impl FnMut(Id<'_>, f64)) -> Option<Spread> {
    let Column { table, number, with_members } = column;
    // SAFETY: the keys are those of this cache. The slot is read as its own type says, before the row is released.
    pg::scratch(|| unsafe {
        let row = pg_sys::SearchSysCache3(
            SysCacheIdentifier::STATRELATTINH as i32,
            table.into(),
            number.into(),
            with_members.into(),
        );
        let fields =
            row.as_ref().map(|_| *pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row))?;
        let (mut slot, both) =
            (pg_sys::AttStatsSlot::default(), pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS);
        if pg_sys::get_attstatsslot(
            &mut slot,
            row,
            pg_sys::STATISTIC_KIND_MCV as i32,
            Oid::INVALID,
            both as i32,
        ) {
            let scalar = Scalar::of(slot.valuetype).or(is_loose_text(slot.valuetype).then_some(Scalar::Text));
            for at in 0..slot.nvalues.min(slot.nnumbers) as usize {
                let id = scalar.and_then(|scalar| scalar.value(*slot.values.add(at)).id());
                id.into_iter().for_each(|id| common(id, (*slot.numbers.add(at)).into()));
            }
        }
        pg_sys::ReleaseSysCache(row);
        // A negative count is a share of the rows.
        let rows = if fields.stadistinct < 0.0 { -lookup::row_count(table) } else { 1.0 };
        Some(Spread { null_share: fields.stanullfrac.into(), distinct: f64::from(fields.stadistinct) * rows })
    })
}
