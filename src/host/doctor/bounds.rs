//! Selectors that compare whole numbers, on a label column that has decimals.

use pgrx::pg_sys::{FLOAT4OID, FLOAT8OID, NUMERICOID};

use super::{Examination, WARNING};
use crate::admin::host_table::HostTable;
use crate::error::{Result, quoted};
use crate::model::selector::{Term, Test};
use crate::store::attachments::Protection;

impl Examination<'_> {
    pub(super) fn whole_bounds(&mut self, table: &HostTable, protection: &Protection) -> Result<()> {
        let model = self.model;
        let resource = model.permissions.resource(&protection.resource).ok();
        for (label, column) in &protection.label_columns {
            if !table
                .column(column)
                .is_ok_and(|it| [NUMERICOID, FLOAT4OID, FLOAT8OID].contains(&it.base_type))
            {
                continue;
            }
            let is_whole =
                |term: &Term| term.key == *label && matches!(term.test, Test::Greater(_) | Test::Less(_));
            for role in model.roles.values() {
                let on_it =
                    model.permissions.all().iter().filter(|permission| Some(permission.resource) == resource);
                let mut selectors = on_it
                    .flat_map(|permission| role.ways(*permission))
                    .filter(|way| way.role.is(role))
                    .filter_map(|way| way.selector.as_ref());
                if selectors.any(|selector| selector.terms().iter().any(is_whole)) {
                    let problem = format!(
                        "role \"{}\" compares column {} with a whole number, which no value with a point matches",
                        role.name,
                        quoted(column)
                    );
                    self.find(
                        WARNING,
                        table,
                        problem,
                        "-- write that bound with a point, as in <100.0, and apply the model",
                    );
                }
            }
        }
        Ok(())
    }
}
