//! The ids of the extension's own objects, found by name and kept until one of them changes.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use crate::error::{Error, Result, error};
use crate::pg::lookup;
use crate::pg::session;
use crate::pg::table::Table;

/// The comment on `rbac_internal.model`, for each storage format that this library reads.
const KNOWN_FORMATS: [&str; 2] = ["pg_rbac storage format 1", "pg_rbac storage format 2"];

macro_rules! relations {
    ($($variant:ident = $name:literal,)+) => {
        /// A table or an index of `sql/tables.sql`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Rel { $($variant,)+ }

        const NAMES: &[&CStr] = &[$($name,)+];
    };
}

relations! {
    Model = c"model",
    ModelKey = c"model_pkey",
    Scopes = c"scopes",
    ScopesKey = c"scopes_pkey",
    ScopesByParent = c"scopes_by_parent",
    Bindings = c"bindings",
    BindingsKey = c"bindings_pkey",
    BindingsByScope = c"bindings_by_scope",
    BindingsByRole = c"bindings_by_role",
    Users = c"users",
    UsersKey = c"users_pkey",
    UsersByHome = c"users_by_home",
    Groups = c"groups",
    GroupsKey = c"groups_pkey",
    GroupsByName = c"groups_by_name",
    GroupNames = c"group_names",
    Memberships = c"memberships",
    MembershipsKey = c"memberships_pkey",
    MembershipsByGroup = c"memberships_by_group",
    TenantRoles = c"tenant_roles",
    TenantRolesKey = c"tenant_roles_pkey",
    TenantRoleNames = c"tenant_role_names",
    Keys = c"keys",
    KeysKey = c"keys_pkey",
    KeysByHash = c"keys_by_hash",
    KeysByUser = c"keys_by_user",
    KeysByScope = c"keys_by_scope",
    Invitations = c"invitations",
    InvitationsKey = c"invitations_pkey",
    InvitationsByHash = c"invitations_by_hash",
    InvitationsByScope = c"invitations_by_scope",
    InvitationsByRole = c"invitations_by_role",
    Impersonations = c"impersonations",
    ImpersonationsKey = c"impersonations_pkey",
    ImpersonationsByScope = c"impersonations_by_scope",
    Restrictions = c"restrictions",
    RestrictionsKey = c"restrictions_pkey",
    RestrictionsByScope = c"restrictions_by_scope",
    Issuers = c"issuers",
    IssuersKey = c"issuers_pkey",
    Audit = c"audit",
    AuditKey = c"audit_pkey",
    AuditByScope = c"audit_by_scope",
    Attachments = c"attachments",
    AttachmentsKey = c"attachments_pkey",
    RoleTypes = c"role_types",
    RoleTypesKey = c"role_types_pkey",
    Changes = c"changes",
    ChangesKey = c"changes_pkey",
    Locks = c"locks",
    LocksKey = c"locks_pkey",
}

#[derive(Clone, Copy)]
pub struct Catalog {
    pub schema: Oid,
    pub owner: Oid,
    pub app_marker: Oid,
    pub admin_marker: Oid,
}

/// What has been looked up. An invalidation makes it doubtful, and it is then looked up again when it is next needed.
struct Known {
    catalog: Option<Catalog>,
    /// A doubtful id is kept, because the cache may still hold rows that were read from it.
    relations: [Oid; NAMES.len()],
    is_certain: [bool; NAMES.len()],
}

thread_local! {
    static KNOWN: RefCell<Known> = const {
        RefCell::new(Known { catalog: None, relations: [Oid::INVALID; NAMES.len()], is_certain: [false; NAMES.len()] })
    };
    /// Counts invalidations, so that one that arrives during a look-up is not lost. The look-up is not repeated:
    /// under `debug_discard_caches`, every one of them brings another.
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
}

fn damaged(name: &CStr) -> Error {
    error!(State, "pg_rbac's object {name:?} is missing")
        .hint("The extension is not installed here, or was altered.")
}

impl Catalog {
    #[inline]
    pub fn get() -> Result<Self> {
        if let Some(catalog) = KNOWN.with_borrow(|known| known.catalog) {
            return Ok(catalog);
        }
        let seen = INVALIDATIONS.get();
        let catalog = Self::find()?;
        KNOWN.with_borrow_mut(|known| known.catalog = (seen == INVALIDATIONS.get()).then_some(catalog));
        Ok(catalog)
    }

    #[cold]
    fn find() -> Result<Self> {
        let schema = lookup::schema(c"rbac_internal").ok_or_else(|| damaged(c"rbac_internal"))?;
        let marker = |name: &CStr| lookup::data_type(schema, name).ok_or_else(|| damaged(name));
        let model = lookup::relation(schema, c"model").ok_or_else(|| damaged(c"model"))?;
        let format = lookup::comment(model).unwrap_or_default();
        if !KNOWN_FORMATS.contains(&format.as_str()) {
            return Err(error!(State, "this pg_rbac library cannot read the stored data")
                .detail(format!(
                    "The database has \"{format}\", and the library reads \"{}\".",
                    KNOWN_FORMATS.join("\", \"")
                ))
                .hint(
                    "Install the release of pg_rbac that this database was last updated to, or a newer one.",
                ));
        }
        // An upgrade script announces a new format by altering this table, so it is always watched.
        Rel::Model.find(schema)?;
        Ok(Self {
            owner: lookup::owner(model).ok_or_else(|| damaged(c"model"))?,
            app_marker: marker(c"trusted_as_app")?,
            admin_marker: marker(c"trusted_as_admin")?,
            schema,
        })
    }

    pub fn function(&self, name: &CStr, arguments: &[Oid]) -> Result<Oid> {
        lookup::function(self.schema, name, arguments).ok_or_else(|| damaged(name))
    }
}

impl Rel {
    #[inline]
    pub fn id(self) -> Result<Oid> {
        let at = self as usize;
        let certain = KNOWN.with_borrow(|known| known.is_certain[at].then_some(known.relations[at]));
        certain.map_or_else(|| self.find(Catalog::get()?.schema), Ok)
    }

    /// False for a table or an index that came after 0.1.0, until `ALTER EXTENSION ... UPDATE` has run.
    pub fn exists(self) -> Result<bool> {
        Ok(lookup::relation(Catalog::get()?.schema, NAMES[self as usize]).is_some())
    }

    #[cold]
    fn find(self, schema: Oid) -> Result<Oid> {
        let (at, seen) = (self as usize, INVALIDATIONS.get());
        let id = lookup::relation(schema, NAMES[at]).ok_or_else(|| damaged(NAMES[at]))?;
        KNOWN.with_borrow_mut(|known| {
            (known.relations[at], known.is_certain[at]) = (id, seen == INVALIDATIONS.get());
        });
        Ok(id)
    }
}

/// False for a database of 0.1.0, until `ALTER EXTENSION ... UPDATE` has run.
pub fn is_updated() -> Result<bool> {
    Rel::BindingsByRole.exists()
}

/// The library stays loaded after DROP EXTENSION, and may be preloaded into databases that never had it.
pub fn is_installed() -> bool {
    lookup::schema(c"rbac_internal").is_some()
}

/// Opens a table. Waiting for its lock may bring news that it was replaced, so this looks again. Ask for the ids of
/// its indexes afterwards: REINDEX CONCURRENTLY replaces them, but keeps the old ones for whoever holds this lock.
pub fn open(table: Rel, mode: u32) -> Result<Table> {
    loop {
        let id = table.id()?;
        let opened = Table::open(id, mode);
        if id == table.id()? {
            return opened.ok_or_else(|| damaged(NAMES[table as usize]));
        }
    }
}

/// A search path that nobody else can write to.
pub const SAFE_PATH: &str = "pg_catalog, pg_temp";

/// Runs SQL with the rights of the extension's owner.
pub fn as_owner<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    session::run_as(Catalog::get()?.owner, SAFE_PATH, work)
}

/// Hears that a relation, or every relation, has changed. Returns whether it may be one of ours.
pub fn invalidate(relation: Option<Oid>) -> bool {
    KNOWN.with_borrow_mut(|known| {
        let is_ours = known.catalog.is_none() || relation.is_none_or(|id| known.relations.contains(&id));
        if is_ours {
            INVALIDATIONS.set(INVALIDATIONS.get() + 1);
            (known.catalog, known.is_certain) = (None, [false; NAMES.len()]);
        }
        is_ours
    })
}
