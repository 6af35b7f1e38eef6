//! Every documented limit. Passing one is SQLSTATE 54000.

use crate::error::{Error, Result, error};

pub struct Limit {
    pub most: usize,
    what: &'static str,
}

pub const ARGUMENT_BYTES: Limit = Limit { most: 16 << 20, what: "bytes in an argument" };
pub const ARRAY_ELEMENTS: Limit = Limit { most: 200_000, what: "elements in an array" };
pub const DOCUMENT_BYTES: Limit = Limit { most: 16 << 20, what: "bytes in a document" };
pub const DOCUMENT_NODES: Limit =
    Limit { most: 1_000_000, what: "nodes (keys, values and lists) in a document" };
pub const MAP_KEYS: Limit = Limit { most: 100_000, what: "keys in one object" };
pub const ANCHORS: Limit = Limit { most: 10_000, what: "YAML anchors" };
pub const DOCUMENT_DEPTH: Limit = Limit { most: 32, what: "levels of nesting in a document" };
pub const ALIAS_BYTES: Limit = Limit { most: 16 << 20, what: "bytes copied by YAML aliases" };
pub const PERMISSIONS: Limit = Limit { most: 100_000, what: "permissions" };
pub const ROLES: Limit = Limit { most: 10_000, what: "model roles" };
pub const TENANT_RULES: Limit =
    Limit { most: 20_000, what: "permissions and inherited roles in a tenant's role" };
pub const TENANT_ROLE_BYTES: Limit =
    Limit { most: 16 << 20, what: "bytes in a tenant's role, written as JSON" };
pub const EXCEPTIONS: Limit = Limit { most: 1000, what: "entries in a role's except" };
pub const GRANTABLE_ROLES: Limit =
    Limit { most: 500, what: "roles that one role may grant, in any number of steps" };
pub const MATRIX_CELLS: Limit = Limit { most: 1_000_000, what: "cells in a rendered matrix" };
pub const HELD_BYTES: Limit = Limit { most: 256 << 20, what: "bytes of memory for what one user holds" };
pub const SCOPE_TYPES: Limit = Limit { most: 256, what: "scope types" };
pub const SCOPE_DEPTH: Limit = Limit { most: 32, what: "levels of scopes" };
pub const GROUP_DEPTH: Limit = Limit { most: 32, what: "levels of nested groups" };
pub const INHERITANCE_DEPTH: Limit = Limit { most: 32, what: "levels of role inheritance" };
pub const SELECTOR_BYTES: Limit = Limit { most: 4096, what: "bytes in a selector" };
pub const NAME_BYTES: Limit = Limit { most: 128, what: "bytes in a name" };
pub const ID_BYTES: Limit = Limit { most: 512, what: "bytes in an id" };
pub const TEXT_BYTES: Limit = Limit { most: 8192, what: "bytes in a reason" };
pub const DETAILS_BYTES: Limit = Limit { most: 1 << 20, what: "bytes in an event's details" };
pub const JWT_BYTES: Limit = Limit { most: 64 << 10, what: "bytes in a JWT, or in a set of keys" };
pub const IDP_GROUPS: Limit = Limit { most: 10_000, what: "groups in one sign-in" };

impl Limit {
    pub fn check(&self, count: usize) -> Result<()> {
        if count <= self.most { Ok(()) } else { Err(self.exceeded()) }
    }

    pub fn exceeded(&self) -> Error {
        error!(Limit, "more than {} {}", self.most, self.what)
    }
}
