//! Findings about the nodes of a Citus cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{ERROR, Examination};
use crate::admin::host_table::{HostTable, sql};
use crate::error::{Result, error, listing, quoted};
use crate::host::{distributed, policy};
use crate::pg::citus;
use crate::pg::datum::Relation;
use crate::pg::settings::SHORTEST_SECRET;
use crate::pg::spi::{identifier, literal};
use crate::store::changes;

/// How long a worker has to confirm what the coordinator had written when the doctor began.
const PATIENCE: Duration = Duration::from_secs(2);
const REPORT: &str = include_str!("node.sql");

/// What `node.sql` returns.
#[derive(Deserialize)]
struct Node {
    fingerprint: Option<String>,
    shown_length: usize,
    trust: BTreeMap<String, String>,
    /// The tables that checks read.
    needed: Vec<String>,
    /// Those of them that no subscription keeps up.
    unsubscribed: Vec<String>,
    /// How much of the coordinator's log it has applied. `None` while a subscription is not running.
    applied: Option<u64>,
}

/// A node's answer, or what went wrong.
type Answer<T> = std::result::Result<T, String>;

fn read<T: DeserializeOwned>(json: &str) -> Answer<T> {
    serde_json::from_str(json).map_err(|_| json.to_owned())
}

fn ask_here<T: DeserializeOwned>(query: &str) -> Result<T> {
    let json = sql(query, &[])?.pop().map(|row| row.text(0).to_owned()).unwrap_or_default();
    read(&json).map_err(|text| error!(State, "cannot read {text}"))
}

/// By each worker's name.
fn ask_workers<T: DeserializeOwned>(query: &str) -> Result<BTreeMap<String, Answer<T>>> {
    let rows = sql("SELECT nodename || ':' || nodeport, result FROM run_command_on_workers($1)", &[&query])?;
    Ok(rows.iter().map(|row| (row.text(0).to_owned(), read(row.text(1)))).collect())
}

/// The workers' reports, once they have applied what is written now or the time is up. Also how much is written.
fn await_workers() -> Result<(BTreeMap<String, Answer<Node>>, u64)> {
    const WRITTEN: &str =
        "SELECT CASE WHEN pg_is_in_recovery() THEN '0/0' ELSE pg_current_wal_flush_lsn() END - '0/0'";
    let (written, started) = (ask_here(WRITTEN)?, Instant::now());
    loop {
        let workers = ask_workers::<Node>(REPORT)?;
        let is_any_behind =
            workers.values().flatten().any(|node| node.applied.is_some_and(|applied| applied < written));
        if !is_any_behind || started.elapsed() >= PATIENCE {
            return Ok((workers, written));
        }
        sql("SELECT pg_sleep(0.05)", &[])?;
    }
}

/// Each worker and table whose rows are not the coordinator's. A subscription can run and still have missed changes.
/// Rows are compared in many parts. One counts only if it stood still here meanwhile, and differs every time.
fn differing(tables: &[String]) -> Result<BTreeSet<(String, String)>> {
    type Digests = BTreeMap<String, String>;
    let digests = |table: &String| {
        format!(
            "SELECT {} || ' ' || (row_hash & 4095), sum(row_hash)::text FROM rbac_internal.{} t, hash_record_extended(t, 0) row_hash GROUP BY 1",
            literal(table),
            identifier(table)
        )
    };
    let all = Vec::from_iter(tables.iter().map(digests)).join(" UNION ALL ");
    let query =
        format!("SELECT COALESCE(json_object_agg(part, digest), '{{}}') FROM ({all}) parts(part, digest)");
    let compare = || {
        let before: Digests = ask_here(&query)?;
        let (reports, written) = await_workers()?;
        let (workers, after, mut found) =
            (ask_workers::<Digests>(&query)?, ask_here::<Digests>(&query)?, BTreeSet::new());
        for (name, theirs) in workers {
            let report = reports.get(&name).and_then(|report| report.as_ref().ok());
            let Some(theirs) =
                theirs.ok().filter(|_| report.is_some_and(|node| node.applied >= Some(written)))
            else {
                continue;
            };
            let differs = |part: &&String| {
                before.get(*part) == after.get(*part) && before.get(*part) != theirs.get(*part)
            };
            found.extend(
                before.keys().chain(theirs.keys()).filter(differs).map(|part| (name.clone(), part.clone())),
            );
        }
        Ok(found)
    };
    // The workers cannot have what this transaction has written.
    let mut found = if changes::has_own(|_| true) { BTreeSet::new() } else { compare()? };
    for _ in 0..2 {
        if !found.is_empty() {
            // An asynchronous commit takes a moment to be sent.
            sql("SELECT pg_sleep(0.4)", &[])?;
            found = &found & &compare()?;
        }
    }
    Ok(found
        .into_iter()
        .filter_map(|(name, part)| Some((name, part.rsplit_once(' ')?.0.to_owned())))
        .collect())
}

/// The initial copy of a subscription fails on any row that is there already.
fn copy_afresh(own: &Node) -> String {
    let tables =
        Vec::from_iter(own.needed.iter().map(|table| format!("rbac_internal.{}", identifier(table))));
    format!(
        "DROP SUBSCRIPTION IF EXISTS <name>; TRUNCATE {}; CREATE SUBSCRIPTION <name> CONNECTION '<coordinator>' PUBLICATION pg_rbac; \
         -- on that worker, with the app stopped until this finding is gone",
        tables.join(", ")
    )
}

impl Examination<'_> {
    pub(super) fn workers(&mut self) -> Result<()> {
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
        let own: Node = ask_here(REPORT)?;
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
        let (workers, written) = await_workers()?;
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
        for (name, table) in if self.findings.is_empty() { differing(&own.needed)? } else { BTreeSet::new() }
        {
            let problem = format!(
                "its copy of rbac_internal.{table} is not the coordinator's, so it has missed changes"
            );
            self.note(&format!("worker {name}"), problem, &copy_afresh(&own));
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
                self.note(object, problem, &copy_afresh(own));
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
