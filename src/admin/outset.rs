//! What someone held when the statement began, which is what all its changes are judged by. So it does not matter in
//! which order it meets its rows, or what its cascades take away first.
//!
//! That leaves out only the statement's own writes. What other transactions have committed since counts at once.
//!
//! A move is the exception, and so is making a scope public. It is judged by what is held above the new place just then, so for those scopes the
//! statement begins again with it. Otherwise one could give a role up, move a scope under it, and take the role back.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::Change;
use crate::cache::borrowed;
use crate::cache::holdings::Reader;
use crate::cache::tree;
use crate::decide::access::Access;
use crate::decide::barriers::Passes;
use crate::error::Result;
use crate::identity;
use crate::identity::Identity;
use crate::model::scope::{Chain, Scope};
use crate::model::time::Instant;
use crate::pg::snapshot;
use crate::pg::snapshot::Latest;
use crate::pg::spi::Sees;
use crate::store::locks::Memo;
use crate::store::records::StoredScope;
use crate::store::rows;

/// What one identity held at one scope.
#[derive(Clone)]
pub struct Held {
    /// Each grant names that scope, so it is found there also after a move.
    pub access: Rc<Access>,
    /// The user's highest role, whatever limits a key has.
    pub top_role: Option<String>,
    /// Whether a writer at the global scope could change it.
    pub rests_on_global: bool,
}

/// The statement's time and first command, who, where, and from which level up.
type Question = (Instant, u32, Identity, Scope, i32);

thread_local! {
    /// `None` for a scope that is newer than the statement.
    static HELD: Memo<Question, Option<Held>> = Memo::default();
    static WALLS: Memo<Question, Rc<[Scope]>> = Memo::default();
    /// For each scope that this transaction has moved another under, the first command after the last such move.
    static ARRIVALS: RefCell<FxHashMap<Scope, u32>> = RefCell::default();
}

/// What is bound at these scopes now reaches further, and that has been judged.
pub fn note_arrival<'a>(arrived: impl Iterator<Item = &'a Scope>) {
    ARRIVALS.with_borrow_mut(|all| all.extend(arrived.map(|above| (above.clone(), snapshot::command_id()))));
}

/// Judges the scope that one has been made again from. What was moved under the new one says nothing of that, but it
/// counts again afterwards, however `judge` ends.
pub fn as_former_self<T>(scope: &Scope, judge: impl FnOnce() -> T) -> T {
    struct PutBack<'a>(&'a Scope, Option<u32>);
    impl Drop for PutBack<'_> {
        fn drop(&mut self) {
            ARRIVALS
                .with_borrow_mut(|all| self.1.map(|arrival| *all.entry(self.0.clone()).or_insert(arrival)));
        }
    }
    let _put_back = PutBack(scope, ARRIVALS.with_borrow_mut(|all| all.remove(scope)));
    forget();
    judge()
}

pub fn transaction_ended() {
    ARRIVALS.take();
}

/// A scope has been dropped, so its name may come to mean another.
pub fn forget() {
    HELD.with(Memo::clear);
    WALLS.with(Memo::clear);
}

/// Whether the caller may let a row fall back to `to`, from where `locate` finds that it was when the statement began. That
/// has to be below `to`. From behind a barrier, it takes the permissions `to_leave` there too.
pub fn may_fall_back(
    locate: impl FnOnce(Sees) -> Result<Option<Scope>>,
    to: &Scope,
    to_leave: &[&str],
) -> Result<bool> {
    Latest::run(|latest| {
        let change = Change::new(latest, "move", identity::current()?)?;
        latest.before(change.outset, || {
            let from = locate(Sees::Before(change.outset))?.as_ref().map(tree::chain).transpose()?.flatten();
            let Some(from) = from.filter(|_| !change.is_system()) else { return Ok(change.is_system()) };
            let access = change.read(&change.actor, &from, 0)?;
            let holds = |name: &&str| {
                change.model.permissions.find(name).is_some_and(|it| access.allows(it, &from, None))
            };
            Ok(from.position(to).is_some_and(|position| {
                access.walls.barriers(&from).before(position) == Passes::Nothing || to_leave.iter().all(holds)
            }))
        })
    })
}

impl Change<'_> {
    /// Roles below `least_level` may be left out.
    pub(super) fn held(&self, who: &Identity, chain: &Chain, least_level: i32) -> Result<Held> {
        let arrival = ARRIVALS.with_borrow(|all| all.get(chain.scope()).copied());
        let outset = self.outset.max(arrival.unwrap_or(0));
        let question = (self.now(), outset, who.clone(), chain.scope().clone(), least_level);
        let read = || {
            let held = self.read_at(outset, who, chain.scope(), least_level)?;
            let bytes = held.as_ref().map_or(0, |held| held.access.bytes());
            Ok((held, bytes))
        };
        if let Some(held) = HELD.with(|memo| memo.get_or_read(question, read))? {
            return Ok(held);
        }
        // In a scope that the statement has made, what they have been given there counts too, such as `creator_role`.
        let above = self.held(who, &chain.parent().unwrap_or_else(Chain::global), least_level)?;
        let mut access = Access::clone(&above.access);
        let now = self.read(who, chain, least_level)?.grants;
        access.grants.extend(now.into_iter().filter(|grant| grant.scope == *chain.scope()));
        Ok(Held { access: Rc::new(access), ..above })
    }

    /// The scopes strictly below the chain's that someone's grants there did not get into, because a nearer binding won.
    pub(super) fn walls_below(&self, who: &Identity, chain: &Chain) -> Result<Rc<[Scope]>> {
        let (top, may_have) =
            (chain.scope(), self.model.scopes.below(chain.scope()).any(|kind| kind.nearest_wins));
        let Some(user) = who.user().filter(|_| may_have) else { return Ok(Rc::default()) };
        let read = || {
            let access = self
                .latest
                .before(self.outset, || Reader::new(&self.model).for_rank(i32::MAX).around(user, chain))?;
            let walls: Rc<[_]> =
                access.walls.scopes().filter(|wall| !chain.is_within(wall)).cloned().collect();
            Ok((walls.clone(), 64 * walls.len()))
        };
        WALLS.with(|memo| memo.get_or_read((self.now(), self.outset, who.clone(), top.clone(), 0), read))
    }

    fn read_at(&self, outset: u32, who: &Identity, scope: &Scope, least_level: i32) -> Result<Option<Held>> {
        let stored = || if scope.is_global() { Ok(None) } else { rows::get::<StoredScope>(&[scope]) };
        let incarnation = stored()?.map(|now| now.incarnation);
        self.latest.before(outset, || {
            let chain = match stored()? {
                _ if scope.is_global() => Chain::global(),
                Some(then) if Some(then.incarnation) == incarnation => then.chain(),
                _ => return Ok(None),
            };
            let access = self.read(who, &chain, least_level)?;
            let own = access.confinement.as_ref().map_or(&access, |limit| &limit.whole);
            let top_role = own.top_role(&chain, self.now()).map(|role| role.name.clone());
            let rests_on_global = own
                .own()
                .filter(|grant| chain.is_within(&grant.scope))
                .any(|grant| grant.is_global || !grant.is_direct() || grant.role.owner.is_some());
            Ok(Some(Held { access: Rc::new(access.only_at(&chain)?), top_role, rests_on_global }))
        })
    }

    /// It goes past the cache, which has all of a user or nothing. A statement that gives one user many things would
    /// read them all again for each.
    fn read(&self, who: &Identity, chain: &Chain, least_level: i32) -> Result<Access> {
        match who {
            Identity::User(user) => Reader::new(&self.model).for_rank(least_level).along(user, chain),
            Identity::Key { id, .. } => borrowed::key_along(&self.model, *id, chain),
            Identity::Confined { user: Some(user), scope } => {
                borrowed::confined_along(&self.model, user, scope, chain)
            }
            other => match other.rights(&self.model)? {
                Some(rights) => rights.along(&self.model, chain).map(Rc::unwrap_or_clone),
                None => Ok(Access::default()),
            },
        }
    }
}
