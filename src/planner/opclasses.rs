//! The operator classes that may search among hidden rows.
//!
//! An index scan runs its class's functions on the keys of rows that the caller may not see. These classes' functions
//! have no side effects, and raise no error that depends on a stored key.

use pgrx::pg_sys::{self, Oid};

use crate::pg::lookup;
use crate::pg::planner::expr::{Expr, Operation};

/// A comparison of rows fails on a later field's type only if the earlier fields are equal.
const OF_ROWS: [&str; 2] = ["record_ops", "record_image_ops"];
const GIN: [&str; 4] = ["array_ops", "tsvector_ops", "jsonb_ops", "jsonb_path_ops"];
const GIST: [&str; 8] = [
    "range_ops",
    "multirange_ops",
    "tsvector_ops",
    "network_ops",
    "point_ops",
    "box_ops",
    "poly_ops",
    "circle_ops",
];
const SPGIST: [&str; 3] = ["text_ops", "range_ops", "network_ops"];
const EXTENSIONS: [&str; 4] = ["pg_trgm", "citext", "btree_gin", "btree_gist"];
/// These run nothing but the operator, or a comparison, on the sample.
const SAFE_ESTIMATORS: [u32; 11] = [
    pg_sys::F_EQSEL,
    pg_sys::F_SCALARLTSEL,
    pg_sys::F_SCALARLESEL,
    pg_sys::F_SCALARGTSEL,
    pg_sys::F_SCALARGESEL,
    pg_sys::F_LIKESEL,
    pg_sys::F_ICLIKESEL,
    pg_sys::F_MATCHINGSEL,
    pg_sys::F_TSMATCHSEL,
    pg_sys::F_ARRAYCONTSEL,
    pg_sys::F_NETWORKSEL,
];
/// The estimator of ranges also subtracts their bounds. For other types, numeric among them, that can fail.
const SAFE_RANGES: [Oid; 5] = [
    pg_sys::INT4RANGEOID,
    pg_sys::INT8RANGEOID,
    pg_sys::DATERANGEOID,
    pg_sys::TSRANGEOID,
    pg_sys::TSTZRANGEOID,
];

pub fn is_allowed(family: Oid) -> bool {
    let Some(family) = lookup::operator_family(family) else { return false };
    let name = family.name.as_str();
    match family.origin.as_deref() {
        Some("pg_catalog") => match family.method {
            pg_sys::BTREE_AM_OID | pg_sys::HASH_AM_OID => !OF_ROWS.contains(&name),
            pg_sys::GIN_AM_OID => GIN.contains(&name),
            pg_sys::GIST_AM_OID => GIST.contains(&name),
            pg_sys::SPGIST_AM_OID => SPGIST.contains(&name),
            pg_sys::BRIN_AM_OID => name.ends_with("_minmax_ops"),
            _ => false,
        },
        origin => origin.is_some_and(|extension| EXTENSIONS.contains(&extension)),
    }
}

/// Whether an index of an allowed family may be asked this. For points, it would work out in full whether each is in
/// a circle or a polygon, and that can overflow.
pub(super) fn may_ask(family: Oid, condition: Expr) -> bool {
    let shapes = [pg_sys::CIRCLEOID, pg_sys::POLYGONOID];
    !condition.operation().is_some_and(|operation| shapes.contains(&lookup::right_type(operation.operator)))
        || lookup::operator_family(family).is_some_and(|family| family.name != "point_ops")
}

/// Whether an operation may be estimated from statistics, which runs its operator on a sample of all rows' values.
pub(super) fn may_estimate(operation: &Operation) -> bool {
    let can_fail = match operation.function().to_u32() {
        pg_sys::F_TEXTREGEXEQ | pg_sys::F_TEXTICREGEXEQ => true,
        pg_sys::F_JSONB_PATH_EXISTS_OPR | pg_sys::F_JSONB_PATH_MATCH_OPR => true,
        // An escape at the end is only noticed by a text that matches up to there.
        pg_sys::F_TEXTLIKE | pg_sys::F_TEXTICLIKE => {
            operation.right.as_text().is_none_or(|pattern| pattern.ends_with('\\'))
        }
        _ => false,
    };
    !can_fail
        && has_safe_estimator(operation)
        && lookup::families_with(operation.operator).into_iter().any(is_allowed)
}

fn has_safe_estimator(operation: &Operation) -> bool {
    // A range of ranges is compared with one of its elements.
    let is_safe = |side: &Expr| SAFE_RANGES.contains(&side.compared_type());
    let is_other_range = |side: &Expr| !is_safe(side) && lookup::is_range(side.compared_type());
    let sides = [operation.left, operation.right];
    match operation.estimator().to_u32() {
        pg_sys::F_RANGESEL => sides.iter().any(is_safe) && !sides.iter().any(is_other_range),
        // Not every type of element can be compared, and that is only noticed on a stored array.
        other if other != pg_sys::F_ARRAYCONTSEL && lookup::is_array(operation.left.compared_type()) => false,
        other => SAFE_ESTIMATORS.contains(&other),
    }
}
