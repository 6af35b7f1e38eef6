//! Roles that exclude each other.

use crate::fixture::{App, apply, says, with_roles};

const ROLES: &str = "payer: {permissions: [note.create], excludes: [approver]}
                     approver: {permissions: [note.pin]}
                     head: {inherits: [approver]}";

fn app() -> App {
    let mut t = App::with_model(&with_roles(ROLES));
    t.root.run("SELECT rbac.grant_role('pat', 'payer', 'project/11'), rbac.create_group('ops', 'org/1'), rbac.create_group('all', 'org/1')");
    t
}

#[test]
fn no_route_brings_the_two_together() {
    let mut t = app();
    t.root.run(
        "SELECT rbac.grant_group_role('all', 'approver', 'org/1'), rbac.add_to_group('pat', 'ops', 'org/1'),
                rbac.create_role('own', 'org/1', '[]'), rbac.grant_role('pat', 'own', 'org/1'),
                rbac.grant_role('pat', 'approver', 'project/12'), rbac.grant_role('pat', 'approver', 'org/2')",
    );
    for call in [
        "grant_role('pat', 'approver', 'project/11')",
        "grant_role('pat', 'approver', 'global')",
        "grant_role('pat', 'head', 'org/1', selector => 'env=dev')",
        "grant_role('pat', 'payer', 'org/1')",
        "grant_group_role('ops', 'approver', 'org/1')",
        "add_to_group('pat', 'all', 'org/1')",
        "nest_group('ops', 'all', 'org/1')",
        "alter_role('own', 'org/1', '[]', '{head}')",
        "apply_manifest('{kind: RoleBinding, metadata: {name: b, scope: org/1}, spec: {role: head, subjects: [{kind: User, name: pat}]}}')",
    ] {
        says(t.root.fails(&format!("SELECT rbac.{call}"), "23514"), "approver");
    }
    t.root.fails("UPDATE projects SET org_id = 2 WHERE id = 11", "23514");
    let token = t.value("olga", "SELECT rbac.invite('pat@example.com', 'approver', 'org/1')");
    t.fails("pat", &format!("SELECT rbac.accept_invitation('{token}')"), "23514");
    t.run("olga", "SELECT rbac.set_role('pat', 'approver', 'project/11')");
}

#[test]
fn one_may_follow_the_other_in_time() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('pat', 'payer', 'project/11', expires_at => '2990-01-01')");
    t.root.fails("SELECT rbac.grant_role('pat', 'approver', 'org/1', starts_at => '2989-01-01')", "23514");
    t.root.run("SELECT rbac.grant_role('pat', 'approver', 'org/1', starts_at => '2990-01-01')");
    t.root.fails("SELECT rbac.grant_role('pat', 'payer', 'project/11')", "23514");
}

#[test]
fn a_model_that_its_own_roles_or_the_bindings_would_break_is_refused() {
    let mut t = app();
    t.root.run("SELECT rbac.grant_role('pat', 'pinner', 'org/1')");
    t.root.fails(&apply(&with_roles(&ROLES.replace("excludes: [approver]", "excludes: [viewer]"))), "23514");
    says(
        t.root.fails(&apply(&with_roles(&format!("{ROLES}\nboth: {{inherits: [payer, head]}}"))), "22023"),
        "both",
    );
    says(t.root.fails(&apply(&with_roles("odd: {excludes: [nobody]}")), "22023"), "excludes");
}

#[test]
fn two_transactions_cannot_each_give_one() {
    let t = app();
    for (first, second) in [("org/1", "project/12"), ("global", "org/2"), ("org/2", "global")] {
        let (mut one, mut other, mut watcher) = (t.db.root(), t.db.root(), t.db.root());
        one.run(&format!("BEGIN; SELECT rbac.grant_role('{first}', 'payer', '{first}')"));
        std::thread::scope(|threads| {
            let late = threads.spawn(|| {
                other.fails(&format!("SELECT rbac.grant_role('{first}', 'approver', '{second}')"), "23514")
            });
            let waits = "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
            crate::support::wait_until("the second waits", || late.is_finished() || watcher.is(waits));
            one.run("COMMIT");
        });
    }
}
