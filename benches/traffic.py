"""Whole requests, writes, single checks, and what happens beside a writer or with ten times the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace

from harness import (
    DATABASE,
    LARGE_DATABASE,
    ROUNDS,
    Contender,
    Timing,
    measure,
    psql,
    require_same_rows,
    writing,
)
from queries import GLOBAL, THREE, contenders, identity
from report import Case, Result

CHECKS = 10_000
WRITES_PER_SECOND = 500


def alternating(seconds: float) -> Iterator[Result]:
    floor, _, ours = contenders(THREE, "count")
    staff = contenders(GLOBAL, "count")[2]
    for description, first in (("ordinary user first", ours), ("global user first", staff)):
        prelude = f"PREPARE floor AS {floor.query};\nPREPARE shared AS {ours.query};\n"
        prelude += f"BEGIN;\n{first.identity};\nEXECUTE shared;\nCOMMIT;"
        sides = [
            Contender("floor", floor.identity, "EXECUTE floor", 3, prelude=prelude),
            Contender("ordinary", ours.identity, "EXECUTE shared", 3, prelude=prelude),
            Contender("global", staff.identity, "EXECUTE shared", prelude=prelude),
        ]
        times = measure(sides, 3 * seconds)
        yield Result(
            "one statement, users alternating", description, times["ordinary"], "floor", times["floor"], 1.5
        )


def request_sides(users: int) -> list[Contender]:
    """User n is in the org of row n."""
    query, pick = "SELECT * FROM incidents WHERE id = :n", f"\\set n random(0, {users - 1})"
    roles = (("tuned", "tuned"), ("pg_rbac", "rbac_user"))
    return [Contender(name, identity(role, "'u' || :n::int"), query, opening=pick) for name, role in roles]


def request(seconds: float) -> Iterator[Result]:
    sides = request_sides(100_000)
    require_same_rows(sides, ["n=12345"])
    times = measure(sides, 2 * seconds, whole_transaction=True)
    yield Result(
        "a whole request", "a different user each time", times["pg_rbac"], "tuned", times["tuned"], 1.0
    )


def inserts(seconds: float) -> Iterator[Result]:
    insert = "INSERT INTO inserted SELECT n, 8 + n % 3 * 3333, 8, 0, 'prod', 'new' FROM generate_series(1, 10000) n"
    times = measure([replace(side, query=insert, repeats=1) for side in contenders(THREE, "count")], seconds)
    psql("TRUNCATE inserted")
    yield Result("10,000 inserts", "3 orgs", times["pg_rbac"], "floor", times["floor"], 1.15, times["tuned"])


def check_sides(same_user: bool, users: int = 100_000) -> list[Contender]:
    if same_user:
        rows, who, pick = "own_checks WHERE", "'u7'", ""
        ours = Contender("pg_rbac", identity("rbac_user", who), "rbac.can('data.read', scope)")
    else:
        rows, who = f"user_checks WHERE id > :n AND id <= :n + {CHECKS} AND", "user_id"
        # The windows go round all users, so none is met again while it is still cached.
        pick = f"\\set n (:n + {CHECKS}) % {users}"
        ours = Contender("pg_rbac", "SET LOCAL ROLE rbac_user", "rbac.user_can(user_id, 'data.read', scope)")
    sides = [Contender("plpgsql", "SET LOCAL ROLE floor", f"is_member({who}, org_id)"), ours]
    return [
        replace(side, query=f"SELECT count(*) FROM {rows} {side.query}", variables=pick) for side in sides
    ]


def checks(seconds: float) -> Iterator[Result]:
    for same_user, description, target in (
        (True, "one user", 0.1),
        (False, "a different user each call", 1.5),
    ):
        sides = check_sides(same_user)
        require_same_rows(sides, ["n=0"])
        times = {name: time.per(CHECKS) for name, time in measure(sides, seconds).items()}
        yield Result("one check", description, times["pg_rbac"], "PL/pgSQL", times["plpgsql"], target)


def in_turns(set_ups: Sequence[tuple[Contender, str, str]], seconds: float) -> list[Timing]:
    """Two set-ups that cannot share a run take turns. Each is a contender, a database and a writer's script."""
    rounds: list[list[float]] = [[], []]
    for _ in range(ROUNDS):
        for number, (contender, database, writer) in enumerate(set_ups):
            with writing(writer, WRITES_PER_SECOND // 2) if writer else nullcontext():
                rounds[number] += measure([contender], seconds / 3, database=database, rounds=1)[
                    "pg_rbac"
                ].rounds
    return [Timing(times) for times in rounds]


def beside_a_writer(seconds: float) -> Iterator[Result]:
    pick = "\\set org random(100, 3000)\n"
    writers = [
        (
            f"{pick}INSERT INTO unrelated VALUES ('w', :org) ON CONFLICT DO NOTHING;\n"
            "DELETE FROM unrelated WHERE user_id = 'w' AND org_id = :org;"
        ),
        (
            f"{pick}SELECT rbac.grant_role('w', 'viewer', 'org/' || :org::int);\n"
            "SELECT rbac.revoke_role('w', 'viewer', 'org/' || :org::int);"
        ),
    ]
    for work in ("row by key", "count"):
        reader = contenders(THREE, work)[2]
        unrelated, granting = in_turns([(reader, DATABASE, writer) for writer in writers], seconds)
        yield Result("reads beside grants and revokes", work, granting, "unrelated writer", unrelated, 1.2)


def ten_times(seconds: float) -> Iterator[Result]:
    works: dict[str, tuple[list[Contender], int]] = {
        "row by key": ([contenders(THREE, "row by key")[2]] * 2, 1),
        "a check, one user": ([check_sides(True)[1]] * 2, CHECKS),
        "a check, a different user each call": (
            [check_sides(False, users)[1] for users in (10**5, 10**6)],
            CHECKS,
        ),
    }
    for description, (sides, count) in works.items():
        small, large = in_turns([(sides[0], DATABASE, ""), (sides[1], LARGE_DATABASE, "")], seconds)
        yield Result(
            "ten times the users and orgs", description, large.per(count), "1x", small.per(count), 1.2
        )


CASES = [
    Case("alternating users", alternating),
    Case("request", request),
    Case("inserts", inserts),
    Case("checks", checks),
    Case("beside a writer", beside_a_writer),
    Case("ten times", ten_times),
]
