//! What a user's call may do to rights, judged by its effect alone.

use std::collections::BTreeSet;

use crate::calls::Call;
use crate::company::{NON_DELEGABLE, ROW_PERMISSIONS, USERS};
use crate::reference::{Actor, Binding, GLOBAL, Held, Holder, Key, Labels, Role, World, scope_type};
use crate::state::{State, text};

/// Days from now, between the expiries that calls use.
pub const DAYS: [i64; 5] = [0, 5, 15, 25, 35];

/// A row's owner and its environment. The owner `self` is whoever is asking, so `self` covers `self`.
pub type Row = Option<(&'static str, &'static str)>;
pub const ROWS: [Row; 8] = [
    None,
    Some(("self", "prod")),
    Some(("self", "dev")),
    Some(("self", "test")),
    Some(("zed", "test")),
    Some(("other", "prod")),
    Some(("other", "dev")),
    Some(("other", "test")),
];

type Rights = BTreeSet<(&'static str, Row)>;

pub fn labels(row: Row, user: &str) -> Option<Labels> {
    let (owner, env) = row?;
    let owner = if owner == "self" { user } else { owner };
    Some([("owner".to_owned(), owner.into()), ("env".to_owned(), env.into())].into())
}

fn rights(world: &World, user: &str, scope: &str) -> Rights {
    rights_by(world, user, &world.held(user, scope))
}

/// The roles that a user may grant to others at a scope, without holding them.
fn grantable(world: &World, user: &str, scope: &str) -> Vec<Held> {
    let own = world.roles_of(user, scope);
    let granters =
        world.roles.iter().filter(|(name, _)| own.iter().any(|(role, _)| world.inherits(role, name)));
    let held = |role: &String| Held {
        binding: Binding { by_system: false, ..Binding::plain(Holder::User(user.to_owned()), role, scope) },
        is_barred: false,
        is_frozen: false,
    };
    granters.flat_map(|(_, role)| &role.may_grant).map(held).collect()
}

/// The highest level that an actor may give a user at a scope.
fn ceiling(world: &World, actor: &str, user: Option<&str>, scope: &str) -> i64 {
    let granted = grantable(world, actor, scope).into_iter().filter(|_| user != Some(actor));
    granted.map(|held| world.level(&held.binding.role)).fold(world.rank(actor, scope), i64::max)
}

fn rights_by(world: &World, user: &str, held: &[Held]) -> Rights {
    let mut rights = Rights::new();
    for row in ROWS {
        let labels = labels(row, user);
        for permission in if row.is_some() { &ROW_PERMISSIONS[..] } else { &world.permissions } {
            if held.iter().any(|binding| world.binding_allows(binding, user, permission, labels.as_ref())) {
                rights.insert((permission, row));
            }
        }
    }
    rights
}

/// The user behind an actor.
fn user_of<'a>(world: &'a World, actor: &'a Actor) -> &'a str {
    match actor {
        Actor::User(user) => user,
        Actor::Key(name) => &world.keys[name].user,
        Actor::Anonymous | Actor::System => panic!("{actor:?} is no user"),
    }
}

/// What an actor may give a user.
fn rights_to_give(world: &World, actor: &Actor, user: &str, scope: &str) -> Rights {
    let me = user_of(world, actor);
    let mut held = world.held(me, scope);
    held.extend(grantable(world, me, scope).into_iter().filter(|_| user != me));
    let mut rights = rights_by(world, me, &held);
    if let Actor::Key(name) = actor {
        rights.retain(|(permission, _)| world.key_reaches(&world.keys[name], permission, scope));
    }
    rights
}

/// Whose rights a call draws on: the inviter's, for an invitation.
fn authority(call: &Call, before: &State, after: &State) -> Actor {
    if call.kind != "accept_invitation" {
        return call.actor.clone();
    }
    let used = before.rows("invitations").find(|row| after.rows("invitations").all(|other| other != *row));
    let used = used.expect("an accepted invitation is used up");
    if !used["inviter_key"].is_null() {
        let key = before.rows("keys").find(|key| key["id"] == used["inviter_key"]);
        return Actor::Key(text(key.expect("a revoked key's invitation is void"), "name"));
    }
    if used["inviter"].is_null() { Actor::System } else { Actor::User(text(used, "inviter")) }
}

pub fn check(call: &Call, before: &State, after: &State) {
    if call.actor == Actor::System || before.stored == after.stored {
        return;
    }
    assert_ne!(call.actor, Actor::Anonymous, "an anonymous caller changed something");
    let authority = authority(call, before, after);
    if authority != Actor::System {
        check_permission(call, &before.world, &after.world, &authority);
    }
    // Whoever may suspend a scope decides for all in it, and is judged only by what they get themselves.
    let is_of_scope = ["suspend", "resume"].contains(&call.kind) && call.sql.ends_with("NULL)");
    let users = Vec::from_iter(
        USERS.into_iter().filter(|user| !is_of_scope || *user == user_of(&before.world, &authority)),
    );
    if authority != Actor::System {
        check_levels(call, &before.world, &after.world, &authority, &users);
    }
    let superiors = superiors(call, &before.world, &after.world, &authority);
    for now in DAYS {
        let (old, new) = (World { now, ..before.world.clone() }, World { now, ..after.world.clone() });
        for user in users.iter().copied().filter(|user| may_differ(&old, &new, user)) {
            for scope in new.scopes() {
                check_gains(call, &old, &new, &authority, user, &scope);
                if superiors.contains(&(user, scope.clone())) {
                    check_losses(&old, &new, &authority, user, &scope);
                }
            }
        }
    }
}

/// False if all that the user's rights come from is the same, which saves most of the work.
fn may_differ(old: &World, new: &World, user: &str) -> bool {
    let me = Holder::User(user.to_owned());
    let own = |world: &World| {
        Vec::from_iter(world.bindings.iter().filter(|b| world.belongs(&me, &b.holder)).cloned())
    };
    (&old.roles, &old.parents, &old.homes, own(old)) != (&new.roles, &new.parents, &new.homes, own(new))
        || (&old.private, &old.suspensions) != (&new.private, &new.suspensions)
}

/// Each other user who outranks the authority today, and where.
fn superiors(call: &Call, old: &World, new: &World, authority: &Actor) -> BTreeSet<(&'static str, String)> {
    let others =
        USERS.into_iter().filter(|user| *authority != Actor::System && *user != user_of(old, &call.actor));
    let kept = || old.scopes().into_iter().filter(|scope| new.scopes().contains(scope));
    let everywhere = others.flat_map(|user| kept().map(move |scope| (user, scope)));
    everywhere
        .filter(|(user, scope)| {
            [scope, call.footing(scope)]
                .iter()
                .all(|at| old.rank(user, scope) > old.rank(user_of(old, authority), at))
        })
        .collect()
}

fn check_gains(call: &Call, old: &World, new: &World, authority: &Actor, user: &str, scope: &str) {
    // A new scope starts with the rights of its parent.
    let is_new = !old.scopes().iter().any(|known| known == scope);
    let was = if is_new { &new.parents[scope] } else { scope };
    if old.roles == new.roles && old.held(user, was) == new.held(user, scope) {
        return;
    }
    let reach =
        |world, scope| &rights(world, user, scope) | &rights_by(world, user, &grantable(world, user, scope));
    let gained =
        &(&rights(new, user, scope) - &rights(old, user, was)) | &(&reach(new, scope) - &reach(old, was));
    assert!(!gained.contains(&(NON_DELEGABLE, None)), "{user} gained {NON_DELEGABLE} at {scope}");
    if *authority == Actor::System
        || (is_new && scope_type(scope) != "project" && user == user_of(old, authority))
    {
        return;
    }
    let excess = &(&gained - &rights_to_give(old, authority, user, was))
        - &rights_to_give(old, authority, user, call.footing(was));
    assert!(
        excess.is_empty(),
        "on day {}, {user} gains at {scope} what {authority:?} lacked: {excess:?}",
        old.now
    );
}

fn check_levels(call: &Call, old: &World, new: &World, authority: &Actor, users: &[&str]) {
    let is_handed_out = |binding: &&_| !old.bindings.contains(binding);
    for binding in new.bindings.iter().filter(is_handed_out).filter(|b| old.scopes().contains(&b.scope)) {
        let to = if let Holder::User(user) = &binding.holder { Some(user.as_str()) } else { None };
        let rank = ceiling(old, user_of(old, authority), to, &binding.scope);
        assert!(new.level(&binding.role) <= rank, "{authority:?}, of rank {rank}, handed out {binding:?}");
    }
    for user in users {
        for scope in new.scopes().iter().filter(|scope| old.scopes().contains(scope)) {
            let granted = |at| ceiling(old, user_of(old, authority), Some(user), at);
            let ceiling = old.rank(user, scope).max(granted(scope)).max(granted(call.footing(scope)));
            assert!(new.rank(user, scope) <= ceiling, "{user} rose above {authority:?} at {scope}");
        }
    }
}

/// What a user holds by bindings at this very scope, with the definitions that give it meaning.
fn footing<'a>(world: &'a World, user: &str, scope: &str) -> (Vec<Held>, Vec<&'a Role>) {
    let mut held = world.held(user, scope);
    held.retain(|held| held.binding.scope == scope);
    let used =
        world.roles.iter().filter(|(name, _)| held.iter().any(|b| world.inherits(&b.binding.role, name)));
    let definitions = used.map(|(_, role)| role).collect();
    (held, definitions)
}

/// Rank is compared where a loss starts, and not in the scopes that only inherit it.
fn check_losses(old: &World, new: &World, authority: &Actor, user: &str, scope: &str) {
    if old.parents.get(scope) != new.parents.get(scope)
        || old.private.contains(scope) != new.private.contains(scope)
        || footing(old, user, scope) != footing(new, user, scope)
    {
        let lost = &rights(old, user, scope) - &rights(new, user, scope);
        assert!(
            lost.is_empty(),
            "{user} outranks {authority:?} at {scope}, and on day {} lost {lost:?}",
            old.now
        );
    }
}

/// Anyone may create an org, leave, or give up their own key.
fn check_permission(call: &Call, old: &World, new: &World, authority: &Actor) {
    let me = user_of(old, authority);
    let is_own = |key: &Key| key.user == me;
    let any_of: &[&str] = match call.kind {
        "create_scope" if call.scope == GLOBAL => return,
        "remove_member" if call.sql.contains(&format!("('{me}'")) => return,
        "revoke_key" if old.keys.iter().all(|(name, key)| is_own(key) || new.keys.contains_key(name)) => {
            return;
        }
        "DELETE"
            if old
                .bindings
                .iter()
                .all(|b| b.holder == Holder::User(me.to_owned()) || new.bindings.contains(b)) =>
        {
            return;
        }
        "create_scope" | "INSERT FOLDER" => &["unit.create"],
        "move_scope" | "drop_scope" | "MOVE FOLDER" | "REMAKE FOLDER" | "DELETE FOLDER" => {
            &["unit.delete", "org.delete"]
        }
        "suspend" | "resume" => &["member.suspend"],
        "transfer_role" => &["org.transfer"],
        "remove_member" => &["member.remove"],
        "revoke_role" | "revoke_group_role" | "DELETE" => &["member.grant", "member.remove"],
        "create_role" | "alter_role" | "drop_role" => &["member.roles"],
        "apply_manifest" => &["member.roles", "member.grant"],
        kind if kind.contains("invit") => &["member.invite"],
        kind if kind.ends_with("_key") => &["member.keys"],
        kind if kind.ends_with("_group") => &["member.groups"],
        _ => &["member.grant"],
    };
    let holds = |permission: &&str| old.can(authority, permission, Some(&call.scope), None);
    assert!(any_of.iter().any(holds), "{authority:?} holds none of {any_of:?} at {}", call.scope);
}
