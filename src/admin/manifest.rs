//! Applying a manifest, through the same calls as everything else.

use std::collections::BTreeSet;

use super::members::Who;
use super::tenant_roles::Expect;
use super::{Change, Edit, Holder, Terms};
use crate::error::Result;
use crate::model::document;
use crate::model::manifest::{self, BindingSpec, Entry, Spec, Subject};
use crate::model::settings::Operation;
use crate::store::catalog::Rel;
use crate::store::records::Binding;
use crate::store::rows;

impl Change<'_> {
    /// Returns one line for each change.
    pub fn apply_manifest(&self, text: &str) -> Result<Vec<String>> {
        let (documents, mut lines) = (document::Document::parse("manifest", text)?, Vec::new());
        for entry in manifest::read(&documents, &self.model)? {
            let applied = self.with_reason(entry.reason).and_then(|change| match &entry.spec {
                Spec::Binding(spec) => change.apply_binding(&entry, spec),
                Spec::Role { rules, inherits } => {
                    let changed = change.define_role(
                        &entry.name,
                        &entry.scope,
                        rules.clone(),
                        inherits,
                        Expect::Either,
                    )?;
                    Ok(changed
                        .then(|| format!("define role {} at {}", entry.name, entry.scope))
                        .into_iter()
                        .collect())
                }
            });
            lines.extend(applied.map_err(|cause| entry.place.locate(cause))?);
        }
        Ok(lines)
    }

    fn apply_binding(&self, entry: &Entry<'_>, spec: &BindingSpec<'_>) -> Result<Vec<String>> {
        let at = self.enter(&entry.scope, Operation::Grant)?;
        let role = self.role(&at, spec.role.text()?).map_err(|cause| spec.role.locate(cause))?;
        let manifest = Some(entry.name.clone());
        let terms =
            Terms { resource: spec.resource, selector: spec.selector.clone(), manifest, expires_at: None };
        let holder = |subject: &Subject<'_>| match subject {
            Subject::User(id) => self.holder(&at, Who::User(id)),
            Subject::Group(name) => self.holder(&at, Who::Group(name)),
        };
        let wanted = spec.subjects.iter().map(holder).collect::<Result<BTreeSet<Holder>>>()?;
        let is_named = |binding: &Binding| binding.manifest == terms.manifest;
        let named = rows::filter(Rel::BindingsByScope, &[&entry.scope], is_named)?;
        let former = named.iter().map(Holder::of).collect::<Result<BTreeSet<Holder>>>()?;

        let mut lines = Vec::new();
        for holder in wanted.iter().chain(former.difference(&wanted)) {
            let binding =
                wanted.contains(holder).then(|| self.binding(&at, holder, &role, &terms)).transpose()?;
            let alter = |held: &mut Vec<Binding>| {
                held.retain(|old| !is_named(old) || binding.as_ref().is_some_and(|new| new.has_key_of(old)));
                binding.iter().for_each(|new| new.clone().add_to(held));
            };
            // A subject who stays as they are is not touched, whatever their rank.
            let before = self.held_by(&at, holder)?;
            let mut after = before.clone();
            alter(&mut after);
            if after != before && self.edit(&at, holder, Edit::ChangeRole, alter)? {
                let verb =
                    if binding.is_some() { format!("grant {} to", role.name) } else { "remove".to_owned() };
                lines.push(format!(
                    "binding {} at {}: {verb} {} {}",
                    entry.name,
                    entry.scope,
                    holder.kind(),
                    holder.name
                ));
            }
        }
        Ok(lines)
    }
}
