//! Random changes. Each edits a copy of the world, and returns the SQL that should do the same.
//! One that leaves the copy with a flaw must be refused.

use crate::dice::Dice;
use crate::reference::{
    Actor, Binding, DAWN, GLOBAL, Group, Holder, Home, Key, NEVER, Role, Term, Value, World,
};
use crate::spelling::{self, array, nullable, time};
use crate::support::literal;
use crate::universe::{self, GROUPS, PERMISSIONS, SCOPES, USERS, may_contain};

/// `None` is that this world offers no such change.
pub type Change = fn(&mut Dice, &mut World) -> Option<String>;

/// Each kind of change, with its weight.
pub const CHANGES: [(&str, usize, Change); 24] = [
    ("create_scope", 10, create_scope),
    ("move_scope", 7, move_scope),
    ("drop_scope", 2, drop_scope),
    ("grant", 22, grant),
    ("grant with requires", 5, grant_with_requires),
    ("grant again", 4, grant_again),
    ("revoke", 6, revoke),
    ("set_role", 2, set_role),
    ("remove_member", 3, remove_member),
    ("create_group", 6, create_group),
    ("drop_group", 1, drop_group),
    ("join", 12, join),
    ("leave", 3, leave),
    ("sync_user", 7, sync_user),
    ("create_role", 3, create_role),
    ("alter_role", 3, alter_role),
    ("drop_role", 1, drop_role),
    ("apply", 5, apply),
    ("rename_role", 1, rename_role),
    ("create_key", 9, create_key),
    ("revoke_key", 2, revoke_key),
    ("set_private", 5, set_private),
    ("suspend", 5, suspend),
    ("resume", 4, resume),
];

fn call(function: &str, arguments: &[&str]) -> String {
    let arguments: Vec<_> = arguments.iter().map(|argument| literal(argument)).collect();
    format!("SELECT rbac.{function}({})", arguments.join(", "))
}

pub fn apply_sql(world: &World) -> String {
    call("apply", &[&universe::model(world).to_string()])
}

pub fn create_scope(dice: &mut Dice, world: &mut World) -> Option<String> {
    let scope = dice.any(SCOPES.into_iter().filter(|scope| !world.parents.contains_key(*scope)))?;
    let parent = dice.any(world.scopes().into_iter().filter(|parent| may_contain(parent, scope)))?;
    world.parents.insert(scope.to_owned(), parent.clone());
    Some(call("create_scope", &[scope, &parent]))
}

fn move_scope(dice: &mut Dice, world: &mut World) -> Option<String> {
    let scope = dice.any(world.parents.keys().cloned())?;
    let meets_namesake = |parent: &str| {
        let mut moved = world.groups.keys().filter(|group| world.within(&group.scope, &scope));
        moved.any(|group| world.groups.keys().any(|g| g.name == group.name && world.within(parent, &g.scope)))
    };
    let fits = |parent: &String| {
        may_contain(parent, &scope)
            && !world.within(parent, &scope)
            && *parent != world.parents[&scope]
            && !meets_namesake(parent)
    };
    let parent = dice.any(world.scopes().into_iter().filter(fits))?;
    world.parents.insert(scope.clone(), parent.clone());
    Some(call("move_scope", &[&scope, &parent]))
}

fn drop_scope(dice: &mut Dice, world: &mut World) -> Option<String> {
    let scope = dice.any(world.parents.keys().cloned())?;
    world.drop_scope(&scope);
    Some(call("drop_scope", &[&scope]))
}

/// Whether a group's name means that group at a scope, and not a nearer one.
fn is_nearest(world: &World, holder: &Holder, scope: &str) -> bool {
    let Holder::Group(group) = holder else { return true };
    let mut namesakes = world.groups.keys().filter(|g| g.name == group.name && world.within(scope, &g.scope));
    world.within(scope, &group.scope) && namesakes.all(|other| world.within(&group.scope, &other.scope))
}

pub fn new_binding(dice: &mut Dice, world: &World) -> Option<Binding> {
    let holder = match dice.any(world.groups.keys()) {
        _ if dice.percent(6) => Holder::Audience(dice.pick(&["anyone", "users", "members", "members"])),
        Some(group) if dice.percent(40) => Holder::Group(group.clone()),
        _ => Holder::User(dice.pick(&USERS).to_owned()),
    };
    let high = dice.percent(45);
    let fits = |scope: &String| is_nearest(world, &holder, scope) && (!high || is_high(scope));
    let scope = dice.any(world.scopes().into_iter().filter(fits))?;
    let role = dice.any(world.roles.keys().filter(|name| name.starts_with(['r', 't'])))?;
    // One user's own bindings all name an owner, so that an index on the owner can often serve them. For that, no
    // audience has tasks.
    let own =
        (holder == Holder::User(USERS[1].to_owned())).then(|| Term::In("owner", vec![Value::ActingUser]));
    let for_all = matches!(holder, Holder::Audience(_)).then(|| dice.pick(&["doc", "doc", "key", "note"]));
    Some(Binding {
        resource: for_all
            .or(dice.percent(15).then(|| dice.pick(&["doc", "task", "note"])))
            .map(str::to_owned),
        selector: own.into_iter().chain(dice.selector(25)).collect(),
        starts: if dice.percent(15) { dice.pick(&[-20, 5, 15]) } else { DAWN },
        expires: dice.pick(&[NEVER, NEVER, NEVER, NEVER, 10, -10]),
        ..Binding::plain(holder, role, &scope)
    })
}

/// Stores a binding in place of any with its key. `expiry` is SQL.
pub fn bind(world: &mut World, binding: Binding, expiry: &str) -> String {
    let (function, holder) = match &binding.holder {
        Holder::User(user) => ("grant_role", literal(user)),
        Holder::Audience(name) => ("grant_audience_role", literal(name)),
        Holder::Group(group) => ("grant_group_role", literal(&group.name)),
    };
    let (role, scope) = (literal(&binding.role), literal(&binding.scope));
    let (resource, selector) =
        (nullable(binding.resource.as_ref()), nullable(spelling::selector(&binding.selector)));
    world.bindings.retain(|other| {
        Binding { starts: binding.starts, expires: binding.expires, ..other.clone() } != binding
    });
    let start = time(binding.starts);
    world.bindings.push(binding);
    format!(
        "SELECT rbac.{function}({holder}, {role}, {scope}, {resource}, {selector}, {expiry}, starts_at => {start})"
    )
}

pub fn grant(dice: &mut Dice, world: &mut World) -> Option<String> {
    let binding = new_binding(dice, world)?;
    let expiry = time(binding.expires);
    Some(bind(world, binding, &expiry))
}

fn grant_with_requires(dice: &mut Dice, world: &mut World) -> Option<String> {
    let (holder, role, scope) = match dice.any(world.bindings.iter().filter(|b| b.role == "member")) {
        Some(member) if dice.percent(65) => (member.holder.clone(), "lead", dice.any(world.scopes())?),
        _ => {
            let org = dice.any(world.scopes().into_iter().filter(|scope| scope.starts_with("org")))?;
            (Holder::User(dice.pick(&USERS).to_owned()), "member", org)
        }
    };
    let starts = if dice.percent(15) { 5 } else { DAWN };
    Some(bind(world, Binding { starts, ..Binding::plain(holder, role, &scope) }, "NULL"))
}

fn stored_binding(dice: &mut Dice, world: &World) -> Option<Binding> {
    dice.any(world.bindings.iter().filter(|b| is_nearest(world, &b.holder, &b.scope))).cloned()
}

fn grant_again(dice: &mut Dice, world: &mut World) -> Option<String> {
    let binding = stored_binding(dice, world).filter(|binding| binding.role != "member")?;
    let expires = dice.pick(&[NEVER, 10, -10]);
    Some(bind(world, Binding { starts: dice.pick(&[DAWN, DAWN, 5]), expires, ..binding }, &time(expires)))
}

fn revoke(dice: &mut Dice, world: &mut World) -> Option<String> {
    let Binding { holder, role, scope, .. } = stored_binding(dice, world)?;
    world.bindings.retain(|other| (&other.holder, &other.role, &other.scope) != (&holder, &role, &scope));
    world.drop_unsupported_bindings();
    Some(match holder {
        Holder::User(user) => call("revoke_role", &[&user, &role, &scope]),
        Holder::Audience(name) => call("revoke_audience_role", &[name, &role, &scope]),
        Holder::Group(group) => call("revoke_group_role", &[&group.name, &role, &scope]),
    })
}

fn set_role(dice: &mut Dice, world: &mut World) -> Option<String> {
    let Binding { holder, scope, .. } = stored_binding(dice, world)?;
    let Holder::User(user) = &holder else { return None };
    let role = dice.any(world.roles.keys().filter(|name| name.starts_with(['r', 't'])))?.clone();
    world.bindings.retain(|other| (&other.holder, &other.scope) != (&holder, &scope));
    world.bindings.push(Binding::plain(holder.clone(), &role, &scope));
    world.drop_unsupported_bindings();
    Some(call("set_role", &[user, &role, &scope]))
}

fn remove_member(dice: &mut Dice, world: &mut World) -> Option<String> {
    let (user, scope) = (dice.pick(&USERS), dice.any(world.scopes())?);
    world.remove_member(user, &scope);
    Some(call("remove_member", &[user, &scope]))
}

fn create_group(dice: &mut Dice, world: &mut World) -> Option<String> {
    let scope = match dice.any(world.groups.keys()) {
        Some(sibling) if dice.percent(60) => sibling.scope.clone(),
        _ => likely_home(dice, world),
    };
    let (group, external) = (Group { name: dice.pick(&GROUPS).to_owned(), scope }, dice.percent(35));
    // Even the system cannot put a group above its namesake.
    if world.groups.keys().any(|other| other.name == group.name && world.within(&other.scope, &group.scope)) {
        return None;
    }
    let sql = call("create_group", &[&group.name, &group.scope, &external.to_string()]);
    world.groups.insert(group, external);
    Some(sql)
}

fn drop_group(dice: &mut Dice, world: &mut World) -> Option<String> {
    let group = dice.any(world.groups.keys())?.clone();
    let holder = Holder::Group(group.clone());
    world.groups.remove(&group);
    world.memberships.retain(|(member, other)| *member != holder && *other != group);
    world.bindings.retain(|binding| binding.holder != holder);
    Some(call("drop_group", &[&group.name, &group.scope]))
}

fn join(dice: &mut Dice, world: &mut World) -> Option<String> {
    let group = dice.any(world.groups.iter().filter(|(_, external)| !**external))?.0.clone();
    let outer = Holder::Group(group.clone());
    let fits = |inner: &&Group| {
        inner.scope == group.scope && !world.belongs(&outer, &Holder::Group((*inner).clone()))
    };
    let (member, function, name) = match dice.any(world.groups.keys().filter(fits)) {
        Some(inner) if dice.percent(45) => (Holder::Group(inner.clone()), "nest_group", inner.name.as_str()),
        _ => {
            let user = dice.pick(&USERS);
            (Holder::User(user.to_owned()), "add_to_group", user)
        }
    };
    let sql = call(function, &[name, &group.name, &group.scope]);
    world.memberships.insert((member, group));
    Some(sql)
}

fn leave(dice: &mut Dice, world: &mut World) -> Option<String> {
    let membership = dice.any(world.memberships.iter().filter(|(_, group)| !world.groups[group]))?.clone();
    world.memberships.remove(&membership);
    Some(match membership {
        (Holder::User(user), group) => call("remove_from_group", &[&user, &group.name, &group.scope]),
        (Holder::Audience(_), _) => unreachable!("an audience is in no group"),
        (Holder::Group(inner), group) => call("unnest_group", &[&inner.name, &group.name, &group.scope]),
    })
}

fn is_high(scope: &str) -> bool {
    scope == GLOBAL || scope.starts_with("org")
}

/// Mostly an org, or the global scope.
fn likely_home(dice: &mut Dice, world: &World) -> String {
    let anywhere = dice.percent(25);
    let fits = |scope: &String| anywhere || is_high(scope);
    dice.any(world.scopes().into_iter().filter(fits)).expect("the global scope")
}

/// Two users never sign in, so some have no home to the end.
fn sync_user(dice: &mut Dice, world: &mut World) -> Option<String> {
    let (user, names) = (dice.pick(&USERS[2..]), dice.some(60, GROUPS));
    let scope = match dice.any(world.groups.iter().filter(|(_, external)| **external)) {
        Some((group, _)) if dice.percent(60) => group.scope.clone(),
        _ => likely_home(dice, world),
    };
    let me = Holder::User(user.to_owned());
    world.memberships.retain(|(member, group)| *member != me || !world.groups[group]);
    for (group, external) in &world.groups {
        if *external && group.scope == scope && names.contains(&group.name.as_str()) {
            world.memberships.insert((me.clone(), group.clone()));
        }
    }
    let sql = format!("SELECT rbac.sync_user({}, {}, {})", literal(user), literal(&scope), array(&names));
    world.homes.insert(user.to_owned(), Home { scope, removed: false });
    Some(sql)
}

fn define_role(dice: &mut Dice, world: &mut World, function: &str, name: &str, owner: String) -> String {
    let earlier = world.roles.keys().filter(|other| other.starts_with(['r', 't']) && other.as_str() < name);
    let (inherits, mut permissions) = (dice.some(20, earlier.cloned()), dice.grants());
    permissions.retain(|(pattern, _)| !world.non_delegable.contains(&pattern.as_str()));
    let role = Role {
        owner: Some(owner.clone()),
        permissions,
        inherits,
        except: dice.exceptions(),
        ..Role::default()
    };
    let except = array(&role.except);
    let (permissions, inherits) = (literal(&spelling::permissions(&role).to_string()), array(&role.inherits));
    world.roles.insert(name.to_owned(), role);
    format!("SELECT rbac.{function}('{name}', {}, {permissions}, {inherits}, {except})", literal(&owner))
}

fn create_role(dice: &mut Dice, world: &mut World) -> Option<String> {
    let name =
        dice.any(["t0", "t1", "t2", "t3"].into_iter().filter(|name| !world.roles.contains_key(*name)))?;
    let owner = Some(likely_home(dice, world)).filter(|scope| scope != GLOBAL)?;
    Some(define_role(dice, world, "create_role", name, owner))
}

fn tenant_role(dice: &mut Dice, world: &World) -> Option<(String, String)> {
    dice.any(world.roles.iter().filter_map(|(name, role)| Some((name.clone(), role.owner.clone()?))))
}

fn alter_role(dice: &mut Dice, world: &mut World) -> Option<String> {
    let (name, owner) = tenant_role(dice, world)?;
    Some(define_role(dice, world, "alter_role", &name, owner))
}

fn drop_role(dice: &mut Dice, world: &mut World) -> Option<String> {
    let (name, owner) = tenant_role(dice, world)?;
    world.roles.remove(&name);
    Some(call("drop_role", &[&name, &owner]))
}

fn apply(dice: &mut Dice, world: &mut World) -> Option<String> {
    match dice.below(12) {
        0 => world.permissions = PERMISSIONS[..13 - world.permissions.len()].to_vec(),
        1 => world.non_delegable = dice.some(40, ["task.update", "task.read", "doc.update"]),
        2 => world.roles.get_mut("everyone")?.implicit ^= true,
        3 | 4 => dice.restrict(world),
        5 | 6 => {
            let other = dice.any(world.roles.keys().filter(|name| name.starts_with('r')).cloned());
            world.roles.get_mut("lead")?.excludes = dice.some(80, other);
        }
        _ => {
            let name = dice.any(world.roles.keys().filter(|name| name.starts_with('r')))?.clone();
            let role = dice.role(&name, world);
            world.roles.insert(name, role);
        }
    }
    Some(apply_sql(world))
}

fn rename_role(dice: &mut Dice, world: &mut World) -> Option<String> {
    let old = dice.any(world.roles.keys().filter(|name| name.starts_with('r')))?.clone();
    let new = format!("{old}x");
    let role = world.roles.remove(&old)?;
    world.roles.insert(new.clone(), role);
    let inherited =
        world.roles.values_mut().flat_map(|role| role.inherits.iter_mut().chain(&mut role.excludes));
    for name in inherited.chain(world.bindings.iter_mut().map(|b| &mut b.role)).filter(|name| **name == old) {
        name.clone_from(&new);
    }
    Some(call("rename_role", &[&old, &new]))
}

/// The one change that a user makes. The token goes into the table `tokens`.
fn create_key(dice: &mut Dice, world: &mut World) -> Option<String> {
    let user = dice.pick(&USERS).to_owned();
    let allowed = |scope: &String| world.can(&Actor::User(user.clone()), "key.create", Some(scope), None);
    let high = dice.percent(70);
    let scope =
        dice.any(world.scopes().into_iter().filter(allowed).filter(|scope| !high || is_high(scope)))?;
    let limits = dice.percent(50).then(|| vec![dice.pattern(), dice.pattern()]);
    let (name, expires) = (format!("k{}", dice.below(1 << 30)), dice.pick(&[NEVER, NEVER, 10]));
    let sql = format!(
        "SELECT rbac.act_as({}); INSERT INTO tokens SELECT '{name}', rbac.create_key('{name}', {}, {}, {}); \
         SELECT rbac.act_as_system()",
        literal(&user),
        literal(&scope),
        limits.as_deref().map_or("NULL".to_owned(), array),
        time(expires)
    );
    world.keys.insert(name, Key { user, scope, limits, expires });
    Some(sql)
}

fn revoke_key(dice: &mut Dice, world: &mut World) -> Option<String> {
    let name = dice.any(world.keys.keys())?.clone();
    world.keys.remove(&name);
    Some(format!("SELECT rbac.revoke_key(id) FROM rbac.api_keys WHERE name = '{name}'"))
}

fn set_private(dice: &mut Dice, world: &mut World) -> Option<String> {
    let scope = dice
        .any(world.private.iter().cloned())
        .filter(|_| dice.percent(30))
        .or(dice.any(world.parents.keys().cloned()))?;
    let is_private = !world.private.remove(&scope) && world.private.insert(scope.clone());
    Some(call("set_private", &[&scope, &is_private.to_string()]))
}

fn suspend(dice: &mut Dice, world: &mut World) -> Option<String> {
    let scope = dice.any(world.scopes())?;
    let user = (scope == GLOBAL || dice.percent(70)).then(|| dice.pick(&USERS).to_owned());
    let sql = format!("SELECT rbac.suspend({}, {})", literal(&scope), nullable(user.as_ref()));
    world.suspensions.insert((scope, user));
    Some(sql)
}

fn resume(dice: &mut Dice, world: &mut World) -> Option<String> {
    let (scope, user) = world.suspensions.take(&dice.any(world.suspensions.iter().cloned())?)?;
    Some(format!("SELECT rbac.resume({}, {})", literal(&scope), nullable(user)))
}
