//! The values that a plan's restrictions compare a column with. Each is worked out at run time, for whoever is calling.
//!
//! A plan is made for a class of caller, and replaced when it starts for another. So a caller whom a value cannot
//! describe is met only when the identity changes after that start, and then these fail closed.

use std::rc::Rc;

use pgrx::pg_sys::{Datum, Oid};

use super::verdict::Verdict;
use crate::cache::freshness;
use crate::cache::reach::Reach;
use crate::error::{Result, error};
use crate::identity::running::changed;
use crate::model::scope::{Id, IdKind};
use crate::pg::call::export;
use crate::pg::datum::{self, label_kind};
use crate::pg::invocation::{Invocation, KeptId, Slot, export_keeping};

/// A call whose arguments start with a permission and a scope type, and end with a NULL of the column's type.
struct Asked {
    /// `None` for a caller with no rights.
    reach: Option<Rc<Reach>>,
    scope_kind: Option<IdKind>,
    of: Oid,
    kind: IdKind,
}

impl Asked {
    fn new(call: Invocation<'_>) -> Result<Self> {
        let (verdict, scope_kind) =
            Verdict::reach(call.argument(0, "permission")?, call.argument(1, "scope_type")?)?;
        let of = call.last_type();
        let kind =
            label_kind(of).ok_or_else(|| error!(Invalid, "ids must be of an integer type, uuid or text"))?;
        let reach = match verdict {
            Verdict::Everything => return Err(changed()),
            Verdict::Nothing => None,
            Verdict::Within(reach) => Some(reach),
        };
        Ok(Self { reach, scope_kind, of, kind })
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

    /// Where the permission holds on every row, or with selectors, on some.
    fn scope_ids(&self, with_selectors: bool) -> Result<Datum> {
        let Some(reach) = &self.reach else { return Ok(datum::ids([], self.of)) };
        let key = u64::from(self.of.to_u32()) << 1 | u64::from(with_selectors);
        let bytes =
            reach.remember(key, || self.scopes(with_selectors, |ids| datum::ids_as_bytes(ids, self.of)))?;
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

/// A single value, which a filter asks for again with each row. Its call's arguments are constants.
#[derive(Default)]
struct Only {
    /// The [`freshness::generation`] for which it stands.
    generation: u64,
    id: KeptId,
}

impl Only {
    #[inline(always)]
    fn known(_: Invocation<'_>, kept: &mut Self) -> Option<Option<Datum>> {
        (kept.generation == freshness::generation()).then(|| kept.id.get())
    }

    fn keep(call: Invocation<'_>, slot: Slot<'_, Self>, ids: &[Id<'_>]) -> Result<Option<Datum>> {
        if ids.len() > 1 {
            return Err(changed());
        }
        let kept = slot.get_or_make(|| Ok(Self::default()))?;
        kept.id.set(call, ids.first().copied());
        kept.generation = freshness::generation();
        Ok(kept.id.get())
    }
}

fn scope_id(call: Invocation<'_>, slot: Slot<'_, Only>) -> Result<Option<Datum>> {
    Asked::new(call)?.scopes(call.argument(2, "with_selectors")?, |ids| Only::keep(call, slot, &ids))?
}

fn label_value(call: Invocation<'_>, slot: Slot<'_, Only>) -> Result<Option<Datum>> {
    Asked::new(call)?.labels(call.argument(2, "key")?, |ids| Only::keep(call, slot, &ids))?
}

fn scope_ids(call: Invocation<'_>, _: Slot<'_, ()>) -> Result<Option<Datum>> {
    Asked::new(call)?.scope_ids(call.argument(2, "with_selectors")?).map(Some)
}

fn label_values(call: Invocation<'_>, _: Slot<'_, ()>) -> Result<Option<Datum>> {
    let asked = Asked::new(call)?;
    asked.labels(call.argument(2, "key")?, |ids| Some(datum::ids(ids, asked.of)))
}

fn scope_id_at(call: Invocation<'_>, _: Slot<'_, ()>) -> Result<Option<Datum>> {
    Asked::new(call)?.scope_id_at(call.argument(2, "place")?, call.argument(3, "places")?).map(Some)
}

export_keeping! {
    scope_id: Only::known, scope_id;
    label_value: Only::known, label_value;
    scope_ids: |_, _| None, scope_ids;
    label_values: |_, _| None, label_values;
    scope_id_at: |_, _| None, scope_id_at;
}

/// It stands for the checks that a plan has left out. False would look like an empty table, so it fails instead.
fn sees_all(permission: &str, scope_type: &str) -> Result<bool> {
    match Verdict::reach(permission, scope_type)?.0 {
        Verdict::Everything => Ok(true),
        Verdict::Within(reach) if reach.is_everywhere()? => Ok(true),
        _ => Err(error!(State, "the caller no longer has the rights that this statement started with")
            .hint("Run it again.")),
    }
}

export! {
    sees_all(permission, scope_type);
}
