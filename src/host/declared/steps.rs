//! Each thing that `apply` may have to do to a table: whether it is due, and doing it.

use std::collections::{BTreeMap, BTreeSet};

use super::read::Entry;
use super::views;
use crate::admin;
use crate::admin::host_table::HostTable;
use crate::cache;
use crate::error::Result;
use crate::host::{install, places, protect};
use crate::model::scope::GLOBAL;
use crate::model::{Model, names};
use crate::pg::datum::Relation;
use crate::store::attachments::{self, MemberTracking, Protection, SYSTEM_ONLY, ScopeTracking, UserTracking};
use crate::store::locks::Mode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// It has a tracking that it is not to keep.
    Untrack,
    /// Its protection names something that the new model lacks, and so has to name nothing while that changes.
    Close,
    MakeView,
    TrackScopes,
    TrackUsers,
    TrackMembers,
    Protect,
    ProtectColumns,
    Unprotect,
}

/// Whether the new model has this scope type as it is now.
fn is_kept(model: &Model, name: &str) -> Result<bool> {
    let old = cache::model()?;
    Ok(old
        .scopes
        .find(name)
        .zip(model.scopes.find(name))
        .is_some_and(|(old, new)| old.name == new.name && old.id == new.id))
}

fn has_stale_tracking(model: &Model, entry: &Entry<'_>, table: &HostTable) -> Result<bool> {
    let is_stale = |present: Option<String>, wanted: Option<&String>| match present {
        Some(present) => {
            Ok(wanted.is_none_or(|wanted| !names::same(&present, wanted)) || !is_kept(model, &present)?)
        }
        None => Ok(false),
    };
    let scopes = attachments::get::<ScopeTracking>(table.id)?;
    let parents = scopes.iter().flat_map(|it| &it.parents).filter_map(|parent| parent.scope_type.as_ref());
    let has_lost_parent =
        parents.map(|name| is_kept(model, name)).collect::<Result<Vec<_>>>()?.contains(&false);
    let members = attachments::get::<MemberTracking>(table.id)?;
    Ok(has_lost_parent
        || is_stale(scopes.map(|it| it.scope_type), entry.scopes.as_ref().map(|it| &it.scope_type))?
        || is_stale(members.map(|it| it.scope_type), entry.members.as_ref().map(|it| &it.scope_type))?
        || entry.users.is_none() && attachments::get::<UserTracking>(table.id)?.is_some())
}

fn is_stranded(model: &Model, protection: &Protection) -> Result<bool> {
    let commands = &protection.commands;
    let needed =
        [&commands.select, &commands.insert, &commands.update, &commands.delete].into_iter().flatten();
    let is_lost = needed
        .chain(protection.guarded.values())
        .any(|name| name != SYSTEM_ONLY && model.permissions.find(name).is_none());
    Ok(is_lost
        || protection
            .scope_columns()
            .map(|(kind, _)| is_kept(model, &kind))
            .collect::<Result<Vec<_>>>()?
            .contains(&false))
}

/// Each column whose permission is to change, with the new one.
fn column_changes(
    model: &Model,
    entry: &Entry<'_>,
    table: &HostTable,
) -> Result<BTreeMap<String, Option<String>>> {
    let present = attachments::get::<Protection>(table.id)?.unwrap_or_default().guarded;
    let mut changes: BTreeMap<_, _> = present.keys().map(|column| (column.clone(), None)).collect();
    for (column, permission) in &entry.columns {
        changes.insert(
            (*column).to_owned(),
            Some(model.permissions.name(model.permissions.get(permission)?).to_owned()),
        );
    }
    changes.retain(|column, wanted| present.get(column) != wanted.as_ref());
    Ok(changes)
}

impl Step {
    /// Whether the entry has the key for it, and then whether what is stored says the same.
    fn is_as_declared(self, model: &Model, entry: &Entry<'_>, table: &HostTable) -> Result<Option<bool>> {
        Ok(match (self, entry) {
            (Self::TrackScopes, Entry { scopes: Some(call), .. }) => {
                Some(attachments::get::<ScopeTracking>(table.id)?.is_some_and(|present| {
                    present.id_column == call.id_column
                        && present.private_column == call.private_column
                        && present.parents.iter().map(|parent| &parent.column).eq(&call.parent_columns)
                }))
            }
            (Self::TrackUsers, Entry { users: Some(wanted), .. }) => {
                Some(attachments::get(table.id)?.as_ref() == Some(wanted))
            }
            (Self::TrackMembers, Entry { members: Some(call), .. }) => {
                let scope_type = model.scopes.get(&call.scope_type)?.name.clone();
                let wanted = MemberTracking {
                    scope_type,
                    is_read_only: call.is_read_only || table.is_view(),
                    ..call.clone()
                };
                Some(attachments::get(table.id)? == Some(wanted))
            }
            (Self::Protect, Entry { protect: Some(request), .. }) => {
                let is_same = || -> Result<bool> {
                    let sorted = |all: Vec<_>| {
                        BTreeSet::from_iter(
                            all.into_iter()
                                .map(|(table, column): (Relation, String)| (table.0.to_u32(), column)),
                        )
                    };
                    Ok(attachments::get(table.id)? == Some(protect::protection(model, table, request)?)
                        && sorted(places::pointers_at(table.id)?)
                            == sorted(places::pointers_named(table, &request.referenced_by)?))
                };
                // What is wrong with it is said when the step is taken.
                Some(is_same().unwrap_or(false))
            }
            _ => None,
        })
    }

    pub fn is_due(self, model: &Model, entry: &Entry<'_>, table: Option<&HostTable>) -> Result<bool> {
        let Some(table) = table else { return Ok(self == Self::MakeView) };
        let protection = || attachments::get::<Protection>(table.id);
        match self {
            Self::Untrack => has_stale_tracking(model, entry, table),
            Self::Close => protection()?.map_or(Ok(false), |present| is_stranded(model, &present)),
            Self::MakeView => entry.query.map_or(Ok(false), |query| Ok(!views::has_query(table, query)?)),
            Self::ProtectColumns => {
                Ok(entry.protect.is_some() && !column_changes(model, entry, table)?.is_empty())
            }
            Self::Unprotect => Ok(protection()?.is_some()),
            Self::TrackScopes | Self::TrackUsers | Self::TrackMembers | Self::Protect => {
                match self.is_as_declared(model, entry, table)? {
                    Some(is_same) => Ok(!is_same || !install::is_whole(table)?),
                    None => Ok(false),
                }
            }
        }
    }

    /// The function that it stands for, as which it is logged.
    fn action(self) -> &'static str {
        match self {
            Self::Untrack => "untrack",
            Self::MakeView => "apply",
            Self::TrackScopes => "track_scopes",
            Self::TrackUsers => "track_users",
            Self::TrackMembers => "track_members",
            Self::Close | Self::Protect => "protect",
            Self::ProtectColumns => "protect_column",
            Self::Unprotect => "unprotect",
        }
    }

    pub fn line(self, table: &str) -> Option<String> {
        match self {
            Self::Close => None,
            Self::MakeView => Some(format!("make view {table}")),
            _ => Some(format!("{} {table}", self.action())),
        }
    }

    pub fn take(self, entry: &Entry<'_>, table: Option<&HostTable>) -> Result<()> {
        admin::migrate(self.action(), Mode::Exclusive, |change| match (self, entry, table) {
            (Self::MakeView, Entry { query: Some(query), .. }, _) => {
                views::make(change.latest, entry.name, query)
            }
            (Self::Untrack, _, Some(table)) => change.untrack(table.id).map(drop),
            (Self::Close, _, Some(table)) => {
                let Protection { resource, label_columns, is_pointed_to, pointers, .. } =
                    attachments::get(table.id)?.unwrap_or_default();
                let closed = Protection {
                    resource,
                    scope_type: GLOBAL.to_owned(),
                    label_columns,
                    is_pointed_to,
                    pointers,
                    ..Protection::default()
                };
                change.attach(&change.claim(table.id)?, Some(&closed)).map(drop)
            }
            (Self::TrackScopes, Entry { scopes: Some(call), .. }, Some(table)) => {
                let parents: Vec<_> = call.parent_columns.iter().map(String::as_str).collect();
                change
                    .track_scopes(
                        table.id,
                        &call.scope_type,
                        &call.id_column,
                        &parents,
                        call.private_column.as_deref(),
                    )
                    .map(drop)
            }
            (Self::TrackUsers, Entry { users: Some(call), .. }, Some(table)) => {
                change.track_users(table.id, &call.id_column).map(drop)
            }
            (Self::TrackMembers, Entry { members: Some(call), .. }, Some(table)) => {
                change.track_members(table.id, call.clone()).map(drop)
            }
            (Self::Protect, Entry { protect: Some(request), .. }, Some(table)) => {
                change.protect(table.id, request).map(drop)
            }
            (Self::ProtectColumns, _, Some(table)) => {
                column_changes(&change.model, entry, table)?.iter().try_for_each(|(column, permission)| {
                    change.protect_column(table.id, column, permission.as_deref()).map(drop)
                })
            }
            (Self::Unprotect, _, Some(table)) => change.unprotect(table.id).map(drop),
            _ => Ok(()),
        })
    }
}
