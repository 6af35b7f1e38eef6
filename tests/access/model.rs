use crate::fixture::{App, MODEL, apply, model_with, says};
use crate::support::{Db, literal};

#[test]
fn applying_is_idempotent_and_a_dry_run_changes_nothing() {
    let db = Db::new();
    let mut root = db.root();
    let planned = root
        .rows(&format!("BEGIN READ ONLY; SELECT rbac.apply({}, dry_run => true); COMMIT", literal(MODEL)));
    assert!(planned.contains(&"add role viewer".to_owned()));
    assert_eq!(root.value("SELECT count(*) FROM rbac.matrix()"), "0");
    assert_eq!(root.rows(&apply(MODEL)), planned);
    for again in [
        apply(MODEL),
        "SELECT rbac.apply(rbac.export())".into(),
        "SELECT rbac.apply(rbac.export()::text)".into(),
    ] {
        assert_eq!(root.rows(&again), [""; 0]);
    }
}

#[test]
fn a_changed_role_takes_effect_and_a_broken_model_changes_nothing() {
    let mut t = App::new();
    assert!(!t.can("vic", "note.pin", "org/1"));
    let wider = model_with("project.read, note.read]", "project.read, note.read, note.pin]");
    says(
        t.root.fails(&apply(&wider.replace("audit.read]", "audit.raed]")), "22023"),
        "Did you mean \"audit.read\"?",
    );
    assert!(!t.can("vic", "note.pin", "org/1"));
    assert_eq!(t.root.rows(&apply(&wider)), ["change role viewer: add note.pin to permissions"]);
    assert!(t.can("vic", "note.pin", "org/1"));
    t.root.fails("SELECT rbac.apply(NULL::text)", "22023");
    t.root.fails("SELECT rbac.apply(repeat(' ', 17000000))", "54000");
}

#[test]
fn only_the_system_migrates() {
    let mut t = App::new();
    for sql in [
        &apply(MODEL),
        "SELECT rbac.rename_role('viewer', 'x')",
        "SELECT rbac.trust('app', 'admin')",
        "SELECT rbac.unprotect('notes')",
    ] {
        t.app.fails(sql, "42501");
        t.fails("olga", sql, "42501");
        t.root.as_user("olga", |root| root.fails(sql, "42501"));
    }
}

#[test]
fn apply_refuses_to_strand_what_is_stored_and_names_it() {
    let mut t = App::new();
    t.root.run(
        "SELECT rbac.grant_role('pat', 'pinner', 'project/11'), rbac.grant_role('ed', 'viewer', 'org/1');
         SELECT rbac.create_role('helper', 'org/1', '[\"org.update\"]'), rbac.invite('x@example.com', 'support', 'org/1');
         CREATE POLICY mine ON notes AS RESTRICTIVE USING (rbac.has_role('author') OR rbac.can_any(ARRAY['note.read', 'member.read']))",
    );
    t.run("ed", "SELECT rbac.create_key('ci', 'org/1', '{audit.secrets}')");
    for (from, to, named) in [
        ("  pinner:", "  other:", "user \"pat\" at project/11"),
        ("pinner: {", "pinner: {at: [org], ", "user \"pat\" at project/11"),
        ("pinner: {", "pinner: {requires: admin, ", "user \"pat\""),
        ("admin: {level: 3,", "admin: {max_holders: 1, level: 3,", "2 hold it at org/1"),
        ("org: {id: bigint,", "org: {one_role_per_member: true, id: bigint,", "user \"ed\" at org/1"),
        ("org: {id: bigint,", "org: {id: text,", "scope org/1"),
        ("parent: org,", "", "scope project/11"),
        ("  support:", "  other:", "the invitation of x@example.com"),
        ("  author:", "  other:", "policy mine on table public.notes"),
        (
            "project: [read, create, update,",
            "project: [read, create,",
            "policy rbac_update on table public.projects",
        ),
        ("org: [read, update,", "org: [read,", "role \"helper\" of org/1"),
        ("secrets", "hidden", "key \"ci\""),
    ] {
        says(t.root.fails(&apply(&model_with(from, to)), "2BP01"), named);
    }
    let without_inspect =
        model_with("member: [read, manage]", "member: [manage]").replace("  inspect: member.read\n", "");
    says(t.root.fails(&apply(&without_inspect), "2BP01"), "policy mine");
    assert_eq!(t.root.rows(&apply(MODEL)), [""; 0]);
}

#[test]
fn renaming_a_role_keeps_all_that_names_it() {
    let mut t = App::new();
    t.root.run("SELECT rbac.create_role('helper', 'org/1', '[]', '{viewer}'), rbac.grant_role('hal', 'helper', 'org/1')");
    let token = t.root.value("SELECT rbac.invite('x@example.com', 'viewer', 'org/1')");
    assert!(t.root.is("SELECT rbac.rename_role('VIEWER', 'Reader')"));
    t.run("new", &format!("SELECT rbac.accept_invitation('{token}')"));
    assert_eq!([t.notes("vic"), t.notes("hal"), t.notes("new"), t.notes("ed")], ["1 2 3"; 4]);
    assert_eq!(t.value("vic", "SELECT role FROM rbac.bindings"), "Reader");
    t.fails("vic", "SELECT rbac.has_role('viewer', 'org/1')", "42704");
    t.root.fails("SELECT rbac.rename_role('reader', 'editor')", "22023");
    t.root.run(&apply(&MODEL.replace("viewer", "READER")));
    assert!(t.root.is("SELECT rbac.revoke_role('vic', 'reader', 'org/1')"));
}

#[test]
fn the_matrix_and_the_role_checks_read_the_model() {
    let mut t = App::new();
    let cells = "SELECT role, allowed, selector FROM rbac.matrix() WHERE permission = 'note.update' AND role IN ('viewer', 'author', 'editor') ORDER BY 1";
    assert_eq!(t.app.rows(cells), ["author|t|owner=self", "editor|t|NULL", "viewer|f|NULL"]);
    let can = "SELECT rbac.role_can('editor', 'note.read'), rbac.role_can('author', 'note.read'), rbac.role_can(NULL, 'note.read')";
    assert_eq!(t.app.rows(can), ["t|f|f"]);
    assert_eq!(
        t.app.rows("SELECT rbac.role_at_least('support', 'admin'), rbac.role_at_least('editor', 'admin')"),
        ["t|f"]
    );
    says(t.app.fails("SELECT rbac.role_can('editr', 'note.read')", "42704"), "Did you mean \"editor\"?");
}

#[test]
fn the_domains_check_syntax_only() {
    let db = Db::new();
    let mut app = db.connect("stranger");
    for (domain, good, bad) in [
        ("role", "Status Viewer", "a\tb"),
        ("permission", "a.b", "a..c"),
        ("scope", "x/a/b", "x"),
        ("selector", "a in (b)", "a in"),
    ] {
        assert_eq!(app.value(&format!("SELECT '{good}'::rbac.{domain}")), good);
        says(app.fails(&format!("SELECT '{bad}'::rbac.{domain}"), "22P02"), "at position");
        assert_eq!(app.value(&format!("SELECT NULL::rbac.{domain}")), "NULL");
    }
}

#[test]
fn a_role_type_follows_the_model_as_far_as_an_enum_can() {
    let mut t = App::new();
    assert_eq!(
        t.root.rows("SELECT rbac.create_role_type('\"Rank\"'), rbac.create_role_type('public.\"Rank\"')"),
        ["t|f"]
    );
    assert!(t.root.is("SELECT 'admin'::\"Rank\" >= 'editor' AND 'viewer'::\"Rank\" < 'editor'"));
    let with_lead = model_with("roles:\n", "roles:\n  lead: {level: 2}\n  guest: {}\n");
    t.root.run(&apply(&with_lead));
    t.root.run("SELECT rbac.rename_role('lead', 'head')");
    assert_eq!(
        t.root.value("SELECT enum_range(NULL::\"Rank\")"),
        "{author,pinner,viewer,editor,head,admin,support,owner}"
    );
    let with_head = with_lead.replace("lead", "head");
    says(t.root.fails(&apply(MODEL), "2BP01"), "drop or unrank role \"head\"");
    says(
        t.root.fails(&apply(&with_head.replace("head: {level: 2}", "head: {level: 9}")), "2BP01"),
        "reorder",
    );
    t.root.fails("SELECT rbac.create_role_type('notes')", "22023");
    t.root.run("DROP TYPE \"Rank\"");
    t.root.run(&apply(MODEL));
    t.root.run("CREATE TYPE own AS ENUM ('author', 'pinner', 'viewer', 'editor', 'admin', 'support', 'owner'); CREATE TYPE short AS ENUM ('author')");
    assert!(t.root.is("SELECT rbac.create_role_type('own')"));
    t.root.fails("SELECT rbac.create_role_type('short')", "22023");
}

#[test]
fn a_model_at_the_promised_limits_applies() {
    let db = Db::new();
    let mut root = db.root();
    root.run(
        "SELECT count(*) FROM rbac.apply(jsonb_build_object(
            'permissions', (SELECT jsonb_object_agg('r' || r, (SELECT jsonb_agg('a' || a) FROM generate_series(1, 10) a)) FROM generate_series(1, 5000) r),
            'roles', (SELECT jsonb_object_agg('role' || r, jsonb_build_object('permissions', jsonb_build_array('r' || r || '.*'))) FROM generate_series(1, 5000) r)));
         SELECT rbac.grant_role('ann', 'role5000', 'global')",
    );
    assert_eq!(
        root.rows("SELECT rbac.user_can('ann', 'r5000.a10'), rbac.user_can('ann', 'r4999.a10')"),
        ["t|f"]
    );
}
