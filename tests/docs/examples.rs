//! Runs the SQL of each page in psql, from top to bottom.
//!
//! A statement that ends in `-- => value` must print that, and one that ends in `-- => error SQLSTATE` must fail so.
//! Every other must succeed. A `text` or `mermaid` block is the output of the statement before it.

use crate::read;
use crate::support::Db;

const END: &str = "@@end ";

#[derive(Default)]
struct Statement {
    sql: String,
    expected: Option<String>,
}

fn statements(page: &str) -> Vec<Statement> {
    let (mut all, mut open, mut block) = (Vec::<Statement>::new(), Statement::default(), "");
    // psql takes all that is pasted after such a command for its arguments.
    assert!(
        page.split("\\gset\n").skip(1).all(|rest| rest.starts_with("```")),
        "\\gset has to end its block"
    );
    for line in page.lines() {
        match (block, line) {
            ("", "```sql") => block = "sql",
            ("", "```text" | "```mermaid") => block = "text",
            (_, "```") => block = "",
            ("text", _) => {
                let expected = all.last_mut().unwrap().expected.get_or_insert_default();
                *expected += &format!("{line}\n");
            }
            ("sql", _) => {
                let (sql, expected) =
                    line.split_once("-- => ").map_or((line, None), |(sql, value)| (sql, Some(value)));
                open.sql += &format!("{sql}\n");
                open.expected = expected.map(str::to_owned);
                let ends =
                    sql.split("  -- ").next().unwrap().trim_end().ends_with(';') || sql.ends_with("\\gset");
                if ends && open.sql.matches("$$").count().is_multiple_of(2) {
                    all.push(std::mem::take(&mut open));
                }
            }
            _ => {}
        }
    }
    assert_eq!(open.sql.trim(), "", "a statement does not end");
    all
}

fn run(path: &str) {
    // The role is there already, because all tests share it.
    let (page, db) = (read(path).replace("CREATE ROLE app LOGIN;", ""), Db::empty(""));
    if page.contains("(sample.sql)") {
        db.psql(".", &read("docs/sample.sql"));
    }
    let statements = statements(&page);
    assert!(statements.iter().any(|statement| statement.expected.is_some()), "{path} asserts nothing");
    let script: String =
        statements.iter().map(|each| format!("{}\\echo {END}:SQLSTATE\n", each.sql)).collect();
    let printed =
        db.psql(".", &format!("\\set ON_ERROR_STOP off\nSET client_min_messages = warning;\n{script}"));
    let mut rest = printed.as_str();
    for Statement { sql, expected } in statements {
        let (output, after) = rest.split_once(END).unwrap();
        let sqlstate;
        (sqlstate, rest) = after.split_once('\n').unwrap();
        let failure = expected.as_deref().and_then(|expected| expected.strip_prefix("error "));
        assert_eq!(sqlstate, failure.unwrap_or("00000"), "{path}: {sql}{output}");
        assert!(!output.contains("WARNING"), "{path}: {sql}{output}");
        if let Some(expected) = expected.as_deref().filter(|_| failure.is_none()) {
            assert_eq!(output.trim_end(), expected.trim_end(), "{path}: {sql}");
        }
    }
}

#[test]
fn the_quick_start_runs_as_written() {
    run("README.md");
}

#[test]
fn each_topics_examples_run_as_written() {
    for page in [
        "tutorial",
        "model",
        "identity",
        "impersonation",
        "tenant-roles",
        "scopes",
        "tables",
        "migrations",
        "selectors",
        "checks",
        "groups",
        "keys",
        "administration",
        "audit",
        "adoption",
        "children",
        "members",
        "recipes",
        "restrictions",
        "roles",
    ] {
        run(&format!("docs/{page}.md"));
    }
}

/// A page's headings, as a link names them.
fn anchors(page: &str) -> Vec<String> {
    let headings =
        page.lines().filter(|line| line.starts_with('#')).map(|line| line.trim_start_matches(['#', ' ']));
    let is_kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
    headings
        .map(|it| it.to_lowercase().chars().filter(is_kept).collect::<String>().replace(' ', "-"))
        .collect()
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain(["README.md", "CONTRIBUTING.md", "CHANGELOG.md"].map(|name| root.join(name)));
    for page in pages.filter(|page| page.extension().is_some_and(|end| end == "md")) {
        let text = std::fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor =
                || anchors(&std::fs::read_to_string(&target).unwrap()).iter().any(|it| it == anchor);
            assert!(target.exists() && (anchor.is_empty() || has_anchor()), "{}: {link}", page.display());
        }
    }
}
