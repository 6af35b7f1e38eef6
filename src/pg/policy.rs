//! A policy's condition as PostgreSQL prints it, so that two can be compared.

use pgrx::pg_sys::{self, Node, Oid};

use super::{c_string, datum, node, scratch};

/// # Safety
/// `condition` is an expression on the rows of `table`.
unsafe fn print(table: Oid, condition: *mut Node) -> String {
    // SAFETY: the caller's promise.
    unsafe {
        let context = pg_sys::deparse_context_for(pg_sys::get_rel_name(table), table);
        datum::owned(pg_sys::deparse_expression(condition, context, false, false))
    }
}

/// `tree` is the text of `polqual` or `polwithcheck`, for one of this table's policies.
pub fn print_stored(table: Oid, tree: &str) -> String {
    // SAFETY: PostgreSQL wrote the tree, for this table.
    scratch(|| unsafe { print(table, pg_sys::stringToNode(c_string(tree).as_ptr()).cast()) })
}

/// Reads a condition as CREATE POLICY does, which it would take a lock to run.
pub fn print_written(table: Oid, condition: &str) -> String {
    let (text, lock) = (c_string(&format!("SELECT WHERE {condition}")), pg_sys::AccessShareLock as i32);
    // SAFETY: the text is one SELECT or a syntax error. The rest is the protocol of policy.c.
    scratch(|| unsafe {
        let statements = node::items(pg_sys::pg_parse_query(text.as_ptr()));
        let select = (*statements[0].cast::<pg_sys::RawStmt>()).stmt.cast::<pg_sys::SelectStmt>();
        let (state, relation) =
            (pg_sys::make_parsestate(std::ptr::null_mut()), pg_sys::table_open(table, lock));
        let item =
            pg_sys::addRangeTableEntryForRelation(state, relation, lock, std::ptr::null_mut(), false, false);
        pg_sys::addNSItemToQuery(state, item, false, true, true);
        let read =
            pg_sys::transformExpr(state, (*select).whereClause, pg_sys::ParseExprKind::EXPR_KIND_POLICY);
        pg_sys::assign_expr_collations(state, read);
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        print(table, read)
    })
}
