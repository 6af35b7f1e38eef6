//! Reading and vetting what `protect` is told about where a table's rows are.

use super::keys::{ForeignKey, Ties};
use super::protect::Request;
use crate::admin::host_table::{self, HostTable};
use crate::error::{Error, Result, error, listing, quoted};
use crate::model::scope::GLOBAL;
use crate::model::{Model, names};
use crate::pg::datum::Relation;
use crate::store::attachments::{self, MemberTracking, Place, Protection, ScopeTracking};

/// How far a chain of foreign keys is followed, in search of what a column holds.
const MOST_STEPS: usize = 8;

/// The places after `scope_column`.
pub fn requested(model: &Model, request: &Request) -> Result<Vec<Place>> {
    let refusal = |problem: &str| Err(error!(Invalid, "{problem}"));
    let mut places = Vec::from_iter(request.via.clone().map(Place::Via));
    if request.via.is_some() && request.scope_column.is_some() {
        return refusal("via and scope_column cannot both say where a row is");
    }
    match (&request.fallback_type, &request.fallback_column) {
        (Some(name), Some(column)) => {
            places.push(Place::Scope {
                scope_type: model.scopes.get(name)?.name.clone(),
                column: column.clone(),
            });
        }
        (None, None) => {}
        _ => return refusal("fallback_type and fallback_column go together"),
    }
    places.extend(request.fallback_via.iter().cloned().map(Place::Via));
    match &request.null_scope {
        Some(scope) if names::same(scope, GLOBAL) => places.push(Place::Global),
        Some(scope) => return refusal(&format!("null_scope must be global, not {}", quoted(scope))),
        None => {}
    }
    if !places.is_empty() && request.via.is_none() && request.scope_column.is_none() {
        return refusal("a fallback or a null_scope needs a scope_column or a via");
    }
    Ok(places)
}

/// What is known of the values in a column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    Unknown,
    OtherIds,
    ScopeIds,
}

/// Whether the type's tracked table is a part of this one, or takes its ids from this column.
fn includes_scopes(table: Relation, column: &str, scope_type: &str) -> Result<bool> {
    let Some((tracked, tracking)) = attachments::scopes_of_type(scope_type)? else { return Ok(false) };
    let is_source = |key: &ForeignKey| {
        key.target == table && matches!(key.pairs.as_slice(), [pair] if pair.theirs == column)
    };
    Ok(tracking.id_column == column && host_table::family_ids(table)?.contains(&tracked)
        || ForeignKey::all_on(tracked, &tracking.id_column)?.iter().any(is_source))
}

fn holds(table: Relation, column: &str, scope_type: &str, steps: usize) -> Result<Holds> {
    let scopes = host_table::governing::<ScopeTracking>(table)?.map(|(_, it)| (it.scope_type, it.id_column));
    let members = host_table::governing::<MemberTracking>(table)?
        .and_then(|(_, it)| Some((it.scope_type, it.scope_column?)));
    let protected =
        host_table::governing::<Protection>(table)?.map(|(_, it)| Vec::from_iter(it.scope_columns()));
    let known: Vec<_> = scopes.into_iter().chain(members).chain(protected.into_iter().flatten()).collect();
    if known.iter().any(|(kind, name)| kind == scope_type && name == column)
        || includes_scopes(table, column, scope_type)?
    {
        return Ok(Holds::ScopeIds);
    }
    let further = follow(table, column, scope_type, steps + 1)?.map(|(found, _)| found);
    // A table that is in such a scope, or is another kind of scope, is not that type's own.
    let is_other = known.iter().any(|(kind, name)| kind == scope_type || name == column);
    Ok(further.unwrap_or(if is_other { Holds::OtherIds } else { Holds::Unknown }))
}

/// The best that a column's foreign keys say of it, with the table that says so. `None` if it has none.
fn follow(
    table: Relation,
    column: &str,
    scope_type: &str,
    steps: usize,
) -> Result<Option<(Holds, Relation)>> {
    let (is_tracked, mut all) = (attachments::scopes_of_type(scope_type)?.is_some(), Vec::new());
    for key in if steps < MOST_STEPS { ForeignKey::all_on(table, column)? } else { Vec::new() } {
        for pair in key.pairs.iter().filter(|pair| pair.own == column) {
            let found = match holds(key.target, &pair.theirs, scope_type, steps)? {
                // A wider key usually carries the tenant along, whatever its table is.
                Holds::OtherIds if key.pairs.len() > 1 => Holds::Unknown,
                Holds::Unknown if is_tracked && key.pairs.len() == 1 => Holds::OtherIds,
                found => found,
            };
            all.push((found, key.target));
        }
    }
    Ok(all.into_iter().max_by_key(|(found, _)| *found))
}

/// Refuses a scope column whose foreign key shows that it holds something else.
pub fn require_scope_ids(table: &HostTable, column: &str, scope_type: &str) -> Result<()> {
    let is_own = host_table::governing::<ScopeTracking>(table.id)?
        .is_some_and(|(_, own)| own.scope_type == scope_type && own.id_column == column);
    let Some((Holds::OtherIds, target)) = follow(table.id, column, scope_type, 0)?.filter(|_| !is_own) else {
        return Ok(());
    };
    Err(error!(
        Invalid,
        "column {} of table {} does not hold the ids of scope type {scope_type}",
        quoted(column),
        table.name
    )
    .detail(format!("Its foreign key points at table {}.", HostTable::get(target)?.name))
    .hint(format!("Protect that table, and pass via => {}.", crate::pg::spi::literal(column))))
}

/// Refuses a `null_scope` to which deleting something would hand a tenant's rows.
pub fn require_no_fall(table: &HostTable, protection: &Protection) -> Result<()> {
    let places = protection.all_places();
    let [earlier @ .., Place::Global] = places.as_slice() else { return Ok(()) };
    let mut cleared = None;
    for column in earlier.iter().filter_map(Place::column) {
        cleared = ForeignKey::acting_on(table.id, column)?
            .iter()
            .any(|key| key.clears)
            .then_some(column)
            .or(cleared);
    }
    let Some(column) = cleared else { return Ok(()) };
    Err(error!(
        Invalid,
        "the foreign key on column {} of table {} would make a tenant's rows global",
        quoted(column),
        table.name
    )
    .detail("It can set the column to NULL, which null_scope puts at global.")
    .hint("Let the key cascade or restrict."))
}

pub fn require_no_children(table: &HostTable, verb: &str) -> Result<()> {
    let ties = Ties::read()?.0.into_iter().filter(|tie| tie.upper == table.id && !tie.is_pointer);
    let children = ties.map(|tie| Ok(HostTable::get(tie.lower)?.name)).collect::<Result<Vec<_>>>()?;
    if children.is_empty() {
        return Ok(());
    }
    Err(error!(InUse, "cannot {verb} table {}, because other tables are protected via it", table.name)
        .detail(format!("They are: {}.", listing(children)))
        .hint("Unprotect those first."))
}

pub fn require_sound(table: &HostTable, protection: &Protection, is_own_scope: bool) -> Result<()> {
    if is_own_scope && (!protection.places.is_empty() || protection.is_pointed_to) {
        return Err(error!(
            Invalid,
            "each row of table {} is a scope, and so has no other place", table.name
        ));
    }
    if protection.is_pointed_to && table.is_partitioned() {
        return Err(error!(
            Invalid,
            "table {} cannot have referenced_by, because it is partitioned", table.name
        )
        .detail("A row that changes partition could not be told from a new one."));
    }
    if protection.is_pointed_to {
        require_no_children(table, "give referenced_by to")?;
    }
    protection
        .scope_columns()
        .try_for_each(|(scope_type, column)| require_scope_ids(table, &column, &scope_type))?;
    for column in protection.vias() {
        if ForeignKey::of_via(table.id, &table.column(column)?.name)?.is_none() {
            return Err(no_parent(table, column)?);
        }
    }
    require_no_fall(table, protection)
}

fn no_parent(table: &HostTable, column: &str) -> Result<Error> {
    let refusal = error!(
        Invalid,
        "column {} of table {} has no foreign key to a protected table",
        quoted(column),
        table.name
    );
    let Some(key) = ForeignKey::all_on(table.id, column)?.into_iter().next() else {
        return Ok(refusal.hint("Add the key. One that is NOT VALID does not count."));
    };
    let parent = HostTable::get(key.target)?.name;
    Ok(match host_table::governing::<Protection>(key.target)? {
        Some(_) => refusal
            .detail(format!("Table {parent} has referenced_by, so its rows have no one place to pass on.")),
        None => refusal.hint(format!("Call rbac.protect on {parent} first.")),
    })
}

/// The columns that give access to a table's rows now.
pub fn pointers_at(table: Relation) -> Result<Vec<(Relation, String)>> {
    let ties = Ties::read()?.0.into_iter().filter(|tie| tie.lower == table && tie.is_pointer);
    Ok(ties.map(|tie| (tie.upper, tie.column)).collect())
}

/// Reads `table.column`.
pub fn column_named(text: &str) -> Result<(HostTable, String)> {
    let (table, column) = match text.strip_suffix('"').and_then(|rest| rest.rsplit_once(".\"")) {
        Some((table, column)) => (table, column.replace("\"\"", "\"")),
        None => text
            .rsplit_once('.')
            .map(|(table, column)| (table, column.to_owned()))
            .ok_or_else(|| error!(Invalid, "referenced_by takes table.column, not {}", quoted(text)))?,
    };
    let table = HostTable::named(table)?;
    table.column(&column)?;
    Ok((table, column))
}

pub fn pointers_named(target: &HostTable, texts: &[String]) -> Result<Vec<(Relation, String)>> {
    let read = |text: &String| {
        let (table, column) = column_named(text)?;
        let refusal =
            |why: &str| Err(error!(Invalid, "{} cannot be in referenced_by", quoted(text)).detail(why));
        let keys = ForeignKey::all_on(table.id, &column)?;
        if !keys.iter().any(|key| key.target == target.id && key.pairs.len() == 1) {
            return refusal(&format!("It has no foreign key of its own to table {}.", target.name));
        }
        if table.column(&column)?.is_generated {
            return refusal("It is generated.");
        }
        if attachments::get::<Protection>(table.id)?.is_none() {
            return refusal("Its table is not protected.");
        }
        Ok((table.id, column))
    };
    texts.iter().map(read).collect()
}
