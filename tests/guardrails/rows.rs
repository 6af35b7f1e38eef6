//! Random writes to a protected table and to the tracked one that it points at, and what they may do to its rows.

use std::collections::BTreeSet;

use serde_json::Value as Json;

use crate::calls::{Call, Maker};
use crate::reference::{Actor, World};
use crate::state::State;

fn id(scope: &str) -> &str {
    scope.split_once('/').expect("type/id").1
}

fn folder(doc: &Json) -> String {
    format!("folder/{}", doc["folder_id"])
}

impl Maker<'_> {
    pub fn on_docs(&mut self) -> Option<(String, String)> {
        let (target, owner, env) =
            (self.scope_of(&["folder"])?, self.user(), self.dice.pick(&["dev", "prod", "test"]));
        if self.kind == "INSERT DOC" {
            let sql = format!(
                "INSERT INTO docs VALUES ({}, {}, '{owner}', '{env}')",
                2000 + self.serial,
                id(&target)
            );
            return Some((target, sql));
        }
        let doc = self.dice.any(&self.state.docs)?;
        let key = if self.kind != "DELETE DOC" && self.dice.percent(30) { "folder_id" } else { "id" };
        let edits =
            [format!("env = '{env}'"), format!("owner = '{owner}'"), "pinned = NOT pinned".to_owned()];
        let (edit, to_target) = (self.dice.pick(&edits), format!("folder_id = {}", id(&target)));
        let statement = match self.kind {
            "DELETE DOC" => "DELETE FROM docs".to_owned(),
            "UPDATE DOC" => format!("UPDATE docs SET {edit}"),
            _ if self.dice.percent(25) => format!("UPDATE docs SET {to_target}, {edit}"),
            _ => format!("UPDATE docs SET {to_target}"),
        };
        Some((folder(doc), format!("{statement} WHERE {key} = {}", doc[key])))
    }

    pub fn on_folders(&mut self) -> Option<(String, String)> {
        let parent = self.scope_of(&["org", "project"])?;
        if self.kind == "INSERT FOLDER" {
            return Some((
                parent.clone(),
                format!("INSERT INTO folders VALUES ({}, '{parent}')", 100 + self.serial),
            ));
        }
        let scope = match self.kind {
            "REMAKE FOLDER" => folder(self.dice.any(&self.state.docs)?),
            _ => self.scope_of(&["folder"])?,
        };
        let folder = id(&scope);
        let delete = format!("DELETE FROM folders WHERE id = {folder}");
        let sql = match self.kind {
            "MOVE FOLDER" => format!("UPDATE folders SET parent = '{parent}' WHERE id = {folder}"),
            "DELETE FOLDER" => delete,
            _ if self.dice.percent(50) => {
                format!("WITH d AS ({delete} RETURNING id) INSERT INTO folders SELECT id, '{parent}' FROM d")
            }
            _ => format!(
                "SET CONSTRAINTS ALL DEFERRED; {delete}; INSERT INTO folders VALUES ({folder}, '{parent}'); SET CONSTRAINTS ALL IMMEDIATE"
            ),
        };
        Some((scope, sql))
    }
}

fn allows(world: &World, actor: &Actor, action: &str, doc: &Json) -> bool {
    let labels = ["owner", "env"].map(|key| (key.to_owned(), doc[key].clone())).into();
    world.can(actor, &format!("doc.{action}"), Some(&folder(doc)), Some(&labels))
}

pub fn readable(state: &State, actor: &Actor) -> BTreeSet<String> {
    state
        .docs
        .iter()
        .filter(|doc| allows(&state.world, actor, "read", doc))
        .map(|doc| doc["id"].to_string())
        .collect()
}

/// Each row that the call wrote is one that the rules let its actor write in that way.
pub fn check(call: &Call, before: &State, after: &State) {
    let needs = |action: &str, doc: &Json| {
        assert!(
            allows(&before.world, &call.actor, action, doc),
            "{:?} lacked doc.{action} on {doc}",
            call.actor
        );
    };
    let same = |doc: &Json, state: &State| state.docs.iter().find(|other| other["id"] == doc["id"]).cloned();
    after.docs.iter().filter(|doc| same(doc, before).is_none()).for_each(|doc| needs("create", doc));
    for old in &before.docs {
        let Some(new) = same(old, after) else {
            needs("delete", old);
            continue;
        };
        for (column, action) in [("folder_id", "edit"), ("owner", "edit"), ("env", "edit"), ("pinned", "pin")]
        {
            if old[column] != new[column] {
                [old, &new].into_iter().for_each(|doc| needs(action, doc));
            }
        }
        if folder(old) != folder(&new) {
            needs("delete", old);
            needs("create", &new);
        }
    }
}
