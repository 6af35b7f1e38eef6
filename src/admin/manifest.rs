//! Applying a manifest, through the same calls as everything else.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::members::Who;
use super::tenant_roles::Expect;
use super::tracking::Users;
use super::{Among, Change, Edit, Holder, Standing, Terms};
use crate::cache::tree;
use crate::error::{Kind, Result, error};
use crate::model::document::Document;
use crate::model::limits;
use crate::model::manifest::{self, BindingSpec, Entry, Spec, Subject};
use crate::model::names::fold;
use crate::model::scope::{Chain, Scope};
use crate::model::settings::Operation;
use crate::pg;
use crate::store::catalog::Rel;
use crate::store::locks::Memo;
use crate::store::records::Binding;
use crate::store::rows;

const SHORT_BYTES: usize = 256 << 10;

/// The bindings that manifests have made at one scope, by their name there.
type Named = BTreeMap<String, Vec<Binding>>;

thread_local! {
    /// For a holder's role at a scope, the names of the manifests that may have bound it.
    static MANIFESTS: Memo<(Holder, Scope, String), Rc<BTreeSet<String>>> = Memo::default();
}

/// One run through a manifest.
struct Run<'a, 'c> {
    change: &'a Change<'c>,
    /// The roles that are still to be defined, by scope and folded name.
    waiting: BTreeMap<(&'a Scope, String), &'a Entry<'a>>,
    named: BTreeMap<&'a Scope, Named>,
    lines: Vec<String>,
}

impl Change<'_> {
    /// Returns one line for each change.
    pub fn apply_manifest(&self, text: &str) -> Result<Vec<String>> {
        self.require_some_authority(text.len())?;
        let document = Document::parse("manifest", text)?;
        let entries = manifest::read(&document, &self.model)?;
        let roles = entries.iter().filter(|entry| matches!(entry.spec, Spec::Role { .. }));
        let waiting = roles.map(|entry| ((&entry.scope, fold(&entry.name).into_owned()), entry)).collect();
        let mut run = Run { change: self, waiting, named: BTreeMap::new(), lines: Vec::new() };
        for entry in &entries {
            pg::scratch(|| match &entry.spec {
                Spec::Role { .. } => run.role(entry, &mut Vec::new()),
                Spec::Binding(spec) => run.binding(entry, spec).map_err(|cause| entry.place.locate(cause)),
            })?;
        }
        Ok(run.lines)
    }

    /// Only the document says which scopes it is about. Someone who may do nothing anywhere does not get it parsed.
    fn require_some_authority(&self, bytes: usize) -> Result<()> {
        let needed = || {
            [Operation::Roles, Operation::Grant]
                .into_iter()
                .filter_map(|op| self.model.administration.get(&op))
        };
        let may = || {
            let Some(rights) = self.actor.rights(&self.model)? else { return Ok(true) };
            // For someone who holds very much, finding out would take longer than parsing a short document.
            if rights.at_hand().is_none() && bytes <= SHORT_BYTES {
                return Ok(true);
            }
            for permission in needed() {
                match rights.scopes(&self.model, Some(*permission)) {
                    Ok(scopes) if scopes.is_empty() => {}
                    // What other tenants have heaped on them is no reason to refuse.
                    Err(cause) if cause.kind != Kind::Limit => return Err(cause),
                    _ => return Ok(true),
                }
            }
            Ok(false)
        };
        if may()? || self.latest.before(self.outset, may)? {
            return Ok(());
        }
        Err(super::denied(self.action)
            .detail("This needs the operation \"roles\" or \"grant\", and you have neither in any scope."))
    }

    /// At least the names of the manifests that have bound `role` to a holder there.
    pub(super) fn manifests_of(
        &self,
        at: &Standing,
        holder: &Holder,
        role: &str,
    ) -> Result<Rc<BTreeSet<String>>> {
        let read = || {
            let mut names = BTreeSet::new();
            rows::each(
                Rel::BindingsKey,
                &[&holder.id, &holder.is_group, at.scope(), &role],
                |binding: Binding| {
                    names.extend(binding.manifest);
                    Ok(true)
                },
            )?;
            let bytes = 128 * names.len();
            Ok((Rc::new(names), bytes))
        };
        MANIFESTS.with(|memo| memo.get_or_read((holder.clone(), at.scope().clone(), role.to_owned()), read))
    }
}

impl<'a> Run<'a, '_> {
    /// Defines a role after those of the manifest that it inherits. `heirs` are the ones that are waiting for it.
    fn role(&mut self, entry: &'a Entry<'a>, heirs: &mut Vec<&'a str>) -> Result<()> {
        let (Spec::Role { terms, inherits }, key) =
            (&entry.spec, (&entry.scope, fold(&entry.name).into_owned()))
        else {
            return Ok(());
        };
        if !self.waiting.contains_key(&key) {
            return Ok(());
        }
        let (name, scope) = (entry.name.as_str(), &entry.scope);
        let locate = |cause| entry.place.locate(cause);
        self.change.enter(scope, Operation::Roles).map_err(locate)?;
        if let Some(start) = heirs.iter().position(|heir| *heir == name) {
            return Err(locate(error!(
                Invalid,
                "inheritance cycle: {} -> {name}",
                heirs[start..].join(" -> ")
            )));
        }
        limits::INHERITANCE_DEPTH.check(heirs.len()).map_err(locate)?;
        heirs.push(name);
        let chain = tree::chain(scope)?.unwrap_or_else(Chain::global);
        for parent in inherits {
            let declared = chain.all().iter().find_map(|owner| self.declared(owner, parent));
            declared.map_or(Ok(()), |parent| self.role(parent, heirs))?;
        }
        heirs.pop();
        self.waiting.remove(&key);
        let change = self.change.with_reason(entry.reason).map_err(locate)?;
        if change.define_role(name, scope, || Ok(terms.clone()), inherits, Expect::Either).map_err(locate)? {
            self.lines.push(format!("define role {name} at {scope}"));
        }
        Ok(())
    }

    fn declared(&self, scope: &Scope, name: &str) -> Option<&'a Entry<'a>> {
        let waiting: &BTreeMap<(&Scope, String), &'a Entry<'a>> = &self.waiting;
        waiting.get(&(scope, fold(name).into_owned())).copied()
    }

    /// The bindings that this name has now. No other entry has both its name and its scope.
    fn former(&mut self, entry: &'a Entry<'a>) -> Result<Vec<Binding>> {
        if !self.named.contains_key(&entry.scope) {
            let mut named = Named::new();
            for binding in
                rows::filter(Rel::BindingsByScope, &[&entry.scope], |b: &Binding| b.manifest.is_some())?
            {
                named.entry(binding.manifest.clone().unwrap_or_default()).or_default().push(binding);
            }
            self.named.insert(&entry.scope, named);
        }
        Ok(self.named.get_mut(&entry.scope).and_then(|named| named.remove(&entry.name)).unwrap_or_default())
    }

    fn binding(&mut self, entry: &'a Entry<'a>, spec: &BindingSpec<'_>) -> Result<()> {
        let change = self.change.with_reason(entry.reason)?;
        let at = change.enter(&entry.scope, Operation::Grant)?;
        let role = change.role(&at, spec.role.text()?).map_err(|cause| spec.role.locate(cause))?;
        let manifest = Some(entry.name.clone());
        let terms =
            Terms { resource: spec.resource, selector: spec.selector.clone(), manifest, ..Terms::default() };
        let mut wanted = BTreeSet::new();
        for subject in &spec.subjects {
            wanted.insert(pg::scratch(|| match subject {
                Subject::User(id) => change.holder(&at, Who::User(&Users::spelling(id)?)),
                Subject::Group(name) => change.holder(&at, Who::Group(name)),
            })?);
        }
        let mut former = BTreeMap::<Holder, Vec<Binding>>::new();
        for binding in self.former(entry)? {
            former.entry(Holder::of(&binding)?).or_default().push(binding);
        }
        MANIFESTS.with(Memo::clear);
        for holder in wanted.iter().chain(former.keys().filter(|holder| !wanted.contains(holder))) {
            let binding =
                wanted.contains(holder).then(|| change.binding(&at, holder, &role, &terms)).transpose()?;
            let keys: Vec<_> =
                former.get(holder).into_iter().flatten().chain(&binding).map(Binding::key).collect();
            let alter = |held: &mut Vec<Binding>| {
                held.retain(|old| {
                    old.manifest != terms.manifest || binding.as_ref().is_some_and(|new| new.has_key_of(old))
                });
                binding.iter().for_each(|new| new.add_to(held));
            };
            let has_changed = pg::scratch(|| {
                // A subject who stays as they are is not touched, whatever their rank.
                let before = change.held_among(&at, holder, Among::Keys(&keys))?.0;
                let mut after = before.clone();
                alter(&mut after);
                Ok(after != before
                    && change.edit(&at, holder, (Edit::ChangeRole, Among::Keys(&keys)), alter)?)
            });
            if has_changed? {
                let verb =
                    if binding.is_some() { format!("grant {} to", role.name) } else { "remove".to_owned() };
                let (name, scope) = (&entry.name, &entry.scope);
                self.lines.push(format!(
                    "binding {name} at {scope}: {verb} {} {}",
                    holder.kind(),
                    holder.name
                ));
            }
        }
        Ok(())
    }
}
