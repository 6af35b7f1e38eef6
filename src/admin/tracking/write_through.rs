//! Writing a change to bindings through to a membership table, which stays the one source of truth.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use pgrx::pg_sys::BOOLOID;

use super::members::{Member, Status, Wrote};
use super::{Members, Scopes, Users};
use crate::admin::Change;
use crate::admin::host_table::sql;
use crate::error::{Result, error, listing, quoted};
use crate::identity::source::Source;
use crate::identity::{self, Identity, running};
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::pg;
use crate::pg::datum::ToSql;
use crate::pg::snapshot::Latest;
use crate::pg::spi::literal;
use crate::store::attachments::Settings;
use crate::store::records::Binding;

thread_local! {
    /// While a write-through runs: the actor of its change, and where the identity came from as it began.
    static WRITING: RefCell<Option<(Identity, Source)>> = const { RefCell::new(None) };
    /// The members whose rows a write-through has touched, directly or not, and who did.
    static ECHOES: RefCell<Vec<(Member, Identity)>> = const { RefCell::new(Vec::new()) };
    static IS_HOLDING: Cell<bool> = const { Cell::new(false) };
}

/// Who has written a row. A write-through runs as the table's owner, but on behalf of its change's actor.
pub(super) fn writer() -> Result<Identity> {
    match WRITING.with_borrow(Option::clone) {
        Some((actor, source)) if source == running::source() => Ok(actor),
        _ => identity::writer(),
    }
}

/// Puts off reconciling a member if a write-through is running, since that is only part of the way through its change.
pub(super) fn hold_echo(member: &Member, writer: &Identity) -> bool {
    let is_writing = WRITING.with_borrow(Option::is_some);
    if is_writing {
        ECHOES.with_borrow_mut(|echoes| echoes.push((member.clone(), writer.clone())));
    }
    is_writing
}

/// Runs a change, and then reconciles every member whose rows it has touched, also by a cascade or a trigger.
pub fn holding_echoes<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    struct Release;
    impl Drop for Release {
        fn drop(&mut self) {
            IS_HOLDING.set(false);
            ECHOES.take();
        }
    }
    if IS_HOLDING.replace(true) {
        return work();
    }
    let _release = Release;
    let (result, mut table) = (work()?, None::<Members>);
    while let Some(echoes) = Some(ECHOES.take()).filter(|echoes| !echoes.is_empty()) {
        for (member, writer) in echoes {
            let scope_type = member.0.type_name();
            if table.as_ref().is_none_or(|table| table.tracking.scope_type != scope_type) {
                table = Latest::run(|_| Members::of_type(scope_type))?;
            }
            pg::scratch(|| {
                table.iter().try_for_each(|table| table.reconcile(&member, &writer, &Wrote::default()))
            })?;
        }
    }
    Ok(result)
}

impl Members {
    /// The refusal of a change that would have to be written through, where nothing is.
    fn read_only(&self) -> Result<()> {
        let tables = listing(self.table.base_tables()?.into_iter().map(|table| table.name));
        Err(error!(
            Invalid,
            "the members of {} follow {}, and nothing is written through to it",
            self.tracking.scope_type,
            self.table.name
        )
        .hint(format!("Make this change by writing to: {tables}.")))
    }

    fn write(&self, change: &Change<'_>, statement: &str, parameters: &[&dyn ToSql]) -> Result<()> {
        if self.tracking.is_read_only {
            return self.read_only();
        }
        struct Restore(Option<(Identity, Source)>);
        impl Drop for Restore {
            fn drop(&mut self) {
                WRITING.set(self.0.take());
            }
        }
        let _restore = Restore(WRITING.replace(Some((change.actor.clone(), running::source()))));
        self.table.run(statement, parameters)?;
        // The table's triggers may have changed access too.
        change.latest.renew();
        Ok(())
    }

    /// Whether deleting a row would lose more than a membership: an account, a profile or a scope.
    fn holds_more_than_memberships(&self) -> Result<bool> {
        let id = self.table.id;
        if Users::governing(id)?.is_some() || Scopes::governing(id)?.is_some() {
            return Ok(true);
        }
        let (tracked, user, scope) =
            (self.tracking.columns(), &self.tracking.user_column, self.tracking.scope_column.as_deref());
        let found = sql(include_str!("more_than_memberships.sql"), &[&id.0, &tracked, user, &scope])?;
        Ok(found.first().is_some_and(|row| row.is(0)))
    }

    /// Makes the rows for which `condition` holds give nothing.
    fn withdraw(&self, change: &Change<'_>, condition: &str, parameters: &[&dyn ToSql]) -> Result<()> {
        const CAN_BE_CLEARED: &str = "
            SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
            WHERE attrelid = $1 AND attname = $2 AND NOT attnotnull AND NOT typnotnull AND attgenerated = ''";
        let (name, role) = (&self.table.name, self.table.column(&self.tracking.role_column)?);
        if self.tracking.is_read_only || !self.holds_more_than_memberships()? {
            return self.write(change, &format!("DELETE FROM {name} WHERE {condition}"), parameters);
        }
        let condition = format!("{condition} AND {} IS NOT NULL", role.sql());
        if !sql(CAN_BE_CLEARED, &[&self.table.id.0, &role.name])?.is_empty() {
            return self.write(
                change,
                &format!("UPDATE {name} SET {} = NULL WHERE {condition}", role.sql()),
                parameters,
            );
        }
        if self.table.select(&[], &condition, parameters)?.is_empty() {
            return Ok(());
        }
        Err(error!(Invalid, "cannot take a role away through table {name}")
            .detail(format!(
                "Its rows are more than memberships, so none is deleted, and column {} cannot be null.",
                quoted(&role.name)
            ))
            .hint("Use rbac.set_role, let the column be null, or delete the row yourself."))
    }

    /// Changes the rows of one member by as much as their bindings change. It writes nothing that was only in the
    /// bindings, which may be waiting to hear that a row has gone. A changed role keeps its row.
    pub fn write_change(
        &self,
        change: &Change<'_>,
        (scope, user): (&Scope, &str),
        before: &[Binding],
        after: &[Binding],
    ) -> Result<()> {
        self.require_whole()?;
        if after.is_empty() && self.leaves_to_key(change, scope, Some(user))? {
            self.written_roles(scope, user)?.keys().for_each(|role| self.leave_over(scope, user, role));
            return Ok(());
        }
        after.iter().for_each(|kept| self.give_again(scope, user, &kept.role));
        let only_in = |these: &[Binding], those: &[Binding]| -> BTreeSet<String> {
            these
                .iter()
                .filter(|one| those.iter().all(|other| other.role != one.role))
                .map(|one| one.role.clone())
                .collect()
        };
        let (gained, lost, present) =
            (only_in(after, before), only_in(before, after), self.roles(scope, user)?);
        if self.tracking.is_read_only {
            return if super::members::agree(&present, after) { Ok(()) } else { self.read_only() };
        }
        let is_own_gain =
            change.actor.user() == Some(user) && !gained.is_empty() && self.tracking.status_column.is_some();
        if is_own_gain && !self.roles_with(Status::Other, scope, user)?.is_empty() {
            return Err(error!(
                Denied,
                "permission denied to lift your own status in table {}", self.table.name
            )
            .hint("Someone who may grant roles there has to make your row active, or delete it."));
        }
        let mut missing = gained.iter().filter(|role| !present.contains_key(fold(role).as_ref()));
        let (name, role, of_member) =
            (&self.table.name, self.table.column(&self.tracking.role_column)?, self.of_member()?);
        let (with_role, active) = (self.with_role()?, self.active()?);
        let set_role = |at: usize, more: &str, rows: &str| {
            format!("UPDATE {name} SET {} = {}{more} WHERE {rows}", role.sql(), role.parameter(at))
        };
        let is_active = self.is_active()?;
        let active_with_role = format!("{with_role} AND {is_active}");
        for old in lost.iter().filter_map(|role| present.get(fold(role).as_ref())).flatten() {
            match missing.next() {
                Some(new) => {
                    self.write(change, &set_role(4, "", &active_with_role), &[&scope.id(), &user, old, new])?
                }
                None => self.withdraw(change, &with_role, &[&scope.id(), &user, old])?,
            }
        }
        // A row that gives nothing is used again, and best one that has the role already.
        let spare = format!(
            "{of_member} AND ({0} IS NULL OR {is_active} IS NOT TRUE) ORDER BY {0}::pg_catalog.text IS DISTINCT FROM $3 LIMIT 1",
            role.sql()
        );
        for new in missing {
            let has_spare_row = !self.table.select(&[], &spare, &[&scope.id(), &user, new])?.is_empty();
            let that_row = format!(
                "{of_member} AND ctid OPERATOR(pg_catalog.=) (SELECT ctid FROM {name} WHERE {spare})"
            );
            let activation =
                active.as_ref().map_or(String::new(), |(column, active)| format!(", {column} = {active}"));
            let statement = if has_spare_row {
                set_role(3, &activation, &that_row)
            } else {
                self.insert(active.as_ref())?
            };
            self.write(change, &statement, &[&scope.id(), &user, new])?;
        }
        let present = self.roles(scope, user)?;
        let is_present = |role: &String| present.contains_key(fold(role).as_ref());
        if gained.iter().all(is_present) && !lost.iter().any(is_present) {
            return Ok(());
        }
        Err(error!(Invalid, "table {name} did not take the change to {} at {scope}", quoted(user))
            .hint("Spell the user id as that table prints it, and check that no trigger alters the row."))
    }

    /// The condition that a row's status lets it give its role.
    fn is_active(&self) -> Result<String> {
        let column = self.tracking.status_column.as_ref().map(|name| self.table.column(name)).transpose()?;
        Ok(column.map_or("true".to_owned(), |column| match column.base_type {
            BOOLOID => column.sql(),
            _ => format!("(pg_catalog.lower({}::pg_catalog.text COLLATE pg_catalog.\"C\") OPERATOR(pg_catalog.=) 'active')", column.sql()),
        }))
    }

    /// The status column, and the value there that makes a row active, both as SQL.
    fn active(&self) -> Result<Option<(String, String)>> {
        const LABEL: &str =
            "SELECT enumlabel FROM pg_enum WHERE enumtypid = $1 AND lower(enumlabel) = 'active'";
        let Some(column) =
            self.tracking.status_column.as_ref().map(|name| self.table.column(name)).transpose()?
        else {
            return Ok(None);
        };
        let label = sql(LABEL, &[&column.base_type])?.pop();
        let usual = if column.base_type == BOOLOID { "true" } else { "active" };
        Ok(Some((column.sql(), literal(label.as_ref().map_or(usual, |row| row.text(0))))))
    }

    /// The statement that adds a row for the scope `$1`, the user `$2` and the role `$3`.
    fn insert(&self, active: Option<&(String, String)>) -> Result<String> {
        let (tracking, (mut names, mut values)): (_, (Vec<_>, Vec<_>)) =
            (&self.tracking, active.cloned().into_iter().unzip());
        for (column, at) in
            [tracking.scope_column.as_ref(), Some(&tracking.user_column), Some(&tracking.role_column)]
                .into_iter()
                .zip(1..)
        {
            if let Some(column) = column.map(|name| self.table.column(name)).transpose()? {
                names.push(column.sql());
                values.push(column.parameter(at));
            }
        }
        Ok(format!("INSERT INTO {} ({}) VALUES ({})", self.table.name, names.join(", "), values.join(", ")))
    }

    pub fn withdraw_scope(&self, change: &Change<'_>, scope: &Scope) -> Result<()> {
        self.require_whole()?;
        // Rows that name a scope which is gone give nothing.
        if self.tracking.is_read_only || self.leaves_to_key(change, scope, None)? {
            return Ok(());
        }
        self.withdraw(change, &self.in_scope()?, &[&scope.id()])
    }

    /// Makes a member's rows give nothing beyond `bound`.
    pub(super) fn withdraw_unbound(
        &self,
        change: &Change<'_>,
        (scope, user): (&Scope, &str),
        bound: &[Binding],
    ) -> Result<()> {
        self.require_whole()?;
        let mut roles = self.written_roles(scope, user)?;
        roles.retain(|role, _| bound.iter().all(|binding| fold(&binding.role) != *role));
        let with_role = self.with_role()?;
        roles
            .values()
            .flatten()
            .try_for_each(|role| self.withdraw(change, &with_role, &[&scope.id(), &user, role]))
    }

    /// The rows of the scope `$1` and the user `$2` that spell a role as `$3` does.
    fn with_role(&self) -> Result<String> {
        let role = self.table.column(&self.tracking.role_column)?.sql();
        Ok(format!("{} AND {role}::pg_catalog.text OPERATOR(pg_catalog.=) $3", self.of_member()?))
    }

    /// An enum's labels are renamed in the type itself.
    pub fn rename_role(&self, change: &Change<'_>, old: &str, new: &str) -> Result<()> {
        self.require_whole()?;
        let (name, role) = (&self.table.name, self.table.column(&self.tracking.role_column)?);
        let column = role.sql();
        let spellings =
            self.table.run(&format!("SELECT DISTINCT {column} FROM {}", self.table.source()?), &[])?;
        let update = format!(
            "UPDATE {name} SET {column} = {} WHERE {column}::pg_catalog.text OPERATOR(pg_catalog.=) $1",
            role.parameter(2)
        );
        let mut stale = spellings
            .iter()
            .filter_map(|row| row.get(0))
            .filter(|spelling| fold(spelling) == fold(old) && *spelling != new)
            .filter(|_| !self.tracking.is_read_only || fold(old) != fold(new));
        stale.try_for_each(|spelling| self.write(change, &update, &[&spelling, &new]))
    }

    /// A binding beside the table would outlive its member.
    pub fn require_expressible(&self, binding: &Binding) -> Result<()> {
        if binding.fits_a_row() {
            return Ok(());
        }
        Err(error!(Invalid, "the binding of {} at {} cannot be a row of {}", quoted(&binding.holder), binding.scope, self.table.name)
            .detail("A tracked membership table has no place for a resource, a selector, a start, an expiry or a manifest's name.")
            .hint("Give such a binding to a group."))
    }
}
