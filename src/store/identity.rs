//! Who is calling. It is kept in the backend's own memory, where no SET reaches, and ends with the transaction.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::subject::{self, Rights};
use super::trust::Trust;
use super::{borrowed, freshness, settings};
use crate::error::{Error, Result, error};
use crate::model::Model;
use crate::pg::datum::Uuid;
use crate::pg::{session, snapshot};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Identity {
    #[default]
    None,
    Anonymous,
    /// `act_as_system` is in effect.
    System,
    User(Rc<str>),
    Key {
        id: Uuid,
        user: Rc<str>,
    },
    Impersonation {
        id: Uuid,
        starter: Rc<str>,
        user: Rc<str>,
    },
}

impl Identity {
    pub fn user(&self) -> Option<&str> {
        match self {
            Self::User(user) | Self::Key { user, .. } | Self::Impersonation { user, .. } => Some(user),
            Self::None | Self::Anonymous | Self::System => None,
        }
    }

    /// `None` when it is nobody's, or the system's.
    #[inline]
    pub fn rights(&self, model: &Model) -> Result<Option<Rc<Rights>>> {
        match self {
            Self::User(user) => subject::user(model, user).map(Some),
            Self::Key { id, .. } => borrowed::key(model, *id).map(Some),
            Self::Impersonation { id, .. } => borrowed::impersonation(model, *id).map(Some),
            Self::None | Self::Anonymous | Self::System => Ok(None),
        }
    }

    /// Whether it may administer as the system. Checks pass only for [`Identity::System`].
    pub fn is_system(&self) -> Result<bool> {
        match self {
            Self::System => Ok(true),
            Self::None => {
                Ok(Trust::Admin.is_in(session::login_role())?
                    && Trust::Admin.is_in(session::current_role())?)
            }
            _ => Ok(false),
        }
    }

    /// Adds why a session without a user was refused.
    pub fn explain_refusal(&self, refusal: Error) -> Error {
        match self {
            Self::None => refusal.detail("No identity is set, and this session is not the system.").hint(
                "Call rbac.act_as in the same transaction: in autocommit it is gone by the next statement. \
                 A migration needs a role that is trusted as admin.",
            ),
            Self::Anonymous => refusal
                .detail("The session is anonymous.")
                .hint("A role trusted as admin can call rbac.act_as_system()."),
            _ => refusal,
        }
    }
}

#[derive(Clone, Default)]
struct State {
    /// Never `System`, which lies over an identity and leaves it in place.
    asserted: Identity,
    is_sealed: bool,
    /// After `act_as_system`, the depth of the SECURITY DEFINER call that it ends with.
    system_within: Option<i32>,
}

/// The last claims that were read, so they are parsed once.
struct Claims {
    text: Vec<u8>,
    claim: String,
    identity: Identity,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
    /// The state before each subtransaction's first change, for rolling back.
    static EARLIER: RefCell<Vec<(u32, State)>> = const { RefCell::new(Vec::new()) };
    /// It is relative: the library may load inside a function whose start it did not see.
    static DEFINER_DEPTH: Cell<i32> = const { Cell::new(0) };
    static CLAIMS: RefCell<Option<Claims>> = const { RefCell::new(None) };
    static HAS_ADOPTED: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub fn current() -> Result<Identity> {
    if session::is_parallel_worker() && !HAS_ADOPTED.replace(true) {
        STATE.set(decode(&settings::worker_identity()).unwrap_or_default());
    }
    let (asserted, as_system) =
        STATE.with_borrow(|state| (state.asserted.clone(), state.system_within.is_some()));
    if as_system && Trust::Admin.is_in(session::current_role())? {
        return Ok(Identity::System);
    }
    if asserted == Identity::None && settings::jwt_claims() && Trust::App.is_in(session::login_role())? {
        return from_claims();
    }
    Ok(asserted)
}

/// Whether a call has set the identity, as opposed to claims.
pub fn is_asserted() -> bool {
    STATE.with_borrow(|state| state.asserted != Identity::None)
}

pub fn is_sealed() -> bool {
    STATE.with_borrow(|state| state.is_sealed)
}

fn from_claims() -> Result<Identity> {
    session::with_setting(c"request.jwt.claims", |text| {
        settings::with_jwt_user_claim(|claim| {
            let same = |last: &&Claims| last.text == text && last.claim == claim;
            if let Some(identity) =
                CLAIMS.with_borrow(|last| last.as_ref().filter(same).map(|last| last.identity.clone()))
            {
                return Ok(identity);
            }
            let identity = parse_claims(text, claim)?;
            CLAIMS.set(Some(Claims {
                text: text.to_vec(),
                claim: claim.to_owned(),
                identity: identity.clone(),
            }));
            Ok(identity)
        })
    })
}

fn parse_claims(text: &[u8], claim: &str) -> Result<Identity> {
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

fn change(next: impl FnOnce(&State) -> State) -> Result<()> {
    let old = STATE.with_borrow(State::clone);
    if old.is_sealed {
        return Err(error!(Denied, "permission denied to change the identity")
            .detail("The identity is sealed until the transaction ends."));
    }
    STATE.set(next(&old));
    let subtransaction = snapshot::subtransaction();
    EARLIER.with_borrow_mut(|earlier| {
        if earlier.last().is_none_or(|(last, _)| *last != subtransaction) {
            earlier.push((subtransaction, old));
        }
    });
    freshness::next_generation();
    Ok(())
}

/// The caller has checked that the session may take this identity.
pub fn assert(asserted: Identity, is_sealed: bool) -> Result<()> {
    change(|_| State { asserted, is_sealed, system_within: None })
}

/// Inside a SECURITY DEFINER function, it ends when that function does, so it cannot leak into the next one.
pub fn act_as_system() -> Result<()> {
    let within = if session::in_security_definer() { DEFINER_DEPTH.get() } else { i32::MIN };
    change(|old| State {
        system_within: Some(old.system_within.map_or(within, |outer| outer.min(within))),
        ..old.clone()
    })
}

pub fn definer_entered() {
    DEFINER_DEPTH.set(DEFINER_DEPTH.get() + 1);
    freshness::next_generation();
}

/// Returns whether that ended `act_as_system`.
pub fn definer_left() -> bool {
    let depth = DEFINER_DEPTH.replace(DEFINER_DEPTH.get() - 1);
    freshness::next_generation();
    STATE.with_borrow_mut(|state| state.system_within.take_if(|within| *within >= depth)).is_some()
}

/// Like SET LOCAL, an identity is undone by a rollback to an earlier savepoint. A sealed one is not.
pub fn subtransaction_aborted(subtransaction: u32) {
    while let Some((_, old)) =
        EARLIER.with_borrow_mut(|earlier| earlier.pop_if(|(by, _)| *by >= subtransaction))
    {
        if !is_sealed() {
            STATE.set(old);
        }
    }
    freshness::next_generation();
}

pub fn transaction_ended() {
    STATE.take();
    EARLIER.with_borrow_mut(Vec::clear);
}

/// Runs just before a parallel plan does.
pub fn publish_for_workers() {
    let state = STATE.with_borrow(State::clone);
    let (kind, id, starter) = match &state.asserted {
        Identity::None | Identity::System => ("none", 0, ""),
        Identity::Anonymous => ("anonymous", 0, ""),
        Identity::User(_) => ("user", 0, ""),
        Identity::Key { id, .. } => ("key", id.0, ""),
        Identity::Impersonation { id, starter, .. } => ("impersonation", id.0, starter.as_ref()),
    };
    let user = state.asserted.user().unwrap_or_default();
    let encoded =
        json!([kind, user, format!("{id:x}"), starter, state.is_sealed, state.system_within.is_some()]);
    settings::publish_for_workers(&encoded.to_string());
}

fn decode(text: &str) -> Option<State> {
    let (kind, user, id, starter, is_sealed, as_system): (String, String, String, String, bool, bool) =
        serde_json::from_str(text).ok()?;
    let (user, id) = (user.into(), Uuid(u128::from_str_radix(&id, 16).ok()?));
    let asserted = match kind.as_str() {
        "anonymous" => Identity::Anonymous,
        "user" => Identity::User(user),
        "key" => Identity::Key { id, user },
        "impersonation" => Identity::Impersonation { id, starter: starter.into(), user },
        _ => Identity::None,
    };
    Some(State { asserted, is_sealed, system_within: as_system.then_some(i32::MIN) })
}

/// For the server log. Ids are escaped, so that none can forge a line.
impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("a session with no identity"),
            Self::Anonymous => f.write_str("an anonymous session"),
            Self::System => f.write_str("the system"),
            Self::User(user) => write!(f, "user {user:?}"),
            Self::Key { id, user } => write!(f, "key {id} of user {user:?}"),
            Self::Impersonation { starter, user, .. } => write!(f, "user {starter:?} impersonating {user:?}"),
        }
    }
}
