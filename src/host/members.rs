//! `track_members`.

use super::{install, require_scope_column, require_sole, require_user_column};
use crate::admin::host_table::HostTable;
use crate::admin::tracking::Members;
use crate::admin::{Change, statement};
use crate::error::{Result, error, listing, quoted};
use crate::model::Model;
use crate::model::scope::IdKind;
use crate::pg::datum::{Relation, id_kind, label_kind};
use crate::pg::{self, report, session};
use crate::store::attachments::{self, MemberTracking};

pub fn validate(model: &Model, table: &HostTable, tracking: &MemberTracking) -> Result<()> {
    require_scope_column(table, tracking.scope_column.as_deref(), model.scopes.get(&tracking.scope_type)?)?;
    require_user_column(table, &tracking.user_column)?;
    if let Some(status) = tracking.status_column.as_ref().map(|name| table.column(name)).transpose()?
        && label_kind(status.base_type) != Some(IdKind::Text)
    {
        return Err(error!(
            Invalid,
            "column {} of table {} cannot hold statuses",
            quoted(&status.name),
            table.name
        )
        .detail(format!("It is of type {}, and not text, varchar, an enum or boolean.", status.type_name)));
    }
    let role = table.column(&tracking.role_column)?;
    if role.is_enum || id_kind(role.base_type) == Some(IdKind::Text) {
        return Ok(());
    }
    Err(error!(Invalid, "column {} of table {} cannot hold role names", quoted(&role.name), table.name)
        .detail(format!("It is of type {}, and not text, varchar or an enum.", role.type_name))
        .hint("Track a view that looks the name up, or that unnests an array."))
}

/// Its tables are read as its owner, without their policies, and get triggers.
pub fn require_followable_view(members: &Members) -> Result<()> {
    let view = &members.table;
    for table in view.base_tables()? {
        if table.is_temporary || table.is_system || table.family()?.iter().any(|part| !part.is_table()) {
            return Err(error!(
                Invalid,
                "view {} cannot be followed, because not all of {} is a permanent table of the app",
                view.name,
                table.name
            ));
        }
        if !session::has_rights_of(view.owner, table.owner) {
            return Err(error!(Denied, "the owner of view {} must own table {}", view.name, table.name));
        }
    }
    members.require_keyed_joins()?;
    members.try_parts()
}

impl Change<'_> {
    pub fn track_members(&self, relation: Relation, mut tracking: MemberTracking) -> Result<bool> {
        let table = self.claim_table_or_view(relation)?;
        tracking.is_read_only |= table.is_view();
        tracking.scope_type = self.model.scopes.get(&tracking.scope_type)?.name.clone();
        validate(&self.model, &table, &tracking)?;
        let running = attachments::members_of_type(&tracking.scope_type)?;
        let present = attachments::get::<MemberTracking>(relation)?.map(|old| old.scope_type);
        require_sole(
            running.as_ref().map(|(other, _)| *other),
            &table,
            "members of",
            &tracking.scope_type,
            present,
        )?;
        let (is_running, is_restart) = (running.is_some(), self.is_restart(&tracking.scope_type, running)?);
        let members = Members { table, tracking };
        if members.table.is_view() {
            require_followable_view(&members)?;
            members.table.base_tables()?.iter().try_for_each(|table| self.claim(table.id).map(drop))?;
        }
        let changed = self.track(&members)?;
        if members.table.is_view() {
            install::reinstall_all(
                self.latest,
                members.table.base_tables()?.iter().map(|table| table.id).collect(),
            )?;
        }
        install::follow_views(self.latest)?;
        members.settle_invitations(self, &members.invitation_differences(&self.model)?)?;
        let has_adopted = !is_running && !is_restart && self.write_bindings_into(&members)?;
        let differing = members.differences(&self.model)?;
        let reconcile = || members.reconcile_all(self, &differing);
        if is_restart { statement::despite_minimums(reconcile) } else { reconcile() }?;
        let removed = differing.iter().filter(|(_, (roles, _))| roles.is_empty());
        let removed = listing(removed.map(|((scope, user), _)| format!("{user} at {scope}")));
        if !removed.is_empty() {
            let warning =
                error!(State, "removed the members who have no row in {}: {removed}", members.table.name);
            report::warn(
                &warning.hint("rbac.doctor lists any scope that this leaves without its min_holders."),
            );
        }
        Ok(changed || has_adopted || !differing.is_empty())
    }

    /// The first tracking loses nothing: a member who has only bindings gets rows for them.
    fn write_bindings_into(&self, members: &Members) -> Result<bool> {
        let differing = members.differences(&self.model)?;
        differing
            .values()
            .flat_map(|(_, bound)| bound)
            .try_for_each(|binding| members.require_expressible(binding))?;
        for ((scope, user), (_, bound)) in differing.iter().filter(|(_, (roles, _))| roles.is_empty()) {
            pg::scratch(|| members.write_change(self, (scope, user), &[], bound))?;
        }
        Ok(!differing.is_empty())
    }
}
