//! Reading the scope tree.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::freshness;
use super::memory::{self, Charge, OVERHEAD, Shelf};
use crate::error::{Result, error};
use crate::model::Model;
use crate::model::scope::{Chain, Scope, ScopeType};
use crate::pg::table::{Bound, Manner};
use crate::store::catalog::Rel;
use crate::store::records::{AuditEntry, Record, StoredScope};
use crate::store::rows;
use crate::store::subject::Subject;

/// A scope, and whether it is private or below one that is.
pub type Listed = (Scope, bool);

/// A scope type's index, and the scopes of that type below some scope.
type Descendants = (usize, Rc<[Listed]>, Charge);

#[derive(Default)]
struct Entries {
    chains: FxHashMap<Scope, (Option<Chain>, Charge)>,
    below: FxHashMap<Scope, Vec<Descendants>>,
}

thread_local! {
    static TREE: RefCell<Entries> = RefCell::default();
}

pub(super) const SHELF: Shelf = Shelf {
    forget: |subject| {
        TREE.with_borrow_mut(|entries| match subject {
            Subject::Scope(scope) => drop(entries.chains.remove(scope)),
            Subject::Below(scope) => drop(entries.below.remove(scope)),
            _ => {}
        })
    },
    clear: || drop(TREE.take()),
    count: || TREE.with_borrow(|entries| entries.chains.len() + entries.below.len()),
    is_shared: true,
};

/// `None` for a scope that does not exist.
pub fn chain(scope: &Scope) -> Result<Option<Chain>> {
    if scope.is_global() {
        return Ok(Some(Chain::global()));
    }
    freshness::catch_up()?;
    if let Some(chain) =
        memory::look_up(&TREE, |entries| entries.chains.get(scope).map(|(chain, _)| chain.clone()))
    {
        return Ok(chain);
    }
    let chain = rows::get::<StoredScope>(&[scope])?.map(|stored| stored.chain());
    let scopes = chain.as_ref().map_or(&[][..], Chain::all).iter().chain([scope]);
    let charge = Charge::new(OVERHEAD + scopes.map(|scope| 48 + scope.as_str().len()).sum::<usize>());
    memory::keep(&TREE, |entries| drop(entries.chains.insert(scope.clone(), (chain.clone(), charge))));
    Ok(chain)
}

/// Whether `scope` exists, at or below `top`.
pub fn is_within(scope: &Scope, top: &Scope) -> Result<bool> {
    Ok(chain(scope)?.is_some_and(|chain| chain.is_within(top)))
}

/// Adds the scopes of one type, under `parent` or anywhere, until `found` has more than `most`.
fn collect_type(
    parent: Option<&Scope>,
    kind: &ScopeType,
    most: usize,
    found: &mut Vec<Listed>,
) -> Result<()> {
    // "0" is the character after "/".
    let (from, below) = (format!("{}/", kind.name), format!("{}0", kind.name));
    let mut bounds = vec![Bound::From(&from), Bound::Below(&below)];
    if let Some(parent) = parent {
        bounds.insert(0, Bound::Is(parent));
    }
    rows::scan::<StoredScope>(
        if parent.is_some() { Rel::ScopesByParent } else { Rel::ScopesKey },
        &bounds,
        |row| {
            found.push((row.get(0)?, row.get::<Option<Vec<Scope>>>(4)?.is_some()));
            Ok(found.len() <= most)
        },
    )
}

/// The scopes of one type strictly below `top`, or `None` if finding them takes more than `most` rows.
pub fn below(model: &Model, top: &Scope, kind: &ScopeType, most: usize) -> Result<Option<Rc<[Listed]>>> {
    freshness::catch_up()?;
    let cached = memory::look_up(&TREE, |entries| {
        entries
            .below
            .get(top)?
            .iter()
            .find(|(index, ..)| *index == kind.index)
            .map(|(_, scopes, _)| scopes.clone())
    });
    if let Some(scopes) = cached {
        return Ok((scopes.len() <= most).then_some(scopes));
    }
    let mut found = Vec::new();
    if top.is_global() {
        collect_type(None, kind, most, &mut found)?;
    } else {
        let on_the_way = model
            .scopes
            .all()
            .iter()
            .filter(|step| step.index == kind.index || kind.can_be_below(&step.name));
        let on_the_way: Vec<&ScopeType> = on_the_way.collect();
        let (mut parent, mut next) = (Some(top.clone()), 0);
        while let Some(scope) = parent.filter(|_| found.len() <= most) {
            for step in
                on_the_way.iter().filter(|step| step.parents.iter().any(|name| name == scope.type_name()))
            {
                collect_type(Some(&scope), step, most, &mut found)?;
            }
            (parent, next) = (found.get(next).map(|(scope, _)| scope.clone()), next + 1);
        }
    }
    if found.len() > most {
        return Ok(None);
    }
    let scopes: Rc<[Listed]> =
        found.into_iter().filter(|(scope, _)| scope.type_name() == kind.name).collect();
    let bytes = 2 * OVERHEAD + scopes.iter().map(|(scope, _)| 56 + scope.as_str().len()).sum::<usize>();
    // A longer list would put out of the cache what is made from it.
    if bytes <= crate::pg::settings::cache_bytes() / 8 {
        let listed = (kind.index, scopes.clone(), Charge::new(bytes));
        memory::keep(&TREE, |entries| entries.below.entry(top.clone()).or_default().push(listed));
    }
    Ok(Some(scopes))
}

/// Every scope of one type.
pub fn of_type(kind: &ScopeType) -> Result<Vec<Scope>> {
    let mut found = Vec::new();
    collect_type(None, kind, usize::MAX, &mut found)?;
    Ok(found.into_iter().map(|(scope, _)| scope).collect())
}

/// Every scope strictly below `top`, each after its parent.
pub fn descendants(top: &Scope) -> Result<Vec<StoredScope>> {
    let children =
        |parent: &Scope| crate::pg::scratch(|| rows::find::<StoredScope>(Rel::ScopesByParent, &[parent]));
    let mut found = children(top)?;
    let mut next = 0;
    while let Some(parent) = found.get(next) {
        found.extend(children(&parent.scope.clone())?);
        next += 1;
    }
    Ok(found)
}

/// `top` and every scope below it, unless there are too many for the effort that is left.
pub fn small_subtree(top: &Scope, manner: &mut Manner) -> Result<Option<Vec<Scope>>> {
    let (mut found, mut next) = (vec![top.clone()], 0);
    while let Some(parent) = found.get(next) {
        let Some(children) = rows::find_few::<StoredScope>(Rel::ScopesByParent, &[parent], manner)? else {
            return Ok(None);
        };
        found.extend(children.into_iter().map(|child| child.scope));
        next += 1;
    }
    Ok(Some(found))
}

/// `top` and every scope below it.
pub fn subtree(top: &Scope) -> Result<Vec<Scope>> {
    Ok([top.clone()].into_iter().chain(descendants(top)?.into_iter().map(|below| below.scope)).collect())
}

/// The records at and below `top`, through an index that leads with the scope.
pub fn records_within<R: Record>(top: &Scope, by_scope: Rel) -> Result<Vec<R>> {
    if top.is_global() {
        return rows::all();
    }
    let mut records = rows::find(by_scope, &[top])?;
    for below in descendants(top)? {
        records.extend(crate::pg::scratch(|| rows::find(by_scope, &[&below.scope]))?);
    }
    Ok(records)
}

/// Whether a scope of this name, which does not exist, once did. The audit log is all that remembers.
pub fn was_dropped(scope: &Scope) -> Result<bool> {
    let mut is_logged = false;
    rows::scan::<AuditEntry>(Rel::AuditByScope, &[Bound::Is(scope)], |_| {
        is_logged = true;
        Ok(false)
    })?;
    Ok(is_logged)
}

/// Marks the audit entry of a scope that went without a DELETE of its row, so that no foreign key had a say.
pub const BY_MIGRATION: &str = "by_migration";

/// Whether a scope was a tenant each time that it was dropped, and never went by a migration.
pub fn was_deleted_as_tenant(scope: &Scope) -> Result<bool> {
    let is_marked = |entry: &AuditEntry| {
        let before = entry.before.as_ref().and_then(|before| before.0.parse::<serde_json::Value>().ok());
        before.is_some_and(|before| before.get(BY_MIGRATION).is_some())
    };
    let is_other = |entry: &AuditEntry| may_be_drop(entry) && (entry.tenant != *scope || is_marked(entry));
    Ok(rows::filter(Rel::AuditByScope, &[scope], is_other)?.is_empty())
}

/// It is that, or a move out of a tenant.
pub fn may_be_drop(entry: &AuditEntry) -> bool {
    entry.target.as_deref() == Some(entry.scope.as_str()) && entry.after.is_none()
}

/// The chain of a scope that something stored is at.
pub fn existing(scope: &Scope) -> Result<Chain> {
    chain(scope)?.ok_or_else(|| {
        error!(Unknown, "scope {scope} does not exist")
            .hint("Create it with rbac.create_scope, or track its table with rbac.track_scopes.")
    })
}
