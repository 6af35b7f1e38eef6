"""Work that has no target, and must not grow faster than the job does."""

from __future__ import annotations

import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

from harness import DATABASE, LARGE_DATABASE, ROUNDS, measure, psql, require_same_rows
from libpq import Connection
from queries import GLOBAL, THREE, USERS, User, contenders
from report import Case, Figure, Result

RESIDENT = "substring(pg_read_file('/proc/self/status') FROM 'RssAnon:\\s*(\\d+)')::int / 1024.0"


def variant(
    work: str,
    user: User,
    query: str,
    options: Sequence[str] = ("-M", "prepared"),
    settings: str = "",
    table: str = "",
) -> Case:
    def run(seconds: float) -> Iterator[Result]:
        sides = contenders(user, query, table)
        require_same_rows(sides, ["id=7"])
        times = measure(sides, seconds, options=options, settings=settings)
        yield Result(
            work,
            f"{query}, {user.description}",
            times["pg_rbac"],
            "floor",
            times["floor"],
            None,
            times["tuned"],
        )

    return Case(f"{work}, {query}, {user.description}", run)


def cheapest_filter(seconds: float) -> Iterator[Result]:
    """A global role's count has to read each row's org, which the floor's does not. This floor reads it too."""
    floor, _, ours = contenders(GLOBAL, "count")
    times = measure([replace(floor, query=f"{floor.query} AND org_id > 0"), ours], seconds)
    yield Result("count", "global role", times["pg_rbac"], "with `org_id > 0`", times["floor"], None)


def new_connection(seconds: float) -> Iterator[Result]:
    sides = [replace(side, repeats=1) for side in contenders(THREE, "row by key")]
    times = measure(sides, seconds, whole_transaction=True, options=["-C"])
    yield Result(
        "a new connection",
        "its first request",
        times["pg_rbac"],
        "floor",
        times["floor"],
        None,
        times["tuned"],
    )


def milliseconds(set_up: str, statement: str, database: str = DATABASE) -> float:
    """The time of one statement, in a transaction that is rolled back."""
    output = psql(f"BEGIN;\n{set_up};\n\\timing on\n{statement};\n\\timing off\nROLLBACK;", database)
    return float(re.findall(r"^Time: ([\d.]+) ms", output, re.MULTILINE)[-1])


def model_with(permissions: int) -> str:
    added = f"""(SELECT jsonb_object_agg('r' || n, '["a","b","c","d","e","f","g","h","i","j"]'::jsonb)
                 FROM generate_series(1, {permissions // 10}) n)"""
    roles = f"""(SELECT jsonb_object_agg('role' || n, jsonb_build_object('permissions', jsonb_build_array('r' || n || '.*')))
                 FROM generate_series(1, {permissions // 10}) n)"""
    return f"jsonb_build_object('scopes', '{{\"org\": {{\"id\": \"bigint\"}}}}'::jsonb, 'permissions', {added}, 'roles', {roles})"


def bulk_work(_: float) -> Iterator[Figure]:
    """Each job at two sizes, in an empty database."""
    psql("DROP DATABASE IF EXISTS bench_empty;\nCREATE DATABASE bench_empty;", "postgres")
    psql("CREATE EXTENSION pg_rbac", "bench_empty")
    model = f"SELECT count(*) FROM rbac.apply({model_with(10)})"

    def granting(count: int) -> str:
        return f"SELECT count(rbac.grant_role('u' || n, 'role1', 'org/' || n % 1000)) FROM generate_series(1, {count}) n"

    orgs = f"{model}; SELECT count(rbac.create_scope('org/' || n)) FROM generate_series(0, 999) n"
    jobs = [
        (f"apply, {n:,} permissions", "SELECT", f"SELECT count(*) FROM rbac.apply({model_with(n)})")
        for n in (10**3, 10**4)
    ]
    jobs += [(f"grant_role, {n:,} in one statement", orgs, granting(n)) for n in (10**5, 10**6)]
    jobs += [
        (
            f"track_scopes, {n:,} rows",
            f"{model}; CREATE TABLE t AS SELECT generate_series(1, {n})::bigint AS id",
            "SELECT rbac.track_scopes('t', 'org')",
        )
        for n in (10**5, 10**6)
    ]
    for description, set_up, statement in jobs:
        yield Figure(description, f"{milliseconds(set_up, statement, 'bench_empty'):,.0f} ms")
        psql("VACUUM", "bench_empty")


def reviews(_: float) -> Iterator[Figure]:
    """All users hold one role in one org, and ten more hold another."""
    for users in (10**4, 10**5):
        psql("DROP DATABASE IF EXISTS bench_crowd;\nCREATE DATABASE bench_crowd;", "postgres")
        psql(
            f"""CREATE EXTENSION pg_rbac; SELECT count(*) FROM rbac.apply({model_with(20)}); SELECT rbac.create_scope('org/0');
                SELECT count(rbac.grant_role('u' || n, 'role' || 1 + (n <= 0)::int, 'org/0')) FROM generate_series(-9, {users}) n;
                VACUUM ANALYZE""",
            "bench_crowd",
        )
        impact = """impact(jsonb_set(rbac.export(), '{roles,role%s,permissions}', '["r1.*", "r2.a"]'))"""
        for description, call in (
            ("who_can", "who_can('r1.a', 'org/0')"),
            ("impact of a change for all", impact % 1),
            ("impact of a change for ten", impact % 2),
        ):
            times = [
                milliseconds("SELECT", f"SELECT count(*) FROM rbac.{call}", "bench_crowd")
                for _ in range(ROUNDS)
            ]
            yield Figure(f"{description}, {users:,} users", f"{statistics.median(times):,.0f} ms")


def audit_page(_: float) -> Iterator[Figure]:
    """The data's own grants are 300,000 entries. Of those added here, one in seven is org 8's."""
    fill = """
        INSERT INTO rbac_internal.audit (id, at, tenant, scope, incarnations, db_role, action, details)
        SELECT gen_random_uuid(), now() - n * interval '1 s', scope, scope, ARRAY[incarnation], 'app', 'login', '{"ip": "x"}'
        FROM generate_series(1, 700000) n
        JOIN rbac_internal.scopes ON scope = 'org/' || CASE n % 7 WHEN 0 THEN 8 ELSE n % 10000 + 1 END;
        ANALYZE rbac_internal.audit; SET LOCAL ROLE rbac_user; SELECT rbac.act_as('u7')"""
    page = "SELECT * FROM rbac.audit_log WHERE tenant = 'org/8' ORDER BY at DESC LIMIT 50"
    yield Figure(
        "a tenant's newest 50 of 1,000,000 audit entries", f"{milliseconds(f'{fill}; {page}', page):.1f} ms"
    )


def memory(_: float) -> Iterator[Figure]:
    """The backend's private memory, as Linux counts it, after more and more distinct users."""
    script = ""
    for start, end in ((0, 1), (1, 10**5), (10**5, 10**6)):
        users = f"(SELECT generate_series({start}, {end - 1})) users(n)"
        script += (
            f"SELECT count(rbac.user_can('u' || n, 'data.read', 'org/8')) AS asked FROM {users} \\gset\n"
        )
        script += (
            f"SELECT {end}, round({RESIDENT}, 1), round(size_bytes / 1048576.0, 1) FROM rbac.cache_stats();\n"
        )
    for line in psql(script, LARGE_DATABASE).splitlines():
        count, private, cached = line.split("|")
        yield Figure(
            f"backend memory after {int(count):,} distinct users",
            f"{private} MB, of which the cache counts {cached} MB",
        )


def large_model(_: float) -> Iterator[Figure]:
    """A cloud provider's size: a few roles have most of the permissions, and most have a few dozen."""
    define = """
        CREATE EXTENSION pg_rbac;
        CREATE VIEW names AS SELECT n, format('service%s_someResources%s', n / 50, n / 7) resource,
            (ARRAY['get', 'list', 'create', 'update', 'delete', 'getIamPolicy', 'setIamPolicy'])[n % 7 + 1] AS action
        FROM generate_series(0, 13999) n;
        SELECT count(*) FROM rbac.apply(jsonb_build_object(
            'permissions', (SELECT jsonb_object_agg(resource, actions) FROM (SELECT resource, jsonb_agg(action) actions FROM names GROUP BY 1) r),
            'roles', (SELECT jsonb_object_agg('role' || r, jsonb_build_object('permissions', own)) FROM (
                SELECT r, jsonb_agg(resource || '.' || action) own
                FROM generate_series(1, 2500) r, generate_series(1, CASE WHEN r <= 3 THEN 10000 ELSE 52 END) k, names
                WHERE n = (r * 53 + k) % 14000 GROUP BY r) roles)));
        SELECT rbac.grant_role('ann', 'role9', 'global');"""
    psql("DROP DATABASE IF EXISTS bench_model;\nCREATE DATABASE bench_model;", "postgres")
    psql(define, "bench_model")
    change = "SELECT count(*) FROM rbac.apply(jsonb_set(rbac.export(), '{roles,role1,level}', '1'))"

    def check(connection: Connection) -> tuple[float, float]:
        """The milliseconds of a check, and the megabytes that the backend has grown by."""
        before = float(connection.rows(f"SELECT {RESIDENT}")[0][0])
        time = connection.microseconds("SELECT rbac.user_can('ann', 'service0_someResources0.get')", False, 1)
        return time / 1000, float(connection.rows(f"SELECT {RESIDENT}")[0][0]) - before

    connections = [Connection("bench_model") for _ in range(ROUNDS)]
    first = [check(connection) for connection in connections]
    psql(change, "bench_model")
    after = [
        (time, grown + earlier[1])
        for earlier, (time, grown) in zip(first, map(check, connections), strict=True)
    ]
    for when, runs in (("a new connection's first check", first), ("its first after a change", after)):
        time, memory = (statistics.median(values) for values in zip(*runs, strict=True))
        yield Figure(f"14,000 permissions, 2,500 roles: {when}", f"{time:.0f} ms, {memory:.1f} MB")
    for connection in connections:
        connection.close()


LARGE_MODEL = Case("large model", large_model)
REVIEWS = Case("reviews", reviews)
PARALLEL = "-c max_parallel_workers_per_gather=2"
CASES = [
    variant("unprepared", THREE, "row by key", ["-M", "simple"]),
    variant("unprepared", THREE, "count", ["-M", "simple"]),
    variant("unprepared", USERS[1], "count", ["-M", "simple"]),
    variant("parallel", GLOBAL, "count", settings=PARALLEL),
    variant("16 partitions by org", THREE, "count", table="split"),
    variant("16 partitions by org", THREE, "newest 50", table="split"),
    Case("cheapest filter", cheapest_filter),
    Case("new connection", new_connection),
    Case("bulk work", bulk_work),
    REVIEWS,
    Case("audit page", audit_page),
    Case("memory", memory),
    LARGE_MODEL,
]
