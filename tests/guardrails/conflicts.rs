//! Calls that are each allowed alone, and must not both take effect on what they first saw.

use serde_json::json;

use crate::race::{Call, KEY, Race, SUCCESS, SYSTEM, apply, model};

const TWO_ADMINS: &[&str] =
    &["rbac.grant_role('ann', 'admin', 'org/1')", "rbac.grant_role('bob', 'admin', 'org/1')"];
const ANN_MANAGES: &str = "rbac.grant_role('ann', 'manager', 'org/1')";
const ANN_GRANTS: Call = ("ann", "rbac.grant_role('cy', 'editor', 'project/1')");
const SYSTEM_GRANTS: Call = (SYSTEM, ANN_GRANTS.1);
const GRANTED: &str = "cy editor project/1";

/// Runs both orders. Each outcome is the later call's SQLSTATE, and the bindings that are left.
fn both_orders(setup: &[&str], one: Call, other: Call, outcomes: [(&str, &[&str]); 2]) {
    for ((first, second), (ends_in, leaves)) in [(one, other), (other, one)].into_iter().zip(outcomes) {
        Race { setup, first, second, ends_in, leaves }.run();
    }
}

#[test]
fn of_two_admins_who_demote_each_other_one_stays() {
    Race {
        setup: TWO_ADMINS,
        first: ("ann", "rbac.set_role('bob', 'viewer', 'org/1')"),
        second: ("bob", "rbac.set_role('ann', 'viewer', 'org/1')"),
        ends_in: "42501",
        leaves: &["ann admin org/1", "bob viewer org/1"],
    }
    .run();
}

#[test]
fn of_two_global_managers_who_remove_each_other_one_stays() {
    Race {
        setup: &[
            "rbac.grant_role('ann', 'manager', 'global')",
            "rbac.grant_role('bob', 'manager', 'global')",
        ],
        first: ("ann", "rbac.remove_member('bob', 'global')"),
        second: ("bob", "rbac.remove_member('ann', 'global')"),
        ends_in: "42501",
        leaves: &["ann manager global"],
    }
    .run();
}

#[test]
fn the_system_cannot_revoke_both_of_the_last_two_holders() {
    Race {
        setup: TWO_ADMINS,
        first: (SYSTEM, "rbac.revoke_role('bob', 'admin', 'org/1')"),
        second: (SYSTEM, "rbac.revoke_role('ann', 'admin', 'org/1')"),
        ends_in: "23514",
        leaves: &["ann admin org/1"],
    }
    .run();
}

#[test]
fn the_last_two_holders_cannot_both_leave() {
    both_orders(
        TWO_ADMINS,
        ("bob", "rbac.remove_member('bob', 'org/1')"),
        ("ann", "rbac.remove_member('ann', 'global')"),
        [("23514", &["ann admin org/1"]), ("23514", &["bob admin org/1"])],
    );
}

#[test]
fn a_role_is_transferred_once() {
    Race {
        setup: &["rbac.grant_role('ann', 'owner', 'org/1')"],
        first: ("ann", "rbac.transfer_role('owner', 'bob', 'org/1', 'viewer')"),
        second: ("ann", "rbac.transfer_role('owner', 'cy', 'org/1', 'viewer')"),
        ends_in: "42501",
        leaves: &["ann viewer org/1", "bob owner org/1"],
    }
    .run();
}

#[test]
fn the_last_place_for_a_holder_is_filled_once() {
    Race {
        setup: &[],
        first: (SYSTEM, "rbac.grant_role('ann', 'owner', 'org/1')"),
        second: (SYSTEM, "rbac.grant_role('bob', 'owner', 'org/1')"),
        ends_in: "23514",
        leaves: &["ann owner org/1"],
    }
    .run();
}

const ANN_INVITES: &str =
    "SELECT rbac.act_as('ann'); INSERT INTO tokens SELECT rbac.invite('x@example.com', 'editor', 'org/1')";
const ACCEPT: &str = "rbac.accept_invitation(token) FROM tokens";

#[test]
fn an_invitation_is_accepted_once() {
    Race {
        setup: &[ANN_MANAGES, ANN_INVITES],
        first: ("bob", ACCEPT),
        second: ("cy", ACCEPT),
        ends_in: "28000",
        leaves: &["ann manager org/1", "bob editor org/1"],
    }
    .run();
}

#[test]
fn an_invitation_is_void_once_its_inviter_is_revoked() {
    Race {
        setup: &["rbac.grant_role('ann', 'manager', 'global')", ANN_INVITES],
        first: (SYSTEM, "rbac.revoke_role('ann', 'manager', 'global')"),
        second: ("bob", ACCEPT),
        ends_in: "42501",
        leaves: &[],
    }
    .run();
}

#[test]
fn a_grant_does_not_outlive_its_granters_role_in_the_org() {
    let revoke = (SYSTEM, "rbac.revoke_role('ann', 'manager', 'org/1')");
    both_orders(&[ANN_MANAGES], revoke, ANN_GRANTS, [("42501", &[]), (SUCCESS, &[GRANTED])]);
}

#[test]
fn a_grant_does_not_outlive_its_granters_global_role() {
    let setup = ["rbac.grant_role('ann', 'manager', 'global')"];
    let revoke = (SYSTEM, "rbac.revoke_role('ann', 'manager', 'global')");
    both_orders(&setup, revoke, ANN_GRANTS, [("42501", &[]), (SUCCESS, &[GRANTED])]);
}

#[test]
fn a_grant_does_not_outlive_its_granters_group_membership() {
    for scope in ["org/1", "global"] {
        let setup = format!(
            "rbac.create_group('ops', '{scope}'), rbac.add_to_group('ann', 'ops', '{scope}'),
             rbac.grant_group_role('ops', 'manager', 'org/1')"
        );
        let leave = format!("rbac.remove_from_group('ann', 'ops', '{scope}')");
        let group = "ops manager org/1";
        both_orders(
            &[&setup],
            (SYSTEM, &leave),
            ANN_GRANTS,
            [("42501", &[group]), (SUCCESS, &[GRANTED, group])],
        );
    }
}

#[test]
fn a_grant_does_not_outlive_its_granters_idp_membership() {
    let setup = [
        "rbac.create_group('ops', 'org/1', true), rbac.grant_group_role('ops', 'manager', 'org/1')",
        "rbac.sync_user('ann', 'org/1', '{ops}')",
    ];
    let (sign_in, group) = ((SYSTEM, "rbac.sync_user('ann', 'org/1', '{}')"), "ops manager org/1");
    both_orders(&setup, sign_in, ANN_GRANTS, [("42501", &[group]), (SUCCESS, &[GRANTED, group])]);
}

#[test]
fn a_grant_does_not_outlive_the_key_that_makes_it() {
    Race {
        setup: &[
            ANN_MANAGES,
            "SELECT rbac.act_as('ann'); INSERT INTO tokens SELECT rbac.create_key('k', 'org/1')",
        ],
        first: (SYSTEM, "rbac.revoke_key(id) FROM rbac.api_keys"),
        second: (KEY, ANN_GRANTS.1),
        ends_in: "42501",
        leaves: &["ann manager org/1"],
    }
    .run();
}

#[test]
fn no_binding_survives_in_a_dropped_scope() {
    for drop in ["rbac.drop_scope('project/1')", "rbac.drop_scope('org/1')"] {
        both_orders(&[], (SYSTEM, drop), SYSTEM_GRANTS, [("42704", &[]), (SUCCESS, &[])]);
    }
}

#[test]
fn a_grant_does_not_follow_a_scope_out_of_its_granters_org() {
    let (moves, manager) = ((SYSTEM, "rbac.move_scope('project/1', 'org/2')"), "ann manager org/1");
    both_orders(&[ANN_MANAGES], moves, ANN_GRANTS, [("42501", &[manager]), (SUCCESS, &[manager, GRANTED])]);
}

#[test]
fn a_home_and_a_binding_outside_it_exclude_each_other() {
    let sign_in = (SYSTEM, "rbac.sync_user('cy', 'org/2')");
    both_orders(&[], sign_in, SYSTEM_GRANTS, [("23514", &[]), ("23514", &[GRANTED])]);
}

#[test]
fn a_first_home_and_a_binding_outside_it_exclude_each_other() {
    // Each round needs a user who has never signed in.
    let setup = ["INSERT INTO tokens VALUES (gen_random_uuid())"];
    Race {
        setup: &setup,
        first: (SYSTEM, "rbac.sync_user(token, 'org/2') FROM tokens"),
        second: (SYSTEM, "rbac.grant_role(token, 'editor', 'org/1') FROM tokens"),
        ends_in: "23514",
        leaves: &[],
    }
    .run();
}

#[test]
fn no_binding_survives_its_required_role() {
    both_orders(
        &["rbac.grant_role('cy', 'viewer', 'org/1')"],
        (SYSTEM, "rbac.revoke_role('cy', 'viewer', 'org/1')"),
        (SYSTEM, "rbac.grant_role('cy', 'lead', 'project/1')"),
        [("23514", &[]), (SUCCESS, &[])],
    );
}

#[test]
fn no_binding_survives_its_required_global_role() {
    both_orders(
        &["rbac.grant_role('cy', 'viewer', 'global')"],
        (SYSTEM, "rbac.revoke_role('cy', 'viewer', 'global')"),
        (SYSTEM, "rbac.grant_role('cy', 'lead', 'project/1')"),
        [("23514", &[]), (SUCCESS, &[])],
    );
}

#[test]
fn a_role_is_not_both_dropped_from_the_model_and_granted() {
    let mut smaller = model();
    smaller["roles"].as_object_mut().expect("the roles").remove("editor");
    both_orders(&[], (SYSTEM, &apply(&smaller)), SYSTEM_GRANTS, [("42704", &[]), ("2BP01", &[GRANTED])]);
}

#[test]
fn a_grant_is_judged_by_the_model_that_it_commits_under() {
    let mut stronger = model();
    stronger["roles"]["editor"]["permissions"] = json!(["doc.*", "org.delete"]);
    let manager = "ann manager org/1";
    let outcomes: [(&str, &[&str]); 2] = [("42501", &[manager]), (SUCCESS, &[manager, GRANTED])];
    both_orders(&[ANN_MANAGES], (SYSTEM, &apply(&stronger)), ANN_GRANTS, outcomes);
}

#[test]
fn a_tenant_role_is_not_both_dropped_and_granted() {
    both_orders(
        &[r#"rbac.create_role('clerk', 'org/1', '["doc.read"]')"#],
        (SYSTEM, "rbac.drop_role('clerk', 'org/1')"),
        (SYSTEM, "rbac.grant_role('cy', 'clerk', 'project/1')"),
        [("42704", &[]), ("2BP01", &["cy clerk project/1"])],
    );
}

#[test]
fn a_member_gets_one_of_two_roles_granted_at_once() {
    Race {
        setup: &[],
        first: (SYSTEM, "rbac.grant_role('cy', 'viewer', 'team/1')"),
        second: (SYSTEM, "rbac.grant_role('cy', 'editor', 'team/1')"),
        ends_in: "23514",
        leaves: &["cy viewer team/1"],
    }
    .run();
}

#[test]
fn an_org_that_two_users_create_has_one_owner() {
    Race {
        setup: &[],
        first: ("ann", "rbac.create_scope('org/3')"),
        second: ("bob", "rbac.create_scope('org/3')"),
        ends_in: SUCCESS,
        leaves: &["ann owner org/3"],
    }
    .run();
}
