//! What must hold after any call, whoever made it.

use std::collections::BTreeSet;

use serde_json::Value as Json;

use crate::calls::Call;
use crate::company::{HOLDER_LIMITS, USERS};
use crate::delegation::DAYS;
use crate::reference::{Actor, Binding, Held, Holder, NEVER, World};
use crate::state::{State, text};

/// The users who hold a role directly: all on some day, or with `None` those who count toward a minimum.
fn holders(world: &World, role: &str, scope: &str, day: Option<i64>) -> usize {
    let counts = |b: &&Binding| match (&b.holder, day) {
        (Holder::User(_), Some(day)) => (b.starts..b.expires).contains(&day),
        (Holder::User(user), None) => {
            b.starts <= 0 && b.expires == NEVER && !b.is_narrowed() && !world.is_suspended(Some(user), scope)
        }
        _ => false,
    };
    let bindings = world.bindings.iter().filter(|b| b.role == role && b.scope == scope);
    bindings.filter(counts).map(|b| &b.holder).collect::<BTreeSet<_>>().len()
}

/// Whether someone can grant roles at a scope for good, once no scope is suspended.
fn is_administered(world: &World, scope: &str) -> bool {
    let administers = |user: &str, held: Held| {
        held.binding.expires == NEVER
            && world.binding_allows(&Held { is_frozen: false, ..held }, user, "member.grant", None)
    };
    USERS.into_iter().any(|user| world.held(user, scope).into_iter().any(|held| administers(user, held)))
}

pub fn check(before: &State, after: &State) {
    let (old, new) = (&before.world, &after.world);
    assert_eq!(new.flaw(), None);
    for scope in new.scopes() {
        for (role, least, most) in HOLDER_LIMITS {
            let is_within = |day| holders(new, role, &scope, Some(day)) <= most;
            assert!(DAYS.into_iter().all(is_within), "{scope} has too many holders of {role}");
            let is_met = |world| holders(world, role, &scope, None) >= least;
            assert!(is_met(new) || !is_met(old), "{scope} lost its last {role}");
        }
    }
    for scope in new.private.iter().filter(|scope| !is_administered(new, scope)) {
        assert!(old.private.contains(scope) && !is_administered(old, scope), "nobody can administer {scope}");
    }
    for source in ["bindings", "suspensions", "groups", "roles", "keys", "invitations"] {
        for row in after.rows(source) {
            assert!(new.scopes().contains(&text(row, "scope")), "this outlived its scope: {row}");
        }
    }
    for row in before.rows("bindings").filter(|row| row["is_bootstrap"] == true) {
        let is_dropped = !new.scopes().contains(&text(row, "scope"));
        assert!(
            is_dropped || after.rows("bindings").any(|other| other == row),
            "the bootstrap binding changed"
        );
    }

    // The table's key allows one row for each member, so this also shows one role for each.
    let in_teams = after
        .rows("bindings")
        .filter(|row| row["user_id"].is_string() && text(row, "scope").starts_with("team"));
    let line = |row, scope: String| format!("{scope} {} {}", text(row, "user_id"), text(row, "role"));
    let mut bound: Vec<_> = in_teams.map(|row| line(row, text(row, "scope"))).collect();
    let mut listed: Vec<_> =
        after.rows("team_members").map(|row| line(row, format!("team/{}", row["team_id"]))).collect();
    bound.sort();
    listed.sort();
    assert_eq!(bound, listed, "the bindings and the members table differ");
}

/// `entries` are those that the call added to the log.
pub fn check_audit(call: &Call, before: &State, after: &State, entries: &[Json]) {
    let undoes_itself = call.kind == "REMAKE FOLDER" || call.sql.starts_with("WITH own");
    if before.stored == after.stored {
        assert!(entries.is_empty() || undoes_itself, "nothing changed, but the log has {entries:?}");
        return;
    }
    assert!(!entries.is_empty(), "the change is not in the log");
    let (actor, key) = match &call.actor {
        Actor::User(user) => (Some(user.as_str()), None),
        Actor::Key(name) => {
            let key = before.rows("keys").find(|row| row["name"] == **name).expect("the key");
            (key["user_id"].as_str(), key["id"].as_str())
        }
        Actor::System | Actor::Anonymous => (None, None),
    };
    for entry in entries {
        assert_eq!((entry["actor"].as_str(), entry["key_id"].as_str()), (actor, key), "{entry}");
    }
    let is_function =
        call.kind.contains(char::is_lowercase) && call.kind != "apply_manifest" && !undoes_itself;
    assert!(!is_function || entries.iter().any(|entry| entry["action"] == call.kind), "{entries:?}");
    if ["drop_scope", "drop_group", "DELETE FOLDER", "REMAKE FOLDER"].contains(&call.kind) {
        return;
    }
    for (one, other) in [(before, after), (after, before)] {
        for row in one.rows("bindings").filter(|row| other.rows("bindings").all(|same| same != *row)) {
            let holder = row["user_id"].as_str().or(row["group_name"].as_str()).expect("a holder");
            let tells = |entry: &Json| {
                let told = format!(
                    "{} {} {} {}",
                    entry["target"], entry["before"], entry["after"], entry["details"]
                );
                told.contains(holder) && told.contains(&text(row, "role"))
            };
            assert!(entries.iter().any(tells), "no entry tells of {row}: {entries:?}");
        }
    }
}
