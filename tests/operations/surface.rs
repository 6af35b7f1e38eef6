//! The public surface may grow, but nothing in baselines/surface.txt may change or go.

use crate::support::{Conn, Db, literal};

/// Whether `now` is the function `was`, with more arguments at its end that all have a default.
fn adds_optional_arguments(was: &str, now: &str) -> bool {
    let Some((arguments, result)) = was.split_once(") returns ") else { return false };
    let added =
        now.strip_prefix(arguments).and_then(|rest| rest.strip_suffix(result)?.strip_suffix(") returns "));
    added
        .and_then(|added| if arguments.ends_with('(') { Some(added) } else { added.strip_prefix(", ") })
        .is_some_and(|added| added.split(", ").all(|argument| argument.contains(" DEFAULT ")))
}

/// The recorded lines that no longer hold.
fn broken(root: &mut Conn, recorded: &str) -> Vec<String> {
    root.run("LOAD 'pg_rbac'");
    let present = root.rows(include_str!("surface.sql"));
    let mut holds = |line: &str| match line.strip_prefix("symbol ") {
        // Databases that were not updated yet call a symbol, even if today's script does not.
        Some(symbol) => {
            let create =
                "CREATE OR REPLACE FUNCTION pg_temp.probe() RETURNS void LANGUAGE c AS '$libdir/pg_rbac'";
            root.try_run(&format!("{create}, {}", literal(symbol))).is_ok()
        }
        None => present.iter().any(|fact| fact == line || adds_optional_arguments(line, fact)),
    };
    recorded.lines().filter(|line| !holds(line)).map(str::to_owned).collect()
}

fn recorded() -> String {
    std::fs::read_to_string("tests/operations/baselines/surface.txt").unwrap()
}

#[test]
fn nothing_in_the_recorded_surface_has_changed() {
    let broken = broken(&mut Db::new().root(), &recorded());
    assert!(broken.is_empty(), "changed or removed (see docs/upgrading.md):\n{}", broken.join("\n"));
}

#[test]
fn a_removal_or_a_change_is_caught_and_an_addition_is_not() {
    let db = Db::new();
    let mut root = db.root();
    root.run("CREATE FUNCTION rbac.novelty() RETURNS int RETURN 1; CREATE VIEW rbac.news AS SELECT 1 AS id");
    assert_eq!(broken(&mut root, &recorded()), [""; 0]);

    let redefine = |arguments: &str, result: &str| {
        format!(
            "ALTER FUNCTION rbac.has_role RENAME TO old_has_role;
             CREATE FUNCTION rbac.has_role({arguments}) RETURNS {result} STABLE PARALLEL SAFE RETURN true"
        )
    };
    root.run("BEGIN");
    root.run(&redefine("role text, scope text DEFAULT 'global', more int DEFAULT 1", "boolean"));
    assert_eq!(broken(&mut root, &recorded()), [""; 0]);
    root.run("ROLLBACK");
    for (change, expected) in [
        (
            "ALTER EXTENSION pg_rbac DROP FUNCTION rbac.whoami; DROP FUNCTION rbac.whoami".into(),
            "function whoami(",
        ),
        ("ALTER FUNCTION rbac.can VOLATILE".into(), "function can("),
        (redefine("name text, scope text DEFAULT 'global'", "boolean"), "function has_role("),
        (redefine("role text, scope text DEFAULT 'org/1'", "boolean"), "function has_role("),
        (redefine("role text, scope text DEFAULT 'global'", "text"), "function has_role("),
        ("ALTER VIEW rbac.scopes RENAME depth TO level".into(), "view scopes column 05 depth"),
        ("ALTER DOMAIN rbac.selector RENAME TO filter".into(), "domain selector"),
    ] {
        root.run(&format!("BEGIN; {change}"));
        let found = broken(&mut root, &recorded());
        assert!(matches!(&found[..], [line] if line.starts_with(expected)), "{change}: {found:?}");
        root.run("ROLLBACK");
    }
    let gone = ["setting rbac.gone bool context user default off", "symbol rbac_gone"];
    assert_eq!(broken(&mut root, &gone.join("\n")), gone);
}
