//! Where one identity has one permission, among the scopes of one type.
//!
//! It answers in two forms that always agree: [`Reach::condition`] for one row, and [`Reach::ids`] for an index.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::ids::{ById, IdBits};
use super::memory::{Charge, OVERHEAD};
use super::stamp::Stamp;
use super::{restrictions, tree};
use crate::decide::access::{Access, Grant};
use crate::decide::barriers::{Passes, Walls};
use crate::decide::condition::{Condition, Labels};
use crate::error::{Kind, Result};
use crate::interrupt::Polling;
use crate::model::Model;
use crate::model::permission::Permission;
use crate::model::scope::{Chain, Id, Scope, ScopeType};
use crate::pg::scalar::RawId;
use crate::pg::{self, session, settings};
use crate::store::subject::Subject;

/// After this many look-ups of single scopes, listing them all is tried, and again each time the count quadruples.
const FIRST_LISTING: usize = 64;
/// A parallel worker starts as if it had made this many, because it is there for a long scan.
const WORKER_LISTING: usize = 1024;
/// A listed row costs about this much less than a look-up, so a listing that is given up wastes little.
const ROWS_PER_LOOK_UP: usize = 32;

/// The most that a listed id takes, in a table that is half full.
const LISTED_BYTES: usize = 64;

/// What kinds of grant there are, at scopes other than the global one.
#[derive(Clone, Copy)]
pub struct Outline {
    pub has_plain: bool,
    pub has_narrowed: bool,
    /// Whether any has a selector, also at the global scope.
    pub has_selectors: bool,
    /// Whether there is just one, and it stands for no scope but its own.
    pub is_single: bool,
}

/// A key, and the bytes that are kept under it.
type Remembered = (u64, Rc<[u8]>, Charge);

/// Past this many, what has been remembered is forgotten.
const MOST_REMEMBERED: usize = 32;

/// The grants of someone who holds too much to have it all at hand.
pub(super) trait Rest {
    /// What holds at the chain's scope.
    fn along(&self, model: &Model, chain: &Chain) -> Result<Rc<Access>>;
    /// A reach that knows of every grant, if one has been made.
    fn listing(&self, permission: Permission, kind: &ScopeType) -> Option<Rc<Reach>>;
    /// Makes one, if reading everything takes no more than `room`. It keeps selectors only if they are few.
    fn list(
        &self,
        model: &Rc<Model>,
        permission: Permission,
        kind: &ScopeType,
        room: usize,
    ) -> Result<Rc<Reach>>;
}

pub struct Reach {
    model: Rc<Model>,
    actor: Box<str>,
    /// For someone whose grants are read scope by scope. Of the fields below, only `global` then tells of them.
    rest: Option<(Rc<dyn Rest>, Permission)>,
    kind: usize,
    /// What is granted at the global scope.
    pub global: Condition,
    /// What is granted at each scope that is of this type, or may be above one. Empty unless it needs the tree.
    granted: FxHashMap<Scope, Condition>,
    /// Those grants again, and the global ones, that get past a wall, and that get past a private scope.
    passing: [FxHashMap<Scope, Condition>; 2],
    walls: Walls,
    /// How many scopes have a grant that counts here.
    grant_count: usize,
    outline: Outline,
    /// What the selectors of all grants let through. It is `Always` if they are too many to keep.
    narrowed: Condition,
    selector_bytes: usize,
    /// For the parts of the tree that answers depend on, if they do.
    tree: Option<Stamp>,
    known: RefCell<ById>,
    /// Whether an id that is not in `known` is denied.
    is_complete: Cell<bool>,
    look_ups: Cell<usize>,
    bits: OnceCell<Rc<IdBits>>,
    remembered: RefCell<Vec<Remembered>>,
    charge: Charge,
}

impl Reach {
    /// If its selectors take more than `room`, it only knows where there are some, and lets no row through them.
    pub fn new(
        model: &Rc<Model>,
        access: &Access,
        permission: Permission,
        kind: &ScopeType,
        room: usize,
    ) -> Self {
        let counts = |Grant { scope, .. }: &&Grant| {
            scope.is_global() || scope.type_name() == kind.name || kind.can_be_below(scope.type_name())
        };
        let mut giving: Vec<_> = access.giving_if(permission, counts).collect();
        let (mut global, mut narrowed, mut local) = (Condition::Never, Condition::Never, Vec::new());
        let mut selector_bytes = giving.iter().polling().map(|(_, condition)| condition.bytes()).sum();
        if selector_bytes > room {
            let with_selectors = giving.iter_mut().filter(|(_, condition)| !condition.is_always());
            with_selectors.for_each(|(_, condition)| *condition = Condition::When(Rc::default()));
            (narrowed, selector_bytes) = (Condition::Always, 0);
        }
        let (mut inherits, mut passing) = (false, <[FxHashMap<_, Condition>; 2]>::default());
        for (grant, condition) in giving {
            for past in &mut passing[..grant.passes() as usize] {
                past.entry(grant.scope.clone()).or_default().or(&condition);
            }
            if !condition.is_always() {
                narrowed.or(&condition);
            }
            if grant.scope.is_global() {
                global.or(&condition);
            } else {
                inherits |= kind.can_be_below(grant.scope.type_name());
                local.push((&grant.scope, condition));
            }
        }
        let needs_tree = !kind.is_global() && (inherits || !global.is_never());
        let outline = Outline {
            has_plain: local.iter().any(|(_, condition)| condition.is_always()),
            has_narrowed: local.iter().any(|(_, condition)| !condition.is_always()),
            has_selectors: !narrowed.is_never(),
            is_single: local.len() == 1 && !needs_tree,
        };
        let (grant_count, mut known, mut granted) =
            (local.len(), ById::default(), FxHashMap::<_, Condition>::default());
        for (scope, condition) in local {
            // Without the tree, a binding is proof enough that its scope exists.
            match kind.id.read(scope.id()).filter(|_| !needs_tree) {
                Some(id) => known.widen(id, &condition),
                None => granted.entry(scope.clone()).or_default().or(&condition),
            }
        }
        let reach = Self {
            model: model.clone(),
            actor: access.user.as_str().into(),
            rest: None,
            // Otherwise they are counted with the grants, which are kept.
            selector_bytes: if room == usize::MAX { 0 } else { selector_bytes },
            kind: kind.index,
            tree: needs_tree.then(Stamp::now),
            known: RefCell::new(known),
            is_complete: Cell::new(!needs_tree),
            look_ups: Cell::new(if session::is_parallel_worker() { WORKER_LISTING - 1 } else { 0 }),
            bits: OnceCell::new(),
            remembered: RefCell::default(),
            charge: Charge::default(),
            global,
            granted,
            passing,
            walls: if needs_tree { access.walls.clone() } else { Walls::default() },
            grant_count,
            outline,
            narrowed,
        };
        reach.recharge();
        reach
    }

    /// Makes this, which knows only the grants at the global scope, look up the others in `rest`.
    pub(super) fn continued_by(self, rest: Rc<dyn Rest>, permission: Permission) -> Self {
        let (rest, tree) = (Some((rest, permission)), Some(Stamp::now()));
        // A key holds its creator's global grants at its own scope, where they are not all that it has.
        Self { rest, tree, known: RefCell::default(), is_complete: Cell::new(false), ..self }
    }

    /// The reach that stands in for this one where all grants are needed, if there is one and it has been made.
    fn listing(&self) -> Option<Rc<Self>> {
        self.rest.as_ref().and_then(|(rest, permission)| rest.listing(*permission, self.kind()))
    }

    /// Passes `then` a reach that knows of every grant.
    fn in_full<T>(&self, then: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        match &self.rest {
            Some((rest, permission)) => {
                then(&*rest.list(&self.model, *permission, self.kind(), usize::MAX)?)
            }
            None => then(self),
        }
    }

    /// Whether [`Reach::ids`] has no more grants to read. A plan is made without them, because it may not need them.
    pub fn is_read(&self) -> bool {
        self.rest.is_none() || self.listing().is_some()
    }

    /// Whether every row passes, in every scope that exists.
    pub fn is_everywhere(&self) -> Result<bool> {
        if !self.global.is_always() || self.kind == 0 {
            return Ok(self.global.is_always());
        }
        let gets_past =
            |past: &FxHashMap<_, Condition>| past.get(&Scope::global()).is_some_and(Condition::is_always);
        let has_walls = self.walls.scopes().any(|wall| self.is_about(wall))
            || self.rest.is_some() && self.model.scopes.any_nearest_wins();
        Ok((!has_walls || gets_past(&self.passing[0]))
            && (!restrictions::may_be_private(self.kind())? || gets_past(&self.passing[1])))
    }

    /// Whether a scope is of this type, or may be above one.
    fn is_about(&self, scope: &Scope) -> bool {
        scope.type_name() == self.kind().name || self.kind().can_be_below(scope.type_name())
    }

    pub fn outline(&self) -> Result<Outline> {
        self.in_full(|full| Ok(full.outline))
    }

    /// Passes `then` every value of a label that a selector can hold on, if they can be listed.
    pub fn label_values<T>(&self, key: &str, then: impl FnOnce(Vec<&str>) -> T) -> Result<Option<T>> {
        self.in_full(|full| Ok(full.narrowed.possible_values(key, &full.actor).map(then)))
    }

    /// Bytes that `work_out` makes from this alone, kept under `key` for as long as this is.
    #[inline]
    pub fn remember(&self, key: u64, work_out: impl FnOnce() -> Result<Rc<[u8]>>) -> Result<Rc<[u8]>> {
        if let Some((_, bytes, _)) = self.remembered.borrow().iter().find(|(known, ..)| *known == key) {
            return Ok(bytes.clone());
        }
        let (bytes, mut remembered) = (work_out()?, self.remembered.borrow_mut());
        if remembered.len() >= MOST_REMEMBERED {
            remembered.clear();
        }
        remembered.push((key, bytes.clone(), Charge::new(OVERHEAD + bytes.len())));
        Ok(bytes)
    }

    fn recharge(&self) {
        let selectors = if self.narrowed.is_never() { 0 } else { OVERHEAD * self.grant_count };
        self.charge.set(
            size_of::<Self>()
                + 2 * OVERHEAD
                + 40 * (self.granted.capacity() + self.passing[0].capacity() + self.passing[1].capacity())
                + self.walls.bytes()
                + selectors
                + self.selector_bytes
                + self.known.borrow().bytes(),
        );
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.tree.as_ref().is_none_or(|stamp| stamp.holds(|| self.subtrees()))
    }

    /// A scope's answer changes only when it comes to be at or below a grant, or ceases to.
    fn subtrees(&self) -> impl Iterator<Item = Subject> {
        let is_anywhere = self.rest.is_some() || !self.global.is_never();
        let granted =
            self.granted.keys().flat_map(|top| [Subject::Scope(top.clone()), Subject::Below(top.clone())]);
        is_anywhere.then(|| Subject::Below(Scope::global())).into_iter().chain(granted)
    }

    pub fn kind(&self) -> &ScopeType {
        &self.model.scopes.all()[self.kind]
    }

    #[inline(always)]
    pub fn actor(&self) -> &str {
        &self.actor
    }

    /// Passes the condition for `id` to `then`, if it is known without reading anything.
    #[inline(always)]
    pub fn if_known<T>(&self, id: Id<'_>, then: impl FnOnce(&Condition) -> T) -> Option<T> {
        match self.known.try_borrow().ok()?.get(id.into()) {
            Some(condition) => Some(then(condition)),
            None => self.is_complete.get().then(|| then(&Condition::Never)),
        }
    }

    /// The answer for a row, if it is known and does not depend on labels. It cannot fail.
    #[inline(always)]
    pub fn settled(&self, id: RawId<'_>) -> Option<bool> {
        match self.known.try_borrow().ok()?.get(id) {
            Some(Condition::When(_)) => None,
            Some(settled) => Some(settled.is_always()),
            None => self.is_complete.get().then_some(false),
        }
    }

    /// `id` is of this scope type's kind. For the global type it is ignored.
    #[inline]
    pub fn condition(&self, id: Id<'_>) -> Result<Condition> {
        if self.kind == 0 {
            return Ok(self.global.clone());
        }
        self.if_known(id, Condition::clone).map_or_else(|| self.look_up(id), Ok)
    }

    #[inline]
    pub fn allows(&self, id: Id<'_>, labels: Option<&(impl Labels + ?Sized)>) -> Result<bool> {
        Ok(self.condition(id)?.holds(labels, self.actor()))
    }

    fn look_up(&self, id: Id<'_>) -> Result<Condition> {
        let look_ups = self.look_ups.get() + 1;
        self.look_ups.set(look_ups);
        let room = settings::cache_bytes() / 2;
        let tries_listing = look_ups >= FIRST_LISTING
            && look_ups.is_power_of_two()
            && look_ups.trailing_zeros().is_multiple_of(2);
        let most = look_ups * ROWS_PER_LOOK_UP;
        if tries_listing && self.rest.is_none() && self.complete(most.min(room / LISTED_BYTES))? {
            return self.condition(id);
        }
        if let Some((rest, permission)) = self.rest.as_ref().filter(|_| tries_listing)
            && let Err(cause) = rest.list(&self.model, *permission, self.kind(), most * OVERHEAD)
            && cause.kind != Kind::Limit
        {
            return Err(cause);
        }
        let condition = match self.listing().map(|listing| listing.condition(id)).transpose()? {
            Some(settled @ (Condition::Never | Condition::Always)) => settled,
            _ => tree::chain(&self.kind().scope(id))?
                .map_or(Ok(Condition::Never), |chain| self.along(&chain))?,
        };
        if self.charge.bytes() > room.max(4096) {
            self.known.take();
        }
        self.known.borrow_mut().widen(id, &condition);
        if self.rest.is_some() {
            self.known.borrow_mut().other_bytes += condition.bytes();
        }
        self.recharge();
        Ok(condition)
    }

    fn along(&self, chain: &Chain) -> Result<Condition> {
        let mut condition = Condition::Never;
        if let Some((rest, permission)) = &self.rest {
            let access = rest.along(&self.model, chain)?;
            access.giving_if(*permission, access.applying(chain)).for_each(|(_, given)| condition.or(&given));
        } else {
            let barriers = self.walls.barriers(chain);
            let given = chain.all().iter().enumerate().filter_map(|(position, scope)| {
                match barriers.before(position) {
                    Passes::Nothing if scope.is_global() => Some(&self.global),
                    Passes::Nothing => self.granted.get(scope),
                    past => self.passing[past as usize - 1].get(scope),
                }
            });
            given.for_each(|given| condition.or(given));
        }
        Ok(condition)
    }

    /// Lists every scope in reach, unless that takes more than `most` rows.
    fn complete(&self, mut most: usize) -> Result<bool> {
        if self.is_complete.get() {
            return Ok(true);
        }
        let (kind, global, mut known) = (self.kind(), Scope::global(), ById::default());
        let everywhere = (!self.global.is_never()).then_some((&global, &self.global));
        let mut within = |top: &Scope| {
            let below = match kind.can_be_below(top.type_name()) {
                true => tree::below(&self.model, top, kind, most)?,
                false => Some(Rc::default()),
            };
            most -= below.as_ref().map_or(0, |below| below.len());
            let itself = (top.type_name() == kind.name).then(|| top.clone());
            Ok(below.map(|below| (below, itself)))
        };
        // The scopes behind a barrier are judged one by one.
        let (mut walled, mut behind) = (FxHashSet::default(), FxHashSet::default());
        for wall in self.walls.scopes().filter(|wall| self.is_about(wall)) {
            let Some((below, itself)) = within(wall)? else { return Ok(false) };
            walled.extend(below.iter().map(|(scope, _)| scope.clone()).chain(itself));
        }
        for (top, condition) in
            everywhere.into_iter().chain(self.granted.iter().filter(|_| !self.global.is_always()))
        {
            let Some((below, itself)) = within(top)? else { return Ok(false) };
            for (scope, is_private) in below.iter().chain(&itself.map(|top| (top, false))).polling() {
                if *is_private || !walled.is_empty() && walled.contains(scope) {
                    behind.insert(scope.clone());
                } else if let Some(id) = kind.id.read(scope.id()) {
                    known.widen(id, condition);
                }
            }
        }
        for scope in behind.iter().polling() {
            let condition = pg::scratch(|| tree::chain(scope))?
                .map_or(Ok(Condition::Never), |chain| self.along(&chain))?;
            kind.id
                .read(scope.id())
                .filter(|_| !condition.is_never())
                .into_iter()
                .for_each(|id| known.widen(id, &condition));
        }
        self.known.replace(known);
        self.is_complete.set(true);
        self.recharge();
        Ok(true)
    }

    /// Visits each scope where the permission may hold, with whether it does on every row. Returns false, and visits
    /// none, if finding them takes more than `most` rows.
    pub fn each_id(&self, most: usize, mut visit: impl FnMut(Id<'_>, bool)) -> Result<bool> {
        self.in_full(|full| {
            let is_complete = full.complete(most)?;
            if is_complete {
                full.known.borrow().iter().for_each(|(id, condition)| visit(id, condition.is_always()));
            }
            Ok(is_complete)
        })
    }

    /// Passes `then` the sorted ids of the scopes where the permission holds on every row, or with selectors, on some.
    pub fn ids<T>(&self, with_selectors: bool, then: impl FnOnce(Vec<Id<'_>>) -> T) -> Result<T> {
        self.in_full(|full| {
            full.complete(usize::MAX)?;
            let known = full.known.borrow();
            let mut ids: Vec<_> =
                known.iter().filter(|(_, on)| with_selectors || on.is_always()).map(|(id, _)| id).collect();
            ids.sort_unstable();
            Ok(then(ids))
        })
    }

    /// `None` until every scope in reach is known.
    pub fn bits(&self) -> Option<Rc<IdBits>> {
        if let Some(listing) = self.listing() {
            return listing.bits();
        }
        self.is_complete
            .get()
            .then(|| self.bits.get_or_init(|| Rc::new(IdBits::new(&self.known.borrow()))).clone())
    }
}
