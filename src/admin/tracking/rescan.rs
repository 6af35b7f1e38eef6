//! Reconciling a whole table, after its rows have changed without a row trigger: by TRUNCATE, or by DDL.

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::pg_sys::{AccessExclusiveLock, NoLock};

use super::expected::{self, Expected};
use super::scopes::Places;
use super::{Scopes, Tracked, Users};
use crate::admin::host_table::{self, HostTable};
use crate::admin::{self, Change, Standing, statement};
use crate::cache::tree;
use crate::error::{Error, Result, error, listing};
use crate::identity::Identity;
use crate::model::scope::Scope;
use crate::pg::agenda::Agenda;
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;
use crate::pg::table::Table;
use crate::pg::{self, report, session};
use crate::store::attachments::{MemberTracking, ScopeTracking, Settings, UserTracking};
use crate::store::locks::Mode;

/// The scopes or users whose rows may have gone. Not every one without a row ever had one.
#[derive(Clone)]
pub enum Gone {
    Nobody,
    /// Those with these ids.
    Among(Vec<String>),
    Anybody,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Truncate,
    Ddl,
    /// Our triggers were disabled or dropped. That matters only if the transaction also writes to the table.
    TriggersOff,
}

/// One tracked table to reconcile.
#[derive(Clone)]
pub struct Rescan {
    kind: &'static str,
    table: Relation,
    gone: Gone,
    cause: Cause,
    /// Whether the session was the system, as it has to be if anything turns out to differ.
    authority: Result<()>,
}

thread_local! {
    static AT_COMMIT: Agenda<Rescan> = const { Agenda::new() };
    /// Tables of users, whose ids are read before they are truncated.
    static TRUNCATING: Agenda<Rescan> = const { Agenda::new() };
}

impl<S: Settings> Tracked<S> {
    pub fn rescan(&self, gone: Gone, cause: Cause) -> Rescan {
        let authority = admin::require_system(&format!("track_{}", S::KIND)).map_err(|refusal| {
            refusal.detail(format!(
                "Only the system may change the rows of table {} without its triggers.",
                self.table.name
            ))
        });
        Rescan { kind: S::KIND, table: self.table.id, gone, cause, authority }
    }
}

impl Rescan {
    /// Puts it off, so that a migration can take rows out and bring them back, or rename a role in two steps.
    pub fn at_commit(self) {
        AT_COMMIT.with(|agenda| agenda.add(self));
    }

    /// Its table, if that is tracked as `S` and can be read.
    fn tracked<S: Settings>(&self) -> Result<Option<Tracked<S>>> {
        let tracked = if self.kind == S::KIND { Tracked::<S>::governing(self.table)? } else { None };
        let Some(tracked) = tracked.filter(|tracked| tracked.lost_column().is_none()) else {
            return Ok(None);
        };
        let may_differ = self.cause != Cause::TriggersOff
            || tracked.table.is_view()
            || host_table::is_written(self.table)?;
        Ok(may_differ.then_some(tracked))
    }

    /// With triggers off, a row may also have moved to where its arrival and its end went unheard.
    fn gone(&self) -> Gone {
        match &self.gone {
            Gone::Among(ids) if self.cause == Cause::TriggersOff => {
                Gone::Among([ids.clone(), expected::inserts(self.table)].concat())
            }
            gone => gone.clone(),
        }
    }

    fn permit(&self, changes_anything: bool) -> Result<()> {
        if changes_anything { self.authority.clone() } else { Ok(()) }
    }
}

impl Scopes {
    /// The ids in the tracked table, or in one of its partitions.
    pub fn ids_in(&self, table: &HostTable) -> Result<Vec<String>> {
        let rows = table.read_all(std::slice::from_ref(&self.tracking.id_column))?;
        Ok(rows.iter().filter_map(|row| row.get(0)).map(str::to_owned).collect())
    }

    /// Lets rows with these ids be inserted again before the commit, and keep their scopes.
    pub fn expect_back(&self, ids: &[String]) {
        let expect = |id: &String| {
            expected::add(self.table.id, &format!("{}/{id}", self.tracking.scope_type), Expected::Insert)
        };
        ids.iter().for_each(expect);
    }

    /// Drops scopes as the system, under the exclusive model lock. Unless `erases_rows`, the membership rows that name
    /// them stay: a migration must not cost the app its data.
    pub fn drop_all(&self, change: &Change<'_>, scopes: &[Scope], erases_rows: bool) -> Result<()> {
        let change = Change { action: "drop_scope", ..change.clone() };
        for scope in scopes {
            pg::scratch(|| {
                let Some(at) = tree::chain(scope)?.map(Standing::of_system) else { return Ok(()) };
                change.erase_subtree(&if erases_rows { at } else { at.following_rows() })
            })?;
        }
        if !erases_rows && !scopes.is_empty() {
            let warning = error!(
                State,
                "dropped the scopes that no longer have a row in {}: {}",
                self.table.name,
                listing(scopes)
            );
            report::warn(
                &warning.detail("Their bindings, groups, roles, keys and invitations went with them."),
            );
        }
        Ok(())
    }

    fn gone(&self, change: &Change<'_>, places: &Places, gone: &Gone) -> Result<Vec<Scope>> {
        let mut rowless = match gone {
            Gone::Nobody => return Ok(Vec::new()),
            _ => self.rowless(&change.model, places)?,
        };
        if let Gone::Among(ids) = gone {
            let ids: BTreeSet<&str> = ids.iter().map(String::as_str).collect();
            rowless.retain(|scope| ids.contains(scope.id()) || ids.contains(scope.as_str()));
        }
        Ok(rowless)
    }

    /// Refuses a change of type that has changed an id, as an UPDATE of it is refused.
    pub fn refuse_new_ids(&self, changed: &[String]) -> Result<()> {
        changed
            .first()
            .map_or(Ok(()), |id| Err(self.id_changed(&format!("{}/{id}", self.tracking.scope_type))))
    }

    pub(super) fn id_changed(&self, scope: &str) -> Error {
        error!(Invalid, "the id of scope {scope} cannot change").detail(format!(
            "Table {} is under rbac.track_scopes, and bindings name a scope by its id.",
            self.table.name
        ))
    }
}

impl Users {
    /// Those of `ids` who have no row now.
    fn gone(&self, ids: &[String]) -> Result<Vec<String>> {
        let present = BTreeSet::from_iter(self.ids_in(&self.table)?);
        Ok(ids.iter().filter(|user| !present.contains(*user)).cloned().collect())
    }

    /// As [`Scopes::refuse_new_ids`], for those whom anything names.
    pub fn refuse_new_ids(&self, changed: &[String]) -> Result<()> {
        admin::run_as("track_users", Identity::System, Mode::Shared, |change| {
            changed.iter().try_for_each(|user| match pg::scratch(|| change.names(user))? {
                true => Err(self.id_changed(user)),
                false => Ok(()),
            })
        })
    }
}

/// Reconciles these tables together. Scopes go first, so that nothing is judged in one that is about to go. The
/// invariants wait for the commit, because the transaction's next statement may take the scope away, or fill it again.
pub fn run(rescans: &[Rc<Rescan>]) -> Result<()> {
    let (scopes, members, users) = Latest::run(|_| {
        Ok((
            of_kind::<ScopeTracking>(rescans)?,
            of_kind::<MemberTracking>(rescans)?,
            of_kind::<UserTracking>(rescans)?,
        ))
    })?;
    if scopes.is_empty() && members.is_empty() && users.is_empty() {
        return Ok(());
    }
    let work = |change: &Change<'_>| {
        let mut doomed = Vec::new();
        for (rescan, table) in &scopes {
            let places = table.places(&change.model)?;
            let (misplaced, mut gone) =
                (table.misplaced(&places)?, table.gone(change, &places, &rescan.gone())?);
            if rescan.cause == Cause::Truncate {
                // Those whose partition has left may come back, and have a rescan of their own.
                gone.retain(|scope| !expected::has(table.table.id, scope.as_str(), Expected::Insert));
            }
            rescan.permit(!misplaced.is_empty() || !gone.is_empty())?;
            table.place_all(change, &places, &misplaced)?;
            let mismarked = table.mismarked(&change.model)?;
            rescan.permit(!mismarked.is_empty())?;
            table.mark_all(change, &mismarked)?;
            doomed.push((table, gone, rescan.cause != Cause::Ddl));
        }
        doomed
            .iter()
            .try_for_each(|(table, gone, erases_rows)| table.drop_all(change, gone, *erases_rows))?;
        for (rescan, table) in &members {
            let (differing, invited) =
                (table.differences(&change.model)?, table.invitation_differences(&change.model)?);
            rescan.permit(!differing.is_empty() || !invited.is_empty())?;
            table.settle_invitations(change, &invited)?;
            table.reconcile_all(change, &differing)?;
        }
        for (rescan, table) in &users {
            let gone = match &rescan.gone() {
                // A row that has come since is another user's.
                Gone::Among(ids) if rescan.cause == Cause::Truncate && table.are_ids_unique()? => ids.clone(),
                Gone::Among(ids) => table.gone(ids)?,
                Gone::Nobody | Gone::Anybody => Vec::new(),
            };
            if rescan.authority.is_err() {
                gone.iter().try_for_each(|user| rescan.permit(pg::scratch(|| change.knows(user))?))?;
            }
            Users::remove_all(change, &gone)?;
        }
        Ok(())
    };
    statement::judged_at_commit(|| admin::run_as("track_scopes", Identity::System, Mode::Exclusive, work))
}

fn of_kind<S: Settings>(rescans: &[Rc<Rescan>]) -> Result<Vec<(&Rescan, Tracked<S>)>> {
    let mut found = Vec::new();
    for rescan in rescans {
        found.extend(rescan.tracked()?.map(|table| (&**rescan, table)));
    }
    Ok(found)
}

/// Rows have left their table. Their bindings go at once. Scopes and users take more with them than the rows could bring
/// back, so they go at the commit.
pub fn after_departure(rescans: Vec<Rescan>) -> Result<()> {
    let (now, later): (Vec<_>, Vec<_>) =
        rescans.into_iter().partition(|rescan| rescan.kind == MemberTracking::KIND);
    later.into_iter().for_each(Rescan::at_commit);
    run(&now.into_iter().map(Rc::new).collect::<Vec<_>>())
}

/// Hears that a table of users, or a partition of one, is about to be truncated.
pub fn truncating_users(users: &Users, table: Relation) -> Result<()> {
    let rescan = users.rescan(Gone::Among(users.ids_only_in(&HostTable::get(table)?)?), Cause::Truncate);
    rescan.permit(true)?;
    TRUNCATING.with(|agenda| agenda.add(rescan));
    Ok(())
}

/// Hears that a table has been truncated. So have all the others that the statement names, whose triggers may be
/// still to fire, and the order of those must not matter.
pub fn truncated<S: Settings>(tracked: &Tracked<S>) -> Result<()> {
    fn emptied<S: Settings>(rescans: &mut Vec<Rc<Rescan>>, first: &Rescan) -> Result<()> {
        let is_emptied = |id: &Relation| {
            session::holds_lock(id.0, AccessExclusiveLock)
                && Table::open(id.0, NoLock).is_some_and(|table| table.has_no_pages())
        };
        for other in
            Tracked::<S>::all()?.iter().filter(|other| (S::KIND, other.table.id) != (first.kind, first.table))
        {
            let families =
                other.table.base_tables()?.into_iter().map(|table| host_table::family_ids(table.id));
            if families.collect::<Result<Vec<_>>>()?.iter().flatten().any(is_emptied) {
                rescans.push(other.rescan(Gone::Anybody, Cause::Truncate).into());
            }
        }
        Ok(())
    }
    let first = tracked.rescan(Gone::Anybody, Cause::Truncate);
    first.permit(true)?;
    let mut rescans = TRUNCATING.with(Agenda::take);
    Latest::run(|_| {
        emptied::<ScopeTracking>(&mut rescans, &first)?;
        emptied::<MemberTracking>(&mut rescans, &first)
    })?;
    rescans.push(first.into());
    run(&rescans)
}

/// Removes the users whom a TRUNCATE has taken, if no other table's trigger has done so.
pub fn finish_truncation() -> Result<()> {
    let rescans = TRUNCATING.with(Agenda::take);
    if rescans.is_empty() { Ok(()) } else { run(&rescans) }
}

/// Returns whether there was anything to do.
pub fn before_commit() -> Result<bool> {
    let rescans = [TRUNCATING.with(Agenda::take), AT_COMMIT.with(Agenda::take)].concat();
    if rescans.is_empty() || !crate::store::catalog::is_installed() {
        return Ok(false);
    }
    run(&rescans).map(|()| true)
}

/// Zero is the whole transaction.
pub fn roll_back(subtransaction: u32) {
    [&AT_COMMIT, &TRUNCATING]
        .iter()
        .for_each(|agenda| agenda.with(|agenda| agenda.roll_back(subtransaction)));
    expected::roll_back(subtransaction);
}
