//! A model for people to read, and for compilers to check names against.

use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::json;

use super::permission::Permission;
use super::role::Role;
use super::{Model, limits};
use crate::error::{Result, error, quoted};
use crate::interrupt::Polling;

const NOTICE: &str = "Written by rbac.render. Change the model, and not this file.";

impl Role {
    /// Whether it has a permission, and if only on some rows, the selectors of those.
    pub fn cell(&self, permission: Permission) -> (bool, Option<String>) {
        let selectors: Option<BTreeSet<String>> =
            self.ways(permission).map(|way| way.selector.as_ref().map(ToString::to_string)).collect();
        let is_allowed = selectors.as_ref().is_none_or(|any| !any.is_empty());
        (is_allowed, selectors.filter(|_| is_allowed).map(|any| Vec::from_iter(any).join(" or ")))
    }
}

/// Writes each character that `is_special` or could mark emphasis as a numbered entity, which starts with `mark`.
fn escaped(text: &str, mark: &str, is_special: impl Fn(char) -> bool) -> String {
    // Between two letters, an underscore is no emphasis.
    let is_word =
        |part: &str| part.starts_with(char::is_alphanumeric) && part.ends_with(char::is_alphanumeric);
    let is_plain = text.split('_').all(is_word);
    let needs_escape = |c: char| if c == '_' { !is_plain } else { c.is_control() || is_special(c) };
    text.chars()
        .map(|c| if needs_escape(c) { format!("{mark}{};", u32::from(c)) } else { c.into() })
        .collect()
}

fn markdown_text(text: &str) -> String {
    escaped(text, "&#", |c| "\\`*[]<>|&~$".contains(c))
}

fn mermaid_text(text: &str) -> String {
    escaped(text, "#", |c| c.is_ascii_punctuation() && c != '-')
}

impl Model {
    pub fn render(&self, format: &str) -> Result<String> {
        match format {
            "markdown" => self.matrix(),
            "mermaid" => Ok(self.diagram()),
            "typescript" => Ok(self.typescript()),
            "python" => Ok(self.python()),
            other => Err(error!(Invalid, "format {} is unknown", quoted(other))
                .hint("The formats are markdown, mermaid, typescript and python.")),
        }
    }

    /// The lowest first.
    pub fn roles_by_level(&self) -> Vec<Rc<Role>> {
        let mut roles = Vec::from_iter(self.roles.values().cloned());
        roles.sort_by_key(|role| role.level);
        roles
    }

    fn matrix(&self) -> Result<String> {
        let (roles, permissions) = (self.roles_by_level(), self.permissions.all());
        limits::MATRIX_CELLS.check(roles.len() * permissions.len())?;
        let row = |first: &str, cell: &dyn Fn(&Role) -> String| {
            roles.iter().polling().fold(format!("| {first} |"), |row, role| row + " " + &cell(role) + " |")
                + "\n"
        };
        let mut table =
            row("permission", &|role| markdown_text(&role.name)) + &row("---", &|_| "---".to_owned());
        for permission in permissions.iter().polling() {
            table += &row(&markdown_text(self.permissions.name(*permission)), &|role| match role
                .cell(*permission)
            {
                (_, Some(selectors)) => markdown_text(&selectors),
                (is_allowed, None) => (if is_allowed { "yes" } else { "-" }).to_owned(),
            });
            limits::DOCUMENT_BYTES.check(table.len())?;
        }
        Ok(table)
    }

    /// Names are only ever labels. Nodes are known by number.
    fn diagram(&self) -> String {
        let (roles, kinds) = (self.roles_by_level(), self.scopes.all());
        let mut lines = vec!["flowchart TB".to_owned(), "  subgraph roles".to_owned()];
        for (at, role) in roles.iter().enumerate() {
            let level = if role.ranked { format!(", level {}", role.level) } else { String::new() };
            lines.push(format!("    r{at}[\"{}{level}\"]", mermaid_text(&role.name)));
        }
        for (at, role) in roles.iter().enumerate().polling() {
            let parents = Vec::from_iter(role.parents.iter().map(|parent| parent.name.clone()));
            for (arrow, others) in [
                ("-->|inherits|", &parents),
                ("-.->|requires|", &role.requires),
                ("-.->|may grant|", &role.may_grant),
                ("-.-x|excludes|", &role.excludes),
            ] {
                let others =
                    others.iter().polling().filter_map(|name| roles.iter().position(|it| it.name == *name));
                lines.extend(others.map(|other| format!("    r{at} {arrow} r{other}")));
            }
        }
        lines.extend(["  end", "  subgraph scopes"].map(str::to_owned));
        lines.extend(
            kinds.iter().map(|kind| format!("    s{}[\"{}\"]", kind.index, mermaid_text(&kind.name))),
        );
        for kind in kinds {
            let parents = kind.parents.iter().filter_map(|name| self.scopes.find(name));
            lines
                .extend(parents.map(|parent| format!("    s{} -->|contains| s{}", parent.index, kind.index)));
        }
        lines.join("\n") + "\n  end\n"
    }

    /// Each type's name, its constant's name, and its values, one on each line. JSON's strings are valid in both languages.
    fn names(&self, indent: &str) -> [(&'static str, &'static str, String); 3] {
        let lines = |names: Vec<&str>| {
            names.iter().polling().map(|name| format!("{indent}{},\n", json!(name))).collect()
        };
        let permissions = self.permissions.all().iter().map(|permission| self.permissions.name(*permission));
        [
            ("Permission", "PERMISSIONS", lines(permissions.collect())),
            ("Role", "ROLES", lines(self.roles_by_level().iter().map(|role| role.name.as_str()).collect())),
            (
                "ScopeType",
                "SCOPE_TYPES",
                lines(self.scopes.all().iter().map(|kind| kind.name.as_str()).collect()),
            ),
        ]
    }

    fn typescript(&self) -> String {
        let declarations = self.names("  ").map(|(name, constant, values)| {
            format!("\nexport const {constant} = [\n{values}] as const;\nexport type {name} = (typeof {constant})[number];\n")
        });
        format!("// {NOTICE}\n{}", declarations.concat())
    }

    fn python(&self) -> String {
        let declarations = self.names("    ").map(|(name, constant, values)| {
            let of = if values.is_empty() {
                "typing.NoReturn".to_owned()
            } else {
                format!("typing.Literal[\n{values}]")
            };
            format!("\n{name} = {of}\n{constant}: tuple[{name}, ...] = typing.get_args({name})\n")
        });
        format!("# {NOTICE}\n\nimport typing\n{}", declarations.concat())
    }
}
