//! What triggers are told.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag};

use super::call::{Argument, Return};
use super::datum::{self, Relation, Tid};
use super::executor::Execution;
use super::node;
use super::row::Row;
use super::thrown::intact;
use crate::error::{Result, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Insert,
    Update,
    Delete,
    Truncate,
}

pub struct Trigger<'a> {
    fcinfo: FunctionCallInfo,
    data: &'a pg_sys::TriggerData,
}

impl<'a> Argument<'a> for Trigger<'a> {
    unsafe fn read(fcinfo: FunctionCallInfo, _: usize, _: &str) -> Result<Self> {
        // SAFETY: the context of a call is null or a node.
        let data = unsafe { node::cast((*fcinfo).context, NodeTag::T_TriggerData) };
        Ok(Self { fcinfo, data: data.ok_or_else(|| error!(State, "this function runs only as a trigger"))? })
    }
}

impl<'a> Trigger<'a> {
    pub fn table(&self) -> Relation {
        // SAFETY: a trigger's table is open.
        Relation(unsafe { (*self.data.tg_relation).rd_id })
    }

    pub fn event(&self) -> Event {
        match self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            pg_sys::TRIGGER_EVENT_INSERT => Event::Insert,
            pg_sys::TRIGGER_EVENT_UPDATE => Event::Update,
            pg_sys::TRIGGER_EVENT_DELETE => Event::Delete,
            _ => Event::Truncate,
        }
    }

    pub fn is_before(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_BEFORE
    }

    pub fn argument(&self, position: u8) -> Option<String> {
        // SAFETY: a trigger has `tgnargs` C strings.
        unsafe {
            let trigger = &*self.data.tg_trigger;
            (trigger.tgnargs > position.into()).then(|| datum::owned(*trigger.tgargs.add(position.into())))
        }
    }

    fn row(&self, slot: *mut pg_sys::TupleTableSlot) -> Option<Row<'a>> {
        // SAFETY: a row trigger's slots hold their rows until it returns.
        (self.data.tg_event & pg_sys::TRIGGER_EVENT_ROW != 0).then(|| unsafe { Row::new(slot) })
    }

    pub fn old(&self) -> Option<Row<'a>> {
        matches!(self.event(), Event::Update | Event::Delete).then(|| self.row(self.data.tg_trigslot))?
    }

    pub fn new_row(&self) -> Option<Row<'a>> {
        match self.event() {
            Event::Insert => self.row(self.data.tg_trigslot),
            Event::Update => self.row(self.data.tg_newslot),
            Event::Delete | Event::Truncate => None,
        }
    }

    /// The given columns of the old row and of the new, as text.
    pub fn values(&self, columns: &[String]) -> Result<[Option<Vec<Option<String>>>; 2]> {
        let is_before = self.is_before();
        let read = |row: Option<Row<'_>>| {
            let printed = |row: Row<'_>| {
                // SAFETY: both rows are of the trigger's table, which is open.
                columns
                    .iter()
                    .map(|name| unsafe { row.printed(self.data.tg_relation, name, is_before) })
                    .collect()
            };
            row.map(printed).transpose()
        };
        Ok([read(self.old())?, read(self.new_row())?])
    }

    /// Where the old row is stored, and where the new.
    pub fn places(&self) -> [Option<Tid>; 2] {
        [self.old(), self.new_row()].map(|row| row.map(|row| row.address().0.into()))
    }

    /// The command that updated or deleted the old row.
    pub fn ending_command(&self) -> Option<u32> {
        // SAFETY: an AFTER trigger's old row is the stored one, which this transaction has ended.
        self.old()
            .filter(|_| !self.is_before())
            .map(|_| unsafe { pg_sys::HeapTupleHeaderGetCmax((*self.data.tg_trigtuple).t_data) })
    }

    /// Whether a deleted row has only been taken to another partition, by an update.
    pub fn has_changed_partition(&self) -> bool {
        let is_after_delete = self.event() == Event::Delete && !self.is_before() && self.old().is_some();
        // SAFETY: an AFTER trigger's old row is the stored one.
        is_after_delete
            && unsafe { (*(*self.data.tg_trigtuple).t_data).t_ctid.ip_posid }
                == pg_sys::MovedPartitionsOffsetNumber as u16
    }

    /// Whether the new row is still as it was written. An earlier trigger may have changed or deleted it.
    pub fn is_new_row_current(&self) -> bool {
        let Some(mut address) = self.new_row().map(|row| row.address().0) else { return false };
        // SAFETY: the table is open, the address is of a row that this transaction wrote, and the slot is the table's kind.
        unsafe {
            let table = self.data.tg_relation;
            let Some(fetch) = (*(*table).rd_tableam).tuple_fetch_row_version else { return false };
            let (slot, address) = (pg_sys::table_slot_create(table, std::ptr::null_mut()), &raw mut address);
            let is_current = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                fetch(table, address, &raw mut pg_sys::SnapshotSelfData, slot)
            });
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            is_current
        }
    }

    /// A value that is made once for each statement that fires this trigger. A function always asks for one type.
    pub fn once_per_statement<T: Clone>(&self, make: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: `fn_extra` is null or the `T` stored here, and lives as long as `fn_mcxt`.
        unsafe {
            let function = (*self.fcinfo).flinfo;
            if (*function).fn_extra.is_null() {
                (*function).fn_extra = super::tie_to_context((*function).fn_mcxt, make()?).cast();
            }
            Ok((*(*function).fn_extra.cast::<T>()).clone())
        }
    }

    /// Puts the new row to the `WITH CHECK` of every policy that `statement` has for the table, and to the partition's
    /// bounds, as PostgreSQL does for a table of its own. It leaves a row alone whose generated columns are still to come.
    pub fn check_policies(&self, statement: Execution) {
        unsafe extern "C-unwind" {
            fn ExecWithCheckOptions(
                kind: pg_sys::WCOKind::Type,
                target: *mut pg_sys::ResultRelInfo,
                row: *mut pg_sys::TupleTableSlot,
                state: *mut pg_sys::EState,
            );
            fn ExecPartitionCheck(
                target: *mut pg_sys::ResultRelInfo,
                row: *mut pg_sys::TupleTableSlot,
                state: *mut pg_sys::EState,
                raises: bool,
            ) -> bool;
        }
        let row = if self.event() == Event::Update { self.data.tg_newslot } else { self.data.tg_trigslot };
        // SAFETY: the statement is running this trigger. Its lists hold its targets, and the slot has their columns.
        unsafe {
            let has_generated =
                (*(*self.data.tg_relation).rd_att).constr.as_ref().is_some_and(|it| it.has_generated_stored);
            let Some(state) = statement.state().filter(|_| !(has_generated && self.is_before())) else {
                return;
            };
            let targets = [(*state).es_opened_result_relations, (*state).es_tuple_routing_result_relations];
            for target in targets
                .into_iter()
                .flat_map(|list| node::items(list))
                .map(|it| it.cast::<pg_sys::ResultRelInfo>())
            {
                if (*(*target).ri_RelationDesc).rd_id != self.table().0 {
                    continue;
                }
                for kind in [pg_sys::WCOKind::WCO_RLS_INSERT_CHECK, pg_sys::WCOKind::WCO_RLS_UPDATE_CHECK] {
                    intact(|| ExecWithCheckOptions(kind, target, row, state));
                }
                if (*(*self.data.tg_relation).rd_rel).relispartition {
                    intact(|| ExecPartitionCheck(target, row, state, true));
                }
            }
        }
    }

    /// Lets the change go ahead.
    pub fn proceed(&self) -> Proceed<'a> {
        let tuple =
            if self.event() == Event::Update { self.data.tg_newtuple } else { self.data.tg_trigtuple };
        Proceed(
            if self.data.tg_event & pg_sys::TRIGGER_EVENT_ROW != 0 { tuple } else { std::ptr::null_mut() },
            PhantomData,
        )
    }

    /// Lets it go ahead with a copy of the row, which makes the executor forget where the row was read from.
    pub fn proceed_with_copy(&self) -> Proceed<'a> {
        // SAFETY: it copies a heap tuple, and passes null through.
        Proceed(unsafe { pg_sys::heap_copytuple(self.proceed().0) }, PhantomData)
    }
}

pub struct Proceed<'a>(pg_sys::HeapTuple, PhantomData<&'a ()>);

impl Return for Proceed<'_> {
    unsafe fn write(self, _: FunctionCallInfo) -> Result<Datum> {
        Ok(self.0.into())
    }
}
