//! `impact` against the reference's answers before a model is applied, and after.

use crate::dice::Dice;
use crate::reference::{Holder, NOBODY, World};
use crate::support::{Conn, literal};
use crate::universe::{self, USERS, flatten};

/// The same world, where every selector matches every row.
fn without_selectors(world: &World) -> World {
    let mut world = world.clone();
    world.bindings.iter_mut().for_each(|binding| binding.selector.clear());
    world
        .roles
        .values_mut()
        .flat_map(|role| &mut role.permissions)
        .for_each(|(_, selector)| selector.clear());
    world
}

/// Returns how many rows `impact` gave.
pub fn compare(conn: &mut Conn, dice: &mut Dice, old: &World, new: &World) -> usize {
    let model = literal(&universe::model(new).to_string());
    let rows = conn
        .rows(&format!("SELECT coalesce(user_id, '-'), scope, permission, change FROM rbac.impact({model})"));
    let rows = Vec::from_iter(
        rows.iter().map(|row| Vec::from_iter(row.split('|').map(|it| if it == "-" { NOBODY } else { it }))),
    );
    let is_known = |user: &&str| {
        let me = Holder::User((*user).to_owned());
        old.homes.contains_key(*user)
            || old.bindings.iter().any(|binding| binding.expires > 0 && old.belongs(&me, &binding.holder))
    };
    let samples = [None, flatten(&dice.labels()), flatten(&dice.labels())];
    for (change, has, lacks) in [("gain", new, old), ("lose", old, new)] {
        for user in USERS.into_iter().filter(is_known).chain([NOBODY]) {
            for (scope, permission) in
                old.scopes().iter().flat_map(|s| has.permissions.iter().map(move |p| (s, *p)))
            {
                let can = |world: &World, labels| {
                    world.permissions.contains(&permission) && world.user_can(user, permission, scope, labels)
                };
                let is_told = rows.iter().any(|row| {
                    [row[0], row[2], row[3]] == [user, permission, change] && old.within(scope, row[1])
                });
                let differs =
                    || samples.iter().any(|labels| can(has, labels.as_ref()) && !can(lacks, labels.as_ref()));
                assert!(
                    is_told || !differs(),
                    "impact misses {change} of {permission} for {user:?} at {scope}\n{model}\n{rows:?}"
                );
            }
        }
        let at_most = without_selectors(has);
        for row in rows.iter().filter(|row| row[3] == change) {
            let had_all = lacks.permissions.contains(&row[2]) && lacks.user_can(row[0], row[2], row[1], None);
            assert!(
                !had_all && at_most.user_can(row[0], row[2], row[1], None),
                "impact invents {row:?}\n{model}"
            );
        }
    }
    rows.len()
}
