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
}

const SHAPES: [Shape; 6] = [
    Shape {
        name: "unlabelled",
        resource: "doc",
        scope: Some(("org", "integer", "99")),
        label_columns: &[],
        has_labels_column: false,
        indexes: &["scope_id"],
    },
    Shape {
        name: "label_columns",
        resource: "doc",
        scope: Some(("org", "bigint", "99")),
        label_columns: &["owner", "env", "size"],
        has_labels_column: false,
        indexes: &["scope_id, id", "owner"],
    },
    Shape {
        name: "jsonb_labels",
        resource: "task",
        scope: Some(("project", "uuid", "99999999-0000-0000-0000-000000000000")),
        label_columns: &[],
        has_labels_column: true,
        indexes: &["scope_id"],
    },
    Shape {
        name: "both_labels",
        resource: "doc",
        scope: Some(("folder", "text", "nowhere")),
        label_columns: &["owner"],
        has_labels_column: true,
        indexes: &["scope_id"],
    },
    Shape {
        name: "owner_index",
        resource: "task",
        scope: Some(("folder", "varchar", "")),
        label_columns: &["owner", "env"],
        has_labels_column: false,
        indexes: &["owner"],
    },
    Shape {
        name: "global_labels",
        resource: "note",
        scope: None,
        label_columns: &["owner", "env", "size"],
        has_labels_column: false,
        indexes: &["owner"],
    },
];

pub struct Row {
    pub scope: Option<String>,
    pub labels: Option<Labels>,
}

pub struct Table {
    pub shape: &'static Shape,
    /// A row's position is its id.
    pub rows: Vec<Row>,
}

impl Shape {
    /// Every row has every column, so those that are not labels must be ignored.
    fn row(&self, dice: &mut Dice, id: usize) -> (Row, Json) {
        let scope_id = self.scope.and_then(|(name, _, unknown)| {
            let known = SCOPES.iter().filter(|scope| scope_type(scope) == name);
            let mut ids: Vec<_> = known.map(|scope| Some(&scope[name.len() + 1..])).collect();
            ids.extend([Some(unknown), None]);
            ids[id % ids.len()]
        });
        let (columns, document) = (dice.labels(), dice.labels());
        let stored = json!({
            "id": id, "scope_id": scope_id, "owner": columns["owner"], "env": columns["env"],
            "size": columns["size"].as_i64(), "labels": document,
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

    fn create(&'static self, dice: &mut Dice, root: &mut Conn) -> Table {
        let Self { name, resource, .. } = self;
        let (rows, stored): (Vec<_>, Vec<_>) = (0..42).map(|id| self.row(dice, id)).unzip();
        let id_type = self.scope.map_or("text", |(_, id_type, _)| id_type);
        root.run(&format!(
            "CREATE TABLE {name} (id integer, scope_id {id_type}, owner text, env text, size integer, labels jsonb);
             INSERT INTO {name} SELECT * FROM jsonb_populate_recordset(NULL::{name}, {});
             GRANT SELECT ON {name} TO app, migrator; ANALYZE {name}",
            literal(&json!(stored).to_string())
        ));
        for columns in self.indexes {
            root.run(&format!("CREATE INDEX ON {name} ({columns})"));
        }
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
        Table { shape: self, rows }
    }
}

pub fn create(dice: &mut Dice, root: &mut Conn) -> Vec<Table> {
    SHAPES.iter().map(|shape| shape.create(dice, root)).collect()
}

pub fn names() -> impl Iterator<Item = &'static str> {
    SHAPES.iter().map(|shape| shape.name)
}
