//! The per-row check: `can_in`, `can_in_tracked`, and what the planner makes of them.

use std::rc::Rc;

use super::labels::{JSON_POSITION, LabelArgument, RowLabels};
use super::verdict::Verdict;
use crate::cache::ids::IdBits;
use crate::cache::reach::Reach;
use crate::cache::rights::Rights;
use crate::cache::{self, freshness, tree};
use crate::decide::access::Grant;
use crate::decide::condition::{Condition, Labels};
use crate::decide::delegation::Delegate;
use crate::error::{Result, error};
use crate::identity::{self, Identity};
use crate::model::Model;
use crate::model::scope::{Chain, Id, IdKind, ScopeType};
use crate::pg::call::export;
use crate::pg::datum::Tid;
use crate::pg::invocation::{Invocation, ScalarArgument, Slot, export_keeping};
use crate::pg::jsonb::Jsonb;
use crate::pg::scalar::{RawId, Scalar, Value};

pub const ID_POSITION: usize = 2;

/// One call of the check in one plan.
struct Site {
    /// The [`freshness::generation`] for which `verdict` stands. Zero is none.
    generation: u64,
    verdict: Verdict,
    /// The kind of the scope type's ids, unless it is `global`.
    kind: Option<IdKind>,
    /// Whether the argument is not of that kind, and is read as text.
    converts: bool,
    id: ScalarArgument,
    labels: Vec<LabelArgument>,
    /// Whether it is called for the rows of a table with a constant permission. Only then is it part of one
    /// run of the executor, in which a STABLE function's inputs stand still.
    is_per_row: bool,
    /// Ids that pass whatever the labels, under `verdict`, once many rows have been probed.
    allowed: Option<Rc<IdBits>>,
    /// The last whole number to pass before that. A scan through an index meets one id many times.
    last_allowed: Option<i64>,
    probes: usize,
}

/// After this many rows, a scan is likely to go on for long enough to repay making an [`IdBits`].
const MANY_ROWS: usize = 128;

impl Site {
    /// With `has_columns`, key and value pairs follow the jsonb argument.
    #[cold]
    fn new(call: Invocation<'_>, has_columns: bool) -> Result<Self> {
        let arguments = call.expressions();
        let unusable = || error!(Invalid, "a scope's id must be of an integer type, uuid or text");
        let scalar = |position: usize| call.scalar_argument(position).ok_or_else(unusable);
        let label = |position: usize| {
            let key = arguments[position]
                .as_text()
                .ok_or_else(|| error!(Invalid, "a label's key must be a constant"))?;
            Ok(LabelArgument {
                key,
                value: scalar(position + 1)?,
                is_merged: !arguments[JSON_POSITION].is_constant(),
            })
        };
        let keys = (JSON_POSITION + 1..arguments.len().saturating_sub(1)).step_by(2).filter(|_| has_columns);
        let (labels, id) = (keys.map(label).collect::<Result<_>>()?, scalar(ID_POSITION)?);
        let (names, of_row) = arguments.split_at(ID_POSITION);
        Ok(Self {
            generation: 0,
            verdict: Verdict::Nothing,
            kind: None,
            converts: false,
            id,
            labels,
            is_per_row: names.iter().all(|name| name.is_constant())
                && of_row.iter().any(|value| value.reads_a_column()),
            allowed: None,
            last_allowed: None,
            probes: 0,
        })
    }

    fn refresh(&mut self, call: Invocation<'_>) -> Result<()> {
        let (permission, scope_type): (&str, &str) =
            (call.argument(0, "permission")?, call.argument(1, "scope_type")?);
        (self.generation, self.allowed, self.last_allowed) = (0, None, None);
        (self.verdict, self.kind) = Verdict::reach(permission, scope_type)?;
        self.converts = match (self.id.scalar(), self.kind) {
            (Scalar::Int2 | Scalar::Int4 | Scalar::Int8, Some(IdKind::Bigint)) => false,
            (Scalar::Uuid, Some(IdKind::Uuid)) | (Scalar::Text, Some(IdKind::Text)) => false,
            (Scalar::Text, _)
            | (_, None)
            | (Scalar::Int2 | Scalar::Int4 | Scalar::Int8 | Scalar::Uuid, Some(IdKind::Text)) => true,
            (_, Some(kind)) => {
                return Err(error!(
                    Invalid,
                    "scope_id has the wrong type: the ids of scope type {scope_type} are of type {}",
                    kind.name()
                ));
            }
        };
        self.generation = if self.is_per_row { freshness::generation() } else { 0 };
        Ok(())
    }

    #[inline(always)]
    fn allows(&self, call: Invocation<'_>) -> Result<bool> {
        let reach = match &self.verdict {
            Verdict::Within(reach) => reach,
            other => return Ok(matches!(other, Verdict::Everything)),
        };
        let Some(id) = call.value(self.id).and_then(Value::id) else { return Ok(false) };
        let judge = |condition: &Condition| match condition {
            Condition::When(_) => condition.holds(RowLabels::of(call, &self.labels).as_ref(), reach.actor()),
            settled => settled.is_always(),
        };
        if self.converts {
            return Ok(judge(&self.converted(reach, id)?));
        }
        reach.if_known(id, judge).map_or_else(|| reach.condition(id).map(|on| judge(&on)), Ok)
    }

    /// The answer for an id that needs neither a look-up nor the row's labels.
    #[inline(never)]
    fn probe(&mut self, id: Value<'_>) -> Option<bool> {
        let raw = id.raw_id()?;
        if matches!((raw, &self.allowed), (RawId::Text(text), Some(allowed)) if allowed.contains_text(text)) {
            return Some(true);
        }
        let reach = match &self.verdict {
            Verdict::Within(reach) if !self.converts => reach,
            Verdict::Within(_) => return None,
            other => return Some(matches!(other, Verdict::Everything)),
        };
        self.probes += 1;
        if self.allowed.is_none() && self.probes.is_multiple_of(MANY_ROWS) {
            self.allowed = reach.bits();
        }
        let answer = reach.settled(raw)?;
        if answer && self.allowed.is_none() {
            self.last_allowed = id.integer();
        }
        Some(answer)
    }

    fn converted(&self, reach: &Reach, id: Id<'_>) -> Result<Condition> {
        let Some(kind) = self.kind else { return Ok(reach.global.clone()) };
        kind.read(&id.to_string()).map_or(Ok(Condition::Never), |id| reach.condition(id))
    }
}

#[inline(always)]
fn check(call: Invocation<'_>, slot: Slot<'_, Site>, has_columns: bool) -> Result<bool> {
    let site = slot.get_or_make(|| Site::new(call, has_columns))?;
    if site.generation != freshness::generation() {
        site.refresh(call)?;
    }
    site.allows(call)
}

/// The answer for most rows of a long scan.
#[inline(always)]
fn known_answer(call: Invocation<'_>, site: &mut Site) -> Option<bool> {
    let id = call.value(site.id).filter(|_| site.generation == freshness::generation())?;
    let is_allowed =
        |id| site.allowed.as_ref().map_or(site.last_allowed == Some(id), |bits| bits.contains(id));
    if id.integer().is_some_and(is_allowed) {
        return Some(true);
    }
    site.probe(id)
}

export_keeping! {
    can_in: known_answer, |call, slot| check(call, slot, false);
    can_in_columns: known_answer, |call, slot| check(call, slot, true);
    can_in_tracked: |_, _| None, |call, slot| Ok(check(call, slot, false)? || allows_new_row(call)?);
}

/// The parent of a new scope, if the user may create one of this type there.
fn open_parent(
    model: &Model,
    rights: &Rights,
    kind: &ScopeType,
    parent: Option<&str>,
) -> Result<Option<Chain>> {
    let parent = parent.and_then(|parent| model.scopes.parse(parent).ok());
    let chain = parent.as_ref().map(tree::chain).transpose()?.flatten();
    let Some(chain) = chain else { return Ok(None) };
    let access = rights.along(model, &chain)?;
    Ok(Delegate { model, access: &access }.passes(kind.create, &chain).then_some(chain))
}

/// A row that is being inserted has no address yet, and no stored row is without one. It is judged as the scope that
/// it is about to be: under its parent, with its creator holding `creator_role`.
fn allows_new_row(call: Invocation<'_>) -> Result<bool> {
    if call.argument::<Option<Tid>>(5, "address")?.is_none_or(Tid::is_stored) {
        return Ok(false);
    }
    let (permission, scope_type): (&str, &str) =
        (call.argument(0, "permission")?, call.argument(1, "scope_type")?);
    let (parent, labels): (Option<&str>, _) = (call.argument(4, "parent")?, RowLabels::of(call, &[]));
    let model = cache::model()?;
    let (permission, kind) = (model.permissions.get(permission)?, model.scopes.get(scope_type)?);
    let Some(rights) = identity::current()?.rights(&model)? else { return Ok(false) };
    let Some(parent) = open_parent(&model, &rights, kind, parent)? else { return Ok(false) };
    let (access, labels) =
        (rights.along(&model, &parent)?, labels.as_ref().map(|labels| labels as &dyn Labels));
    let creator = kind
        .creator_role
        .as_ref()
        .and_then(|name| model.find_role(name))
        .map(|role| Grant { is_global: false, ..Grant::plain(role, parent.scope()) });
    Ok(access.allows(permission, &parent, labels)
        || (access.admits(permission)
            && creator.is_some_and(|grant| grant.condition(permission).holds(labels, &access.user))))
}

fn can_create(scope_type: &str, parent: Option<&str>) -> Result<bool> {
    let (model, caller) = (cache::model()?, identity::current()?);
    let kind = model.scopes.get(scope_type)?;
    match caller.rights(&model)? {
        Some(_) if matches!(caller, Identity::Impersonation { .. }) => Ok(false),
        Some(rights) => Ok(open_parent(&model, &rights, kind, parent)?.is_some()),
        None => Ok(caller.passes_every_check()),
    }
}

fn can_globally(permission: &str, labels: Option<Jsonb<'_>>) -> Result<bool> {
    Ok(match Verdict::reach(permission, crate::model::scope::GLOBAL)?.0 {
        Verdict::Within(reach) => reach.global.holds(labels.as_ref(), reach.actor()),
        other => matches!(other, Verdict::Everything),
    })
}

fn sees_every_row() -> Result<bool> {
    Ok(identity::current()?.passes_every_check())
}

export! {
    sees_every_row();
    can_create(scope_type, parent);
    can_globally(permission, labels);
}
