//! Findings about tracked tables.

use std::collections::BTreeSet;

use super::{ERROR, Examination, WARNING, call};
use crate::admin::mirror::Members;
use crate::error::{Result, listing};
use crate::host::scopes::Scopes;
use crate::pg::spi::literal;
use crate::store::attachments::{self, MemberTracking, ScopeTracking, UserTracking};
use crate::store::host_table::HostTable;
use crate::store::tree;

impl Examination<'_> {
    fn tracking_triggers(&mut self, table: &HostTable, kind: &str, again: &str) -> Result<()> {
        let family = table.family()?;
        family
            .iter()
            .filter(|member| member.is_table())
            .try_for_each(|member| self.triggers(member, &|name| name.contains(kind), again))
    }

    pub(super) fn tracked_tables(&mut self) -> Result<()> {
        for (id, tracking) in attachments::all::<ScopeTracking>()? {
            let scopes = Scopes { table: HostTable::get(id)?, tracking };
            let again = track_scopes_again(&scopes);
            self.tracking_triggers(&scopes.table, "scopes", &again)?;
            self.scope_rows(&scopes, &again)?;
        }
        for (id, tracking) in attachments::all::<MemberTracking>()? {
            let members = Members { table: HostTable::get(id)?, tracking };
            let MemberTracking { user_column, role_column, scope_type, scope_column } = &members.tracking;
            let again = call(
                "track_members",
                &members.table,
                &[Some(user_column), Some(role_column), Some(scope_type), scope_column.as_deref()],
            );
            self.tracking_triggers(&members.table, "members", &again)?;
            let differing = members.compare(self.model)?;
            if !differing.is_empty() {
                let who = listing(differing.keys().map(|(scope, user)| format!("{user} at {scope}")));
                self.find(ERROR, &members.table, format!("its rows and the bindings differ ({who})"), &again);
            }
        }
        for (id, tracking) in attachments::all::<UserTracking>()? {
            let table = HostTable::get(id)?;
            self.tracking_triggers(
                &table,
                "users",
                &call("track_users", &table, &[Some(&tracking.id_column)]),
            )?;
        }
        Ok(())
    }

    fn scope_rows(&mut self, scopes: &Scopes, again: &str) -> Result<()> {
        let places = scopes.all(self.model)?;
        let mut astray = BTreeSet::new();
        for (scope, parent) in &places {
            if tree::chain(scope)?
                .and_then(|chain| chain.parent())
                .is_none_or(|above| above.scope() != parent)
            {
                astray.insert(scope);
            }
        }
        if !astray.is_empty() {
            self.find(
                ERROR,
                &scopes.table,
                format!("some rows have no scope, or one under another parent ({})", listing(astray)),
                again,
            );
        }
        let rowless = scopes.rowless(self.model)?;
        if !rowless.is_empty() {
            let names: Vec<String> = rowless.iter().map(|scope| literal(scope.as_str())).collect();
            let fix = format!(
                "SELECT rbac.drop_scope(scope) FROM rbac.scopes WHERE scope IN ({}) ORDER BY depth DESC;",
                names.join(", ")
            );
            self.find(
                WARNING,
                &scopes.table,
                format!("some scopes have no row, and keep their bindings ({})", listing(&rowless)),
                &fix,
            );
        }
        Ok(())
    }
}

fn track_scopes_again(scopes: &Scopes) -> String {
    let tracking = &scopes.tracking;
    let parent = |at: usize| tracking.parents.get(at).map(|parent| parent.column.as_str());
    call(
        "track_scopes",
        &scopes.table,
        &[Some(&tracking.scope_type), Some(&tracking.id_column), parent(0), parent(1)],
    )
}
