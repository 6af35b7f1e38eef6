//! Following a view of memberships through the tables under it.
//!
//! A row that is written names the members whose rows of the view it was a part of, or is now, and those are
//! reconciled. Two transactions can each write half of one such row without seeing the other's. So each asks again as it
//! commits, one at a time, and the second sees both halves.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::members::{Member, Seat, Status, Wrote};
use super::{Members, rescan, write_through};
use crate::admin::host_table::{HostTable, sql};
use crate::cache;
use crate::error::{Result, error};
use crate::identity::Identity;
use crate::model::names::fold;
use crate::pg;
use crate::pg::datum::{Relation, Tid};
use crate::pg::planner::view;
use crate::pg::snapshot::Latest;
use crate::pg::spi::Sees;
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::{self, MemberTracking, Settings};
use crate::store::{catalog, locks};

/// A commit that others keep getting ahead of gives up after this many tries.
const MOST_TRIES: usize = 100;

/// What a transaction has done to the tables under one view. A rollback to a savepoint leaves it, which only costs time.
#[derive(Default)]
struct Written {
    /// The old and the new place of each row, by the table as the view names it. That may take in rows of its other partitions.
    places: FxHashMap<Relation, Places>,
    /// Whether it has changed a column that the view reads.
    has_changed: bool,
    /// Those who have, but for the system.
    writers: Vec<Identity>,
    reconciled: BTreeSet<Member>,
}

thread_local! {
    static WRITTEN: RefCell<FxHashMap<Relation, Written>> = RefCell::default();
}

/// A table and those that it is a part of, and then each view that reads one of these, with the column that it reads.
const READERS: &str = "
    WITH RECURSIVE up(id) AS (SELECT $1::oid UNION SELECT inhparent FROM pg_inherits JOIN up ON inhrelid = id),
    readers(id, base, number) AS (
        SELECT id, id, 0 FROM up
        UNION
        SELECT ev_class, base, CASE id WHEN base THEN refobjsubid ELSE number END FROM readers
        JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = id
        JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid AND r.ev_type = '1' AND ev_class <> id)
    SELECT id, base, attname FROM readers LEFT JOIN pg_attribute ON (attrelid, attnum) = (base, number)";

/// A tracked view, as one table under it concerns it.
struct Over {
    members: Members,
    /// That table, or those that it is a part of.
    bases: Vec<Relation>,
    columns: Vec<String>,
    is_membership: OnceCell<bool>,
}

impl Over {
    fn is_membership(&self) -> Result<bool> {
        let work_out = || Latest::run(|_| self.members.is_membership(&self.bases, &self.columns));
        let known = self.is_membership.get().copied().map_or_else(work_out, Ok)?;
        Ok(*self.is_membership.get_or_init(|| known))
    }
}

fn over(table: Relation) -> Result<Vec<Over>> {
    let mut tracked = attachments::all::<MemberTracking>()?;
    tracked.retain(|(_, tracking)| tracking.is_read_only);
    let (readers, mut found) =
        (if tracked.is_empty() { Vec::new() } else { sql(READERS, &[&table.0])? }, Vec::new());
    for (id, tracking) in tracked {
        let own: Vec<_> = readers.iter().filter(|row| row.oid(0) == id.0).collect();
        if let Some(members) =
            own.first().map(|_| Members::new((id, tracking))).transpose()?.filter(|it| it.table.is_view())
        {
            let columns = BTreeSet::from_iter(own.iter().filter_map(|row| row.get(2)).map(str::to_owned));
            found.push(Over {
                members,
                bases: own.iter().map(|row| Relation(row.oid(1))).collect(),
                columns: Vec::from_iter(columns),
                is_membership: OnceCell::new(),
            });
        }
    }
    Ok(found)
}

/// The tracked views that read a table or a view, or are it.
pub fn reading(table: Relation) -> Result<Vec<Members>> {
    Ok(over(table)?.into_iter().map(|view| view.members).collect())
}

/// Rows, as the tables or partitions that they are in and their places there.
type Places = (Vec<Oid>, Vec<Tid>);

impl Members {
    /// For each use of a table that `counts`, that table and the query for the rows that some [`Places`] are a part of.
    fn parts(&self, counts: impl Fn(Relation) -> bool) -> Result<Vec<(Relation, String)>> {
        let columns = self
            .tracking
            .columns()
            .iter()
            .map(|name| Ok(self.table.column(name)?.as_id()))
            .collect::<Result<Vec<_>>>()?;
        let uses = self.table.as_view(view::tables)?.into_iter().map(Relation).enumerate();
        let part = |(number, table)| {
            let rows = self.table.in_its_place(&self.table.as_view(|id| view::part(id, number))?);
            Ok((table, format!("SELECT {} FROM {rows}", columns.join(", "))))
        };
        uses.filter(|(_, table)| counts(*table)).map(part).collect()
    }

    fn seats_in(&self, part: &str, sees: Sees, (within, places): &Places) -> Result<Vec<Seat>> {
        let (model, rows) =
            (Latest::run(|_| cache::model())?, self.table.run_seeing(sees, part, &[places, within])?);
        let read = rows.iter().filter_map(|row| self.read(&model, |at| row.get(at)).transpose());
        read.map(|read| read.map(|(member, role, status)| (member, fold(role).into_owned(), status)))
            .collect()
    }

    /// Raises the error of any query that following the view will take.
    pub fn try_parts(&self) -> Result<()> {
        self.parts(|_| true)?
            .iter()
            .try_for_each(|(_, part)| self.seats_in(part, Sees::Latest, &Places::default()).map(drop))
    }
}

/// The trigger on each table under a view. Its argument lists the scope types whose views it is there for.
pub fn follow(trigger: &Trigger<'_>) -> Result<()> {
    let views = trigger.once_per_statement(|| {
        Latest::run(|_| {
            let (views, types) = (over(trigger.table())?, trigger.argument(0).unwrap_or_default());
            if let Some(lost) = types.split(',').find(|kind| views.iter().all(|view| view.members.tracking.scope_type != *kind)) {
                let name = HostTable::get(trigger.table())?.name;
                return Err(error!(State, "cannot change table {name}, because the view that made its rows members of {lost} is gone")
                    .hint("Call rbac.track_members on the view that takes its place, or rbac.untrack on this table."));
            }
            let with_parts = |view: Over| Ok((view.members.parts(|table| view.bases.contains(&table))?, view));
            views.into_iter().map(with_parts).collect::<Result<Rc<[_]>>>()
        })
    })?;
    if trigger.event() == Event::Truncate {
        return views.iter().try_for_each(|(_, view)| rescan::truncated(&view.members));
    }
    let [old_place, new_place] = trigger.places();
    for (parts, view @ Over { members, columns, .. }) in views.iter() {
        let note = |change: &mut dyn FnMut(&mut Written)| {
            WRITTEN.with_borrow_mut(|all| change(all.entry(members.table.id).or_default()))
        };
        note(&mut |written| {
            for (table, _) in parts {
                let (within, places) = written.places.entry(*table).or_default();
                within.extend(Some(trigger.table().0).filter(|id| !within.contains(id)));
                places.extend(old_place.iter().chain(&new_place));
            }
        });
        if matches!(trigger.values(columns)?, [old, new] if old == new) {
            continue;
        }
        rescan::finish_truncation()?;
        let (writer, mut seats) = (write_through::writer()?, [BTreeSet::new(), BTreeSet::new()]);
        let versions =
            [old_place.zip(trigger.ending_command().map(Sees::Before)), new_place.zip(Some(Sees::Latest))];
        for (seats, (place, sees)) in
            seats.iter_mut().zip(versions).filter_map(|(seats, version)| Some((seats, version?)))
        {
            for (_, part) in parts {
                seats.extend(members.seats_in(part, sees, &(vec![trigger.table().0], vec![place]))?);
            }
        }
        let ([old, new], mut affected) = (seats, BTreeMap::<Member, Wrote>::new());
        let earlier: BTreeMap<_, _> = old.difference(&new).map(|seat| (&seat.0, seat)).collect();
        let was_invited = old.iter().any(|seat| seat.2 == Status::Invited);
        let moves_invitation = was_invited && trigger.has_changed_partition();
        affected.extend(old.union(&new).map(|seat| (seat.0.clone(), Wrote::by_row(moves_invitation))));
        for seat in new.difference(&old) {
            let earlier = earlier.get(&seat.0).copied();
            // What a user's write sets out to do makes no difference.
            let is_meant = seat.2 == Status::Invited
                && writer.is_system()?
                && (trigger.event() == Event::Insert || earlier.is_some() && !was_invited)
                && view.is_membership()?;
            affected.entry(seat.0.clone()).and_modify(|wrote| wrote.note(earlier, seat, is_meant));
        }
        note(&mut |written| {
            written.has_changed = true;
            if writer != Identity::System && !written.writers.contains(&writer) {
                written.writers.push(writer.clone());
            }
            written.reconciled.extend(affected.keys().cloned());
        });
        for (member, wrote) in
            affected.iter().filter(|(member, _)| !write_through::hold_echo(member, &writer))
        {
            pg::scratch(|| members.reconcile(member, &writer, wrote))?;
        }
    }
    Ok(())
}

/// The members whose rows this transaction has changed, by what is committed now, and who differ from what is stored.
fn behind(view: Relation, written: &Written) -> Result<Option<(Members, Vec<Member>)>> {
    let Some(members) = Members::governing(view)? else { return Ok(None) };
    let (mut affected, mut behind) = (written.reconciled.clone(), Vec::new());
    for (table, part) in members.parts(|table| written.places.contains_key(&table))? {
        for sees in [Sees::OTHERS, Sees::Latest] {
            let seats = members.seats_in(&part, sees, &written.places[&table])?;
            affected.extend(seats.into_iter().map(|(member, ..)| member));
        }
    }
    for member in affected {
        let is_invited_otherwise = || {
            Ok(cache::tree::chain(&member.0)?.is_some()
                && !members.invitations_difference(&member)?.is_empty())
        };
        if pg::scratch(|| Ok(members.differs(&member)? || is_invited_otherwise()?))? {
            behind.push(member);
        }
    }
    Ok((!behind.is_empty()).then_some((members, behind)))
}

/// Runs when nothing else is left to do before the commit. Returns whether it has changed anything, and so has to run again.
pub fn before_commit(tries: usize) -> Result<bool> {
    let mut all = WRITTEN.take();
    all.retain(|_, written| written.has_changed);
    if all.is_empty() || !catalog::is_installed() {
        return Ok(false);
    }
    let found = Latest::run(|latest| {
        locks::views(latest)?;
        let mut each = all
            .iter()
            .map(|(view, written)| Ok(behind(*view, written)?.map(|found| (found, written.writers.clone()))));
        each.find_map(Result::transpose).transpose()
    })?;
    let Some(((members, behind), mut writers)) = found else { return Ok(false) };
    // Of several users, it is not known whose write has met the other transaction's.
    if tries > MOST_TRIES || writers.len() > 1 {
        return Err(error!(
            State,
            "another transaction has changed the same members in view {}", members.table.name
        )
        .hint("Run the transaction again."));
    }
    let writer = writers.pop().unwrap_or(Identity::System);
    locks::release_views()?;
    WRITTEN.set(all);
    behind
        .iter()
        .try_for_each(|member| pg::scratch(|| members.reconcile(member, &writer, &Wrote::default())))
        .map(|()| true)
}

pub fn transaction_ended() {
    WRITTEN.take();
}
