//! Reading and building PostgreSQL's node trees.

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use super::datum::{self, FromSql};

/// The node as a `T`, if it has that tag.
///
/// # Safety
/// `node` is null or a node that lives for `'a`, and nodes tagged `tag` start with a `T`.
pub unsafe fn cast<'a, T>(node: *mut Node, tag: NodeTag) -> Option<&'a T> {
    // SAFETY: the caller's promise.
    unsafe { node.as_ref().filter(|found| found.type_ == tag).map(|_| &*node.cast::<T>()) }
}

/// # Safety
/// `list` is null (empty) or a list of pointers.
pub unsafe fn items(list: *mut List) -> Vec<*mut Node> {
    // SAFETY: the caller's promise.
    unsafe { slice(list) }.to_vec()
}

/// # Safety
/// As for [`items`], and the list does not change during `'a`.
#[inline]
pub unsafe fn slice<'a>(list: *mut List) -> &'a [*mut Node] {
    // SAFETY: a list has `length` cells, each the size of a pointer.
    unsafe {
        list.as_ref()
            .map_or(&[], |list| std::slice::from_raw_parts(list.elements.cast(), list.length as usize))
    }
}

pub fn list(nodes: impl IntoIterator<Item = *mut Node>) -> *mut List {
    // SAFETY: lappend only stores the pointer.
    nodes.into_iter().fold(std::ptr::null_mut(), |list, node| unsafe { pg_sys::lappend(list, node.cast()) })
}

/// Moves a node into the current memory context.
pub fn allocate<T>(node: T) -> *mut T {
    // SAFETY: the allocation has room for a `T`, and palloc aligns it for any node.
    unsafe {
        let place = pg_sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place
    }
}

/// # Safety
/// `node` is null or a node.
pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::copyObjectImpl(node.cast()) }.cast()
}

/// The expression under any binary-compatible casts.
///
/// # Safety
/// `expression` is an expression.
pub unsafe fn uncast(mut expression: *mut Node) -> *mut Node {
    // SAFETY: a RelabelType has an expression under it.
    while let Some(relabel) = unsafe { cast::<pg_sys::RelabelType>(expression, NodeTag::T_RelabelType) } {
        expression = relabel.arg.cast();
    }
    expression
}

/// The value of a text or untyped constant that is not NULL.
///
/// # Safety
/// `expression` is an expression.
pub unsafe fn constant_text(expression: *mut Node) -> Option<String> {
    // SAFETY: the value is read as the constant's type says.
    unsafe {
        let constant =
            cast::<pg_sys::Const>(expression, NodeTag::T_Const).filter(|constant| !constant.constisnull)?;
        match constant.consttype {
            pg_sys::TEXTOID => String::from_datum(constant.constvalue).ok(),
            pg_sys::UNKNOWNOID => Some(datum::owned(constant.constvalue.cast_mut_ptr())),
            _ => None,
        }
    }
}

/// Whether `is_wanted` holds for a node of a query, at any level. It does not recurse, so a deep expression costs no stack.
///
/// # Safety
/// `query` is a query that has been analyzed.
pub unsafe fn any_in_query(query: *mut pg_sys::Query, mut is_wanted: impl FnMut(*mut Node) -> bool) -> bool {
    let mut waiting: Vec<*mut Node> = vec![query.cast()];
    while let Some(next) = waiting.pop() {
        if is_wanted(next) {
            return true;
        }
        // SAFETY: the caller's promise.
        unsafe { add_children(next, &mut waiting) };
    }
    false
}

/// # Safety
/// `node` is a query that has been analyzed, or a part of one.
pub unsafe fn add_children(node: *mut Node, to: &mut Vec<*mut Node>) {
    unsafe extern "C-unwind" fn collect(child: *mut Node, list: *mut std::ffi::c_void) -> bool {
        // SAFETY: the context is the list below, which nothing else borrows during the walker's call.
        unsafe { (*list.cast::<Vec<*mut Node>>()).extend((!child.is_null()).then_some(child)) };
        false
    }
    let list = std::ptr::from_mut(to).cast();
    // SAFETY: each walker takes the kind of node that it is given, and passes on the nodes directly below it.
    unsafe {
        match (*node).type_ {
            NodeTag::T_Var | NodeTag::T_Const => false,
            NodeTag::T_Query => pg_sys::query_tree_walker(node.cast(), Some(collect), list, 0),
            _ => pg_sys::expression_tree_walker(node, Some(collect), list),
        }
    };
}

/// The entries of a list of object ids.
///
/// # Safety
/// `list` is null (empty) or such a list.
pub unsafe fn ids(list: *mut List) -> Vec<Oid> {
    // SAFETY: a list has `length` cells.
    unsafe {
        let Some(list) = list.as_ref() else { return Vec::new() };
        (0..list.length as usize).map(|at| (*list.elements.add(at)).oid_value).collect()
    }
}
