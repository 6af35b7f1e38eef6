//! The app's tables and foreign keys, as far as a guess needs them.

use pgrx::pg_sys::BOOLOID;

use crate::admin::host_table::{HostTable, sql};
use crate::error::Result;
use crate::host::keys::ForeignKey;
use crate::model::scope::IdKind;
use crate::pg::datum::{Relation, id_kind};
use crate::pg::session;

pub struct Column {
    pub name: String,
    /// Its name in lower case, with `_` between its words.
    pub words: String,
    pub kind: Option<IdKind>,
    pub is_boolean: bool,
    pub is_array: bool,
    pub is_time: bool,
    pub is_required: bool,
    pub has_default: bool,
    pub is_unique: bool,
    /// An enum's values.
    pub labels: Vec<String>,
    /// The position of each table that a foreign key takes it to, with the column there.
    pub targets: Vec<(usize, String)>,
}

pub struct Table {
    pub host: HostTable,
    /// As a document names it.
    pub name: String,
    /// As in [`Column`], and in the singular.
    pub words: String,
    /// Its primary key, if that is one column.
    pub key: Option<String>,
    pub columns: Vec<Column>,
}

fn words(name: &str) -> String {
    let (mut words, mut was_lower) = (String::new(), false);
    for c in name.chars() {
        if c.is_uppercase() && was_lower {
            words.push('_');
        }
        was_lower = c.is_lowercase();
        words.extend(if c.is_alphanumeric() { c } else { '_' }.to_lowercase());
    }
    Some(words.trim_matches('_')).filter(|words| !words.is_empty()).unwrap_or("table").to_owned()
}

fn singular(words: &str) -> String {
    let endings =
        [("ies", "y"), ("sses", "ss"), ("xes", "x"), ("ches", "ch"), ("ss", "ss"), ("us", "us"), ("s", "")];
    let found = endings.iter().find_map(|(end, new)| {
        Some(format!("{}{new}", words.strip_suffix(end).filter(|stem| !stem.is_empty())?))
    });
    found.unwrap_or_else(|| words.to_owned())
}

impl Column {
    pub fn points_at(&self, table: usize) -> bool {
        self.targets.iter().any(|(target, _)| *target == table)
    }
}

impl Table {
    pub fn column(&self, is_wanted: impl Fn(&Column) -> bool) -> Option<&Column> {
        self.columns.iter().find(|column| is_wanted(column))
    }

    pub fn id(&self) -> Option<&Column> {
        self.column(|column| Some(&column.name) == self.key.as_ref() && column.kind.is_some())
    }

    /// Its last word.
    pub fn noun(&self) -> &str {
        self.words.rsplit('_').next().unwrap_or_default()
    }
}

/// All but partitions, inheritance children and those of extensions, by name. Those that the caller does not own are apart.
pub fn read() -> Result<(Vec<Table>, Vec<String>)> {
    const TABLES: &str = "
        SELECT c.oid, relname, relnamespace = to_regnamespace('public') AND relname !~ '[.\"]',
               (SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum] WHERE conrelid = c.oid AND contype = 'p'),
               pg_has_role($1, relowner, 'USAGE') AND has_schema_privilege($1, relnamespace, 'USAGE'), c.oid::regclass::text
        FROM pg_class c WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND c.oid >= 16384
          AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
          AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
        ORDER BY relname, relnamespace::regnamespace::text";
    const COLUMNS: &str = "
        SELECT attname, attnotnull, atthasdef OR attidentity <> '',
               EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indisunique AND indnkeyatts = 1 AND indkey[0] = attnum AND indpred IS NULL),
               (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = atttypid),
               (SELECT typcategory FROM pg_type WHERE oid = atttypid)
        FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
    let (found, others): (Vec<_>, Vec<_>) =
        sql(TABLES, &[&session::current_role()])?.into_iter().partition(|row| row.is(4));
    let mut tables = Vec::new();
    let position = |id: Relation| found.iter().position(|row| row.oid(0) == id.0);
    for row in &found {
        let (host, mut columns) = (HostTable::get(Relation(row.oid(0)))?, Vec::new());
        for row in sql(COLUMNS, &[&host.id.0])? {
            let (own, mut targets) = (host.column(row.text(0))?, Vec::new());
            for key in if own.has_foreign_key { ForeignKey::all_on(host.id, &own.name)? } else { Vec::new() }
            {
                let theirs = key.pairs.into_iter().find(|pair| pair.own == own.name).map(|pair| pair.theirs);
                targets.extend(position(key.target).zip(theirs));
            }
            columns.push(Column {
                name: own.name.clone(),
                words: words(&own.name),
                kind: id_kind(own.base_type),
                is_boolean: own.base_type == BOOLOID,
                is_array: row.text(5) == "A",
                is_time: row.text(5) == "D",
                is_required: row.is(1),
                has_default: row.is(2),
                is_unique: row.is(3),
                labels: row.get(4).and_then(|list| serde_json::from_str(list).ok()).unwrap_or_default(),
                targets,
            });
        }
        let name = if row.is(2) { row.text(1).to_owned() } else { host.name.clone() };
        tables.push(Table {
            name,
            words: singular(&words(row.text(1))),
            key: row.get(3).map(str::to_owned),
            columns,
            host,
        });
    }
    Ok((tables, others.iter().map(|row| row.text(5).to_owned()).collect()))
}
