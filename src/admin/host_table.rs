//! What the catalogs say about an app's table, and SQL run on it.

use std::cell::{Cell, OnceCell};

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, error, quoted};
use crate::identity;
use crate::model::scope::IdKind;
use crate::pg::datum::{Relation, ToSql, id_kind, is_loose_text};
use crate::pg::planner::view;
use crate::pg::spi::{self, Row, Sees, identifier};
use crate::pg::{citus, lookup, session};
use crate::store::attachments::{self, Settings};
use crate::store::catalog;

thread_local! {
    static IS_RUNNING_SQL: Cell<bool> = const { Cell::new(false) };
}

/// Runs one of our own statements with the extension owner's rights.
pub fn sql(statement: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
    sql_as(catalog::Catalog::get()?.owner, statement, parameters)
}

pub fn sql_as(role: Oid, statement: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_RUNNING_SQL.set(self.0);
        }
    }
    let _restore = Restore(IS_RUNNING_SQL.replace(true));
    session::run_as(role, catalog::SAFE_PATH, || spi::query(Sees::Latest, statement, parameters))
}

/// Whether the DDL that is running is our own, which the event triggers leave alone.
pub fn is_own_ddl() -> bool {
    IS_RUNNING_SQL.get()
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// Under any domains.
    pub base_type: Oid,
    /// As a cast names it: qualified, and without a length that would cut values short.
    pub type_name: String,
    pub is_enum: bool,
    pub is_generated: bool,
    /// Whether it has a unique index of its own, over every row.
    pub is_unique: bool,
    pub has_foreign_key: bool,
}

impl Column {
    pub fn sql(&self) -> String {
        identifier(&self.name)
    }

    /// This column of ids, as they are compared: exactly, and without padding.
    pub fn as_id(&self) -> String {
        if is_loose_text(self.base_type) { format!("{}::pg_catalog.text", self.sql()) } else { self.sql() }
    }

    /// The same for a value as the column prints it.
    pub fn unpadded<'a>(&self, value: &'a str) -> &'a str {
        if self.base_type == pg_sys::BPCHAROID { value.trim_end_matches(' ') } else { value }
    }

    /// The schema and the name of the type that every id of this column's kind fits in, and that its indexes compare.
    fn widest_type(&self) -> (String, String) {
        let own = lookup::type_name(self.base_type).filter(|_| is_loose_text(self.base_type));
        let name = match id_kind(self.base_type) {
            Some(IdKind::Bigint) => "int8",
            Some(IdKind::Uuid) => "uuid",
            Some(IdKind::Text) | None => "text",
        };
        own.map_or(("pg_catalog".to_owned(), name.to_owned()), |(schema, name)| (identifier(&schema), name))
    }

    /// A condition that this column of ids, as text, is exactly the text parameter `$number`. It can use an index.
    pub fn equals(&self, number: usize) -> String {
        let (name, (schema, widest)) = (self.sql(), self.widest_type());
        format!(
            "{name} OPERATOR({schema}.=) ${number}::{schema}.{widest} AND {name}::pg_catalog.text COLLATE pg_catalog.\"C\" OPERATOR(pg_catalog.=) ${number}"
        )
    }

    /// A condition that this column of ids equals an element of the text array `$number`, by its own collation.
    pub fn is_among(&self, number: usize) -> String {
        let (schema, widest) = self.widest_type();
        format!("{} OPERATOR({schema}.=) ANY (${number}::{schema}.{widest}[])", self.sql())
    }

    /// The text parameter `$number` as a value of this column.
    pub fn parameter(&self, number: usize) -> String {
        format!("${number}::{}", self.type_name)
    }
}

#[derive(Clone, Debug)]
pub struct HostTable {
    pub id: Relation,
    /// Qualified and quoted.
    pub name: String,
    schema: String,
    pub owner: Oid,
    /// `pg_class.relkind`.
    pub kind: String,
    pub is_partition: bool,
    /// Whether it has partitions or inheritance children, or may have.
    pub has_children: bool,
    pub is_temporary: bool,
    pub is_system: bool,
    pub columns: Vec<Column>,
    /// For a view, what is read in its place.
    written_out: OnceCell<String>,
}

impl HostTable {
    pub fn find(id: Relation) -> Result<Option<Self>> {
        const DESCRIBE: &str = "
            SELECT format('%I.%I', n.nspname, c.relname), quote_ident(n.nspname), c.relowner, c.relkind,
                   c.relispartition, c.relpersistence = 't', n.nspname IN ('pg_catalog', 'rbac_internal'),
                   a.attname, a.atttypid, t.typnamespace::regnamespace || '.' || quote_ident(t.typname), t.typcategory = 'E',
                   c.relkind = 'p' OR c.relhassubclass, a.attgenerated <> '',
                   EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indnkeyatts = 1
                                                  AND indkey[0] = a.attnum AND indpred IS NULL),
                   EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f' AND a.attnum = ANY (conkey))
            FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
            LEFT JOIN pg_type t ON t.oid = a.atttypid
            WHERE c.oid = $1 ORDER BY a.attnum";
        let rows = citus::showing_shards(|| sql(DESCRIBE, &[&id.0]))?;
        let column = |row: &Row| {
            let name = row.get(7)?.to_owned();
            Some(Column {
                name,
                base_type: lookup::base_type(row.oid(8)),
                type_name: row.text(9).to_owned(),
                is_enum: row.is(10),
                is_generated: row.is(12),
                is_unique: row.is(13),
                has_foreign_key: row.is(14),
            })
        };
        Ok(rows.first().map(|row| Self {
            id,
            name: row.text(0).to_owned(),
            schema: row.text(1).to_owned(),
            owner: row.oid(2),
            kind: row.text(3).to_owned(),
            is_partition: row.is(4),
            has_children: row.is(11),
            is_temporary: row.is(5),
            is_system: row.is(6),
            columns: rows.iter().filter_map(column).collect(),
            written_out: OnceCell::new(),
        }))
    }

    pub fn get(id: Relation) -> Result<Self> {
        Self::find(id)?.ok_or_else(|| error!(Invalid, "there is no table with id {}", id.0.to_u32()))
    }

    /// By the caller's search path. A name is tried as it is spelled, and then as SQL reads it.
    pub fn find_named(name: &str) -> Result<Option<Self>> {
        let exact = name.splitn(2, '.').map(identifier).collect::<Vec<_>>().join(".");
        let is_sql = name.contains('"') || name.chars().all(|c| c.is_alphanumeric() || "_.".contains(c));
        for spelling in
            [(!name.contains('"')).then_some(exact.as_str()), is_sql.then_some(name)].into_iter().flatten()
        {
            let found =
                spi::query(Sees::Latest, "SELECT pg_catalog.to_regclass($1)::pg_catalog.oid", &[&spelling])?;
            if let Some(row) = found.iter().find(|row| row.get(0).is_some()) {
                return Self::find(Relation(row.oid(0)));
            }
        }
        Ok(None)
    }

    /// Its schema, if it is given, and its own name. Without quotes they are as they are spelled.
    pub fn parts_of_name(name: &str) -> Result<Vec<String>> {
        if !name.contains('"') {
            return Ok(name.splitn(2, '.').map(str::to_owned).collect());
        }
        Ok(sql("SELECT unnest(parse_ident($1))", &[&name])?
            .iter()
            .map(|part| part.text(0).to_owned())
            .collect())
    }

    pub fn named(name: &str) -> Result<Self> {
        Self::find_named(name)?.ok_or_else(|| error!(Invalid, "table {} does not exist", quoted(name)))
    }

    /// What FROM names for the rows that its keys cover, which are not those of its inheritance children.
    pub fn keyed_rows(&self) -> String {
        format!("{}{}", if self.is_partitioned() { "" } else { "ONLY " }, self.name)
    }

    pub fn is_partitioned(&self) -> bool {
        self.kind == "p"
    }

    pub fn is_table(&self) -> bool {
        self.kind == "r" || self.is_partitioned()
    }

    pub fn is_foreign(&self) -> bool {
        self.kind == "f"
    }

    pub fn is_view(&self) -> bool {
        self.kind == "v"
    }

    /// Runs one of [`view`]'s functions, so that all names are printed in full.
    pub fn as_view<T>(&self, read: impl FnOnce(Oid) -> std::result::Result<T, String>) -> Result<T> {
        catalog::as_owner(|| {
            read(self.id.0).map_err(|why| {
                error!(Invalid, "view {} cannot be followed, because {why}", self.name)
                    .hint("A tracked view may have inner joins, filters, EXISTS, IN, UNION, DISTINCT and IMMUTABLE functions such as unnest.")
            })
        })
    }

    /// A query with this view's columns, as an item of FROM.
    pub fn in_its_place(&self, query: &str) -> String {
        format!("({query}) tracked({})", self.columns.iter().map(Column::sql).collect::<Vec<_>>().join(", "))
    }

    /// What FROM names to read every row. The tables under a view have to be named, to be exempt from their policies.
    pub fn source(&self) -> Result<&str> {
        if self.is_view() && self.written_out.get().is_none() {
            _ = self.written_out.set(self.in_its_place(&self.as_view(view::whole)?));
        }
        Ok(self.written_out.get().unwrap_or(&self.name))
    }

    /// The tables whose rows it shows: itself, unless it is a view.
    pub fn base_tables(&self) -> Result<Vec<Self>> {
        let mut ids = if self.is_view() { self.as_view(view::tables)? } else { vec![self.id.0] };
        ids.sort_by_key(|id| id.to_u32());
        ids.dedup();
        ids.into_iter().map(|id| Self::get(Relation(id))).collect()
    }

    /// Those tables, and all below them.
    pub fn base_families(&self) -> Result<Vec<Self>> {
        Ok(self.base_tables()?.iter().map(Self::family).collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn column(&self, name: &str) -> Result<&Column> {
        self.columns.iter().find(|column| column.name == name).ok_or_else(|| {
            error!(Invalid, "column {} of table {} does not exist", quoted(name), self.name)
                .suggest(name, self.columns.iter().map(|column| column.name.as_str()))
        })
    }

    /// The first column that the settings need and the table lacks.
    pub fn lost_column<S: Settings>(&self, settings: &S) -> Option<String> {
        settings.columns().into_iter().find(|name| self.columns.iter().all(|column| column.name != *name))
    }

    /// This table, then its partitions and inheritance children at every level.
    pub fn family(&self) -> Result<Vec<Self>> {
        [Ok(self.clone())]
            .into_iter()
            .chain(family_ids(self.id)?.into_iter().skip(1).map(Self::get))
            .collect()
    }

    /// Runs a statement on every row of this table, as its owner. The table's own triggers run too: under the policies
    /// as always, and with an ordinary search path that is never the caller's.
    pub fn run(&self, statement: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
        self.run_seeing(Sees::Latest, statement, parameters)
    }

    /// Whether a row has `id` in a column of ids.
    pub fn names(&self, sees: Sees, column: &Column, id: &str) -> Result<bool> {
        let query = format!("SELECT FROM {} WHERE {} LIMIT 1", self.source()?, column.equals(1));
        Ok(!self.run_seeing(sees, &query, &[&id])?.is_empty())
    }

    pub fn run_seeing(&self, sees: Sees, statement: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
        let search_path = format!("pg_catalog, {}, public, pg_temp", self.schema);
        identity::state::contain(|| {
            session::run_as(self.owner, &search_path, || spi::query_every_row(sees, statement, parameters))
        })
    }

    /// The given columns, as text, of the rows for which `condition` holds.
    pub fn select(&self, columns: &[String], condition: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>> {
        let list: Vec<String> = columns
            .iter()
            .map(|name| self.column(name).map_or_else(|_| identifier(name), Column::as_id))
            .collect();
        self.run(&format!("SELECT {} FROM {} WHERE {condition}", list.join(", "), self.source()?), parameters)
    }

    /// The given columns of every row, as text. The transaction that starts to detach a partition concurrently may
    /// still see its rows, and nobody will after it, so they are left out.
    pub fn read_all(&self, columns: &[String]) -> Result<Vec<Row>> {
        let mut condition = "true".to_owned();
        if self.is_partitioned() {
            for row in sql("SELECT inhrelid FROM pg_inherits WHERE inhdetachpending", &[])? {
                let leaving = family_ids(Relation(row.oid(0)))?;
                for id in leaving.iter().filter(|_| !leaving.contains(&self.id)) {
                    condition += &format!(" AND tableoid OPERATOR(pg_catalog.<>) {}", id.0.to_u32());
                }
            }
        }
        self.select(columns, &condition, &[])
    }

    /// It locks the row, so that two transactions cannot each delete one and rely on the other.
    pub fn has_row(&self, column: &str, value: &str) -> Result<bool> {
        let query = format!(
            "SELECT FROM {} WHERE {} LIMIT 1 FOR KEY SHARE",
            self.name,
            self.column(column)?.equals(1)
        );
        Ok(!self.run(&query, &[&value])?.is_empty())
    }
}

/// A table, then all below it.
pub fn family_ids(top: Relation) -> Result<Vec<Relation>> {
    const DESCENDANTS: &str = "
        WITH RECURSIVE family(id) AS (
            SELECT inhrelid FROM pg_inherits WHERE inhparent = $1
            UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id)
        SELECT id FROM family ORDER BY id";
    Ok([top].into_iter().chain(sql(DESCENDANTS, &[&top.0])?.iter().map(|row| Relation(row.oid(0)))).collect())
}

/// Whether this transaction may have changed the rows of a table, or of one below it.
pub fn is_written(top: Relation) -> Result<bool> {
    let modes = [pg_sys::RowExclusiveLock, pg_sys::AccessExclusiveLock];
    Ok(family_ids(top)?.iter().any(|id| modes.iter().any(|mode| session::holds_lock(id.0, *mode))))
}

pub fn parents(table: Relation) -> Result<Vec<Relation>> {
    let parents =
        sql("SELECT inhparent FROM pg_inherits WHERE inhrelid = $1 ORDER BY inhseqno", &[&table.0])?;
    Ok(parents.iter().map(|row| Relation(row.oid(0))).collect())
}

/// The settings that govern a table: its own, or those of a table that it is a partition or a child of.
pub fn governing<S: Settings>(table: Relation) -> Result<Option<(Relation, S)>> {
    if let Some(settings) = attachments::get(table)? {
        return Ok(Some((table, settings)));
    }
    parents(table)?.into_iter().find_map(|parent| governing(parent).transpose()).transpose()
}

pub fn parent_of_partition(table: &HostTable) -> Result<Option<HostTable>> {
    parents(table.id)?.into_iter().find(|_| table.is_partition).map(HostTable::get).transpose()
}
