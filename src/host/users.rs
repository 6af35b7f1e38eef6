//! Removing a user everywhere when their row is deleted.

use std::rc::Rc;

use super::{expected, require_user_column, settings_for};
use crate::admin::{self, Change};
use crate::error::{Result, error, quoted};
use crate::model::scope::Scope;
use crate::pg::datum::Relation;
use crate::pg::row::Row;
use crate::pg::snapshot::Latest;
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::UserTracking;
use crate::store::host_table::HostTable;
use crate::store::identity::Identity;
use crate::store::locks::Mode;
use crate::store::records::User;
use crate::store::rows;

const ACTION: &str = "track_users";

/// Whether removing them would change anything.
fn is_known(user: &str) -> Result<bool> {
    admin::run_as(ACTION, Identity::System, Mode::Shared, |change| {
        Ok(!change.footprint(user, &Scope::global())?.is_empty())
    })
}

fn was_removed(user: &str) -> Result<bool> {
    Ok(Latest::run(|_| rows::get::<User>(&[&user]))?.is_some_and(|user| user.is_removed))
}

pub fn follow(trigger: &Trigger<'_>) -> Result<()> {
    let users = trigger.once_per_statement(|| settings_for(trigger).map(Rc::new))?;
    let (table, UserTracking { id_column: column }) = &*users;
    if trigger.event() == Event::Truncate {
        let doomed = HostTable::get(trigger.table())?.read_all(std::slice::from_ref(column))?;
        let mut doomed = doomed.iter().filter_map(|row| row.get(0)).filter(|user| !user.is_empty());
        return admin::migrate(ACTION, Mode::Exclusive, |change| {
            doomed.try_for_each(|user| change.remove_everywhere(user))
        });
    }
    let id = |row: Option<Row<'_>>| {
        Ok(row.map(|row| row.printed(column)).transpose()?.flatten().filter(|user| !user.is_empty()))
    };
    match (id(trigger.old())?, id(trigger.new_row())?) {
        (Some(old), Some(new)) if old != new && is_known(&old)? => {
            Err(error!(Invalid, "the id of user {} cannot change", quoted(&old)).detail(format!(
                "Table {} is under rbac.track_users, and bindings name a user by their id.",
                table.name
            )))
        }
        (Some(old), None) if table.is_partitioned() && table.has_row(column, &old)? => {
            expected::add(table.id, &old);
            Ok(())
        }
        (Some(old), None) if is_known(&old)? => admin::run(ACTION, |change| change.remove_everywhere(&old)),
        (None, Some(new)) if !expected::take(table.id, &new) && was_removed(&new)? => {
            admin::run_as(ACTION, Identity::System, Mode::Shared, |change| change.welcome(&new))
        }
        _ => Ok(()),
    }
}

impl Change<'_> {
    pub fn track_users(&self, relation: Relation, id_column: &str) -> Result<bool> {
        let table = self.claim(relation)?;
        require_user_column(&table, id_column)?;
        Ok(self.attach(&table, Some(&UserTracking { id_column: id_column.to_owned() }))?.0)
    }
}
