//! What an identity provider says about a user at sign-in.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::invariants::Check;
use super::{Change, Holder, Standing, statement};
use crate::cache::traces::Region;
use crate::cache::tree;
use crate::error::Result;
use crate::model::scope::{Chain, Scope};
use crate::model::{limits, names};
use crate::pg;
use crate::store::locks::{self, Mode};
use crate::store::records::{Group, Membership, User};
use crate::store::{groups, rows};

/// A user's row, and the ids of their external groups by name. Those are all of their home.
#[derive(PartialEq)]
struct SignIn(User, BTreeMap<String, String>);

impl SignIn {
    fn new(user: User, groups: Vec<Group>) -> Self {
        Self(
            user,
            groups
                .into_iter()
                .filter(|group| group.is_external)
                .map(|group| (group.name, group.id))
                .collect(),
        )
    }

    fn stored(id: &str) -> Result<Option<Self>> {
        let Some(user) = rows::get::<User>(&[&id])? else { return Ok(None) };
        let joined = Region::Among(std::slice::from_ref(&user.home)).groups(id)?;
        Ok(Some(Self::new(user, joined)))
    }

    fn wanted(user: &User) -> Result<Self> {
        let found = user
            .idp_groups
            .iter()
            .filter_map(|name| pg::scratch(|| groups::find(name, &user.home)).transpose());
        Ok(Self::new(user.clone(), found.collect::<Result<_>>()?))
    }

    fn json(&self) -> Value {
        let Self(user, joined) = self;
        json!({
            "home": user.home.as_str(),
            "groups": user.idp_groups,
            "member_of": joined.keys().collect::<Vec<_>>(),
            "provider": user.provider,
            "removed": user.is_removed,
        })
    }
}

impl Change<'_> {
    pub fn sync_user(
        &self,
        id: &str,
        home: Scope,
        mut idp_groups: Vec<String>,
        provider: Option<&str>,
        evict: bool,
    ) -> Result<bool> {
        limits::IDP_GROUPS.check(idp_groups.len())?;
        idp_groups
            .iter()
            .map(String::as_str)
            .chain(provider)
            .try_for_each(|name| limits::ID_BYTES.check(name.len()))?;
        idp_groups.sort();
        idp_groups.dedup();
        let (user_id, provider) = (names::opaque("user id", id)?.to_owned(), provider.map(str::to_owned));
        let user = User { user_id, home, is_removed: false, provider, idp_groups };
        tree::existing(&user.home)?;
        // Most sign-ins change nothing, and those wait for nobody.
        if SignIn::stored(id)? == Some(SignIn::wanted(&user)?) {
            return Ok(false);
        }
        let is_outside = |scope: &Scope| tree::is_within(scope, &user.home).map(|is_inside| !is_inside);
        // Tenants are locked before the user, as by those who grant.
        let touches_home = |groups: &[String]| !user.home.is_global() || !groups.is_empty();
        let known = rows::get::<User>(&[&id])?;
        if touches_home(&user.idp_groups)
            || self.model.implicit.iter().any(|role| self.model.duties(role).next().is_some())
            || known.as_ref().is_some_and(|known| touches_home(&known.idp_groups))
        {
            self.enter_exempt(&user.home)?;
        }
        if evict {
            self.lock_footprint(id, &Scope::global(), &is_outside)?;
        }
        locks::user_row(self.latest, id)?;
        let old_home = rows::get::<User>(&[&id])?.map(|old| old.home);
        let mut left = None;
        if old_home.as_ref() != Some(&user.home) {
            left = old_home
                .map(|old| self.step(&Standing::of_system(Chain::global()), &old))
                .transpose()?
                .flatten();
            if !user.home.is_global() {
                locks::user(self.latest, id, Mode::Exclusive)?;
                self.check_later(Check::Home { user: id.to_owned() });
            }
        }
        let (old, new) = (SignIn::stored(id)?, SignIn::wanted(&user)?);
        if old.as_ref() == Some(&new) {
            return Ok(false);
        }
        let (were, are): (BTreeSet<_>, BTreeSet<_>) =
            (old.iter().flat_map(|old| old.1.values()).collect(), new.1.values().collect());
        let membership = |group: &&String| Membership {
            member: id.to_owned(),
            is_group: false,
            group_id: (*group).clone(),
        };
        were.difference(&are).try_for_each(|group| rows::delete(self.latest, &membership(group)))?;
        are.difference(&were).try_for_each(|group| rows::insert(self.latest, &membership(group)))?;
        rows::put(self.latest, &user)?;
        self.check_duties(&user.home, || Ok([id.to_owned()].into()))?;
        // Neither tenant's log names the other.
        let before = old.as_ref().map(SignIn::json);
        if let Some(left) = &left {
            self.log(left, Some(id), before.clone(), None)?;
        }
        let before = before.filter(|_| old.as_ref().is_some_and(|old| old.0.home == user.home));
        let at = Standing::of_system(tree::existing(&user.home)?);
        self.log(&at, Some(id), before, Some(new.json()))?;
        if evict {
            statement::despite_minimums(|| {
                self.remove_where(&at, &Holder::user(id)?, &Scope::global(), is_outside).map(drop)
            })?;
        }
        Ok(true)
    }

    /// A new row in a tracked table of users starts afresh, also under the id of one who was removed.
    pub fn welcome(&self, id: &str) -> Result<()> {
        locks::user_row(self.latest, id)?;
        let Some(user) = rows::get::<User>(&[&id])?.filter(|user| user.is_removed) else { return Ok(()) };
        rows::delete(self.latest, &user)?;
        self.log_globally(Some(id), Some(SignIn::new(user, Vec::new()).json()), None)
    }
}
