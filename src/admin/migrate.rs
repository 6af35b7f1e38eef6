//! Changing the model.

use serde_json::json;

use super::tracking::Members;
use super::{Change, references, role_types, stranded};
use crate::error::{Result, error};
use crate::model::names::{self, fold};
use crate::model::{Model, diff};
use crate::pg;
use crate::pg::snapshot::Latest;
use crate::store::catalog::Rel;
use crate::store::locks::Mode;
use crate::store::records::{Binding, Invitation, StoredModel, TenantRole};
use crate::store::{cache, rows};

/// The changes from `old` to `new`, if nothing stored stands in their way.
fn plan(old: &Model, new: &Model) -> Result<Vec<String>> {
    let lines = diff::changes(old, new);
    if !lines.is_empty() {
        stranded::require_none(old, new)?;
        role_types::plan(old, new)?;
    }
    Ok(lines)
}

pub fn apply(text: &str, dry_run: bool) -> Result<Vec<String>> {
    super::require_system("apply")?;
    let new = Model::parse(text)?;
    if dry_run {
        return Latest::run(|_| plan(&*cache::model()?, &new));
    }
    // A deploy that changes nothing holds no writer up.
    if Latest::run(|_| Ok(diff::changes(&*cache::model()?, &new).is_empty()))? {
        return Ok(Vec::new());
    }
    super::migrate("apply", Mode::Exclusive, |change| {
        let lines = plan(&change.model, &new)?;
        for (key, role) in &new.roles {
            if let Some(old) = change.model.roles.get(key).filter(|old| old.name != role.name) {
                change.rename_stored(&old.name, &role.name)?;
            }
        }
        role_types::run(&role_types::plan(&change.model, &new)?)?;
        change.store_model(&new)?;
        change.log_globally(None, None, Some(json!({"changes": lines})))?;
        Ok(lines)
    })
}

impl Change<'_> {
    /// After this, `self.model` is out of date.
    fn store_model(&self, model: &Model) -> Result<()> {
        let document = model.export().to_string();
        // What is stored is read by every check, so it has to be within the limits too.
        Model::parse(&document)?;
        rows::delete_all::<StoredModel>(self.latest, Rel::ModelKey, &[])?;
        rows::insert(self.latest, &StoredModel { version: i64::from_ne_bytes(pg::random_bytes()?), document })
    }

    pub fn rename_role(&self, old: &str, new: &str) -> Result<bool> {
        let (old, new) = (self.model.role(old)?.name.clone(), names::role_name(new)?);
        if old == new {
            return Ok(false);
        }
        if !names::same(&old, &new) {
            let is_tenants = rows::all::<TenantRole>()?.iter().any(|role| role.folded_name == fold(&new));
            if is_tenants || self.model.find_role(&new).is_some() {
                return Err(error!(Invalid, "role \"{new}\" already exists"));
            }
            references::require_role_unused(&old)?;
        }
        self.rename_stored(&old, &new)?;
        self.store_model(&Model::parse(&self.model.export_renaming(&old, &new).to_string())?)?;
        self.log_globally(Some(&new), Some(json!({"role": old})), Some(json!({"role": new}))).map(|()| true)
    }

    /// Renames a model role in all that names it, but for the model itself.
    fn rename_stored(&self, old: &str, new: &str) -> Result<()> {
        for binding in
            rows::filter(Rel::BindingsKey, &[], |b: &Binding| b.role == old && b.role_owner.is_none())?
        {
            pg::scratch(|| {
                rows::delete(self.latest, &binding)?;
                rows::insert(self.latest, &Binding { role: new.to_owned(), ..binding })
            })?;
        }
        for invitation in
            rows::filter(Rel::InvitationsKey, &[], |i: &Invitation| i.role == old && i.role_owner.is_none())?
        {
            rows::put(self.latest, &Invitation { role: new.to_owned(), ..invitation })?;
        }
        for role in rows::filter(Rel::TenantRolesKey, &[], |role: &TenantRole| {
            role.inherits.iter().any(|name| name == old)
        })? {
            let inherits =
                role.inherits.iter().map(|name| if name == old { new } else { name }.to_owned()).collect();
            rows::put(self.latest, &TenantRole { inherits, ..role })?;
        }
        role_types::rename(old, new)?;
        Members::all()?.iter().try_for_each(|members| members.rename_role(self, old, new))
    }
}
