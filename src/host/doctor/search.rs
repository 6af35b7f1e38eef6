//! The indexes that `rbac.index_search` would let queries use.

use super::{Examination, INFO};
use crate::admin::host_table::{HostTable, sql};
use crate::error::{Result, quoted};
use crate::pg::settings;
use crate::planner::opclasses;

/// Each key column of a table's indexes: the index, the operator family, and whether a search of it is not LEAKPROOF.
const KEYS: &str = "
    SELECT c.relname, opcfamily, i.indkey[k] = 0 OR NOT EXISTS (
        SELECT FROM pg_amop JOIN pg_operator o ON o.oid = amopopr JOIN pg_proc p ON p.oid = oprcode
        WHERE (amopfamily, amoplefttype) = (opcfamily, opcintype) AND proleakproof)
    FROM pg_index i JOIN pg_class c ON c.oid = indexrelid, generate_series(0, indnkeyatts - 1) k, pg_opclass opclass
    WHERE indrelid = $1 AND indisvalid AND opclass.oid = i.indclass[k] ORDER BY 1";

impl Examination<'_> {
    pub(super) fn locked_indexes(&mut self, table: &HostTable) -> Result<()> {
        if settings::index_search() {
            return Ok(());
        }
        for keys in sql(KEYS, &[&table.id.0])?.chunk_by(|a, b| a.text(0) == b.text(0)) {
            if keys.iter().any(|key| key.is(2)) && keys.iter().all(|key| opclasses::is_allowed(key.oid(1))) {
                let problem = format!(
                    "queries cannot search index {} in full while rbac.index_search is off",
                    quoted(keys[0].text(0))
                );
                let fix = sql(
                    "SELECT format('ALTER DATABASE %I SET rbac.index_search = on;', current_database())",
                    &[],
                )?;
                self.find(INFO, table, problem, fix.first().map_or("", |row| row.text(0)));
            }
        }
        Ok(())
    }
}
