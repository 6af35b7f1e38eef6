//! Foreign partitions of a table with policies. The other server holds every tenant's rows, and knows of no policy.
//!
//! So it must not work anything out from a row that could fail, because the error would show a hidden value. A wrapper such
//! as postgres_fdw would send it any condition and any sort key. These steps stand before the wrapper's own.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, FdwRoutine, List, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::expr::{Expr, all_in, list_of};
use super::table::{Restriction, Table};
use crate::error::{Result, error};
use crate::pg::report::boundary;
use crate::pg::spi::{identifier, literal};
use crate::pg::{c_string, datum, node};

impl Table {
    fn is_foreign_under_policies(self) -> bool {
        !self.fields().fdwroutine.is_null() && self.is_under_policies()
    }

    /// Runs when the planner first meets a table.
    pub fn guard_other_server(self) {
        if self.is_foreign_under_policies() {
            // SAFETY: the relation has a routine, which its joins take from it. The copy is ours to change.
            unsafe {
                let own = *self.fields().fdwroutine;
                (*self.info).fdwroutine = node::allocate(FdwRoutine {
                    GetForeignRelSize: Some(measure),
                    GetForeignPlan: Some(plan_scan),
                    PlanForeignModify: own.PlanForeignModify.and(Some(plan_write)),
                    ..own
                });
            }
        }
    }

    /// Runs once its paths are made. The other server sorts only by columns. In a UNION ALL, one may stand for an expression.
    pub fn keep_sorts_here(self) {
        if !self.is_foreign_under_policies() {
            return;
        }
        let is_in_union = self.lineage().last().is_some_and(Self::is_member);
        // SAFETY: each list holds what its name says. A path without keys is planned as an unsorted one.
        unsafe {
            let is_a_column = |key: &*mut pg_sys::Node| {
                let members = node::slice((*(*key.cast::<pg_sys::PathKey>()).pk_eclass).ec_members).iter();
                members
                    .map(|member| &*member.cast::<pg_sys::EquivalenceMember>())
                    .all(|member| member.em_is_const || Expr(member.em_expr.cast()).column().is_some())
            };
            for path in node::slice(self.fields().pathlist).iter().map(|path| path.cast::<pg_sys::Path>()) {
                if is_in_union || !node::slice((*path).pathkeys).iter().all(is_a_column) {
                    (*path).pathkeys = std::ptr::null_mut();
                }
            }
        }
    }

    /// The same conditions, with each that has to wait for the policies as `... IS TRUE`, which postgres_fdw never sends.
    ///
    /// # Safety
    /// `conditions` is a list of this table's RestrictInfos.
    unsafe fn keeping_here(self, conditions: *mut List) -> *mut List {
        // SAFETY: the caller's promise.
        node::list(unsafe { all_in(conditions) }.into_iter().map(|Expr(info)| {
            let condition = Restriction { table: self, info: info.cast() };
            if !condition.is_held_back() && !condition.can_fail_early()
                || condition.condition().view::<pg_sys::BooleanTest>(NodeTag::T_BooleanTest).is_some()
            {
                return info;
            }
            like(condition, is_true(condition.condition())).0
        }))
    }

    /// Conditions that change no row, for the sake of what the other server is sent.
    fn more_conditions(self) -> Vec<Expr> {
        let all = self.requirements();
        let early = all
            .iter()
            .filter(|it| !it.is_held_back() && !it.can_fail_early() && has_local_part(it.condition()));
        let sent = early.map(|it| (it, sendable(it.condition()))).filter(|(_, part)| !part.is_constant());
        // One that stays here keeps joins and aggregates here too, whose conditions could run before a policy.
        let anchor = all.first().filter(|_| !all.iter().any(|it| has_local_part(it.condition())));
        let more = sent.chain(anchor.map(|first| (first, is_true(Expr::boolean(true)))));
        let uncounted = |(original, condition): (&Restriction, Expr)| {
            let copy = like(*original, condition);
            let info = copy.0.cast::<pg_sys::RestrictInfo>();
            // SAFETY: plain fields of the copy.
            unsafe { ((*info).pseudoconstant, (*info).norm_selec) = (false, 1.0) };
            copy
        };
        more.map(uncounted).collect()
    }
}

fn is_true(condition: Expr) -> Expr {
    let test = pg_sys::BooleanTest {
        xpr: pg_sys::Expr { type_: NodeTag::T_BooleanTest },
        arg: condition.0.cast(),
        booltesttype: pg_sys::BoolTestType::IS_TRUE,
        location: -1,
    };
    Expr(node::allocate(test).cast())
}

/// A RestrictInfo for another condition, which runs in the same turn as the original. That may be shared with other relations.
fn like(original: Restriction, condition: Expr) -> Expr {
    let (clause, orclause) = (condition.0.cast(), std::ptr::null_mut());
    // SAFETY: the copy shares only what the planner never changes.
    Expr(node::allocate(pg_sys::RestrictInfo { clause, orclause, ..unsafe { *original.info } }).cast())
}

/// Whether it calls a function that no wrapper may send, as a check is.
fn has_local_part(condition: Expr) -> bool {
    // SAFETY: this is an expression.
    unsafe { pg_sys::contain_mutable_functions(condition.0) }
}

/// What follows from a condition without those parts. From a check in an OR, that leaves the list of scopes beside it.
fn sendable(condition: Expr) -> Expr {
    match condition.junction() {
        Some((by, parts)) => Expr::join(by, parts.into_iter().map(sendable).collect::<Vec<_>>()),
        // SAFETY: this is an expression. One that can fail may count on a part that stays here to run first.
        None if has_local_part(condition)
            || !condition.is_repeatable()
            || unsafe { pg_sys::contain_leaked_vars(condition.0) } =>
        {
            Expr::boolean(true)
        }
        None => condition.copy(),
    }
}

/// The wrapper's own step, which `pick` chooses.
///
/// # Safety
/// `relation` is a foreign table, or a join or a grouping of such.
unsafe fn own<T>(relation: *mut RelOptInfo, pick: impl FnOnce(&FdwRoutine) -> Option<T>) -> Result<T> {
    // SAFETY: the caller's promise.
    pick(unsafe { &*pg_sys::GetFdwRoutineByServerId((*relation).serverid) })
        .ok_or_else(|| error!(State, "a foreign-data wrapper lacks a step of planning"))
}

unsafe extern "C-unwind" fn measure(root: *mut PlannerInfo, relation: *mut RelOptInfo, id: Oid) {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        let next = boundary(|| {
            if let Some(table) = Table::new(root, relation) {
                let more = list_of(table.more_conditions());
                (*relation).baserestrictinfo =
                    pg_sys::list_concat(table.keeping_here((*relation).baserestrictinfo), more);
            }
            own(relation, |steps| steps.GetForeignRelSize)
        });
        next(root, relation, id);
    }
}

/// Only here are a join's conditions among the scan's.
unsafe extern "C-unwind" fn plan_scan(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    id: Oid,
    path: *mut pg_sys::ForeignPath,
    targets: *mut List,
    conditions: *mut List,
    outer: *mut pg_sys::Plan,
) -> *mut pg_sys::ForeignScan {
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came.
    unsafe {
        let (next, conditions) = boundary(|| {
            let kept = Table::new(root, relation).map_or(conditions, |table| table.keeping_here(conditions));
            Ok((own(relation, |steps| steps.GetForeignPlan)?, kept))
        });
        next(root, relation, id, path, targets, conditions, outer)
    }
}

/// postgres_fdw names the row to update or delete by its `ctid` alone. If the remote table has partitions or children, each
/// may have a row there, of any tenant. The statement then has to fail, and only the other server can tell.
unsafe extern "C-unwind" fn plan_write(
    root: *mut PlannerInfo,
    write: *mut pg_sys::ModifyTable,
    position: pg_sys::Index,
    number: c_int,
) -> *mut List {
    const BY_PLACE: &str = " WHERE ctid = $1";
    const REFUSAL: &str = "'pg_rbac cannot change a row of a remote table that has partitions or children'";
    // SAFETY: the arguments are PostgreSQL's, and are passed on as they came. Only a relation's routine leads here. The
    // wrapper returns a list of nodes.
    unsafe {
        let relation = *(*root).simple_rel_array.add(position as usize);
        let private =
            boundary(|| own(relation, |steps| steps.PlanForeignModify))(root, write, position, number);
        boundary(|| {
            let first = node::slice(private).first().copied().unwrap_or_default();
            if let Some(text) = node::cast::<pg_sys::String>(first, NodeTag::T_String)
                && let Some((before, after)) = datum::owned(text.sval).split_once(BY_PLACE)
                && let Some(table) = Table::new(root, relation)
            {
                let name = literal(&remote_name(table.id()));
                let guard =
                    format!("(CASE tableoid WHEN {name}::regclass THEN 'true' ELSE {REFUSAL} END)::boolean");
                let guarded = c_string(&format!("{before}{BY_PLACE} AND {guard}{after}"));
                (*first.cast::<pg_sys::String>()).sval = pg_sys::pstrdup(guarded.as_ptr());
            }
            Ok(private)
        })
    }
}

/// What postgres_fdw calls a foreign table on its server.
fn remote_name(table: Oid) -> String {
    // SAFETY: it is a foreign table, whose options are DefElems with text. It has a name and a schema.
    unsafe {
        let options = node::slice((*pg_sys::GetForeignTable(table)).options);
        let option = |name: &CStr| {
            let mut all = options.iter().map(|option| option.cast::<pg_sys::DefElem>());
            all.find(|it| CStr::from_ptr((**it).defname) == name).map(|it| pg_sys::defGetString(it))
        };
        let schema = option(c"schema_name")
            .unwrap_or_else(|| pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table)));
        let name = option(c"table_name").unwrap_or_else(|| pg_sys::get_rel_name(table));
        [schema, name].map(|part| identifier(&datum::owned(part))).join(".")
    }
}
