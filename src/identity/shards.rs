//! Carrying the identity to the workers of Citus.
//!
//! Before a statement reaches a shard, the coordinator works out who is acting, and sends that unless it is what it
//! sent last. Any role can send text to a worker, so the message is signed with `rbac.cluster_secret`. A role can also
//! have its own messages printed, so each holds for one database role, and for an untrusted one only for a while.
//!
//! A worker with no message has no identity, which is an error there. So one that is lost hides no row in silence.

use std::cell::{Cell, RefCell};

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, crypto};
use serde::{Deserialize, Serialize};

use super::state::{self, Refresh, State};
use super::{Identity, running, workers};
use crate::error::{Error, Result, error};
use crate::pg::citus::{self, Block};
use crate::pg::executor::Execution;
use crate::pg::{session, settings, snapshot};
use crate::store::subject::Subject;
use crate::store::trust::Trust;
use crate::store::{catalog, changes};

const MINUTE: i64 = 60_000_000;
/// A statement may open a connection long after its message was signed, and clocks differ.
const LIFETIME: i64 = 10 * MINUTE;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Message {
    /// As a parallel worker is told it. Empty for none.
    identity: String,
    role: String,
    database: String,
}

#[derive(Default)]
enum Sent {
    #[default]
    Nothing,
    /// With the time.
    Last(Message, i64),
    UnderWay,
    Unknown,
}

thread_local! {
    static SENT: RefCell<Sent> = RefCell::default();
    /// The messages of the statements that are reaching shards, outermost first, each with its subtransaction.
    static RUNNING: RefCell<Vec<(u32, Message)>> = const { RefCell::new(Vec::new()) };
    /// On a worker: whether this connection runs text that a user wrote.
    static IS_LENT: Cell<bool> = const { Cell::new(false) };
}

impl Message {
    fn of(identity: &Identity) -> Self {
        let role = session::current_role();
        let state = match identity.clone() {
            Identity::System => State { system_within: Some(i32::MIN), ..State::default() },
            Identity::Refresh => State { refresh: Some(Refresh { owner: role }), ..State::default() },
            asserted => State { asserted, ..State::default() },
        };
        let identity = if *identity == Identity::None { String::new() } else { workers::encode(&state) };
        Self { identity, role: session::role_name(role), database: session::database_name() }
    }

    fn send(&self) -> Result<()> {
        let now = snapshot::clock().0;
        let is_known = SENT.with_borrow(|sent| match sent {
            Sent::Nothing => self.identity.is_empty(),
            Sent::Last(last, at) => last == self && now - at < MINUTE,
            Sent::UnderWay | Sent::Unknown => false,
        });
        let Some(secret) = settings::cluster_secret().filter(|_| !is_known) else { return Ok(()) };
        let text = serde_json::json!([self, now]).to_string();
        let signature = EncodingKey::from_secret(secret.as_bytes())
            .and_then(|key| crypto::sign(text.as_bytes(), &key, Algorithm::HS256))
            .map_err(|cause| error!(State, "could not sign the identity: {cause}"))?;
        SENT.set(Sent::UnderWay);
        // The padding keeps the signature out of pg_stat_activity, where others who have this role could take it.
        citus::send(&format!("{text}{} {signature}", " ".repeat(citus::shown_length())));
        SENT.set(Sent::Last(self.clone(), now));
        Ok(())
    }
}

/// Claims that cannot be read are no identity.
fn acting() -> Identity {
    let is_usable = catalog::is_installed() && !session::is_installing();
    is_usable.then(|| running::source().resolve(session::current_role()).ok()).flatten().unwrap_or_default()
}

/// Workers have only what is committed, so they would answer by the rights that were.
fn require_committed_rights(identity: &Identity, statement: Execution) -> Result<()> {
    let may_matter = |subject: &Subject| match (subject, identity) {
        (Subject::User(user), Identity::Impersonation { starter, .. }) if **user == **starter => true,
        (Subject::User(user), _) => identity.user() == Some(user),
        (Subject::Borrowed(changed), Identity::Key { id, .. } | Identity::Impersonation { id, .. }) => {
            changed == id
        }
        (Subject::Borrowed(_), _) => false,
        _ => true,
    };
    let is_judged = *identity != Identity::None && !identity.passes_every_check();
    if is_judged
        && changes::has_own(may_matter)
        && statement.tables_under_policies().into_iter().any(citus::manages)
    {
        return Err(error!(
            State,
            "cannot use a distributed table after changing access in this transaction"
        )
        .detail("The change may bear on the acting user, and the workers get it only once it is committed.")
        .hint("Commit first, or use the table before the change."));
    }
    Ok(())
}

/// Stands for a statement's step, until it is passed to [`leave`].
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct Reaching(Option<usize>, Block);

/// A statement is about to make rows.
#[inline]
pub fn enter(statement: Execution) -> Result<Reaching> {
    if !statement.reaches_shards() {
        return Ok(Reaching::default());
    }
    // Our own statements read as the table's owner, and see every row as its materialized view would.
    let identity = if statement.is_exempt() { Identity::Refresh } else { acting() };
    require_committed_rights(&identity, statement)?;
    let message = Message::of(&identity);
    message.send()?;
    let block = if identity == Identity::None { Block::default() } else { Block::open() };
    RUNNING.with_borrow_mut(|running| {
        running.push((snapshot::subtransaction(), message));
        Ok(Reaching(Some(running.len() - 1), block))
    })
}

/// A statement that needs no plan is about to run.
pub fn enter_utility() -> Result<()> {
    Message::of(&acting()).send()
}

/// Citus is about to run the text of a SET on the workers. More than that could undo a message there, or repeat an old one.
pub fn forwarding(text: &str) -> Result<()> {
    if SENT.with_borrow(|sent| matches!(sent, Sent::UnderWay)) || settings::cluster_secret().is_none() {
        return Ok(());
    }
    SENT.set(Sent::Unknown);
    let text = text.trim_end();
    if !text.strip_suffix(';').unwrap_or(text).contains(';') && !text.contains("--") {
        return Ok(());
    }
    Err(error!(State, "cannot pass this SET on to the workers of Citus")
        .detail("With citus.propagate_set_commands they run its whole text, which has \";\" or \"--\" in it.")
        .hint("Send it by itself, with no such comment."))
}

/// From now on, this connection takes no message.
pub fn lend() {
    IS_LENT.set(true);
}

/// The statement that has called this one may have shards to read yet, and needs its own identity back.
#[inline]
pub fn leave(Reaching(position, block): Reaching) -> Result<()> {
    if !citus::is_loaded() {
        return Ok(());
    }
    block.close();
    let outer = RUNNING.with_borrow_mut(|running| {
        running.truncate(position.unwrap_or(usize::MAX));
        running.last().map(|(_, message)| message.clone())
    });
    let is_replaced =
        |message: &Message| SENT.with_borrow(|sent| matches!(sent, Sent::Last(last, _) if last != message));
    outer.filter(is_replaced).map_or(Ok(()), |message| message.send())
}

/// However it has ended, Citus no longer passes on to new connections what was sent in it. Zero is the whole transaction.
pub fn subtransaction_ended(subtransaction: u32) {
    RUNNING.with_borrow_mut(|running| running.retain(|(started_in, _)| *started_in < subtransaction));
    SENT.with_borrow_mut(|sent| match sent {
        _ if subtransaction == 0 => *sent = Sent::Nothing,
        Sent::Nothing => {}
        _ => *sent = Sent::Unknown,
    });
}

fn forged() -> Error {
    error!(Denied, "permission denied to set rbac.coordinator_identity")
        .detail(
            "Only a coordinator of Citus sends it, signed with the rbac.cluster_secret that this server has.",
        )
        .hint("Give every node the same secret, which rbac.doctor() on the coordinator checks. Put no pooler between the nodes.")
        .hiding_statement()
}

/// On a worker. `is_from_client` is false for a SET that a function runs.
pub fn receive(signed: &str, is_from_client: bool) -> Result<()> {
    let secret =
        settings::cluster_secret().filter(|_| is_from_client && citus::is_serving()).ok_or_else(forged)?;
    let (text, signature) = signed.rsplit_once(' ').ok_or_else(forged)?;
    let (text, key) = (text.trim_end(), DecodingKey::from_secret(secret.as_bytes()));
    if !key
        .and_then(|key| crypto::verify(signature, text.as_bytes(), &key, Algorithm::HS256))
        .unwrap_or(false)
    {
        return Err(forged());
    }
    let (message, signed_at): (Message, i64) = serde_json::from_str(text).map_err(|_| forged())?;
    // A connection gets all of its transaction's messages: also the old ones, and those for other roles.
    let role = session::login_role();
    let is_mine = !IS_LENT.get()
        && message.role == session::role_name(role)
        && message.database == session::database_name()
        && (snapshot::clock().0 - signed_at < LIFETIME || Trust::App.is_in(role)?);
    let mut told = is_mine.then(|| workers::decode(&message.identity)).flatten().unwrap_or_default();
    told.refresh = told.refresh.map(|_| Refresh { owner: role });
    if told.system_within.is_some() {
        Trust::Admin.require(role, "act_as_system").map_err(|refusal| {
            refusal
                .hint("This worker lacks the coordinator's trust. rbac.doctor() there has the fix.")
                .hiding_statement()
        })?;
    }
    state::receive(told)
}
