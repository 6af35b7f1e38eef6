//! `track_users`.

use super::require_user_column;
use crate::admin::tracking::Users;
use crate::admin::{Change, ended, statement};
use crate::error::{Result, error, listing};
use crate::pg::datum::Relation;
use crate::pg::report;
use crate::store::attachments::{Settings, UserTracking};
use crate::store::catalog::Rel;
use crate::store::records::Binding;
use crate::store::rows;

impl Change<'_> {
    pub fn track_users(&self, relation: Relation, id_column: &str) -> Result<bool> {
        let users = Users {
            table: self.claim(relation)?,
            tracking: UserTracking { id_column: id_column.to_owned() },
        };
        require_user_column(&users.table, id_column)?;
        // There can be several tables of users. One takes over from its namesake or, if none is tracked, from the last.
        let mut candidates = ended::all(UserTracking::KIND)?;
        let is_alone = Users::all()?.is_empty();
        candidates.retain(|ended| is_alone || ended.subject == users.table.name);
        let changed = self.track(&users)?;
        if let Some(ended) =
            candidates.into_iter().max_by_key(|ended| (ended.subject == users.table.name, ended.at))
        {
            ended::forget(self.latest, UserTracking::KIND, &ended.subject)?;
            self.remove_deleted(&users, ended.strangers)?;
        }
        Ok(changed)
    }

    /// Removes those whose rows went while the table was not tracked. `strangers` had none before that.
    fn remove_deleted(&self, users: &Users, strangers: Option<Vec<String>>) -> Result<()> {
        let (mut rowless, name) = (Users::strangers()?, &users.table.name);
        for stranger in strangers.iter().flatten() {
            rowless.remove(stranger);
        }
        let (mut deleted, mut kept) = (Vec::new(), Vec::new());
        for user in rowless {
            let stays = strangers.is_none()
                || !rows::filter(Rel::BindingsKey, &[&user, &false], |binding: &Binding| {
                    binding.is_bootstrap
                })?
                .is_empty();
            if stays { kept.push(user) } else { deleted.push(user) }
        }
        statement::despite_minimums(|| Users::remove_all(self, &deleted))?;
        if !deleted.is_empty() {
            report::warn(&error!(
                State,
                "removed the users who no longer have a row in {name}: {}",
                listing(deleted)
            ));
        }
        if !kept.is_empty() {
            let warning =
                error!(State, "some users hold something and have no row in {name}: {}", listing(kept));
            report::warn(
                &warning
                    .hint("A new row with such an id gets what they hold. rbac.remove_member takes it away."),
            );
        }
        Ok(())
    }
}
