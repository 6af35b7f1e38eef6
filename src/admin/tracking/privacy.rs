//! Making scopes private as a column of their table says.

use super::Scopes;
use crate::admin::{self, Change};
use crate::cache::tree;
use crate::error::Result;
use crate::identity::Identity;
use crate::model::Model;
use crate::model::scope::{Mark, Scope};
use crate::pg;
use crate::pg::snapshot::Latest;
use crate::store::attachments;

const ACTION: &str = "set_private";

/// For a scope that is being made.
pub fn is_private_by_row(scope: &Scope) -> Result<bool> {
    let tracked =
        attachments::scopes_of_type(scope.type_name())?.filter(|(_, it)| it.private_column.is_some());
    Ok(tracked.map(Scopes::new).transpose()?.map_or(Ok(None), |scopes| scopes.is_private(scope))?
        == Some(true))
}

fn differs(scope: &Scope, is_private: bool) -> Result<bool> {
    Ok(tree::chain(scope)?.is_some_and(|chain| chain.is(Mark::Private) != is_private))
}

impl Scopes {
    /// `None` if it has no such column, or no such row. NULL is false.
    fn is_private(&self, scope: &Scope) -> Result<Option<bool>> {
        let Some(column) = self.tracking.private_column.as_ref().filter(|_| self.lost_column().is_none())
        else {
            return Ok(None);
        };
        let condition = self.table.column(&self.tracking.id_column)?.equals(1);
        Ok(self
            .table
            .select(std::slice::from_ref(column), &condition, &[&scope.id()])?
            .pop()
            .map(|row| row.is(0)))
    }

    /// Makes a scope private or public, whichever `wanted` is, if its row says so.
    pub(super) fn follow_privacy(&self, writer: &Identity, scope: &Scope, wanted: bool) -> Result<()> {
        if self.is_private(scope)? != Some(wanted) || !Latest::run(|_| differs(scope, wanted))? {
            return Ok(());
        }
        admin::run_by(ACTION, writer, |change| change.change_privacy(scope, wanted).map(drop))
    }

    /// The scopes that are not as their rows say, each with whether it should be private.
    pub fn mismarked(&self, model: &Model) -> Result<Vec<(Scope, bool)>> {
        let (Some(column), mut found) = (&self.tracking.private_column, Vec::new()) else {
            return Ok(Vec::new());
        };
        for row in self.table.read_all(&[self.tracking.id_column.clone(), column.clone()])? {
            let Some(scope) = row.get(0).map(|id| self.scope(model, id)).transpose()? else { continue };
            found.extend(pg::scratch(|| differs(&scope, row.is(1)))?.then_some((scope, row.is(1))));
        }
        Ok(found)
    }

    /// As the system, under the exclusive model lock. `doctor` reports a scope that this leaves with no administrator.
    pub fn mark_all(&self, change: &Change<'_>, mismarked: &[(Scope, bool)]) -> Result<()> {
        let change = Change { action: ACTION, ..change.clone() };
        admin::statement::despite_minimums(|| {
            mismarked.iter().try_for_each(|(scope, is_private)| {
                pg::scratch(|| change.change_privacy(scope, *is_private)).map(drop)
            })
        })
    }
}
