//! A table's indexes, and the paths through them.

use pgrx::pg_sys::{self, IndexClause, IndexOptInfo, IndexPath, Node, NodeTag, Oid, RestrictInfo};

use super::expr::{Expr, Operation, all_in, list_of};
use super::table::{Restriction, Table};
use crate::pg::node;

#[derive(Clone, Copy)]
pub struct Index(*mut IndexOptInfo);

impl Index {
    fn fields<'a>(self) -> &'a IndexOptInfo {
        // SAFETY: no caller holds this across a change to the index.
        unsafe { &*self.0 }
    }

    pub fn is_btree(self) -> bool {
        self.fields().relam == pg_sys::BTREE_AM_OID
    }

    pub fn has_expressions(self) -> bool {
        !self.fields().indexprs.is_null()
    }

    /// The operator family of each key column.
    pub fn families(self) -> Vec<Oid> {
        // SAFETY: the array has one entry for each.
        (0..self.fields().nkeycolumns as usize).map(|at| unsafe { *self.fields().opfamily.add(at) }).collect()
    }

    /// The collation of the key column that is `expression`. `None` if there is no such column.
    pub fn collation_of(self, expression: Expr) -> Option<Oid> {
        // SAFETY: each position is that of a key column, and the array has one entry for each.
        unsafe {
            let at = (0..self.fields().nkeycolumns)
                .find(|at| pg_sys::match_index_to_operand(expression.0, *at, self.0))?;
            Some(*self.fields().indexcollations.add(at as usize))
        }
    }

    /// A stand-in that can only be used for bitmaps.
    pub fn for_bitmaps(self) -> Self {
        Self(node::allocate(IndexOptInfo { amhasgettuple: false, ..*self.fields() }))
    }
}

/// One of the conditions that a path searches an index for.
#[derive(Clone, Copy)]
pub struct Search {
    table: Table,
    clause: *mut IndexClause,
    pub family: Oid,
    pub is_gin: bool,
    /// The share of the table's rows that this index is expected to find, by all of its searches together.
    pub found: f64,
}

impl Search {
    /// What the query said.
    pub fn restriction(self) -> Restriction {
        // SAFETY: a plain field.
        Restriction { table: self.table, info: unsafe { (*self.clause).rinfo } }
    }

    /// What the index is asked, each with the indexed side on the left.
    pub fn conditions(self) -> Vec<Expr> {
        // SAFETY: the list is of RestrictInfos.
        unsafe {
            node::slice((*self.clause).indexquals)
                .iter()
                .map(|info| Expr((*info.cast::<RestrictInfo>()).clause.cast()))
                .collect()
        }
    }

    /// Whether the planner would take a policy's condition to follow from this search, and so leave it out of the filter.
    pub fn implies_a_policy(self) -> bool {
        let asked = list_of(self.conditions());
        // SAFETY: plain fields, and both lists are of conditions.
        self.table.restrictions().into_iter().any(|other| unsafe {
            (*other.info).security_level < (*self.table.level.0).qual_security_level
                && pg_sys::predicate_implied_by(list_of([other.condition()]), asked, false)
        })
    }

    /// The same search, which a bitmap scan neither repeats on the table's rows nor takes for the query's own condition.
    /// That condition so stays in the filter, behind the policies. `None` if it is not of a form that can be disguised.
    fn unchecked(self) -> Option<*mut Node> {
        // SAFETY: each new node is a copy with one field replaced by a node of the same type.
        unsafe {
            let like = |model: *mut RestrictInfo, clause: Expr| {
                let none = std::ptr::null_mut();
                node::allocate(RestrictInfo {
                    clause: clause.0.cast(),
                    orclause: none,
                    parent_ec: none.cast(),
                    ..*model
                })
            };
            let disguised = |(info, condition): (&*mut Node, Expr)| {
                let (copy, Operation { left, right, is_any, .. }) =
                    (condition.copy(), condition.operation()?);
                let same = node::allocate(pg_sys::CoalesceExpr {
                    xpr: pg_sys::Expr { type_: NodeTag::T_CoalesceExpr },
                    coalescetype: right.declared_type(),
                    coalescecollid: right.collation(),
                    args: list_of([right]),
                    location: -1,
                });
                let sides = list_of([left, Expr(same.cast())]);
                match is_any {
                    true => (*copy.0.cast::<pg_sys::ScalarArrayOpExpr>()).args = sides,
                    false => (*copy.0.cast::<pg_sys::OpExpr>()).args = sides,
                }
                Some(like(info.cast(), copy).cast())
            };
            let conditions = node::slice((*self.clause).indexquals).iter().zip(self.conditions());
            let indexquals = node::list(conditions.map(disguised).collect::<Option<Vec<_>>>()?);
            let rinfo = like((*self.clause).rinfo, Expr::boolean(true));
            Some(node::allocate(IndexClause { rinfo, indexquals, lossy: true, ..*self.clause }).cast())
        }
    }
}

/// A way to read a table.
#[derive(Clone, Copy)]
pub struct Path {
    table: Table,
    node: *mut Node,
    is_partial: bool,
}

impl Path {
    fn at(self, node: *mut Node) -> Self {
        Self { node, ..self }
    }

    pub fn is_bitmap(self) -> bool {
        // SAFETY: a plain field.
        unsafe { (*self.node).type_ == NodeTag::T_BitmapHeapPath }
    }

    /// The bitmaps that it is made from.
    fn parts(self) -> Vec<Self> {
        // SAFETY: the node is read as its tag says.
        let parts = unsafe {
            match (*self.node).type_ {
                NodeTag::T_BitmapHeapPath => {
                    vec![(*self.node.cast::<pg_sys::BitmapHeapPath>()).bitmapqual.cast()]
                }
                NodeTag::T_BitmapAndPath => {
                    node::items((*self.node.cast::<pg_sys::BitmapAndPath>()).bitmapquals)
                }
                NodeTag::T_BitmapOrPath => {
                    node::items((*self.node.cast::<pg_sys::BitmapOrPath>()).bitmapquals)
                }
                _ => Vec::new(),
            }
        };
        parts.into_iter().map(|part| self.at(part)).collect()
    }

    /// The searches whose bitmaps it intersects, if it does.
    pub fn intersected(self) -> Vec<Self> {
        // SAFETY: a plain field.
        let is_and = |part: &Self| unsafe { (*part.node).type_ == NodeTag::T_BitmapAndPath };
        self.parts().into_iter().filter(is_and).flat_map(Self::parts).collect()
    }

    /// Whether a part of a bitmap is also a whole way to read the table, with the same outer tables as `whole`.
    pub fn can_replace(self, whole: Self) -> bool {
        // SAFETY: the node is read as its tag says, and both are paths.
        unsafe {
            node::cast::<IndexPath>(self.node, NodeTag::T_IndexPath).is_some_and(|own| {
                (*own.indexinfo).amhasgettuple
                    && own.path.param_info == (*whole.node.cast::<pg_sys::Path>()).param_info
                    && Index(own.indexinfo).is_btree()
            })
        }
    }

    /// Takes back one of [`Table::inner_bitmaps`].
    pub fn withdraw(self) {
        // SAFETY: the table's paths are still being collected, and nothing else has the list.
        unsafe {
            (*self.table.info).pathlist =
                pg_sys::list_delete_ptr((*self.table.info).pathlist, self.node.cast())
        }
    }

    pub fn searches(self) -> Vec<Search> {
        // SAFETY: the node is read as its tag says, and each clause is about a key column of its index.
        unsafe {
            let Some(path) = node::cast::<IndexPath>(self.node, NodeTag::T_IndexPath) else {
                return self.parts().into_iter().flat_map(Self::searches).collect();
            };
            let search = |clause: *mut IndexClause| Search {
                table: self.table,
                clause,
                family: *(*path.indexinfo).opfamily.add((*clause).indexcol as usize),
                is_gin: (*path.indexinfo).relam == pg_sys::GIN_AM_OID,
                found: path.indexselectivity,
            };
            node::slice(path.indexclauses).iter().map(|clause| search(clause.cast())).collect()
        }
    }

    /// A bitmap path in which no condition that is held back is tested before the policies, if there can be one.
    /// Paths share their parts, so it is a copy. An index with such a condition leaves to the filter what `is_costly`.
    pub fn without_rechecks(self, is_costly: fn(&Search) -> bool) -> Option<Self> {
        let parts = self
            .parts()
            .into_iter()
            .map(|part| Some(part.without_rechecks(is_costly)?.node))
            .collect::<Option<Vec<_>>>()?;
        // SAFETY: the node is read as its tag says, and each part is replaced by one of the same kind.
        Some(self.at(unsafe {
            match (*self.node).type_ {
                NodeTag::T_BitmapHeapPath => node::allocate(pg_sys::BitmapHeapPath {
                    bitmapqual: parts.first()?.cast(),
                    ..*self.node.cast()
                })
                .cast(),
                NodeTag::T_BitmapAndPath => node::allocate(pg_sys::BitmapAndPath {
                    bitmapquals: node::list(parts),
                    ..*self.node.cast()
                })
                .cast(),
                NodeTag::T_BitmapOrPath => node::allocate(pg_sys::BitmapOrPath {
                    bitmapquals: node::list(parts),
                    ..*self.node.cast()
                })
                .cast(),
                NodeTag::T_IndexPath => {
                    let safe = |search: Search| match search.restriction().is_held_back() {
                        true => search.unchecked(),
                        false => Some(search.clause.cast()),
                    };
                    let mut searches = self.searches();
                    if searches.iter().any(|search| search.restriction().is_held_back()) {
                        searches.retain(|search| search.restriction().is_held_back() || !is_costly(search));
                    }
                    let clauses = searches.into_iter().map(safe).collect::<Option<Vec<_>>>()?;
                    node::allocate(IndexPath { indexclauses: node::list(clauses), ..*self.node.cast() })
                        .cast()
                }
                _ => return None,
            }
        }))
    }

    pub fn offer(self) {
        // SAFETY: the path is of this table, whose paths are still being collected.
        unsafe {
            match self.is_partial {
                true => pg_sys::add_partial_path(self.table.info, self.node.cast()),
                false => pg_sys::add_path(self.table.info, self.node.cast()),
            }
        }
    }
}

impl Table {
    pub fn indexes(self) -> Vec<Index> {
        // SAFETY: the list holds such nodes.
        unsafe { node::slice(self.fields().indexlist) }.iter().map(|index| Index(index.cast())).collect()
    }

    /// The bitmap scans that the planner has kept for the inner side of a nested loop.
    pub fn inner_bitmaps(self) -> Vec<Path> {
        // SAFETY: the list holds paths.
        unsafe {
            let paths = node::slice(self.fields().pathlist).iter().map(|node| Path {
                table: self,
                node: *node,
                is_partial: false,
            });
            paths
                .filter(|path| path.is_bitmap() && !(*path.node.cast::<pg_sys::Path>()).param_info.is_null())
                .collect()
        }
    }

    /// Whether the planner has found that no row passes.
    pub fn is_empty(self) -> bool {
        // SAFETY: it looks at the table's paths.
        unsafe { pg_sys::is_dummy_rel(self.info) }
    }

    /// The paths that these indexes would give if no condition were held back.
    pub fn unguarded_paths(self, indexes: &[Index]) -> Vec<Path> {
        let (root, info) = (self.level.0, self.info);
        // SAFETY: each field is put back at once. After an error nothing is planned from them.
        unsafe {
            let fixed = self.fixed_classes();
            fixed.iter().for_each(|class| (**class).ec_has_const = true);
            let before = (
                (*info).indexlist,
                (*info).pathlist,
                (*info).partial_pathlist,
                (*info).baserestrict_min_security,
            );
            (*info).indexlist = node::list(indexes.iter().map(|index| index.0.cast()));
            ((*info).pathlist, (*info).partial_pathlist) = Default::default();
            (*info).baserestrict_min_security = u32::MAX;
            pg_sys::create_index_paths(root, info);
            let made = [((*info).pathlist, false), ((*info).partial_pathlist, true)];
            (
                (*info).indexlist,
                (*info).pathlist,
                (*info).partial_pathlist,
                (*info).baserestrict_min_security,
            ) = before;
            fixed.iter().for_each(|class| (**class).ec_has_const = false);
            let paths = made.map(|(list, is_partial)| {
                all_in(list).into_iter().map(move |path| Path { table: self, node: path.0, is_partial })
            });
            paths.into_iter().flatten().collect()
        }
    }

    /// The planner's records of what an equality that is held back sets to one value. Were they marked as constant, rows
    /// would count as sorted by the index columns that follow. Those that the query itself sorts by are left out.
    fn fixed_classes(self) -> Vec<*mut pg_sys::EquivalenceClass> {
        // Only the table that the query names has them, and they cover its partitions.
        let required =
            self.lineage().flat_map(Self::requirements).filter(|restriction| restriction.is_held_back());
        let class = |restriction: Restriction| {
            let equality = restriction.condition().operation()?;
            let is_left = equality.fixed_side()?.0 == equality.left.0;
            // SAFETY: each field is null, or for an equality a class.
            unsafe {
                let class = if is_left { (*restriction.info).left_ec } else { (*restriction.info).right_ec };
                let mut sorted_by = node::slice((*self.level.0).query_pathkeys)
                    .iter()
                    .map(|key| (*key.cast::<pg_sys::PathKey>()).pk_eclass);
                // A class that has another table's column would lose its join's condition.
                let is_alone = pg_sys::bms_num_members(class.as_ref()?.ec_relids) == 1;
                (is_alone && !(*class).ec_has_const && sorted_by.all(|key| key != class)).then_some(class)
            }
        };
        required.filter_map(class).collect()
    }
}
