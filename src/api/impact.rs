//! `impact`: who would gain or lose what under another model. It reads only the holders of roles that differ.

use std::collections::BTreeSet;

use super::reviews::known_users;
use crate::admin::{self, Holder};
use crate::cache::audiences::Extent;
use crate::cache::holdings::Reader;
use crate::cache::traces::Region;
use crate::cache::{self, roles, tree};
use crate::decide::access::Access;
use crate::decide::impact::{Both, Difference, RoleName};
use crate::error::{Kind, Result};
use crate::interrupt::Polling;
use crate::model::audience::ANONYMOUS;
use crate::model::scope::Scope;
use crate::model::{Model, limits};
use crate::pg;
use crate::pg::call::{SetOf, export};
use crate::pg::jsonb::Jsonb;
use crate::store::catalog::Rel;
use crate::store::records::{Binding, User};
use crate::store::rows;

/// A user, or with `None` anonymous sessions; a scope; a permission; and `gain` or `lose`.
type Row = (Option<String>, Scope, String, String);

struct Preview<'a> {
    models: Both<&'a Model>,
    readers: Both<Reader<'a>>,
    difference: Difference<'a>,
}

impl Preview<'_> {
    /// The roles whose holders may notice the change.
    fn changed_roles(&mut self) -> Result<Vec<RoleName>> {
        let ([old, new], mut changed) = (self.models, Vec::new());
        let added = new.roles.values().filter(|role| old.find_role(&role.name).is_none());
        for name in old.roles.values().chain(added).map(|role| &role.name) {
            let roles = self.models.map(|model| model.find_role(name));
            changed
                .extend(self.difference.compare((None, name.clone()), roles).then(|| (None, name.clone())));
        }
        let is_any = !self.difference.redeclared.is_empty();
        let tenants =
            if is_any || !self.difference.redefined.is_empty() { roles::outlines(&[])? } else { Vec::new() };
        for row in tenants.into_iter().filter(|row| is_any || !row.inherits.is_empty()) {
            let [old, new] = self
                .readers
                .each_mut()
                .map(|reader| pg::scratch(|| reader.again().role(&row.name, &row.scope)));
            let name = (Some(row.scope), row.name);
            changed.extend(self.difference.compare(name.clone(), [Some(&old?), Some(&new?)]).then_some(name));
        }
        Ok(changed)
    }

    /// Those who hold one of these roles, in any way.
    fn holders(&self, roles: &[RoleName]) -> Result<BTreeSet<String>> {
        let (mut users, mut is_for_all) = (BTreeSet::new(), false);
        for (owner, name) in roles {
            let bindings = admin::bindings_of_role(owner.as_ref(), name)?;
            is_for_all |= bindings.iter().any(|binding| binding.audience().is_some())
                || owner.is_none()
                    && self
                        .models
                        .iter()
                        .any(|model| model.find_role(name).is_some_and(|role| role.implicit));
            users.append(&mut Holder::users_of(&bindings)?);
        }
        if is_for_all {
            known_users(&mut users)?;
            users.extend(
                rows::all::<User>()?.into_iter().map(|user| user.user_id).chain([ANONYMOUS.to_owned()]),
            );
        }
        Ok(users)
    }

    /// Those who have a binding in a scope whose type gains or loses `nearest_wins`.
    fn rewalled(&self) -> Result<BTreeSet<String>> {
        let ([old, new], mut users) = (self.models, BTreeSet::new());
        for kind in old.scopes.all() {
            if new.scopes.find(&kind.name).is_some_and(|other| other.nearest_wins != kind.nearest_wins) {
                for scope in tree::of_type(kind)? {
                    users.append(&mut pg::scratch(|| {
                        Holder::users_of(&rows::find::<Binding>(Rel::BindingsByScope, &[&scope])?)
                    })?);
                }
            }
        }
        Ok(users)
    }

    /// Where what holds for a user can differ from what holds at the parent.
    fn places(held: &Both<Access>) -> Result<BTreeSet<Scope>> {
        let mut places = BTreeSet::new();
        for access in held {
            places.extend(access.usable().map(|grant| &grant.scope).chain(access.walls.scopes()).cloned());
        }
        let reaching = held.iter().flat_map(Access::usable).filter(|grant| grant.role.reaches_private);
        for top in BTreeSet::from_iter(reaching.map(|grant| &grant.scope)) {
            places.extend(Region::Within(top).private_scopes()?);
        }
        Ok(places)
    }

    fn of_user(&mut self, user: &str, found: &mut Vec<Row>) -> Result<()> {
        let [old, new] =
            self.readers.each_mut().map(|reader| reader.again().usable(user, Extent::Everywhere));
        let (held, difference) = ([old?, new?], &self.difference);
        let permissions = difference.at_stake(&held);
        for scope in Self::places(&held)? {
            let Some(chain) = tree::chain(&scope)? else { continue };
            for permission in permissions.iter().copied().polling() {
                let here = difference.at(&held, permission, &chain);
                let above = chain
                    .parent()
                    .filter(|_| here != [false; 2])
                    .map_or([false; 2], |parent| difference.at(&held, permission, &parent));
                for (_, change) in
                    ["gain", "lose"].into_iter().enumerate().filter(|(at, _)| here[*at] && !above[*at])
                {
                    let who = (user != ANONYMOUS).then(|| user.to_owned());
                    found.push((
                        who,
                        scope.clone(),
                        difference.name(permission).to_owned(),
                        change.to_owned(),
                    ));
                }
            }
        }
        Ok(())
    }

    fn rows(&mut self) -> Result<Vec<Row>> {
        let (roles, rewalled, mut found) = (self.changed_roles()?, self.rewalled()?, Vec::new());
        for user in self.holders(&roles)?.union(&rewalled) {
            pg::scratch(|| self.of_user(user, &mut found))?;
        }
        Ok(found)
    }
}

fn preview<T: AsRef<str>>(text: impl FnOnce() -> Result<T>) -> Result<SetOf<Row>> {
    admin::require_system("impact")?;
    let (old, new) = (cache::model()?, Model::parse(text()?.as_ref())?);
    let models = [&*old, &new];
    let mut preview = Preview {
        models,
        readers: [Reader::new(&old), Reader::supposing(&new)],
        difference: Difference::new(models),
    };
    preview.rows().map(SetOf::new).map_err(|cause| match cause.kind {
        Kind::Unknown => cause.hint(
            "Something stored still names it. rbac.apply with dry_run lists all that stands in the way.",
        ),
        _ => cause,
    })
}

fn impact(model: &str) -> Result<SetOf<Row>> {
    preview(|| Ok(model))
}

fn impact_jsonb(model: Jsonb<'_>) -> Result<SetOf<Row>> {
    preview(|| model.text(&limits::DOCUMENT_BYTES))
}

export! {
    impact(model);
    impact_jsonb(model);
}
