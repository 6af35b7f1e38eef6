//! Comparing what each user can do with what the tables' rows say.

use super::schema::{IDS, Shape, USERS, role_column};
use super::{Tally, count};
use crate::fixture::App;
use crate::reference::{Binding, GLOBAL, Holder, Role, World};
use crate::support::Conn;

/// What a user may do, to which type of scope, and the query that returns the ids where they could.
const PROBES: [(&str, &str, &str); 5] = [
    ("note.read", "org", "SELECT org_id FROM notes"),
    ("note.read", "org", "SELECT unnest(notes_seen())"),
    ("note.update", "org", "UPDATE notes SET edits = edits + 1 RETURNING org_id"),
    ("note.read", "folder", "SELECT folder_id FROM files"),
    ("note.delete", "folder", "DELETE FROM files RETURNING folder_id"),
];

/// The app's rows are read by the superuser. Who is in the group is not a row of the app's, but depends on one.
fn world(root: &mut Conn, shape: &Shape) -> World {
    let mut world = World::default();
    for (name, pattern) in [("viewer", "note.read"), ("editor", "note.*"), ("admin", "*")] {
        world.roles.insert(
            name.to_owned(),
            Role { permissions: vec![(pattern.to_owned(), vec![])], ..Role::default() },
        );
    }
    let places = "SELECT 'org/' || id, 'global' FROM orgs
        UNION ALL SELECT 'folder/' || id, coalesce('folder/' || parent_id, 'org/' || org_id) FROM folders";
    let places = root.rows(places);
    for _ in 0..=IDS {
        for (scope, parent) in places.iter().filter_map(|place| place.split_once('|')) {
            if parent == GLOBAL || world.parents.contains_key(parent) {
                world.parents.insert(scope.to_owned(), parent.to_owned());
            }
        }
    }
    let staff = "SELECT user_id, 'viewer', 'global' FROM rbac.group_members";
    let rowless = root.rows(&format!("{staff} WHERE user_id NOT IN (SELECT id FROM users)"));
    assert!(rowless.is_empty(), "deleted users are still in the group: {rowless:?}");
    let held = format!(
        "SELECT user_id, {}::text, 'org/' || org_id FROM members UNION SELECT user_id, role, 'folder/' || folder_id FROM {}
         UNION SELECT id, role, 'global' FROM users UNION {staff}",
        role_column(root),
        if shape.has_view { "held" } else { "guests" }
    );
    for row in root.rows(&held).iter().filter(|row| !row.contains("NULL")) {
        let [user, role, scope] = row.split('|').collect::<Vec<_>>()[..] else { panic!("{row}") };
        world.bindings.push(Binding::plain(Holder::User(user.to_owned()), role, scope));
    }
    world
}

/// `after` names the steps of the last transaction.
pub fn compare(t: &mut App, shape: &Shape, tally: &mut Tally, after: &str) {
    let world = world(&mut t.root, shape);
    for user in USERS {
        t.app.run(&format!("BEGIN; SELECT rbac.act_as('{user}')"));
        for (permission, scope_type, probe) in PROBES {
            let mut found = t.app.rows(probe);
            found.sort();
            let may = |id: &usize| world.user_can(user, permission, &format!("{scope_type}/{id}"), None);
            let expected: Vec<String> = (1..=IDS).filter(may).map(|id| id.to_string()).collect();
            let fault =
                if found.iter().all(|id| expected.contains(id)) { "wrong deny" } else { "wrong allow" };
            assert!(
                found == expected,
                "{fault} after [{after}]: {user} got {found:?}, not {expected:?}, from {probe}"
            );
            count(tally, if found.is_empty() { "deny" } else { "allow" });
        }
        t.app.run("ROLLBACK");
    }
    let seen = t.app.rows("SELECT org_id FROM notes UNION ALL SELECT unnest(notes_seen()) UNION ALL SELECT folder_id FROM files");
    assert!(seen.is_empty(), "wrong allow after [{after}]: nobody sees {seen:?}");
}
