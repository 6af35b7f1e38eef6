//! Following a view of memberships through the tables under it.
//!
//! A row that is written names the members whose rows of the view it was a part of, or is now, and those are
//! reconciled. Two transactions can each write half of one such row without seeing the other's. So each asks again as it
//! commits, one at a time, and the second sees both halves.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::members::{Member, Seat, Status, Wrote};
use super::{Members, Scopes, Users, rescan, write_through};
use crate::admin::host_table::{Column, HostTable, sql};
use crate::cache;
use crate::error::{Result, error, quoted};
use crate::identity::Identity;
use crate::model::names::fold;
use crate::model::scope::Scope;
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
    /// The old and the new place of each row, by the table as the view names it, and the partition that it is in.
    places: FxHashMap<(Relation, Relation), Vec<Tid>>,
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
            });
        }
    }
    Ok(found)
}

/// The tracked views that read a table or a view, or are it.
pub fn reading(table: Relation) -> Result<Vec<Members>> {
    Ok(over(table)?.into_iter().map(|view| view.members).collect())
}

/// One use of a table in a view.
struct Part {
    table: Relation,
    /// For the view's rows that some rows of it are a part of: see [`view::part`].
    query: String,
    /// Whether writing its row is writing the membership. Another table's only brings that into the view.
    is_seat: bool,
}

impl Members {
    /// The table that has the status. Where that is a constant, one that has the user or the scope, and is not their own table.
    fn is_seat(&self, number: usize, table: Relation) -> Result<bool> {
        let MemberTracking { status_column: Some(status), user_column, scope_column, .. } = &self.tracking
        else {
            return Ok(false);
        };
        let sources = |column: &String| self.table.as_view(|id| view::sources(id, number, column));
        let mut tables = sources(status)?;
        if tables.is_empty() && Users::governing(table)?.is_none() && Scopes::governing(table)?.is_none() {
            for column in scope_column.iter().chain([user_column]) {
                tables.extend(sources(column)?);
            }
        }
        Ok(tables.contains(&table.0))
    }

    /// The uses of the tables that `counts`.
    fn parts(&self, counts: impl Fn(Relation) -> bool) -> Result<Vec<Part>> {
        let columns = self
            .tracking
            .columns()
            .iter()
            .map(|name| Ok(self.table.column(name)?.as_id()))
            .collect::<Result<Vec<_>>>()?;
        let uses = self.table.as_view(view::tables)?.into_iter().map(Relation).enumerate();
        let part = |(number, table)| {
            let rows = self.table.in_its_place(&self.table.as_view(|id| view::part(id, number))?);
            let query = format!("SELECT {} FROM {rows}", columns.join(", "));
            Ok(Part { table, query, is_seat: self.is_seat(number, table)? })
        };
        uses.filter(|(_, table)| counts(*table)).map(part).collect()
    }

    /// Refuses a view in which a row could wait for a scope that is not there yet, and so pass for its creator's.
    pub fn require_keyed_joins(&self) -> Result<()> {
        const UNIQUE: &str = "
            SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid WHERE indrelid = $1 AND indisunique
              AND (attnum = ANY (indkey) OR indexprs IS NOT NULL AND EXISTS (
                  SELECT FROM pg_depend WHERE (classid, objid, refobjid, refobjsubid) = ('pg_class'::regclass, indexrelid, $1, attnum)))";
        const LEADS_TO: &str = "
            WITH RECURSIVE reached(id, number) AS (
                SELECT attrelid, attnum FROM pg_attribute WHERE attrelid = $1 AND attname = $2
                UNION SELECT confrelid, confkey[array_position(conkey, number)] FROM reached
                JOIN pg_constraint ON conrelid = id AND contype = 'f' AND number = ANY (conkey))
            SELECT FROM reached JOIN pg_attribute ON (attrelid, attnum) = (id, number) WHERE id = $3 AND attname = $4";
        let Some((scopes, tracking)) = attachments::scopes_of_type(&self.tracking.scope_type)? else {
            return Ok(());
        };
        let scopes = HostTable::get(scopes)?;
        let unique = sql(UNIQUE, &[&scopes.id.0])?;
        let is_a_name =
            |own: &Column| !own.has_foreign_key && unique.iter().any(|row| row.text(0) == own.name);
        for own in scopes.columns.iter().filter(|it| it.name == tracking.id_column || is_a_name(it)) {
            for (id, name) in self.table.as_view(|id| view::joined_to(id, scopes.id.0, &own.name))? {
                let table = HostTable::get(Relation(id))?;
                if sql(LEADS_TO, &[&id, &name.as_str(), &scopes.id.0, &own.name.as_str()])?.is_empty() {
                    let (view, name) = (&self.table.name, quoted(&name));
                    return Err(error!(Invalid, "view {view} cannot be followed, because it joins {} by column {name} of {}, which has no foreign key to it", scopes.name, table.name)
                        .detail("A row could wait there for someone else's new scope.")
                        .hint("Add the key, or leave that join out."));
                }
            }
        }
        Ok(())
    }

    fn seats_in(
        &self,
        part: &Part,
        sees: Sees,
        (within, places): (Relation, &Vec<Tid>),
    ) -> Result<Vec<Seat>> {
        let (model, rows) = (
            Latest::run(|_| cache::model())?,
            self.table.run_seeing(sees, &part.query, &[places, &within.0])?,
        );
        let read = rows.iter().filter_map(|row| self.read(&model, |at| row.get(at)).transpose());
        read.map(|read| read.map(|(member, role, status)| (member, fold(role).into_owned(), status)))
            .collect()
    }

    /// Raises the error of any query that following the view will take.
    pub fn try_parts(&self) -> Result<()> {
        self.parts(|_| true)?
            .iter()
            .try_for_each(|part| self.seats_in(part, Sees::Latest, (part.table, &Vec::new())).map(drop))
    }
}

/// For a scope that a user makes. A key may have been dropped since the view was tracked.
pub fn require_no_waiting_rows(scope: &Scope) -> Result<()> {
    Members::of_type(scope.type_name())?
        .iter()
        .filter(|members| members.table.is_view())
        .try_for_each(Members::require_keyed_joins)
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
    for (parts, Over { members, columns, .. }) in views.iter() {
        let note = |change: &mut dyn FnMut(&mut Written)| {
            WRITTEN.with_borrow_mut(|all| change(all.entry(members.table.id).or_default()))
        };
        note(&mut |written| {
            parts.iter().for_each(|part| {
                written
                    .places
                    .entry((part.table, trigger.table()))
                    .or_default()
                    .extend(old_place.iter().chain(&new_place))
            })
        });
        if matches!(trigger.values(columns)?, [old, new] if old == new) {
            continue;
        }
        rescan::finish_truncation()?;
        let (writer, mut seats) = (write_through::writer()?, [BTreeSet::new(), BTreeSet::new()]);
        let mut own = BTreeSet::new();
        let versions =
            [old_place.zip(trigger.ending_command().map(Sees::Before)), new_place.zip(Some(Sees::Latest))];
        for (seats, (place, sees)) in
            seats.iter_mut().zip(versions).filter_map(|(seats, version)| Some((seats, version?)))
        {
            for part in parts {
                let found = members.seats_in(part, sees, (trigger.table(), &vec![place]))?;
                own.extend(found.iter().filter(|_| part.is_seat).cloned());
                seats.extend(found);
            }
        }
        let ([old, new], mut affected) = (seats, BTreeMap::<Member, Wrote>::new());
        let earlier: BTreeMap<_, _> = old.difference(&new).map(|seat| (&seat.0, seat)).collect();
        affected.extend(old.union(&new).map(|seat| (seat.0.clone(), Wrote::row())));
        let was_invited = old.difference(&new).any(|seat| seat.2 == Status::Invited);
        for seat in new.difference(&old) {
            let (earlier, is_meant) = (earlier.get(&seat.0).copied(), own.contains(seat) && !was_invited);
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
    for part in members.parts(|table| written.places.keys().any(|(named, _)| *named == table))? {
        for ((_, within), places) in written.places.iter().filter(|((named, _), _)| *named == part.table) {
            for sees in [Sees::OTHERS, Sees::Latest] {
                let seats = members.seats_in(&part, sees, (*within, places))?;
                affected.extend(seats.into_iter().map(|(member, ..)| member));
            }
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
