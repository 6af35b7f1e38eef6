//! What Citus is doing, as far as its catalogs, settings and plans show. It exports no functions to link with.

use std::ffi::{CStr, c_char};
use std::sync::atomic::{AtomicBool, Ordering};

use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt};

use super::{c_string, datum, lookup, node, session};

/// The setting that a coordinator's message seems to be for. The message never becomes its value.
const CARRIER: &str = "rbac.coordinator_identity";

static IS_LOADED: AtomicBool = AtomicBool::new(false);

/// Citus insists on being the first library that is loaded.
pub fn library_loaded() {
    IS_LOADED
        .store(session::with_setting(c"citus.version", |version| !version.is_empty()), Ordering::Relaxed);
}

#[inline]
pub fn is_loaded() -> bool {
    IS_LOADED.load(Ordering::Relaxed)
}

/// Whether another node has opened this connection, to run its part of a statement.
#[inline]
pub fn is_serving() -> bool {
    // SAFETY: the setting exists. Its value from the start of the session is null or a C string.
    let name = || unsafe { pg_sys::GetConfigOptionResetString(c"application_name".as_ptr()).as_ref() };
    // SAFETY: as above.
    is_loaded()
        && name().is_some_and(|name| unsafe { CStr::from_ptr(name) }.to_bytes().starts_with(b"citus_"))
}

/// Whether this connection is reading a shard in order to move or split it.
#[inline]
pub fn is_copying_shard() -> bool {
    const CALLS: [&str; 2] =
        ["SELECT pg_catalog.worker_copy_table_to_node(", "SELECT pg_catalog.worker_split_copy("];
    // SAFETY: it is null, or the text that the client has sent.
    let text =
        || unsafe { pg_sys::debug_query_string.as_ref().map(|text| CStr::from_ptr(text).to_string_lossy()) };
    is_serving() && text().is_some_and(|text| CALLS.iter().any(|call| text.starts_with(call)))
}

fn catalog(name: &CStr) -> Option<Oid> {
    // SAFETY: a plain variable. The launchers of background work run transactions in no database.
    let is_in_database = unsafe { pg_sys::MyDatabaseId } != Oid::INVALID;
    (is_loaded() && is_in_database).then(|| lookup::relation(pg_sys::PG_CATALOG_NAMESPACE.into(), name))?
}

/// Whether this database has the extension.
pub fn is_in_use() -> bool {
    catalog(c"pg_dist_partition").is_some()
}

/// Whether this server is a worker, and so has only a copy of the state.
pub fn is_worker_node() -> bool {
    catalog(c"pg_dist_local_group")
        .and_then(|groups| lookup::first_value(groups, None))
        .is_some_and(|group| group != 0)
}

/// Whether a table's rows are in shards: it is distributed, a reference table, or a local table that Citus manages.
pub fn manages(table: Oid) -> bool {
    let catalogs = || catalog(c"pg_dist_partition").zip(catalog(c"pg_dist_partition_logical_relid_index"));
    table.to_u32() >= pg_sys::FirstNormalObjectId
        && catalogs()
            .is_some_and(|(tables, index)| lookup::first_value(tables, Some((index, table))).is_some())
}

/// Runs `work` with the shards on this server in `pg_class`. Citus hides them from the sessions of apps.
pub fn showing_shards<T>(work: impl FnOnce() -> T) -> T {
    if is_loaded() { with(c"citus.override_table_visibility", "off", work) } else { work() }
}

/// Whether this transaction may have put a table into shards.
pub fn may_have_distributed() -> bool {
    catalog(c"pg_dist_partition").is_some_and(|tables| session::holds_lock(tables, pg_sys::RowExclusiveLock))
}

/// Whether Citus will plan a query.
///
/// # Safety
/// `query` has been analyzed.
#[inline]
pub unsafe fn plans(query: *mut pg_sys::Query) -> bool {
    // SAFETY: the caller's promise. A range table holds entries.
    unsafe {
        is_loaded()
            && node::any_in_query(query, |part| {
                let entries =
                    node::cast::<pg_sys::Query>(part, NodeTag::T_Query).map(|it| node::slice(it.rtable));
                entries
                    .into_iter()
                    .flatten()
                    .any(|entry| manages((*entry.cast::<pg_sys::RangeTblEntry>()).relid))
            })
    }
}

/// To join a local table with a distributed one, Citus moves it into a subquery, and leaves its policies pointing at its
/// old place in FROM. The planner would crash on that.
///
/// # Safety
/// `query` has been rewritten, and is about to be planned.
pub unsafe fn mend_moved_policies(query: *mut pg_sys::Query) {
    // SAFETY: the caller's promise. A range table holds entries, and `pull_vars_of_level` returns a list of Vars.
    unsafe {
        let mut levels = Vec::<*mut pg_sys::Query>::new();
        node::any_in_query(query, |part| {
            levels.extend(((*part).type_ == NodeTag::T_Query).then_some(part.cast()));
            false
        });
        for level in levels {
            let &[entry] = node::slice((*level).rtable) else { continue };
            let policies = (*entry.cast::<pg_sys::RangeTblEntry>()).securityQuals.cast::<pg_sys::Node>();
            let column = node::slice(pg_sys::pull_vars_of_level(policies, 0)).first();
            column
                .into_iter()
                .for_each(|it| pg_sys::ChangeVarNodes(policies, (*it.cast::<pg_sys::Var>()).varno, 1, 0));
            (*level).hasSubLinks |= pg_sys::checkExprHasSubLink(policies);
        }
    }
}

/// The name of the step by which a plan reaches the shards.
///
/// # Safety
/// `plan` is finished.
pub unsafe fn scan_in(plan: *mut PlannedStmt) -> Option<String> {
    // SAFETY: the caller's promise. A custom scan has methods, and those have a name.
    unsafe {
        let mut waiting = vec![(*plan).planTree];
        while let Some(next) = waiting.pop() {
            let Some(step) = next.as_ref() else { continue };
            let scan = node::cast::<pg_sys::CustomScan>(next.cast(), NodeTag::T_CustomScan);
            let name = scan.map(|scan| datum::owned((*scan.methods).CustomName));
            if name.as_ref().is_some_and(|name| name.starts_with("Citus ")) {
                return name;
            }
            waiting.extend([step.lefttree, step.righttree]);
        }
        None
    }
}

/// The table of an INSERT ... SELECT whose rows Citus would load as COPY does, which applies no policy.
///
/// # Safety
/// `query` has been rewritten, and `plan` made from it.
pub unsafe fn loaded_by_copy(query: *mut pg_sys::Query, plan: *mut PlannedStmt) -> Option<Oid> {
    // SAFETY: the caller's promise. An INSERT has a result, which is an entry of its range table.
    unsafe {
        let query = &*query;
        let is_plain = query.returningList.is_null() && query.onConflict.is_null();
        (is_plain && scan_in(plan)? == "Citus INSERT ... SELECT").then(|| {
            let entry = node::slice(query.rtable).get(query.resultRelation as usize - 1)?;
            Some((*entry.cast::<pg_sys::RangeTblEntry>()).relid)
        })?
    }
}

/// What a statement that needs no plan means here.
pub enum Command {
    Message(String),
    /// A COPY of a whole table, which Citus does by itself.
    Copy(Oid),
    /// Citus is about to manage a local table, and renames it to be its only shard.
    TakeOver(Oid),
    /// A SET whose whole source text Citus is about to run on the workers.
    Forwarded(String),
    /// The session takes another name, as one does that Citus opens for `run_command_on_workers`.
    Rename,
    /// It reads no shard, and may run in a transaction that has failed.
    Control,
    Other,
}

impl Command {
    /// # Safety
    /// `statement` is a utility statement that was parsed from `text`.
    pub unsafe fn of(statement: *mut pg_sys::Node, text: *const c_char) -> Self {
        // SAFETY: the caller's promise. Each node is read as its tag says.
        unsafe {
            if let Some(set) = node::cast::<pg_sys::VariableSetStmt>(statement, NodeTag::T_VariableSetStmt) {
                use pg_sys::VariableSetKind as Kind;
                let name =
                    set.name.as_ref().map(|name| datum::owned(name).to_lowercase()).unwrap_or_default();
                let is_forwarded = (set.is_local
                    || name == "transaction"
                    || matches!(set.kind, Kind::VAR_RESET | Kind::VAR_RESET_ALL))
                    && session::with_setting(c"citus.propagate_set_commands", |which| which == b"local");
                return match &*name {
                    CARRIER if set.kind == Kind::VAR_SET_VALUE => {
                        Self::Message(datum::owned(pg_sys::ExtractSetVariableArgs(statement.cast())))
                    }
                    _ if is_forwarded => Self::Forwarded(datum::owned(text)),
                    "application_name" => Self::Rename,
                    _ => Self::Control,
                };
            }
            let resolve = |name: *mut pg_sys::RangeVar| {
                let (lock, options) = (pg_sys::AccessShareLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
                pg_sys::RangeVarGetRelidExtended(name, lock, options, None, std::ptr::null_mut())
            };
            if let Some(copy) = node::cast::<pg_sys::CopyStmt>(statement, NodeTag::T_CopyStmt)
                && !copy.relation.is_null()
                && manages(resolve(copy.relation))
            {
                return Self::Copy(resolve(copy.relation));
            }
            if let Some(rename) = node::cast::<pg_sys::RenameStmt>(statement, NodeTag::T_RenameStmt)
                && rename.renameType == pg_sys::ObjectType::OBJECT_TABLE
                && is_new_shards_name(&datum::owned(rename.newname))
                && !manages(resolve(rename.relation))
            {
                return Self::TakeOver(resolve(rename.relation));
            }
            if (*statement).type_ == NodeTag::T_TransactionStmt { Self::Control } else { Self::Other }
        }
    }
}

/// Whether a name ends in the shard id that this transaction has drawn last.
fn is_new_shards_name(name: &str) -> bool {
    let ids =
        catalog(c"pg_dist_shardid_seq").filter(|ids| session::holds_lock(*ids, pg_sys::RowExclusiveLock));
    let id = name.rsplit_once('_').and_then(|(_, id)| id.parse::<i64>().ok());
    // SAFETY: `currval` takes a sequence's id, and gives a bigint for one that has been drawn from.
    ids.zip(id).is_some_and(|(ids, id)| unsafe {
        session::run_as(pg_sys::BOOTSTRAP_SUPERUSERID.into(), "pg_catalog", || {
            pg_sys::OidFunctionCall1Coll(pg_sys::F_CURRVAL.into(), Oid::INVALID, ids.into()).value() as i64
                == id
        })
    })
}

/// Citus opens a transaction on a worker only inside a transaction block. This stands in where there is none.
#[derive(Clone, Copy, Default)]
pub struct Block(bool);

impl Block {
    /// After an error, the abort ends it.
    pub fn open() -> Self {
        // SAFETY: a transaction is running. One that is not a block may always be made an implicit one.
        unsafe {
            let is_needed = !pg_sys::IsTransactionBlock();
            pg_sys::BeginImplicitTransactionBlock();
            Self(is_needed)
        }
    }

    pub fn close(self) {
        if self.0 {
            // SAFETY: it undoes `open`, and commits nothing.
            unsafe { pg_sys::EndImplicitTransactionBlock() }
        }
    }
}

/// Runs `work` with one of Citus's settings changed.
pub fn with<T>(setting: &CStr, value: &str, work: impl FnOnce() -> T) -> T {
    // SAFETY: this is the protocol of a function's SET clause. After an error, the abort restores the setting.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    session::set(setting, value, pg_sys::GucAction::GUC_ACTION_SAVE);
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::AtEOXact_GUC(true, level) };
    result
}

/// Has Citus pass a message to each worker that this transaction uses, now or later. It forwards the text of any SET LOCAL.
pub fn send(message: &str) {
    let text = c_string(&format!("SET LOCAL {CARRIER} = {}", super::spi::literal(message)));
    let (name, block) = (c_string(CARRIER), Block::open());
    // SAFETY: both nodes are in PostgreSQL's memory, and the text outlives the call.
    with(c"citus.propagate_set_commands", "local", || unsafe {
        let set = node::allocate(pg_sys::VariableSetStmt {
            type_: NodeTag::T_VariableSetStmt,
            kind: pg_sys::VariableSetKind::VAR_SET_DEFAULT,
            name: pg_sys::pstrdup(name.as_ptr()),
            is_local: true,
            ..Default::default()
        });
        let statement = node::allocate(PlannedStmt {
            type_: NodeTag::T_PlannedStmt,
            commandType: pg_sys::CmdType::CMD_UTILITY,
            utilityStmt: set.cast(),
            ..Default::default()
        });
        let context = pg_sys::ProcessUtilityContext::PROCESS_UTILITY_QUERY;
        let (values, environment, completion) = Default::default();
        let receiver = pg_sys::None_Receiver;
        pg_sys::ProcessUtility(
            statement,
            text.as_ptr(),
            false,
            context,
            values,
            environment,
            receiver,
            completion,
        );
    });
    block.close();
}

/// How much of a statement's text `pg_stat_activity` shows to other sessions of its role.
pub fn shown_length() -> usize {
    // SAFETY: a plain variable.
    unsafe { pg_sys::pgstat_track_activity_query_size as usize }
}
