//! A statement in the executor.

use pgrx::pg_sys::{self, Oid, QueryDesc};

use super::node;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Execution(*mut QueryDesc);

impl Execution {
    /// # Safety
    /// `statement` is one that an executor hook was given. Methods are called only while such a hook has it.
    pub unsafe fn new(statement: *mut QueryDesc) -> Self {
        Self(statement)
    }

    /// Its plan's state, from part of the way through its start.
    #[inline]
    pub(super) fn state(self) -> Option<*mut pg_sys::EState> {
        // SAFETY: the promise made to `new`.
        Some(unsafe { (*self.0).estate }).filter(|state| !state.is_null())
    }

    #[inline]
    fn memory(self) -> Option<pg_sys::MemoryContext> {
        // SAFETY: the state lives as long as the statement.
        self.state().map(|state| unsafe { (*state).es_query_cxt })
    }

    /// Whether the running code was called by its plan or its triggers, which work in its memory. A procedural
    /// language evaluates its own expressions in memory of its own.
    #[inline]
    pub fn is_evaluating(self) -> bool {
        let Some(own) = self.memory() else { return false };
        // SAFETY: the current context and all above it are live.
        unsafe {
            let mut context = pg_sys::CurrentMemoryContext;
            while !context.is_null() && context != own {
                context = (*context).parent;
            }
            context == own
        }
    }

    /// Drops `value` when the statement ends, however it does. The statement has started.
    pub fn drop_at_end<T: 'static>(self, value: T) {
        // SAFETY: the context is live, and the pointer to the value is not used.
        self.memory().map(|memory| unsafe { super::tie_to_context(memory, value) });
    }

    /// The first command of this transaction whose writes it does not see.
    pub fn command(self) -> Option<u32> {
        // SAFETY: the promise made to `new`.
        unsafe { (*self.0).snapshot.as_ref() }.map(|snapshot| snapshot.curcid)
    }

    pub fn needs_parallel_mode(self) -> bool {
        // SAFETY: the promise made to `new`.
        unsafe { (*(*self.0).plannedstmt).parallelModeNeeded }
    }

    /// Whether Citus runs a part of it on shards.
    #[inline]
    pub fn reaches_shards(self) -> bool {
        // SAFETY: the promise made to `new`.
        super::citus::is_loaded() && unsafe { super::citus::scan_in((*self.0).plannedstmt) }.is_some()
    }

    /// Whether it is one of our own that reads every row.
    pub fn is_exempt(self) -> bool {
        // SAFETY: the promise made to `new`.
        super::spi::is_exempt(unsafe { (*self.0).sourceText })
    }

    /// The views that it reads, but for PostgreSQL's own.
    pub fn views(self) -> Vec<Oid> {
        // SAFETY: the promise made to `new`. The list holds such entries.
        let entries = unsafe {
            node::items((*(*self.0).plannedstmt).rtable)
                .into_iter()
                .map(|entry| &*entry.cast::<pg_sys::RangeTblEntry>())
        };
        let views =
            entries.filter(|entry| entry.relkind as u8 == pg_sys::RELKIND_VIEW).map(|entry| entry.relid);
        views.filter(|view| view.to_u32() >= pg_sys::FirstNormalObjectId).collect()
    }

    /// The tables that it names, also through views, whose policies apply to it.
    pub fn tables_under_policies(self) -> Vec<Oid> {
        // SAFETY: the promise made to `new`. A partition that is read through its parent needs no privilege.
        let named = unsafe {
            let plan = &*(*self.0).plannedstmt;
            #[cfg(feature = "pg15")]
            let entries =
                node::items(plan.rtable).into_iter().map(|entry| &*entry.cast::<pg_sys::RangeTblEntry>());
            #[cfg(not(feature = "pg15"))]
            let entries = node::items(plan.permInfos)
                .into_iter()
                .map(|entry| &*entry.cast::<pg_sys::RTEPermissionInfo>());
            entries.filter(|entry| entry.requiredPerms != 0).map(|entry| (entry.relid, entry.checkAsUser))
        };
        named
            .filter(|(table, role)| super::session::is_under_row_security_as(*table, *role))
            .map(|(table, _)| table)
            .collect()
    }
}

/// What PostgreSQL runs a cursor, or a client's statement, through.
#[derive(Clone, Copy)]
pub struct Portal(pg_sys::Portal);

impl Portal {
    /// The innermost one that is running, with its statement, whose methods are not to be called.
    #[inline]
    pub fn active() -> Option<(Self, Execution)> {
        // SAFETY: PostgreSQL keeps `ActivePortal` null or live.
        let (portal, statement) = unsafe { (pg_sys::ActivePortal, pg_sys::ActivePortal.as_ref()?.queryDesc) };
        (!statement.is_null()).then_some((Self(portal), Execution(statement)))
    }

    /// # Safety
    /// Its statement has not ended.
    pub unsafe fn is_running(self) -> bool {
        // SAFETY: a portal is freed after its statement has ended.
        unsafe { (*self.0).status == pg_sys::PortalStatus::PORTAL_ACTIVE }
    }
}
