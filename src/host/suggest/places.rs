//! Guessing where each table's rows are.

use super::schema::{Column, Table};
use super::tenancy::Tenancy;
use super::yaml::{Arguments, list, scalar};
use crate::interrupt::Polling;

#[derive(Clone)]
pub struct Guess {
    /// Those of `protect`, after the resource.
    pub arguments: Arguments,
    pub why: String,
    /// How many foreign keys it is from a scope. `None` if it can be no table's parent.
    distance: Option<usize>,
}

struct Search<'a> {
    tables: &'a [Table],
    tenancy: &'a Tenancy,
    found: Vec<Option<Guess>>,
}

const NULLS: &str = "; a row with NULL there is hidden from all, unless you add null_scope: global";

impl Search<'_> {
    /// The position of the scope whose ids a column holds, and whether a foreign key says so.
    fn scope_of(&self, column: &Column) -> Option<(usize, bool)> {
        let scopes = || self.tenancy.scopes.iter().enumerate();
        let keyed =
            scopes().find(|(_, scope)| column.targets.contains(&(scope.table, scope.id_column.clone())));
        let is_usual = |other: &Column, table| {
            other.words == column.words
                && other.words != "id"
                && other.points_at(table)
                && other.kind == column.kind
        };
        let is_loose = column.targets.iter().all(|(_, theirs)| *theirs == column.name);
        let named = || {
            scopes().find(|(_, scope)| {
                is_loose
                    && self
                        .tables
                        .iter()
                        .any(|table| table.column(|other| is_usual(other, scope.table)).is_some())
            })
        };
        keyed.map(|(at, _)| (at, true)).or_else(|| named().map(|(at, _)| (at, false)))
    }

    fn by_scope(&self, at: usize) -> Option<Guess> {
        let scopes = &self.tenancy.scopes;
        let place = |scope: usize, column: &str| {
            Arguments::from([("scope_type", scalar(&scopes[scope].name)), ("scope_column", scalar(column))])
        };
        if let Some(own) = scopes.iter().position(|scope| scope.table == at) {
            return Some(Guess {
                arguments: place(own, &scopes[own].id_column),
                why: "each row is a scope".to_owned(),
                distance: Some(0),
            });
        }
        let mut columns: Vec<_> = self.tables[at]
            .columns
            .iter()
            .filter_map(|column| Some((column, self.scope_of(column)?)))
            .collect();
        // A scope comes after its parent.
        columns.sort_by_key(|(column, (scope, _))| (std::cmp::Reverse(*scope), !column.is_required));
        let (column, (scope, is_keyed)) = *columns.first()?;
        let (mut arguments, name) = (place(scope, &column.name), &self.tables[scopes[scope].table].name);
        let mut why = match is_keyed {
            true => format!("{} points at {name}", column.name),
            false => format!("{} is named like the keys to {name}", column.name),
        };
        match columns.iter().find(|(_, (other, _))| *other < scope).filter(|_| !column.is_required) {
            Some((fallback, (other, _))) => {
                arguments.extend([
                    ("fallback_type", scalar(&scopes[*other].name)),
                    ("fallback_column", scalar(&fallback.name)),
                ]);
                why += &format!("; where it is NULL, {} counts", fallback.name);
            }
            None if !column.is_required => why += NULLS,
            None => {}
        }
        Some(Guess { arguments, why, distance: Some(0) })
    }

    /// Each column that points at a table which can be a parent, with that table and its distance, nearest first.
    fn parents(&self, at: usize) -> Vec<(&Column, usize, usize)> {
        let placed = |column: &Column| {
            column
                .targets
                .iter()
                .find_map(|(target, _)| Some((*target, self.found[*target].as_ref()?.distance?)))
        };
        let mut all: Vec<_> = self.tables[at]
            .columns
            .iter()
            .filter_map(|column| placed(column).map(|(table, far)| (column, table, far)))
            .collect();
        all.sort_by_key(|(.., distance)| *distance);
        all
    }

    fn by_parent(&self, at: usize) -> Option<Guess> {
        let (column, parent, distance) =
            self.parents(at).into_iter().find(|(column, ..)| column.is_required)?;
        let why = format!("{} points at {}", column.name, self.tables[parent].name);
        Some(Guess { arguments: vec![("via", scalar(&column.name))], why, distance: Some(distance + 1) })
    }

    fn by_optional_parents(&self, at: usize) -> Option<Guess> {
        let parents = self.parents(at);
        let names: Vec<_> = parents.iter().map(|(column, ..)| column.name.as_str()).collect();
        let (first, others) = names.split_first()?;
        let mut arguments = vec![("via", scalar(first))];
        arguments.extend((!others.is_empty()).then(|| ("fallback_via", list(others))));
        let why = format!("its parent is in {}; a row with no parent is hidden from all", names.join(" or "));
        Some(Guess { arguments, why, distance: Some(parents[0].2 + 1) })
    }

    /// Each of its rows is that of one row of another table.
    fn by_pointers(&self, at: usize) -> Option<Guess> {
        let placed = self.tables.iter().zip(&self.found).filter(|(_, guess)| guess.is_some());
        let pointers = placed.flat_map(|(table, _)| {
            table.columns.iter().filter(|column| column.points_at(at)).map(move |column| (table, column))
        });
        let pointers: Vec<_> = pointers.collect();
        let names: Vec<_> =
            pointers.iter().map(|(table, column)| format!("{}.{}", table.name, column.name)).collect();
        pointers.iter().any(|(_, column)| column.is_unique).then(|| Guess {
            arguments: vec![("referenced_by", list(&names))],
            why: format!("each row belongs to the row that points at it, by {}", names.join(" or ")),
            distance: None,
        })
    }
}

/// One for each table, in order.
pub fn guess(tables: &[Table], tenancy: &Tenancy) -> Vec<Option<Guess>> {
    let mut search = Search { tables, tenancy, found: vec![None; tables.len()] };
    // A weaker rule is tried only when no stronger one places anything more.
    loop {
        let open: Vec<_> = (0..tables.len())
            .filter(|at| search.found[*at].is_none() && Some(*at) != tenancy.users)
            .collect();
        let rules = [Search::by_scope, Search::by_parent, Search::by_pointers, Search::by_optional_parents];
        let mut rounds = rules.iter().map(|rule| {
            Vec::from_iter(open.iter().polling().filter_map(|at| Some((*at, rule(&search, *at)?))))
        });
        let Some(placed) = rounds.find(|placed| !placed.is_empty()) else { return search.found };
        placed.into_iter().for_each(|(at, guess)| search.found[at] = Some(guess));
    }
}
