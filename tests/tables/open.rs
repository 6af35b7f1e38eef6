//! What `doctor` says of tables that are left open, and accepting a finding.

use crate::fixture::App;
use crate::support::says;

const FOUND: &str = "SELECT substr(object, 14) FROM rbac.doctor() ORDER BY 1";

#[test]
fn each_open_table_that_leads_to_a_tenant_is_reported() {
    let mut t = App::new();
    t.migrate(
        "CREATE TABLE invoices (org_id bigint REFERENCES orgs) PARTITION BY LIST (org_id); CREATE TABLE rest PARTITION OF invoices DEFAULT;
         CREATE TABLE replies (id int PRIMARY KEY, note_id bigint REFERENCES notes, up int REFERENCES replies);
         CREATE TABLE votes (reply_id int REFERENCES replies); CREATE TABLE plans (id int PRIMARY KEY, up int REFERENCES plans);
         ALTER TABLE votes ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON votes USING (true);
         ALTER TABLE orgs ADD plan_id int REFERENCES plans; ALTER TABLE members DROP CONSTRAINT members_org_id_fkey",
    );
    assert_eq!(t.owner.rows(FOUND), ["invoices", "members", "replies", "votes"]);
    t.migrate("CREATE INDEX ON replies (note_id); SELECT rbac.protect('replies', 'note', via => 'note_id')");
    assert_eq!(t.owner.rows(FOUND), ["invoices", "members", "votes"]);
}

#[test]
fn a_finding_stays_accepted_until_its_object_changes() {
    let mut t = App::new();
    let accept = "SELECT rbac.accept_finding('table public.members', 'a public directory')";
    t.app.fails(accept, "42501");
    says(t.owner.fails(&accept.replace("members", "notes"), "22023"), "no such finding");
    says(t.owner.fails(&accept.replace("a public directory", " "), "22023"), "reason");
    for change in [
        "ALTER TABLE members ADD salary int",
        "GRANT SELECT ON members TO PUBLIC",
        "GRANT UPDATE (role) ON members TO PUBLIC",
        "SELECT rbac.accept_finding('table public.members', NULL)",
    ] {
        assert_eq!(t.owner.value(accept), "1");
        assert_eq!(t.owner.rows(FOUND), [""; 0]);
        assert_eq!(
            t.owner.rows("SELECT severity, fix FROM rbac.doctor(show_accepted => true)"),
            ["accepted|a public directory"]
        );
        t.owner.run(change);
        assert_eq!(t.owner.rows(FOUND), ["members"], "{change}");
    }
}
