//! Writing changes to bindings through to a tracked membership table, which stays the one source of truth.

use std::cell::Cell;
use std::collections::BTreeMap;

use crate::error::{Result, error, quoted};
use crate::model::names::fold;
use crate::model::scope::Scope;
use crate::pg::datum::{Relation, ToSql};
use crate::store::attachments::{self, MemberTracking};
use crate::store::host_table::HostTable;
use crate::store::records::Binding;

thread_local! {
    /// The membership table whose rows and bindings are being brought into step.
    static IN_STEP: Cell<Option<Relation>> = const { Cell::new(None) };
}

/// Runs `work` without echo: neither direction reacts to the other's writes.
pub fn quietly<T>(table: Relation, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Relation>);
    impl Drop for Restore {
        fn drop(&mut self) {
            IN_STEP.set(self.0);
        }
    }
    let _restore = Restore(IN_STEP.replace(Some(table)));
    work()
}

pub fn is_quiet(table: Relation) -> bool {
    IN_STEP.get() == Some(table)
}

/// A tracked membership table.
#[derive(Clone)]
pub struct Members {
    pub table: HostTable,
    pub tracking: MemberTracking,
}

impl Members {
    /// The table that a change to a user's bindings at `scope` has to be written to, unless it came from there.
    pub fn mirroring(scope: &Scope) -> Result<Option<Self>> {
        let found = attachments::members_of_type(scope.type_name())?.filter(|(table, _)| !is_quiet(*table));
        found.map(|(table, tracking)| Ok(Self { table: HostTable::get(table)?, tracking })).transpose()
    }

    /// The rows of the scope `$1`.
    fn in_scope(&self) -> Result<String> {
        match &self.tracking.scope_column {
            Some(column) => Ok(self.table.column(column)?.equals(1)),
            None => Ok("$1 IS NOT NULL".to_owned()),
        }
    }

    /// The rows of the scope `$1` and the user `$2`.
    fn of_member(&self) -> Result<String> {
        Ok(format!("{} AND {}", self.in_scope()?, self.table.column(&self.tracking.user_column)?.equals(2)))
    }

    /// The roles in a member's rows, as spelled there, by folded name.
    pub fn roles(&self, scope: &Scope, user: &str) -> Result<BTreeMap<String, Vec<String>>> {
        let role = self.table.column(&self.tracking.role_column)?.sql();
        let query = format!("SELECT {role} FROM {} WHERE {}", self.table.name, self.of_member()?);
        let mut roles = BTreeMap::<_, Vec<_>>::new();
        for name in self.table.run(&query, &[&scope.id(), &user])?.iter().filter_map(|row| row.get(0)) {
            roles.entry(fold(name).into_owned()).or_default().push(name.to_owned());
        }
        Ok(roles)
    }

    fn write(&self, statement: &str, parameters: &[&dyn ToSql]) -> Result<()> {
        quietly(self.table.id, || self.table.run(statement, parameters)).map(drop)
    }

    /// Makes a member's rows name exactly the roles of `bindings`. A changed role keeps its row.
    pub fn make_equal(&self, scope: &Scope, user: &str, bindings: &[Binding]) -> Result<()> {
        let (table, tracking) = (&self.table, &self.tracking);
        let wanted: BTreeMap<_, _> =
            bindings.iter().map(|b| (fold(&b.role).into_owned(), b.role.as_str())).collect();
        let present = self.roles(scope, user)?;
        let mut missing = wanted.iter().filter(|(key, _)| !present.contains_key(*key)).map(|(_, name)| name);
        let (role, user_column) =
            (table.column(&tracking.role_column)?, table.column(&tracking.user_column)?);
        let rows =
            format!("{} AND {}::pg_catalog.text OPERATOR(pg_catalog.=) $3", self.of_member()?, role.sql());
        for old in
            present.iter().filter(|(key, _)| !wanted.contains_key(*key)).flat_map(|(_, spellings)| spellings)
        {
            match missing.next() {
                Some(new) => {
                    let update = format!(
                        "UPDATE {} SET {} = {} WHERE {rows}",
                        table.name,
                        role.sql(),
                        role.parameter(4)
                    );
                    self.write(&update, &[&scope.id(), &user, old, new])?;
                }
                None => self
                    .write(&format!("DELETE FROM {} WHERE {rows}", table.name), &[&scope.id(), &user, old])?,
            }
        }
        let scope_column = tracking.scope_column.as_deref().map(|name| table.column(name)).transpose()?;
        let columns = [(scope_column, 1), (Some(user_column), 2), (Some(role), 3)];
        let (names, values): (Vec<_>, Vec<_>) = columns
            .iter()
            .filter_map(|(column, at)| column.map(|column| (column.sql(), column.parameter(*at))))
            .unzip();
        let insert =
            format!("INSERT INTO {} ({}) VALUES ({})", table.name, names.join(", "), values.join(", "));
        missing.try_for_each(|new| self.write(&insert, &[&scope.id(), &user, new]))?;
        if self.roles(scope, user)?.keys().eq(wanted.keys()) {
            return Ok(());
        }
        Err(error!(Invalid, "table {} did not take the change to {} at {scope}", table.name, quoted(user))
            .hint("Spell the user id as that table prints it, and check that no trigger alters the row."))
    }

    pub fn delete_scope(&self, scope: &Scope) -> Result<()> {
        self.write(&format!("DELETE FROM {} WHERE {}", self.table.name, self.in_scope()?), &[&scope.id()])
    }

    /// An enum's labels are renamed in the type itself.
    pub fn rename_role(&self, old: &str, new: &str) -> Result<()> {
        let (name, role) = (&self.table.name, self.table.column(&self.tracking.role_column)?);
        let spellings = self.table.run(&format!("SELECT DISTINCT {} FROM {name}", role.sql()), &[])?;
        let column = role.sql();
        let update = format!(
            "UPDATE {name} SET {column} = {} WHERE {column}::pg_catalog.text OPERATOR(pg_catalog.=) $1",
            role.parameter(2)
        );
        let mut stale = spellings
            .iter()
            .filter_map(|row| row.get(0))
            .filter(|spelling| fold(spelling) == fold(old) && *spelling != new);
        stale.try_for_each(|spelling| self.write(&update, &[&spelling, &new]))
    }

    /// A row cannot say that a binding is narrowed or ends, and a binding beside the table would outlive its member.
    pub fn require_expressible(&self, binding: &Binding) -> Result<()> {
        if binding.is_full() && binding.manifest.is_none() {
            return Ok(());
        }
        Err(error!(Invalid, "the binding of {} at {} cannot be a row of {}", quoted(&binding.holder), binding.scope, self.table.name)
            .detail("A tracked membership table has no place for a resource, a selector, an expiry or a manifest's name.")
            .hint("Give such a binding to a group."))
    }
}
