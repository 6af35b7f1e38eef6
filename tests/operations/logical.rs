//! Logical replication, set up as docs/operations.md says.

use crate::fixture::{Fixture, LOCAL_TABLES, NOTES, tables};
use crate::support::{Cluster, Conn, Db, literal, wait_until};
use crate::{backup, changes};

const PUBLISHED: &str = "rbac_internal.model, rbac_internal.scopes, rbac_internal.bindings, rbac_internal.users, \
    rbac_internal.groups, rbac_internal.memberships, rbac_internal.tenant_roles, rbac_internal.keys, \
    rbac_internal.invitations, rbac_internal.impersonations, rbac_internal.audit, \
    rbac_internal.restrictions, rbac_internal.issuers";

/// These name the tables and types of one database.
const UNPUBLISHED: [&str; 2] = ["rbac_internal.attachments", "rbac_internal.role_types"];

struct Pair {
    source: Db,
    target: Db,
    fixture: Fixture,
    /// A connection to the subscriber that has cached the empty state.
    reader: Conn,
    _servers: [Cluster; 2],
}

impl Pair {
    fn new(published: &str) -> Self {
        let servers = [Cluster::new(), Cluster::new()];
        let (source, target) = (servers[0].db(), servers[1].empty_db());
        let fixture = Fixture::load(&source);
        source.root().run("CREATE TABLE heartbeats (id serial PRIMARY KEY)");
        backup::copy(&source, &["--schema-only"], &target, None);
        source.root().run(&format!("CREATE PUBLICATION app FOR {published}"));

        let mut reader = target.connect("app");
        reader.as_user("alice", |c| c.fails("SELECT rbac.can('note.read', 'org/1')", "42704"));

        // Since 16, rows are applied as each table's owner by default, who is under row-level security.
        let option = if cfg!(feature = "pg15") { "" } else { ", run_as_owner" };
        let mut root = target.root();
        root.run(&format!(
            "CREATE SUBSCRIPTION app CONNECTION {} PUBLICATION app WITH (disable_on_error{option})",
            literal(&source.conninfo())
        ));
        wait_until("every table is synchronized", || {
            assert!(root.is("SELECT subenabled FROM pg_subscription"), "{}", servers[1].log());
            root.is("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
        });
        Self { source, target, fixture, reader, _servers: servers }
    }
}

fn catch_up(source: &Db, target: &Db) {
    let id = source.root().value("INSERT INTO heartbeats DEFAULT VALUES RETURNING id");
    let mut root = target.root();
    wait_until("the subscriber has caught up", || {
        root.is(&format!("SELECT count(*) = 1 FROM heartbeats WHERE id = {id}"))
    });
}

#[test]
fn a_subscriber_follows_every_kind_of_change() {
    let published = format!(r#"TABLES IN SCHEMA public, "The App", TABLE {PUBLISHED}"#);
    let Pair { source, target, fixture, reader, .. } = &mut Pair::new(&published);
    changes::assert_followed(fixture, source, reader, || catch_up(source, target));

    source.root().run("SELECT rbac.prune_audit(now())");
    catch_up(source, target);
    assert_eq!(target.root().rows("SELECT action FROM rbac.audit_log"), ["prune_audit"]);

    // With its own call of protect, the subscriber covers the partitions that it is given later.
    target.connect("migrator").run(
        "SELECT rbac.protect('events', 'event', 'org', 'org_id');
         CREATE TABLE events_2026 PARTITION OF events FOR VALUES IN (2026)",
    );
    assert!(target.root().is("SELECT relforcerowsecurity FROM pg_class WHERE relname = 'events_2026'"));
    source.root().run("SELECT rbac.remove_member('bob', 'org/1')");
    catch_up(source, target);
    assert!(reader.as_user("bob", |c| c.rows(NOTES)).is_empty());
}

#[test]
fn a_publication_of_all_tables_keeps_the_subscriber_fresh_too() {
    let Pair { source, target, reader, .. } = &mut Pair::new("ALL TABLES");
    assert_eq!(reader.as_user("dave", |c| c.rows(NOTES)), ["3"]);
    source.root().run("SELECT rbac.revoke_role('dave', 'viewer', 'org/2')");
    catch_up(source, target);
    assert!(reader.as_user("dave", |c| c.rows(NOTES)).is_empty());
    assert_eq!(reader.as_user("carol", |c| c.rows(NOTES)), ["3"]);
}

#[test]
fn the_documented_publication_names_every_table_that_a_subscriber_needs() {
    let page = std::fs::read_to_string("docs/operations.md").unwrap();
    assert!(page.split_whitespace().collect::<Vec<_>>().join(" ").contains(PUBLISHED));
    let mut listed: Vec<&str> = PUBLISHED.split(", ").chain(UNPUBLISHED).chain(LOCAL_TABLES).collect();
    let mut present = tables(&mut Db::new().root());
    listed.sort_unstable();
    present.sort_unstable();
    assert_eq!(listed, present);
}

#[test]
fn doctor_finds_a_publication_that_has_the_bindings_without_the_restrictions() {
    let db = Db::new();
    let (mut root, fixes) = (db.root(), "SELECT fix FROM rbac.doctor() WHERE object = 'publication app'");
    root.run("CREATE PUBLICATION app FOR TABLE rbac_internal.bindings");
    let fix = root.value(fixes);
    root.run(&fix);
    assert_eq!(root.rows(fixes), [""; 0]);
}
