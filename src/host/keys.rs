//! Foreign keys, and the protected tables that they tie together.

use crate::admin::host_table::{self, sql};
use crate::error::Result;
use crate::pg::datum::Relation;
use crate::pg::spi::identifier;
use crate::store::attachments::{self, Protection};

#[derive(Clone)]
pub struct ForeignKey {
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
        Self::read(table, column, false)
    }

    /// With those that are NOT VALID, which prove nothing and still act.
    pub fn acting_on(table: Relation, column: &str) -> Result<Vec<Self>> {
        Self::read(table, column, true)
    }

    fn read(table: Relation, column: &str, with_invalid: bool) -> Result<Vec<Self>> {
        const KEYS: &str = "
            SELECT k.oid, confrelid, ARRAY[confdeltype, confupdtype] && '{n,d}', own.attname, theirs.attname,
                   CASE oprnamespace WHEN 'pg_catalog'::regnamespace THEN oprname
                        ELSE format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) END,
                   'd' IN (confdeltype, confupdtype)
            FROM pg_constraint k, unnest(conkey, confkey, conpfeqop) WITH ORDINALITY pair(own_number, their_number, operator, place),
                 pg_attribute own, pg_attribute theirs, pg_operator o
            WHERE conrelid = $1 AND contype = 'f' AND (convalidated OR $3) AND o.oid = operator
              AND NOT EXISTS (SELECT FROM pg_constraint whole WHERE whole.oid = k.conparentid AND whole.conrelid = $1)
              AND (SELECT attnum FROM pg_attribute WHERE attrelid = $1 AND attname = $2) = ANY (conkey)
              AND (own.attrelid, own.attnum, theirs.attrelid, theirs.attnum) = ($1, own_number, confrelid, their_number)
            ORDER BY cardinality(conkey), conname, k.oid, place";
        let pair = |row: &crate::pg::spi::Row| {
            let [own, theirs, operator] = [3, 4, 5].map(|at| row.text(at).to_owned());
            Pair { own, theirs, operator }
        };
        let rows = sql(KEYS, &[&table.0, &column, &with_invalid])?;
        let keys = rows.chunk_by(|a, b| a.text(0) == b.text(0));
        Ok(keys
            .map(|key| Self {
                target: Relation(key[0].oid(1)),
                clears: key[0].is(2),
                sets_default: key[0].is(6),
                pairs: key.iter().map(pair).collect(),
            })
            .collect())
    }

    /// The narrowest of those whose target's protection `fits`, with the table that has that protection.
    pub fn to_protected(
        table: Relation,
        column: &str,
        fits: fn(&Protection) -> bool,
    ) -> Result<Option<(Self, Relation)>> {
        for key in Self::all_on(table, column)? {
            if let Some((governor, _)) = host_table::governing(key.target)?.filter(|(_, found)| fits(found)) {
                return Ok(Some((key, governor)));
            }
        }
        Ok(None)
    }

    pub fn of_via(table: Relation, column: &str) -> Result<Option<(Self, Relation)>> {
        Self::to_protected(table, column, |parent| !parent.is_pointed_to)
    }

    pub fn of_pointer(table: Relation, column: &str) -> Result<Option<(Self, Relation)>> {
        Self::to_protected(table, column, |target| target.is_pointed_to)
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
        let mut ties = Vec::new();
        for (table, protection) in attachments::all::<Protection>()? {
            for column in protection.vias() {
                let parent = ForeignKey::of_via(table, column)?;
                ties.extend(parent.map(|(key, upper)| Tie {
                    upper,
                    lower: table,
                    key,
                    is_pointer: false,
                    column: column.clone(),
                }));
            }
            for column in &protection.pointers {
                let target = ForeignKey::of_pointer(table, column)?;
                ties.extend(target.map(|(key, lower)| Tie {
                    upper: table,
                    lower,
                    key,
                    is_pointer: true,
                    column: column.clone(),
                }));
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
