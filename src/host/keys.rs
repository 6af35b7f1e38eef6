//! Foreign keys, and the protected tables that they tie together.

use crate::admin::host_table::{self, HostTable, sql};
use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::spi::identifier;
use crate::store::attachments::{self, Protection};

#[derive(Clone)]
pub struct ForeignKey {
    table: Relation,
    is_valid: bool,
    pub target: Relation,
    pub pairs: Vec<Pair>,
    /// Whether deleting or updating the target can set its columns to NULL or to their defaults.
    pub clears: bool,
    pub sets_default: bool,
}

#[derive(Clone)]
pub struct Pair {
    pub own: String,
    pub theirs: String,
    /// With their column on the left, as SQL.
    pub operator: String,
}

impl ForeignKey {
    /// The valid keys that `column` is a part of, narrowest first.
    pub fn all_on(table: Relation, column: &str) -> Result<Vec<Self>> {
        Ok(Self::acting_on(table, column)?.into_iter().filter(|key| key.is_valid).collect())
    }

    /// With those that are NOT VALID, which prove nothing and still act.
    pub fn acting_on(table: Relation, column: &str) -> Result<Vec<Self>> {
        Ok(Self::read(&[table])?.into_iter().filter(|key| key.is_on(table, column)).collect())
    }

    fn is_on(&self, table: Relation, column: &str) -> bool {
        self.table == table && self.pairs.iter().any(|pair| pair.own == column)
    }

    fn read(tables: &[Relation]) -> Result<Vec<Self>> {
        const KEYS: &str = "
            SELECT k.oid, confrelid, ARRAY[confdeltype, confupdtype] && '{n,d}', own.attname, theirs.attname,
                   CASE oprnamespace WHEN 'pg_catalog'::regnamespace THEN oprname
                        ELSE format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) END,
                   'd' IN (confdeltype, confupdtype), conrelid, convalidated
            FROM pg_constraint k, unnest(conkey, confkey, conpfeqop) WITH ORDINALITY pair(own_number, their_number, operator, place),
                 pg_attribute own, pg_attribute theirs, pg_operator o
            WHERE conrelid = ANY ($1::oid[]) AND contype = 'f' AND o.oid = operator
              AND NOT EXISTS (SELECT FROM pg_constraint whole WHERE whole.oid = k.conparentid AND whole.conrelid = k.conrelid)
              AND (own.attrelid, own.attnum, theirs.attrelid, theirs.attnum) = (conrelid, own_number, confrelid, their_number)
            ORDER BY cardinality(conkey), conname, k.oid, place";
        let pair = |row: &crate::pg::spi::Row| {
            let [own, theirs, operator] = [3, 4, 5].map(|at| row.text(at).to_owned());
            Pair { own, theirs, operator }
        };
        let ids: Vec<_> = tables.iter().map(|table| table.0.to_u32().to_string()).collect();
        let rows = if ids.is_empty() { Vec::new() } else { sql(KEYS, &[&ids])? };
        let keys = rows.chunk_by(|a, b| a.text(0) == b.text(0));
        Ok(keys
            .map(|key| Self {
                table: Relation(key[0].oid(7)),
                is_valid: key[0].is(8),
                target: Relation(key[0].oid(1)),
                clears: key[0].is(2),
                sets_default: key[0].is(6),
                pairs: key.iter().map(pair).collect(),
            })
            .collect())
    }

    /// The first valid key on a column that leads to a protected table which is pointed to, or is not, with the table
    /// that has that protection.
    fn to_protected(
        keys: &[Self],
        table: Relation,
        column: &str,
        is_pointer: bool,
    ) -> Result<Option<(Self, Relation)>> {
        for key in keys.iter().filter(|key| key.is_valid && key.is_on(table, column)) {
            let found = host_table::governing::<Protection>(key.target)?;
            if let Some((governor, _)) = found.filter(|(_, found)| found.is_pointed_to == is_pointer) {
                return Ok(Some((key.clone(), governor)));
            }
        }
        Ok(None)
    }

    pub fn of_via(table: Relation, column: &str) -> Result<Option<(Self, Relation)>> {
        Self::to_protected(&Self::read(&[table])?, table, column, false)
    }

    pub fn of_pointer(table: Relation, column: &str) -> Result<Option<(Self, Relation)>> {
        Self::to_protected(&Self::read(&[table])?, table, column, true)
    }

    /// The condition that a row points at another. Each is named by what goes before its columns.
    pub fn joins(&self, own_row: &str, their_row: &str) -> String {
        let equal = |pair: &Pair| {
            format!(
                "{their_row}{} {} {own_row}{}",
                identifier(&pair.theirs),
                pair.operator,
                identifier(&pair.own)
            )
        };
        self.pairs.iter().map(equal).collect::<Vec<_>>().join(" AND ")
    }

    /// The same, with parameters from `first` on for the row of `given`. That is the table that has the key, or its target.
    pub fn matching(&self, given: &HostTable, has_key: bool, first: usize) -> Result<String> {
        let equal = |(Pair { own, theirs, operator }, number): (&Pair, usize)| {
            let value = given.column(if has_key { own } else { theirs })?.parameter(number);
            Ok(match has_key {
                true => format!("{} {operator} {value}", identifier(theirs)),
                false => format!("{value} {operator} {}", identifier(own)),
            })
        };
        Ok(self.pairs.iter().zip(first..).map(equal).collect::<Result<Vec<_>>>()?.join(" AND "))
    }
}

/// The rows of `lower` are where those of `upper` are: by `via`, or because those point at them.
pub struct Tie {
    pub upper: Relation,
    pub lower: Relation,
    pub key: ForeignKey,
    pub is_pointer: bool,
    /// Of `upper` for a pointer, and otherwise of `lower`.
    pub column: String,
}

impl Tie {
    /// The table whose key it is.
    pub fn referencing(&self) -> Relation {
        if self.is_pointer { self.upper } else { self.lower }
    }

    /// The protected table that the key leads to.
    pub fn referenced(&self) -> Relation {
        if self.is_pointer { self.lower } else { self.upper }
    }
}

pub struct Ties(pub Vec<Tie>);

impl Ties {
    pub fn read() -> Result<Self> {
        let (mut ties, mut tied) = (Vec::new(), attachments::all::<Protection>()?);
        tied.retain(|(_, protection)| protection.vias().chain(&protection.pointers).next().is_some());
        let keys = ForeignKey::read(&Vec::from_iter(tied.iter().map(|(table, _)| *table)))?;
        for (table, protection) in tied {
            let vias = protection.vias().map(|column| (column, false));
            for (column, is_pointer) in vias.chain(protection.pointers.iter().map(|column| (column, true))) {
                ties.extend(ForeignKey::to_protected(&keys, table, column, is_pointer)?.map(
                    |(key, other)| {
                        let (upper, lower) = if is_pointer { (table, other) } else { (other, table) };
                        Tie { upper, lower, key, is_pointer, column: column.clone() }
                    },
                ));
            }
        }
        Ok(Self(ties))
    }

    pub fn leading_to(mut self, table: Relation) -> Vec<Tie> {
        self.0.retain(|tie| tie.referenced() == table);
        self.0
    }

    fn reached(&self, start: Relation, step: fn(&Tie) -> [Relation; 2]) -> Vec<Relation> {
        let (mut found, mut waiting) = (Vec::new(), vec![start]);
        while let Some(table) = waiting.pop() {
            for [_, next] in self.0.iter().map(step).filter(|[from, _]| *from == table) {
                if !found.contains(&next) {
                    found.push(next);
                    waiting.push(next);
                }
            }
        }
        found
    }

    /// The tables whose rows take their place from this one's, at any distance.
    pub fn below(&self, table: Relation) -> Vec<Relation> {
        self.reached(table, |tie| [tie.upper, tie.lower])
    }

    pub fn above(&self, table: Relation) -> Vec<Relation> {
        self.reached(table, |tie| [tie.lower, tie.upper])
    }
}
