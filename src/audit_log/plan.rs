//! Finding a caller's entries through the index on their tenants.

use pgrx::pg_sys::TEXTARRAYOID;

use super::filters::visible_tenants;
use crate::error::Result;
use crate::identity::running;
use crate::pg::planner::expr::Expr;
use crate::pg::planner::support::{Support, export_support};
use crate::pg::planner::table::{Level, Table};
use crate::pg::{session, snapshot};
use crate::planner::check::{calling, supported_call};
use crate::planner::class::Size;
use crate::planner::restrict::named_columns;
use crate::planner::tags::Tag;
use crate::planner::variants::{self, Question, fingerprint};

/// The positions of `id`, `tenant` and `scope` in `rbac_internal.audit`.
const NARROW_COLUMNS: [i16; 3] = [1, 3, 4];
/// The rows of a page of the log, as a guess.
const PAGE_ROWS: f64 = 50.0;

#[derive(Hash)]
struct Tenants;

impl Tenants {
    fn class() -> Result<Option<Size>> {
        Ok(visible_tenants()?.map(|tenants| Size::new(tenants.len(), 0.0)))
    }
}

impl Question for Tenants {
    fn answer(&self, _: u64) -> Result<u64> {
        Self::class().map(|class| fingerprint(&class))
    }
}

impl Support for Tenants {
    /// Nearly every entry of a listed tenant is shown.
    fn share(&self, _: Level, _: &[Expr]) -> Result<f64> {
        Ok(1.0)
    }
}

export_support! {
    plan_audit_visible = Tenants;
}

/// Runs when the planner first meets a table.
pub fn restrict(table: Table) -> Result<()> {
    let tenant_in = |condition: Expr| {
        let (_, arguments) =
            supported_call(condition).filter(|(support, _)| support == "plan_audit_visible")?;
        arguments.first().copied().filter(|tenant| table.column_number(*tenant).is_some())
    };
    let found = table
        .clauses()
        .into_iter()
        .find_map(|list| Some((list, list.get().into_iter().find_map(tenant_in)?)));
    let Some((list, tenant)) = found else { return Ok(()) };
    // The view is a security barrier, which hides the outer query's LIMIT from it.
    table.prefer_fast_start(PAGE_ROWS);
    // The plan that loads the library cannot be replaced, and inside a function it may meet a later identity.
    let may_outgrow = !running::is_planning() && session::is_inside_statement();
    if may_outgrow
        || !snapshot::is_set()
        || named_columns(table).iter().any(|column| NARROW_COLUMNS.contains(column))
    {
        return Ok(());
    }
    let class = Tenants::class()?;
    if class.is_some() {
        let tenants = Tag::List.on(calling(c"audit_tenants", &[], TEXTARRAYOID, [])?);
        list.set(list.get().into_iter().chain([tenant.equals(tenants, tenant.collation())]));
    }
    variants::assume(table.level.notes(), Tenants, &class);
    Ok(())
}
