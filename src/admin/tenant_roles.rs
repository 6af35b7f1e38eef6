//! Roles that a tenant makes for itself.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde_json::{Value, json};

use super::effect::Proposal;
use super::{Change, Holder, Standing, renaming};
use crate::cache::holdings::Reader;
use crate::cache::traces::Region;
use crate::cache::{roles, tree};
use crate::decide::access::Grant;
use crate::decide::delegation::Recipient;
use crate::error::{Error, Result, error, listing};
use crate::model::limits;
use crate::model::names::{self, fold};
use crate::model::role::{Role, Terms, rules_json};
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::pg;
use crate::pg::table::Manner;
use crate::store::catalog::Rel;
use crate::store::locks::{self, Memo};
use crate::store::records::{Binding, Invitation, Record, TenantRole};
use crate::store::rows;

/// A tenant's role, by its scope and its name as it is stored.
pub(super) type Name = (Scope, String);

/// For each role, at least those that inherit it directly.
#[derive(Default)]
struct Heirs(RefCell<BTreeMap<Name, BTreeSet<Name>>>);

impl Heirs {
    fn add(&self, row: &TenantRole) {
        for (name, owner) in row.parents().filter_map(|(name, owner)| Some((name.to_owned(), owner?))) {
            self.0
                .borrow_mut()
                .entry((owner, name))
                .or_default()
                .insert((row.scope.clone(), row.name.clone()));
        }
    }
}

thread_local! {
    /// Among the roles at and below a scope. No index has this, and dropping many roles would read them all for each.
    static HEIRS: Memo<Scope, Rc<Heirs>> = Memo::default();
}

/// Roles have been renamed.
pub(super) fn forget_heirs() {
    HEIRS.with(Memo::clear);
}

/// The records that name one of these roles, through an index on a role's owner and name.
fn naming<R: Record>(
    roles: &BTreeSet<Name>,
    by_role: Rel,
    role_of: fn(&R) -> (&Option<Scope>, &String),
) -> Result<Vec<R>> {
    let mut found = Vec::new();
    for (owner, name) in roles {
        let is_of = |record: &R| role_of(record) == (&Some(owner.clone()), name);
        pg::scratch(|| {
            rows::each_by_new_index(
                (by_role, &[owner, name]),
                is_of,
                &mut Manner::within(usize::MAX),
                |row| R::read(row).map(|record| found.push(record)),
            )
        })?;
    }
    Ok(found)
}

pub(super) fn bindings_of(roles: &BTreeSet<Name>) -> Result<Vec<Binding>> {
    naming(roles, Rel::BindingsByRole, |binding: &Binding| (&binding.role_owner, &binding.role))
}

pub(super) fn invitations_to(roles: &BTreeSet<Name>) -> Result<Vec<Invitation>> {
    naming(roles, Rel::InvitationsByRole, |offer: &Invitation| (&offer.role_owner, &offer.role))
}

/// Whether a call expects the role to exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    New,
    Existing,
    Either,
}

fn describe(row: &TenantRole) -> Value {
    let mut described = json!({"role": row.name, "permissions": serde_json::from_str::<Value>(&row.permissions).ok(), "inherits": row.inherits});
    row.excepted.iter().for_each(|names| described["except"] = json!(names));
    described
}

fn unknown(name: &str, scope: &Scope) -> Error {
    error!(Unknown, "{scope} has no role \"{name}\" of its own")
        .hint("A role of the model changes through rbac.apply.")
}

impl Change<'_> {
    /// Creates a role, or replaces its whole definition. `terms` is called only for an actor who may.
    pub fn define_role(
        &self,
        given: &str,
        scope: &Scope,
        terms: impl FnOnce() -> Result<Terms>,
        inherits: &[&str],
        expect: Expect,
    ) -> Result<bool> {
        let (at, name) = (self.enter(scope, Operation::Roles)?, names::role_name(given)?);
        let old = rows::get::<TenantRole>(&[scope, &fold(&name).as_ref()])?;
        let (name, terms) = (old.as_ref().map_or(name, |old| old.name.clone()), terms()?);
        limits::EXCEPTIONS.check(terms.except.len())?;
        limits::TENANT_RULES.check(terms.rules.len() + inherits.len())?;
        let permissions = &self.model.permissions;
        for named in terms.rules.iter().filter_map(|rule| permissions.exact(rule.pattern)) {
            let why = match named {
                _ if !named.delegable => {
                    "It is non-delegable, and a tenant's role never carries such a permission."
                }
                _ if named.is_global_only && !scope.is_global() => {
                    "It is global_only, and this role cannot be bound at global."
                }
                _ => continue,
            };
            return Err(error!(
                Denied,
                "permission denied to put {} in role \"{name}\"",
                permissions.name(named)
            )
            .detail(why));
        }
        let parents = {
            let mut reader = roles::Roles::within(&self.model, usize::MAX);
            let mut parent = |name: &str| {
                let found = self.role(&at, name)?;
                reader.stored(&found.name, found.owner.as_ref())
            };
            inherits.iter().map(|name| pg::scratch(|| parent(name))).collect::<Result<_>>()?
        };
        let role = Role::of_tenant(name.clone(), scope.clone(), terms, parents)?;
        if let Some([a, b]) = self.model.conflict(&role, &role) {
            return Err(error!(Invariant, "role \"{name}\" cannot inherit both \"{a}\" and \"{b}\"")
                .detail("The one excludes the other."));
        }
        if role.parents.iter().any(|parent| parent.includes(&role)) {
            return Err(error!(Invalid, "role \"{name}\" would inherit itself: that is a cycle"));
        }
        // A role that nobody holds hands out nothing yet, so it is enough to hold its rights now.
        let as_of_now = Grant { expires: self.now(), ..Grant::plain(&role, scope) };
        self.ask(&at, |delegate| delegate.may_hand_out(&as_of_now, &at.chain, Recipient::Anyone))?;
        let new = TenantRole {
            scope: scope.clone(),
            folded_name: fold(&name).into_owned(),
            permissions: rules_json(&role.rules, permissions).to_string(),
            excepted: Some(permissions.pattern_names(&role.except)).filter(|names| !names.is_empty()),
            inherits: role.parents.iter().map(|parent| parent.name.clone()).collect(),
            inherits_owners: role
                .parents
                .iter()
                .map(|p| p.owner.as_ref().map_or("", Scope::as_str).to_owned())
                .collect(),
            name,
        };
        limits::TENANT_ROLE_BYTES.check(new.permissions.len())?;
        at.chain
            .all()
            .iter()
            .filter_map(|top| HEIRS.with(|memo| memo.get(top)))
            .for_each(|heirs| heirs.add(&new));
        match &old {
            Some(old) if *old == new => return Ok(false),
            Some(_) if expect == Expect::New => {
                let note = if given.trim() == new.name {
                    ""
                } else {
                    ", and names that differ only in case are the same"
                };
                return Err(error!(Invalid, "role \"{}\" already exists at {scope}{note}", new.name)
                    .hint("Use rbac.alter_role."));
            }
            Some(_) => self.alter_role(&at, &role, &new)?,
            None if expect == Expect::Existing => return Err(unknown(&new.name, scope)),
            None => {
                self.require_free_name(&at, &new)?;
                rows::insert(self.latest, &new)?;
            }
        }
        // It has to fit in memory with all that it inherits.
        roles::stored(&self.model, &new.name, Some(scope))?;
        self.log(&at, Some(&new.name), old.as_ref().map(describe), Some(describe(&new))).map(|()| true)
    }

    fn require_free_name(&self, at: &Standing, new: &TenantRole) -> Result<()> {
        // The global scope's roles are above every tenant's, so they are held still.
        locks::share_global(self.latest)?;
        let taken = || error!(Invalid, "the name \"{}\" is taken at {}", new.name, at.scope());
        if let Some(other) = roles::find(&self.model, &new.name, &at.chain)? {
            let whose = if other.owner.is_some() { "A scope above this one" } else { "The model" };
            let note = if other.name == new.name { "" } else { ", which differs only in case" };
            return Err(taken().detail(format!("{whose} has the role \"{}\"{note}.", other.name)));
        }
        if at.scope().is_global() && self.is_system() {
            return self.rename_tenant_roles(&renaming::displaced_by(&self.model, &[&new.name])?);
        }
        match Region::Within(at.scope()).with_role(&new.folded_name)? {
            none if none.is_empty() => Ok(()),
            below => {
                Err(taken().detail(format!("These scopes below it have such a role: {}.", listing(below))))
            }
        }
    }

    /// The tenant roles that inherit one directly.
    pub(super) fn direct_heirs(&self, top: &Scope, role: &Name) -> Result<Vec<TenantRole>> {
        let read = || {
            let heirs = Heirs::default();
            Region::Within(top).roles()?.iter().for_each(|row| heirs.add(row));
            let bytes = 256 * heirs.0.borrow().len();
            Ok((Rc::new(heirs), bytes))
        };
        let known = HEIRS.with(|memo| memo.get_or_read(top.clone(), read))?;
        let (candidates, mut found) = (known.0.borrow().get(role).cloned(), Vec::new());
        for (scope, name) in candidates.iter().flatten() {
            found.extend(pg::scratch(|| roles::outlines(&[scope, &fold(name).as_ref()]))?);
        }
        found.retain(|row| {
            row.parents().any(|(name, owner)| name == role.1 && owner.as_ref() == Some(&role.0))
        });
        Ok(found)
    }

    /// A role, and all that inherit it.
    fn family(&self, row: &TenantRole) -> Result<BTreeSet<Name>> {
        let (mut family, mut waiting) = (BTreeSet::new(), vec![(row.scope.clone(), row.name.clone())]);
        while let Some(role) = waiting.pop() {
            if family.insert(role.clone()) {
                waiting.extend(
                    self.direct_heirs(&row.scope, &role)?.into_iter().map(|heir| (heir.scope, heir.name)),
                );
            }
        }
        Ok(family)
    }

    /// Altering a role takes its old rights from all who hold it, and hands them the new.
    fn alter_role(&self, at: &Standing, role: &Rc<Role>, new: &TenantRole) -> Result<()> {
        locks::share_global(self.latest)?;
        let (family, mut bindings, mut expired) = (self.family(new)?, Vec::new(), Vec::new());
        for binding in bindings_of(&family)? {
            match binding.is_live() {
                // It would come back if the role no longer required the one that it ended with.
                true if pg::scratch(|| self.is_spent(&binding))? => self.discard(&binding)?,
                true => bindings.push(binding),
                false => expired.push(binding),
            }
        }
        let propose = || {
            let old = roles::stored(&self.model, &new.name, Some(&new.scope))?;
            let mut proposal =
                Proposal { takes_away: vec![Grant::plain(&old, at.scope())], ..Proposal::default() };
            // An invitation is accepted under its inviter's authority, who offered the old definition.
            let offers = invitations_to(&family)?;
            proposal.hands_out.extend(offers.iter().map(|offer| Grant::plain(role, &offer.scope)));
            for binding in &bindings {
                if binding.audience().is_some() {
                    let chain = tree::existing(&binding.scope)?;
                    self.ask_at(at, &chain, |delegate| delegate.may(Operation::Publish, &chain))?;
                }
                proposal
                    .hands_out
                    .push(Grant { role: role.clone(), ..Reader::new(&self.model).grant(binding)? });
            }
            proposal.affects = Holder::users_of(&bindings)?;
            Ok(proposal)
        };
        self.judged(at, propose, || rows::put(self.latest, new))?;
        self.check_administration(at.scope(), true)?;
        self.check_duties(at.scope(), || Holder::users_of(&bindings))?;

        // Reading the heirs again holds them to the limits.
        family
            .iter()
            .try_for_each(|(owner, name)| roles::stored(&self.model, name, Some(owner)).map(drop))?;
        for binding in bindings.iter().chain(&expired) {
            let role = roles::stored(&self.model, &binding.role, binding.role_owner.as_ref())?;
            let fits = role.bindable_at(binding.scope.type_name())
                && (!binding.is_group || role.requires.is_empty())
                && (binding.audience().is_none() || self.model.duties(&role).next().is_none());
            if !binding.is_live() {
                if !fits || !role.requires.is_empty() {
                    self.discard(binding)?;
                }
            } else if fits {
                self.guard_requirements(binding)?;
            } else {
                return Err(error!(
                    InUse,
                    "role \"{}\" could no longer be held as it is at {}", role.name, binding.scope
                )
                .detail(
                    "A role keeps the \"at\", the \"requires\" and the \"excludes\" of what it inherits.",
                ));
            }
        }
        Ok(())
    }

    /// Its expired bindings and invitations go with it.
    pub fn drop_role(&self, name: &str, scope: &Scope) -> Result<bool> {
        let (at, name) = (self.enter(scope, Operation::Roles)?, names::role_name(name)?);
        let row =
            rows::get::<TenantRole>(&[scope, &fold(&name).as_ref()])?.ok_or_else(|| unknown(&name, scope))?;
        self.ask(&at, |delegate| {
            delegate.may_take_away(&*roles::stored(&self.model, &name, Some(scope))?, &at.chain)
        })?;
        let role = (scope.clone(), row.name.clone());
        let heirs = self.direct_heirs(scope, &role)?;
        let mut uses: Vec<String> =
            heirs.iter().map(|heir| format!("role \"{}\" inherits it", heir.name)).collect();
        let only = BTreeSet::from([role]);
        for binding in bindings_of(&only)? {
            if pg::scratch(|| self.is_spent(&binding))? {
                self.discard(&binding)?;
            } else {
                let holder = Holder::of(&binding)?;
                uses.push(format!("{} {} holds it at {}", holder.kind(), holder.name, binding.scope));
            }
        }
        for invitation in invitations_to(&only)? {
            if invitation.is_in_use(self.now()) {
                uses.push(format!("an invitation at {} offers it", invitation.scope));
            } else {
                self.end_invitation(&invitation)?;
            }
        }
        if !uses.is_empty() {
            return Err(error!(InUse, "role \"{}\" is still in use", row.name)
                .detail(format!("In use: {}.", listing(uses))));
        }
        rows::delete(self.latest, &row)?;
        self.log(&at, Some(&row.name), Some(describe(&row)), None).map(|()| true)
    }
}
