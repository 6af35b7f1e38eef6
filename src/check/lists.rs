//! The arrays that index conditions search for. Each is worked out at run time, for whoever is calling.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::row::Verdict;
use crate::admin::host_table::id_kind;
use crate::cache;
use crate::cache::memory::Charge;
use crate::error::{Error, Result, error};
use crate::identity;
use crate::model::scope::{Id, IdKind};
use crate::pg::call::{Argument, entry_point, export};
use crate::pg::datum;
use crate::pg::report::boundary;

/// A plan that searches for a list is replaced when it starts for a caller whom no list describes: see
/// [`super::variants`]. So this is only reached when the identity changes after that start, and it fails closed.
fn unlistable() -> Error {
    identity::running::changed()
}

/// `None` for a value that no column of that type can hold.
fn element(id: Id<'_>, of: Oid) -> Option<Datum> {
    match (id, of) {
        (Id::Bigint(id), pg_sys::INT2OID) => i16::try_from(id).ok().map(Datum::from),
        (Id::Bigint(id), pg_sys::INT4OID) => i32::try_from(id).ok().map(Datum::from),
        (Id::Bigint(id), _) => Some(id.into()),
        (Id::Uuid(id), _) => Some(datum::uuid_datum(id)),
        (Id::Text(id), _) => Some(datum::text_datum(id)),
    }
}

/// # Safety
/// The ids are of the kind that `of` holds.
unsafe fn array<'a>(ids: impl IntoIterator<Item = Id<'a>>, of: Oid) -> Datum {
    // SAFETY: `element` makes datums of that type.
    unsafe { datum::array(of, ids.into_iter().filter_map(|id| element(id, of)).collect()) }
}

/// The type of the last argument, which is that of the result's elements.
///
/// # Safety
/// `fcinfo` is a current call.
unsafe fn element_type(fcinfo: FunctionCallInfo) -> Result<(Oid, IdKind)> {
    // SAFETY: the caller's promise.
    let of = unsafe { pg_sys::get_fn_expr_argtype((*fcinfo).flinfo, i32::from((*fcinfo).nargs) - 1) };
    Ok((of, id_kind(of).ok_or_else(|| error!(Invalid, "ids must be of an integer type, uuid or text"))?))
}

/// `scope_ids(permission, scope_type, with_selectors, anyelement)`: where the permission holds on every row, or
/// with selectors, on some.
///
/// # Safety
/// `fcinfo` is a current call of it.
unsafe fn scope_ids(fcinfo: FunctionCallInfo) -> Result<Datum> {
    // SAFETY: the arguments are read as declared. The ids are of the element type's kind, and the copy has the
    // length of the array that it is made from.
    unsafe {
        let (verdict, kind) = Verdict::reach(
            Argument::read(fcinfo, 0, "permission")?,
            Argument::read(fcinfo, 1, "scope_type")?,
        )?;
        let (with_selectors, (of, column_kind)): (bool, _) =
            (Argument::read(fcinfo, 2, "with_selectors")?, element_type(fcinfo)?);
        let reach = match verdict {
            Verdict::Nothing => return Ok(array([], of)),
            Verdict::Within(reach) if kind == Some(column_kind) => reach,
            _ => return Err(unlistable()),
        };
        let key = (of.to_u32(), with_selectors);
        if let Some((_, bytes, _)) = reach.array.get().filter(|(kept, ..)| *kept == key) {
            let copy = pg_sys::palloc(bytes.len()).cast::<u8>();
            copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            return Ok(copy.into());
        }
        let built = reach.ids(|ids| {
            array(ids.iter().filter(|(_, on)| with_selectors || on.is_always()).map(|(id, _)| *id), of)
        })?;
        let bytes =
            std::slice::from_raw_parts(built.cast_mut_ptr::<u8>(), pgrx::varsize_any(built.cast_mut_ptr()));
        reach.array.get_or_init(|| (key, bytes.into(), Charge::new(cache::memory::OVERHEAD + bytes.len())));
        Ok(built)
    }
}

/// `scope_id_at(permission, scope_type, position, places, anyelement)`: one id of a list that fits in `places`. Past its
/// end the last is repeated, and an empty list gives any value, so that a condition on these is never NULL.
///
/// # Safety
/// `fcinfo` is a current call of it.
unsafe fn scope_id_at(fcinfo: FunctionCallInfo) -> Result<Datum> {
    // SAFETY: the arguments are read as declared.
    let ((verdict, kind), position, places, (of, column_kind)): (_, i32, i32, _) = unsafe {
        let reach = Verdict::reach(
            Argument::read(fcinfo, 0, "permission")?,
            Argument::read(fcinfo, 1, "scope_type")?,
        )?;
        (
            reach,
            Argument::read(fcinfo, 2, "position")?,
            Argument::read(fcinfo, 3, "places")?,
            element_type(fcinfo)?,
        )
    };
    let found = match verdict {
        Verdict::Nothing => None,
        Verdict::Within(reach) if kind == Some(column_kind) && reach.scope_count()? <= places as usize => {
            reach.ids(|ids| ids.get(position as usize).or(ids.last()).and_then(|(id, _)| element(*id, of)))?
        }
        _ => return Err(unlistable()),
    };
    let any = || column_kind.read("00000000000000000000000000000000").and_then(|id| element(id, of));
    found.or_else(any).ok_or_else(unlistable)
}

/// `label_values(permission, scope_type, key, anyelement)`: every value of one label on which the permission can hold.
///
/// # Safety
/// `fcinfo` is a current call of it.
unsafe fn label_values(fcinfo: FunctionCallInfo) -> Result<Datum> {
    // SAFETY: the arguments are read as declared, and the values are read as the element type's kind.
    unsafe {
        let (verdict, _) = Verdict::reach(
            Argument::read(fcinfo, 0, "permission")?,
            Argument::read(fcinfo, 1, "scope_type")?,
        )?;
        let (key, (of, kind)): (&str, _) = (Argument::read(fcinfo, 2, "key")?, element_type(fcinfo)?);
        let built = |values: Vec<&str>| {
            let read = |text| if kind == IdKind::Text { Some(Id::Text(text)) } else { kind.read(text) };
            array(values.into_iter().filter_map(read), of)
        };
        match &verdict {
            Verdict::Nothing => Some(built(Vec::new())),
            Verdict::Within(reach) => reach.label_values(key, built)?,
            Verdict::Everything => None,
        }
        .ok_or_else(unlistable)
    }
}

entry_point!(scope_ids, |fcinfo| boundary(|| scope_ids(fcinfo)));
entry_point!(scope_id_at, |fcinfo| boundary(|| scope_id_at(fcinfo)));
entry_point!(label_values, |fcinfo| boundary(|| label_values(fcinfo)));

/// The tenants whose audit entries the caller may see some of. `None` is all.
pub fn visible_tenants() -> Result<Option<Vec<String>>> {
    let (model, caller) = (cache::model()?, identity::current()?);
    match caller.rights(&model)? {
        Some(rights) => Ok(rights
            .audit_views(&model)?
            .entries
            .tenants()
            .map(|all| all.iter().map(ToString::to_string).collect())),
        None => Ok((!caller.is_system()?).then(Vec::new)),
    }
}

fn audit_tenants() -> Result<Vec<String>> {
    visible_tenants()?.ok_or_else(unlistable)
}

export! {
    audit_tenants();
}
