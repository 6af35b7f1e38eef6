//! Estimating a join between two tables that each have a restriction of ours.
//!
//! The planner multiplies the two shares as if they were independent. But rows that join are nearly always of one tenant,
//! so a row that passes one restriction passes the other. A hand-written query would have only one of them.

use super::tags::Tag;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::join::Join;
use crate::pg::planner::table::Level;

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
