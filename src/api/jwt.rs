//! Trusted issuers, and acting as the subject of their tokens.

use serde_json::{Value, json};

use crate::admin;
use crate::admin::tracking::Users;
use crate::decide::jwt::{self, Key};
use crate::error::{Error, Result, error};
use crate::identity::{self, Identity};
use crate::model::scope::Scope;
use crate::model::{limits, names};
use crate::pg::call::export;
use crate::pg::jsonb::Jsonb;
use crate::pg::report;
use crate::store::locks::{self, Mode};
use crate::store::records::Issuer;
use crate::store::rows;

fn keys(issuer: &Issuer) -> Result<Vec<Key>> {
    serde_json::from_str(&issuer.keys)
        .map_err(|cause| error!(State, "an issuer's stored keys are damaged: {cause}"))
}

fn describe(issuer: &Issuer) -> Result<Value> {
    Ok(
        json!({"audience": issuer.audience, "kids": Vec::from_iter(keys(issuer)?.into_iter().map(|key| key.kid))}),
    )
}

fn set_issuer(
    action: &'static str,
    name: &str,
    read: impl FnOnce() -> Result<Option<Issuer>>,
) -> Result<bool> {
    admin::migrate(action, Mode::Shared, |change| {
        let (name, new) = (names::opaque("issuer", name)?, read()?);
        // A job that fetches the keys again and again holds nobody up.
        if rows::get::<Issuer>(&[&name])? == new {
            return Ok(false);
        }
        locks::tenant(change.latest, &Scope::global())?;
        let old = rows::get::<Issuer>(&[&name])?;
        old.iter().try_for_each(|old| rows::delete(change.latest, old))?;
        new.iter().try_for_each(|new| rows::insert(change.latest, new))?;
        let [before, after] = [old, new].map(|issuer| issuer.as_ref().map(describe).transpose());
        change.log_globally(Some(name), before?, after?).map(|()| true)
    })
}

fn trust_issuer(issuer: &str, audience: &str, jwks: Jsonb<'_>) -> Result<bool> {
    let read = || {
        let document = serde_json::from_str(&jwks.text(&limits::JWT_BYTES)?).unwrap_or_default();
        let (keys, others) = jwt::read_keys(&document)?;
        if others > 0 {
            report::notice(&error!(
                Invalid,
                "{others} keys in jwks are left out, because they are not for RS256, ES256 or EdDSA"
            ));
        }
        let audience = names::opaque("audience", audience)?.to_owned();
        Ok(Some(Issuer { issuer: issuer.to_owned(), audience, keys: json!(keys).to_string() }))
    };
    // A private key may have been passed by mistake.
    set_issuer("trust_issuer", issuer, read).map_err(Error::hiding_statement)
}

fn distrust_issuer(issuer: &str) -> Result<bool> {
    set_issuer("distrust_issuer", issuer, || Ok(None))
}

fn act_as_jwt(token: Option<&str>, seal: Option<bool>) -> Result<String> {
    let trusted = |name: &str| {
        let found =
            if limits::ID_BYTES.check(name.len()).is_ok() { rows::get::<Issuer>(&[&name])? } else { None };
        found.map(|issuer| Ok((issuer.audience.clone(), keys(&issuer)?))).transpose()
    };
    let act = |subject: String| {
        let seal = seal.ok_or_else(|| error!(Invalid, "argument seal must not be null"))?;
        let user = Users::spelling(&subject)?;
        identity::assert(Identity::User(user.as_ref().into()), seal).map(|()| user.into_owned())
    };
    jwt::verify(token.unwrap_or_default(), trusted).and_then(act).map_err(Error::hiding_statement)
}

export! {
    trust_issuer(issuer, audience, jwks);
    distrust_issuer(issuer);
    act_as_jwt(token, seal);
}
