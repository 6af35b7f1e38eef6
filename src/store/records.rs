//! One struct for each table of `sql/tables.sql`, with its columns in the same order.

use std::ops::Range;

use super::catalog::Rel;
use super::subject::Subject;
use crate::error::Result;
use crate::model::Model;
use crate::model::audience::Audience;
use crate::model::scope::{Chain, Mark, Scope};
use crate::model::time::Instant;
use crate::pg::datum::{HostType, Json, Relation, ToSql, Uuid};
use crate::pg::row::Row;
use crate::pg::snapshot;

pub trait Record: Sized + 'static {
    const TABLE: Rel;
    const KEY: Rel;
    /// How many of the leading columns make the primary key.
    const KEY_COLUMNS: usize;

    fn read(row: &Row<'_>) -> Result<Self>;
    fn columns(&self) -> Vec<&dyn ToSql>;
    /// What a cache must forget when this row comes, goes or changes.
    fn affects(&self) -> Vec<Subject>;
}

macro_rules! record {
    (
        $name:ident in $table:ident, key $key:ident of $key_columns:literal
        { $($field:ident: $type:ty,)+ }
        affects |$record:pat_param| $affects:expr
    ) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $(pub $field: $type,)+
        }

        impl Record for $name {
            const TABLE: Rel = Rel::$table;
            const KEY: Rel = Rel::$key;
            const KEY_COLUMNS: usize = $key_columns;

            fn read(row: &Row<'_>) -> Result<Self> {
                let mut column = 0..;
                Ok(Self { $($field: row.get(column.next().unwrap_or(0))?,)+ })
            }

            fn columns(&self) -> Vec<&dyn ToSql> {
                vec![$(&self.$field,)+]
            }

            fn affects(&self) -> Vec<Subject> {
                let $record = self;
                $affects.into_iter().collect()
            }
        }
    };
}

record! {
    StoredModel in Model, key ModelKey of 1 {
        version: i64,
        document: String,
    }
    affects |_| [Subject::Model]
}

record! {
    StoredScope in Scopes, key ScopesKey of 1 {
        scope: Scope,
        parent: Scope,
        above: Vec<Scope>,
        incarnation: i64,
        private: Option<Vec<Scope>>,
        suspended: Option<Vec<Scope>>,
    }
    affects |row| {
        let above = row.above.iter().cloned().chain([Scope::global()]);
        above.map(Subject::Below).chain([Subject::Scope(row.scope.clone())])
    }
}

impl StoredScope {
    pub fn new(chain: &Chain, incarnation: i64) -> Self {
        let (scope, parent) =
            (chain.scope().clone(), chain.all().get(1).cloned().unwrap_or_else(Scope::global));
        let [private, suspended] = [Mark::Private, Mark::Suspended].map(|mark| {
            Some(Vec::from_iter(chain.marked(mark).cloned())).filter(|scopes| !scopes.is_empty())
        });
        Self { scope, parent, above: chain.local()[1..].to_vec(), incarnation, private, suspended }
    }

    pub fn chain(&self) -> Chain {
        let marks = [(Mark::Private, &self.private), (Mark::Suspended, &self.suspended)];
        let marks = marks
            .into_iter()
            .flat_map(|(mark, scopes)| scopes.iter().flatten().map(move |scope| (scope, mark)));
        marks.fold(Chain::new(self.scope.clone(), self.above.iter().cloned()), |chain, (scope, mark)| {
            chain.marking(scope, mark, true)
        })
    }
}

record! {
    Binding in Bindings, key BindingsKey of 5 {
        holder: String,
        is_group: bool,
        scope: Scope,
        role: String,
        variant: String,
        role_owner: Option<Scope>,
        resource: Option<String>,
        selector: Option<String>,
        manifest: Option<String>,
        expires_at: Instant,
        by_system: bool,
        is_bootstrap: bool,
        created_at: Instant,
        reason: Option<String>,
        starts_at: Option<Instant>,
    }
    affects |row| [Subject::holder(&row.holder, row.is_group)]
}

impl Binding {
    pub fn audience(&self) -> Option<Audience> {
        Audience::of_group(&self.holder).filter(|_| self.is_group)
    }

    pub fn is_narrowed(&self) -> bool {
        self.resource.is_some() || self.selector.is_some()
    }

    pub fn affects_others(&self, model: &Model) -> bool {
        model.affects_other_grants(&self.role, self.is_narrowed())
    }

    /// The time that it has left to give its role in.
    pub fn span(&self) -> Range<Instant> {
        self.starts_at.unwrap_or(Instant::DAWN).max(snapshot::statement_start())..self.expires_at
    }

    pub fn has_started(&self) -> bool {
        self.starts_at.is_none_or(|start| start <= snapshot::statement_start())
    }

    /// Whether it has not expired. It may not have started.
    pub fn is_live(&self) -> bool {
        self.expires_at > snapshot::statement_start()
    }

    /// Direct, unnarrowed, started and unexpiring: the kind that counts toward `min_holders`.
    pub fn is_full(&self) -> bool {
        !self.is_group && !self.is_narrowed() && self.expires_at == Instant::NEVER && self.has_started()
    }
}

record! {
    User in Users, key UsersKey of 1 {
        user_id: String,
        home: Scope,
        is_removed: bool,
        provider: Option<String>,
        idp_groups: Vec<String>,
    }
    affects |row| [Subject::holder(&row.user_id, false)]
}

record! {
    Group in Groups, key GroupsKey of 1 {
        id: String,
        scope: Scope,
        name: String,
        is_external: bool,
    }
    affects |row| [Subject::holder(&row.id, true)]
}

record! {
    Membership in Memberships, key MembershipsKey of 3 {
        member: String,
        is_group: bool,
        group_id: String,
    }
    affects |row| [Subject::holder(&row.member, row.is_group)]
}

record! {
    TenantRole in TenantRoles, key TenantRolesKey of 2 {
        scope: Scope,
        folded_name: String,
        name: String,
        permissions: String,
        inherits: Vec<String>,
        inherits_owners: Vec<String>,
        excepted: Option<Vec<String>>,
    }
    affects |row| [Subject::Roles(row.scope.clone())]
}

impl TenantRole {
    /// Each inherited role's name, and its scope if it is a tenant's.
    pub fn parents(&self) -> impl Iterator<Item = (&str, Option<Scope>)> {
        let owners =
            self.inherits_owners.iter().map(|owner| (!owner.is_empty()).then(|| Scope::stored(owner)));
        self.inherits.iter().map(String::as_str).zip(owners)
    }
}

record! {
    Key in Keys, key KeysKey of 1 {
        id: Uuid,
        hash: String,
        user_id: String,
        name: String,
        scope: Scope,
        permissions: Option<Vec<String>>,
        expires_at: Instant,
        created_at: Instant,
    }
    affects |row| [Subject::Borrowed(row.id)]
}

record! {
    Invitation in Invitations, key InvitationsKey of 1 {
        id: Uuid,
        hash: String,
        email: String,
        role: String,
        role_owner: Option<Scope>,
        scope: Scope,
        inviter: Option<String>,
        inviter_key: Option<Uuid>,
        expires_at: Instant,
        created_at: Instant,
    }
    affects |_| []
}

impl Invitation {
    /// Starts the `hash` of one that stands for a membership row. Its `email` is then the user's id.
    pub const OF_ROW: &str = "row ";
    /// Ends the `hash` of one whose row is not in the table, though it may come back. The view `invitations` leaves those out.
    const AWAY: &str = " away";

    pub fn is_of_row(&self) -> bool {
        self.hash.starts_with(Self::OF_ROW)
    }

    pub fn is_away(&self) -> bool {
        self.hash.ends_with(Self::AWAY)
    }

    pub fn away(&self, is_away: bool) -> Self {
        let hash = self.hash.trim_end_matches(Self::AWAY).to_owned() + if is_away { Self::AWAY } else { "" };
        Self { hash, ..self.clone() }
    }

    /// For a row's. It no longer belongs to a tenant's role, so it outlasts that.
    pub fn ended(&self, now: Instant) -> Self {
        let expires_at = if self.is_open(now) { now } else { self.expires_at };
        Self { expires_at, role_owner: None, ..self.clone() }
    }

    /// A row's has no expiry until it is ended. That may have been after `now`, while the statement waited for a lock.
    pub fn is_open(&self, now: Instant) -> bool {
        if self.is_of_row() { self.expires_at == Instant::NEVER } else { self.expires_at > now }
    }

    /// Whether it keeps its role from being dropped.
    pub fn is_in_use(&self, now: Instant) -> bool {
        self.is_open(now) && !self.is_away()
    }
}

record! {
    Impersonation in Impersonations, key ImpersonationsKey of 1 {
        id: Uuid,
        starter: String,
        user_id: String,
        scope: Scope,
        expires_at: Instant,
    }
    affects |row| [Subject::Borrowed(row.id)]
}

record! {
    Restriction in Restrictions, key RestrictionsKey of 3 {
        kind: String,
        user_id: String,
        scope: Scope,
        reason: Option<String>,
        created_at: Instant,
    }
    // A scope's own row has its marks too, and changes with this.
    affects |row| {
        let user = (!row.user_id.is_empty()).then(|| Subject::holder(&row.user_id, false));
        user.into_iter().chain((row.kind == Self::kind(Mark::Suspended)).then_some(Subject::Suspensions))
    }
}

impl Restriction {
    pub fn kind(mark: Mark) -> &'static str {
        if mark == Mark::Private { "private" } else { "suspended" }
    }
}

record! {
    Issuer in Issuers, key IssuersKey of 1 {
        issuer: String,
        audience: String,
        keys: String,
    }
    affects |_| []
}

record! {
    AuditEntry in Audit, key AuditKey of 1 {
        id: Uuid,
        at: Instant,
        tenant: Scope,
        scope: Scope,
        incarnations: Vec<i64>,
        actor: Option<String>,
        actor_role: Option<String>,
        impersonator: Option<String>,
        key_id: Option<Uuid>,
        db_role: String,
        action: String,
        target: Option<String>,
        before: Option<Json>,
        after: Option<Json>,
        reason: Option<String>,
        details: Option<Json>,
    }
    affects |_| []
}

record! {
    Attachment in Attachments, key AttachmentsKey of 2 {
        kind: String,
        relation: Relation,
        settings: String,
    }
    // A global role's plans rest on how scopes are tracked.
    affects |_| [Subject::Below(Scope::global())]
}

record! {
    RoleType in RoleTypes, key RoleTypesKey of 1 {
        role_type: HostType,
    }
    affects |_| []
}

record! {
    LoggedChange in Changes, key ChangesKey of 2 {
        transaction_id: i64,
        nonce: i64,
        subject: String,
    }
    affects |_| []
}

record! {
    TenantLock in Locks, key LocksKey of 1 {
        tenant: Scope,
    }
    affects |_| []
}

/// What a cache must forget for a row of one of our tables.
pub fn affected(table: Relation, row: &Row<'_>) -> Result<Vec<Subject>> {
    fn of<R: Record>(table: Relation, row: &Row<'_>) -> Result<Option<Vec<Subject>>> {
        (R::TABLE.id()? == table.0).then(|| R::read(row).map(|record| record.affects())).transpose()
    }
    let cached = [
        of::<StoredModel>,
        of::<StoredScope>,
        of::<Binding>,
        of::<User>,
        of::<Group>,
        of::<Membership>,
        of::<TenantRole>,
        of::<Key>,
        of::<Impersonation>,
        of::<Restriction>,
    ];
    cached.iter().find_map(|of| of(table, row).transpose()).unwrap_or(Ok(vec![Subject::Everything]))
}
