//! Keeping the scope tree in step with a host table.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use serde_json::json;

use super::{expected, require_id_column, require_sole, settings_for};
use crate::admin::{self, Change};
use crate::error::{Error, Result, error, listing, quoted};
use crate::model::scope::{Chain, GLOBAL, IdKind, Scope, ScopeType};
use crate::model::{Model, limits};
use crate::pg::datum::Relation;
use crate::pg::row::Row;
use crate::pg::snapshot::Latest;
use crate::pg::spi::identifier;
use crate::pg::trigger::{Event, Trigger};
use crate::pg::{self, spi};
use crate::store::attachments::{self, ParentColumn, ScopeTracking, Settings};
use crate::store::catalog::Rel;
use crate::store::host_table::{self, HostTable, sql};
use crate::store::locks::Mode;
use crate::store::records::Binding;
use crate::store::{cache, tree};

/// A row's scope, and its parent.
type Place = (Scope, Scope);

pub struct Scopes {
    pub table: HostTable,
    pub tracking: ScopeTracking,
}

impl Scopes {
    /// `values` are the row's tracked columns, as text. A row without an id is no scope.
    fn place(&self, model: &Model, values: &[Option<String>]) -> Result<Option<Place>> {
        let Some(Some(id)) = values.first() else { return Ok(None) };
        let parent = self.tracking.parents.iter().zip(&values[1..]).find_map(|(column, value)| {
            let value = value.as_ref()?;
            Some(column.scope_type.as_ref().map_or(value.clone(), |kind| format!("{kind}/{value}")))
        });
        let scope = model.scopes.parse(&format!("{}/{id}", self.tracking.scope_type))?;
        Ok(Some((scope, model.scopes.parse(parent.as_deref().unwrap_or(GLOBAL))?)))
    }

    fn values(&self, row: Option<Row<'_>>) -> Result<Vec<Option<String>>> {
        row.map_or(Ok(Vec::new()), |row| {
            self.tracking.columns().iter().map(|name| row.printed(name)).collect()
        })
    }

    fn place_of_result(&self, model: &Model, row: &spi::Row) -> Result<Option<Place>> {
        self.place(
            model,
            &(0..=self.tracking.parents.len()).map(|at| row.get(at).map(str::to_owned)).collect::<Vec<_>>(),
        )
    }

    /// The parent of each row's scope.
    pub fn all(&self, model: &Model) -> Result<FxHashMap<Scope, Scope>> {
        let mut places = FxHashMap::default();
        for row in self.table.read_all(&self.tracking.columns())? {
            if let Some((scope, parent)) = self.place_of_result(model, &row)?
                && places.insert(scope.clone(), parent).is_some()
            {
                return Err(self.duplicate(&scope));
            }
        }
        Ok(places)
    }

    /// The scopes of this type that no row stands for.
    pub fn rowless(&self, model: &Model) -> Result<Vec<Scope>> {
        let (places, mut scopes) =
            (self.all(model)?, tree::of_type(model.scopes.get(&self.tracking.scope_type)?)?);
        scopes.retain(|scope| !places.contains_key(scope));
        Ok(scopes)
    }

    fn duplicate(&self, scope: &Scope) -> Error {
        error!(Invalid, "scope {scope} of a row in {} already exists", self.table.name).hint(
            "Each row needs an id of its own. rbac.drop_scope removes a scope that an earlier row left.",
        )
    }

    fn stored_place(&self, model: &Model, scope: &Scope) -> Result<Option<Place>> {
        let columns: Vec<String> = self.tracking.columns().iter().map(|name| identifier(name)).collect();
        let condition = self.table.column(&self.tracking.id_column)?.equals(1);
        let query =
            format!("SELECT {} FROM {} WHERE {condition} LIMIT 1", columns.join(", "), self.table.name);
        self.table
            .run(&query, &[&scope.id()])?
            .first()
            .map_or(Ok(None), |row| self.place_of_result(model, row))
    }

    /// Creates the scopes of rows that have none, and moves those that are under another parent.
    /// It runs under the exclusive model lock.
    pub fn backfill(&self, change: &Change<'_>) -> Result<bool> {
        let places = self.all(&change.model)?;
        let mut scopes: Vec<&Scope> = places.keys().collect();
        scopes.sort_unstable();
        let mut created = 0;
        for scope in scopes {
            created += pg::scratch(|| self.settle(change, &places, scope, 0))?;
        }
        if created > 0 {
            change.log_globally(Some(&self.table.name), None, Some(json!({"scopes": created})))?;
        }
        Ok(created > 0)
    }

    /// Puts `scope` in its place, after its parent. Returns how many scopes that changed.
    fn settle(
        &self,
        change: &Change<'_>,
        places: &FxHashMap<Scope, Scope>,
        scope: &Scope,
        depth: usize,
    ) -> Result<usize> {
        let Some(parent) = places.get(scope) else { return Ok(0) };
        limits::SCOPE_DEPTH.check(depth).map_err(|limit| {
            limit.detail(format!("The parents of {scope} are too deep, or form a cycle."))
        })?;
        let present = tree::chain(scope)?;
        if present.as_ref().and_then(Chain::parent).is_some_and(|above| above.scope() == parent) {
            return Ok(0);
        }
        let above = self.settle(change, places, parent, depth + 1)?;
        let of_row = |cause: Error| {
            cause.detail(format!("It is the parent of {scope}, in table {}.", self.table.name))
        };
        change.require_fit(scope, parent)?;
        match present {
            Some(_) => change.move_scope(scope, parent).map(drop)?,
            None => change.insert_scope(scope, &tree::existing(parent).map_err(of_row)?).map(drop)?,
        }
        Ok(above + 1)
    }

    fn inserted(&self, change: &Change<'_>, (scope, parent): &Place) -> Result<()> {
        ensure(change, parent, 0)?;
        let Some(present) = tree::chain(scope)? else {
            return change.create_scope(scope, parent)?.then_some(()).ok_or_else(|| self.duplicate(scope));
        };
        // A new row inherits nothing: only the system takes over an earlier scope, and only one where nothing is held.
        let is_empty =
            || tree::records_within::<Binding>(scope, Rel::BindingsByScope).map(|held| held.is_empty());
        if !(expected::take(self.table.id, scope.as_str()) || change.is_system() && is_empty()?) {
            return Err(self.duplicate(scope));
        }
        if present.parent().is_some_and(|above| above.scope() != parent) {
            change.move_scope(scope, parent)?;
        }
        Ok(())
    }

    fn changed(&self, old: Option<Place>, new: Option<Place>) -> Result<()> {
        match (old, new) {
            (None, None) => Ok(()),
            (None, Some(new)) => self.arrived(&new),
            (Some((old, _)), Some((scope, parent))) if old == scope => admin::run("move_scope", |change| {
                ensure(change, &parent, 0)?;
                change.move_scope(&scope, &parent).map(drop)
            }),
            (Some((old, _)), Some(_)) => {
                Err(error!(Invalid, "the id of scope {old} cannot change").detail(format!(
                    "Table {} is under rbac.track_scopes, and bindings name a scope by its id.",
                    self.table.name
                )))
            }
            (Some((scope, _)), None) => self.departed(&scope),
        }
    }

    fn arrived(&self, place: &Place) -> Result<()> {
        // A row that only changed partition needs nobody's rights.
        let is_in_place = Latest::run(|_| {
            Ok(tree::chain(&place.0)?
                .and_then(|chain| chain.parent())
                .is_some_and(|above| *above.scope() == place.1))
        })?;
        if is_in_place && expected::take(self.table.id, place.0.as_str()) {
            return Ok(());
        }
        admin::run("create_scope", |change| self.inserted(change, place))
    }

    fn departed(&self, scope: &Scope) -> Result<()> {
        // In a cascade it has gone with its parent already.
        if Latest::run(|_| tree::chain(scope))?.is_none() {
            return Ok(());
        }
        if self.table.is_partitioned() && self.table.has_row(&self.tracking.id_column, scope.id())? {
            expected::add(self.table.id, scope.as_str());
            return Ok(());
        }
        admin::run("drop_scope", |change| change.drop_scope(scope).map(drop))
    }

    fn truncated(&self) -> Result<()> {
        admin::migrate("drop_scope", Mode::Exclusive, |change| {
            for scope in self.rowless(&change.model)? {
                if tree::chain(&scope)?.is_some() {
                    pg::scratch(|| change.drop_scope(&scope))?;
                }
            }
            Ok(())
        })
    }
}

/// Creates `scope` if it has a row whose own trigger has not run yet: one statement may insert both a child and its
/// parent, in any order.
pub fn ensure(change: &Change<'_>, scope: &Scope, depth: usize) -> Result<()> {
    limits::SCOPE_DEPTH.check(depth)?;
    if tree::chain(scope)?.is_some() {
        return Ok(());
    }
    let Some((table, tracking)) = attachments::scopes_of_type(scope.type_name())? else { return Ok(()) };
    let scopes = Scopes { table: HostTable::get(table)?, tracking };
    if !change.is_system() && !scopes.is_new(scope)? {
        return Ok(());
    }
    if let Some((scope, parent)) = scopes.stored_place(&change.model, scope)? {
        ensure(change, &parent, depth + 1)?;
        Change { action: "create_scope", ..change.clone() }.create_scope(&scope, &parent)?;
        expected::add(table, scope.as_str());
    }
    Ok(())
}

impl Scopes {
    /// Whether this transaction wrote the scope's row. Naming an old row that has no scope must not make a user
    /// its creator.
    fn is_new(&self, scope: &Scope) -> Result<bool> {
        let condition = self.table.column(&self.tracking.id_column)?.equals(1);
        let rows = self
            .table
            .run(&format!("SELECT xmin FROM {} WHERE {condition}", self.table.name), &[&scope.id()])?;
        Ok(rows.iter().any(|row| pg::snapshot::is_own_transaction(row.oid(0).to_u32())))
    }
}

pub fn follow(trigger: &Trigger<'_>) -> Result<()> {
    let scopes = trigger.once_per_statement(|| {
        settings_for(trigger).map(|(table, tracking)| Rc::new(Scopes { table, tracking }))
    })?;
    if trigger.event() == Event::Truncate {
        return scopes.truncated();
    }
    let (old, new) = (scopes.values(trigger.old())?, scopes.values(trigger.new_row())?);
    if old == new {
        return Ok(());
    }
    let model = cache::model()?;
    scopes.changed(scopes.place(&model, &old)?, scopes.place(&model, &new)?)
}

pub fn validate(model: &Model, table: &HostTable, tracking: &ScopeTracking) -> Result<()> {
    require_id_column(table, &tracking.id_column, model.scopes.get(&tracking.scope_type)?)?;
    let typed =
        tracking.parents.iter().filter_map(|parent| Some((&parent.column, parent.scope_type.as_ref()?)));
    typed.into_iter().try_for_each(|(column, kind)| require_id_column(table, column, model.scopes.get(kind)?))
}

impl Change<'_> {
    /// Which scopes a parent column names: those of the only possible type, or of the table that its foreign key
    /// points to. Failing both, a text column holds whole scopes.
    fn parent_column(&self, table: &HostTable, kind: &ScopeType, name: &str) -> Result<ParentColumn> {
        const REFERENCED: &str = "
            SELECT confrelid FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
            WHERE conrelid = $1 AND contype = 'f' AND attname = $2 ORDER BY cardinality(conkey)";
        let column = table.column(name)?;
        let typed =
            |kind: &str| Ok(ParentColumn { column: name.to_owned(), scope_type: Some(kind.to_owned()) });
        let whole = Ok(ParentColumn { column: name.to_owned(), scope_type: None });
        let possible: Vec<&String> = kind.parents.iter().filter(|parent| *parent != GLOBAL).collect();
        match possible.as_slice() {
            [] => {
                return Err(error!(
                    Invalid,
                    "scopes of type {} have no parent but global, so parent_column must be null", kind.name
                ));
            }
            _ if column.type_name == "rbac.scope" => return whole,
            [only] => return typed(only),
            _ => {}
        }
        for row in sql(REFERENCED, &[&table.id.0, &name])? {
            let target = Relation(row.oid(0));
            let tracked = attachments::get::<ScopeTracking>(target)?.map(|tracking| tracking.scope_type);
            let found = if target == table.id { Some(kind.name.clone()) } else { tracked };
            if let Some(found) = found.filter(|found| possible.contains(&found)) {
                return typed(&found);
            }
        }
        if host_table::id_kind(column.base_type) == Some(IdKind::Text) {
            return whole;
        }
        Err(error!(Invalid, "cannot tell which type of scope column {} names", quoted(name))
            .detail(format!("The parent of a scope of type {} can be: {}.", kind.name, listing(possible)))
            .hint(
                "Give the column a foreign key to a tracked table, or use a text column that holds type/id.",
            ))
    }

    pub fn track_scopes(
        &self,
        relation: Relation,
        scope_type: &str,
        id_column: &str,
        parent_columns: &[&str],
    ) -> Result<bool> {
        let (table, kind) = (self.claim(relation)?, self.model.scopes.get(scope_type)?);
        if kind.is_global() {
            return Err(error!(Invalid, "the global scope has no table"));
        }
        if parent_columns.is_empty() && !kind.parents.iter().any(|parent| parent == GLOBAL) {
            return Err(error!(Invalid, "scope type {} needs a parent_column", kind.name)
                .detail(format!("Its parent is of type: {}.", listing(&kind.parents))));
        }
        require_sole(
            attachments::scopes_of_type(&kind.name)?.map(|(other, _)| other),
            &table,
            &format!("scopes of type {}", kind.name),
        )?;
        if let Some(old) =
            attachments::get::<ScopeTracking>(relation)?.filter(|old| old.scope_type != kind.name)
        {
            return Err(error!(
                Invalid,
                "the rows of {} are already scopes of type {}", table.name, old.scope_type
            )
            .hint("Call rbac.untrack on it first."));
        }
        let parents = parent_columns
            .iter()
            .map(|name| self.parent_column(&table, kind, name))
            .collect::<Result<_>>()?;
        let tracking =
            ScopeTracking { scope_type: kind.name.clone(), id_column: id_column.to_owned(), parents };
        validate(&self.model, &table, &tracking)?;
        let (changed, _) = self.attach(&table, Some(&tracking))?;
        let scopes = Scopes { table, tracking };
        let filled = scopes.backfill(self)?;
        let rowless = scopes.rowless(&self.model)?;
        if !rowless.is_empty() {
            let warning =
                error!(State, "some scopes have no row in {}: {}", scopes.table.name, listing(rowless));
            pg::report::warn(&warning.hint("They keep their bindings until rbac.drop_scope removes them."));
        }
        Ok(filled || changed)
    }
}
