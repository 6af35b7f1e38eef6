//! What `render` writes, read by Mermaid's parser, tsc and mypy.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::drivers::installed;
use crate::support::{Db, literal, output, says, scratch_dir};

/// A name that would end a string, a label or a table's cell, if it were not kept as text.
const ODD: &str = r#"a"] --> b|`c` <i>\ #1; %% é _x_"#;

fn rendered<const N: usize>(formats: [&str; N]) -> [String; N] {
    let model = json!({
        "scopes": {"org": {}, "end": {"parent": ["org", "end"]}},
        "permissions": ["posts:read", "posts:edit_all"],
        "roles": {
            "viewer": {"level": 1, "permissions": ["posts:read", {"permission": "posts:edit_all", "selector": "n<9"}]},
            "admin": {"level": 2, "inherits": ["viewer"], "permissions": ["*"], "may_grant": [ODD]},
            ODD: {"excludes": ["admin"], "requires": "viewer"},
        },
    });
    let db = Db::new();
    db.root().run(&format!("SELECT rbac.apply({})", literal(&model.to_string())));
    let mut app = db.connect("stranger");
    says(app.fails("SELECT rbac.render('html')", "22023"), "typescript");
    formats.map(|format| app.value(&format!("SELECT rbac.render('{format}')")))
}

/// What a checker prints about some files, which it has to reject.
fn complaints(checker: &Path, arguments: &[&str], files: [(&str, &str); 2]) -> Vec<String> {
    let directory = scratch_dir();
    files.iter().for_each(|(name, text)| std::fs::write(directory.join(name), text).unwrap());
    let result =
        Command::new(checker).current_dir(directory).args(arguments).arg(files[1].0).output().unwrap();
    assert!(!result.status.success());
    String::from_utf8(result.stdout)
        .unwrap()
        .lines()
        .filter(|line| line.contains("error"))
        .map(str::to_owned)
        .collect()
}

#[test]
fn the_matrix_has_a_cell_for_each_role_and_permission() {
    let [matrix] = rendered(["markdown"]);
    assert_eq!(
        Vec::from_iter(matrix.lines()),
        [
            r#"| permission | a"&#93; --&#62; b&#124;&#96;c&#96; &#60;i&#62;&#92; #1; %% é &#95;x&#95; | viewer | admin |"#,
            "| --- | --- | --- | --- |",
            "| posts:edit_all | - | n&#60;9 | yes |",
            "| posts:read | - | yes | yes |",
        ]
    );
}

#[test]
fn mermaid_reads_the_diagram_with_every_name_as_text() {
    let ([diagram], directory) = (rendered(["mermaid"]), scratch_dir());
    std::os::unix::fs::symlink(
        installed("node-diagrams").join("node_modules"),
        directory.join("node_modules"),
    )
    .unwrap();
    std::fs::copy("tests/clients/diagram.mjs", directory.join("diagram.mjs")).unwrap();
    let read =
        output(Command::new("node").arg(directory.join("diagram.mjs")).arg(diagram)).replace(ODD, "odd");
    assert_eq!(
        read.replace('\n', "; "),
        "odd; viewer, level 1; admin, level 2; global; end; org; \
         odd requires viewer, level 1; odd excludes admin, level 2; admin, level 2 inherits viewer, level 1; \
         admin, level 2 may grant odd; end contains end; org contains end; global contains org"
    );
}

#[test]
fn a_mistyped_name_fails_to_compile_and_a_right_one_does_not() {
    let ([typescript, python], odd) = (rendered(["typescript", "python"]), json!(ODD));
    let uses = format!(
        "import type {{ Permission, Role, ScopeType }} from './rbac';
         export const right: [Permission, Role, ScopeType] = ['posts:read', {odd}, 'org'];
         export const wrong: Permission = 'posts:raed';"
    );
    let tsc = installed("node-linters").join("node_modules/.bin/tsc");
    let found = complaints(&tsc, &["--noEmit", "--strict"], [("rbac.ts", &typescript), ("app.ts", &uses)]);
    assert!(matches!(&found[..], [only] if only.starts_with("app.ts(3,")), "{found:?}");

    let uses = format!(
        "from rbac import Permission, Role, ScopeType\n\
         right: tuple[Permission, Role, ScopeType] = ('posts:read', {odd}, 'org')\n\
         wrong: Permission = 'posts:raed'"
    );
    let mypy = installed("python-linters").join("bin/mypy");
    let found =
        complaints(&mypy, &["--strict", "--no-error-summary"], [("rbac.py", &python), ("app.py", &uses)]);
    assert!(matches!(&found[..], [only] if only.starts_with("app.py:3:")), "{found:?}");
}
