//! Findings that someone has looked at and let stand.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Finding;
use crate::admin::Change;
use crate::admin::host_table::sql;
use crate::error::{Result, error, quoted};
use crate::store::{notes, token};

const PREFIX: &str = "accepted ";

/// This struct is a stored format.
#[derive(Serialize, Deserialize)]
struct Accepted {
    object: String,
    problem: String,
    reason: String,
    /// What [`shape`] gave at the time.
    shape: String,
}

/// A hash of what decides what an object holds and who reads it. It has no ids in it, so a restore keeps it.
fn shape(object: &str) -> Result<String> {
    const PARTS: &str = "
        WITH it AS (SELECT * FROM pg_class WHERE oid = to_regclass($1))
        SELECT part COLLATE \"C\" FROM it, LATERAL (
            SELECT concat_ws(' ', attname, atttypid::regtype) FROM pg_attribute WHERE attrelid = it.oid AND attnum > 0 AND NOT attisdropped
            UNION SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = it.oid AND contype = 'f'
            UNION SELECT concat_ws(' ', polname, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)) FROM pg_policy WHERE polrelid = it.oid
            UNION SELECT concat_ws(' ', grantee::regrole, privilege_type) FROM aclexplode(relacl) WHERE grantee <> relowner
            UNION SELECT concat_ws(' ', attname, grantee::regrole, privilege_type) FROM pg_attribute, aclexplode(attacl) WHERE attrelid = it.oid
            UNION SELECT pg_get_viewdef(it.oid)) parts(part)
        ORDER BY 1";
    let name = ["table ", "view ", "materialized view "].iter().find_map(|kind| object.strip_prefix(kind));
    let parts = name.map_or(Ok(Vec::new()), |name| sql(PARTS, &[&name]))?;
    Ok(token::hash(&json!(parts.iter().map(|row| row.get(0)).collect::<Vec<_>>()).to_string()))
}

/// Leaves out those that stand accepted, or shows each with its reason in place of its fix.
pub fn sift(findings: Vec<Finding>, shows_them: bool) -> Result<Vec<Finding>> {
    let (all, mut left) = (notes::all::<Accepted>(PREFIX)?, Vec::new());
    for finding in findings {
        match all.iter().find(|it| it.object == finding.1 && it.problem == finding.2) {
            Some(it) if it.shape == shape(&it.object)? => {
                left.extend(
                    shows_them.then(|| ("accepted".to_owned(), finding.1, finding.2, it.reason.clone())),
                );
            }
            _ => left.push(finding),
        }
    }
    Ok(left)
}

impl Change<'_> {
    /// Accepts an object's findings, or only the one with that `problem`. With no reason, it takes that back.
    pub fn accept_findings(&self, object: &str, reason: Option<&str>, problem: Option<&str>) -> Result<i32> {
        if reason.is_some_and(|reason| reason.trim().is_empty()) {
            return Err(error!(Invalid, "a finding is accepted only with a reason"));
        }
        let mut known: Vec<_> = match reason {
            Some(_) => {
                super::examine()?.into_iter().map(|(_, object, problem, _)| (object, problem)).collect()
            }
            None => notes::all::<Accepted>(PREFIX)?.into_iter().map(|it| (it.object, it.problem)).collect(),
        };
        known.retain(|(own, its)| own == object && problem.is_none_or(|problem| problem == its));
        if known.is_empty() && reason.is_some() {
            return Err(error!(Invalid, "rbac.doctor has no such finding about {}", quoted(object))
                .hint("Give the object, and perhaps the problem, as it prints them."));
        }
        let (shape, mut count) = (shape(object)?, 0);
        for (object, problem) in known {
            let key = format!("{PREFIX}{}", token::hash(&format!("{object}\0{problem}")));
            self.log_globally(Some(&object), None, Some(json!({"problem": problem, "reason": reason})))?;
            let accepted = reason.map(|reason| Accepted {
                object,
                problem,
                reason: reason.to_owned(),
                shape: shape.clone(),
            });
            notes::set(self.latest, &key, accepted.as_ref())?;
            count += 1;
        }
        Ok(count)
    }
}
