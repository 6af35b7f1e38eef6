//! The one place where bindings change. Whatever the route, [`Change::edit`] applies the delegation rules, queues
//! the invariants, writes through to a tracked table, and logs.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::audit::MOST_BINDINGS;
use super::effect::Proposal;
use super::invariants::{self, Check};
use super::tracking::Members;
use super::tracking::Users;
use super::{Change, Standing};
use crate::cache::holdings::Reader;
use crate::cache::kept;
use crate::decide::access::{Grant, Suspension};
use crate::decide::delegation::{Recipient, Touch};
use crate::error::{Result, error, listing, quoted};
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::audience::Audience;
use crate::model::names::{self, fold};
use crate::model::permission::Resource;
use crate::model::role::Role;
use crate::model::scope::Scope;
use crate::model::selector::Selector;
use crate::model::time::Instant;
use crate::pg::table::Manner;
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::{Binding, Group};
use crate::store::{groups, rows, token};

/// Of a holder with more bindings than this at one scope, an edit reads and logs only those that it is about.
const MOST_SHOWN: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Holder {
    pub id: String,
    pub is_group: bool,
    /// The user's id, or the group's name.
    pub name: String,
}

impl Holder {
    pub fn user(id: &str) -> Result<Self> {
        Ok(Self { id: names::opaque("user id", id)?.to_owned(), is_group: false, name: id.to_owned() })
    }

    pub fn group(group: &Group) -> Self {
        Self { id: group.id.clone(), is_group: true, name: group.name.clone() }
    }

    pub fn audience(audience: Audience, tenant: &Scope) -> Self {
        Self { id: audience.holder(tenant), is_group: true, name: audience.name().to_owned() }
    }

    pub fn of(binding: &Binding) -> Result<Self> {
        if let Some(audience) = binding.audience() {
            Ok(Self { id: binding.holder.clone(), is_group: true, name: audience.name().to_owned() })
        } else if binding.is_group {
            Ok(Self::group(&groups::by_id(&binding.holder)?))
        } else {
            Self::user(&binding.holder)
        }
    }

    /// The user, or every user in the group. An audience lists none: what it has gives nobody a rank.
    pub fn users(&self) -> Result<BTreeSet<String>> {
        if self.is_group { groups::users(&self.id) } else { Ok(BTreeSet::from([self.id.clone()])) }
    }

    /// Every user who holds one of these, unexpired.
    pub fn users_of(bindings: &[Binding]) -> Result<BTreeSet<String>> {
        let (mut holders, mut users) = (BTreeSet::new(), BTreeSet::new());
        for binding in bindings.iter().polling().filter(|binding| binding.is_live()) {
            if holders.insert((&binding.holder, binding.is_group)) {
                users.extend(crate::pg::scratch(|| Self::of(binding)?.users())?);
            }
        }
        Ok(users)
    }

    pub fn kind(&self) -> &'static str {
        match self.is_group {
            true if Audience::of_group(&self.id).is_some() => "audience",
            true => "group",
            false => "user",
        }
    }
}

/// What narrows a new binding.
#[derive(Clone, Default)]
pub struct Terms {
    pub resource: Option<Resource>,
    pub selector: Option<Selector>,
    pub manifest: Option<String>,
    pub starts_at: Option<Instant>,
    pub expires_at: Option<Instant>,
}

impl Terms {
    /// What tells a binding with these terms from the holder's others of its role.
    pub fn variant(&self, model: &Model) -> String {
        let resource = self.resource.map(|resource| fold(model.permissions.resource_name(resource)));
        let key = (resource, self.selector.as_ref().map(Selector::identity), &self.manifest);
        if key == (None, None, &None) { String::new() } else { token::hash(&json!(key).to_string()) }
    }
}

/// The bindings that an edit may change. It may be shown others too.
#[derive(Clone, Copy)]
pub enum Among<'a> {
    All,
    Role(&'a str),
    /// By role and variant.
    Keys(&'a [(&'a str, &'a str)]),
}

/// What an edit is to its holder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Edit {
    ChangeRole,
    Remove,
    /// The giver's side of a transfer, which `change_own_role` does not apply to.
    GiveUp,
    /// Dropping what has lost its required role.
    Cleanup,
}

/// `owner` is the scope of a tenant's role.
pub fn bindings_of_role(owner: Option<&Scope>, name: &str) -> Result<Vec<Binding>> {
    rows::find(Rel::BindingsByRole, &[&owner.cloned(), &name])
}

pub fn require_bindable(role: &Role, at: &Standing) -> Result<()> {
    if role.bindable_at(at.scope().type_name()) {
        return Ok(());
    }
    Err(error!(Invalid, "role \"{}\" cannot be bound at {}", role.name, at.scope())
        .detail(format!("It can be bound at: {}.", listing(role.at.iter().flatten()))))
}

impl Standing {
    /// The table that a change to users' bindings here has to be written to, unless it came from there.
    pub(super) fn table_to_write_through(&self) -> Result<Option<Members>> {
        if self.follows_rows { Ok(None) } else { Members::of_type(self.scope().type_name()) }
    }
}

impl Binding {
    pub fn key(&self) -> (&str, &str) {
        (&self.role, &self.variant)
    }

    pub fn has_key_of(&self, other: &Self) -> bool {
        self.key() == other.key()
    }

    /// Adds this binding to a holder's, or renews the one with the same key.
    pub fn add_to(&self, held: &mut Vec<Self>) {
        match held.iter_mut().find(|old| old.has_key_of(self)) {
            Some(old) if old.span() == self.span() && (old.by_system || !self.by_system) => {}
            Some(old) => {
                let reason = self.reason.clone().or(old.reason.take());
                *old = Self {
                    created_at: old.created_at,
                    is_bootstrap: old.is_bootstrap,
                    reason,
                    ..self.clone()
                };
            }
            None => held.push(self.clone()),
        }
    }

    /// The same, unless the holder has it for longer already.
    pub fn add_unless_outlasted(&self, held: &mut Vec<Self>) {
        if !held.iter().any(|old| {
            old.has_key_of(self) && old.expires_at > self.expires_at && old.span().start <= self.span().start
        }) {
            self.add_to(held);
        }
    }

    /// Makes this binding the holder's only one.
    pub fn replace_all(&self, held: &mut Vec<Self>) {
        held.retain(|old| old.has_key_of(self));
        self.add_to(held);
    }

    pub fn json(&self) -> Value {
        let optional = [
            ("resource", json!(self.resource)),
            ("selector", json!(self.selector)),
            ("manifest", json!(self.manifest)),
            ("starts_at", json!(self.starts_at.map(|at| at.to_string()))),
            ("expires_at", json!(self.expires_at.finite().map(|at| at.to_string()))),
            ("by_system", json!(self.by_system.then_some(true))),
            ("bootstrap", json!(self.is_bootstrap.then_some(true))),
        ];
        [("role", json!(self.role))]
            .into_iter()
            .chain(optional)
            .filter(|(_, value)| !value.is_null())
            .collect()
    }
}

impl Change<'_> {
    /// A new binding, not yet stored.
    pub fn binding(&self, at: &Standing, holder: &Holder, role: &Role, terms: &Terms) -> Result<Binding> {
        require_bindable(role, at)?;
        if holder.is_group && (role.max_holders.is_some() || !role.requires.is_empty()) {
            return Err(error!(
                Invariant,
                "{} cannot hold role \"{}\"",
                if holder.kind() == "group" { "a group" } else { "an audience" },
                role.name
            )
            .detail("A role with max_holders or requires is held by users directly."));
        }
        if let Some(duty) = self.model.duties(role).next().filter(|_| holder.kind() == "audience") {
            return Err(error!(Invariant, "an audience cannot hold role \"{}\"", role.name).detail(format!(
                "Role \"{duty}\" excludes another, which someone in the audience may hold."
            )));
        }
        if terms.starts_at >= Some(terms.expires_at.unwrap_or(Instant::NEVER)) {
            return Err(error!(Invalid, "starts_at must be before expires_at, and finite"));
        }
        let resource = terms.resource.map(|resource| self.model.permissions.resource_name(resource));
        Ok(Binding {
            holder: holder.id.clone(),
            is_group: holder.is_group,
            scope: at.scope().clone(),
            role: role.name.clone(),
            variant: terms.variant(&self.model),
            role_owner: role.owner.clone(),
            resource: resource.map(str::to_owned),
            selector: terms.selector.as_ref().map(Selector::to_string),
            manifest: terms.manifest.clone(),
            expires_at: terms.expires_at.unwrap_or(Instant::NEVER),
            by_system: self.is_system() && !holder.is_group,
            is_bootstrap: false,
            starts_at: terms.starts_at.filter(|start| *start != Instant::DAWN),
            created_at: super::audit::next_moment(),
            reason: self.reason.map(str::to_owned),
        })
    }

    pub fn plain_binding(&self, at: &Standing, holder: &Holder, role: &Role) -> Result<Binding> {
        self.binding(at, holder, role, &Terms::default())
    }

    pub fn held_by(&self, at: &Standing, holder: &Holder) -> Result<Vec<Binding>> {
        rows::find(Rel::BindingsKey, &[&holder.id, &holder.is_group, at.scope()])
    }

    /// At least the holder's bindings `among`, and whether those are all.
    pub(super) fn held_among(
        &self,
        at: &Standing,
        holder: &Holder,
        among: Among<'_>,
    ) -> Result<(Vec<Binding>, bool)> {
        let (id, is_group, scope) = (&holder.id, &holder.is_group, at.scope());
        let few = rows::find_few(Rel::BindingsKey, &[id, is_group, scope], &mut Manner::within(MOST_SHOWN))?;
        Ok(match (few, among) {
            (Some(all), _) => (all, true),
            (None, Among::Role(role)) => {
                (rows::find(Rel::BindingsKey, &[id, is_group, scope, &role])?, false)
            }
            (None, Among::Keys(keys)) => {
                let keys: BTreeSet<_> = keys.iter().collect();
                let found =
                    keys.iter().map(|(role, variant)| rows::get(&[id, is_group, scope, role, variant]));
                (found.filter_map(Result::transpose).collect::<Result<_>>()?, false)
            }
            (None, Among::All) => (self.held_by(at, holder)?, true),
        })
    }

    /// Changes one holder's bindings at one scope to what `alter` makes of them. Returns whether they differ.
    pub fn edit(
        &self,
        at: &Standing,
        holder: &Holder,
        (edit, among): (Edit, Among<'_>),
        alter: impl Fn(&mut Vec<Binding>),
    ) -> Result<bool> {
        let members = if holder.is_group { None } else { at.table_to_write_through()? };
        let (before, is_all) =
            self.held_among(at, holder, if members.is_some() { Among::All } else { among })?;
        let mut after = before.clone();
        alter(&mut after);
        let (added, taken) = (only_in(&after, &before), only_in(&before, &after));
        let grants = |bindings: &[&Binding]| -> Result<Vec<Grant>> {
            bindings.iter().polling().map(|binding| Reader::new(&self.model).grant(binding)).collect()
        };
        if !holder.is_group {
            let touch = if edit == Edit::ChangeRole { Touch::ChangeRole } else { Touch::Other };
            self.may_touch(at, &holder.id, &at.chain, touch)?;
        } else if !added.is_empty() {
            self.may_enrich_group(at, &holder.id)?;
        }
        if added.is_empty() && taken.is_empty() {
            return Ok(false);
        }
        if !holder.is_group && !added.is_empty() {
            Users::require_spelling(&holder.id)?;
        }
        let affects_others =
            !holder.is_group && added.iter().chain(&taken).any(|binding| binding.affects_others(&self.model));
        // Giving a required role again must not bring back what ended with it.
        if affects_others && edit != Edit::Cleanup && self.remove_lapsed(&holder.id, at.scope())? {
            return self.edit(at, holder, (edit, among), alter).map(|_| true);
        }
        // Its bindings here are walls, which take the grants above away from its users, and give them back.
        let moves_walls =
            self.model.scopes.nearest_wins(at.scope()) && (holder.is_group || !taken.is_empty());
        let propose = || {
            let takes_away = if holder.is_group { grants(&taken)? } else { Vec::new() };
            let affects = if affects_others || moves_walls && !self.is_watched || !takes_away.is_empty() {
                holder.users()?
            } else {
                BTreeSet::new()
            };
            Ok(Proposal { hands_out: grants(&added)?, to: self.recipient(at, holder)?, takes_away, affects })
        };
        let write = || {
            if !holder.is_group {
                self.guard_invariants(at, &holder.id, &added, &taken)?;
                self.let_keep(&holder.id, || grants(&taken))?;
            }
            self.guard_administration(at.scope(), || grants(&taken))?;
            self.guard_duties(at.scope(), || grants(&added), || holder.users())?;
            let renewed: BTreeSet<_> = added.iter().map(|new| new.key()).collect();
            let mut gone = taken.iter().filter(|old| !renewed.contains(&old.key()));
            gone.try_for_each(|old| rows::delete(self.latest, *old))?;
            added.iter().try_for_each(|new| rows::put(self.latest, *new))
        };
        // Anyone may give up what they hold, but not to get at more.
        let is_leaving = at.authority.is_none()
            && edit == Edit::Remove
            && !holder.is_group
            && (moves_walls || affects_others);
        match is_leaving && self.actor.user() == Some(&holder.id) {
            true => self.judging_lifts(&holder.id, at.scope(), |_| write()),
            false => self.judged(at, propose, write),
        }?;
        if let Some(members) = members {
            added.iter().try_for_each(|binding| members.require_expressible(binding))?;
            // The table's own key would refuse a second row at once, and not say why.
            invariants::one_role(self, &holder.id, at.scope())?;
            members.write_change(self, (at.scope(), &holder.id), &before, &after)?;
        }
        self.log_edit(at, holder, &before, &after, is_all).map(|()| true)
    }

    fn log_edit(
        &self,
        at: &Standing,
        holder: &Holder,
        before: &[Binding],
        after: &[Binding],
        is_all: bool,
    ) -> Result<()> {
        let entries = before.len().max(after.len()).div_ceil(MOST_BINDINGS);
        (0..entries).try_for_each(|number| {
            let state = |bindings: &[Binding]| {
                let listed =
                    bindings.chunks(MOST_BINDINGS).nth(number).unwrap_or_default().iter().map(Binding::json);
                let mut state = json!({holder.kind(): holder.name, "bindings": listed.collect::<Value>()});
                if !is_all || entries > 1 {
                    state["partial"] = json!(true);
                }
                Some(state)
            };
            self.log(at, Some(&holder.name), state(before), state(after))
        })
    }

    /// Runs before a user loses these grants. If that is their own doing, the rule `deferred` leaves them until the commit.
    /// Anyone else's change to them ends that.
    pub(super) fn let_keep(&self, user: &str, grants: impl FnOnce() -> Result<Vec<Grant>>) -> Result<()> {
        if self.model.rules.deferred && self.actor.user() == Some(user) {
            // A role that requires another may have ended with that already, or be about to. It stays only as a wall.
            let as_kept = |grant: Grant| match grant.role.requires.is_empty() {
                true => Some(grant),
                false => self
                    .model
                    .scopes
                    .nearest_wins(&grant.scope)
                    .then_some(Grant { suspension: Some(Suspension::OfUser), ..grant }),
            };
            kept::keep(user, grants()?.into_iter().filter_map(as_kept).collect());
        } else {
            kept::end_for(user);
        }
        Ok(())
    }

    /// Deletes a binding that gives nothing, so that it stands in nobody's way.
    pub(super) fn discard(&self, spent: &Binding) -> Result<()> {
        let (at, keys) = (self.enter_exempt(&spent.scope)?, [spent.key()]);
        let alter = |held: &mut Vec<Binding>| held.retain(|old| !old.has_key_of(spent));
        self.edit(&at, &Holder::of(spent)?, (Edit::Remove, Among::Keys(&keys)), alter).map(drop)
    }

    /// Whether what a holder is given goes only to others than the one whose authority it is under.
    pub(super) fn recipient(&self, at: &Standing, holder: &Holder) -> Result<Recipient> {
        let own = at.authority.as_ref().and_then(|own| own.user()).filter(|_| self.model.has_granters);
        Ok(match own {
            Some(own) if holder.kind() != "audience" && !holder.users()?.contains(own) => Recipient::Others,
            _ => Recipient::Anyone,
        })
    }

    /// Giving a role to one's own group changes one's own role.
    pub(super) fn may_enrich_group(&self, at: &Standing, group: &str) -> Result<()> {
        match at.authority.as_ref().and_then(|own| own.user()).filter(|_| !self.model.rules.change_own_role) {
            Some(own) if groups::users(group)?.contains(own) => {
                self.may_touch(at, own, &at.chain, Touch::ChangeRole)
            }
            _ => Ok(()),
        }
    }

    /// Takes the locks, and queues the checks, that a change to a user's bindings needs. It runs before the write.
    fn guard_invariants(
        &self,
        at: &Standing,
        user: &str,
        added: &[&Binding],
        taken: &[&Binding],
    ) -> Result<()> {
        let scope = at.scope();
        if let Some(protected) = taken.iter().find(|old| old.is_bootstrap) {
            let (who, role) = (quoted(user), &protected.role);
            return Err(error!(
                Invariant,
                "the role \"{role}\" of {who} at {scope} can never be changed or removed"
            )
            .detail("It is the bootstrap binding."));
        }
        if taken.iter().any(|old| old.affects_others(&self.model)) {
            if scope.is_global() {
                locks::user(self.latest, user, Mode::Exclusive)?;
            }
            self.check_later(Check::Orphans { user: user.to_owned(), top: scope.clone() });
        }
        taken.iter().try_for_each(|old| self.guard_minimum(old))?;
        if !added.is_empty() {
            self.check_holder(user, Check::Member { user: user.to_owned(), scope: scope.clone() })?;
        }
        added.iter().for_each(|new| self.guard_maximum(new));
        added.iter().try_for_each(|new| self.guard_requirements(new))
    }
}

/// The bindings of `these` that are not in `those`, or differ there.
fn only_in<'a>(these: &'a [Binding], those: &[Binding]) -> Vec<&'a Binding> {
    let by_key: BTreeMap<_, _> = those.iter().polling().map(|binding| (binding.key(), binding)).collect();
    these.iter().polling().filter(|binding| by_key.get(&binding.key()) != Some(binding)).collect()
}
