//! A table in the query that is being planned, and the conditions on it.

use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlannerInfo, RangeTblEntry, RelOptInfo, RestrictInfo};

use super::expr::{Conditions, Expr, all_in};
use super::plan::Notes;
use super::query::{Query, is_leaky};
use super::statistics::Column;
use crate::pg::node;

/// One level of a query: the whole of it, or a subquery.
#[derive(Clone, Copy)]
pub struct Level(pub(super) *mut PlannerInfo);

impl Level {
    /// `None` if it is no table, or the planner does not know of it yet.
    pub fn table(self, position: u32) -> Option<Table> {
        // SAFETY: the array has that many entries, each null or a relation.
        unsafe {
            let is_known = (1..(*self.0).simple_rel_array_size).contains(&(position as i32));
            let info = is_known.then(|| *(*self.0).simple_rel_array.add(position as usize))?;
            (!info.is_null()).then(|| Table::new(self.0, info))?
        }
    }

    pub fn tables(self) -> impl Iterator<Item = Table> {
        // SAFETY: a plain field.
        (1..unsafe { (*self.0).simple_rel_array_size } as u32)
            .filter_map(move |position| self.table(position))
    }

    pub fn is_select(self) -> bool {
        // SAFETY: a level's query is null or a query.
        unsafe { (*self.0).parse.as_ref() }
            .is_some_and(|query| query.commandType == pg_sys::CmdType::CMD_SELECT)
    }

    /// Whether a row that another transaction has just changed may be checked again in its new version.
    pub fn may_follow_updates(self) -> bool {
        // SAFETY: a plain field.
        !self.is_select() || !unsafe { (*self.0).rowMarks }.is_null()
    }

    /// Whether the whole statement writes nothing.
    pub fn only_reads(self) -> bool {
        // SAFETY: each level has a query, and its parent is null or a level.
        unsafe {
            let parent =
                |level: &Self| Some(Self((*level.0).parent_root)).filter(|parent| !parent.0.is_null());
            std::iter::successors(Some(self), parent)
                .all(|level| level.is_select() && !(*(*level.0).parse).hasModifyingCTE)
        }
    }

    /// Those that the finished plan will have.
    pub fn notes(self) -> Notes {
        // SAFETY: a level that has tables is part of a whole plan.
        Notes(unsafe { &raw mut (*(*self.0).glob).invalItems })
    }

    /// Has the plan discarded when this table's definition changes.
    pub fn depend_on(self, table: Oid) {
        // SAFETY: as above. The list is of ids.
        unsafe { (*(*self.0).glob).relationOids = pg_sys::lappend_oid((*(*self.0).glob).relationOids, table) }
    }
}

#[derive(Clone, Copy)]
pub struct Table {
    pub level: Level,
    pub(super) info: *mut RelOptInfo,
    entry: *mut RangeTblEntry,
}

impl Table {
    /// `None` for a subquery, a function and the like.
    ///
    /// # Safety
    /// The arguments are those of a planner hook, and the result is used only until that returns.
    pub unsafe fn new(root: *mut PlannerInfo, info: *mut RelOptInfo) -> Option<Self> {
        // SAFETY: the caller's promise. A relation that is no join has an entry at its position.
        unsafe {
            let is_table = (*info).rtekind == pg_sys::RTEKind::RTE_RELATION && (*info).relid != 0;
            is_table.then(|| Self {
                level: Level(root),
                info,
                entry: *(*root).simple_rte_array.add((*info).relid as usize),
            })
        }
    }

    pub(super) fn fields<'a>(self) -> &'a RelOptInfo {
        // SAFETY: no caller holds this across a change to the relation.
        unsafe { &*self.info }
    }

    pub fn id(self) -> Oid {
        // SAFETY: a plain field.
        unsafe { (*self.entry).relid }
    }

    /// Whether it stands for its partitions or inheritance children too.
    pub fn has_members(self) -> bool {
        // SAFETY: a plain field.
        unsafe { (*self.entry).inh }
    }

    pub fn is_partitioned(self) -> bool {
        !self.fields().part_scheme.is_null()
    }

    /// Whether it is read as a partition, an inheritance child or an arm of UNION ALL.
    pub fn is_member(self) -> bool {
        self.fields().reloptkind != pg_sys::RelOptKind::RELOPT_BASEREL
    }

    /// This table, then each that it is read as a partition or a child of.
    pub fn lineage(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |table| {
            // SAFETY: a member has a record at its position, which names its parent.
            let link = table.is_member().then(|| unsafe {
                &**(*table.level.0).append_rel_array.add(table.fields().relid as usize)
            })?;
            table.level.table(link.parent_relid)
        })
    }

    /// What the policies ask of its rows, in the order of evaluation. A partition has none of its own.
    pub fn policies(self) -> Vec<Conditions> {
        // SAFETY: by the time that the planner has tables, each cell of this list holds a list of conditions.
        unsafe { node::slice((*self.entry).securityQuals) }
            .iter()
            .map(|cell| Conditions(std::ptr::from_ref(cell).cast_mut().cast()))
            .collect()
    }

    /// Whether it has policies, or is read as a part of a table that has.
    pub fn is_under_policies(self) -> bool {
        self.lineage().any(|table| !table.policies().is_empty())
    }

    /// The WHERE and ON clauses of its level. They can be changed until the planner has taken them apart.
    pub fn clauses(self) -> Vec<Conditions> {
        let mut found = Vec::new();
        // SAFETY: each node is read as its tag says, and by now its `quals` is a list of conditions.
        unsafe {
            let top: *mut Node = (*(*self.level.0).parse).jointree.cast();
            let mut waiting = Vec::from_iter((!top.is_null() && !self.is_member()).then_some(top));
            while let Some(next) = waiting.pop() {
                if (*next).type_ == NodeTag::T_FromExpr {
                    let from = next.cast::<pg_sys::FromExpr>();
                    waiting.extend(node::slice((*from).fromlist));
                    found.push(Conditions((&raw mut (*from).quals).cast()));
                } else if (*next).type_ == NodeTag::T_JoinExpr {
                    let join = next.cast::<pg_sys::JoinExpr>();
                    waiting.extend([(*join).larg, (*join).rarg]);
                    if (*join).jointype != pg_sys::JoinType::JOIN_FULL {
                        found.push(Conditions((&raw mut (*join).quals).cast()));
                    }
                }
            }
        }
        found
    }

    /// The number of the column that `expression` is, if it is one of this table's.
    pub fn column_number(self, expression: Expr) -> Option<i16> {
        expression
            .column()
            .filter(|(table, number)| *table == self.fields().relid && *number > 0)
            .map(|(_, number)| number)
    }

    /// Whether `expression` is worked out from this table's row and no other's.
    pub fn determines(self, expression: Expr) -> bool {
        // SAFETY: the expression is of this level.
        expression.is_repeatable()
            && unsafe {
                pg_sys::bms_equal(pg_sys::pull_varnos(self.level.0, expression.0), self.fields().relids)
            }
    }

    pub fn statistics_of(self, expression: Expr) -> Option<Column> {
        self.column_number(expression).map(|number| Column {
            table: self.id(),
            number,
            with_members: self.has_members(),
        })
    }

    /// How many values the planner takes `expression` to have, with statistics or without.
    pub fn distinct_values(self, expression: Expr) -> f64 {
        let (mut statistics, mut is_guess) = (pg_sys::VariableStatData::default(), false);
        // SAFETY: this is the protocol of selfuncs.h, which ends with ReleaseVariableStats.
        unsafe {
            pg_sys::examine_variable(self.level.0, expression.0, 0, &mut statistics);
            let distinct = pg_sys::get_variable_numdistinct(&mut statistics, &mut is_guess);
            if let Some(release) = statistics.freefunc.filter(|_| !statistics.statsTuple.is_null()) {
                release(statistics.statsTuple);
            }
            distinct.max(1.0)
        }
    }

    pub fn is_unique(self, column: i16) -> bool {
        // SAFETY: it reads the table's list of indexes.
        unsafe { pg_sys::has_unique_index(self.info, column) }
    }

    pub fn is_partition_key(self, expression: Expr) -> bool {
        let Some(number) = self.column_number(expression).filter(|_| self.is_partitioned()) else {
            return false;
        };
        // SAFETY: there is a list of expressions for each part of the key.
        let mut keys = (0..unsafe { (*self.fields().part_scheme).partnatts } as usize)
            .flat_map(|part| unsafe { all_in(*self.fields().partexprs.add(part)) });
        keys.any(|key| self.column_number(key) == Some(number))
    }

    /// Keeps the paths that start fast, as if the query had `LIMIT rows`.
    pub fn prefer_fast_start(self, rows: f64) {
        // SAFETY: plain fields, which are read when paths are made.
        unsafe {
            (*self.info).consider_startup = true;
            if (*self.level.0).tuple_fraction == 0.0 {
                (*self.level.0).tuple_fraction = rows;
            }
        }
    }

    /// The conditions on this table alone, once the planner has sorted them out. An OR is given as its parts.
    pub fn restrictions(self) -> Vec<Restriction> {
        self.leaves(self.fields().baserestrictinfo)
    }

    /// Those that hold for every row that it gives: no part of an OR.
    pub fn requirements(self) -> Vec<Restriction> {
        self.wholes(self.fields().baserestrictinfo)
    }

    /// As [`Table::requirements`], for joins.
    pub fn join_requirements(self) -> Vec<Restriction> {
        self.wholes(self.fields().joininfo)
    }

    fn wholes(self, list: *mut pg_sys::List) -> Vec<Restriction> {
        // SAFETY: the list holds RestrictInfos.
        let all = unsafe { node::slice(list) };
        all.iter().map(|info| Restriction { table: self, info: info.cast() }).collect()
    }

    /// As [`Table::restrictions`], for joins, but for the leakproof equalities.
    pub fn join_restrictions(self) -> Vec<Restriction> {
        self.leaves(self.fields().joininfo)
    }

    fn leaves(self, list: *mut pg_sys::List) -> Vec<Restriction> {
        // SAFETY: the list holds RestrictInfos, and an `orclause` holds junctions of more.
        let (mut found, mut waiting) = (Vec::new(), unsafe { all_in(list) });
        while let Some(next) = waiting.pop() {
            match next.view::<RestrictInfo>(NodeTag::T_RestrictInfo) {
                Some(leaf) if leaf.orclause.is_null() => {
                    found.push(Restriction { table: self, info: next.0.cast() })
                }
                Some(either) => waiting.push(Expr(either.orclause.cast())),
                None => waiting.extend(next.junction().into_iter().flat_map(|(_, parts)| parts)),
            }
        }
        found
    }
}

#[derive(Clone, Copy)]
pub struct Restriction {
    pub(super) table: Table,
    pub(super) info: *mut RestrictInfo,
}

impl Restriction {
    pub fn condition(self) -> Expr {
        // SAFETY: a plain field.
        Expr(unsafe { (*self.info).clause }.cast())
    }

    /// Whether PostgreSQL keeps it from indexes, because it may only see rows that have passed the policies.
    pub fn is_held_back(self) -> bool {
        // SAFETY: plain fields.
        unsafe {
            !(*self.info).leakproof
                && (*self.info).security_level > self.table.fields().baserestrict_min_security
        }
    }

    /// Whether it would run before a policy that costs more, though it can fail or have an effect: PostgreSQL asks only
    /// what it does with a row's values. An earlier condition may decide whether it is reached.
    pub fn can_fail_early(self) -> bool {
        // SAFETY: plain fields. Each level's `init_plans` holds subplans, and its parent is null or a level.
        unsafe {
            let is_subquery = |parameter: &pg_sys::Param| {
                let levels =
                    std::iter::successors(self.table.level.0.as_ref(), |level| level.parent_root.as_ref());
                let mut plans = levels.flat_map(|level| node::slice(level.init_plans));
                parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC
                    && plans.any(|plan| {
                        pg_sys::list_member_int((*plan.cast::<pg_sys::SubPlan>()).setParam, parameter.paramid)
                    })
            };
            (*self.info).leakproof
                && (*self.info).security_level > self.table.fields().baserestrict_min_security
                && Query::nodes(self.condition().0, |_| false).into_iter().map(Expr).any(|part| {
                    part.view(NodeTag::T_Param).is_some_and(is_subquery)
                        || part
                            .view::<pg_sys::ArrayExpr>(NodeTag::T_ArrayExpr)
                            .is_some_and(|array| array.multidims)
                        || pg_sys::check_functions_in_node(part.0, Some(is_leaky), std::ptr::null_mut())
                })
        }
    }

    /// Only a condition that costs less than ten operators is moved ahead of the policies.
    pub fn keep_behind_policies(self) {
        // SAFETY: a plain field, which is the planner's cache.
        unsafe {
            let cost = &mut (*self.info).eval_cost;
            *cost = pg_sys::QualCost {
                startup: cost.startup.max(0.0),
                per_tuple: cost.per_tuple.max(10.5 * pg_sys::cpu_operator_cost),
            };
        }
    }

    /// The share of rows that pass, if that has been worked out.
    pub fn share(self) -> Option<f64> {
        // SAFETY: a plain field.
        Some(unsafe { (*self.info).norm_selec }).filter(|share| *share >= 0.0)
    }

    /// Saves the planner from working these out. The cost is in operators for each row.
    pub fn set_estimates(self, share: f64, operators: f64) {
        // SAFETY: plain fields, which the planner uses as its own caches.
        unsafe {
            (*self.info).norm_selec = share.clamp(0.0, 1.0);
            (*self.info).eval_cost =
                pg_sys::QualCost { startup: 0.0, per_tuple: operators * pg_sys::cpu_operator_cost };
        }
    }

    /// Has its share worked out as if the table had no policies. Its operator then meets hidden rows' values.
    pub fn estimate_openly(self) {
        let none = std::ptr::null_mut();
        // SAFETY: the lists are put back at once. After an error nothing is planned from these entries.
        unsafe {
            let entries = self.table.lineage().map(|table| &raw mut (*table.entry).securityQuals);
            let hidden: Vec<_> = entries.map(|policies| (policies, policies.replace(none))).collect();
            pg_sys::clause_selectivity(
                self.table.level.0,
                self.info.cast(),
                0,
                pg_sys::JoinType::JOIN_INNER,
                none.cast(),
            );
            hidden.into_iter().for_each(|(policies, list)| *policies = list);
        }
    }
}
