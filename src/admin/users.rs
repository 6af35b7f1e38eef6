//! What an identity provider says about a user at sign-in.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Change;
use super::invariants::Check;
use crate::error::Result;
use crate::model::scope::Scope;
use crate::model::{limits, names};
use crate::store::locks::{self, Mode};
use crate::store::records::{Membership, User};
use crate::store::{groups, rows, tree};

/// The stored user, and the ids of their external groups.
type SignIn = (Option<User>, BTreeSet<String>);

fn stored(user: &str) -> Result<SignIn> {
    let external = groups::joined_by(user, false)?.into_iter().filter(|group| group.is_external);
    Ok((rows::get(&[&user])?, external.map(|group| group.id).collect()))
}

fn wanted(user: &User) -> Result<SignIn> {
    let found =
        user.idp_groups.iter().map(|name| groups::find(name, &user.home)).collect::<Result<Vec<_>>>()?;
    let external = found.into_iter().flatten().filter(|group| group.is_external);
    Ok((Some(user.clone()), external.map(|group| group.id).collect()))
}

fn describe(user: &User) -> Value {
    json!({"home": user.home.as_str(), "groups": user.idp_groups, "provider": user.provider, "removed": user.is_removed})
}

impl Change<'_> {
    pub fn sync_user(
        &self,
        id: &str,
        home: Scope,
        mut idp_groups: Vec<String>,
        provider: Option<&str>,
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
        if stored(id)? == wanted(&user)? {
            return Ok(false);
        }
        let at = self.enter_unasked(&user.home)?;
        locks::user(self.latest, id, Mode::Exclusive)?;
        let mut left = None;
        if let Some(old) = stored(id)?.0.filter(|old| old.home != user.home) {
            left = self.step(&at, &old.home)?;
        }
        let ((old, old_groups), (_, new_groups)) = (stored(id)?, wanted(&user)?);
        if old.as_ref() == Some(&user) && old_groups == new_groups {
            return Ok(false);
        }
        let membership =
            |group: &String| Membership { member: id.to_owned(), is_group: false, group_id: group.clone() };
        old_groups
            .difference(&new_groups)
            .try_for_each(|group| rows::delete(self.latest, &membership(group)))?;
        new_groups
            .difference(&old_groups)
            .try_for_each(|group| rows::insert(self.latest, &membership(group)))?;
        rows::put(self.latest, &user)?;
        self.check_later(Check::Home { user: id.to_owned() });
        // Neither tenant's log names the other.
        let (here, elsewhere): (Vec<_>, Vec<_>) = old.iter().partition(|old| old.home == user.home);
        if let Some(left) = left {
            self.log(&left, Some(id), elsewhere.first().copied().map(describe), None)?;
        }
        self.log(&at, Some(id), here.first().copied().map(describe), Some(describe(&user)))?;
        Ok(true)
    }

    /// A new row in a tracked table of users starts afresh, also under the id of one who was removed.
    pub fn welcome(&self, id: &str) -> Result<()> {
        locks::user(self.latest, id, Mode::Exclusive)?;
        let Some(user) = rows::get::<User>(&[&id])?.filter(|user| user.is_removed) else { return Ok(()) };
        rows::delete(self.latest, &user)?;
        self.log_globally(Some(id), Some(describe(&user)), None)
    }
}
