//! The values that a plan's restrictions compare a column with. Each is worked out at run time, for whoever is calling.
//!
//! A plan is made for a class of caller, and replaced when it starts for another. So a caller whom a value cannot
//! describe is met only when the identity changes after that start, and then these fail closed.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::verdict::Verdict;
use crate::cache::freshness;
use crate::cache::reach::Reach;
use crate::error::{Result, error};
use crate::identity::running::changed;
use crate::model::scope::{Id, IdKind};
use crate::pg;
use crate::pg::call::{Argument, entry_point, export};
use crate::pg::datum::{self, id_kind};
use crate::pg::report::boundary;

/// A call whose arguments start with a permission and a scope type, and end with a NULL of the column's type.
struct Asked {
    fcinfo: FunctionCallInfo,
    /// `None` for a caller with no rights.
    reach: Option<Rc<Reach>>,
    scope_kind: Option<IdKind>,
    of: Oid,
    kind: IdKind,
}

impl Asked {
    /// # Safety
    /// `fcinfo` is such a call, and is current for as long as the result is used.
    unsafe fn new(fcinfo: FunctionCallInfo) -> Result<Self> {
        // SAFETY: the caller's promise.
        let ((verdict, scope_kind), of) = unsafe {
            let (permission, scope_type) =
                (Argument::read(fcinfo, 0, "permission")?, Argument::read(fcinfo, 1, "scope_type")?);
            (
                Verdict::reach(permission, scope_type)?,
                pg_sys::get_fn_expr_argtype((*fcinfo).flinfo, i32::from((*fcinfo).nargs) - 1),
            )
        };
        let kind =
            id_kind(of).ok_or_else(|| error!(Invalid, "ids must be of an integer type, uuid or text"))?;
        let reach = match verdict {
            Verdict::Everything => return Err(changed()),
            Verdict::Nothing => None,
            Verdict::Within(reach) => Some(reach),
        };
        Ok(Self { fcinfo, reach, scope_kind, of, kind })
    }

    /// # Safety
    /// The argument at `position` is declared as a `T`.
    unsafe fn argument<'a, T: Argument<'a>>(&self, position: usize) -> Result<T> {
        // SAFETY: the caller's promise.
        unsafe { Argument::read(self.fcinfo, position, "") }
    }

    fn scopes<T>(&self, with_selectors: bool, then: impl FnOnce(Vec<Id<'_>>) -> T) -> Result<T> {
        match &self.reach {
            None => Ok(then(Vec::new())),
            Some(reach) if self.scope_kind == Some(self.kind) => reach.ids(with_selectors, then),
            Some(_) => Err(changed()),
        }
    }

    fn labels<T>(&self, key: &str, then: impl FnOnce(Vec<Id<'_>>) -> T) -> Result<T> {
        let Some(reach) = &self.reach else { return Ok(then(Vec::new())) };
        let values = reach.label_values(key, |texts| {
            then(texts.into_iter().filter_map(|text| self.kind.read_label(text)).collect())
        })?;
        values.ok_or_else(changed)
    }

    fn only(&self, ids: Vec<Id<'_>>) -> Result<Option<Datum>> {
        if ids.len() > 1 { Err(changed()) } else { Ok(ids.first().and_then(|id| datum::id(*id, self.of))) }
    }

    /// Where the permission holds on every row, or with selectors, on some.
    fn scope_ids(&self, with_selectors: bool) -> Result<Datum> {
        let build = || self.scopes(with_selectors, |ids| datum::ids(ids, self.of));
        let Some(reach) = &self.reach else { return build() };
        let key = u64::from(self.of.to_u32()) << 1 | u64::from(with_selectors);
        // SAFETY: an array is a varlena with a full header, and its bytes are copied.
        let bytes = reach.remember(key, || build().map(|array| unsafe { datum::whole(array) }.into()))?;
        Ok(datum::copy_of(&bytes))
    }

    /// One id of a list that fits in `places`. Past its end the last is repeated, and an empty list gives any value, so
    /// that a condition on these is never NULL.
    fn scope_id_at(&self, place: i32, places: i32) -> Result<Datum> {
        let any = self.kind.read("00000000000000000000000000000000").and_then(|id| datum::id(id, self.of));
        let found = self.scopes(true, |ids| {
            let id = ids.get(place as usize).or(ids.last());
            id.and_then(|id| datum::id(*id, self.of)).or(any).filter(|_| ids.len() <= places as usize)
        });
        found?.ok_or_else(changed)
    }
}

/// A single value, which a filter asks for again with each row.
struct Kept {
    /// The [`freshness::generation`] for which it stands.
    generation: u64,
    value: Option<Datum>,
}

/// # Safety
/// `fcinfo` is a current call whose arguments are constants, and the caller is its entry point.
#[inline(always)]
unsafe fn kept(fcinfo: FunctionCallInfo, work_out: unsafe fn(&Asked) -> Result<Option<Datum>>) -> Datum {
    // SAFETY: `fn_extra` is null or what `keep` put there.
    unsafe {
        let value = match (*(*fcinfo).flinfo).fn_extra.cast::<Kept>().as_ref() {
            Some(kept) if kept.generation == freshness::generation() => kept.value,
            _ => keep(fcinfo, work_out),
        };
        (*fcinfo).isnull = value.is_none();
        value.unwrap_or(Datum::null())
    }
}

/// # Safety
/// As for [`kept`].
#[inline(never)]
unsafe fn keep(
    fcinfo: FunctionCallInfo,
    work_out: unsafe fn(&Asked) -> Result<Option<Datum>>,
) -> Option<Datum> {
    // SAFETY: the caller's promise. An earlier value is never freed, because an index scan may still be using it.
    unsafe {
        boundary(|| {
            let (function, asked) = (&mut *(*fcinfo).flinfo, Asked::new(fcinfo)?);
            let new = work_out(&asked)?;
            if function.fn_extra.is_null() {
                function.fn_extra =
                    pg::tie_to_context(function.fn_mcxt, Kept { generation: 0, value: None }).cast();
            }
            let kept = &mut *function.fn_extra.cast::<Kept>();
            let read = |value: Option<Datum>| datum::read_id(value?, asked.of);
            if read(new) != read(kept.value) {
                let working = pg_sys::MemoryContextSwitchTo(function.fn_mcxt);
                kept.value = read(new).and_then(|id| datum::id(id, asked.of));
                pg_sys::MemoryContextSwitchTo(working);
            }
            kept.generation = freshness::generation();
            Ok(kept.value)
        })
    }
}

entry_point!(scope_id, |fcinfo| kept(fcinfo, |asked| asked
    .scopes(asked.argument(2)?, |ids| asked.only(ids))?));
entry_point!(label_value, |fcinfo| kept(fcinfo, |asked| asked
    .labels(asked.argument(2)?, |ids| asked.only(ids))?));
entry_point!(scope_ids, |fcinfo| boundary(
    || Asked::new(fcinfo).and_then(|asked| asked.scope_ids(asked.argument(2)?))
));
entry_point!(label_values, |fcinfo| boundary(
    || Asked::new(fcinfo).and_then(|asked| asked.labels(asked.argument(2)?, |ids| datum::ids(ids, asked.of)))
));
entry_point!(scope_id_at, |fcinfo| boundary(
    || Asked::new(fcinfo).and_then(|asked| asked.scope_id_at(asked.argument(2)?, asked.argument(3)?))
));

/// It stands for the checks that a plan has left out. False would look like an empty table, so it fails instead.
fn sees_all(permission: &str, scope_type: &str) -> Result<bool> {
    match Verdict::reach(permission, scope_type)?.0 {
        Verdict::Everything => Ok(true),
        Verdict::Within(reach) if reach.global.is_always() => Ok(true),
        _ => Err(error!(State, "the caller no longer has the rights that this statement started with")
            .hint("Run it again.")),
    }
}

export! {
    sees_all(permission, scope_type);
}
