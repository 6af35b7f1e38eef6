//! Reading and writing records. Every write tells the caches what it changed.

use pgrx::pg_sys;

use super::catalog::{self, Rel};
use super::changes;
use super::records::Record;
use crate::error::Result;
use crate::pg;
use crate::pg::datum::ToSql;
use crate::pg::row::{Address, Row};
use crate::pg::snapshot::Latest;
use crate::pg::table::{Bound, Manner, Versions};

/// Visits the visible rows of `R`'s table, through one of its indexes, until `visit` returns false.
pub fn scan<R: Record>(
    index: Rel,
    bounds: &[Bound<'_>],
    mut visit: impl FnMut(&Row<'_>) -> Result<bool>,
) -> Result<()> {
    let table = catalog::open(R::TABLE, pg_sys::AccessShareLock)?;
    table.scan(index.id()?, bounds, Versions::Visible, &mut visit)
}

fn equal<'a>(key: &[&'a dyn ToSql]) -> Vec<Bound<'a>> {
    key.iter().map(|value| Bound::Is(*value)).collect()
}

/// Visits the records whose leading index columns equal `key`, until `visit` returns false.
pub fn each<R: Record>(
    index: Rel,
    key: &[&dyn ToSql],
    mut visit: impl FnMut(R) -> Result<bool>,
) -> Result<()> {
    scan::<R>(index, &equal(key), |row| visit(R::read(row)?))
}

pub fn find<R: Record>(index: Rel, key: &[&dyn ToSql]) -> Result<Vec<R>> {
    filter(index, key, |_| true)
}

pub fn filter<R: Record>(index: Rel, key: &[&dyn ToSql], keep: impl Fn(&R) -> bool) -> Result<Vec<R>> {
    let mut found = Vec::new();
    each(index, key, |record| {
        found.extend(Some(record).filter(&keep));
        Ok(true)
    })?;
    Ok(found)
}

/// As [`each`], in another manner. Returns false if that ran out of effort.
pub fn each_as<R: Record>(
    index: Rel,
    key: &[&dyn ToSql],
    manner: &mut Manner,
    mut visit: impl FnMut(&Row<'_>) -> Result<bool>,
) -> Result<bool> {
    let table = catalog::open(R::TABLE, pg_sys::AccessShareLock)?;
    table.scan_as(index.id()?, &equal(key), manner, &mut visit)
}

/// As [`each_as`], through an index that 0.1.0 did not have. Without it all rows are read, and `is_match` picks.
pub fn each_by_new_index<R: Record>(
    (index, key): (Rel, &[&dyn ToSql]),
    is_match: impl Fn(&R) -> bool,
    manner: &mut Manner,
    mut visit: impl FnMut(&Row<'_>) -> Result<()>,
) -> Result<bool> {
    let has_index = index.exists()?;
    let (index, key) = if has_index { (index, key) } else { (R::KEY, &[][..]) };
    each_as::<R>(index, key, manner, |row| {
        if has_index || pg::scratch(|| R::read(row).map(|record| is_match(&record)))? {
            visit(row)?;
        }
        Ok(true)
    })
}

/// As [`find`], unless there are too many for the effort that is left.
pub fn find_few<R: Record>(index: Rel, key: &[&dyn ToSql], manner: &mut Manner) -> Result<Option<Vec<R>>> {
    let mut found = Vec::new();
    let is_whole = each_as::<R>(index, key, manner, |row| {
        found.push(R::read(row)?);
        Ok(true)
    })?;
    Ok(is_whole.then_some(found))
}

pub fn first<R: Record>(index: Rel, key: &[&dyn ToSql]) -> Result<Option<R>> {
    let mut found = None;
    each(index, key, |record| Ok(found.replace(record).is_some()))?;
    Ok(found)
}

pub fn get<R: Record>(key: &[&dyn ToSql]) -> Result<Option<R>> {
    first(R::KEY, key)
}

pub fn all<R: Record>() -> Result<Vec<R>> {
    find(R::KEY, &[])
}

/// The stored row with the same primary key.
fn locate<R: Record>(record: &R) -> Result<Option<(Address, R)>> {
    pg::scratch(|| {
        let mut found = None;
        scan::<R>(R::KEY, &equal(&record.columns()[..R::KEY_COLUMNS]), |row| {
            found = Some((row.address(), R::read(row)?));
            Ok(false)
        })?;
        Ok(found)
    })
}

fn write<R: Record>(latest: &Latest, old: Option<(Address, R)>, new: Option<&R>) -> Result<()> {
    pg::scratch(|| {
        let table = catalog::open(R::TABLE, pg_sys::RowExclusiveLock)?;
        match (old.as_ref().map(|(address, _)| *address), new) {
            (address, Some(record)) => table.write(address, &record.columns())?,
            (Some(address), None) => table.delete(address),
            (None, None) => {}
        }
        old.iter().map(|(_, record)| record).chain(new).flat_map(R::affects).try_for_each(changes::note)
    })?;
    latest.advance();
    Ok(())
}

/// Adds a row. Writers hold the lock that covers the rows they write: see [`super::locks`].
pub fn insert<R: Record>(latest: &Latest, record: &R) -> Result<()> {
    write(latest, None, Some(record))
}

/// Replaces the row with the same primary key, or adds it.
pub fn put<R: Record>(latest: &Latest, record: &R) -> Result<()> {
    write(latest, locate(record)?, Some(record))
}

/// Deletes the row with the same primary key, if there is one.
pub fn delete<R: Record>(latest: &Latest, record: &R) -> Result<()> {
    write(latest, locate(record)?, None)
}

/// Deletes the rows whose leading index columns equal `key`, and returns them.
pub fn delete_all<R: Record>(latest: &Latest, index: Rel, key: &[&dyn ToSql]) -> Result<Vec<R>> {
    let records = find::<R>(index, key)?;
    records.iter().try_for_each(|record| delete(latest, record))?;
    Ok(records)
}
