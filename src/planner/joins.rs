//! Estimating a join between two tables that each have a restriction of ours.
//!
//! The planner multiplies the two shares as if they were independent. But rows that join are nearly always of one tenant,
//! so a row that passes one restriction passes the other. A hand-written query would have only one of them.

use super::tags::Tag;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::index::{Path, Search};
use crate::pg::planner::join::Join;
use crate::pg::planner::table::{Level, Table};

/// The share of its table's rows that our restriction passes, and whether the column is unique there.
fn side(level: Level, column: Expr) -> Option<(f64, bool)> {
    let (position, number) = column.column()?;
    let table = level.table(position)?;
    let ours =
        table.requirements().into_iter().filter(|restriction| Tag::is_on_scopes(restriction.condition()));
    let share = ours.filter_map(|restriction| restriction.share()).reduce(f64::min)?;
    Some((share, table.is_unique(number)))
}

pub fn correct_rows(join: Join) {
    let needless =
        join.comparisons().into_iter().filter(|comparison| comparison.is_equality()).find_map(|equality| {
            Some(match (side(join.level, equality.left)?, side(join.level, equality.right)?) {
                // Each row on the other side points at one on this.
                ((share, true), (_, false)) | ((_, false), (share, true)) => share,
                ((left, _), (right, _)) => left.max(right),
            })
        });
    let (Some(share), [outer, inner]) = (needless.filter(|share| *share > 0.0), join.rows_of_sides()) else {
        return;
    };
    if join.rows() >= 1.0 {
        // An estimate of one row may stand for far less, so it is not scaled beyond a join on a key.
        let most = if join.rows() <= 1.0 { outer.max(inner) } else { outer * inner };
        join.set_rows((join.rows() / share).min(most).max(1.0));
    }
}

/// For the same reason, our restriction takes nothing away from the rows that such a join looks up. The planner would
/// search for it again with each outer row, and intersect the two. It gets the join's own search in place of that.
pub fn correct_paths(table: Table) {
    let is_ours = |search: &Search| Tag::is_on_scopes(search.restriction().condition());
    let is_within_a_tenant = |search: &Search| {
        let equality = search.restriction().condition().operation().filter(|it| it.is_equality());
        equality
            .is_some_and(|it| [it.left, it.right].iter().all(|column| side(table.level, *column).is_some()))
    };
    let replacement = |whole: Path| {
        let mut parts = whole.intersected();
        let count = parts.len();
        parts.retain(|part| !part.searches().iter().all(is_ours));
        let &[own] = parts.as_slice() else { return None };
        (count > 1 && own.can_replace(whole) && own.searches().iter().any(is_within_a_tenant))
            .then_some((whole, own))
    };
    let replaced: Vec<_> = table.inner_bitmaps().into_iter().filter_map(replacement).collect();
    // Offering a path frees those that it beats, so all are taken back first.
    replaced.iter().for_each(|(whole, _)| whole.withdraw());
    replaced.iter().for_each(|(_, own)| own.offer());
}
