//! Rewriting a check so that it builds no JSON for each row, and prunes partitions.

use pgrx::pg_sys::{self, Node, NodeTag};

use super::partitions;
use super::support::Form;
use crate::check::labels::{JSON_POSITION, Scalar};
use crate::error::Result;
use crate::model::scope::GLOBAL;
use crate::pg::{jsonb, node};
use crate::store::catalog::Catalog;

/// The arguments of `jsonb_build_object`, if its keys are constants and its values can be read directly.
///
/// # Safety
/// `labels` is an expression.
unsafe fn pairs(labels: *mut Node) -> Option<Vec<*mut Node>> {
    // SAFETY: the arguments of a call are expressions.
    unsafe {
        let call = node::cast::<pg_sys::FuncExpr>(labels, NodeTag::T_FuncExpr)?;
        if call.funcid != pg_sys::F_JSONB_BUILD_OBJECT_ANY.into() || call.funcvariadic {
            return None;
        }
        let mut pairs = Vec::new();
        for pair in node::items(call.args).chunks(2) {
            let &[key, value] = pair else { return None };
            Scalar::of(pg_sys::exprType(value))?;
            pairs.extend([node::text_constant(&node::constant_text(key)?), value]);
        }
        // A call has at most 100 arguments, and four come before these.
        (pairs.len() <= 96).then_some(pairs)
    }
}

/// The arguments of `can_in_columns` from its jsonb argument on, for `jsonb_build_object(...)` or `json || ` that.
///
/// # Safety
/// `labels` is an expression.
unsafe fn spread(labels: *mut Node) -> Option<Vec<*mut Node>> {
    // SAFETY: each node is read as its tag says, and the constant has the length and flags of jsonb.
    let (json, pairs) = unsafe {
        let merge = node::cast::<pg_sys::OpExpr>(labels, NodeTag::T_OpExpr);
        let merge = merge.filter(|merge| merge.opfuncid == pg_sys::F_JSONB_CONCAT.into());
        match merge.map(|merge| node::items(merge.args)).as_deref() {
            Some(&[json, named]) if (*json).type_ != NodeTag::T_Const => (json, pairs(named)?),
            _ => {
                let empty = pg_sys::makeConst(
                    pg_sys::JSONBOID,
                    -1,
                    pg_sys::InvalidOid,
                    -1,
                    jsonb::parse("{}"),
                    false,
                    false,
                );
                (empty.cast(), pairs(labels)?)
            }
        }
    };
    Some([json].into_iter().chain(pairs).collect())
}

/// Null leaves the call as it is.
///
/// # Safety
/// `request` is PostgreSQL's, about a call of that form.
pub unsafe fn simplify(request: &pg_sys::SupportRequestSimplify, form: Form) -> Result<*mut Node> {
    // SAFETY: the caller's promise. The request's call is on the planner's stack, so a new one is made.
    unsafe {
        let rewritten = without_json(request, form)?;
        let arguments = node::items((*request.fcall).args);
        if !matches!(form, Form::Plain | Form::Tracked) || arguments.len() <= JSON_POSITION {
            return Ok(rewritten);
        }
        let Some(pruning) = partitions::pruning_condition(request.root, &arguments)? else {
            return Ok(rewritten);
        };
        let check = if rewritten.is_null() {
            node::function_call((*request.fcall).funcid, pg_sys::BOOLOID, arguments)
        } else {
            rewritten
        };
        Ok(pg_sys::make_andclause(node::list([pruning, check])).cast())
    }
}

/// # Safety
/// As for [`simplify`].
unsafe fn without_json(request: &pg_sys::SupportRequestSimplify, form: Form) -> Result<*mut Node> {
    // SAFETY: the call has the arguments that its form declares, with defaults filled in.
    let arguments = unsafe {
        let given = node::items((*request.fcall).args);
        let (head, labels) = match (form, given.as_slice()) {
            (Form::Global, &[permission, labels]) => {
                (vec![permission, node::text_constant(GLOBAL), node::text_constant("-")], labels)
            }
            (Form::Plain | Form::Tracked, [head @ .., _]) if given.len() > JSON_POSITION => {
                (head[..JSON_POSITION].to_vec(), given[JSON_POSITION])
            }
            _ => return Ok(std::ptr::null_mut()),
        };
        // A SELECT meets no row that is being inserted. Without the row's address, an index alone can answer it.
        let is_select = request
            .root
            .as_ref()
            .and_then(|root| root.parse.as_ref())
            .is_some_and(|query| query.commandType == pg_sys::CmdType::CMD_SELECT);
        match (form, spread(labels)) {
            (Form::Tracked, _) if !is_select => return Ok(std::ptr::null_mut()),
            (Form::Plain, None) => return Ok(std::ptr::null_mut()),
            (_, tail) => [head, tail.unwrap_or(vec![labels])].concat(),
        }
    };
    let declared = [pg_sys::TEXTOID, pg_sys::TEXTOID, pg_sys::ANYOID, pg_sys::JSONBOID, pg_sys::ANYOID];
    Ok(node::function_call(
        Catalog::get()?.function(c"can_in_columns", &declared)?,
        pg_sys::BOOLOID,
        arguments,
    ))
}
