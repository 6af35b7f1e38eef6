//! Protected tables, one for each way of giving a row its scope and labels.

use serde_json::{Value as Json, json};

use crate::dice::Dice;
use crate::reference::{GLOBAL, Labels, scope_type};
use crate::support::{Conn, literal};
use crate::universe::{SCOPES, flatten};

pub struct Shape {
    pub name: &'static str,
    pub resource: &'static str,
    /// The scope type, the id's SQL type, and an id that never names a scope.
    scope: Option<(&'static str, &'static str, &'static str)>,
    label_columns: &'static [&'static str],
    has_labels_column: bool,
    indexes: &'static [&'static str],
    /// If so, into three by the hash of the scope.
    is_partitioned: bool,
}

const SHAPES: [Shape; 9] = [
    Shape {
        name: "unlabelled",
        resource: "doc",
        scope: Some(("org", "integer", "99")),
        label_columns: &[],
        has_labels_column: false,
        indexes: &["(scope_id)"],
        is_partitioned: false,
    },
    Shape {
        name: "label_columns",
        resource: "doc",
        scope: Some(("org", "bigint", "99")),
        label_columns: &["owner", "env", "size"],
        has_labels_column: false,
        indexes: &["(scope_id, id)", "(owner)"],
        is_partitioned: false,
    },
    Shape {
        name: "jsonb_labels",
        resource: "task",
        scope: Some(("project", "uuid", "99999999-0000-0000-0000-000000000000")),
        label_columns: &[],
        has_labels_column: true,
        indexes: &["(scope_id)"],
        is_partitioned: false,
    },
    Shape {
        name: "both_labels",
        resource: "doc",
        scope: Some(("folder", "text", "nowhere")),
        label_columns: &["owner"],
        has_labels_column: true,
        indexes: &["(scope_id)"],
        is_partitioned: false,
    },
    Shape {
        name: "owner_index",
        resource: "task",
        scope: Some(("folder", "varchar", "")),
        label_columns: &["owner", "env"],
        has_labels_column: false,
        indexes: &["(owner)"],
        is_partitioned: false,
    },
    Shape {
        name: "global_labels",
        resource: "note",
        scope: None,
        label_columns: &["owner", "env", "size"],
        has_labels_column: false,
        indexes: &["(owner)"],
        is_partitioned: false,
    },
    Shape {
        name: "other_indexes",
        resource: "doc",
        scope: Some(("org", "smallint", "99")),
        label_columns: &["size", "env", "tags"],
        has_labels_column: false,
        indexes: &["USING hash (scope_id)", "(env, scope_id)", "USING brin (size)"],
        is_partitioned: false,
    },
    Shape {
        name: "partitioned",
        resource: "doc",
        scope: Some(("org", "bigint", "99")),
        label_columns: &[],
        has_labels_column: false,
        indexes: &["(scope_id)"],
        is_partitioned: true,
    },
    Shape {
        name: "partitioned_labels",
        resource: "task",
        scope: Some(("folder", "text", "nowhere")),
        label_columns: &["owner"],
        has_labels_column: false,
        indexes: &["(scope_id COLLATE \"C\")", "(owner)"],
        is_partitioned: true,
    },
];

/// Indexes that every table has, which only `rbac.index_search` lets a query use.
const SEARCHED: [&str; 2] = ["(upper(env))", "USING gin (labels)"];

/// What a query can have after `SELECT t.id FROM table t`. `{t}` is the table again, and `{scope}` one of its scope ids.
/// None makes a visible row's presence depend on another row.
pub const FORMS: [&str; 9] = [
    "WHERE scope_id = {scope}",
    "WHERE scope_id IN ({scope}, NULL) OR size = 5",
    "WHERE owner = 'ann' ORDER BY scope_id DESC",
    "WHERE id % 2 = 0 AND env = 'prod'",
    "WHERE upper(env) = 'PROD' OR labels @> '{\"size\": 5}'",
    "WHERE upper(env) > 'A' AND labels ? 'owner'",
    "JOIN {t} u USING (id, scope_id)",
    "WHERE EXISTS (SELECT FROM {t} u WHERE u.scope_id = t.scope_id AND upper(u.env) = upper(t.env))",
    "RIGHT JOIN generate_series(0, 30) n ON t.id = n WHERE t.id IS NOT NULL",
];

pub struct Row {
    pub scope: Option<String>,
    pub labels: Option<Labels>,
}

pub struct Table {
    pub shape: &'static Shape,
    /// A row's position is its id.
    pub rows: Vec<Row>,
    /// Each of [`FORMS`] as a query, with the ids that it gives when no row is hidden.
    pub queries: Vec<(String, Vec<String>)>,
}

impl Shape {
    /// Every row has every column, so those that are not labels must be ignored.
    fn row(&self, dice: &mut Dice, id: usize) -> (Row, Json) {
        let scope_id = self.scope.and_then(|(name, _, unknown)| {
            let known = SCOPES.iter().filter(|scope| scope_type(scope) == name);
            let mut ids: Vec<_> = known.map(|scope| Some(&scope[name.len() + 1..])).collect();
            ids.extend([Some(unknown), None]);
            // The later rows are nearly all in one scope.
            ids[if id < 42 { id % ids.len() } else { usize::from(dice.percent(10)) }]
        });
        let (columns, document) = (dice.labels(), dice.labels());
        let stored = json!({
            "id": id, "scope_id": scope_id, "owner": columns["owner"], "env": columns["env"],
            "size": columns["size"].as_i64(), "labels": document,
            "tags": columns["tags"].as_array(),
        });
        let mut labels = if self.has_labels_column { document } else { Json::Null };
        for column in self.label_columns {
            labels[column] = stored[column].clone();
        }
        let scope = match self.scope {
            Some((name, ..)) => scope_id.map(|id| format!("{name}/{id}")),
            None => Some(GLOBAL.to_owned()),
        };
        (Row { scope, labels: flatten(&labels) }, stored)
    }

    fn create(&'static self, dice: &mut Dice, root: &mut Conn, is_distributed: bool) -> Table {
        let Self { name, resource, .. } = self;
        let (rows, stored): (Vec<_>, Vec<_>) = (0..90).map(|id| self.row(dice, id)).unzip();
        let id_type = self.scope.map_or("text", |(_, id_type, _)| id_type);
        let by = if self.is_partitioned { "PARTITION BY HASH (scope_id)" } else { "" };
        root.run(&format!("CREATE TABLE {name} (id integer, scope_id {id_type}, owner text, env text, size integer, tags text[], labels jsonb) {by}"));
        for n in (0..3).filter(|_| self.is_partitioned) {
            root.run(&format!(
                "CREATE TABLE {name}_{n} PARTITION OF {name} FOR VALUES WITH (MODULUS 3, REMAINDER {n})"
            ));
        }
        for index in self.indexes.iter().chain(&SEARCHED) {
            root.run(&format!("CREATE INDEX ON {name} {index}"));
        }
        // The statistics are missing, are of only the first few rows, or are true.
        let (early, late) = stored.split_at(dice.pick(&[0, 4, stored.len()]));
        for (part, then) in
            [(early, format!("ANALYZE {name}")), (late, format!("GRANT SELECT ON {name} TO app, migrator"))]
        {
            root.run(&format!(
                "INSERT INTO {name} SELECT * FROM jsonb_populate_recordset(NULL::{name}, {}); {then}",
                literal(&json!(part).to_string())
            ));
        }
        if is_distributed {
            root.run(&match self.scope {
                Some(_) => format!("SELECT create_distributed_table('{name}', 'id')"),
                None => format!("SELECT create_reference_table('{name}')"),
            });
        }
        // Citus cannot run a correlated subquery across shards.
        let forms = FORMS.iter().filter(|form| !is_distributed || !form.contains("EXISTS"));
        let scope = stored[dice.below(3)]["scope_id"].as_str().map_or("NULL".to_owned(), literal);
        let queries = forms.map(|form| {
            let query =
                format!("SELECT t.id FROM {name} t {}", form.replace("{t}", name).replace("{scope}", &scope));
            let ids = root.rows(&query);
            (query, ids)
        });
        let queries = queries.collect();
        let mut arguments = format!("'{name}', '{resource}'");
        if let Some((scope_type, ..)) = self.scope {
            arguments += &format!(", '{scope_type}', 'scope_id'");
        }
        if !self.label_columns.is_empty() {
            arguments += &format!(", label_columns => '{{{}}}'", self.label_columns.join(","));
        }
        if self.has_labels_column {
            arguments += ", labels_column => 'labels'";
        }
        let closed = r#"{"insert": null, "update": null, "delete": null}"#;
        root.run(&format!("SELECT rbac.protect({arguments}, actions => '{closed}')"));
        Table { shape: self, rows, queries }
    }
}

pub fn create(dice: &mut Dice, root: &mut Conn, are_distributed: bool) -> Vec<Table> {
    SHAPES.iter().map(|shape| shape.create(dice, root, are_distributed)).collect()
}

pub fn names() -> impl Iterator<Item = &'static str> {
    SHAPES.iter().map(|shape| shape.name)
}
