//! What differs between two models, for a role and for a user.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::access::Access;
use super::condition::Condition;
use super::coverage;
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::role::{Role, rules_json};
use crate::model::scope::{Chain, Scope};

/// Each of these has the old one first, and then the new.
pub type Both<T> = [T; 2];

/// A role's scope if it is a tenant's, and its name.
pub type RoleName = (Option<Scope>, String);

pub struct Difference<'a> {
    models: Both<&'a Model>,
    /// Every permission of either model. The others name these by their place.
    permissions: Vec<Both<Option<Permission>>>,
    /// Those that are added or dropped, or that a rule treats otherwise.
    pub redeclared: BTreeSet<usize>,
    /// The model's roles whose own entry differs.
    pub redefined: BTreeSet<String>,
    /// For each role that has been compared, what its holders may gain or lose.
    at_stake: FxHashMap<RoleName, Vec<usize>>,
}

impl<'a> Difference<'a> {
    pub fn new(models @ [old, new]: Both<&'a Model>) -> Self {
        let kept = old
            .permissions
            .all()
            .iter()
            .polling()
            .map(|p| [Some(*p), new.permissions.find(old.permissions.name(*p))]);
        let added = new
            .permissions
            .all()
            .iter()
            .polling()
            .filter(|p| old.permissions.find(new.permissions.name(**p)).is_none());
        let permissions: Vec<_> = kept.chain(added.map(|p| [None, Some(*p)])).collect();
        let marks = |p: Option<Permission>| {
            p.map(|p| (p.delegable, p.is_global_only, p.administers, p.survives_suspension))
        };
        let redeclared = (0..permissions.len())
            .filter(|at| marks(permissions[*at][0]) != marks(permissions[*at][1]))
            .collect();
        let entry = |model: &Model, name: &str| {
            model.find_role(name).map(|role| {
                let parents = Vec::from_iter(role.parents.iter().map(|parent| parent.name.clone()));
                let (rules, except) = (
                    rules_json(&role.rules, &model.permissions),
                    model.permissions.pattern_names(&role.except),
                );
                (rules, except, parents, role.reaches_private, terms(role))
            })
        };
        let names = old.roles.values().chain(new.roles.values()).map(|role| &role.name);
        let redefined = BTreeSet::from_iter(names)
            .into_iter()
            .polling()
            .filter(|name| entry(old, name) != entry(new, name));
        Self {
            models,
            permissions,
            redeclared,
            redefined: redefined.cloned().collect(),
            at_stake: FxHashMap::default(),
        }
    }

    /// Compares a role under the two models, and returns whether its holders may notice.
    pub fn compare(&mut self, name: RoleName, roles: Both<Option<&Rc<Role>>>) -> bool {
        let is_redefined = roles
            .iter()
            .flatten()
            .flat_map(|role| role.lineage())
            .any(|part| part.owner.is_none() && self.redefined.contains(&part.name));
        let is_held_otherwise = roles[0].map(|role| terms(role)) != roles[1].map(|role| terms(role));
        let ways = |side: usize, at: usize| {
            [roles[side], roles[side].and_then(Role::reaching)].map(|role| {
                let ways = role
                    .zip(self.permissions[at][side])
                    .into_iter()
                    .flat_map(|(role, permission)| role.ways(permission));
                BTreeSet::from_iter(ways.map(|way| way.selector.as_ref().map(ToString::to_string)))
            })
        };
        let differs = |at: &usize| match (ways(0, *at), ways(1, *at)) {
            (old, new) if old[0].is_empty() && new[0].is_empty() => false,
            (old, new) => old != new || is_held_otherwise || self.redeclared.contains(at),
        };
        let candidates = if is_redefined {
            Vec::from_iter(0..self.permissions.len())
        } else {
            Vec::from_iter(self.redeclared.clone())
        };
        let found: Vec<_> = candidates.into_iter().polling().filter(differs).collect();
        (is_held_otherwise || !found.is_empty()) && self.at_stake.insert(name, found).is_none()
    }

    /// The permissions that a user may gain or lose. That is all, if their walls or their audiences differ.
    pub fn at_stake(&self, held: &Both<Access>) -> BTreeSet<usize> {
        let [old, new] = held.each_ref().map(|access| {
            let published = access.published.iter().map(|grant| (&grant.scope, &grant.role.name));
            (
                BTreeSet::from_iter(access.walls.standing()),
                BTreeSet::from_iter(published),
                access.published.len(),
            )
        });
        let is_any = old != new;
        let roles = held
            .iter()
            .flat_map(|access| access.usable().chain(&access.lapsed))
            .flat_map(|grant| grant.role.lineage());
        let names = BTreeSet::from_iter(roles.map(|role| (role.owner.clone(), role.name.clone())));
        let found = names.iter().filter_map(|name| self.at_stake.get(name)).flatten().copied();
        found.chain((0..self.permissions.len()).take_while(|_| is_any)).collect()
    }

    /// Whether a user gains a permission on some rows at the chain's scope, and whether they lose it on some.
    pub fn at(&self, held: &Both<Access>, permission: usize, chain: &Chain) -> [bool; 2] {
        let [old, new] = [0, 1].map(|side| {
            let (access, mut all) = (&held[side], Condition::Never);
            let giving = self.permissions[permission][side]
                .into_iter()
                .flat_map(|p| access.giving_if(p, access.applying(chain)));
            giving.for_each(|(_, condition)| all.or(&condition));
            all
        });
        [!coverage::is_within(&new, &old), !coverage::is_within(&old, &new)]
    }

    pub fn name(&self, permission: usize) -> &str {
        let named = [1, 0]
            .into_iter()
            .find_map(|side| Some(self.models[side].permissions.name(self.permissions[permission][side]?)));
        named.unwrap_or_default()
    }
}

/// What decides when and by whom a role is held, besides its bindings.
fn terms(role: &Role) -> (Vec<String>, Option<Option<Vec<String>>>) {
    (role.requires.clone(), role.implicit.then(|| role.at.clone()))
}
