//! The text of the policies and triggers that a table's settings call for.

use std::collections::BTreeSet;

use super::guards;
use crate::admin::host_table::{self, HostTable};
use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::spi::{identifier, literal};
use crate::store::attachments::{MemberTracking, Protection, SYSTEM_ONLY, ScopeTracking, UserTracking};

/// jsonb_build_object takes at most 100 arguments.
pub const MOST_LABEL_COLUMNS: usize = 50;

pub struct Policy {
    pub name: &'static str,
    pub command: &'static str,
    pub using: Option<String>,
    pub check: Option<String>,
}

pub const POLICY_NAMES: [&str; 4] = ["rbac_select", "rbac_insert", "rbac_update", "rbac_delete"];

/// Whether a policy or a trigger of this name is one that we write.
pub fn is_our_name(name: &str) -> bool {
    const TRIGGERS: [&str; 5] =
        ["rbac_scopes", "rbac_members", "rbac_users", "rbac_statement", "rbac_new_row"];
    POLICY_NAMES.contains(&name)
        || TRIGGERS.contains(&name.trim_end_matches("_truncate"))
        || guards::is_name(name)
}

/// The tables with a policy that calls one of our functions: the protected ones, and those protected by hand.
pub fn tables_with_checks() -> Result<Vec<Relation>> {
    const TABLES: &str = "
        SELECT DISTINCT polrelid FROM pg_proc p
        JOIN pg_depend d ON (refclassid, refobjid, classid) = ('pg_proc'::regclass, p.oid, 'pg_policy'::regclass)
        JOIN pg_policy ON pg_policy.oid = objid
        WHERE pronamespace = 'rbac'::regnamespace";
    Ok(host_table::sql(TABLES, &[])?.iter().map(|row| Relation(row.oid(0))).collect())
}

pub struct Trigger {
    pub name: String,
    /// Such as `AFTER INSERT`.
    pub events: &'static str,
    /// PostgreSQL copies a row trigger to partitions by itself.
    pub for_each_row: bool,
    pub action: String,
}

impl Policy {
    pub fn sql(&self, table: &HostTable) -> String {
        let using = self.using.as_ref().map_or(String::new(), |using| format!(" USING ({using})"));
        let check = self.check.as_ref().map_or(String::new(), |check| format!(" WITH CHECK ({check})"));
        format!("CREATE POLICY {} ON {} FOR {}{using}{check};", self.name, table.name, self.command)
    }
}

impl Trigger {
    fn new(name: &str, events: &'static str, for_each_row: bool, function: &str) -> Self {
        Self {
            name: name.to_owned(),
            events,
            for_each_row,
            action: format!("EXECUTE FUNCTION rbac_internal.{function}()"),
        }
    }

    pub fn sql(&self, table: &HostTable) -> String {
        let (name, level) = (identifier(&self.name), if self.for_each_row { "ROW" } else { "STATEMENT" });
        format!("CREATE TRIGGER {name} {} ON {} FOR EACH {level} {};", self.events, table.name, self.action)
    }
}

/// All the settings that govern one table.
pub struct Blueprint<'a> {
    pub table: &'a HostTable,
    pub protection: Option<Protection>,
    pub scopes: Option<ScopeTracking>,
    pub members: Option<MemberTracking>,
    pub users: Option<UserTracking>,
}

impl Protection {
    /// `row` is empty in a policy, and `OLD.` or `NEW.` in a trigger.
    fn labels(&self, row: &str) -> Option<String> {
        let pairs = self
            .label_columns
            .iter()
            .map(|(key, column)| format!("{}, {row}{}", literal(key), identifier(column)));
        let named = format!("jsonb_build_object({})", pairs.collect::<Vec<_>>().join(", "));
        match (self.labels_column.as_deref().map(identifier), self.label_columns.is_empty()) {
            (None, true) => None,
            (None, false) => Some(named),
            (Some(column), true) => Some(format!("{row}{column}")),
            // The named columns come last, so the jsonb column cannot stand in for one of them.
            (Some(column), false) => {
                Some(format!("COALESCE(NULLIF({row}{column}, 'null'), '{{}}') || {named}"))
            }
        }
    }

    pub fn check(&self, permission: &str, row: &str) -> String {
        if permission == SYSTEM_ONLY {
            let is_system = "rbac.whoami() ->> 'kind' = 'system'";
            return if row.is_empty() {
                format!("(SELECT {is_system} AS can)")
            } else {
                format!("({is_system})")
            };
        }
        let (permission, kind) = (literal(permission), literal(&self.scope_type));
        match (self.scope_column.as_deref().map(identifier), self.labels(row)) {
            (Some(id), Some(labels)) => format!("rbac.can_in({permission}, {kind}, {row}{id}, {labels})"),
            (Some(id), None) => format!("rbac.can_in({permission}, {kind}, {row}{id})"),
            (None, Some(labels)) => format!("rbac.can_globally({permission}, {labels})"),
            (None, None) if row.is_empty() => format!("(SELECT rbac.can({permission}) AS can)"),
            (None, None) => format!("rbac.can({permission})"),
        }
    }

    /// Every permission that lets a user change some column.
    pub fn update_permissions(&self) -> BTreeSet<&String> {
        self.commands.update.iter().chain(self.guarded.values()).collect()
    }
}

impl ScopeTracking {
    fn parent_sql(&self) -> String {
        let parents = self.parents.iter().map(|parent| match &parent.scope_type {
            Some(kind) => format!("{} || {}::text", literal(&format!("{kind}/")), identifier(&parent.column)),
            None => format!("{}::text", identifier(&parent.column)),
        });
        match parents.collect::<Vec<_>>().join(", ") {
            none if none.is_empty() => "'global'".to_owned(),
            parents => format!("COALESCE({parents}, 'global')"),
        }
    }
}

impl<'a> Blueprint<'a> {
    pub fn of(table: &'a HostTable) -> Result<Self> {
        Ok(Self {
            table,
            protection: host_table::governing(table.id)?.map(|(_, settings)| settings),
            scopes: host_table::governing(table.id)?.map(|(_, settings)| settings),
            members: host_table::governing(table.id)?.map(|(_, settings)| settings),
            users: host_table::governing(table.id)?.map(|(_, settings)| settings),
        })
    }

    pub fn is_tracked(&self) -> bool {
        self.scopes.is_some() || self.members.is_some() || self.users.is_some()
    }

    /// A table that has lost a column which its protection needs gets no policy, and so is closed.
    pub fn usable_protection(&self) -> Option<&Protection> {
        self.protection.as_ref().filter(|protection| self.table.lost_column(*protection).is_none())
    }

    /// The tracking, if each row is the very scope that it is protected by. That scope is not there yet while the
    /// row is being inserted.
    pub fn own_scope(&self) -> Option<&ScopeTracking> {
        let (protection, tracking) = self.usable_protection().zip(self.scopes.as_ref())?;
        let is_same = protection.scope_type == tracking.scope_type
            && protection.scope_column.as_ref() == Some(&tracking.id_column);
        (is_same && self.table.lost_column(tracking).is_none()).then_some(tracking)
    }

    pub fn policies(&self) -> Vec<Policy> {
        let Some(protection) = self.usable_protection() else { return Vec::new() };
        let commands = &protection.commands;
        let stored_or_new = |permission: &String| match self.own_scope().filter(|_| permission != SYSTEM_ONLY)
        {
            Some(tracking) => {
                let (kind, id) = (literal(&tracking.scope_type), identifier(&tracking.id_column));
                let labels = protection.labels("").unwrap_or("NULL".to_owned());
                format!(
                    "rbac.can_in_tracked({}, {kind}, {id}, {labels}, {}, ctid)",
                    literal(permission),
                    tracking.parent_sql()
                )
            }
            None => protection.check(permission, ""),
        };
        let insert = match self.own_scope() {
            Some(own) if protection.insert_is_default => {
                Some(format!("rbac.can_create({}, {})", literal(&own.scope_type), own.parent_sql()))
            }
            _ => commands.insert.as_ref().map(stored_or_new),
        };
        let update =
            protection.update_permissions().into_iter().map(|permission| protection.check(permission, ""));
        let update = update.reduce(|a, b| format!("{a} OR {b}"));
        let delete = commands.delete.as_ref().map(|permission| protection.check(permission, ""));
        let clauses = [
            ("SELECT", commands.select.as_ref().map(stored_or_new), None),
            ("INSERT", None, insert),
            ("UPDATE", update.clone(), update),
            ("DELETE", delete, None),
        ];
        let policies = POLICY_NAMES.into_iter().zip(clauses).map(|(name, (command, using, check))| Policy {
            name,
            command,
            using,
            check,
        });
        policies.filter(|policy| policy.using.is_some() || policy.check.is_some()).collect()
    }

    pub fn triggers(&self) -> Vec<Trigger> {
        let mut triggers = Vec::new();
        let tracked = [
            ("scopes", self.scopes.is_some()),
            ("members", self.members.is_some()),
            ("users", self.users.is_some()),
        ];
        for (kind, _) in tracked.into_iter().filter(|(_, is_tracked)| *is_tracked) {
            let function = format!("follow_{kind}");
            triggers.push(Trigger::new(
                &format!("rbac_{kind}"),
                "AFTER INSERT OR UPDATE OR DELETE",
                true,
                &function,
            ));
            let timing = if kind == "users" { "BEFORE TRUNCATE" } else { "AFTER TRUNCATE" };
            triggers.push(Trigger::new(&format!("rbac_{kind}_truncate"), timing, false, &function));
        }
        if !triggers.is_empty() {
            triggers.push(Trigger::new(
                "rbac_statement",
                "BEFORE INSERT OR UPDATE OR DELETE",
                false,
                "begin_statement",
            ));
        }
        if self.own_scope().is_some() {
            triggers.push(Trigger::new("rbac_new_row", "BEFORE INSERT", true, "mark_new_row"));
        }
        triggers.extend(self.usable_protection().into_iter().flat_map(guards::for_columns));
        triggers.extend(guards::for_moves(self));
        triggers
    }
}
