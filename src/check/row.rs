//! The per-row check: `can_in`, `can_in_tracked`, and what the planner makes of them.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag};

use super::labels::{JSON_POSITION, LabelArgument, RowLabels, Scalar};
use super::verdict::Verdict;
use crate::cache::reach::{IdBits, Reach};
use crate::cache::rights::Rights;
use crate::cache::{self, freshness, tree};
use crate::decide::access::Grant;
use crate::decide::condition::{Condition, Labels};
use crate::decide::delegation::Delegate;
use crate::error::{Result, error};
use crate::identity::{self, Identity};
use crate::model::Model;
use crate::model::scope::{Chain, Id, IdKind, ScopeType};
use crate::pg::call::{Argument, entry_point, export, raw_argument};
use crate::pg::report::boundary;
use crate::pg::{self, node};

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
    id: Scalar,
    labels: Vec<LabelArgument>,
    /// Whether it is called for the rows of a table with a constant permission. Only then is it part of one
    /// run of the executor, in which a STABLE function's inputs stand still.
    is_per_row: bool,
    /// Whole-number ids that pass whatever the labels, under `verdict`, once many rows have been probed.
    allowed: Option<Rc<IdBits>>,
    probes: usize,
}

/// After this many rows, a scan is likely to go on for long enough to repay making an [`IdBits`].
const MANY_ROWS: usize = 128;

impl Site {
    /// # Safety
    /// `fcinfo` is a current call of the check. With `has_columns`, key and value pairs follow the jsonb argument.
    #[cold]
    unsafe fn create(fcinfo: FunctionCallInfo, has_columns: bool) -> Result<*mut Self> {
        // SAFETY: `fn_expr` is null or the call's expression, and its arguments are expressions.
        unsafe {
            let function = (*fcinfo).flinfo;
            let call = node::cast::<pg_sys::FuncExpr>((*function).fn_expr, NodeTag::T_FuncExpr);
            let arguments =
                call.filter(|call| !call.funcvariadic).map(|call| node::items(call.args)).unwrap_or_default();
            let unusable = || error!(Invalid, "a scope's id must be of an integer type, uuid or text");
            let scalar = |position: usize| {
                arguments
                    .get(position)
                    .and_then(|node| Scalar::of(pg_sys::exprType(*node)))
                    .ok_or_else(unusable)
            };
            let mut labels = Vec::new();
            for position in
                (JSON_POSITION + 1..arguments.len().saturating_sub(1)).step_by(2).filter(|_| has_columns)
            {
                let key = node::constant_text(arguments[position])
                    .ok_or_else(|| error!(Invalid, "a label's key must be a constant"))?;
                let is_merged = (*arguments[JSON_POSITION]).type_ != NodeTag::T_Const;
                labels.push(LabelArgument {
                    key,
                    position: position + 1,
                    scalar: scalar(position + 1)?,
                    is_merged,
                });
            }
            let id = scalar(ID_POSITION)?;
            let is_per_row =
                arguments[..ID_POSITION].iter().all(|argument| (**argument).type_ == NodeTag::T_Const)
                    && arguments[ID_POSITION..].iter().any(|argument| {
                        (**argument).type_ == NodeTag::T_Var || pg_sys::contain_var_clause(*argument)
                    });
            let site = Self {
                generation: 0,
                verdict: Verdict::Nothing,
                kind: None,
                converts: false,
                id,
                labels,
                is_per_row,
                allowed: None,
                probes: 0,
            };
            (*function).fn_extra = pg::tie_to_context((*function).fn_mcxt, site).cast();
            Ok((*function).fn_extra.cast())
        }
    }

    /// # Safety
    /// `fcinfo` is a current call of this site.
    unsafe fn refresh(&mut self, fcinfo: FunctionCallInfo) -> Result<()> {
        // SAFETY: every form starts with these two text arguments.
        let (permission, scope_type): (&str, &str) =
            unsafe { (Argument::read(fcinfo, 0, "permission")?, Argument::read(fcinfo, 1, "scope_type")?) };
        (self.generation, self.allowed) = (0, None);
        (self.verdict, self.kind) = Verdict::reach(permission, scope_type)?;
        self.converts = match (self.id, self.kind) {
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

    /// # Safety
    /// As for [`Site::refresh`].
    #[inline(always)]
    unsafe fn allows(&mut self, fcinfo: FunctionCallInfo) -> Result<bool> {
        let reach = match &self.verdict {
            Verdict::Within(reach) => reach,
            other => return Ok(matches!(other, Verdict::Everything)),
        };
        // SAFETY: the site was made from this call's own expression.
        let (id, labels) = unsafe {
            (raw_argument(fcinfo, ID_POSITION).and_then(|id| self.id.id(id)), || {
                RowLabels::of(fcinfo, &self.labels)
            })
        };
        let Some(id) = id else { return Ok(false) };
        let judge = |condition: &Condition| match condition {
            Condition::When(_) => condition.holds(labels().as_ref(), reach.actor()),
            settled => settled.is_always(),
        };
        if self.converts {
            return Ok(judge(&self.converted(reach, id)?));
        }
        reach.if_known(id, judge).map_or_else(|| reach.condition(id).map(|on| judge(&on)), Ok)
    }

    /// The answer for an id that needs neither a look-up nor the row's labels.
    ///
    /// # Safety
    /// `id` is the argument of a current call of this site.
    #[inline(never)]
    unsafe fn probe(&mut self, id: Datum) -> Option<bool> {
        let reach = match &self.verdict {
            Verdict::Within(reach) if !self.converts => reach,
            Verdict::Within(_) => return None,
            other => return Some(matches!(other, Verdict::Everything)),
        };
        self.probes += 1;
        if self.allowed.is_none() && self.probes.is_multiple_of(MANY_ROWS) {
            self.allowed = reach.bits();
        }
        // SAFETY: the caller's promise.
        reach.settled(unsafe { self.id.raw_id(id) }?)
    }

    fn converted(&self, reach: &Reach, id: Id<'_>) -> Result<Condition> {
        let Some(kind) = self.kind else { return Ok(reach.global.clone()) };
        kind.read(&id.to_string()).map_or(Ok(Condition::Never), |id| reach.condition(id))
    }
}

/// # Safety
/// As for [`Site::create`].
#[inline(always)]
unsafe fn check(fcinfo: FunctionCallInfo, has_columns: bool) -> Result<bool> {
    // SAFETY: `fn_extra` is null or this call's site, and the check does not call itself.
    unsafe {
        let mut site = (*(*fcinfo).flinfo).fn_extra.cast::<Site>();
        if site.is_null() {
            site = Site::create(fcinfo, has_columns)?;
        }
        if (*site).generation != freshness::generation() {
            (*site).refresh(fcinfo)?;
        }
        (*site).allows(fcinfo)
    }
}

/// The answer for most rows of a long scan. It cannot fail, and calls nothing of PostgreSQL's.
///
/// # Safety
/// `fcinfo` is a current call of the check.
#[inline(always)]
unsafe fn known_answer(fcinfo: FunctionCallInfo) -> Option<bool> {
    // SAFETY: `fn_extra` is null or this call's site, which was made from this call's own expression.
    unsafe {
        let site = (*(*fcinfo).flinfo)
            .fn_extra
            .cast::<Site>()
            .as_mut()
            .filter(|site| site.generation == freshness::generation())?;
        let id = raw_argument(fcinfo, ID_POSITION)?;
        if site.allowed.as_ref().zip(site.id.integer(id)).is_some_and(|(bits, id)| bits.contains(id)) {
            return Some(true);
        }
        site.probe(id)
    }
}

/// # Safety
/// As for [`Site::create`], and the caller is the entry point.
#[inline(never)]
unsafe fn check_in_full(fcinfo: FunctionCallInfo, has_columns: bool) -> bool {
    // SAFETY: the caller's promise.
    unsafe { boundary(|| check(fcinfo, has_columns)) }
}

entry_point!(can_in, |fcinfo| Datum::from(
    known_answer(fcinfo).unwrap_or_else(|| check_in_full(fcinfo, false))
));
entry_point!(can_in_columns, |fcinfo| Datum::from(
    known_answer(fcinfo).unwrap_or_else(|| check_in_full(fcinfo, true))
));
entry_point!(can_in_tracked, |fcinfo| Datum::from(boundary(|| Ok(
    check(fcinfo, false)? || allows_new_row(fcinfo)?
))));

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
///
/// # Safety
/// `fcinfo` is a current call of `can_in_tracked`.
unsafe fn allows_new_row(fcinfo: FunctionCallInfo) -> Result<bool> {
    // SAFETY: the arguments are read as they are declared.
    let (permission, scope_type, parent, labels): (&str, &str, Option<&str>, _) = unsafe {
        if raw_argument(fcinfo, 5)
            .is_none_or(|address| (*address.cast_mut_ptr::<pg_sys::ItemPointerData>()).ip_posid != 0)
        {
            return Ok(false);
        }
        (
            Argument::read(fcinfo, 0, "")?,
            Argument::read(fcinfo, 1, "")?,
            Argument::read(fcinfo, 4, "")?,
            RowLabels::of(fcinfo, &[]),
        )
    };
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

fn can_globally(permission: &str, labels: Option<pg::jsonb::Jsonb<'_>>) -> Result<bool> {
    Ok(match Verdict::reach(permission, crate::model::scope::GLOBAL)?.0 {
        Verdict::Within(reach) => reach.global.holds(labels.as_ref(), reach.actor()),
        other => matches!(other, Verdict::Everything),
    })
}

export! {
    can_create(scope_type, parent);
    can_globally(permission, labels);
}
