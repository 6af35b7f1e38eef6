//! Findings about the nodes of a Citus cluster.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::Deserialize;

use super::{ERROR, Examination};
use crate::admin::host_table::{HostTable, sql};
use crate::error::{Result, listing, quoted};
use crate::host::{distributed, policy};
use crate::pg::citus;
use crate::pg::datum::Relation;
use crate::pg::settings::SHORTEST_SECRET;
use crate::pg::spi::{identifier, literal};

/// How long a worker has to confirm what the coordinator had written when the doctor began.
const PATIENCE: Duration = Duration::from_secs(2);
const REPORT: &str = include_str!("node.sql");

/// What `node.sql` returns.
#[derive(Deserialize)]
struct Node {
    fingerprint: Option<String>,
    shown_length: usize,
    trust: BTreeMap<String, String>,
    /// The tables that checks read, and that no subscription keeps up.
    unsubscribed: Vec<String>,
    /// How much of the coordinator's log it has applied. `None` while a subscription is not running.
    applied: Option<u64>,
}

fn read(report: &str) -> std::result::Result<Node, String> {
    serde_json::from_str(report).map_err(|_| report.to_owned())
}

/// Each worker's name, with its report or what went wrong.
fn ask_workers() -> Result<Vec<(String, std::result::Result<Node, String>)>> {
    let rows = sql("SELECT nodename || ':' || nodeport, result FROM run_command_on_workers($1)", &[&REPORT])?;
    Ok(rows.iter().map(|row| (row.text(0).to_owned(), read(row.text(1)))).collect())
}

impl Examination<'_> {
    pub(super) fn workers(&mut self) -> Result<()> {
        const WRITTEN: &str = "
            SELECT CASE WHEN pg_is_in_recovery() THEN '0/0' ELSE pg_current_wal_flush_lsn() END - '0/0'";
        if !citus::is_in_use() || citus::is_worker_node() {
            return Ok(());
        }
        for table in sql(distributed::RESTRICTED, &[])?.iter().map(|row| Relation(row.oid(0))) {
            for policy in distributed::restrictive_policies(table)? {
                let table = HostTable::get(table)?;
                let problem =
                    format!("restrictive policy {} is a permissive one on the shards", quoted(&policy));
                self.find(
                    ERROR,
                    &table,
                    problem,
                    &format!("DROP POLICY {} ON {};", identifier(&policy), table.name),
                );
            }
        }
        if !policy::tables_with_checks()?.iter().any(|table| citus::manages(table.0)) {
            return Ok(());
        }
        let value =
            |query: &str| Ok(sql(query, &[])?.pop().map(|row| row.text(0).to_owned()).unwrap_or_default());
        let own = read(&value(REPORT)?).map_err(|text| crate::error::error!(State, "cannot read {text}"))?;
        if own.fingerprint.is_none() {
            let fix = format!(
                "-- in postgresql.conf on every node, add pg_rbac to shared_preload_libraries, set rbac.cluster_secret to {SHORTEST_SECRET} or more new random characters, and restart"
            );
            self.note(
                "setting rbac.cluster_secret",
                "there is none, so no identity reaches the shards".to_owned(),
                &fix,
            );
        }
        let (written, started) = (value(WRITTEN)?.parse().unwrap_or(0), Instant::now());
        let is_behind = |node: &Node| node.applied.is_some_and(|applied| applied < written);
        let mut workers = ask_workers()?;
        while workers.iter().any(|(_, node)| node.as_ref().is_ok_and(is_behind))
            && started.elapsed() < PATIENCE
        {
            sql("SELECT pg_sleep(0.05)", &[])?;
            workers = ask_workers()?;
        }
        for (name, node) in workers {
            let object = format!("worker {name}");
            match node {
                Ok(node) => self.worker(&object, &node, &own, written),
                Err(cause) => self.note(
                    &object,
                    format!("it cannot be examined: {cause}"),
                    "SELECT * FROM citus_check_cluster_node_health();",
                ),
            }
        }
        Ok(())
    }

    fn note(&mut self, object: &str, problem: String, fix: &str) {
        self.findings.push((ERROR.to_owned(), object.to_owned(), problem, fix.to_owned()));
    }

    fn worker(&mut self, object: &str, node: &Node, own: &Node, written: u64) {
        const SUBSCRIPTIONS: &str =
            "SELECT * FROM pg_stat_subscription; -- on that worker, whose log has any error";
        if own.fingerprint.is_some() && node.fingerprint != own.fingerprint {
            let fix = "-- in its postgresql.conf, add pg_rbac to shared_preload_libraries, copy rbac.cluster_secret, and restart";
            self.note(
                object,
                "it lacks the coordinator's rbac.cluster_secret, so no identity reaches it".to_owned(),
                fix,
            );
        }
        if node.shown_length > own.shown_length {
            let problem = "its track_activity_query_size is above the coordinator's, so pg_stat_activity shows signed identities";
            let fix = format!(
                "ALTER SYSTEM SET track_activity_query_size = {}; -- on that worker, then restart it",
                own.shown_length
            );
            self.note(object, problem.to_owned(), &fix);
        }
        match node.applied {
            _ if !node.unsubscribed.is_empty() => {
                let problem =
                    format!("it lacks the state: no subscription has copied {}", listing(&node.unsubscribed));
                let fix = "CREATE SUBSCRIPTION <name> CONNECTION '<coordinator>' PUBLICATION pg_rbac; -- on that worker";
                self.note(object, problem, fix);
            }
            None => self.note(
                object,
                "its subscription is not running, so it misses revocations".to_owned(),
                SUBSCRIPTIONS,
            ),
            Some(applied) if applied < written => {
                let problem = format!(
                    "it lags by more than {} seconds, so revocations arrive late",
                    PATIENCE.as_secs()
                );
                self.note(object, problem, SUBSCRIPTIONS);
            }
            Some(_) => {}
        }
        for role in own
            .trust
            .keys()
            .chain(node.trust.keys())
            .filter(|role| own.trust.get(*role) != node.trust.get(*role))
        {
            let name = literal(&identifier(role));
            let (problem, call) = match own.trust.get(role) {
                Some(level) => (
                    format!("it does not trust {role} as {level}"),
                    format!("SELECT rbac.trust({name}, '{level}')"),
                ),
                None => (
                    format!("it trusts {role}, and the coordinator does not"),
                    format!("SELECT rbac.distrust({name})"),
                ),
            };
            self.note(object, problem, &format!("SELECT * FROM run_command_on_workers({});", literal(&call)));
        }
    }
}
