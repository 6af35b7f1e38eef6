//! docs/reference.md lists exactly what is installed.

use std::collections::BTreeSet;

use crate::read;
use crate::support::Db;

/// The cells of each table row under the headings from `first` to just before `end`.
fn rows(first: &str, end: &str) -> Vec<Vec<String>> {
    let page = read("docs/reference.md");
    let section = &page[page.find(first).unwrap()..page.find(end).unwrap()];
    let rows = section.lines().filter_map(|line| line.strip_prefix("| `")?.strip_suffix(" |"));
    rows.map(|row| row.split(" | ").map(|cell| cell.replace('`', "")).collect()).collect()
}

#[track_caller]
fn lists_exactly(documented: &[Vec<String>], cells: usize, catalog_query: &str) {
    let documented: BTreeSet<String> = documented.iter().map(|row| row[..cells].join("|")).collect();
    let installed: BTreeSet<String> = Db::new().root().rows(catalog_query).into_iter().collect();
    assert!(!installed.is_empty());
    let differing: Vec<_> = documented.symmetric_difference(&installed).collect();
    assert!(differing.is_empty(), "only one of docs/reference.md and sql/ has these: {differing:#?}");
}

#[test]
fn each_function_is_there_with_its_types_its_comment_and_its_errors() {
    let functions = rows("## Functions", "## Views");
    lists_exactly(
        &functions,
        3,
        r"SELECT proname || '(' || replace(regexp_replace(replace(pg_get_function_arguments(oid), ' DEFAULT ', ' = '),
                                   '::[a-z ]+(\[\])?', '', 'g'), 'timestamp with time zone', 'timestamptz') || ')',
                 pg_get_function_result(oid), obj_description(oid, 'pg_proc')
          FROM pg_proc WHERE pronamespace = 'rbac'::regnamespace",
    );
    let known: Vec<String> = rows("## Errors", "## Limits").into_iter().map(|row| row[0].clone()).collect();
    for row in functions {
        assert!(
            row[3] == "none" || row[3].split(' ').all(|code| known.iter().any(|known| known == code)),
            "{row:?}"
        );
    }
}

#[test]
fn each_view_is_there_with_its_columns_and_its_comment() {
    lists_exactly(
        &rows("## Views", "## Domains"),
        3,
        "SELECT relname, string_agg(attname || ' ' || replace(format_type(atttypid, NULL), 'timestamp with time zone', 'timestamptz'), ', ' ORDER BY attnum),
                obj_description(c.oid, 'pg_class')
         FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
         WHERE relnamespace = 'rbac'::regnamespace GROUP BY c.oid",
    );
}

#[test]
fn each_domain_and_setting_is_there() {
    let domains = "SELECT typname, obj_description(oid, 'pg_type') FROM pg_type WHERE typnamespace = 'rbac'::regnamespace AND typtype = 'd'";
    lists_exactly(&rows("## Domains", "## Settings"), 2, domains);
    lists_exactly(
        &rows("## Settings", "## Errors"),
        1,
        "LOAD 'pg_rbac'; SELECT name FROM pg_settings WHERE name LIKE 'rbac.%'",
    );
}
