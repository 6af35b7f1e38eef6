//! How many rows our conditions pass.
//!
//! PostgreSQL would get a list's share right by itself, by calling the function and looking each value up, but that
//! takes milliseconds for a long list. So each list comes after a check, which it asks us about, and that is when we work
//! the share out for it. The check itself passes every row that its restriction does.

use std::rc::Rc;

use super::frequencies::Frequencies;
use super::search;
use super::tags::Tag;
use crate::cache::reach::Reach;
use crate::check::row::ID_POSITION;
use crate::check::verdict::Verdict;
use crate::error::{Kind, Result};
use crate::pg::planner::expr::Expr;
use crate::pg::planner::table::{Level, Restriction, Table};
use crate::pg::snapshot;

/// The length that is assumed for a list whose grants have not been read.
const UNREAD: usize = 16;
/// What the check costs that a filter has in place of a list.
const PROBE_OPERATORS: f64 = 2.0;

/// The planner is asking about one of our calls. Its arguments start as a check's do.
pub fn share(level: Level, arguments: &[Expr]) -> Result<f64> {
    let table = arguments.iter().find_map(|argument| level.table(argument.column()?.0));
    let tables = table
        .map_or_else(|| level.tables().filter(|table| !table.is_member()).collect(), |table| vec![table]);
    for table in tables.into_iter().filter(|_| snapshot::is_set()) {
        for restriction in
            table.restrictions().into_iter().filter(|restriction| restriction.share().is_none())
        {
            estimate(table, restriction, arguments)?;
        }
        search::estimate(table);
    }
    Ok(1.0)
}

fn estimate(table: Table, restriction: Restriction, check: &[Expr]) -> Result<()> {
    let tag = Tag::of(restriction.condition());
    if matches!(tag, Some(Tag::AsList | Tag::AsOnly)) {
        // Either it or what is beside it will be left out, and the other counts for both.
        restriction.set_estimates(1.0, 0.0);
    }
    let Some(operation) = restriction.condition().operation() else { return Ok(()) };
    if tag == Some(Tag::List) {
        let first = operation.right.elements().and_then(|elements| elements.first().copied());
        let list = first.unwrap_or(operation.right).call().map(|call| call.arguments).unwrap_or_default();
        // A list of labels has a key here, and is short.
        if let Some(with_selectors) =
            list.get(2).and_then(|detail| detail.as_boolean()).or(first.map(|_| true))
        {
            let (length, share) = measure(table, operation.left, reach(&list)?, with_selectors)?;
            restriction.set_estimates(share, if with_selectors { 0.0 } else { PROBE_OPERATORS });
            restriction.set_list_length(length);
            table.cost_lists_by_length();
        }
    } else if let Some(id) = operation
        .fixed_side()
        .filter(|side| check.get(ID_POSITION).is_some_and(|id| id.column() == side.column()))
        && id.column().is_some()
        && !(operation.is_any || operation.left.is_constant() || operation.right.is_constant())
        && operation.is_equality()
        && let Some(reach) = reach(check)?.filter(|reach| reach.is_read())
        && reach.outline()?.is_single
    {
        // If the query has `column = $1` too, the planner may keep that in place of ours. They are the same scope.
        restriction.set_estimates(measure(table, id, Some(reach), true)?.1, 1.0);
    }
    Ok(())
}

/// For arguments that start with a permission and a scope type.
fn reach(arguments: &[Expr]) -> Result<Option<Rc<Reach>>> {
    let (Some(permission), Some(scope_type)) = (arguments[0].as_text(), arguments[1].as_text()) else {
        return Ok(None);
    };
    match Verdict::reach(&permission, &scope_type) {
        Ok((Verdict::Within(reach), _)) => Ok(Some(reach)),
        Err(cause) if !matches!(cause.kind, Kind::Unknown | Kind::Syntax) => Err(cause),
        _ => Ok(None),
    }
}

/// The length of the caller's list, and the share of rows that it has.
fn measure(
    table: Table,
    column: Expr,
    reach: Option<Rc<Reach>>,
    with_selectors: bool,
) -> Result<(usize, f64)> {
    let (mut length, mut share) = (if reach.is_some() { UNREAD } else { 1 }, None);
    if let Some(reach) = reach.filter(|reach| reach.is_read()) {
        let frequencies = table.statistics_of(column).and_then(Frequencies::of);
        length = 0;
        reach.each_id(usize::MAX, |id, is_plain| {
            if is_plain || with_selectors {
                length += 1;
                share = frequencies.as_ref().map(|known| share.unwrap_or(0.0) + known.share(id));
            }
        })?;
    }
    Ok((length, share.unwrap_or_else(|| length as f64 / table.distinct_values(column))))
}
