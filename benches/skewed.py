"""Lopsided tenants, search, selectors and partitions, under PostgreSQL's own planner settings."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache

from harness import ROUNDS, SKEWED_DATABASE, Timing, on_one_core, psql
from libpq import Connection, StatementError
from report import Case, Figure, Outcome, Result, Survey, progress
from skewed_cases import APP, CHILDREN, GROUPS, ORGS, Group

# Each sample lasts at least this many microseconds. A query that takes over SLOW gets three rounds.
SAMPLE, SLOW = 1_500, 20_000
PLANNING_ALLOWANCE = 100
JOINED = "v.post_id IN (SELECT p.id FROM posts p JOIN threads t ON t.id = p.thread_id WHERE {})"
MODES = {"unprepared": False, "prepared": True}


def one_of(column: str, values: Sequence[str]) -> str:
    return f"{column} = '{values[0]}'" if len(values) == 1 else f"{column} = ANY ('{{{','.join(values)}}}')"


@cache
def placeholders(user: str, is_floor: bool) -> dict[str, str]:
    def column(query: str) -> list[str]:
        return psql(query, SKEWED_DATABASE).split()

    orgs, aliases = [str(org) for org in ORGS[user]], "bcglortuxy"
    org = orgs[0] if orgs else "1"
    author = "AND author = 'own'" if user == "own" else ""
    [ticket] = column(f"SELECT max(id) FROM tickets WHERE org_id = {org} AND id % 3 = 0 {author}")
    named = {
        "org": org,
        "ticket": ticket,
        "board": column(f"SELECT board_id FROM tickets WHERE id = {ticket}")[0],
    }
    if not is_floor or not orgs:
        return named | dict.fromkeys(aliases, "true") | {"v": JOINED.format("true") if is_floor else "true"}
    own = f"FROM orgs WHERE {one_of('id', orgs)}"
    conditions = {alias: one_of(f"{alias}.org_id", orgs) for alias in aliases} | {
        "o": one_of("o.id", orgs),
        "c": one_of("c.board_id", column(f"SELECT id FROM boards WHERE {one_of('org_id', orgs)}")),
        "x": one_of("x.org_id", column(f"SELECT as_uuid(id) {own}")),
        "y": one_of("y.org_id", column(f"SELECT as_text(id) {own}")),
    }
    for alias in "tu" if user in ("own", "mixed") else "":
        written = f"{alias}.org_id = 1 AND {alias}.author = '{user}'"
        conditions[alias] = written if user == "own" else f"({alias}.org_id = 3000 OR {written})"
    return named | conditions | {"v": JOINED.format(conditions["t"])}


class Side:
    def __init__(self, is_floor: bool) -> None:
        self.is_floor, self.connection = is_floor, Connection(SKEWED_DATABASE)
        role = "floor" if is_floor else "rbac_user"
        self.connection.rows(f"SET rbac.index_search = on; SET statement_timeout = '5s'; SET ROLE {role}")

    def close(self) -> None:
        self.connection.close()

    @contextmanager
    def acting(self, user: str, query: str) -> Iterator[str]:
        """Gives the query's text, in a transaction that is rolled back."""
        self.connection.rows("BEGIN" if self.is_floor else f"BEGIN; SELECT rbac.act_as('{user}')")
        try:
            yield query.format_map(placeholders(user, self.is_floor))
        finally:
            self.connection.rows("ROLLBACK")

    def rows(self, user: str, query: str, is_prepared: bool) -> list[list[str]]:
        with self.acting(user, query) as sql:
            return sorted(self.connection.rows(sql, is_prepared))

    def time(self, user: str, query: str, is_prepared: bool, repeats: int) -> float:
        with self.acting(user, query) as sql:
            return self.connection.microseconds(sql, is_prepared, repeats)


@contextmanager
def both_sides() -> Iterator[Sequence[Side]]:
    with on_one_core(), closing(Side(True)) as floor, closing(Side(False)) as ours:
        yield floor, ours


def compare(sides: Sequence[Side], user: str, query: str, is_prepared: bool) -> tuple[Timing, Timing] | None:
    """The floor's time and ours. `None` if the floor does not finish."""
    try:
        expected = sides[0].rows(user, query, is_prepared)
    except StatementError as error:
        if "statement timeout" in str(error):
            return None
        raise
    if sides[1].rows(user, query, is_prepared) != expected:
        raise SystemExit(f"{user} gets other rows than the floor from: {query}")
    first = sides[0].time(user, query, is_prepared, 1)
    repeats = max(1, int(SAMPLE / first)) if query.startswith(("SELECT", "WITH")) else 1
    rounds = [
        [side.time(user, query, is_prepared, repeats) for side in sides]
        for _ in range(3 if first > SLOW else ROUNDS)
    ]
    floor, ours = zip(*rounds, strict=True)
    return Timing(floor), Timing(ours)


@dataclass(frozen=True)
class Measured:
    group: str
    query: str
    user: str
    mode: str
    floor: Timing
    ours: Timing

    @property
    def ratio(self) -> float:
        allowance = 0 if MODES[self.mode] else PLANNING_ALLOWANCE
        return Timing([time - allowance for time in self.ours.rounds]).over(self.floor).median

    def __str__(self) -> str:
        return f"{self.query}, {self.user}"


def measure(group: Group) -> Iterator[Measured]:
    psql(group.around[0], SKEWED_DATABASE)
    with both_sides() as sides:
        for name, query in group.queries.items():
            for user in group.users:
                for mode, is_prepared in MODES.items():
                    if not (times := compare(sides, user, query, is_prepared)):
                        progress(f"  left out, because the floor does not finish: {name}, {user}")
                        break
                    measured = Measured(group.name, name, user, mode, *times)
                    if measured.ratio > 1.5:
                        progress(
                            f"  {measured.ratio:.2f} {mode}: {measured} ({times[0].median:.0f} and {times[1].median:.0f} µs)"
                        )
                    yield measured
    psql(f"{group.around[1]};\nVACUUM tickets, replies, hashed", SKEWED_DATABASE)


def survey(name: str, results: Sequence[Measured]) -> Survey:
    by_mode = [[result for result in results if result.mode == mode] for mode in MODES]
    worst = max(results, key=lambda result: result.ratio)
    return Survey(name, [[result.ratio for result in some] for some in by_mode], str(worst))


def every_group(_: float) -> Iterator[Outcome]:
    results: list[Measured] = []
    for group in GROUPS:
        own = list(measure(group))
        results += own
        yield survey(group.name, own)
    yield survey("**all**", results)
    yield survey("all but the global role's", [result for result in results if result.user != "staff"])

    prepared = {(result.group, str(result)): result for result in results if MODES[result.mode]}
    count = prepared["a foreign key", "count, staff"]
    yield Result("count, with a foreign key", "global role", count.ours, "floor", count.floor, 1.15)
    for kind in ("uuid ids", "text ids"):
        pairs = [
            (own, prepared["bigint ids", name]) for (group, name), own in prepared.items() if group == kind
        ]
        ratios = [own.ratio / bigint.ratio for own, bigint in pairs]
        yield Figure(
            f"{kind}: a case's ratio over bigint's (target 1.3)",
            f"median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}",
        )


def one_statement(_: float) -> Iterator[Result]:
    """The worst of a few queries, for each tenant, after the other has made the plan."""
    for first, second in (("largest", "smallest"), ("smallest", "largest")):
        times: dict[str, list[tuple[Timing, Timing]]] = {first: [], second: []}
        with both_sides() as sides:
            for name in ("first page", "first page of open ones", "count", "ORM page", "join of three"):
                for user, own in times.items():
                    own += filter(None, [compare(sides, user, APP[name], True)])
        for user, own in times.items():
            floor, ours = max(own, key=lambda pair: pair[1].over(pair[0]).median)
            yield Result(f"one statement, the {first} tenant first", f"the {user}", ours, "floor", floor, 1.5)


def children(_: float) -> Iterator[Survey]:
    yield survey(CHILDREN.name, list(measure(CHILDREN)))


CASES = [
    Case("skewed tenants", every_group),
    Case("skewed, one statement", one_statement),
    Case("skewed, child tables", children),
]
