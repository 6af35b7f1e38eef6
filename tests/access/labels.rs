use crate::fixture::{App, says};

fn labelled() -> App {
    let mut t = App::new();
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner,env}'), rbac.grant_role('amy', 'author', 'org/1')");
    t
}

#[test]
fn selectors_and_resources_narrow_a_binding() {
    let mut t = labelled();
    for (role, resource, selector, expected) in [
        ("viewer", "NULL", "'env=prod'", "1"),
        ("viewer", "NULL", "'env!=prod'", "2 3"),
        ("viewer", "NULL", "'!env'", "3"),
        ("viewer", "'note'", "'env in (dev,prod),owner!=ed'", "2"),
        ("viewer", "'project'", "NULL", ""),
        ("author", "NULL", "'env=prod'", ""),
    ] {
        t.root.run(&format!("SELECT rbac.remove_member('amy', 'org/1'), rbac.grant_role('amy', '{role}', 'org/1', {resource}, {selector})"));
        assert_eq!(t.notes("amy"), expected, "{role} {resource} {selector}");
    }
    says(
        t.root.fails("SELECT rbac.grant_role('amy', 'viewer', 'org/1', selector => 'a=b,,')", "22P02"),
        "position 5",
    );
    t.root.fails("SELECT rbac.grant_role('amy', 'viewer', 'org/1', selector => ' ')", "22P02");
    t.root.fails("SELECT rbac.grant_role('amy', 'viewer', 'org/1', resource => 'nope')", "42704");
}

#[test]
fn a_bindings_key_ignores_spelling_and_revoking_takes_every_variant() {
    let mut t = labelled();
    let grant = |selector: &str| {
        format!("SELECT rbac.grant_role('nat', 'viewer', 'org/1', selector => '{selector}')")
    };
    assert_eq!(
        ["env=dev,owner", " owner, env == \"dev\"", "env=prod"].map(|selector| t.root.is(&grant(selector))),
        [true, false, true]
    );
    assert_eq!(t.notes("nat"), "1 2");
    t.root.run("SELECT rbac.revoke_role('nat', 'viewer', 'org/1')");
    assert_eq!(t.notes("nat"), "");
}

#[test]
fn without_labels_only_grants_with_no_selector_count() {
    let mut t = App::new();
    t.root.run("SELECT rbac.grant_role('nat', 'viewer', 'org/1', selector => '!secret')");
    let query = r#"SELECT rbac.can('note.read', 'org/1'), rbac.can('note.read', 'org/1', '{"secret": null}'), rbac.can('note.read', 'org/1', '{"secret": false}')"#;
    assert_eq!([t.value("nat", query), t.notes("nat")], ["f|t|f", ""]);
}

#[test]
fn nobody_updates_a_row_into_or_out_of_their_own_reach() {
    let mut t = labelled();
    assert_eq!(t.value("amy", "UPDATE notes SET owner = 'amy', body = 'mine' RETURNING id"), "2");
    t.fails("amy", "UPDATE notes SET owner = 'ed'", "42501");
    t.fails("amy", "INSERT INTO notes (id, org_id, owner) VALUES (5, 1, 'ed')", "42501");
    assert_eq!(
        t.value("amy", "INSERT INTO notes (id, org_id, owner) VALUES (5, 1, 'amy') RETURNING id"),
        "5"
    );
}

#[test]
fn a_jsonb_column_gives_labels_and_cannot_stand_in_for_a_named_column() {
    let mut t = labelled();
    t.root.run(
        r#"UPDATE notes SET tags = (ARRAY['{"size": 5, "owner": "amy"}', '{"size": [1], "owner": "ed"}', '[1]', NULL])[id]::jsonb;
           SELECT rbac.grant_role('big', 'viewer', 'global', selector => 'size>4'), rbac.grant_role('any', 'viewer', 'global', selector => 'size!=7')"#,
    );
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', labels_column => 'tags')");
    assert_eq!(["amy", "big", "any", "vic"].map(|user| t.notes(user)), ["1", "1", "1", "1 2 3"]);
    t.root.run("SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{owner}', 'tags')");
    assert_eq!(["amy", "big", "any", "vic"].map(|user| t.notes(user)), ["2", "1", "1 4", "1 2 3"]);
    for (tags, seen) in [("null", "2"), ("[1]", "")] {
        t.root.run(&format!("UPDATE notes SET tags = '{tags}'"));
        assert_eq!(t.notes("amy"), seen);
    }
}

#[test]
fn a_label_of_any_type_compares_as_its_json_text() {
    let mut t = App::new();
    t.root.run("CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN code AS varchar(3)");
    for (kind, value, other) in [
        ("smallint", "-5", "5"),
        ("bigint", "9000000000", "9"),
        ("boolean", "true", "false"),
        ("uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
        ("mood", "ok", "sad"),
        ("code", "x", "X"),
        ("numeric", "1.50", "1.5"),
        ("date", "2026-01-31", "2026-02-01"),
    ] {
        t.root.run(&format!(
            "CREATE TABLE typed (v {kind}); INSERT INTO typed VALUES ('{value}'), ('{other}'), (NULL); CREATE INDEX ON typed (v);
             GRANT SELECT ON typed TO app; SELECT rbac.protect('typed', 'note', label_columns => '{{v}}');
             SELECT rbac.grant_role('{kind}', 'viewer', 'global', selector => 'v={value}')"
        ));
        for seqscan in ["on", "off"] {
            t.app.run(&format!("SET enable_seqscan = {seqscan}"));
            assert_eq!(t.value(kind, "SELECT v::text FROM typed"), value, "{kind}");
        }
        t.root.run("DROP TABLE typed");
    }
}
