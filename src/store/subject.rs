//! The things that a change can be to, and their names in the change log.

use crate::model::scope::Scope;
use crate::pg::datum::Uuid;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Everything,
    Model,
    User(Box<str>),
    Group(Box<str>),
    /// A key or an impersonation.
    Borrowed(Uuid),
    /// The roles that belong to one scope.
    Roles(Scope),
    /// Whether a scope exists, and what is above it.
    Scope(Scope),
    /// What is below a scope.
    Below(Scope),
    /// Whether anyone or anything is suspended.
    Suspensions,
}

impl Subject {
    pub fn holder(id: &str, is_group: bool) -> Self {
        if is_group { Self::Group(id.into()) } else { Self::User(id.into()) }
    }

    pub(super) fn encode(&self) -> String {
        match self {
            Self::Everything => "*:".to_owned(),
            Self::Model => "m:".to_owned(),
            Self::Suspensions => "x:".to_owned(),
            Self::Roles(scope) => format!("r:{scope}"),
            Self::User(id) => format!("u:{id}"),
            Self::Group(id) => format!("g:{id}"),
            Self::Borrowed(id) => format!("k:{:x}", id.0),
            Self::Scope(scope) => format!("s:{scope}"),
            Self::Below(scope) => format!("b:{scope}"),
        }
    }

    /// What another release may write, and this one does not know, means everything.
    pub(super) fn decode(text: &str) -> Self {
        match text.split_once(':').unwrap_or_default() {
            ("m", _) => Self::Model,
            ("x", _) => Self::Suspensions,
            ("r", scope) if !scope.is_empty() => Self::Roles(Scope::stored(scope)),
            ("u", id) => Self::User(id.into()),
            ("g", id) => Self::Group(id.into()),
            ("k", id) => u128::from_str_radix(id, 16).map_or(Self::Everything, |id| Self::Borrowed(Uuid(id))),
            ("s", scope) => Self::Scope(Scope::stored(scope)),
            ("b", scope) => Self::Below(Scope::stored(scope)),
            _ => Self::Everything,
        }
    }
}
