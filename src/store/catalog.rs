//! The ids of the extension's own objects, found by name and kept until one of them changes.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::error::{Error, Result, error};
use crate::pg::lookup;
use crate::pg::session;
use crate::pg::table::Table;

/// The comment on `rbac_internal.model`, for each storage format that this library reads.
const KNOWN_FORMATS: [&str; 1] = ["pg_rbac storage format 1"];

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
    Users = c"users",
    UsersKey = c"users_pkey",
    UsersByHome = c"users_by_home",
    Groups = c"groups",
    GroupsKey = c"groups_pkey",
    GroupsByName = c"groups_by_name",
    Memberships = c"memberships",
    MembershipsKey = c"memberships_pkey",
    MembershipsByGroup = c"memberships_by_group",
    TenantRoles = c"tenant_roles",
    TenantRolesKey = c"tenant_roles_pkey",
    Keys = c"keys",
    KeysKey = c"keys_pkey",
    KeysByHash = c"keys_by_hash",
    KeysByUser = c"keys_by_user",
    KeysByScope = c"keys_by_scope",
    Invitations = c"invitations",
    InvitationsKey = c"invitations_pkey",
    InvitationsByHash = c"invitations_by_hash",
    InvitationsByScope = c"invitations_by_scope",
    Impersonations = c"impersonations",
    ImpersonationsKey = c"impersonations_pkey",
    ImpersonationsByScope = c"impersonations_by_scope",
    Audit = c"audit",
    AuditKey = c"audit_pkey",
    Attachments = c"attachments",
    AttachmentsKey = c"attachments_pkey",
    RoleTypes = c"role_types",
    RoleTypesKey = c"role_types_pkey",
    Changes = c"changes",
    ChangesKey = c"changes_pkey",
    Locks = c"locks",
    LocksKey = c"locks_pkey",
}

pub struct Catalog {
    relations: Vec<Oid>,
    pub schema: Oid,
    pub owner: Oid,
    pub app_marker: Oid,
    pub admin_marker: Oid,
}

thread_local! {
    static CATALOG: RefCell<Option<Rc<Catalog>>> = const { RefCell::new(None) };
    /// Counts invalidations, so that one that arrives while the ids are being looked up is not lost.
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
}

fn damaged(name: &CStr) -> Error {
    error!(State, "pg_rbac's object {name:?} is missing")
        .hint("The extension is not installed here, or was altered.")
}

impl Catalog {
    #[inline]
    pub fn get() -> Result<Rc<Self>> {
        loop {
            if let Some(catalog) = CATALOG.with_borrow(Option::clone) {
                return Ok(catalog);
            }
            let seen = INVALIDATIONS.get();
            let catalog = Self::find()?;
            if seen == INVALIDATIONS.get() {
                CATALOG.set(Some(Rc::new(catalog)));
            }
        }
    }

    #[cold]
    fn find() -> Result<Self> {
        let schema = lookup::schema(c"rbac_internal").ok_or_else(|| damaged(c"rbac_internal"))?;
        let relation = |name: &CStr| lookup::relation(schema, name).ok_or_else(|| damaged(name));
        let marker = |name: &CStr| lookup::data_type(schema, name).ok_or_else(|| damaged(name));
        let model = relation(c"model")?;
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
        Ok(Self {
            relations: NAMES.iter().map(|name| relation(name)).collect::<Result<_>>()?,
            owner: lookup::owner(model).ok_or_else(|| damaged(c"model"))?,
            app_marker: marker(c"trusted_as_app")?,
            admin_marker: marker(c"trusted_as_admin")?,
            schema,
        })
    }

    pub fn id(&self, relation: Rel) -> Oid {
        self.relations[relation as usize]
    }

    pub fn function(&self, name: &CStr, arguments: &[Oid]) -> Result<Oid> {
        lookup::function(self.schema, name, arguments).ok_or_else(|| damaged(name))
    }
}

/// Opens a table. Waiting for its lock may bring news that it was replaced, so this looks again.
pub fn open(table: Rel, mode: u32) -> Result<(Table, Rc<Catalog>)> {
    loop {
        let catalog = Catalog::get()?;
        let opened = Table::open(catalog.id(table), mode);
        if Rc::ptr_eq(&catalog, &Catalog::get()?) {
            return Ok((opened.ok_or_else(|| damaged(NAMES[table as usize]))?, catalog));
        }
    }
}

/// Runs SQL with the rights of the extension's owner, and a search path that nobody else can write to.
pub fn as_owner<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    session::run_as(Catalog::get()?.owner, "pg_catalog, pg_temp", work)
}

/// Hears that a relation, or every relation, has changed. Returns whether it may be one of ours.
pub fn invalidate(relation: Option<Oid>) -> bool {
    let ours = CATALOG
        .with_borrow(|known| known.as_ref().zip(relation).is_none_or(|(c, id)| c.relations.contains(&id)));
    if ours {
        INVALIDATIONS.set(INVALIDATIONS.get() + 1);
        CATALOG.set(None);
    }
    ours
}
