//! What triggers and event triggers are told.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag};

use super::call::{Argument, Return};
use super::datum::{self, Relation};
use super::node;
use super::row::Row;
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

    pub fn argument(&self) -> Option<String> {
        // SAFETY: a trigger has `tgnargs` C strings.
        unsafe {
            ((*self.data.tg_trigger).tgnargs > 0).then(|| datum::owned(*(*self.data.tg_trigger).tgargs))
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
    unsafe fn write(self, _: FunctionCallInfo) -> Datum {
        self.0.into()
    }
}

/// The part of a DDL statement that matters to a protected or tracked table.
pub enum Ddl {
    Alter {
        table: Relation,
        changes: Vec<Alteration>,
    },
    RenameColumn {
        table: Relation,
        old: String,
        new: String,
    },
    /// It may have made a partition or an inheritance child.
    Create,
    Other,
}

pub enum Alteration {
    Retype(String),
    DropColumn {
        column: String,
        cascade: bool,
    },
    /// A partition or an inheritance child has joined its parent, or left it.
    Kinship {
        parent: Relation,
        child: Relation,
        has_joined: bool,
    },
}

impl Argument<'_> for Ddl {
    unsafe fn read(fcinfo: FunctionCallInfo, _: usize, _: &str) -> Result<Self> {
        // SAFETY: the context of a call is null or a node, and an event trigger's has the statement's parse tree.
        unsafe {
            let data = node::cast::<pg_sys::EventTriggerData>((*fcinfo).context, NodeTag::T_EventTriggerData);
            let data = data.ok_or_else(|| error!(State, "this function runs only as an event trigger"))?;
            Ok(read_statement(data.parsetree).unwrap_or(Self::Other))
        }
    }
}

/// # Safety
/// `name` is null or a RangeVar.
unsafe fn resolve(name: *mut pg_sys::RangeVar) -> Option<Relation> {
    let (unlocked, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the caller's promise.
    let id = unsafe {
        pg_sys::RangeVarGetRelidExtended(name.as_ref()?, unlocked, missing_ok, None, std::ptr::null_mut())
    };
    (id != pg_sys::InvalidOid).then_some(Relation(id))
}

/// # Safety
/// `statement` is a parse tree.
unsafe fn read_statement(statement: *mut pg_sys::Node) -> Option<Ddl> {
    // SAFETY: each node is read as its tag says.
    unsafe {
        if let Some(alter) = node::cast::<pg_sys::AlterTableStmt>(statement, NodeTag::T_AlterTableStmt) {
            let table = resolve(alter.relation)?;
            let changes =
                node::items(alter.cmds).into_iter().filter_map(|command| read_alteration(table, command));
            return Some(Ddl::Alter { table, changes: changes.collect() });
        }
        if let Some(rename) = node::cast::<pg_sys::RenameStmt>(statement, NodeTag::T_RenameStmt) {
            let table = resolve(rename.relation)
                .filter(|_| rename.renameType == pg_sys::ObjectType::OBJECT_COLUMN)?;
            return Some(Ddl::RenameColumn {
                table,
                old: datum::owned(rename.subname),
                new: datum::owned(rename.newname),
            });
        }
        let create = node::cast::<pg_sys::CreateStmt>(statement, NodeTag::T_CreateStmt);
        let has_parents = create.is_some_and(|create| !create.inhRelations.is_null());
        (has_parents || (*statement).type_ == NodeTag::T_CreateSchemaStmt).then_some(Ddl::Create)
    }
}

/// # Safety
/// `command` is a node of an ALTER TABLE's parse tree.
unsafe fn read_alteration(table: Relation, command: *mut pg_sys::Node) -> Option<Alteration> {
    use pg_sys::AlterTableType as Kind;
    // SAFETY: each kind of command has the fields that are read for it.
    unsafe {
        let command = node::cast::<pg_sys::AlterTableCmd>(command, NodeTag::T_AlterTableCmd)?;
        match command.subtype {
            Kind::AT_AlterColumnType => Some(Alteration::Retype(datum::owned(command.name))),
            Kind::AT_DropColumn => {
                let cascade = command.behavior == pg_sys::DropBehavior::DROP_CASCADE;
                Some(Alteration::DropColumn { column: datum::owned(command.name), cascade })
            }
            Kind::AT_AddInherit | Kind::AT_DropInherit => {
                let has_joined = command.subtype == Kind::AT_AddInherit;
                Some(Alteration::Kinship { parent: resolve(command.def.cast())?, child: table, has_joined })
            }
            Kind::AT_AttachPartition | Kind::AT_DetachPartition | Kind::AT_DetachPartitionFinalize => {
                let child =
                    resolve(node::cast::<pg_sys::PartitionCmd>(command.def, NodeTag::T_PartitionCmd)?.name)?;
                Some(Alteration::Kinship {
                    parent: table,
                    child,
                    has_joined: command.subtype == Kind::AT_AttachPartition,
                })
            }
            _ => None,
        }
    }
}
