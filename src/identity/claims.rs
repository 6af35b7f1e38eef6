//! The identity in `request.jwt.claims`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::Value;
use serde_json::value::RawValue;

use super::Identity;
use crate::error::{Result, error};
use crate::pg::session;
use crate::pg::settings;

#[derive(PartialEq, Eq)]
pub struct Claims {
    text: Vec<u8>,
    claim: String,
    /// An error is raised only by a check that needs the identity.
    pub identity: Result<Identity>,
}

thread_local! {
    /// The last claims that were read, so they are parsed once.
    static LAST: RefCell<Option<Rc<Claims>>> = const { RefCell::new(None) };
}

pub fn read() -> Rc<Claims> {
    session::with_setting(c"request.jwt.claims", |text| {
        settings::with_jwt_user_claim(|claim| {
            LAST.with_borrow_mut(|last| {
                last.take_if(|last| last.text != text || last.claim != claim);
                let new =
                    || Claims { text: text.to_vec(), claim: claim.to_owned(), identity: parse(text, claim) };
                last.get_or_insert_with(|| Rc::new(new())).clone()
            })
        })
    })
}

fn parse(text: &[u8], claim: &str) -> Result<Identity> {
    if text.trim_ascii().is_empty() {
        return Ok(Identity::Anonymous);
    }
    let claims: BTreeMap<String, &RawValue> = serde_json::from_slice(text)
        .map_err(|_| error!(Invalid, "request.jwt.claims is not a JSON object"))?;
    let raw = claims.get(claim).map_or("null", |value| value.get());
    match serde_json::from_str(raw) {
        Ok(Value::Null) => Ok(Identity::Anonymous),
        Ok(Value::String(user)) if user.is_empty() => Ok(Identity::Anonymous),
        Ok(Value::String(user)) if !user.contains('\0') => Ok(Identity::User(user.into())),
        // The digits as they were sent, however many.
        Ok(Value::Number(_)) => Ok(Identity::User(raw.into())),
        _ => Err(error!(Invalid, "claim \"{claim}\" of request.jwt.claims is neither text nor a number")),
    }
}
