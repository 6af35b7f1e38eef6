//! Pruning the partitions of a table that is partitioned by its scope column.
//!
//! The executor prunes for `column = ANY (ARRAY[a, b])`, and not for an array that a function returns. So for a caller
//! with few scopes, the check gains such a condition beside it, with one call for each place in the list.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::breadth::{Assumption, Dimension};
use super::row::ID_POSITION;
use super::{paths, variants};
use crate::error::Result;
use crate::pg::lookup;
use crate::pg::{node, snapshot};
use crate::store::catalog::Catalog;
use crate::store::host_table::id_kind;

unsafe extern "C-unwind" {
    fn has_partition_attrs(
        table: pg_sys::Relation,
        columns: *mut pg_sys::Bitmapset,
        in_expression: *mut bool,
    ) -> bool;
}

/// Whether `id` is in the partition key of a table in this query, whose WHERE clause does not fix it already.
///
/// # Safety
/// `query` is being planned, and `id` is an expression of it.
unsafe fn is_partition_key(query: &pg_sys::Query, id: *mut Node) -> Option<bool> {
    // SAFETY: the planner holds a lock on each table of the query, and each node is read as its tag says.
    unsafe {
        let column = node::cast::<pg_sys::Var>(node::uncast(id), NodeTag::T_Var)
            .filter(|column| column.varlevelsup == 0)?;
        let entry = &*node::items(query.rtable)
            .get(usize::try_from(column.varno - 1).ok()?)?
            .cast::<pg_sys::RangeTblEntry>();
        if entry.rtekind != pg_sys::RTEKind::RTE_RELATION
            || entry.relkind as u8 != pg_sys::RELKIND_PARTITIONED_TABLE
        {
            return None;
        }
        let table = pg_sys::table_open(entry.relid, pg_sys::NoLock as i32);
        let columns = pg_sys::bms_make_singleton(
            i32::from(column.varattno) - pg_sys::FirstLowInvalidHeapAttributeNumber,
        );
        let is_key =
            pg_sys::ffi::pg_guard_ffi_boundary(|| has_partition_attrs(table, columns, std::ptr::null_mut()));
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        let mut conditions = query.jointree.as_ref().map_or(Vec::new(), |from| vec![from.quals]);
        while let Some(condition) = conditions.pop() {
            match condition.as_ref().map(|condition| condition.type_) {
                Some(NodeTag::T_List) => conditions.extend(node::items(condition.cast())),
                _ if paths::equated(condition).is_some_and(|fixed| {
                    (fixed.varno, fixed.varattno) == (column.varno, column.varattno)
                }) =>
                {
                    return None;
                }
                _ => {}
            }
        }
        Some(is_key)
    }
}

/// A condition that holds wherever the check with these arguments does, if one would prune.
///
/// # Safety
/// `root` is null or the planner's, and the arguments are those of a check in its query.
pub unsafe fn pruning_condition(
    root: *mut pg_sys::PlannerInfo,
    arguments: &[*mut Node],
) -> Result<Option<*mut Node>> {
    // SAFETY: the caller's promise. The rest are catalog look-ups by id, and new nodes.
    unsafe {
        let query = root.as_ref().filter(|root| !root.glob.is_null()).and_then(|root| root.parse.as_ref());
        let is_read = query.filter(|query| query.commandType == pg_sys::CmdType::CMD_SELECT);
        let id = arguments[ID_POSITION];
        if is_read.and_then(|query| is_partition_key(query, id)) != Some(true)
            || !variants::sees_planning()
            || !snapshot::is_set()
        {
            return Ok(None);
        }
        let of = Some(lookup::base_type(pg_sys::exprType(id)))
            .filter(|of| *of != pg_sys::VARCHAROID)
            .unwrap_or(pg_sys::TEXTOID);
        let names = node::constant_text(arguments[0]).zip(node::constant_text(arguments[1]));
        let Some(((permission, scope_type), kind)) = names.zip(id_kind(of)) else { return Ok(None) };
        let dimension = Dimension::Scope { permission, scope_type, kind };
        let class = dimension.class()?;
        let Some(assumption) = Assumption::new(&dimension, class) else { return Ok(None) };
        variants::record(root, assumption);
        let Some(places) = class.few() else { return Ok(None) };

        let (text, int) = (pg_sys::TEXTOID, pg_sys::INT4OID);
        let function =
            Catalog::get()?.function(c"scope_id_at", &[text, text, int, int, pg_sys::ANYELEMENTOID])?;
        let number =
            |value: i32| pg_sys::makeConst(int, -1, Oid::INVALID, 4, value.into(), false, true).cast();
        let place = |at: i32| {
            let names = arguments[..ID_POSITION].iter().map(|name| node::copy(*name));
            node::function_call(
                function,
                of,
                names.chain([number(at), number(places), node::null_constant(of)]),
            )
        };
        let list = pg_sys::ArrayExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ArrayExpr },
            array_typeid: pg_sys::get_array_type(of),
            element_typeid: of,
            elements: node::list((0..places).map(place)),
            location: -1,
            ..Default::default()
        };
        let equals = (*pg_sys::lookup_type_cache(of, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr;
        Ok(Some(node::equals_any(
            equals,
            pg_sys::exprCollation(id),
            node::copy(id),
            node::allocate(list).cast(),
        )))
    }
}
