//! `rbac.index_search`: letting a condition that is not LEAKPROOF drive an index scan on a protected table.

use super::tags::Tag;
use super::{opclasses, restrict};
use crate::pg::planner::index::{Index, Path, Search};
use crate::pg::planner::table::{Restriction, Table};
use crate::pg::settings;

/// Fetching a row takes about as long as unpacking this many from a GIN index.
const ENTRIES_PER_FETCH: f64 = 128.0;

fn held_back(restrictions: Vec<Restriction>) -> Vec<Restriction> {
    restrictions.into_iter().filter(|restriction| restriction.is_held_back()).collect()
}

/// Runs before the planner estimates the query's own conditions on a table.
pub(super) fn estimate(table: Table) {
    let mut waiting = if settings::index_search() { held_back(table.restrictions()) } else { Vec::new() };
    waiting.retain(|restriction| {
        restriction.share().is_none()
            && restriction.condition().operation().as_ref().is_some_and(opclasses::may_estimate)
    });
    if !waiting.is_empty() && restrict::is_protected(table) {
        waiting.into_iter().for_each(Restriction::estimate_openly);
    }
}

/// Runs once the planner has made its own paths for a table.
pub fn add_paths(table: Table) {
    if !settings::index_search() || table.has_members() || table.is_empty() {
        return;
    }
    let waiting = held_back([table.restrictions(), table.join_restrictions()].concat());
    let operands: Vec<_> =
        waiting.iter().flat_map(|restriction| restriction.condition().operands()).collect();
    let is_wanted = |index: &Index| operands.iter().any(|operand| index.collation_of(*operand).is_some());
    if !table.indexes().iter().any(is_wanted) || !restrict::is_protected(table) {
        return;
    }
    let allowed =
        table.indexes().into_iter().filter(|index| index.families().into_iter().all(opclasses::is_allowed));
    // A plain scan tests its conditions again on the table's row, before the policies: whenever the index is unsure,
    // which a btree never is, and on a row that another transaction has just changed.
    let never_rechecks =
        |index: Index| index.is_btree() && !(index.has_expressions() && table.level.may_follow_updates());
    let indexes: Vec<_> =
        allowed.map(|index| if never_rechecks(index) { index } else { index.for_bitmaps() }).collect();
    table.unguarded_paths(&indexes).into_iter().filter_map(made_safe).for_each(Path::offer);
}

/// GIN unpacks a large tenant's whole entry to narrow down a rare word's few rows, which PostgreSQL's costs leave out.
fn is_costly(search: &Search) -> bool {
    let scopes = Some(search.restriction()).filter(|own| search.is_gin && Tag::is_on_scopes(own.condition()));
    scopes.and_then(Restriction::share).is_some_and(|share| share > ENTRIES_PER_FETCH * search.found / share)
}

/// `None` for a path that the planner has already, or that cannot be made safe.
fn made_safe(path: Path) -> Option<Path> {
    let mut searches = path.searches();
    searches.retain(|search| search.restriction().is_held_back());
    let may_ask = searches
        .iter()
        .all(|search| search.conditions().into_iter().all(|asked| opclasses::may_ask(search.family, asked)));
    match may_ask && !searches.is_empty() {
        // Without its recheck, a search guarantees nothing on a page where the bitmap is unsure.
        true if path.is_bitmap() => path
            .without_rechecks(is_costly)
            .filter(|_| !searches.iter().any(|search| search.implies_a_policy())),
        is_safe => is_safe.then_some(path),
    }
}
