//! Those whom a role can be published to. Each is stored as a group is, under an id that no group has.

use super::names;
use super::scope::Scope;
use crate::error::{Result, error, quoted};

/// Whom `self` stands for when nobody is signed in. No label and no user id can hold this character.
pub const ANONYMOUS: &str = "\0";

/// A group that is stored as a member of each audience that has ever had a role. Until then, nothing reads that audience.
pub const IN_USE: &str = "@";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Anyone,
    Users,
    /// Those who hold a role in the binding's tenant.
    Members,
}

impl Audience {
    const ALL: [Self; 3] = [Self::Anyone, Self::Users, Self::Members];

    pub fn name(self) -> &'static str {
        match self {
            Self::Anyone => "anyone",
            Self::Users => "users",
            Self::Members => "members",
        }
    }

    pub fn parse(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|audience| names::same(audience.name(), name));
        found
            .ok_or_else(|| error!(Invalid, "audience must be anyone, users or members, not {}", quoted(name)))
    }

    pub fn id(self) -> String {
        format!("@{}", self.name())
    }

    /// The id that holds its bindings in one tenant.
    pub fn holder(self, tenant: &Scope) -> String {
        if self == Self::Members { format!("@members {tenant}") } else { self.id() }
    }

    pub fn of_group(id: &str) -> Option<Self> {
        let name = id.strip_prefix('@')?.split(' ').next()?;
        Self::ALL.into_iter().find(|audience| audience.name() == name)
    }
}
