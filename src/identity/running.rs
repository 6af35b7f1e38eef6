//! Holding each statement to one identity.
//!
//! The identity can change under a statement in two ways.
//! - Between two of its steps, as when a cursor is fetched from after `act_as`. The next step is then pinned to what
//!   the statement had, and so is all that it calls.
//! - During a step, by a function that it calls. What that function goes on to run has the new identity, and the
//!   statement's own checks fail. If it calls `act_as` itself after any check, so do those of all that it calls.
//!   Only a statement that had no identity, and has not asked for one yet, takes it up.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::Identity;
use super::source::Source;
use super::state::State;
use crate::error::{Error, Result, error};
use crate::pg::executor::{Execution, Portal};
use crate::pg::{session, snapshot};

/// A statement, from the executor's start to its end.
pub struct Statement {
    execution: Execution,
    /// The database role that started it.
    pub(super) role: Oid,
    started: Source,
    /// What it had when its last step ended.
    carried: RefCell<Source>,
    /// Whom its own checks have been about.
    answered: RefCell<Option<Identity>>,
    /// Whether its start asked for the identity, to prune partitions. What was pruned cannot be read after all.
    has_pruned: Cell<bool>,
    has_run: Cell<bool>,
    /// [`CHECKS`] once it had started.
    checks_before: Cell<u64>,
    /// Whether one of its own expressions has set another identity, after a check under the earlier one.
    has_switched: Cell<bool>,
    /// The transaction's command when it had started, or its last step had ended.
    paused_at: Cell<Option<u32>>,
    /// The command at which it went on, if others wrote while it paused, as they can between two fetches from a cursor.
    resumed_at: Cell<Option<u32>>,
}

/// For as long as the transaction's identity is `instead_of`, `source` stands in for it.
struct Pin {
    instead_of: Source,
    source: Source,
}

enum Work {
    /// Whether it is Citus that makes the plan.
    Planning(bool),
    Utility,
    Step(Rc<Statement>),
    /// A cursor is going back to its start, which evaluates index keys again. No hook tells when that begins or ends.
    Rewind(Rc<Statement>, Portal),
}

struct Frame {
    work: Work,
    pin: Option<Rc<Pin>>,
    subtransaction: u32,
    is_force_lifted: bool,
}

impl Frame {
    fn statement(&self) -> Option<&Rc<Statement>> {
        match &self.work {
            Work::Step(statement) | Work::Rewind(statement, _) => Some(statement),
            Work::Planning(_) | Work::Utility => None,
        }
    }
}

thread_local! {
    /// What PostgreSQL is doing, outermost first. An error leaves frames behind, and the abort removes them.
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    /// The statements that have started and not ended.
    static OPEN: RefCell<Vec<Rc<Statement>>> = const { RefCell::new(Vec::new()) };
    static AT_LOAD: RefCell<Source> = RefCell::default();
    /// How often the identity has been asked for.
    static CHECKS: Cell<u64> = const { Cell::new(0) };
}

pub fn library_loaded() {
    AT_LOAD.set(Source::of(State::default()));
}

pub fn changed() -> Error {
    error!(State, "the identity changed while this statement was running")
        .hint("Set the identity in a statement of its own, before the query starts.")
}

impl Statement {
    fn new(execution: Execution, source: Source) -> Rc<Self> {
        let (answered, has_pruned, has_run, has_switched) = Default::default();
        let (role, carried) = (session::current_role(), RefCell::new(source.clone()));
        Rc::new(Self {
            execution,
            role,
            started: source,
            carried,
            answered,
            has_pruned,
            has_run,
            checks_before: CHECKS.get().into(),
            has_switched,
            paused_at: Cell::default(),
            resumed_at: Cell::default(),
        })
    }

    #[inline]
    pub(super) fn identity(&self, source: &Source) -> Result<Identity> {
        let identity = source.resolve(self.role)?;
        let is_same = self.answered.borrow().as_ref().map(|answered| *answered == identity);
        match is_same {
            Some(true) => Ok(identity),
            None if self.started.is_blank() || self.started.resolve(self.role)? == identity => {
                self.answered.replace(Some(identity.clone()));
                Ok(identity)
            }
            _ => Err(changed()),
        }
    }

    /// What holds it to its identity, if that is no longer the transaction's.
    fn pin(&self) -> Option<Rc<Pin>> {
        let carried = self.carried.borrow().clone();
        (carried != pinned_source()).then(|| Rc::new(Pin { instead_of: Source::now(), source: carried }))
    }

    fn keep_open(self: Rc<Self>) {
        struct Close(*const Statement);
        impl Drop for Close {
            fn drop(&mut self) {
                OPEN.with_borrow_mut(|open| {
                    open.iter()
                        .rposition(|statement| Rc::as_ptr(statement) == self.0)
                        .map(|at| open.remove(at))
                });
            }
        }
        self.execution.drop_at_end(Close(Rc::as_ptr(&self)));
        OPEN.with_borrow_mut(|open| open.push(self));
    }
}

fn open(execution: Execution) -> Option<Rc<Statement>> {
    OPEN.with_borrow(|open| open.iter().rfind(|open| open.execution == execution).cloned())
}

#[inline]
fn leave_ended_rewind() {
    let has_ended = |frame: &mut Frame| match &frame.work {
        Work::Rewind(statement, portal) => {
            let is_open = open(statement.execution).is_some_and(|open| Rc::ptr_eq(&open, statement));
            // SAFETY: its statement is open.
            !(is_open && unsafe { portal.is_running() })
        }
        _ => false,
    };
    while FRAMES.with_borrow_mut(|frames| frames.pop_if(has_ended)).is_some() {}
}

/// Code that a portal calls while its statement takes no step has been called by a rewind.
#[inline]
fn follow_rewinds() {
    leave_ended_rewind();
    let Some((portal, execution)) = Portal::active() else { return };
    let is_its = |frame: &Frame| frame.statement().is_some_and(|statement| statement.execution == execution);
    if !FRAMES.with_borrow(|frames| frames.iter().any(is_its))
        && let Some(statement) = open(execution)
    {
        let pin = statement.pin();
        let _ = enter(Work::Rewind(statement, portal), pin);
    }
}

/// What the identity comes from just now.
#[inline]
pub fn source() -> Source {
    follow_rewinds();
    pinned_source()
}

#[inline]
fn pinned_source() -> Source {
    let now = Source::now();
    FRAMES.with_borrow(|frames| match frames.last().and_then(|frame| frame.pin.as_ref()) {
        Some(pin) if pin.instead_of == now => pin.source.clone(),
        _ => now,
    })
}

/// The statement whose own expression or trigger is being evaluated. An expression in a PL/pgSQL function is not that.
#[inline]
pub(super) fn asking() -> Option<Rc<Statement>> {
    follow_rewinds();
    FRAMES.with_borrow(|frames| {
        frames.last()?.statement().filter(|statement| statement.execution.is_evaluating()).cloned()
    })
}

/// That statement, as the executor has it.
pub fn execution() -> Option<Execution> {
    asking().map(|statement| statement.execution)
}

/// The command at which that statement began, or went on after others had written.
pub fn first_command() -> Option<u32> {
    let statement = asking()?;
    statement.resumed_at.get().or(statement.execution.command())
}

/// Hears that the identity is about to be set.
pub(super) fn asserting(identity: &Identity) {
    if let Some(statement) = asking().filter(|statement| statement.checks_before.get() != CHECKS.get())
        && source().resolve(statement.role).as_ref() != Ok(identity)
    {
        statement.has_switched.set(true);
    }
}

#[inline]
pub(super) fn count_check() -> Result<()> {
    CHECKS.set(CHECKS.get().wrapping_add(1));
    let has_switched =
        |frame: &Frame| frame.statement().is_some_and(|statement| statement.has_switched.get());
    if FRAMES.with_borrow(|frames| frames.iter().any(has_switched)) { Err(changed()) } else { Ok(()) }
}

/// False while the query that loaded the library is being planned, which began before the hook was set.
pub fn is_planning() -> bool {
    FRAMES.with_borrow(|frames| frames.last().is_some_and(|frame| matches!(frame.work, Work::Planning(_))))
}

/// Citus copies conditions into text and into other plans, so none may be ours. Each worker plans its own part.
#[inline]
pub fn is_planning_for_shards() -> bool {
    FRAMES.with_borrow(|frames| frames.last().is_some_and(|frame| matches!(frame.work, Work::Planning(true))))
}

/// Whether a foreign key's own query is running, and has called what is being done now.
pub fn is_inside_cascade() -> bool {
    FRAMES.with_borrow(|frames| {
        frames.iter().any(|frame| frame.is_force_lifted && matches!(frame.work, Work::Step(_)))
    })
}

/// The database role of the running statement, or of the one whose cascade that is.
pub fn writing_role() -> Oid {
    let role = |frame: &Frame| frame.statement().filter(|_| !frame.is_force_lifted).map(|own| own.role);
    FRAMES.with_borrow(|frames| frames.iter().rev().find_map(role)).unwrap_or_else(session::current_role)
}

/// Stands for a frame, until it is passed to [`leave`].
#[derive(Clone, Copy)]
#[must_use]
pub struct Entered(usize);

fn enter(work: Work, pin: Option<Rc<Pin>>) -> Entered {
    let (subtransaction, is_force_lifted) = (snapshot::subtransaction(), session::is_force_lifted());
    FRAMES.with_borrow_mut(|frames| {
        let pin = pin.or_else(|| frames.last()?.pin.clone());
        frames.push(Frame { work, pin, subtransaction, is_force_lifted });
        Entered(frames.len() - 1)
    })
}

pub fn enter_planning(is_for_shards: bool) -> Entered {
    follow_rewinds();
    enter(Work::Planning(is_for_shards), None)
}

pub fn enter_utility() -> Entered {
    follow_rewinds();
    enter(Work::Utility, None)
}

/// A statement is about to start.
pub fn enter_start(execution: Execution) -> Entered {
    enter(Work::Step(Statement::new(execution, source())), None)
}

/// It has started.
pub fn leave_start(entered: Entered) {
    if let Some(statement) = take(entered) {
        statement.has_pruned.set(statement.answered.borrow().is_some());
        statement.checks_before.set(CHECKS.get());
        statement.paused_at.set(Some(snapshot::command_id()));
        statement.keep_open();
    }
}

/// A statement is about to make rows, or with `is_finishing` to fire its AFTER triggers. Also returns whether this is
/// its first step.
pub fn enter_step(execution: Execution, is_finishing: bool) -> (Entered, bool) {
    leave_ended_rewind();
    let statement = open(execution).unwrap_or_else(|| {
        // It started before the library was loaded, and so before any identity was set or asked for.
        let statement = Statement::new(execution, AT_LOAD.with_borrow(Source::clone));
        if is_finishing {
            statement.carried.replace(pinned_source());
        }
        statement.clone().keep_open();
        statement
    });
    let now = snapshot::command_id();
    if !is_finishing && statement.paused_at.get().is_some_and(|then| then != now) {
        statement.resumed_at.set(Some(now));
    }
    let pin = statement.pin();
    let is_first = !statement.has_run.replace(true);
    (enter(Work::Step(statement), pin), is_first)
}

pub fn leave_step(entered: Entered) -> Result<()> {
    let source = source();
    let Some(statement) = take(entered) else { return Ok(()) };
    // It would have taken the new identity up, had it not pruned away every check that would ask.
    if statement.has_pruned.get() && statement.started.is_blank() {
        statement.identity(&source)?;
    }
    statement.carried.replace(source);
    statement.paused_at.set(Some(snapshot::command_id()));
    Ok(())
}

pub fn leave(entered: Entered) {
    take(entered);
}

/// The frame is gone already if a procedure has ended the transaction inside it.
fn take(Entered(position): Entered) -> Option<Rc<Statement>> {
    FRAMES.with_borrow_mut(|frames| frames.drain(position.min(frames.len())..).next())?.statement().cloned()
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    FRAMES.with_borrow_mut(|frames| frames.retain(|frame| frame.subtransaction < subtransaction));
}
