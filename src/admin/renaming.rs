//! Renaming a role in all that names it. The operator's names come first, so a tenant's role that has one gives way.

use std::collections::BTreeSet;
use std::fmt;

use serde_json::json;

use super::tenant_roles::{self, bindings_of, invitations_to};
use super::tracking::Members;
use super::{Change, Holder, host_table, role_types};
use crate::cache::{roles, tree};
use crate::error::Result;
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::model::{Model, limits};
use crate::pg::{self, report};
use crate::store::catalog::Rel;
use crate::store::records::{Binding, Invitation, TenantRole};
use crate::store::rows;

/// A tenant's role, and the name that it is to have.
pub struct Displaced {
    scope: Scope,
    old: String,
    new: String,
}

impl fmt::Display for Displaced {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rename role {} of {} to {}", self.old, self.scope, self.new)
    }
}

/// The most characters that every tracked role column has room for.
fn room_for_a_name() -> Result<usize> {
    const LENGTH: &str = "
        SELECT greatest(atttypmod, typtypmod) - 4 FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
        WHERE attrelid = $1 AND attname = $2 AND greatest(atttypmod, typtypmod) > 4";
    let mut room = usize::MAX;
    for Members { table, tracking } in Members::all()? {
        let length = host_table::sql(LENGTH, &[&table.id.0, &tracking.role_column])?.pop();
        room = length.and_then(|row| row.text(0).parse().ok()).map_or(room, |length| room.min(length));
    }
    Ok(room)
}

/// The tenants' roles that have one of `names`, each with the first of `name-2`, `name-3` and so on that is free in
/// its tenant and in `model`. A long name is cut short to make room for the number.
pub fn displaced_by(model: &Model, names: &[&str]) -> Result<Vec<Displaced>> {
    let wanted: BTreeSet<_> = names.iter().map(|name| fold(name)).collect();
    let all = if wanted.is_empty() { Vec::new() } else { roles::outlines(&[])? };
    let clashing: Vec<&TenantRole> =
        all.iter().filter(|row| wanted.contains(row.folded_name.as_str())).collect();
    let tenant = |row: &TenantRole| tree::existing(&row.scope).map(|chain| chain.tenant().clone());
    let (mut taken, mut anywhere) = (BTreeSet::new(), BTreeSet::new());
    for row in all.iter().filter(|_| !clashing.is_empty()) {
        taken.insert((tenant(row)?, row.folded_name.clone()));
        anywhere.insert(row.folded_name.clone());
    }
    let (mut displaced, room) = (Vec::new(), if clashing.is_empty() { 0 } else { room_for_a_name()? });
    for row in clashing {
        let (tenant, stem) =
            (tenant(row)?, &row.name[..row.name.floor_char_boundary(limits::NAME_BYTES.most - 12)]);
        let is_free = |name: &String| {
            let key = fold(name).into_owned();
            let is_tenants = match tenant.is_global() {
                true => anywhere.contains(&key),
                false => [tenant.clone(), Scope::global()]
                    .into_iter()
                    .any(|owner| taken.contains(&(owner, key.clone()))),
            };
            !is_tenants && !wanted.contains(key.as_str()) && model.find_role(name).is_none()
        };
        let numbered = |number: u64| {
            let kept = room.saturating_sub(1 + number.to_string().len()).max(1);
            format!("{}-{number}", String::from_iter(stem.chars().take(kept)))
        };
        let new = (2..).map(numbered).find(is_free).unwrap_or_default();
        taken.insert((tenant, fold(&new).into_owned()));
        anywhere.insert(fold(&new).into_owned());
        displaced.push(Displaced { scope: row.scope.clone(), old: row.name.clone(), new });
    }
    Ok(displaced)
}

impl Change<'_> {
    fn rebind(&self, binding: &Binding, role: &str) -> Result<()> {
        rows::delete(self.latest, binding)?;
        rows::insert(self.latest, &Binding { role: role.to_owned(), ..binding.clone() })
    }

    /// Makes a role name another for the one that it inherits as `old`, which belongs to `owner`.
    fn reinherit(&self, heir: &TenantRole, (old, owner): (&str, Option<&Scope>), new: &str) -> Result<()> {
        pg::scratch(|| {
            let Some(heir) = rows::get::<TenantRole>(&[&heir.scope, &heir.folded_name])? else {
                return Ok(());
            };
            let renamed = |(name, of): (&str, Option<Scope>)| {
                if (name, of.as_ref()) == (old, owner) { new } else { name }.to_owned()
            };
            rows::put(
                self.latest,
                &TenantRole { inherits: heir.parents().map(renamed).collect(), ..heir.clone() },
            )
        })
    }

    /// Renames a model role in all that names it, but for the model itself.
    pub(super) fn rename_model_role(&self, old: &str, new: &str) -> Result<()> {
        let bindings =
            rows::filter(Rel::BindingsKey, &[], |b: &Binding| b.role == old && b.role_owner.is_none())?;
        bindings.iter().try_for_each(|binding| self.rebind(binding, new))?;
        for invitation in
            rows::filter(Rel::InvitationsKey, &[], |i: &Invitation| i.role == old && i.role_owner.is_none())?
        {
            rows::put(self.latest, &Invitation { role: new.to_owned(), ..invitation })?;
        }
        for heir in
            roles::outlines(&[])?.iter().filter(|role| role.parents().any(|parent| parent == (old, None)))
        {
            self.reinherit(heir, (old, None), new)?;
        }
        role_types::rename(old, new)?;
        Members::all()?.iter().try_for_each(|members| members.rename_role(self, old, new))
    }

    /// Each keeps its bindings, and its tenant's log says what happened.
    pub(super) fn rename_tenant_roles(&self, displaced: &[Displaced]) -> Result<()> {
        displaced.iter().try_for_each(|role| pg::scratch(|| self.rename_tenant_role(role)))
    }

    fn rename_tenant_role(&self, Displaced { scope, old, new }: &Displaced) -> Result<()> {
        let (at, name) = (self.enter_exempt(scope)?, (scope.clone(), old.clone()));
        let Some(row) = rows::get::<TenantRole>(&[scope, &fold(old).as_ref()])? else { return Ok(()) };
        let heirs = self.direct_heirs(scope, &name)?;
        rows::delete(self.latest, &row)?;
        rows::insert(
            self.latest,
            &TenantRole { name: new.clone(), folded_name: fold(new).into_owned(), ..row },
        )?;
        heirs.iter().try_for_each(|heir| self.reinherit(heir, (old, Some(scope)), new))?;
        tenant_roles::forget_heirs();
        let only = BTreeSet::from([name]);
        for invitation in invitations_to(&only)? {
            match invitation.is_of_row() {
                // Its row keeps the old name, which is now the operator's role.
                true => self.end_invitation(&invitation),
                false => rows::put(self.latest, &Invitation { role: new.clone(), ..invitation }),
            }?;
        }
        for binding in bindings_of(&only)? {
            let (there, holder) = (self.enter_exempt(&binding.scope)?, Holder::of(&binding)?);
            let members = there.table_to_write_through()?.filter(|_| !binding.is_group);
            let held = || members.as_ref().map_or(Ok(Vec::new()), |_| self.held_by(&there, &holder));
            let before = held()?;
            self.rebind(&binding, new)?;
            // Otherwise its row would come to mean the operator's role.
            if let Some(members) = &members {
                let (member, after) = ((&binding.scope, binding.holder.as_str()), held()?);
                let doing = format!(
                    "renaming role \"{old}\" of {scope} to \"{new}\", because the operator's role takes its name \
                     (let column {} of {} hold the new name, or move that tenant's members to another role)",
                    members.tracking.role_column, members.table.name
                );
                report::in_context(&doing, || members.write_change(self, member, &before, &after))?;
            }
        }
        let reason = format!("the name \"{old}\" was needed for a role of the operator's");
        let (before, after) = (json!({"role": old}), json!({"role": new}));
        Change { reason: Some(&reason), ..self.clone() }.log(&at, Some(new), Some(before), Some(after))
    }
}
