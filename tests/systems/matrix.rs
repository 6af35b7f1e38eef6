//! Every cell of the products' permission matrices, through `rbac.can` and through real statements.
//!
//! A row of `matrices/<name>.tsv` has an action, its permissions, a scope type, labels, and a 1 or 0 for each role.
//! ATStatus's matrix is model-inferred. `statements/<name>.tsv` has statements that need a permission, in which
//! `:page` is the row's page and `:owner` or `:actor` the label of that name.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use crate::example::Example;
use crate::support::literal;

struct System {
    name: &'static str,
    /// A user of the example for each role, in the order of the matrix's columns.
    users: &'static [&'static str],
    /// Whom the label value `other` stands for.
    other: &'static str,
}

const TRACEVIUM: System =
    System { name: "tracevium", users: &["olivia", "adam", "devon", "victor"], other: "" };
const WARDEN: System = System { name: "warden", users: &["ada", "eddie", "vera", "sam"], other: "" };
const ATSTATUS: System = System { name: "atstatus", users: &["oona", "arjun", "mia", "rob"], other: "" };
const KEYWARDEN: System = System { name: "keywarden", users: &["uma", "amir", "olga"], other: "ugo" };

struct Cell {
    action: String,
    role: String,
    user: &'static str,
    permissions: Vec<String>,
    scope: &'static str,
    labels: BTreeMap<String, String>,
    allowed: bool,
}

fn table(path: &str) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(format!("tests/systems/{path}.tsv")).expect(path);
    text.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}

impl System {
    fn cells(&self) -> Vec<Cell> {
        let rows = table(&format!("matrices/{}", self.name));
        let roles = &rows[0][4..];
        assert_eq!(roles.len(), self.users.len());
        let cell = |row: &[String], column: usize| Cell {
            action: row[0].clone(),
            role: roles[column].clone(),
            user: self.users[column],
            permissions: row[1].split(',').map(str::to_owned).collect(),
            scope: match row[2].as_str() {
                "global" => "global",
                "org" => "org/1",
                "page" => "page/acme",
                other => panic!("no scope of type {other}"),
            },
            labels: self.labels(&row[3], self.users[column]),
            allowed: row[4 + column].parse::<u8>().expect("1 or 0") == 1,
        };
        rows[1..].iter().flat_map(|row| (0..roles.len()).map(move |column| cell(row, column))).collect()
    }

    fn labels(&self, text: &str, user: &str) -> BTreeMap<String, String> {
        let pairs = text.split(',').filter_map(|pair| pair.split_once('='));
        let resolve = |value| match value {
            "self" => user,
            "other" => self.other,
            plain => plain,
        };
        pairs.map(|(key, value)| (key.to_owned(), resolve(value).to_owned())).collect()
    }

    fn assert_holds(&self, example: &mut Example) {
        let (cells, statements) = (self.cells(), table(&format!("statements/{}", self.name)).split_off(1));
        for cell in &cells {
            let context = format!("{} by {}", cell.action, cell.role);
            let has_role = format!("SELECT rbac.has_role('{}', '{}')", cell.role, cell.scope);
            assert_eq!(example.value(cell.user, &has_role), "t", "{context}");
            for permission in &cell.permissions {
                let expected = if cell.allowed { "t" } else { "f" };
                assert_eq!(
                    example.value(cell.user, &cell.check(permission)),
                    expected,
                    "{context}: {permission}"
                );
                for statement in statements.iter().filter(|row| row[0] == *permission) {
                    let sql = cell.fill_in(&statement[1]);
                    assert_eq!(example.reaches(cell.user, &sql), cell.allowed, "{context}: {sql}");
                }
            }
        }

        let in_matrix: BTreeSet<&String> = cells.iter().flat_map(|cell| &cell.permissions).collect();
        let tried: BTreeSet<&String> = statements.iter().map(|row| &row[0]).collect();
        assert!(tried.is_subset(&in_matrix), "never run: {:?}", tried.difference(&in_matrix));
        let policies = example.app.value("SELECT string_agg(concat(qual, with_check), ' ') FROM pg_policies");
        for permission in in_matrix.difference(&tried) {
            assert!(
                !policies.contains(&literal(permission)),
                "{permission} backs a table, and has no statement"
            );
        }
    }
}

impl Cell {
    fn check(&self, permission: &str) -> String {
        let labels =
            if self.labels.is_empty() { "NULL".to_owned() } else { literal(&json!(self.labels).to_string()) };
        format!("SELECT rbac.can('{permission}', '{}', {labels})", self.scope)
    }

    /// A global row stands for a page that is assigned to nobody.
    fn fill_in(&self, statement: &str) -> String {
        let sql = statement.replace(":page", &literal(self.scope.strip_prefix("page/").unwrap_or("staff")));
        self.labels.iter().fold(sql, |sql, (key, value)| sql.replace(&format!(":{key}"), &literal(value)))
    }
}

/// With a second developer, so that the statements that remove or demote dana never act on their own user.
fn tracevium() -> Example {
    let mut example = Example::load(TRACEVIUM.name);
    example.changes("olivia", "rbac.grant_role('devon', 'developer', 'org/1')");
    example
}

#[test]
fn the_matrices_have_413_cells() {
    let counts = [TRACEVIUM, WARDEN, ATSTATUS, KEYWARDEN].map(|system| system.cells().len());
    assert_eq!(counts, [104, 148, 56, 105]);
    assert_eq!(counts.iter().sum::<usize>(), 413);
}

#[test]
fn every_tracevium_cell_holds() {
    TRACEVIUM.assert_holds(&mut tracevium());
}

#[test]
fn no_tracevium_cell_holds_for_the_owner_of_another_organisation() {
    let mut example = tracevium();
    for permission in TRACEVIUM.cells().iter().flat_map(|cell| &cell.permissions) {
        assert!(example.can("grace", permission, "org/2"), "{permission}");
        assert!(!example.can("grace", permission, "org/1"), "{permission}");
    }
    for statement in &table("statements/tracevium")[1..] {
        assert!(!example.reaches("grace", &statement[1]), "{}", statement[1]);
    }
}

#[test]
fn every_warden_cell_holds() {
    WARDEN.assert_holds(&mut Example::load(WARDEN.name));
}

#[test]
fn every_atstatus_cell_holds() {
    ATSTATUS.assert_holds(&mut Example::load(ATSTATUS.name));
}

#[test]
fn every_keywarden_cell_holds() {
    let mut example = Example::load(KEYWARDEN.name);
    // The matrix's other actor is an admin. Everyone needs an audit entry, and a key with no private half yet.
    example.changes("olga", "rbac.set_role('ugo', 'admin', 'global')");
    for user in ["uma", "amir", "olga", "ugo"] {
        example.changes(user, "rbac.log_event('sign_in', 'global')");
        example.rows(user, "INSERT INTO ssh_keys (name, public_key) VALUES ('spare', 'example')");
    }
    KEYWARDEN.assert_holds(&mut example);
}
