"""What ten times an administration job costs, in time and in memory."""

from __future__ import annotations

import re
import statistics
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import environment, psql
from report import Case, Growth

SIZES = (2_000, 20_000)
RUNS = 5
READY, RUNNING = "bench_growth_ready", "bench_growth"
SET_UP = """
CREATE EXTENSION pg_rbac;
SELECT rbac.apply('
scopes: {org: {}, project: {parent: org, create: project.create, delete: project.delete}}
permissions: {project: [create, delete], note: [read], member: [manage]}
roles: {viewer: {level: 1, permissions: [note.read]}, owner: {level: 2, permissions: ["*"], min_holders: 1}}
administration: {grant: member.manage, remove: member.manage, roles: member.manage, groups: member.manage}');
SELECT rbac.create_scope('org/a'), rbac.grant_role('olga', 'owner', 'org/a');
"""


def each(call: str) -> str:
    return f"SELECT count(rbac.{call}) FROM generate_series(1, :n) i"


def manifest(document: str) -> str:
    text = f"SELECT string_agg(format('{document}', i), E'\\n---\\n') FROM generate_series(1, :n) i"
    return f"SELECT count(*) FROM rbac.apply_manifest(({text}))"


@dataclass(frozen=True)
class Job:
    name: str
    statement: str
    after: tuple[str, ...] = ()


GROUPS = each("create_group('g' || i, 'org/a')")
ROLES = each("""create_role('r' || i, 'org/a', '["note.read"]')""")
SCOPES = each("create_scope('project/' || i, 'org/a')")
AT_SCOPES = each("grant_role('u', 'viewer', 'project/' || i)")
SELECTORS = each("grant_role('u', 'viewer', 'org/a', selector => 'id=' || i)")
BINDING = "{kind: RoleBinding, metadata: {name: b%1$s, scope: org/a}, spec: {role: viewer, subjects: [{kind: User, name: u%1$s}]}}"
JOBS = [
    Job("create groups", GROUPS),
    Job("drop groups", each("drop_group('g' || i, 'org/a')"), (GROUPS,)),
    Job("create roles", ROLES),
    Job("drop roles", each("drop_role('r' || i, 'org/a')"), (ROLES,)),
    Job("create groups, among as many scopes", GROUPS, (SCOPES,)),
    Job("create roles, among as many scopes", ROLES, (SCOPES,)),
    Job("alter those roles", each("alter_role('r' || i, 'org/a', '[]')"), (SCOPES, ROLES)),
    Job("drop those roles", each("drop_role('r' || i, 'org/a')"), (SCOPES, ROLES)),
    Job("grant one user scopes", AT_SCOPES, (SCOPES,)),
    Job("revoke them one by one", each("revoke_role('u', 'viewer', 'project/' || i)"), (SCOPES, AT_SCOPES)),
    Job("remove that user", "SELECT rbac.remove_member('u', 'org/a')", (SCOPES, AT_SCOPES)),
    Job("drop those scopes", each("drop_scope('project/' || i)"), (SCOPES, AT_SCOPES)),
    Job("grant one user selectors", SELECTORS),
    Job("revoke those one by one", SELECTORS.replace("grant_role", "revoke_role"), (SELECTORS,)),
    Job(
        "a manifest of roles",
        manifest("{kind: Role, metadata: {name: r%s, scope: org/a}, spec: {permissions: [note.read]}}"),
    ),
    Job("a manifest of bindings", manifest(BINDING)),
]
ACTORS = {"the system": "rbac.act_as_system()", "an owner": "rbac.act_as('olga')"}


def private_megabytes(process: str) -> float:
    return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0]) / 1024


def run_once(statement: str, identity: str, size: int) -> tuple[float, float]:
    """The milliseconds up to the commit, and the most megabytes that the backend grew by."""
    psql(
        f"DROP DATABASE IF EXISTS {RUNNING} (FORCE);\nCREATE DATABASE {RUNNING} TEMPLATE {READY}_{size}",
        "postgres",
    )
    command = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", f"-vn={size}", "-d", RUNNING]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment()) as client:
        assert client.stdin and client.stdout
        client.stdin.write(f"BEGIN; SELECT pg_backend_pid() FROM {identity};\n")
        client.stdin.flush()
        backend = client.stdout.readline().strip()
        before = most = private_megabytes(backend)
        client.stdin.write(f"\\timing on\n{statement};\nCOMMIT;\n")
        client.stdin.close()
        while client.poll() is None:
            try:
                most = max(most, private_megabytes(backend))
            except (OSError, IndexError):  # The backend has ended.
                break
            time.sleep(0.002)
        times = re.findall(r"^Time: ([\d.]+) ms", client.stdout.read(), re.MULTILINE)
    if client.returncode:
        raise SystemExit(f"this failed: {statement}")
    return sum(map(float, times)), most - before


def medians(runs: Sequence[tuple[float, float]]) -> list[float]:
    return [statistics.median(values) for values in zip(*runs, strict=True)]


def case(job: Job) -> Case:
    def run(_: float) -> Iterator[Growth]:
        for size in SIZES:
            psql(f"DROP DATABASE IF EXISTS {READY}_{size};\nCREATE DATABASE {READY}_{size}", "postgres")
            psql(SET_UP + ";\n".join(job.after), f"{READY}_{size}", [f"n={size}"])
        for actor, identity in ACTORS.items():
            # The sizes take turns, so that a slow spell of the machine falls on both.
            runs = [[run_once(job.statement, identity, size) for size in SIZES] for _ in range(RUNS)]
            small, large = (medians(of_size) for of_size in zip(*runs, strict=True))
            yield Growth(job.name, actor, (small[0], large[0]), (small[1], large[1]))

    return Case(f"growth: {job.name}", run)


CASES = [case(job) for job in JOBS]
