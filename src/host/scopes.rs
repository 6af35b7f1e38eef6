//! `track_scopes`.

use pgrx::pg_sys::BOOLOID;

use super::{require_id_column, require_sole};
use crate::admin::Change;
use crate::admin::host_table::{HostTable, sql};
use crate::admin::tracking::Scopes;
use crate::error::{Result, error, listing, quoted};
use crate::model::Model;
use crate::model::scope::{GLOBAL, IdKind, ScopeType};
use crate::pg::datum::{Relation, id_kind};
use crate::pg::report;
use crate::store::attachments::{self, ParentColumn, ScopeTracking};

pub fn validate(model: &Model, table: &HostTable, tracking: &ScopeTracking) -> Result<()> {
    require_id_column(table, &tracking.id_column, model.scopes.get(&tracking.scope_type)?)?;
    let private = tracking.private_column.as_ref().map(|name| table.column(name)).transpose()?;
    if let Some(column) = private.filter(|column| column.base_type != BOOLOID) {
        return Err(error!(Invalid, "private_column {} of table {} must be boolean", quoted(&column.name), table.name)
            .hint("Add a generated column, such as one that is GENERATED ALWAYS AS (visibility = 'private') STORED."));
    }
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
        if id_kind(column.base_type) == Some(IdKind::Text) {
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
        private_column: Option<&str>,
    ) -> Result<bool> {
        let (table, kind) = (self.claim(relation)?, self.model.scopes.get(scope_type)?);
        if kind.is_global() {
            return Err(error!(Invalid, "the global scope has no table"));
        }
        if parent_columns.is_empty() && !kind.parents.iter().any(|parent| parent == GLOBAL) {
            return Err(error!(Invalid, "scope type {} needs a parent_column", kind.name)
                .detail(format!("Its parent is of type: {}.", listing(&kind.parents))));
        }
        let running = attachments::scopes_of_type(&kind.name)?;
        let present = attachments::get::<ScopeTracking>(relation)?.map(|old| old.scope_type);
        require_sole(
            running.as_ref().map(|(other, _)| *other),
            &table,
            "scopes of type",
            &kind.name,
            present,
        )?;
        let parents = parent_columns
            .iter()
            .map(|name| self.parent_column(&table, kind, name))
            .collect::<Result<_>>()?;
        let tracking = ScopeTracking {
            scope_type: kind.name.clone(),
            id_column: id_column.to_owned(),
            parents,
            is_unbroken: true,
            private_column: private_column.map(str::to_owned),
        };
        validate(&self.model, &table, &tracking)?;
        let (scopes, is_restart) = (Scopes { table, tracking }, self.is_restart(&kind.name, running)?);
        let (changed, places) = (self.track(&scopes)?, scopes.places(&self.model)?);
        let misplaced = scopes.misplaced(&places)?;
        scopes.place_all(self, &places, &misplaced)?;
        let mismarked = scopes.mismarked(&self.model)?;
        scopes.mark_all(self, &mismarked)?;
        let rowless = scopes.rowless(&self.model, &places)?;
        if is_restart {
            scopes.drop_all(self, &rowless, false)?;
        } else if !rowless.is_empty() {
            let warning =
                error!(State, "some scopes have no row in {}: {}", scopes.table.name, listing(rowless));
            report::warn(&warning.hint("They keep their bindings until rbac.drop_scope removes them."));
        }
        Ok(changed || !misplaced.is_empty() || !mismarked.is_empty())
    }
}
