//! Making the scope tree equal to the rows of a table.

use rustc_hash::FxHashMap;
use serde_json::json;

use super::expected::{self, Expected};
use super::members::Wrote;
use super::{Follow, Members, Scopes, Values, Written, pointers, rescan};
use crate::admin::{self, Change};
use crate::cache::{self, tree};
use crate::error::{Error, Result, error};
use crate::model::scope::{Chain, GLOBAL, Scope};
use crate::model::{Model, limits};
use crate::pg;
use crate::pg::datum::{Relation, ToSql};
use crate::pg::snapshot::Latest;
use crate::pg::spi::Sees;
use crate::store::attachments::{self, Settings};
use crate::store::catalog::Rel;
use crate::store::records::Binding;

/// A row's scope, and its parent.
type Place = (Scope, Scope);

/// The parent of each row's scope.
pub type Places = FxHashMap<Scope, Scope>;

fn is_in_place((scope, parent): (&Scope, &Scope)) -> Result<bool> {
    Ok(tree::chain(scope)?.as_ref().and_then(Chain::parent).is_some_and(|above| above.scope() == parent))
}

impl Scopes {
    /// The table that scopes of this type follow, unless it has lost a column and cannot be read.
    pub(super) fn readable(scope_type: &str) -> Result<Option<Self>> {
        let found = attachments::scopes_of_type(scope_type)?.map(Self::new).transpose()?;
        Ok(found.filter(|scopes| scopes.lost_column().is_none()))
    }

    /// `value` gives the row's tracked columns. A row without an id is no scope.
    fn place<'a>(&self, model: &Model, value: impl Fn(usize) -> Option<&'a str>) -> Result<Option<Place>> {
        let Some(id) = value(0) else { return Ok(None) };
        let parent = self.tracking.parents.iter().zip(1..).find_map(|(column, at)| {
            let value = value(at)?;
            Some(column.scope_type.as_ref().map_or(value.to_owned(), |kind| format!("{kind}/{value}")))
        });
        Ok(Some((self.scope(model, id)?, model.scopes.parse(parent.as_deref().unwrap_or(GLOBAL))?)))
    }

    pub(super) fn scope(&self, model: &Model, id: &str) -> Result<Scope> {
        model.scopes.parse(&format!("{}/{id}", self.tracking.scope_type))
    }

    pub fn places(&self, model: &Model) -> Result<Places> {
        let mut places = Places::default();
        for row in self.table.read_all(&self.tracking.columns())? {
            if let Some((scope, parent)) = self.place(model, |at| row.get(at))?
                && places.insert(scope.clone(), parent).is_some()
            {
                return Err(self.duplicate(&scope));
            }
        }
        Ok(places)
    }

    /// The places of the rows for which `condition` holds, each with whether this transaction wrote the row.
    fn places_where(
        &self,
        model: &Model,
        condition: &str,
        parameter: &dyn ToSql,
    ) -> Result<Vec<(Place, bool)>> {
        let columns = [self.tracking.columns(), vec!["xmin".to_owned()]].concat();
        let mut places = Vec::new();
        for row in self.table.select(&columns, condition, &[parameter])? {
            places.extend(
                self.place(model, |at| row.get(at))?.zip(Some(row.is_own_transaction(columns.len() - 1))),
            );
        }
        Ok(places)
    }

    /// The parent that the row of `scope` names now, and whether this transaction wrote it.
    fn row_of(&self, model: &Model, scope: &Scope) -> Result<Option<(Scope, bool)>> {
        let mut found =
            self.places_where(model, &self.table.column(&self.tracking.id_column)?.equals(1), &scope.id())?;
        match found.len() {
            0 | 1 => Ok(found.pop().map(|((_, parent), is_own)| (parent, is_own))),
            _ => Err(self.duplicate(scope)),
        }
    }

    /// The scopes whose rows name `parent`, each with whether this transaction wrote the row. The rows are locked, as
    /// in [`Members::users_at`].
    fn rows_under(&self, model: &Model, parent: &Scope) -> Result<Vec<(Scope, bool)>> {
        let mut found = Vec::new();
        for column in &self.tracking.parents {
            let value = match &column.scope_type {
                Some(kind) if kind != parent.type_name() => continue,
                Some(_) => parent.id(),
                None => parent.as_str(),
            };
            let condition = format!("{} FOR SHARE", self.table.column(&column.column)?.equals(1));
            found.extend(self.places_where(model, &condition, &value)?);
        }
        Ok(found
            .into_iter()
            .filter(|((_, named), _)| named == parent)
            .map(|((scope, _), is_own)| (scope, is_own))
            .collect())
    }

    /// The scopes of this type that no row stands for.
    pub fn rowless(&self, model: &Model, places: &Places) -> Result<Vec<Scope>> {
        let mut scopes = tree::of_type(model.scopes.get(&self.tracking.scope_type)?)?;
        scopes.retain(|scope| !places.contains_key(scope));
        Ok(scopes)
    }

    /// The rows that have no scope, or one under another parent, in order. Rows that have outlived their parent give nothing.
    pub fn misplaced<'a>(&self, places: &'a Places) -> Result<Vec<&'a Scope>> {
        let mut misplaced = Vec::new();
        for place in places {
            if pg::scratch(|| Ok(!is_in_place(place)? && !is_orphan(places, place.0, 0)?))? {
                misplaced.push(place.0);
            }
        }
        misplaced.sort_unstable();
        Ok(misplaced)
    }

    fn duplicate(&self, scope: &Scope) -> Error {
        error!(Invalid, "scope {scope} of a row in {} already exists", self.table.name).hint(
            "Each row needs an id of its own. rbac.drop_scope removes a scope that an earlier row left.",
        )
    }

    /// Creates or moves the `misplaced` scopes, as the system under the exclusive model lock.
    pub fn place_all(&self, change: &Change<'_>, places: &Places, misplaced: &[&Scope]) -> Result<()> {
        let change = Change { action: "track_scopes", ..change.clone() };
        misplaced.iter().try_for_each(|scope| pg::scratch(|| self.settle(&change, places, scope, 0)))?;
        match misplaced.len() {
            0 => Ok(()),
            count => change.log_globally(Some(&self.table.name), None, Some(json!({"scopes": count}))),
        }
    }

    /// Puts `scope` in its place, after all above it.
    fn settle(&self, change: &Change<'_>, places: &Places, scope: &Scope, depth: usize) -> Result<()> {
        let Some(parent) = places.get(scope) else { return ensure(change, scope, depth) };
        limits::SCOPE_DEPTH.check(depth).map_err(|limit| {
            limit.detail(format!("The parents of {scope} are too deep, or form a cycle."))
        })?;
        self.settle(change, places, parent, depth + 1)?;
        if is_in_place((scope, parent))? {
            return Ok(());
        }
        change.require_fit(scope, parent)?;
        let above = tree::existing(parent).map_err(|cause| {
            cause.detail(format!("It is the parent of {scope}, in table {}.", self.table.name))
        })?;
        if tree::chain(scope)?.is_some() {
            return change.move_scope(scope, parent).map(drop);
        }
        change.insert_scope(scope, &above, false)?;
        if tree::was_dropped(scope)? { reclaim(change, scope, false) } else { Ok(()) }
    }

    fn arrived(&self, row: &Written, place: (&Scope, &Scope)) -> Result<()> {
        let (scope, parent) = place;
        let is_expected = expected::take(self.table.id, scope.as_str(), Expected::Insert);
        // A row that only changed partition needs nobody's rights.
        if is_expected && Latest::run(|_| is_in_place(place))? {
            return Ok(());
        }
        admin::run_by("create_scope", &row.writer, |change| {
            ensure(change, parent, 0)?;
            if tree::chain(scope)?.is_none() {
                return change
                    .create_scope(scope, parent)?
                    .then_some(())
                    .ok_or_else(|| self.duplicate(scope));
            }
            // A new row inherits nothing: only the system takes over an earlier scope, and only one where nothing is held.
            if !is_expected && !expected::take(self.table.id, scope.as_str(), Expected::Insert) {
                if !change.is_system()
                    || !tree::records_within::<Binding>(scope, Rel::BindingsByScope)?.is_empty()
                {
                    return Err(self.duplicate(scope));
                }
                self.row_of(&change.model, scope)?;
                expected::add(self.table.id, scope.as_str(), Expected::Delete);
            }
            relocate(change, scope, parent)
        })
    }

    fn moved(&self, row: &Written, (scope, parent): (&Scope, &Scope)) -> Result<()> {
        if Latest::run(|_| is_in_place((scope, parent)))? {
            return Ok(());
        }
        admin::run_by("move_scope", &row.writer, |change| {
            // Updating a row that has outlived its scope must not make a user its creator.
            if change.is_system() || !tree::was_dropped(scope)? {
                ensure(change, scope, 0)?;
            }
            relocate(change, scope, parent)
        })
    }

    fn departed(&self, row: &Written, scope: &Scope) -> Result<()> {
        // In a cascade it has gone with its parent already.
        if Latest::run(|_| tree::chain(scope))?.is_none() {
            return Ok(());
        }
        let is_taken_over = expected::take(self.table.id, scope.as_str(), Expected::Delete);
        // The statement has put a row back. It has only changed partition, or others still point at it: that is a move.
        if self.table.has_row(&self.tracking.id_column, scope.id())?
            && (is_taken_over || self.table.has_children || Latest::run(|_| pointers::is_pointed_at(scope))?)
        {
            if !is_taken_over {
                expected::add(self.table.id, scope.as_str(), Expected::Insert);
            }
            return Ok(());
        }
        if row.has_changed_partition {
            return Err(self.id_changed(scope.as_str()));
        }
        admin::run_by("drop_scope", &row.writer, |change| {
            let below: Vec<Scope> =
                tree::descendants(scope)?.into_iter().map(|stored| stored.scope).collect();
            relocate_all(change, &below)?;
            change.after_deletion().drop_scope(scope).map(drop)
        })
    }
}

impl Follow for Scopes {
    fn truncate(&self, _: Relation) -> Result<()> {
        rescan::truncated(self)
    }

    fn follow(&self, row: &Written) -> Result<()> {
        let model = cache::model()?;
        let place = |values: &Option<Values>| {
            values.as_ref().map_or(Ok(None), |values| self.place(&model, |at| values.get(at)?.as_deref()))
        };
        let (old, new) = (place(&row.old)?.map(|(scope, _)| scope), place(&row.new)?);
        let Some((scope, parent)) = new else { return old.map_or(Ok(()), |old| self.departed(row, &old)) };
        if let Some(old) = old.as_ref().filter(|old| **old != scope) {
            return Err(self.id_changed(old.as_str()));
        }
        let parent = if row.is_current {
            Some(parent)
        } else {
            self.row_of(&model, &scope)?.map(|(parent, _)| parent)
        };
        let Some(parent) = parent else { return Ok(()) };
        // A scope that moves is private on its way, if it is so at either end.
        if old.is_some() {
            self.follow_privacy(&row.writer, &scope, true)?;
            self.moved(row, (&scope, &parent))?;
        } else {
            self.arrived(row, (&scope, &parent))?;
            self.follow_privacy(&row.writer, &scope, true)?;
        }
        self.follow_privacy(&row.writer, &scope, false)
    }
}

/// Whether a scope does not exist because it, or one that the rows put above it, was dropped.
fn is_orphan(places: &Places, scope: &Scope, depth: usize) -> Result<bool> {
    if limits::SCOPE_DEPTH.check(depth).is_err() || tree::chain(scope)?.is_some() {
        return Ok(false);
    }
    places.get(scope).map_or_else(|| tree::was_dropped(scope), |parent| is_orphan(places, parent, depth + 1))
}

/// Creates `scope` if it has a row whose own trigger has not run yet: one statement may insert both a child and its
/// parent, in any order. Naming an older row that has no scope does not make a user its creator.
pub(super) fn ensure(change: &Change<'_>, scope: &Scope, depth: usize) -> Result<()> {
    limits::SCOPE_DEPTH.check(depth)?;
    if tree::chain(scope)?.is_some() {
        return Ok(());
    }
    let Some(scopes) = Scopes::readable(scope.type_name())? else { return Ok(()) };
    let row = scopes.row_of(&change.model, scope)?.filter(|(_, is_own)| *is_own || change.is_system());
    let Some((parent, _)) = row else { return Ok(()) };
    ensure(change, &parent, depth + 1)?;
    expected::add(scopes.table.id, scope.as_str(), Expected::Insert);
    Change { action: "create_scope", ..change.clone() }.create_scope(scope, &parent).map(drop)
}

/// Moves `scope` under `parent`. If that is below it, the statement may also have moved a scope between the two.
fn relocate(change: &Change<'_>, scope: &Scope, parent: &Scope) -> Result<()> {
    ensure(change, parent, 0)?;
    if let Some(target) = tree::chain(parent)?.filter(|target| target.is_within(scope)) {
        let mut between: Vec<Scope> =
            target.all().iter().take_while(|above| *above != scope).cloned().collect();
        between.reverse();
        relocate_all(change, &between)?;
    }
    match is_in_place((scope, parent))? {
        true => Ok(()),
        false => Change { action: "move_scope", ..change.clone() }.move_scope(scope, parent).map(drop),
    }
}

/// Moves those of `scopes` whose rows have been given another parent, and whose triggers have not run yet. Deleting a
/// parent may do that, through ON DELETE SET NULL.
fn relocate_all(change: &Change<'_>, scopes: &[Scope]) -> Result<()> {
    let mut parents = Places::default();
    for table in Scopes::all()?.iter().filter(|table| table.lost_column().is_none()) {
        let own = scopes.iter().filter(|scope| scope.type_name() == table.tracking.scope_type);
        let ids: Vec<String> = own.map(|scope| scope.id().to_owned()).collect();
        if !ids.is_empty() {
            let condition = table.table.column(&table.tracking.id_column)?.is_among(1);
            parents.extend(
                table.places_where(&change.model, &condition, &ids)?.into_iter().map(|(place, _)| place),
            );
        }
    }
    for (scope, parent) in scopes.iter().filter_map(|scope| parents.get_key_value(scope)) {
        if !is_in_place((scope, parent))? {
            relocate(change, scope, parent)?;
        }
    }
    Ok(())
}

/// Reconciles the rows that name a scope which has just been created under an id that was used before. They gave
/// nothing while it was gone. A user's new scope inherits nothing, so for a user only this transaction's rows may be there.
///
/// Protected rows are the exception in two cases: with `was_moved`, which has been judged, and where they have no foreign
/// key to a tenant whose row was deleted.
pub fn reclaim(change: &Change<'_>, scope: &Scope, was_moved: bool) -> Result<()> {
    let require_fresh = |table: &str, is_own: bool| match is_own || change.is_system() {
        true => Ok(()),
        false => Err(error!(Invalid, "scope {scope} existed before, and rows in {table} still name it")
            .hint("Use another id, or delete those rows.")),
    };
    let is_guarded = !change.is_system() && !was_moved;
    for (table, column) in if is_guarded { pointers::protected_by(scope.type_name())? } else { Vec::new() } {
        if !column.has_foreign_key && tree::was_deleted_as_tenant(scope)? {
            continue;
        }
        // A row that this transaction has merely updated is not its own.
        let is_named = |sees| table.names(sees, &column, scope.id());
        require_fresh(&table.name, !(is_named(Sees::OTHERS)? && is_named(Sees::Latest)?))?;
    }
    if let Some(members) =
        Members::of_type(scope.type_name())?.filter(|members| members.lost_column().is_none())
    {
        for (user, is_own) in members.users_at(scope)? {
            require_fresh(&members.table.name, is_own)?;
            members.reconcile(&(scope.clone(), user.clone()), &change.actor, &Wrote::default())?;
            // What had become of its invitations went with the scope.
            if !is_own {
                change.latest.renew();
                change.expire_invited_rows(&user, scope)?;
            }
        }
        change.latest.renew();
    }
    for children in Scopes::all()?.iter().filter(|children| children.lost_column().is_none()) {
        for (child, is_own) in children.rows_under(&change.model, scope)? {
            let ids = children.table.column(&children.tracking.id_column)?;
            require_fresh(
                &children.table.name,
                is_own && !children.table.names(Sees::OTHERS, ids, child.id())?,
            )?;
            ensure(change, &child, 0)?;
        }
    }
    Ok(())
}
