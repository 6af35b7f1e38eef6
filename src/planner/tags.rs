//! Telling the conditions that were added to a query from the query's own.

use crate::pg::planner::expr::Expr;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    /// A list beside a check that implies it. Never a single value: the planner may rely on that for another table.
    List,
    /// The one scope, or the one value of a label, where a check can pass.
    Only,
    /// A check that says no more than the list beside it.
    AsList,
    /// A check that says no more than the one scope beside it.
    AsOnly,
    /// A call that stands in for a check which every row passes.
    Guard,
}

impl Tag {
    pub fn on(self, expression: Expr) -> Expr {
        expression.tagged(self as u8)
    }

    /// Whether a condition is one of ours on a column of scopes.
    pub(super) fn is_on_scopes(condition: Expr) -> bool {
        let list = condition.operation().and_then(|operation| operation.right.call());
        Self::of(condition).is_some()
            && list.is_some_and(|list| list.arguments.get(2).is_some_and(|it| it.as_boolean().is_some()))
    }

    /// Of a call, or of the right side of `column = value` or `column = ANY (list)`.
    pub fn of(condition: Expr) -> Option<Self> {
        let tagged = condition.operation().map_or(condition, |operation| operation.right);
        [Self::List, Self::Only, Self::AsList, Self::AsOnly, Self::Guard]
            .get(usize::from(tagged.tag()?))
            .copied()
    }
}
