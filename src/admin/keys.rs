//! API keys.

use serde_json::{Value, json};

use super::Change;
use crate::decide::delegation::Touch;
use crate::error::{Error, Result, error};
use crate::identity::Identity;
use crate::model::names;
use crate::model::scope::Scope;
use crate::model::settings::Operation;
use crate::model::time::Instant;
use crate::pg::datum::Uuid;
use crate::store::records::Key;
use crate::store::{rows, token};

fn describe(key: &Key) -> Value {
    let expires_at = key.expires_at.finite().map(|at| at.to_string());
    json!({"id": key.id.to_string(), "name": key.name, "user": key.user_id, "permissions": key.permissions, "expires_at": expires_at})
}

impl Change<'_> {
    /// Returns the token.
    pub fn create_key(
        &self,
        name: &str,
        scope: &Scope,
        permissions: Option<Vec<String>>,
        expires_at: Option<Instant>,
    ) -> Result<String> {
        let (user, at) = (self.user()?, self.enter(scope, Operation::Keys)?);
        if permissions.as_ref().is_some_and(Vec::is_empty) {
            return Err(error!(Invalid, "a key's list of permissions must not be empty")
                .hint("Pass NULL for all of the creator's permissions."));
        }
        let declared = &self.model.permissions;
        let spell = |names: Vec<String>| {
            names.iter().map(|name| Ok(declared.pattern_name(declared.pattern(name)?))).collect()
        };
        let token = token::mint(token::KEY_PREFIX)?;
        let key = Key {
            id: Uuid::random()?,
            hash: token::hash(&token),
            user_id: user.to_owned(),
            name: names::opaque("key name", name)?.to_owned(),
            scope: scope.clone(),
            permissions: permissions.map(spell).transpose()?,
            expires_at: expires_at.unwrap_or(Instant::NEVER),
            created_at: super::audit::next_moment(),
        };
        rows::insert(self.latest, &key)?;
        self.log(&at, Some(name), None, Some(describe(&key)))?;
        Ok(token)
    }

    /// Anyone may revoke their own keys, and a key may revoke itself.
    pub fn revoke_key(&self, id: Uuid) -> Result<bool> {
        let Some(key) = rows::get::<Key>(&[&id])? else { return Ok(false) };
        let is_own = match &self.actor {
            Identity::User(user) => **user == *key.user_id,
            actor => matches!(actor, Identity::Key { id: acting, .. } if *acting == id),
        };
        let at = match is_own {
            true => self.enter_exempt(&key.scope)?,
            false => {
                self.enter(&key.scope, Operation::Keys).map_err(|cause| self.conceal(cause, "key", id))?
            }
        };
        self.may_touch(&at, &key.user_id, &at.chain, Touch::Other)?;
        if rows::get::<Key>(&[&id])?.is_none() {
            return Ok(false);
        }
        rows::delete(self.latest, &key)?;
        self.log(&at, Some(&key.name), Some(describe(&key)), None).map(|()| true)
    }

    /// Deletes one that has expired, so that it stands in nobody's way.
    pub(super) fn discard_key(&self, expired: &Key) -> Result<()> {
        let at = self.enter_exempt(&expired.scope)?;
        rows::delete(self.latest, expired)?;
        self.log(&at, Some(&expired.name), Some(describe(expired)), None)
    }

    /// A refusal of something named by its id does not say which scope that is in.
    pub(super) fn conceal(&self, cause: Error, what: &str, id: Uuid) -> Error {
        if cause.kind == crate::error::Kind::Denied {
            super::denied(self.action).detail(format!("You may not change {what} {id}."))
        } else {
            cause
        }
    }
}
