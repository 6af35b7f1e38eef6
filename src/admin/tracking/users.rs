//! Removing a user everywhere when their row goes.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::expected::{self, Expected};
use super::{Follow, Members, Users, Values, Written, rescan};
use crate::admin::host_table::{self, HostTable};
use crate::admin::{self, Change};
use crate::cache::holdings;
use crate::error::{Error, Result, error, quoted};
use crate::identity::Identity;
use crate::model::names;
use crate::model::scope::{IdKind, Scope};
use crate::pg;
use crate::pg::datum::{Relation, id_kind};
use crate::pg::snapshot;
use crate::pg::snapshot::Latest;
use crate::pg::spi::Row;
use crate::store::catalog::Rel;
use crate::store::locks::Mode;
use crate::store::records::{Binding, Key, Membership, User};
use crate::store::rows;

const ACTION: &str = "track_users";

fn ids(rows: &[Row]) -> Vec<String> {
    rows.iter().filter_map(|row| row.get(0)).filter(|user| !user.is_empty()).map(str::to_owned).collect()
}

fn was_removed(user: &str) -> Result<bool> {
    Ok(Latest::run(|_| rows::get::<User>(&[&user]))?.is_some_and(|user| user.is_removed))
}

impl Change<'_> {
    /// Whether removing them would change anything.
    pub(super) fn knows(&self, user: &str) -> Result<bool> {
        Ok(self.has_invited_rows(user)? || !self.footprint(user, &Scope::global())?.is_empty())
    }
}

impl Users {
    /// An id as the app's tables print it. Only a uuid has other spellings, and only where a tracked column of user ids
    /// is of that type. A spelling that holds something already stays a user of its own.
    pub fn spelling(id: &str) -> Result<Cow<'_, str>> {
        let printed = IdKind::Uuid.read(id).map(|uuid| uuid.to_string()).filter(|printed| printed != id);
        let Some(printed) = printed.filter(|_| snapshot::is_set()) else { return Ok(id.into()) };
        let is_uuid = |table: &HostTable, name: &str| {
            table.column(name).is_ok_and(|column| id_kind(column.base_type) == Some(IdKind::Uuid))
        };
        let are_uuids = Self::all()?.iter().any(|users| is_uuid(&users.table, &users.tracking.id_column))
            || Members::all()?.iter().any(|members| is_uuid(&members.table, &members.tracking.user_column));
        let is_its_own = || {
            Ok(rows::get::<Binding>(&[&id, &false])?.is_some()
                || rows::get::<Membership>(&[&id, &false])?.is_some()
                || rows::get::<User>(&[&id])?.is_some())
        };
        Ok(if are_uuids && !is_its_own()? { printed.into() } else { id.into() })
    }

    /// A binding would make another spelling a user of its own.
    pub fn require_spelling(id: &str) -> Result<()> {
        match Self::spelling(id)? {
            Cow::Borrowed(_) => Ok(()),
            Cow::Owned(printed) => {
                Err(error!(Invalid, "user id {} has to be written as \"{printed}\"", quoted(id))
                    .detail("A tracked column of user ids is of type uuid, and prints it so."))
            }
        }
    }

    /// The ids in the tracked table, or in one of its partitions.
    pub fn ids_in(&self, table: &HostTable) -> Result<Vec<String>> {
        Ok(ids(&table.read_all(std::slice::from_ref(&self.tracking.id_column))?))
    }

    /// The same, without the tables below it.
    pub(super) fn ids_only_in(&self, table: &HostTable) -> Result<Vec<String>> {
        let column = table.column(&self.tracking.id_column)?.as_id();
        Ok(ids(&table.run(&format!("SELECT {column} FROM ONLY {}", table.name), &[])?))
    }

    /// Whether one of `tables` has a row for the user, or there are none. With `locks`, the row cannot be deleted meanwhile.
    pub fn have(tables: &[Self], user: &str, locks: bool) -> Result<bool> {
        for Self { table, tracking } in
            tables.iter().map(|users| users.require_whole().map(|()| users)).collect::<Result<Vec<_>>>()?
        {
            let column = table.column(&tracking.id_column)?;
            let condition =
                format!("{} LIMIT 1{}", column.equals(1), if locks { " FOR KEY SHARE" } else { "" });
            let could_be_id = id_kind(column.base_type)
                .is_some_and(|kind| kind.read(user).is_some_and(|id| id.to_string() == user));
            if could_be_id && !table.select(&[], &condition, &[&user])?.is_empty() {
                return Ok(true);
            }
        }
        Ok(tables.is_empty())
    }

    /// The same, but true also if this transaction may have deleted the row.
    pub fn may_have_had(tables: &[Self], user: &str) -> Result<bool> {
        for users in tables {
            if users.lost_column().is_some() || host_table::is_written(users.table.id)? {
                return Ok(true);
            }
        }
        Self::have(tables, user, false)
    }

    /// Those who hold something, and have no row in any tracked table of users.
    pub fn strangers() -> Result<BTreeSet<String>> {
        Self::strangers_to(&Self::all()?)
    }

    /// The same, for these tables only.
    pub fn strangers_to(tables: &[Self]) -> Result<BTreeSet<String>> {
        let mut users = holdings::holders()?;
        users.extend(
            rows::filter(Rel::UsersKey, &[], |row: &User| !row.is_removed)?
                .into_iter()
                .map(|row| row.user_id),
        );
        users.extend(rows::all::<Key>()?.into_iter().map(|key| key.user_id));
        for table in tables.iter().filter(|table| table.lost_column().is_none()) {
            for user in table.ids_in(&table.table)? {
                users.remove(&user);
            }
        }
        Ok(users)
    }

    /// Removes users as the system, under the exclusive model lock.
    pub fn remove_all(change: &Change<'_>, users: &[String]) -> Result<()> {
        let change = Change { action: ACTION, ..change.clone() };
        let mut possible = users.iter().filter(|user| names::opaque("user id", user).is_ok());
        possible.try_for_each(|user| pg::scratch(|| change.remove_everywhere(user)))
    }

    pub(super) fn are_ids_unique(&self) -> Result<bool> {
        let spans_every_row = self.table.is_partitioned() || !self.table.has_children;
        Ok(spans_every_row && self.table.column(&self.tracking.id_column)?.is_unique)
    }

    pub(super) fn id_changed(&self, user: &str) -> Error {
        error!(Invalid, "the id of user {} cannot change", quoted(user)).detail(format!(
            "Table {} is under rbac.track_users, and bindings name a user by their id.",
            self.table.name
        ))
    }
}

impl Follow for Users {
    /// This trigger fires before the rows go.
    fn truncate(&self, part: Relation) -> Result<()> {
        rescan::truncating_users(self, part)
    }

    fn follow(&self, row: &Written) -> Result<()> {
        let (table, column) = (&self.table, &self.tracking.id_column);
        let id = |values: &Option<Values>| values.as_ref()?.first()?.clone().filter(|user| !user.is_empty());
        let is_known =
            |user: &str| admin::run_as(ACTION, Identity::System, Mode::Shared, |change| change.knows(user));
        match (id(&row.old), id(&row.new)) {
            (Some(old), Some(_)) => self.refuse_new_ids(&[old]),
            (Some(old), None)
                if (table.has_children || !self.are_ids_unique()?) && table.has_row(column, &old)? =>
            {
                expected::add(table.id, &old, Expected::Insert);
                Ok(())
            }
            (Some(old), None) if row.has_changed_partition => self.refuse_new_ids(&[old]),
            (Some(old), None) if is_known(&old)? => {
                expected::take(table.id, &old, Expected::Insert);
                admin::run_by(ACTION, &row.writer, |change| change.after_deletion().remove_everywhere(&old))
            }
            (Some(old), None) if names::opaque("user id", &old).is_ok() => {
                admin::run_as(ACTION, Identity::System, Mode::Shared, |change| {
                    change.expire_invited_rows(&old, &Scope::global())?;
                    change.mark_removed(&old)
                })
            }
            (None, Some(new))
                if !expected::take(table.id, &new, Expected::Insert)
                    && was_removed(&new)?
                    && (row.is_current || table.has_row(column, &new)?) =>
            {
                admin::run_as(ACTION, Identity::System, Mode::Shared, |change| change.welcome(&new))
            }
            _ => Ok(()),
        }
    }
}
