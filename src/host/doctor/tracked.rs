//! Findings about tracked tables.

use super::{ERROR, Examination, WARNING, call};
use crate::admin::ended::{self, Ended};
use crate::admin::host_table::sql;
use crate::admin::tracking::{Members, Scopes, Tracked, Users};
use crate::cache::tree;
use crate::error::{Result, listing, quoted};
use crate::model::scope::Scope;
use crate::pg::spi::literal;
use crate::store::attachments::{self, DROPPED, MemberTracking, ScopeTracking, Settings, UserTracking};
use crate::store::catalog::Rel;
use crate::store::records::{AuditEntry, Binding};
use crate::store::rows;

fn drop_scopes(scopes: &[Scope]) -> String {
    let names: Vec<String> = scopes.iter().map(|scope| literal(scope.as_str())).collect();
    format!(
        "SELECT rbac.drop_scope(scope) FROM rbac.scopes WHERE scope IN ({}) ORDER BY depth DESC;",
        names.join(", ")
    )
}

impl Examination<'_> {
    /// Examines what all tracked tables have in common. Returns whether the table's rows can be read.
    fn tracked<S: Settings>(&mut self, tracked: &Tracked<S>, again: &str) -> Result<bool> {
        const IS_UNLOGGED: &str = "SELECT FROM pg_class WHERE oid = $1 AND relpersistence = 'u'";
        let table = &tracked.table;
        if let Some(column) = tracked.lost_column() {
            let column = quoted(column.trim_end_matches(DROPPED));
            let problem =
                format!("its tracked column {column} was dropped or renamed, so it cannot be written to");
            self.find(
                ERROR,
                table,
                problem,
                &format!("{} -- name the present columns, or call rbac.untrack", again.replace(DROPPED, "")),
            );
            return Ok(false);
        }
        let kind = if table.is_view() { "view" } else { S::KIND };
        for member in table.base_families()? {
            if member.is_table() {
                self.triggers(&member, &|name| name.contains(kind), again)?;
            }
            if !sql(IS_UNLOGGED, &[&member.id.0])?.is_empty() {
                let problem = "it is unlogged, so a crash would empty it and leave what its rows gave";
                self.find(
                    WARNING,
                    &member,
                    problem.to_owned(),
                    &format!("ALTER TABLE {} SET LOGGED;", member.name),
                );
            }
        }
        Ok(true)
    }

    pub(super) fn tracked_tables(&mut self) -> Result<()> {
        for scopes in Scopes::all()? {
            let again = track_scopes_again(&scopes);
            if self.tracked(&scopes, &again)? {
                self.scope_rows(&scopes, &again)?;
            }
        }
        for members in Members::all()? {
            let MemberTracking {
                user_column,
                role_column,
                scope_type,
                scope_column,
                status_column,
                is_read_only,
            } = &members.tracking;
            let mut arguments = vec![
                Some(user_column.as_str()),
                Some(role_column),
                Some(scope_type),
                scope_column.as_deref(),
            ];
            if status_column.is_some() || *is_read_only {
                arguments
                    .extend([status_column.as_deref(), Some(if *is_read_only { "false" } else { "true" })]);
            }
            let again = call("track_members", &members.table, &arguments);
            let differing =
                if self.tracked(&members, &again)? { members.differences(self.model)? } else { continue };
            if !differing.is_empty() {
                let who = listing(differing.keys().map(|(scope, user)| format!("{user} at {scope}")));
                self.find(ERROR, &members.table, format!("its rows and the bindings differ ({who})"), &again);
            }
        }
        for users in Users::all()? {
            self.tracked(&users, &call("track_users", &users.table, &[Some(&users.tracking.id_column)]))?;
        }
        for ended in ended::all(UserTracking::KIND)? {
            self.users_left_by(&ended)?;
        }
        for ended in ended::all(ScopeTracking::KIND)?.iter().filter(|ended| ended.was_dropped) {
            self.scopes_left_by(ended)?;
        }
        ended::all(MemberTracking::KIND)?
            .iter()
            .filter(|ended| ended.was_dropped)
            .try_for_each(|ended| self.bindings_left_by(ended))
    }

    fn scope_rows(&mut self, scopes: &Scopes, again: &str) -> Result<()> {
        let places = scopes.places(self.model)?;
        let (misplaced, rowless) = (scopes.misplaced(&places)?, scopes.rowless(self.model, &places)?);
        if !misplaced.is_empty() {
            let problem =
                format!("some rows have no scope, or one under another parent ({})", listing(misplaced));
            self.find(ERROR, &scopes.table, problem, again);
        }
        let mismarked = scopes.mismarked(self.model)?;
        if !mismarked.is_empty() {
            let problem = format!(
                "some scopes are not private or public as their rows say ({})",
                listing(mismarked.iter().map(|(scope, _)| scope))
            );
            self.find(ERROR, &scopes.table, problem, again);
        }
        if !rowless.is_empty() {
            let problem = format!("some scopes have no row, and keep their bindings ({})", listing(&rowless));
            self.find(WARNING, &scopes.table, problem, &drop_scopes(&rowless));
        }
        Ok(())
    }

    fn left_by(&mut self, ended: &Ended, what: &str, fix: &str) {
        let problem = format!("it is gone, or has lost its tracking, and these {what}");
        let fix = format!("{fix} -- or call rbac.track_{} on the table that takes its place", ended.kind);
        self.findings.push((WARNING.to_owned(), format!("table {}", ended.table), problem, fix));
    }

    fn scopes_left_by(&mut self, ended: &Ended) -> Result<()> {
        let is_tracked = attachments::scopes_of_type(&ended.subject)?.is_some();
        let Some(kind) = self.model.scopes.find(&ended.subject).filter(|_| !is_tracked) else {
            return Ok(());
        };
        let mut left = Vec::new();
        for scope in tree::of_type(kind)? {
            let is_made_since = |entry: &AuditEntry| entry.action == "create_scope" && entry.at.0 > ended.at;
            if crate::pg::scratch(|| rows::filter(Rel::AuditByScope, &[&scope], is_made_since))?.is_empty() {
                left.push(scope);
            }
        }
        if !left.is_empty() {
            self.left_by(
                ended,
                &format!("scopes are left, with their bindings ({})", listing(&left)),
                &drop_scopes(&left),
            );
        }
        Ok(())
    }

    fn users_left_by(&mut self, ended: &Ended) -> Result<()> {
        const IS_ONLY_UNTRACKED: &str = "
            SELECT FROM pg_class c WHERE oid = to_regclass($1)
            AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = 'rbac_users')";
        if !ended.was_dropped && !sql(IS_ONLY_UNTRACKED, &[&ended.table])?.is_empty() {
            return Ok(());
        }
        let mut left = Users::strangers()?;
        left.retain(|user| ended.strangers.as_ref().is_some_and(|strangers| !strangers.contains(user)));
        if !left.is_empty() {
            let users: Vec<String> = left.iter().map(|user| literal(user)).collect();
            let fix = format!(
                "SELECT rbac.remove_member(id, 'global') FROM unnest(ARRAY[{}]) id;",
                users.join(", ")
            );
            self.left_by(ended, &format!("users hold something and have no row ({})", listing(&left)), &fix);
        }
        Ok(())
    }

    fn bindings_left_by(&mut self, ended: &Ended) -> Result<()> {
        if attachments::members_of_type(&ended.subject)?.is_some() {
            return Ok(());
        }
        let left = rows::filter(Rel::BindingsKey, &[], |binding: &Binding| {
            binding.fits_a_row()
                && binding.scope.type_name() == ended.subject
                && binding.created_at.0 <= ended.at
        })?;
        if left.is_empty() {
            return Ok(());
        }
        let row = |binding: &Binding| {
            format!("({})", [&binding.holder, &binding.role, binding.scope.as_str()].map(literal).join(", "))
        };
        // The last holders of a role with a minimum cannot go, and must not hold up the others.
        let has_minimum = |binding: &&Binding| {
            self.model.roles.values().any(|role| role.min_holders.is_some() && role.name == binding.role)
        };
        let (needed, spare): (Vec<_>, Vec<_>) = left.iter().partition(has_minimum);
        let revoked = if spare.is_empty() { needed } else { spare };
        // The join passes over those whose scope another fix has dropped.
        let fix = format!(
            "SELECT rbac.revoke_role(user_id, role, scope) FROM rbac.bindings NATURAL JOIN (VALUES {}) left_over(user_id, role, scope);",
            revoked.into_iter().map(row).collect::<Vec<_>>().join(", ")
        );
        let who = listing(left.iter().map(|binding| format!("{} at {}", binding.holder, binding.scope)));
        self.left_by(ended, &format!("bindings are left ({who})"), &fix);
        Ok(())
    }
}

fn track_scopes_again(scopes: &Scopes) -> String {
    let tracking = &scopes.tracking;
    let parent = |at: usize| tracking.parents.get(at).map(|parent| parent.column.as_str());
    let arguments = [Some(&*tracking.scope_type), Some(&tracking.id_column), parent(0), parent(1)];
    call(
        "track_scopes",
        &scopes.table,
        &Vec::from_iter(arguments.into_iter().chain(tracking.private_column.as_deref().map(Some))),
    )
}
