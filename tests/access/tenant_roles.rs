use crate::fixture::{App, says};
use crate::support::literal;

#[test]
fn a_tenants_role_lives_only_inside_its_scope() {
    let mut t = App::new();
    t.run("adam", r#"SELECT rbac.create_role('Note Taker', 'org/1', '["note.create"]', '{viewer}'), rbac.grant_role('nat', 'note taker', 'project/11')"#);
    assert_eq!(
        t.value("nat", "SELECT rbac.my_permissions('project/11')"),
        "note.create note.read org.read project.read"
    );
    assert_eq!(
        t.value(
            "nat",
            "SELECT rbac.has_role('Note Taker', 'project/11'), rbac.has_role('viewer', 'project/11')"
        ),
        "t|t"
    );
    t.fails("zoe", "SELECT rbac.grant_role('nat', 'Note Taker', 'org/2')", "42704");
    assert_eq!(t.value("zoe", "SELECT rbac.has_role('Note Taker', 'org/1')"), "f");
    t.run("zoe", r#"SELECT rbac.create_role('Note Taker', 'org/2', '["note.*"]')"#);
    assert!(!t.can("nat", "note.delete", "project/11"));
    for (call, sqlstate) in [
        ("create_role('VIEWER', 'org/1', '[]')", "22023"),
        ("create_role('note taker', 'project/11', '[]')", "22023"),
        ("create_role('note taker', 'org/1', '[]')", "22023"),
        ("create_role('boss', 'org/1', '[]', '{owner}')", "22023"),
        ("create_role('x', 'org/1', '{}')", "22023"),
        ("create_role('x', 'org/1', '[\"note.nope\"]')", "42704"),
        ("create_role(E'a\\tb', 'org/1', '[]')", "22P02"),
        ("create_role('x', 'org/1', to_jsonb(array_fill('note.read'::text, '{20001}')))", "54000"),
        ("alter_role('viewer', 'org/1', '[]')", "42704"),
        ("alter_role('note taker', 'org/1', '[]', '{note taker}')", "22023"),
        ("drop_role('note taker', 'org/1')", "2BP01"),
    ] {
        t.fails("olga", &format!("SELECT rbac.{call}"), sqlstate);
    }
}

#[test]
fn altering_a_role_reaches_its_holders_and_heirs_under_the_rules() {
    let mut t = App::new();
    t.run("adam", r#"SELECT rbac.create_role('base', 'org/1', '["note.read"]'), rbac.create_role('heir', 'org/1', '[]', '{base}'), rbac.grant_role('nat', 'heir', 'org/1')"#);
    assert_eq!(t.notes("nat"), "1 2 3");
    t.root.run("SELECT rbac.grant_role('tim', 'admin', 'org/1', expires_at => now() + '1 day')");
    says(t.fails("tim", r#"SELECT rbac.alter_role('base', 'org/1', '["note.*"]')"#, "42501"), " after ");
    t.run("adam", r#"SELECT rbac.alter_role('base', 'org/1', '["note.pin"]')"#);
    assert_eq!((t.notes("nat"), t.can("nat", "note.pin", "org/1")), (String::new(), true));
    says(t.fails("adam", "SELECT rbac.drop_role('base', 'org/1')", "2BP01"), "role \"heir\" inherits it");
    t.run("adam", "SELECT rbac.revoke_role('nat', 'heir', 'org/1'), rbac.drop_role('heir', 'org/1'), rbac.drop_role('base', 'org/1')");
}

const MANIFEST: &str = "
apiVersion: example/v1
kind: RoleBinding
metadata: {name: readers, organization: 1, reason: ticket 7}
spec:
  role: prod-reader
  subjects: [{kind: User, name: nat}, {kind: Group, name: sre}]
  scope: {resource: note, selector: owner}
---
kind: Role
metadata: {name: prod-reader, scope: org/1}
spec:
  permissions: [{verb: read, resource: Note, selector: env=prod}]
";

fn apply(manifest: &str, dry_run: bool) -> String {
    format!("SELECT rbac.apply_manifest({}, {dry_run})", literal(manifest))
}

#[test]
fn a_manifest_is_idempotent_and_replaces_a_bindings_subjects() {
    let mut t = App::new();
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner,env}'), rbac.create_group('sre', 'org/1'), rbac.add_to_group('sam', 'sre', 'org/1')");
    let planned = t.rows("adam", &apply(MANIFEST, true));
    assert_eq!((planned.len(), t.notes("nat")), (3, String::new()));
    assert_eq!(t.rows("adam", &apply(MANIFEST, false)), planned);
    let as_saved = format!("\u{feff}{}", MANIFEST.replace('\n', " \r\n").replace("User", "user"));
    assert_eq!([t.value("adam", &apply(&as_saved, false)), t.notes("nat"), t.notes("sam")], ["", "1", "1"]);
    assert_eq!(t.value("nat", "SELECT manifest, reason FROM rbac.bindings"), "readers|ticket 7");
    t.run("adam", "SELECT rbac.grant_role('nat', 'prod-reader', 'org/1', 'note', 'owner')");
    t.run(
        "adam",
        &apply(
            &MANIFEST.replace("{kind: User, name: nat}, {kind: Group, name: sre}", "{kind: User, name: new}"),
            false,
        ),
    );
    assert_eq!(
        [t.notes("new"), t.notes("sam"), t.notes("nat")],
        ["1", "", "1"],
        "a binding of no manifest stays"
    );
}

#[test]
fn a_refused_manifest_names_its_line_and_changes_nothing() {
    let mut t = App::new();
    for dry_run in [true, false] {
        says(t.fails("adam", &apply(MANIFEST, dry_run), "42704"), "(line 2): group \"sre\" does not exist");
        t.fails("ed", &apply(MANIFEST, dry_run), "42501");
    }
    says(
        t.fails("adam", &apply(&MANIFEST.replace("subjects", "subject"), false), "22023"),
        "spec.subject (line 7)",
    );
    t.fails("adam", &apply(&MANIFEST.replace("selector: owner", "selector: "), false), "22023");
    t.fails("adam", &apply(&MANIFEST.replace(", scope: org/1", ""), false), "22023");
    says(t.fails("adam", &apply(&format!("{MANIFEST}---{MANIFEST}"), false), "22023"), "declared twice");
    t.app.run("BEGIN READ ONLY; SELECT rbac.act_as('adam')");
    t.app.fails(&apply(MANIFEST, true), "25006");
    assert_eq!(t.app.value("SELECT count(scope) FROM rbac.roles"), "0");
}

#[test]
fn a_temporary_admin_cannot_widen_a_role_that_an_invitation_offers() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('tim', 'admin', 'org/1', expires_at => now() + '1 day')");
    t.run(
        "olga",
        "SELECT rbac.create_role('guest', 'org/1', '[]'), rbac.invite('t@example.com', 'guest', 'org/1')",
    );
    let widen = "SELECT rbac.alter_role('guest', 'org/1', '[]', '{admin}')";
    says(t.fails("tim", widen, "42501"), " after ");
    t.run("adam", widen);
}
