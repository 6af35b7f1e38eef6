//! Giving the planner, for each check on a table, the restriction that a person would have written for this caller.

use pgrx::pg_sys::{ANYELEMENTOID, ANYOID, BOOLOID, INT4OID, Oid, TEXTOID};

use super::check::{Check, calling, plain_probe};
use super::class::{Class, Column, Few, Pruning, Scopes, Site, Size, Values};
use super::tags::Tag;
use super::{proof, variants};
use crate::error::Result;
use crate::identity::running;
use crate::model::scope::{GLOBAL, IdKind};
use crate::pg::datum::{id_kind, label_kind};
use crate::pg::planner::expr::{Conditions, Expr, Junction};
use crate::pg::planner::table::Table;
use crate::pg::{lookup, session, snapshot};
use crate::store::catalog;
use crate::store::trust::Trust;

/// The columns of a table that the query sets equal to a value, or to one of a list, in a way that an index can use.
pub fn named_columns(table: Table) -> Vec<i16> {
    let operations = table.clauses().into_iter().flat_map(Conditions::get).filter_map(Expr::operation);
    let named = operations.filter_map(|operation| {
        table
            .column_number(operation.fixed_side()?)
            .filter(|_| operation.is_equality() && operation.is_leakproof())
    });
    named.collect()
}

/// Whether a condition has a check on this table's rows among its ANDs and ORs.
fn has_check_on(table: Table, condition: Expr) -> bool {
    condition.has_part(&|part| check_on(table, part).is_some())
}

fn check_on(table: Table, condition: Expr) -> Option<Check> {
    Check::of(condition).filter(|check| {
        let is_global = check.id.is_constant() && check.names[1].as_text().as_deref() == Some(GLOBAL);
        let is_own = match is_global {
            true => {
                !check.labels.is_empty() && check.labels.iter().all(|(_, value)| table.determines(*value))
            }
            false => table.determines(check.id),
        };
        is_own && check.names.iter().all(|name| name.is_fixed())
    })
}

/// Whether a policy of the table has a check, or what stands in for one.
pub(super) fn is_protected(table: Table) -> bool {
    let has_check = |table: Table| {
        let mut conditions = table.policies().into_iter().flat_map(Conditions::get);
        conditions.any(super::check::is_in)
    };
    table.lineage().any(has_check)
}

/// Runs when the planner first meets a table, before it has looked at the conditions on it.
pub fn restrict(table: Table) -> Result<()> {
    let policies = table.policies();
    let lists = [policies.clone(), table.clauses()].concat();
    let all = || lists.iter().flat_map(|list| list.get());
    let has_required = all().any(|condition| check_on(table, condition).is_some());
    if !has_required && !all().any(|condition| has_check_on(table, condition)) || !snapshot::is_set() {
        return Ok(());
    }
    let named = named_columns(table);
    // When the query names its rows, the check as it stands is best for every caller.
    if named.iter().any(|column| table.is_unique(*column)) || may_outgrow()? {
        return Ok(());
    }
    let is_coarse = !running::is_planning() || !catalog::is_updated()?;
    let mut work = Work { table, named, is_coarse, restricted: Vec::new(), is_in_policy: true };
    for (place, list) in lists.iter().enumerate().filter(|(_, list)| !list.get().is_empty()) {
        work.is_in_policy = place < policies.len();
        let rewritten = list.get().into_iter().map(|condition| match check_on(table, condition) {
            Some(check) => work.required(&check),
            // Beside a check that every row has to pass, another's restriction would count the same rows twice.
            None if has_required => Ok(condition),
            None => work.alternatives(condition),
        });
        list.set(rewritten.collect::<Result<Vec<_>>>()?);
    }
    Ok(())
}

/// Whether a condition may come to `key IS NOT NULL`, beside which a list of constants can prune too much.
fn may_lose_default_partition(table: Table, key: Expr) -> bool {
    let is_about_key_alone = |part: Expr| match &part.operands()[1..] {
        [] => false,
        operands => operands.iter().all(|operand| operand.column() == key.column()),
    };
    let mut conditions = [table.policies(), table.clauses()].concat().into_iter().flat_map(Conditions::get);
    (table.is_member() || conditions.any(|condition| condition.has_part(&is_about_key_alone)))
        && table.has_a_default_partition()
}

/// Whether the plan being made may have to serve the system, whom no list describes.
///
/// That can only be the plan that loads the library: it began before the hook was set, so it cannot be replaced. And it
/// has to be made inside another statement, such as a SQL function that plans all of its body and then sets the identity.
fn may_outgrow() -> Result<bool> {
    Ok(!running::is_planning()
        && session::is_inside_statement()
        && Trust::Admin.is_in(session::current_role())?)
}

struct Work {
    table: Table,
    named: Vec<i16>,
    is_coarse: bool,
    /// The ids that a required check has been given a restriction on.
    restricted: Vec<Expr>,
    /// Of the conditions at hand. The query's own may be about the NULLs that an outer join adds.
    is_in_policy: bool,
}

impl Work {
    fn required(&mut self, check: &Check) -> Result<Expr> {
        if self.restricted.contains(&check.id) { Ok(check.call) } else { self.rewrite(check, true) }
    }

    fn alternatives(&mut self, condition: Expr) -> Result<Expr> {
        match (condition.junction(), check_on(self.table, condition)) {
            (Some((by, parts)), _) if has_check_on(self.table, condition) => Ok(Expr::join(
                by,
                parts.into_iter().map(|part| self.alternatives(part)).collect::<Result<Vec<_>>>()?,
            )),
            (_, Some(check)) => self.rewrite(&check, false),
            _ => Ok(condition),
        }
    }

    fn column(&self, value: Expr, kind: fn(Oid) -> Option<IdKind>) -> Option<Column> {
        let of = value.compared_type();
        let kind = kind(of).filter(|_| self.table.determines(value))?;
        Some(Column { kind, is_boolean: of == BOOLOID, statistics: self.table.statistics_of(value) })
    }

    fn site(&self, check: &Check, is_required: bool) -> Option<Site> {
        let (table, [permission, scope_type]) = (self.table, check.names.map(Expr::as_text));
        let id = if check.id.is_constant() {
            None
        } else {
            Some(self.column(check.id.loose_column().unwrap_or(check.id), id_kind)?)
        };
        let labels = check
            .labels
            .iter()
            .filter_map(|(key, value)| Some((key.clone(), self.column(*value, label_kind)?)));
        let pruning = self.pruning(check.id);
        Some(Site {
            permission,
            scope_type: scope_type?,
            id,
            has_labels: check.has_labels,
            labels: labels.collect(),
            // It may name another tenant, whose shard is not to be asked.
            is_scope_named: pruning != Pruning::Remotely
                && table.column_number(check.id).is_some_and(|column| self.named.contains(&column)),
            may_omit: is_required && table.level.only_reads(),
            tracked_table: None,
            pruning,
            is_coarse: self.is_coarse,
        })
    }

    fn pruning(&self, id: Expr) -> Pruning {
        let (table, is_plain) = (self.table, !id.is_constant() && id.loose_column().is_none());
        let is_remote = is_plain && table.has_members() && lookup::has_foreign_member(table.id());
        match is_plain && table.is_partition_key(id) {
            _ if is_remote && !may_lose_default_partition(table, id) => Pruning::Remotely,
            true if variants::is_replanning() || may_lose_default_partition(table, id) => Pruning::AtRunTime,
            true => Pruning::AtPlanTime,
            false => Pruning::None,
        }
    }

    /// A condition that comes to the same as the check, for every caller of the present one's class.
    fn rewrite(&mut self, check: &Check, is_required: bool) -> Result<Expr> {
        let Some(mut site) = self.site(check, is_required) else { return Ok(check.call) };
        let mut class = site.class()?;
        // Only a global role gains by the proof, and any other caller's plan is none of theirs either way.
        if site.may_omit && matches!(class, Class::Some { plain: Scopes::Unlisted, .. }) {
            site.tracked_table = proof::tracked_table(self.table, check.id, &site.scope_type)?;
            class = site.class()?;
        }
        let writer = Writer { table: self.table, check };
        let condition = match &class {
            Class::Unknown => check.call,
            Class::Nothing => Expr::boolean(false),
            Class::Everything { in_scopes } => {
                let is_never_null = || {
                    self.is_in_policy
                        && self
                            .table
                            .column_number(check.id)
                            .is_some_and(|column| !self.table.may_be_null(column))
                };
                writer.everything(*in_scopes && !is_never_null())?
            }
            Class::Unread => Expr::join(Junction::And, [check.call, writer.scopes(true, None)?]),
            Class::Some { plain: Scopes::Listed(size), narrowed: Scopes::None, few: None, .. }
                if is_required =>
            {
                writer.exactly(*size)?
            }
            Class::Some { plain, narrowed, labels, few } => {
                let labels =
                    labels.iter().map(|(place, values)| writer.label(&site.labels[*place].0, *values));
                writer.some(*plain, *narrowed, labels.collect::<Result<_>>()?, few.as_ref())?
            }
        };
        if is_required
            && !matches!(
                class,
                Class::Unknown | Class::Everything { .. } | Class::Some { plain: Scopes::Unlisted, .. }
            )
        {
            self.restricted.push(check.id);
        }
        variants::assume(self.table.level.notes(), site, &class);
        Ok(condition)
    }
}

/// Writes the conditions for one check.
struct Writer<'a> {
    table: Table,
    check: &'a Check,
}

impl Writer<'_> {
    /// The column's own, unless only another has an index. Equality means the same under all that are deterministic.
    fn collation(&self, column: Expr) -> Oid {
        let own = column.collation();
        if own == Oid::INVALID {
            return own;
        }
        let indexed: Vec<Oid> =
            self.table.indexes().iter().filter_map(|index| index.collation_of(column)).collect();
        let other = indexed.iter().find(|other| **other != Oid::INVALID && lookup::is_deterministic(**other));
        other.filter(|_| !indexed.contains(&own)).copied().unwrap_or(own)
    }

    fn is_among(&self, column: Expr, values: Expr) -> Expr {
        column.equals(values, self.collation(column))
    }

    /// `column = one(names, detail)`, or `column = ANY (many(names, detail))`.
    fn compare(
        &self,
        column: Expr,
        [one, many]: [&std::ffi::CStr; 2],
        detail: Expr,
        size: Option<Size>,
    ) -> Result<Expr> {
        let (of, declared) =
            (column.compared_type(), [TEXTOID, TEXTOID, detail.declared_type(), ANYELEMENTOID]);
        let arguments = self.check.names.map(Expr::copy).into_iter().chain([detail, Expr::null(of)]);
        let values = match size.is_some_and(Size::is_one) {
            true => Tag::Only.on(calling(one, &declared, of, arguments)?),
            false => Tag::List.on(calling(many, &declared, lookup::array_type(of), arguments)?),
        };
        Ok(self.is_among(column, values))
    }

    fn scopes(&self, with_selectors: bool, size: Option<Size>) -> Result<Expr> {
        // Its indexes have its own equality, by which a list finds at least the rows that the check passes.
        self.compare(
            self.check.id.loose_column().unwrap_or(self.check.id),
            [c"scope_id", c"scope_ids"],
            Expr::boolean(with_selectors),
            size,
        )
    }

    fn label(&self, key: &str, values: Values) -> Result<Expr> {
        let Some((_, column)) = self.check.labels.iter().find(|(own, _)| own == key) else {
            return Ok(Expr::boolean(true));
        };
        match values {
            Values::Listed(size) => {
                self.compare(*column, [c"label_value", c"label_values"], Expr::text(key), Some(size))
            }
            Values::Is(true) => Ok(column.copy()),
            Values::Is(false) => Ok(column.negated()),
        }
    }

    /// The executor prunes partitions by `ARRAY[a, b]`, and not by an array that a function returns.
    fn few(&self, few: &Few) -> Result<Expr> {
        let (id, of) = (self.check.id, self.check.id.compared_type());
        let values = match few {
            Few::Ids(texts) => {
                match texts.iter().filter_map(|text| id_kind(of)?.read(text)).collect::<Vec<_>>()[..] {
                    [only] => Expr::id(only, of),
                    ref all => Tag::List.on(Expr::ids(all.iter().copied(), of)),
                }
            }
            Few::Places(places) => {
                let place = |at: i32| {
                    let rest = [Expr::integer(at), Expr::integer(*places), Expr::null(of)];
                    let declared = [TEXTOID, TEXTOID, INT4OID, INT4OID, ANYELEMENTOID];
                    calling(
                        c"scope_id_at",
                        &declared,
                        of,
                        self.check.names.map(Expr::copy).into_iter().chain(rest),
                    )
                };
                Tag::List.on(Expr::array(of, (0..*places).map(place).collect::<Result<Vec<_>>>()?))
            }
        };
        Ok(self.is_among(id, values))
    }

    fn everything(&self, hides_nulls: bool) -> Result<Expr> {
        let (table, id) = (self.table, self.check.id);
        // Without a column, it would become a step of its own in each partition's plan.
        let column = if table.has_members() || table.is_member() { id.copy() } else { Expr::null(BOOLOID) };
        let arguments = self.check.names.map(Expr::copy).into_iter().chain([column]);
        let guard = Tag::Guard.on(calling(c"sees_all", &[TEXTOID, TEXTOID, ANYOID], BOOLOID, arguments)?);
        Ok(Expr::join(Junction::And, [guard].into_iter().chain(hides_nulls.then(|| id.is_not_null()))))
    }

    /// The check stays until the plan shows it to be needless: see [`super::finish`].
    fn exactly(&self, size: Size) -> Result<Expr> {
        let probe = plain_probe(self.check.names, self.check.id)?;
        let probe = match lookup::is_deterministic(self.collation(self.check.id))
            && self.check.id.loose_column().is_none()
        {
            true => if size.is_one() { Tag::AsOnly } else { Tag::AsList }.on(probe),
            false => probe,
        };
        Ok(Expr::join(Junction::And, [probe, self.scopes(false, Some(size))?]))
    }

    fn some(&self, plain: Scopes, narrowed: Scopes, labels: Vec<Expr>, few: Option<&Few>) -> Result<Expr> {
        let (check, and) = (self.check, Junction::And);
        let within = |scopes: Scopes, with_selectors: bool| match scopes {
            Scopes::Listed(size) => self.scopes(with_selectors, Some(size)),
            other => Ok(Expr::boolean(other == Scopes::Unlisted)),
        };
        let restriction = match (plain, narrowed, few) {
            (Scopes::None, _, Some(few)) => Expr::join(and, [self.few(few)?].into_iter().chain(labels)),
            (_, _, Some(few)) => self.few(few)?,
            (_, Scopes::Listed(_), None) if labels.is_empty() => within(narrowed, true)?,
            _ => {
                let selected = Expr::join(and, [within(narrowed, true)?].into_iter().chain(labels));
                Expr::join(Junction::Or, [within(plain, false)?, selected])
            }
        };
        // Without the labels' columns, an index alone may answer the query.
        let needs_no_labels = narrowed == Scopes::None && check.has_labels;
        let probe = if needs_no_labels { plain_probe(check.names, check.id)? } else { check.call };
        Ok(Expr::join(and, [probe, restriction]))
    }
}
