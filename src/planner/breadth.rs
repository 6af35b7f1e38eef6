//! How much a caller can see, coarsely. Callers of one class share a plan.

use std::cell::RefCell;

use crate::cache;
use crate::check::lists;
use crate::check::row::Verdict;
use crate::error::{Kind, Result};
use crate::identity;
use crate::model::scope::IdKind;

/// A column on which a check might be answered by an index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Dimension {
    Scope {
        permission: String,
        scope_type: String,
        kind: IdKind,
    },
    /// A scope column, where the permission is not known until run time.
    SomeScope {
        scope_type: String,
        kind: IdKind,
    },
    Label {
        permission: String,
        scope_type: String,
        key: String,
    },
    AuditTenant,
}

/// Zero when no list of values describes the caller's rows, or it would be all of them. Otherwise it grows with
/// the logarithm of the list's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(pub u8);

/// The length that is assumed for a list whose grants have not been read. It is the least whose class is not
/// [`Class::few`], which promises a length.
const UNREAD: usize = 17;

impl Class {
    pub const UNLISTED: Self = Self(0);

    /// The longest list of this class, if that is short.
    pub fn few(self) -> Option<i32> {
        matches!(self.0, 1 | 2).then(|| 4i32.pow(self.0.into()))
    }

    /// A grant above the scope type stands for an unknown number of scopes, so such callers have their own classes.
    fn of(count: usize, inherits: bool) -> Self {
        Self(1 + (count.saturating_sub(1).max(1).ilog2() / 2) as u8 + if inherits { 64 } else { 0 })
    }
}

impl Dimension {
    /// The check itself reports a name that does not exist, when it runs.
    fn verdict(permission: &str, scope_type: &str) -> Result<(Verdict, Option<IdKind>)> {
        Verdict::reach(permission, scope_type).or_else(|cause| match cause.kind {
            Kind::Unknown | Kind::Syntax => Ok((Verdict::Everything, None)),
            _ => Err(cause),
        })
    }

    /// This runs at the start of every statement that depends on it, so it reads no more than the caller's grants.
    pub fn class(&self) -> Result<Class> {
        if let Self::Scope { permission, scope_type, kind } = self {
            return Ok(match Self::verdict(permission, scope_type)? {
                (Verdict::Nothing, _) => Class::of(0, false),
                (Verdict::Within(reach), model_kind)
                    if model_kind == Some(*kind) && reach.global.is_never() =>
                {
                    let (count, inherits) = if reach.is_read() { reach.breadth()? } else { (UNREAD, false) };
                    Class::of(count, inherits)
                }
                _ => Class::UNLISTED,
            });
        }
        Ok(self.count()?.map_or(Class::UNLISTED, |count| Class::of(count, false)))
    }

    /// The length of the caller's list, if there is one.
    pub fn count(&self) -> Result<Option<usize>> {
        Ok(match self {
            Self::SomeScope { scope_type, kind } => {
                let fits = cache::model()?
                    .scopes
                    .find(scope_type)
                    .is_some_and(|found| !found.is_global() && found.id == *kind);
                (fits && !identity::current()?.passes_every_check()).then_some(1)
            }
            Self::AuditTenant => lists::visible_tenants()?.map(|tenants| tenants.len()),
            Self::Scope { .. } if self.class()? == Class::UNLISTED => None,
            Self::Scope { permission, scope_type, .. } => match Self::verdict(permission, scope_type)?.0 {
                Verdict::Within(reach) => Some(if reach.is_read() { reach.scope_count()? } else { UNREAD }),
                _ => Some(0),
            },
            Self::Label { permission, scope_type, key } => match Self::verdict(permission, scope_type)?.0 {
                Verdict::Within(reach) if reach.is_read() => {
                    reach.label_values(key, |values| values.len())?
                }
                Verdict::Nothing => Some(0),
                Verdict::Within(_) | Verdict::Everything => None,
            },
        })
    }
}

const MOST_DIMENSIONS: usize = 1 << 14;

thread_local! {
    /// Plans refer to these by position, so none is ever removed.
    static DIMENSIONS: RefCell<Vec<std::rc::Rc<Dimension>>> = const { RefCell::new(Vec::new()) };
}

/// A dimension, and the class that a plan was made for, in one number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Assumption(pub u32);

impl Assumption {
    /// `None` once a backend has met too many dimensions. The plan then assumes nothing.
    pub fn new(dimension: &Dimension, class: Class) -> Option<Self> {
        DIMENSIONS.with_borrow_mut(|known| {
            let position = known.iter().position(|other| **other == *dimension).unwrap_or(known.len());
            if position == known.len() && position < MOST_DIMENSIONS {
                known.push(dimension.clone().into());
            }
            (position < known.len()).then(|| Self((position as u32) << 8 | u32::from(class.0)))
        })
    }

    pub fn holds(self) -> Result<bool> {
        let dimension = DIMENSIONS.with_borrow(|known| known.get(self.0 as usize >> 8).cloned());
        dimension.map_or(Ok(false), |dimension| Ok(dimension.class()? == Class(self.0 as u8)))
    }
}
