//! Where a protected table's rows are, and the SQL that checks a permission there.

use super::keys::{ForeignKey, Ties};
use crate::admin::host_table::{self, Column, HostTable};
use crate::cache::tree;
use crate::error::Result;
use crate::model::Model;
use crate::model::scope::Scope;
use crate::pg::datum::{Relation, ToSql, id_kind};
use crate::pg::spi::{Sees, identifier, literal};
use crate::pg::{citus, lookup};
use crate::store::attachments::{Place, Protection, SYSTEM_ONLY};
use crate::store::catalog;
use pgrx::pg_sys::Oid;

/// `jsonb_build_object` takes at most 100 arguments.
pub const MOST_LABEL_COLUMNS: usize = 50;

/// A protection, with all the tables that it takes its rows' places from.
#[derive(Clone)]
pub struct Placement {
    pub table: HostTable,
    pub protection: Protection,
    /// One for each of its vias, in order.
    parents: Vec<Link>,
    /// The tables that point at it.
    pub pointing: Vec<Link>,
    /// Whether Citus has its rows, or is about to. It allows no subquery in a policy, not even to make a check only once.
    is_sharded: bool,
}

#[derive(Clone)]
pub struct Link {
    pub key: ForeignKey,
    other: Placement,
}

/// A part of a row's labels, as SQL. A later one overrides an earlier one.
#[derive(Clone)]
enum Layer {
    Json(String),
    Named(Vec<String>),
}

fn merged(layers: &[Layer]) -> Option<String> {
    if let [Layer::Json(only)] = layers {
        return Some(only.clone());
    }
    let mut joined = Vec::<Layer>::new();
    for layer in layers {
        match (joined.last_mut(), layer) {
            (Some(Layer::Named(pairs)), Layer::Named(more))
                if pairs.len() + more.len() <= MOST_LABEL_COLUMNS =>
            {
                pairs.extend(more.iter().cloned());
            }
            _ => joined.push(layer.clone()),
        }
    }
    let text = |layer: &Layer| match layer {
        Layer::Json(column) => format!("COALESCE(NULLIF({column}, 'null'), '{{}}')"),
        Layer::Named(pairs) => format!("jsonb_build_object({})", pairs.join(", ")),
    };
    joined.iter().map(text).reduce(|under, over| format!("{under} || {over}"))
}

/// Whether a session's settings may change how a value prints as JSON, as they do for a float or a timestamptz.
fn needs_fixed_settings(of: Oid) -> bool {
    use pgrx::pg_sys::{
        BOOLOID, DATEOID, INETOID, JSONBOID, JSONOID, NAMEOID, NUMERICOID, TIMEOID, TIMESTAMPOID,
    };
    const STEADY: [Oid; 9] =
        [BOOLOID, NUMERICOID, NAMEOID, JSONOID, JSONBOID, DATEOID, TIMEOID, TIMESTAMPOID, INETOID];
    let scalar = lookup::scalar_type(of);
    let is_steady = scalar.is_none_or(|scalar| STEADY.contains(&scalar) || id_kind(scalar).is_some());
    // 0.1.0 has no `as_label`.
    !is_steady && catalog::is_updated() != Ok(false)
}

fn any_of(conditions: Vec<String>) -> String {
    if conditions.len() == 1 { conditions.concat() } else { format!("({})", conditions.join(" OR ")) }
}

impl Placement {
    /// `governor` is the table that has the protection: `table`, or one that it is a part of. `None` if a column or a
    /// foreign key that it needs is gone, or leads in a circle.
    pub fn of(table: &HostTable, governor: Relation, protection: &Protection) -> Result<Option<Self>> {
        Self::read(table.clone(), governor, protection.clone(), &[])
    }

    pub fn governing(table: Relation) -> Result<Option<Self>> {
        Self::reached(table, &[])
    }

    fn reached(table: Relation, path: &[Relation]) -> Result<Option<Self>> {
        let Some((governor, protection)) = host_table::governing(table)? else { return Ok(None) };
        Self::read(HostTable::get(table)?, governor, protection, path)
    }

    fn read(
        table: HostTable,
        governor: Relation,
        protection: Protection,
        path: &[Relation],
    ) -> Result<Option<Self>> {
        if path.contains(&governor) || table.lost_column(&protection).is_some() {
            return Ok(None);
        }
        let (path, mut parents, mut pointing) = ([path, &[governor]].concat(), Vec::new(), Vec::new());
        for column in protection.vias() {
            let Some((key, _)) = ForeignKey::of_via(governor, column)? else { return Ok(None) };
            let Some(other) = Self::reached(key.target, &path)? else { return Ok(None) };
            parents.push(Link { key, other });
        }
        if protection.is_pointed_to {
            let ties = Ties::read()?.0;
            for tie in ties.into_iter().filter(|tie| tie.lower == governor && tie.is_pointer) {
                pointing.extend(Self::reached(tie.upper, &path)?.map(|other| Link { key: tie.key, other }));
            }
            pointing.sort_by_key(|link| (link.other.table.name.clone(), link.key.pairs[0].own.clone()));
        }
        let is_sharded = citus::manages(table.id.0) || citus::manages(governor.0);
        Ok(Some(Self { table, protection, parents, pointing, is_sharded }))
    }

    /// Whether a parent gives it a label that is under `protect_column` there.
    pub fn inherits_guarded_label(&self) -> bool {
        self.parents.iter().any(|Link { other, .. }| {
            let Protection { label_columns, labels_column, guarded, .. } = &other.protection;
            label_columns
                .iter()
                .map(|(_, column)| column)
                .chain(labels_column)
                .any(|column| guarded.contains_key(column))
                || other.inherits_guarded_label()
        })
    }

    /// Whether its checks read other tables.
    pub fn has_subqueries(&self) -> bool {
        !self.parents.is_empty() || self.protection.is_pointed_to
    }

    /// Each place, with its parent if it has one.
    fn places(&self) -> impl Iterator<Item = (Place, Option<&Link>)> {
        let mut parents = self.parents.iter();
        self.protection.all_places().into_iter().map(move |place| {
            let parent = matches!(place, Place::Via(_)).then(|| parents.next()).flatten();
            (place, parent)
        })
    }

    /// The columns that say where a row is.
    pub fn place_columns(&self) -> Vec<String> {
        let keys = self.parents.iter().flat_map(|parent| &parent.key.pairs).map(|pair| pair.own.clone());
        let mut columns: Vec<_> =
            self.protection.scope_columns().map(|(_, column)| column).chain(keys).collect();
        columns.sort();
        columns.dedup();
        columns
    }

    /// The named columns come last, so the jsonb column cannot stand in for one of them.
    fn layers(&self, row: &str) -> Vec<Layer> {
        let Protection { labels_column, label_columns, .. } = &self.protection;
        let json = labels_column.iter().map(|column| Layer::Json(format!("{row}{}", identifier(column))));
        let pairs: Vec<_> = label_columns
            .iter()
            .map(|(key, column)| {
                match self.table.column(column).is_ok_and(|it| needs_fixed_settings(it.base_type)) {
                    true => format!("{}, rbac.as_label({row}{})", literal(key), identifier(column)),
                    false => format!("{}, {row}{}", literal(key), identifier(column)),
                }
            })
            .collect();
        json.chain((!pairs.is_empty()).then_some(Layer::Named(pairs))).collect()
    }

    pub fn labels(&self, row: &str) -> Option<String> {
        merged(&self.layers(row))
    }

    /// Its checks allow only what holds for every row of a scope.
    pub fn without_labels(&self) -> Self {
        let strip = |links: &[Link]| {
            links
                .iter()
                .map(|link| Link { key: link.key.clone(), other: link.other.without_labels() })
                .collect()
        };
        let protection =
            Protection { label_columns: Vec::new(), labels_column: None, ..self.protection.clone() };
        Self {
            table: self.table.clone(),
            protection,
            parents: strip(&self.parents),
            pointing: strip(&self.pointing),
            is_sharded: self.is_sharded,
        }
    }

    /// A column of ids, as a check takes it.
    pub fn id(&self, row: &str, column: &str) -> String {
        format!(
            "{row}{}",
            self.table.column(column).map_or_else(|_| identifier(column), |column| column.as_id())
        )
    }

    /// `row` is empty in a policy, and otherwise what goes before a column's name.
    pub fn check(&self, permission: &str, row: &str) -> String {
        let is_system = "rbac.whoami() ->> 'kind' = 'system'";
        match (permission, row) {
            (SYSTEM_ONLY, "") if !self.is_sharded => format!("(SELECT {is_system} AS can)"),
            (SYSTEM_ONLY, _) => format!("({is_system})"),
            (_, "") if self.has_subqueries() => {
                format!(
                    "(rbac.sees_every_row() OR {})",
                    self.holds(permission, &format!("{}.", self.table.name), &[], 1)
                )
            }
            _ => self.holds(permission, row, &[], 1),
        }
    }

    /// `over` has the labels of the rows that take their place from this one. Aliases are numbered from `depth` on.
    fn holds(&self, permission: &str, row: &str, over: &[Layer], depth: usize) -> String {
        let (layers, name) = ([self.layers(row), over.to_vec()].concat(), literal(permission));
        let (mut arms, mut unset) = (Vec::new(), String::new());
        for (place, parent) in self.places() {
            let arm = match (&place, parent, merged(&layers)) {
                (_, Some(parent), _) => {
                    parent.exists(permission, |alias| parent.key.joins(row, alias), &layers, depth)
                }
                (Place::Scope { scope_type, column }, _, labels) => {
                    let labels = labels.map_or(String::new(), |labels| format!(", {labels}"));
                    format!("rbac.can_in({name}, {}, {}{labels})", literal(scope_type), self.id(row, column))
                }
                (_, _, Some(labels)) => format!("rbac.can_globally({name}, {labels})"),
                _ if row.is_empty() && !self.is_sharded || self.has_subqueries() || depth > 1 => {
                    format!("(SELECT rbac.can({name}) AS can)")
                }
                _ => format!("rbac.can({name})"),
            };
            arms.push(format!("{unset}{arm}"));
            unset.extend(place.column().map(|column| format!("{row}{} IS NULL AND ", identifier(column))));
        }
        let pointed =
            |link: &Link| link.exists(permission, |alias| link.key.joins(alias, row), &layers, depth);
        any_of(arms.into_iter().chain(self.pointing.iter().map(pointed)).collect())
    }

    /// The scope that a row is at, of those that exist. `value` gives its [`Placement::place_columns`] as text.
    pub fn locate(
        &self,
        model: &Model,
        sees: Sees,
        value: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Option<Scope>> {
        let found =
            self.places().find(|(place, _)| place.column().is_none_or(|column| value(column).is_some()));
        match found {
            Some((_, Some(Link { key, other }))) => {
                let (columns, theirs) =
                    (other.place_columns(), |name: &String| other.table.column(name).map(Column::as_id));
                let values = Vec::from_iter(key.pairs.iter().map(|pair| value(&pair.own)));
                let list = columns.iter().map(theirs).collect::<Result<Vec<_>>>()?.join(", ");
                let query = format!(
                    "SELECT {list} FROM {} WHERE {}",
                    other.table.keyed_rows(),
                    key.matching(&self.table, true, 1)?
                );
                let values = Vec::from_iter(values.iter().map(|it| it as &dyn ToSql));
                let Some(row) = other.table.run_seeing(sees, &query, &values)?.pop() else { return Ok(None) };
                other.locate(model, sees, &|name| {
                    row.get(columns.iter().position(|column| column == name)?).map(str::to_owned)
                })
            }
            Some((Place::Scope { scope_type, column }, _)) => {
                let (kind, id) = (model.scopes.get(&scope_type)?, value(&column).unwrap_or_default());
                let scope = kind.id.read(self.table.column(&column)?.unpadded(&id)).map(|id| kind.scope(id));
                Ok(scope.as_ref().map(tree::chain).transpose()?.flatten().and(scope))
            }
            other => Ok(other.map(|_| Scope::global())),
        }
    }
}

impl Link {
    /// A chain of tables that each have only a `via` is one join, which the planner can start at either end of.
    fn exists(
        &self,
        permission: &str,
        joins: impl Fn(&str) -> String,
        over: &[Layer],
        mut depth: usize,
    ) -> String {
        let (mut table, mut row, mut layers) = (&self.other, format!("rbac_{depth}."), over.to_vec());
        let (mut tables, mut conditions) = (Vec::new(), vec![joins(&row)]);
        loop {
            tables.push(format!("{} rbac_{depth}", table.table.keyed_rows()));
            depth += 1;
            let ([parent], 1, []) = (&*table.parents, table.protection.all_places().len(), &*table.pointing)
            else {
                break;
            };
            let above = format!("rbac_{depth}.");
            conditions.push(parent.key.joins(&row, &above));
            (layers, table, row) = ([table.layers(&row), layers].concat(), &parent.other, above);
        }
        conditions.push(table.holds(permission, &row, &layers, depth));
        format!("EXISTS (SELECT FROM {} WHERE {})", tables.join(", "), conditions.join(" AND "))
    }
}
