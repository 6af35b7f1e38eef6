//! `impact`.

use crate::fixture::{App, MODEL, model_with, with_roles};
use crate::support::literal;

fn impact(t: &mut App, model: &str) -> Vec<String> {
    t.root.rows(&format!("SELECT * FROM rbac.impact({}) ORDER BY 1, 2, 3, 4", literal(model)))
}

#[test]
fn it_says_who_gains_and_loses_at_the_highest_scope_and_changes_nothing() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_role('vic', 'viewer', 'project/11'), rbac.grant_role('pam', 'viewer', 'project/21'),
                rbac.create_role('own', 'org/2', '[]', '{viewer}'), rbac.create_group('ops', 'org/2'),
                rbac.grant_group_role('ops', 'own', 'org/2'), rbac.add_to_group('gil', 'ops', 'org/2')",
    );
    assert_eq!(impact(&mut t, MODEL), [""; 0]);
    assert_eq!(
        impact(&mut t, &model_with("project.read, note.read]", "project.read, note.pin]")),
        [
            "ed|org/1|note.pin|gain",
            "ed|org/1|note.read|lose",
            "gil|org/2|note.pin|gain",
            "gil|org/2|note.read|lose",
            "pam|project/21|note.pin|gain",
            "pam|project/21|note.read|lose",
            "vic|org/1|note.pin|gain",
            "vic|org/1|note.read|lose",
        ]
    );
    assert_eq!(t.notes("vic"), "1 2 3");
    assert_eq!(t.root.rows("SELECT * FROM rbac.impact(rbac.export())"), [""; 0]);
    t.fails("olga", &format!("SELECT rbac.impact({})", literal(MODEL)), "42501");
    t.root.fails("SELECT rbac.impact('{roles: 1}')", "22023");
}

#[test]
fn it_sees_selectors_new_permissions_and_audiences() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('amy', 'author', 'org/1', 'note')");
    let rows = impact(&mut t, &model_with("'note.*', selector: owner=self", "note.read, selector: owner"));
    assert!(
        rows.contains(&"amy|org/1|note.read|gain".to_owned())
            && !rows.contains(&"amy|org/1|note.read|lose".to_owned())
    );
    assert_eq!(
        impact(&mut t, &model_with("[read, secrets]", "[read, secrets, wipe]")),
        ["olga|org/1|audit.wipe|gain", "zoe|org/2|audit.wipe|gain"]
    );
    t.root.run("SELECT rbac.grant_audience_role('anyone', 'viewer', 'project/12')");
    let rows =
        impact(&mut t, &model_with("[org.read, project.read,", "[org.read, org.update, project.read,"));
    assert!(rows.contains(&"NULL|project/12|org.update|gain".to_owned()), "{rows:?}");
}

#[test]
fn a_change_to_one_role_reads_only_its_holders() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('u' || n, 'viewer', 'org/1') FROM generate_series(1, 500) n; SELECT rbac.grant_role('pia', 'pinner', 'org/1')");
    let read = "SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid)) FROM pg_index WHERE indrelid = 'rbac_internal.bindings'::regclass";
    t.root = t.db.root();
    t.root.run("BEGIN");
    assert_eq!(
        impact(&mut t, &model_with("permissions: [note.pin]", "permissions: []")),
        ["pia|org/1|note.pin|lose"]
    );
    assert!((1..20).contains(&t.root.value(read).parse::<u32>().unwrap()));
}

#[test]
fn it_sees_what_comes_with_becoming_a_member() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_audience_role('members', 'author', 'project/11'), rbac.sync_user('hal', 'org/1')",
    );
    let rows = impact(&mut t, &with_roles("basic: {implicit: true, at: [org]}"));
    assert!(rows.len() == 4 && rows.contains(&"hal|project/11|note.read|gain".to_owned()), "{rows:?}");
}
