//! A new major version of PostgreSQL.

use crate::backup;
use crate::fixture::Fixture;
use crate::support::{Cluster, output};

#[test]
fn pg_upgrade_to_18_keeps_everything() {
    let old = Cluster::new();
    let db = old.db();
    let fixture = Fixture::load(&db);
    let before = fixture.everything(&db);
    old.stop();

    // Checksums have to match, and are on by default only since 18.
    let new = Cluster::init(18, &["--no-data-checksums"]);
    let mut upgrade = new.command("pg_upgrade");
    upgrade.args(["--username", "postgres", "--no-sync"]);
    upgrade.arg("--old-bindir").arg(old.bin_dir()).arg("--old-datadir").arg(old.data_dir());
    upgrade.arg("--new-bindir").arg(new.bin_dir()).arg("--new-datadir").arg(new.data_dir());
    output(&mut upgrade);
    new.start();

    // An upgrade that forgot which tables and grants to dump would show only in the next backup.
    let (upgraded, restored) = (db.on(&new), new.empty_db());
    backup::copy(&upgraded, &[], &restored, None);
    fixture.assert_survived(&before, &upgraded);
    fixture.assert_survived(&before, &restored);
}
