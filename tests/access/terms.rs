//! Selector terms for decimals, arrays and patterns.

use crate::fixture::{App, apply, says, with_roles};

/// Notes 1 to 3 have an amount and readers.
fn app() -> App {
    let mut t = App::new();
    t.root.run(
        "ALTER TABLE notes ADD amount numeric(30, 2), ADD readers text[];
         UPDATE notes SET amount = (ARRAY[10, 100.5, 1e25])[id], readers = (ARRAY['{bob,cyd}', '{}', '{NULL,cyd}'])[id]::text[];
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{env,amount,readers}')",
    );
    t
}

#[test]
fn each_term_shows_the_rows_that_it_describes() {
    let mut t = app();
    for (selector, rows) in [
        ("amount<=100.5", "1 2"),
        ("amount<100.5", "1"),
        ("amount>=10", "1 2 3"),
        ("amount>9999999999999999999999999.99", "3"),
        ("amount>10000000000000000000000000.0", ""),
        ("readers has self", "1"),
        ("readers has cyd", "1 3"),
        ("env has prod", ""),
        ("readers!=bob", ""),
        ("env like \"p*d\"", "1"),
        ("env like \"*\"", "1 2"),
        ("env like \"d_v\"", ""),
        ("env like \"%\"", ""),
    ] {
        t.root.run(&format!("SELECT rbac.remove_member('bob', 'org/1'), rbac.grant_role('bob', 'viewer', 'org/1', selector => '{selector}')"));
        assert_eq!(t.notes("bob"), rows, "{selector}");
    }
    for selector in ["amount<=x", "amount<=", "readers has", "env like"] {
        t.root.fails(
            &format!("SELECT rbac.grant_role('bob', 'viewer', 'org/1', selector => '{selector}')"),
            "22P02",
        );
    }
}

#[test]
fn a_holder_hands_out_only_what_their_own_terms_cover() {
    let mut t = app();
    t.root.run("SELECT rbac.create_role('hr', 'org/1', '[\"member.manage\"]'), rbac.grant_role('hal', 'hr', 'org/1')");
    t.root.run("SELECT rbac.create_role('reader', 'org/1', '[\"note.read\"]')");
    for (own, covered, wider) in [
        ("amount<=100", "amount<100.0", "amount<=100.01"),
        ("amount<100", "amount<99", "amount<99.5"),
        ("env like \"prod-*\"", "env in (prod-eu,prod-us)", "env like \"prod*\""),
        ("env like \"*-eu\"", "env like \"prod*-eu\"", "env like \"*eu\""),
        ("readers has a", "readers has a,env=dev", "readers has b"),
    ] {
        let grant = |user, selector| {
            format!("SELECT rbac.grant_role('{user}', 'reader', 'org/1', selector => '{selector}')")
        };
        t.root.run(&format!("SELECT rbac.revoke_role('hal', 'reader', 'org/1'); {}", grant("hal", own)));
        t.run("hal", &grant("bob", covered));
        says(t.fails("hal", &grant("bob", wider), "42501"), "note.read");
    }
}

#[test]
fn a_whole_bound_on_a_column_with_decimals_is_reported() {
    let mut t = app();
    let findings = "SELECT problem FROM rbac.doctor() WHERE problem ~ 'amount'";
    let clerk = |bound| {
        apply(&with_roles(&format!(
            "clerk: {{permissions: [{{permission: note.*, selector: amount<{bound}}}]}}"
        )))
    };
    t.root.run(&clerk("100"));
    assert!(t.root.value(findings).contains("role \"clerk\""));
    t.root.run(&clerk("100.0"));
    assert_eq!(t.root.rows(findings), [""; 0]);
}

#[test]
fn no_setting_of_the_session_changes_a_label() {
    let mut t = App::new();
    t.root.run(
        "ALTER TABLE notes ADD cost float8, ADD costs float4[], ADD at timestamptz, ADD took interval, ADD data bytea, ADD days daterange;
         UPDATE notes SET (cost, costs, at, took, data, days) = (100, '{100}', '2026-01-31 12:00+00', '1 day', 'a', '[2026-01-02,)') WHERE id = 1;
         UPDATE notes SET (cost, costs, at, took, data, days) = (149, '{149}', '2026-02-01 01:00+00', '2 days', 'b', '[2026-02-01,)') WHERE id = 2;
         SELECT rbac.protect('notes', 'note', 'org', 'org_id', '{cost,costs,at,took,data,days}')",
    );
    let settings = "SET extra_float_digits = -15; SET timezone = 'X+167'; SET intervalstyle = iso_8601;
                    SET bytea_output = escape; SET datestyle = 'SQL, DMY'";
    for selector in [
        "cost<=100",
        "costs has 100",
        r#"at like "2026-01-*""#,
        r#"took="1 day""#,
        r#"data like "*x61""#,
        r#"days like "[2026-01*""#,
    ] {
        t.root.run(&format!("SELECT rbac.remove_member('bob', 'org/1'), rbac.grant_role('bob', 'editor', 'org/1', selector => '{selector}')"));
        for set in ["RESET ALL", settings] {
            t.app.run(set);
            assert_eq!(t.notes("bob"), "1", "{selector} after {set}");
        }
        t.fails(
            "bob",
            "INSERT INTO notes (id, org_id, cost, costs, at) VALUES (9, 1, 140, '{140}', '2026-02-02')",
            "42501",
        );
    }
    assert_eq!(t.root.rows("SELECT problem FROM rbac.doctor() WHERE severity = 'error'"), [""; 0]);
}
