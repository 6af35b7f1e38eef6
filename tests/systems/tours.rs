//! Each example loads quietly, its tour shows what it narrates, and `doctor` finds nothing before or after.

use crate::example::Example;

#[track_caller]
fn assert_healthy(example: &Example) {
    assert_eq!(example.db.root().rows("SELECT * FROM rbac.doctor()"), [""; 0]);
    let unprotected = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND NOT rowsecurity";
    assert_eq!(example.db.root().rows(unprotected), [""; 0]);
}

/// `passages` appear in this order. The tour's errors are exactly those that the passages name.
#[track_caller]
fn assert_tour(name: &str, passages: &[&str]) {
    let example = Example::load(name);
    assert_eq!(example.loading, "");
    assert_healthy(&example);

    let printed = example.tour();
    let mut rest = printed.as_str();
    for passage in ["SET ROLE app;"].iter().chain(passages) {
        let Some((_, after)) = rest.split_once(passage) else { panic!("expected {passage:?} in:\n{rest}") };
        rest = after;
    }
    let messages = printed.lines().filter(|line| line.starts_with("psql:")).count();
    assert_eq!(
        messages,
        passages.iter().filter(|passage| passage.starts_with("ERROR:")).count(),
        "{printed}"
    );
    assert_healthy(&example);
}

#[test]
fn tracevium_shows_rows_by_user_an_index_and_refused_writes() {
    assert_tour(
        "tracevium",
        &[
            "ORDER BY id;\n1|Checkout returns 502\n1|API is slow\nCOMMIT;",
            "ORDER BY id;\n2|Certificate has expired\nCOMMIT;",
            "ORDER BY id;\n1|Checkout returns 502\n1|API is slow\n2|Certificate has expired\nCOMMIT;",
            "ORDER BY id;\n== 2.",
            "check_results_pkey",
            "actual rows=100",
            "Index Cond: (org_id = rbac_internal.scope_id(",
            "ERROR:  new row violates row-level security policy for table \"endpoints\"",
            "decision: DENY",
            "Checkout returns 502|t",
            "ERROR:  permission denied to change column \"title\"",
            "ERROR:  permission denied to hand out role \"owner\"",
            "adam|owner\namara|admin\nolivia|admin\ndana|developer\nvictor|viewer\n",
            "amara|track_members|dana\nolivia|transfer_role|",
            "ORDER BY id;\n2|Certificate has expired\nCOMMIT;",
        ],
    );
}

#[test]
fn warden_shows_assigned_pages_and_the_last_admin() {
    assert_tour(
        "warden",
        &[
            "acme|Services for Acme\nglobex|Services for Globex\nstaff|Internal\n",
            "slug;\nacme|Services for Acme\nSELECT count(*) AS monitors FROM monitors;\n0\n",
            "3|Docs",
            "ERROR:  new row violates row-level security policy for table \"monitors\"",
            "status_viewer|global\npage_guest|page/acme\npage_guest|page/globex\n",
            "scope;\nviewer|global\nCOMMIT;",
            "ERROR:  permission denied to change the access of \"ada\"",
            "DELETE FROM users WHERE id = 'ada';",
            "ERROR:  role \"admin\" would have too few holders",
            "user_id;\neddie|admin\nsam|viewer\nvera|viewer\nCOMMIT;",
        ],
    );
}

#[test]
fn atstatus_shows_checks_keys_and_a_filtered_log() {
    assert_tour(
        "atstatus",
        &[
            "t|f|t",
            "ERROR:  permission denied: statuspage.delete",
            "42|0",
            "API|degraded\nWebsite|operational\n",
            "ERROR:  new row violates row-level security policy for table \"incidents\"",
            r#"mia|{"method": "password", "ipAddress": "192.0.2.7"}"#,
            r#"mia|{"method": "password", "ipAddress": "[FILTERED]"}"#,
        ],
    );
}

#[test]
fn wardengate_shows_manifests_explanations_and_guardrails() {
    assert_tour(
        "wardengate",
        &[
            "billing-operators|billing-team|Operator|Target|team=billing\nsre-operators|platform-eng|Operator||\n",
            "name;\nledger.prod|billing\nledger.staging|billing\nsandbox|\n",
            "ERROR:  permission denied: Target.connect",
            "recordings;\nledger.prod|dora\nCOMMIT;",
            "decision: ALLOW",
            "decision: DENY",
            "ERROR:  permission denied to put License.update in role \"licensing\"",
            "ERROR:  \"alice\" would hold something outside their home scope",
            "root|start_impersonation|bill|ticket 4711",
            "bill|3",
            "ERROR:  permission denied for operation \"impersonate\"",
        ],
    );
}

#[test]
fn keywarden_shows_own_rows_the_log_by_role_and_the_first_owner() {
    assert_tour(
        "keywarden",
        &[
            "ssh_keys;\numa|laptop\nINSERT",
            "ERROR:  new row violates row-level security policy for table \"ssh_keys\"",
            "amir|laptop|example-ciphertext\nolga|laptop|\notto|laptop|\nugo|laptop|\numa|laptop|\n",
            "\ndb-01\n",
            "ERROR:  permission denied to change column \"master_key_at\"",
            "'sign_in';\numa|user\nSELECT",
            "'sign_in';\namir|admin\numa|user\nSELECT",
            "'sign_in';\nolga|owner\namir|admin\numa|user\nCOMMIT;",
            "ERROR:  the role \"owner\" of \"olga\"",
            "ERROR:  the role \"owner\" of \"olga\"",
        ],
    );
}
