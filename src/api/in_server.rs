//! Tests that run inside the server, for what a client cannot see. `tests/` has the rest.

#[pgrx::pg_schema]
mod tests {
    use pgrx::prelude::*;

    use crate::cache::{self, rights};
    use crate::pg::snapshot::{Horizon, Latest};
    use crate::store::changes;
    use crate::store::subject::Subject;

    fn set_up() {
        Spi::run(
            "SELECT rbac.apply('{scopes: {org: {id: bigint}}, permissions: {doc: [read]}, roles: {reader: {permissions: [doc.read]}}}');
             SELECT rbac.create_scope('org/1'), rbac.create_scope('org/2');
             SELECT rbac.grant_role('ann', 'reader', 'org/1'), rbac.grant_role('bob', 'reader', 'org/2');",
        )
        .unwrap();
    }

    fn logged() -> Vec<Subject> {
        let own = crate::pg::snapshot::transaction_id();
        changes::read(own, own + 1, |_| true).unwrap()
    }

    #[pg_test]
    fn a_grant_evicts_only_its_own_user() {
        set_up();
        let rights = |user: &str| Latest::run(|_| rights::user(&*cache::model()?, user)).unwrap();
        let (ann, bob) = (rights("ann"), rights("bob"));
        Spi::run("SELECT rbac.grant_role('bob', 'reader', 'org/1')").unwrap();
        assert!(std::rc::Rc::ptr_eq(&ann, &rights("ann")));
        assert_eq!(
            (bob.at_hand().unwrap().grants.len(), rights("bob").at_hand().unwrap().grants.len()),
            (1, 2)
        );
    }

    #[pg_test]
    fn bulk_work_adds_few_rows_to_the_change_log() {
        set_up();
        assert!(logged().contains(&Subject::User("ann".into())) && !logged().contains(&Subject::Everything));
        Spi::run("SELECT rbac.grant_role('u' || n, 'reader', 'org/1') FROM generate_series(1, 500) n")
            .unwrap();
        assert!(logged().contains(&Subject::Everything));
        assert_eq!(logged().len(), 65);
    }

    #[pg_test]
    fn a_snapshot_never_takes_a_later_transaction_as_ended() {
        let horizon = Horizon::active().unwrap();
        assert!(horizon.has_ended(3) && !horizon.has_ended(horizon.next));
        assert!(
            horizon.running.iter().all(|running| *running < horizon.next && !horizon.has_ended(*running))
        );
    }

    #[pg_test]
    fn an_emptied_cache_is_charged_for_nothing() {
        set_up();
        assert_eq!(Spi::get_one("SELECT rbac.user_can('ann', 'doc.read', 'org/1')"), Ok(Some(true)));
        assert!(cache::memory::bytes() > 0);
        cache::freshness::forget(&Subject::Everything);
        assert_eq!(cache::memory::bytes(), 0);
    }
}
