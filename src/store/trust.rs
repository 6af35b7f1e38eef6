//! How far a database role is trusted.

use pgrx::pg_sys::Oid;

use super::catalog::Catalog;
use crate::error::{Result, error};
use crate::pg::{session, spi};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    App,
    Admin,
}

impl Trust {
    pub fn name(self) -> &'static str {
        match self {
            Self::App => "app",
            Self::Admin => "admin",
        }
    }

    /// Whether `role` has at least this trust.
    pub fn is_in(self, role: Oid) -> Result<bool> {
        let catalog = Catalog::get()?;
        Ok((self == Self::App && session::may_use_type(role, catalog.app_marker))
            || session::may_use_type(role, catalog.admin_marker))
    }

    pub fn of(role: Oid) -> Result<Option<Self>> {
        Ok(if Self::Admin.is_in(role)? {
            Some(Self::Admin)
        } else {
            Self::App.is_in(role)?.then_some(Self::App)
        })
    }

    pub fn require(self, role: Oid, function: &str) -> Result<()> {
        if self.is_in(role)? {
            return Ok(());
        }
        let (name, level) = (session::role_name(role), self.name());
        let argument = spi::literal(&spi::identifier(&name));
        let advice = match self {
            Self::App => "A migration can trust it",
            Self::Admin => {
                "Do this as your migrations' role. Only if this is that role, and serves no requests"
            }
        };
        Err(error!(Denied, "permission denied for rbac.{function}")
            .detail(format!("Database role \"{name}\" is not trusted as {level}."))
            .hint(format!("{advice}: SELECT rbac.trust({argument}, '{level}');")))
    }
}
