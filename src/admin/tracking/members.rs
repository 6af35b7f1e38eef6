//! Making bindings equal to the rows of a membership table.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::BOOLOID;

use super::{Follow, Members, Values, Written, rescan, scopes, write_through};
use crate::admin::{self, Among, Change, Edit, Holder, Standing};
use crate::cache::{self, tree};
use crate::error::{Error, Result, quoted};
use crate::identity::Identity;
use crate::model::Model;
use crate::model::names::fold;
use crate::model::scope::{GLOBAL, Scope};
use crate::model::settings::Operation;
use crate::pg;
use crate::pg::datum::Relation;
use crate::pg::snapshot::Latest;
use crate::pg::spi::Sees;
use crate::store::attachments::{self, Settings};
use crate::store::catalog::Rel;
use crate::store::locks::{self, Mode};
use crate::store::records::Binding;
use crate::store::rows;

pub(super) const ACTION: &str = "track_members";

/// A scope, and a user there.
pub type Member = (Scope, String);

/// Roles as a table spells them, by folded name.
pub type Roles = BTreeMap<String, Vec<String>>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Active,
    Invited,
    /// It gives nothing.
    Other,
}

/// What one row says: the member, the folded name of the role, and the status.
pub(super) type Seat = (Member, String, Status);

/// What the write of one row has done to one member. Roles are by their folded names.
#[derive(Default)]
pub(super) struct Wrote {
    /// The roles that it gives. They need the right to grant even if nothing differs, because a second row for the same
    /// role would outlive the first. So does another role in a row that gives nothing: whoever makes that row active again
    /// may not look at it.
    pub gives: Vec<String>,
    /// The roles that it has made invited, each with whether it set out to: by a new row, or by changing a row's status.
    /// Any other is left to its own row's trigger. `None` where there is no such trigger to come.
    pub invites: Option<BTreeMap<String, bool>>,
}

impl Wrote {
    /// `moves_invitation` is for the delete that takes an invited row to another partition. It has to settle all, because
    /// the insert that follows would pass for a new row.
    pub fn by_row(moves_invitation: bool) -> Self {
        Self { gives: Vec::new(), invites: (!moves_invitation).then(BTreeMap::new) }
    }

    /// The write has made the seat `new`, in place of `old`.
    pub fn note(&mut self, old: Option<&Seat>, (_, role, status): &Seat, is_meant: bool) {
        match status {
            Status::Invited => self.invites.get_or_insert_default().extend([(role.clone(), is_meant)]),
            Status::Other if old.is_none_or(|old| old.1 == *role) => {}
            Status::Active | Status::Other => self.gives.push(role.clone()),
        }
    }
}

pub(super) fn bound((scope, user): &Member) -> Result<Vec<Binding>> {
    rows::find(Rel::BindingsKey, &[user, &false, scope])
}

fn add_role(roles: &mut Roles, name: &str) {
    roles.entry(fold(name).into_owned()).or_default().push(name.to_owned());
}

/// Whether a member's bindings are exactly those that rows with these roles give.
pub(super) fn agree(roles: &Roles, bound: &[Binding]) -> bool {
    bound.len() == roles.len()
        && bound
            .iter()
            .all(|binding| binding.fits_a_row() && roles.contains_key(fold(&binding.role).as_ref()))
}

impl Binding {
    /// A row cannot say that a binding is narrowed or ends, or that it is a manifest's.
    pub fn fits_a_row(&self) -> bool {
        self.is_full() && self.manifest.is_none()
    }
}

impl Members {
    /// The table that users' bindings at a scope of this type follow.
    pub fn of_type(scope_type: &str) -> Result<Option<Self>> {
        attachments::members_of_type(scope_type)?.map(Self::new).transpose()
    }

    /// What the text in a row's status column means.
    fn status(&self, text: Option<&str>) -> Result<Status> {
        let Some(name) = &self.tracking.status_column else { return Ok(Status::Active) };
        let is_boolean = self.table.column(name)?.base_type == BOOLOID;
        Ok(match text.map(fold).as_deref() {
            Some("t") if is_boolean => Status::Active,
            Some("active") => Status::Active,
            Some("invited") => Status::Invited,
            _ => Status::Other,
        })
    }

    /// `value` gives a row's tracked columns. A row with a NULL for its user, role or scope grants nothing.
    pub(super) fn read<'a>(
        &self,
        model: &Model,
        value: impl Fn(usize) -> Option<&'a str>,
    ) -> Result<Option<(Member, &'a str, Status)>> {
        let scope = match &self.tracking.scope_column {
            Some(_) => value(2).map(|id| format!("{}/{id}", self.tracking.scope_type)),
            None => Some(GLOBAL.to_owned()),
        };
        let Some(((user, role), scope)) = value(0).zip(value(1)).zip(scope) else { return Ok(None) };
        let status = self.status(value(2 + usize::from(self.tracking.scope_column.is_some())))?;
        Ok(Some(((model.scopes.parse(&scope)?, user.to_owned()), role, status)))
    }

    /// The rows of the scope `$1`.
    pub(super) fn in_scope(&self) -> Result<String> {
        match &self.tracking.scope_column {
            Some(column) => Ok(self.table.column(column)?.equals(1)),
            None => Ok("$1 IS NOT NULL".to_owned()),
        }
    }

    /// The rows of the scope `$1` and the user `$2`.
    pub(super) fn of_member(&self) -> Result<String> {
        Ok(format!("{} AND {}", self.in_scope()?, self.table.column(&self.tracking.user_column)?.equals(2)))
    }

    /// The roles that a member's rows give.
    pub(super) fn roles(&self, scope: &Scope, user: &str) -> Result<Roles> {
        let mut roles = self.written_roles(scope, user)?;
        roles.retain(|role, _| !self.is_left_over(scope, user, role));
        if self.is_creator(scope, user) {
            cache::model()?.scopes.of(scope)?.creator_role.iter().for_each(|role| add_role(&mut roles, role));
        }
        Ok(roles)
    }

    /// The same, with those in rows that are left over.
    pub(super) fn written_roles(&self, scope: &Scope, user: &str) -> Result<Roles> {
        self.roles_with(Status::Active, scope, user)
    }

    pub(super) fn roles_with(&self, status: Status, scope: &Scope, user: &str) -> Result<Roles> {
        let columns: Vec<_> =
            [&self.tracking.role_column].into_iter().chain(&self.tracking.status_column).cloned().collect();
        let mut roles = Roles::new();
        for row in self.table.select(&columns, &self.of_member()?, &[&scope.id(), &user])? {
            let has_status = self.status(row.get(1))? == status;
            row.get(0).filter(|_| has_status).into_iter().for_each(|name| add_role(&mut roles, name));
        }
        Ok(roles)
    }

    /// The same for every member.
    pub(super) fn all_roles(&self, model: &Model, status: Status) -> Result<BTreeMap<Member, Roles>> {
        let mut all = BTreeMap::<Member, Roles>::new();
        for row in self.table.read_all(&self.tracking.columns())? {
            if let Some((member, role, _)) =
                self.read(model, |at| row.get(at))?.filter(|(.., own)| *own == status)
                && !self.is_left_over(&member.0, &member.1, role)
            {
                add_role(all.entry(member).or_default(), role);
            }
        }
        Ok(all)
    }

    /// The users whom rows give a role at `scope`, and for each row whether this transaction wrote it. The rows are
    /// locked, because whoever deletes one while its scope is gone has no tenant to lock.
    pub(super) fn users_at(&self, scope: &Scope) -> Result<Vec<(String, bool)>> {
        if self.table.is_view() {
            let user = self.table.column(&self.tracking.user_column)?.as_id();
            let query =
                format!("SELECT DISTINCT {user} FROM {} WHERE {}", self.table.source()?, self.in_scope()?);
            let is_own = self.table.run_seeing(Sees::OTHERS, &query, &[&scope.id()])?.is_empty();
            let users = self.table.run(&query, &[&scope.id()])?;
            return Ok(users.iter().filter_map(|row| Some((row.get(0)?.to_owned(), is_own))).collect());
        }
        let columns =
            [self.tracking.user_column.clone(), self.tracking.role_column.clone(), "xmin".to_owned()];
        let rows = self.table.select(&columns, &format!("{} FOR SHARE", self.in_scope()?), &[&scope.id()])?;
        Ok(rows
            .iter()
            .filter_map(|row| Some((row.get(1).and(row.get(0))?.to_owned(), row.is_own_transaction(2))))
            .collect())
    }

    /// Each member whose rows and bindings differ, with both. Rows that have outlived their scope give nothing.
    pub fn differences(&self, model: &Model) -> Result<BTreeMap<Member, (Roles, Vec<Binding>)>> {
        let written = self.all_roles(model, Status::Active)?.into_iter();
        let mut all: BTreeMap<_, _> = written.map(|(member, roles)| (member, (roles, Vec::new()))).collect();
        rows::each(Rel::BindingsKey, &[], |binding: Binding| {
            if !binding.is_group && binding.scope.type_name() == self.tracking.scope_type {
                all.entry((binding.scope.clone(), binding.holder.clone())).or_default().1.push(binding);
            }
            Ok(true)
        })?;
        all.retain(|_, (roles, bound)| !agree(roles, bound));
        let mut dropped = BTreeSet::new();
        for scope in all.keys().map(|(scope, _)| scope).collect::<BTreeSet<_>>() {
            if pg::scratch(|| Ok(tree::chain(scope)?.is_none() && tree::was_dropped(scope)?))? {
                dropped.insert(scope.clone());
            }
        }
        all.retain(|(scope, _), _| !dropped.contains(scope));
        Ok(all)
    }

    /// Makes a member's bindings those of `roles`.
    fn bind(&self, change: &Change<'_>, at: &Standing, user: &str, roles: &Roles) -> Result<()> {
        let holder = Holder::user(user)?;
        let binding = |name: &String| change.plain_binding(at, &holder, &*change.role(at, name)?);
        let wanted = roles.keys().map(|name| binding(&roles[name][0])).collect::<Result<Vec<_>>>()?;
        let edit = if wanted.is_empty() { Edit::Remove } else { Edit::ChangeRole };
        let alter = |held: &mut Vec<Binding>| {
            held.retain(|old| old.fits_a_row() && wanted.iter().any(|new| new.has_key_of(old)));
            let new: Vec<&Binding> =
                wanted.iter().filter(|new| !held.iter().any(|old| old.has_key_of(new))).collect();
            held.extend(new.into_iter().cloned());
        };
        change.edit(&at.following_rows(), &holder, (edit, Among::All), alter).map(drop)
    }

    /// Reconciles every member that differs, as the system under the exclusive model lock.
    pub fn reconcile_all(
        &self,
        change: &Change<'_>,
        differing: &BTreeMap<Member, (Roles, Vec<Binding>)>,
    ) -> Result<()> {
        let change = Change { action: ACTION, ..change.clone() };
        differing.iter().try_for_each(|((scope, user), (roles, _))| {
            pg::scratch(|| self.bind(&change, &Standing::of_system(tree::existing(scope)?), user, roles))
                .map_err(|cause| Error {
                    message: format!("{cause}, for {} in table {}", quoted(user), self.table.name),
                    ..cause
                })
        })
    }

    /// Takes away what a member's rows do not give, and gives nothing.
    pub(super) fn shed(&self, member: &Member) -> Result<()> {
        admin::run_as(ACTION, Identity::System, Mode::Shared, |change| {
            let (mut roles, held) = (self.roles(&member.0, &member.1)?, bound(member)?);
            roles.retain(|role, _| held.iter().any(|binding| fold(&binding.role) == *role));
            if agree(&roles, &held) {
                return Ok(());
            }
            self.bind(change, &change.enter(&member.0, Operation::Grant)?, &member.1, &roles)
        })
    }

    /// Whether a member's bindings differ from their rows. That takes nobody's rights to find out: in a cascade, or
    /// after a write-through, there is often nothing left to do.
    fn is_behind(&self, member: &Member) -> Result<bool> {
        admin::run_as(ACTION, Identity::System, Mode::Shared, |change| {
            tree::chain(&member.0)?.map_or(Ok(()), |chain| locks::tenant(change.latest, chain.tenant()))?;
            self.differs(member)
        })
    }

    /// The same, without the tenant's lock.
    pub(super) fn differs(&self, member: &Member) -> Result<bool> {
        let is_dropped = tree::chain(&member.0)?.is_none() && tree::was_dropped(&member.0)?;
        Ok(!is_dropped && !agree(&self.roles(&member.0, &member.1)?, &bound(member)?))
    }

    /// Makes a member's bindings equal to their rows, as a change by `writer`.
    pub(super) fn reconcile(&self, member: &Member, writer: &Identity, wrote: &Wrote) -> Result<()> {
        let (scope, user) = member;
        let has_accepted = self.follow_invitations(member, writer, wrote)?;
        let is_creator = writer.user() == Some(user) && self.is_creator(scope, user);
        let is_granting = !wrote.gives.is_empty() && !has_accepted && !is_creator;
        if !is_granting && !self.is_behind(member)? {
            return Ok(());
        }
        admin::run_by(ACTION, writer, |change| {
            scopes::ensure(change, scope, 0)?;
            let (roles, held) = (self.roles(scope, user)?, bound(member)?);
            // The role that they have accepted may replace one of theirs.
            let only_sheds =
                || roles.keys().all(|role| held.iter().any(|binding| fold(&binding.role) == *role));
            let at = match !is_granting && (roles.is_empty() || has_accepted && only_sheds()) {
                true => change.enter_to_remove(user, scope)?,
                false => change.enter(scope, Operation::Grant)?,
            };
            self.bind(change, &at, user, &self.roles(scope, user)?)
        })
    }
}

impl Follow for Members {
    fn truncate(&self, _: Relation) -> Result<()> {
        rescan::truncated(self)
    }

    fn follow(&self, row: &Written) -> Result<()> {
        let model = cache::model()?;
        let member = |values: &Option<Values>| {
            let Some(values) = values else { return Ok(None) };
            Ok(self
                .read(&model, |at| values.get(at)?.as_deref())?
                .map(|(member, role, status)| (member, fold(role).into_owned(), status)))
        };
        let (old, new) = (member(&row.old)?, member(&row.new)?);
        // The status is the last of the tracked columns. The row may have had no role.
        let old_status = row
            .old
            .as_ref()
            .map(|values| self.status(values.last().and_then(Option::as_deref)))
            .transpose()?;
        let (mut wrote, was_invited) = (Wrote::by_row(false), old_status == Some(Status::Invited));
        if let Some(seat @ (member, role, status)) = &new {
            // A later version of the row may give the same role, and its trigger then sees no change.
            let stands = *status != Status::Active
                || row.is_current
                || Latest::run(|_| self.written_roles(&member.0, &member.1))?.contains_key(role);
            if stands {
                wrote.note(old.as_ref(), seat, !was_invited);
            }
            if stands && *status == Status::Active {
                self.give_again(&member.0, &member.1, role);
            }
        }
        let to_old = Wrote::by_row(was_invited && row.has_changed_partition);
        let [old, new] = [old, new].map(|seat| seat.map(|(member, ..)| member));
        let left = old.filter(|old| new.as_ref() != Some(old)).map(|old| (old, to_old));
        for (member, wrote) in new.map(|new| (new, wrote)).into_iter().chain(left) {
            if !write_through::hold_echo(&member, &row.writer) {
                self.reconcile(&member, &row.writer, &wrote)?;
            }
        }
        Ok(())
    }
}
