//! Turning the rows of a membership table into bindings.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::{require_scope_column, require_sole, require_user_column, scopes, settings_for};
use crate::admin::mirror::{self, Members};
use crate::admin::{self, Change, Edit, Holder, Standing};
use crate::error::{Error, Result, error, quoted};
use crate::model::Model;
use crate::model::names::{self, fold};
use crate::model::scope::{GLOBAL, IdKind, Scope};
use crate::model::settings::Operation;
use crate::pg;
use crate::pg::datum::Relation;
use crate::pg::row::Row;
use crate::pg::trigger::{Event, Trigger};
use crate::store::attachments::{self, MemberTracking, Settings};
use crate::store::catalog::Rel;
use crate::store::host_table::{self, HostTable};
use crate::store::identity::Identity;
use crate::store::locks::{self, Mode};
use crate::store::records::Binding;
use crate::store::{cache, rows, tree};

const ACTION: &str = "track_members";

/// A scope, and a user there.
type Member = (Scope, String);

pub fn validate(model: &Model, table: &HostTable, tracking: &MemberTracking) -> Result<()> {
    require_scope_column(table, tracking.scope_column.as_deref(), model.scopes.get(&tracking.scope_type)?)?;
    require_user_column(table, &tracking.user_column)?;
    let role = table.column(&tracking.role_column)?;
    if role.is_enum || host_table::id_kind(role.base_type) == Some(IdKind::Text) {
        return Ok(());
    }
    Err(error!(Invalid, "column {} of table {} cannot hold role names", quoted(&role.name), table.name)
        .detail(format!("It is of type {}, and not text, varchar or an enum.", role.type_name)))
}

impl Members {
    /// `value` gives the user, the role and the scope's id. A row with a NULL among them grants nothing.
    fn read<'a>(
        &self,
        model: &Model,
        value: impl Fn(usize) -> Option<&'a str>,
    ) -> Result<Option<(Member, &'a str)>> {
        let scope = match &self.tracking.scope_column {
            Some(_) => value(2).map(|id| format!("{}/{id}", self.tracking.scope_type)),
            None => Some(GLOBAL.to_owned()),
        };
        let Some(((user, role), scope)) = value(0).zip(value(1)).zip(scope) else { return Ok(None) };
        Ok(Some(((model.scopes.parse(&scope)?, user.to_owned()), role)))
    }

    /// The folded roles of each member: by the table's rows, and by the bindings.
    pub fn compare(&self, model: &Model) -> Result<BTreeMap<Member, [BTreeSet<String>; 2]>> {
        let mut all = BTreeMap::<Member, [BTreeSet<String>; 2]>::new();
        for row in self.table.read_all(&self.tracking.columns())? {
            if let Some((member, role)) = self.read(model, |at| row.get(at))? {
                all.entry(member).or_default()[0].insert(fold(role).into_owned());
            }
        }
        rows::each(Rel::BindingsKey, &[], |binding: Binding| {
            if !binding.is_group && binding.scope.type_name() == self.tracking.scope_type {
                self.require_expressible(&binding)?;
                all.entry((binding.scope, binding.holder)).or_default()[1]
                    .insert(fold(&binding.role).into_owned());
            }
            Ok(true)
        })?;
        all.retain(|_, [in_table, bound]| in_table != bound);
        Ok(all)
    }

    /// Makes a member's bindings those of `roles`.
    fn bind<'a>(
        &self,
        change: &Change<'_>,
        at: &Standing,
        user: &str,
        roles: impl IntoIterator<Item = &'a String>,
    ) -> Result<bool> {
        let holder = Holder::user(user)?;
        let binding = |name: &String| change.plain_binding(at, &holder, &*change.role(at, name)?);
        let wanted = roles.into_iter().map(binding).collect::<Result<Vec<_>>>()?;
        let edit = if wanted.is_empty() { Edit::Remove } else { Edit::ChangeRole };
        mirror::quietly(self.table.id, || {
            change.edit(at, &holder, edit, |held| {
                held.retain(|old| wanted.iter().any(|new| new.has_key_of(old)));
                let new: Vec<&Binding> =
                    wanted.iter().filter(|new| !held.iter().any(|old| old.has_key_of(new))).collect();
                held.extend(new.into_iter().cloned());
            })
        })
    }

    /// Makes the bindings match the table. With `adopt`, a member who has only bindings gets rows for them instead.
    /// It runs under the exclusive model lock.
    pub fn backfill(&self, change: &Change<'_>, adopt: bool) -> Result<bool> {
        let differing = self.compare(&change.model)?;
        for ((scope, user), [in_table, _]) in &differing {
            pg::scratch(|| {
                let at = Standing::of_system(tree::existing(scope)?);
                match adopt && in_table.is_empty() {
                    true => self.make_equal(scope, user, &change.held_by(&at, &Holder::user(user)?)?),
                    false => self.bind(change, &at, user, in_table).map(drop),
                }
            })
            .map_err(|cause| Error {
                message: format!("{cause}, for {} in table {}", quoted(user), self.table.name),
                ..cause
            })?;
        }
        Ok(!differing.is_empty())
    }

    /// A row has come or changed.
    fn granted(&self, (scope, user): &Member) -> Result<()> {
        admin::run(ACTION, |change| {
            scopes::ensure(change, scope, 0)?;
            let at = change.enter(scope, Operation::Grant)?;
            self.bind(change, &at, user, self.roles(scope, user)?.values().flatten()).map(drop)
        })
    }

    /// A row has gone. In a cascade its binding has gone already, and that needs nobody's rights.
    fn withdrawn(&self, (scope, user): &Member) -> Result<()> {
        let is_behind = admin::run_as(ACTION, Identity::System, Mode::Shared, |change| {
            let Some(chain) = tree::chain(scope)? else { return Ok(false) };
            locks::tenant(change.latest, chain.tenant())?;
            let roles = self.roles(scope, user)?;
            let bound = change.held_by(&Standing::of_system(chain), &Holder::user(user)?)?;
            Ok(bound.iter().any(|binding| !roles.keys().any(|role| names::same(role, &binding.role))))
        })?;
        if !is_behind {
            return Ok(());
        }
        admin::run(ACTION, |change| {
            let roles = self.roles(scope, user)?;
            let at = if roles.is_empty() {
                change.enter_to_remove(user, scope)?
            } else {
                change.enter(scope, Operation::Grant)?
            };
            self.bind(change, &at, user, roles.values().flatten()).map(drop)
        })
    }

    fn of_row(&self, row: Option<Row<'_>>) -> Result<Option<(Member, String)>> {
        let Some(row) = row else { return Ok(None) };
        let values =
            self.tracking.columns().iter().map(|name| row.printed(name)).collect::<Result<Vec<_>>>()?;
        Ok(self
            .read(&*cache::model()?, |at| values.get(at)?.as_deref())?
            .map(|(member, role)| (member, role.to_owned())))
    }
}

pub fn follow(trigger: &Trigger<'_>) -> Result<()> {
    let members = trigger.once_per_statement(|| {
        settings_for(trigger).map(|(table, tracking)| Rc::new(Members { table, tracking }))
    })?;
    if mirror::is_quiet(members.table.id) {
        return Ok(());
    }
    if trigger.event() == Event::Truncate {
        return admin::migrate(ACTION, Mode::Exclusive, |change| members.backfill(change, false).map(drop));
    }
    let (old, new) = (members.of_row(trigger.old())?, members.of_row(trigger.new_row())?);
    if old == new {
        return Ok(());
    }
    let (old, new) = (old.map(|(member, _)| member), new.map(|(member, _)| member));
    new.iter().try_for_each(|member| members.granted(member))?;
    old.iter().filter(|member| new.as_ref() != Some(member)).try_for_each(|member| members.withdrawn(member))
}

impl Change<'_> {
    pub fn track_members(&self, relation: Relation, mut tracking: MemberTracking) -> Result<bool> {
        let table = self.claim(relation)?;
        tracking.scope_type = self.model.scopes.get(&tracking.scope_type)?.name.clone();
        validate(&self.model, &table, &tracking)?;
        let (existing, what) = (
            attachments::members_of_type(&tracking.scope_type)?,
            format!("members of {}", tracking.scope_type),
        );
        require_sole(existing.as_ref().map(|(other, _)| *other), &table, &what)?;
        let (changed, _) = self.attach(&table, Some(&tracking))?;
        Ok(Members { table, tracking }.backfill(self, existing.is_none())? || changed)
    }
}
