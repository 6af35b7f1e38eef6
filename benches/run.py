"""The benchmark. `make bench` starts a throwaway server for it; docs/performance.md has the method."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
from pathlib import Path

import extras
import growth
import queries
import restrictions
import skewed
import traffic
from harness import DATABASE, LARGE_DATABASE, RESTRICTED_DATABASE, SKEWED_DATABASE, psql
from report import Outcome, chart, progress, tables

HERE = Path(__file__).parent
SERVER_SET_UP = """
CREATE ROLE floor BYPASSRLS; CREATE ROLE tuned; CREATE ROLE rbac_user;
ALTER SYSTEM SET shared_buffers = '3GB';
ALTER SYSTEM SET max_wal_size = '16GB';
ALTER SYSTEM SET checkpoint_timeout = '1h';
ALTER SYSTEM SET maintenance_work_mem = '512MB';
"""


def prepare_server() -> None:
    if not psql("SELECT rolname FROM pg_roles WHERE rolname = 'floor'", "postgres"):
        psql(SERVER_SET_UP, "postgres")
        for action in ("stop", "start"):
            subprocess.run(
                [HERE.parent / "pgrx-config/cluster", action, os.environ["PG_RBAC_CLUSTER"]], check=True
            )


def load(database: str, script: str, *variables: str) -> None:
    progress(f"loading {script} {' '.join(variables)}")
    psql(f"CREATE DATABASE {database}", "postgres")
    psql((HERE / script).read_text(), database, variables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="REGEX", help="run only the cases with such a name")
    parser.add_argument("--seconds", type=float, default=3, help="the least time for each case (default: 3)")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="also write results.md and performance.svg there"
    )
    arguments = parser.parse_args()
    known = [*skewed.CASES, *queries.CASES, *traffic.CASES, restrictions.CASE, *extras.CASES, *growth.CASES]
    cases = [case for case in known if re.search(arguments.only, case.name)]
    if not cases:
        parser.error(f"no such case: choose from {'; '.join(case.name for case in known)}")

    prepare_server()
    if any(case in skewed.CASES for case in cases):
        load(SKEWED_DATABASE, "skewed.sql")
    if any(
        case not in (*skewed.CASES, *growth.CASES, restrictions.CASE, extras.LARGE_MODEL, extras.REVIEWS)
        for case in cases
    ):
        load(DATABASE, "data.sql", "orgs=10000", "full=true")
    if any(case.name in ("ten times", "memory") for case in cases):
        load(LARGE_DATABASE, "data.sql", "orgs=100000", "full=false")
    if restrictions.CASE in cases:
        load(RESTRICTED_DATABASE, "data.sql", "orgs=10000", "full=false")
    outcomes: list[Outcome] = []
    for number, case in enumerate(cases, 1):
        for outcome in case.run(arguments.seconds):
            progress(f"[{number}/{len(cases)}] {' | '.join(cell for cell in outcome.cells() if cell)}")
            outcomes.append(outcome)

    print(
        f"\n{psql('SELECT version()', 'postgres').split(' on ')[0]}, {os.cpu_count()} cores\n\n{tables(outcomes)}"
    )
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        (arguments.out / "results.md").write_text(tables(outcomes))
        (arguments.out / "performance.svg").write_text(chart(outcomes))


if __name__ == "__main__":
    main()
