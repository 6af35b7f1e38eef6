//! The text of the policies and triggers that a table's settings call for.

use std::collections::BTreeSet;

use super::keys::Ties;
use super::placement::Placement;
use super::{column_guards, distributed, guards, move_guards};
use crate::admin::host_table::{self, HostTable};
use crate::admin::tracking::views;
use crate::error::Result;
use crate::pg::citus;
use crate::pg::datum::Relation;
use crate::pg::policy::{print_stored, print_written};
use crate::pg::spi::{identifier, literal};
use crate::store::attachments::{MemberTracking, Protection, SYSTEM_ONLY, ScopeTracking, UserTracking};
use crate::store::catalog;

pub struct Policy {
    pub name: &'static str,
    pub command: &'static str,
    pub using: Option<String>,
    pub check: Option<String>,
}

pub const POLICY_NAMES: [&str; 4] = ["rbac_select", "rbac_insert", "rbac_update", "rbac_delete"];

/// Whether a policy or a trigger of this name is one that we write.
pub fn is_our_name(name: &str) -> bool {
    const TRIGGERS: [&str; 6] =
        ["rbac_scopes", "rbac_members", "rbac_users", "rbac_view", "rbac_statement", "rbac_new_row"];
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
    /// A table that has lost what its protection needs has none. It gets no policy, and so is closed.
    pub placement: Option<Placement>,
    /// The protections of the tables whose rows move with this one's.
    pub carried: Vec<Protection>,
    /// The columns by which other tables' rows are tied to this one's.
    pub keys: BTreeSet<String>,
    pub scopes: Option<ScopeTracking>,
    pub members: Option<MemberTracking>,
    pub users: Option<UserTracking>,
    /// The scope types whose members follow a view over it.
    pub viewed_for: Vec<String>,
    /// Whether Citus keeps its rows in shards, and by which column.
    pub is_sharded: bool,
    pub sharded_by: Option<String>,
}

impl Protection {
    pub fn is_judged_at_commit(&self) -> bool {
        self.is_pointed_to && self.commands.insert.as_ref().is_some_and(|insert| insert != SYSTEM_ONLY)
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
        let (mut placement, mut carried, protection) = (None, Vec::new(), host_table::governing(table.id)?);
        let mut keys = BTreeSet::new();
        if let Some((governor, protection)) = &protection {
            placement = Placement::of(table, *governor, protection)?;
            let ties = Ties::read()?;
            carried = guards::carried_by(&ties, *governor)?;
            keys.extend(
                ties.leading_to(*governor).into_iter().flat_map(|tie| tie.key.pairs).map(|pair| pair.theirs),
            );
        }
        let is_sharded = citus::manages(table.id.0);
        Ok(Self {
            table,
            is_sharded,
            sharded_by: if is_sharded { distributed::key_column(table)? } else { None },
            placement,
            carried,
            keys,
            viewed_for: BTreeSet::from_iter(
                views::reading(table.id)?.into_iter().map(|view| view.tracking.scope_type),
            )
            .into_iter()
            .collect(),
            protection: protection.map(|(_, settings)| settings),
            scopes: host_table::governing(table.id)?.map(|(_, settings)| settings),
            members: host_table::governing(table.id)?.map(|(_, settings)| settings),
            users: host_table::governing(table.id)?.map(|(_, settings)| settings),
        })
    }

    pub fn is_tracked(&self) -> bool {
        self.scopes.is_some() || self.members.is_some() || self.users.is_some() || !self.viewed_for.is_empty()
    }

    pub fn usable_protection(&self) -> Option<&Protection> {
        self.placement.as_ref().map(|placement| &placement.protection)
    }

    pub fn lacks_a_key(&self) -> bool {
        self.placement.is_none()
            && self.protection.as_ref().is_some_and(|it| self.table.lost_column(it).is_none())
    }

    /// The tracking, if each row is the very scope that it is protected by. That scope is not there yet while the
    /// row is being inserted.
    pub fn own_scope(&self) -> Option<&ScopeTracking> {
        self.own_scope_under(self.usable_protection()?)
    }

    pub fn own_scope_under(&self, protection: &Protection) -> Option<&ScopeTracking> {
        let tracking = self.scopes.as_ref()?;
        let is_same = protection.scope_type == tracking.scope_type
            && protection.scope_column.as_ref() == Some(&tracking.id_column);
        (is_same && self.table.lost_column(tracking).is_none()).then_some(tracking)
    }

    pub fn policies(&self) -> Vec<Policy> {
        let Some(placement) = self.placement.as_ref().filter(|_| self.table.is_table()) else {
            return Vec::new();
        };
        let protection = &placement.protection;
        let commands = &protection.commands;
        let check = |permission: &String| match placement.check(permission, "") {
            check if protection.is_pointed_to && permission != SYSTEM_ONLY => {
                format!("{check} OR rbac.is_in_hand(tableoid, ctid)")
            }
            check => check,
        };
        let stored_or_new = |permission: &String| match self.own_scope().filter(|_| permission != SYSTEM_ONLY)
        {
            Some(tracking) => {
                let (kind, id) = (literal(&tracking.scope_type), placement.id("", &tracking.id_column));
                let labels = placement.labels("").unwrap_or("NULL".to_owned());
                format!(
                    "rbac.can_in_tracked({}, {kind}, {id}, {labels}, {}, ctid)",
                    literal(permission),
                    tracking.parent_sql()
                )
            }
            None => check(permission),
        };
        let insert = match self.own_scope() {
            Some(own) if protection.insert_is_default => {
                Some(format!("rbac.can_create({}, {})", literal(&own.scope_type), own.parent_sql()))
            }
            // The row that points at it is still to come, so it is judged at the commit: see `in_hand`.
            _ if protection.is_judged_at_commit() => {
                Some("rbac.sees_every_row() OR rbac.current_user_id() IS NOT NULL".to_owned())
            }
            _ => commands.insert.as_ref().map(stored_or_new),
        };
        let update =
            protection.update_permissions().into_iter().map(check).reduce(|a, b| format!("{a} OR {b}"));
        let delete = commands.delete.as_ref().map(check);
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

    /// Each of its policies that is not as it should be, with what is wrong.
    pub fn faults(&self) -> Result<Vec<(&'static str, &'static str)>> {
        const POLICIES: &str = "
            SELECT polname, polqual, polwithcheck, polcmd, polpermissive AND polroles = '{0}' FROM pg_policy WHERE polrelid = $1";
        let id = self.table.id.0;
        let (present, wanted) = (host_table::sql(POLICIES, &[&id])?, self.policies());
        let fault = |(name, command): (&'static str, &str)| match (
            present.iter().find(|row| row.text(0) == name),
            wanted.iter().find(|policy| policy.name == name),
        ) {
            (None, None) => None,
            (None, Some(_)) => Some((name, "is missing")),
            (Some(row), Some(policy))
                if row.text(3) == command
                    && row.is(4)
                    && [1, 2].map(|at| row.get(at).map(|tree| print_stored(id, tree)))
                        == [&policy.using, &policy.check]
                            .map(|it| it.as_ref().map(|text| print_written(id, text))) =>
            {
                None
            }
            (Some(_), _) => Some((name, "was edited")),
        };
        catalog::as_owner(|| {
            Ok(POLICY_NAMES.into_iter().zip(["r", "a", "w", "d"]).filter_map(fault).collect())
        })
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
        if !self.viewed_for.is_empty() {
            let action = format!(
                "EXECUTE FUNCTION rbac_internal.follow_view({})",
                literal(&self.viewed_for.join(","))
            );
            let kinds = [
                ("rbac_view", "AFTER INSERT OR UPDATE OR DELETE", true),
                ("rbac_view_truncate", "AFTER TRUNCATE", false),
            ];
            triggers.extend(kinds.map(|(name, events, for_each_row)| Trigger {
                name: name.to_owned(),
                events,
                for_each_row,
                action: action.clone(),
            }));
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
        if self.usable_protection().is_some_and(|it| it.is_pointed_to) {
            triggers.push(Trigger::new(guards::WRITE_NOTE, "BEFORE INSERT OR UPDATE", true, "mark_new_row"));
        }
        triggers.extend(column_guards::triggers(self));
        triggers.extend(self.protection.iter().flat_map(guards::for_pointers));
        triggers.extend(guards::for_keys(self.table, &self.keys));
        triggers.extend(move_guards::triggers(self));
        if self.protection.is_some() && self.table.is_foreign() {
            triggers.extend(guards::for_foreign_rows());
        }
        triggers
    }
}
