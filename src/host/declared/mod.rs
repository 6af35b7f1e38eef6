//! `apply`: a model, and the tables that its file declares.

mod export;
mod read;
mod steps;
mod views;

use std::collections::BTreeMap;

pub use export::export;
use read::Entry;
use steps::Step;

use super::keys::{ForeignKey, Ties};
use super::places;
use crate::admin::host_table::HostTable;
use crate::admin::{self, migrate};
use crate::cache;
use crate::error::Result;
use crate::error::{error, listing};
use crate::model::document::Document;
use crate::model::permission::Permissions;
use crate::model::{Model, diff, names};
use crate::pg;
use crate::pg::report;
use crate::pg::snapshot::{self, Latest};
use crate::store::attachments::{MemberTracking, Protection, ScopeTracking, Settings, UserTracking};
use crate::store::locks::Mode;
use crate::store::notes;

const NOTE: &str = "declared";

/// The kinds of settings that the last `tables` section gave each table, by its whole name. This is a stored format.
pub type Declared = BTreeMap<String, Vec<String>>;

pub fn last() -> Result<Declared> {
    Ok(notes::all(NOTE)?.pop().unwrap_or_default())
}

/// Positions from zero, each after those that it `needs`. In a circle, the step that cannot be taken says so.
fn ordered(needs: &[Vec<usize>]) -> Vec<usize> {
    let (mut order, mut is_met) = (Vec::new(), vec![false; needs.len()]);
    let mut waiting: Vec<_> = (0..needs.len()).rev().map(|at| (at, false)).collect();
    while let Some((at, is_ready)) = waiting.pop() {
        if is_ready {
            order.push(at);
        } else if !std::mem::replace(&mut is_met[at], true) {
            waiting.push((at, true));
            waiting.extend(needs[at].iter().map(|other| (*other, false)));
        }
    }
    order
}

struct Section<'a> {
    model: &'a Model,
    entries: Vec<Entry<'a>>,
}

/// Whether steps are taken, or only looked for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Look,
    Take,
}

impl<'a> Section<'a> {
    /// A view that is still to be made has none.
    fn table(entry: &Entry<'_>) -> Result<Option<HostTable>> {
        let found = || {
            if entry.query.is_some() {
                HostTable::find_named(entry.name)
            } else {
                HostTable::named(entry.name).map(Some)
            }
        };
        Latest::run(|_| found()).map_err(|cause| entry.place.reject(cause))
    }

    fn declared(&self) -> Result<Declared> {
        let mut all = Declared::new();
        for entry in &self.entries {
            let kinds = [
                entry.protect.as_ref().map(|_| Protection::KIND),
                entry.scopes.as_ref().map(|_| ScopeTracking::KIND),
                entry.members.as_ref().map(|_| MemberTracking::KIND),
                entry.users.as_ref().map(|_| UserTracking::KIND),
            ];
            let name = Self::table(entry)?.map_or(entry.name.to_owned(), |table| table.name);
            if all.insert(name.clone(), kinds.into_iter().flatten().map(str::to_owned).collect()).is_some() {
                return Err(entry.place.invalid(format!("table {name} is named twice")));
            }
        }
        Ok(all)
    }

    /// Parents' types come first.
    fn by_scope_type(&self, type_of: for<'e> fn(&'e Entry<'a>) -> Option<&'e String>) -> Vec<&Entry<'a>> {
        let types = self.model.scopes.all();
        let position = |name: &String| types.iter().position(|kind| names::same(&kind.name, name));
        let order = ordered(
            &types.iter().map(|kind| kind.parents.iter().filter_map(position).collect()).collect::<Vec<_>>(),
        );
        let mut entries = Vec::from_iter(&self.entries);
        entries.sort_by_key(|entry| {
            type_of(entry).and_then(position).map(|at| order.iter().position(|other| *other == at))
        });
        entries
    }

    /// A table comes after those that its rows take their place from.
    fn by_place(&self) -> Result<Vec<&Entry<'a>>> {
        let tables = self
            .entries
            .iter()
            .map(|entry| Ok(Self::table(entry)?.map(|table| table.id)))
            .collect::<Result<Vec<_>>>()?;
        let mut needs = Vec::new();
        for (entry, table) in self.entries.iter().zip(&tables) {
            let mut above = Vec::new();
            if let Some((request, table)) = entry.protect.as_ref().zip(*table) {
                for column in request.via.iter().chain(&request.fallback_via) {
                    above.extend(ForeignKey::all_on(table, column)?.iter().map(|key| key.target));
                }
                for pointer in &request.referenced_by {
                    above
                        .push(places::column_named(pointer).map_err(|cause| entry.place.reject(cause))?.0.id);
                }
            }
            needs.push(
                (0..tables.len())
                    .filter(|at| tables[*at].is_some_and(|other| above.contains(&other)))
                    .collect(),
            );
        }
        Ok(ordered(&needs).into_iter().map(|at| &self.entries[at]).collect())
    }

    /// What has to go before the model can change.
    fn clearing(&self) -> Vec<(Step, &Entry<'a>)> {
        [Step::Untrack, Step::Close]
            .into_iter()
            .flat_map(|step| self.entries.iter().map(move |entry| (step, entry)))
            .collect()
    }

    fn building(&self) -> Result<Vec<(Step, &Entry<'a>)>> {
        let (all, by_place) = (Vec::from_iter(&self.entries), Latest::run(|_| self.by_place())?);
        let phases = [
            (Step::MakeView, all.clone()),
            (
                Step::TrackScopes,
                self.by_scope_type(|entry| entry.scopes.as_ref().map(|call| &call.scope_type)),
            ),
            (Step::TrackUsers, all.clone()),
            (
                Step::TrackMembers,
                self.by_scope_type(|entry| entry.members.as_ref().map(|call| &call.scope_type)),
            ),
            (Step::Protect, by_place),
            (Step::ProtectColumns, all),
        ];
        let mut steps: Vec<_> = phases
            .into_iter()
            .flat_map(|(step, entries)| entries.into_iter().map(move |entry| (step, entry)))
            .collect();
        steps.extend(
            Latest::run(|_| self.by_stored_place())?.into_iter().map(|entry| (Step::Unprotect, entry)),
        );
        Ok(steps)
    }

    /// Children first, by how they are protected now.
    fn by_stored_place(&self) -> Result<Vec<&Entry<'a>>> {
        let (ties, mut all) = (Ties::read()?, Vec::new());
        for entry in self.entries.iter().filter(|entry| entry.protect.is_none()) {
            all.extend(Self::table(entry)?.map(|table| (ties.below(table.id).len(), entry)));
        }
        all.sort_by_key(|(below, _)| *below);
        Ok(all.into_iter().map(|(_, entry)| entry).collect())
    }

    /// Returns a line for each step that is due. Looking stops at the first.
    fn walk(&self, steps: Vec<(Step, &Entry<'_>)>, pass: Pass) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for (step, entry) in steps {
            let one = || {
                let table = Self::table(entry)?;
                if !Latest::run(|_| step.is_due(self.model, entry, table.as_ref()))? {
                    return Ok(None);
                }
                if pass == Pass::Take {
                    step.take(entry, table.as_ref())?;
                }
                Ok(step.line(table.as_ref().map_or(entry.name, |table| &table.name)))
            };
            lines.extend(pg::scratch(one).map_err(|cause| entry.place.locate(cause))?);
            if pass == Pass::Look && !lines.is_empty() {
                break;
            }
        }
        Ok(lines)
    }

    fn is_in_place(&self) -> Result<bool> {
        Ok(Latest::run(|_| Ok(diff::changes(&*cache::model()?, self.model).is_empty()))?
            && self.walk([self.clearing(), self.building()?].concat(), Pass::Look)?.is_empty())
    }

    fn apply(&self) -> Result<Vec<String>> {
        admin::migrate("apply", Mode::Exclusive, |_| Ok(()))?;
        let cleared = self.walk(self.clearing(), Pass::Take)?;
        let changed = migrate::apply(self.model, false)?;
        Ok([cleared, changed, self.walk(self.building()?, Pass::Take)?].concat())
    }
}

fn warn_of_spellings(permissions: &Permissions) {
    let pair = |(name, same): &(String, _)| format!("{name} and {}", permissions.name(*same));
    if !permissions.respelled.is_empty() {
        let warning = error!(Invalid, "permissions whose names differ only in case are one permission");
        report::warn(
            &warning.detail(format!("They are: {}.", listing(permissions.respelled.iter().map(pair)))),
        );
    }
}

/// `text` is called only for the system.
pub fn apply<T: AsRef<str>>(text: impl FnOnce() -> Result<T>, dry_run: bool) -> Result<Vec<String>> {
    admin::require_system("apply")?;
    let document = Document::parse("model", text()?.as_ref())?;
    let model = Model::read(&document)?;
    warn_of_spellings(&model.permissions);
    let Some(entries) = read::section(&document)? else {
        drop(document);
        return migrate::apply(&model, dry_run);
    };
    let section = Section { model: &model, entries };
    section.declared()?;
    // A deploy that changes nothing takes no lock.
    let lines = match (section.is_in_place()?, dry_run) {
        (true, _) => Vec::new(),
        // Each step is judged by what those before it have done.
        (false, true) => snapshot::rehearse(|| section.apply())?,
        (false, false) => section.apply()?,
    };
    let declared = section.declared()?;
    if !dry_run && declared != Latest::run(|_| last())? {
        admin::migrate("apply", Mode::Exclusive, |change| notes::set(change.latest, NOTE, Some(&declared)))?;
    }
    Ok(lines)
}
