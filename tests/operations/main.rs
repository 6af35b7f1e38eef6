//! Nothing is lost or leaked by a backup, a replica, a crash or an upgrade.

#[path = "../support/mod.rs"]
mod support;

mod backup;
mod changes;
mod citus;
mod crash;
mod encodings;
mod fixture;
mod foreign_shards;
mod logical;
// No newer major version exists to upgrade 18 to.
#[cfg(not(feature = "pg18"))]
mod pg_upgrade;
mod prepared;
mod released;
mod removal;
mod standby;
mod surface;
mod upgrades;

use std::collections::BTreeSet;

/// The lines that only one side has, marked `-` and `+`.
fn differences(before: &[String], after: &[String]) -> Vec<String> {
    let (before, after) = (BTreeSet::from_iter(before), BTreeSet::from_iter(after));
    let lost = before.difference(&after).map(|line| format!("- {line}"));
    lost.chain(after.difference(&before).map(|line| format!("+ {line}"))).collect()
}

#[track_caller]
fn assert_same(what: &str, before: &[String], after: &[String]) {
    let found = differences(before, after);
    assert!(found.is_empty(), "{what}:\n{}", found.join("\n"));
    assert_eq!(before.len(), after.len(), "{what}: a line is repeated");
}
