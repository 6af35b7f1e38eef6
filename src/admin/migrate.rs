//! Changing the model.

use serde_json::json;

use super::renaming::{self, Displaced};
use super::stranded::{self, Spent};
use super::{Change, duties, privacy, references, role_types};
use crate::cache;
use crate::error::{Result, error};
use crate::model::{Model, diff, names, stored};
use crate::pg;
use crate::pg::snapshot::Latest;
use crate::store::catalog::{self, Rel};
use crate::store::locks::Mode;
use crate::store::records::StoredModel;
use crate::store::rows;

#[derive(Default)]
struct Plan {
    lines: Vec<String>,
    displaced: Vec<Displaced>,
    spent: Vec<Spent>,
}

/// The changes from `old` to `new`, if nothing stored stands in their way.
fn plan(old: &Model, new: &Model) -> Result<Plan> {
    let mut lines = diff::changes(old, new);
    if lines.is_empty() {
        return Ok(Plan::default());
    }
    let spent = stranded::require_none(old, new)?;
    duties::require_kept(old, new)?;
    privacy::require_kept(old, new)?;
    role_types::plan(old, new)?;
    let added =
        new.roles.values().map(|role| role.name.as_str()).filter(|name| old.find_role(name).is_none());
    let displaced = renaming::displaced_by(new, &added.collect::<Vec<_>>())?;
    lines.extend(displaced.iter().map(ToString::to_string));
    Ok(Plan { lines, displaced, spent })
}

/// The caller has required the system.
pub fn apply(new: &Model, dry_run: bool) -> Result<Vec<String>> {
    if dry_run {
        return Latest::run(|_| plan(&*cache::model()?, new)).map(|plan| plan.lines);
    }
    // A deploy that changes nothing holds no writer up.
    if Latest::run(|_| Ok(diff::changes(&*cache::model()?, new).is_empty()))? {
        return Ok(Vec::new());
    }
    super::migrate("apply", Mode::Exclusive, |change| {
        let Plan { lines, displaced, spent } = plan(&change.model, new)?;
        for spent in &spent {
            pg::scratch(|| match spent {
                Spent::Binding(binding) => change.discard(binding),
                Spent::Invitation(invitation) => change.end_invitation(invitation),
                Spent::Key(key) => change.discard_key(key),
            })?;
        }
        change.rename_tenant_roles(&displaced)?;
        for (key, role) in &new.roles {
            if let Some(old) = change.model.roles.get(key).filter(|old| old.name != role.name) {
                change.rename_model_role(&old.name, &role.name)?;
            }
        }
        role_types::run(&role_types::plan(&change.model, new)?)?;
        change.store_model(new)?;
        change.log_globally(None, None, Some(json!({"changes": lines})))?;
        Ok(lines)
    })
}

/// A smaller model is read in about a millisecond as it is.
const PACKED_ABOVE_BYTES: usize = 100_000;

impl Change<'_> {
    /// After this, `self.model` is out of date.
    fn store_model(&self, model: &Model) -> Result<()> {
        let exported = model.export();
        let mut document = exported.to_string();
        // What is stored is read by every check, so it has to be within the limits too.
        Model::parse(&document)?;
        // The library of 0.1.0 cannot read a packed model, and may be put back until the database is updated.
        if document.len() > PACKED_ABOVE_BYTES && catalog::is_updated()? {
            document = stored::pack(exported).to_string();
        }
        cache::kept::end(None);
        rows::delete_all::<StoredModel>(self.latest, Rel::ModelKey, &[])?;
        rows::insert(self.latest, &StoredModel { version: i64::from_ne_bytes(pg::random_bytes()?), document })
    }

    pub fn rename_role(&self, old: &str, new: &str) -> Result<bool> {
        let (old, new) = (self.model.role(old)?.name.clone(), names::role_name(new)?);
        if old == new {
            return Ok(false);
        }
        if !names::same(&old, &new) {
            if self.model.find_role(&new).is_some() {
                return Err(error!(Invalid, "role \"{new}\" already exists"));
            }
            references::require_role_unused(&old)?;
            self.rename_tenant_roles(&renaming::displaced_by(&self.model, &[&new])?)?;
        }
        self.rename_model_role(&old, &new)?;
        self.store_model(&Model::parse(&self.model.export_renaming(&old, &new).to_string())?)?;
        self.log_globally(Some(&new), Some(json!({"role": old})), Some(json!({"role": new}))).map(|()| true)
    }
}
