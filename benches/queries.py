"""Each kind of query, for each kind of user, against the floor and the tuned policy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from harness import TIME_LIMIT, Contender, measure, psql, require_same_rows
from report import Case, Result


@dataclass(frozen=True)
class User:
    description: str
    id: str
    table: str = "incidents"
    column: str = "org_id"
    label: str = ""
    target: float = 1.10
    # How many times a transaction repeats a query over all that the user sees.
    repeats: int = 10


THREE = User("3 orgs", "u7")
GLOBAL = User("global role", "staff", target=1.3, repeats=1)
USERS = [
    THREE,
    User("500 orgs", "many", repeats=1),
    GLOBAL,
    User("nested groups", "grouped"),
    User("org to project", "u7", "tasks", "project_id"),
    User("selector", "narrowed", "documents", label=" AND i.env = 'prod'", target=1.5),
]

# Every user above can see org 8, whose project 8 has the rows 7, 100007, and so on.
KEY = "\\set id 7 + 100000 * random(0, 9)"
QUERIES = {
    "count": "SELECT count(*) FROM {table} i WHERE {i}",
    "filtered scan": "SELECT count(*), max(title) FROM {table} i WHERE status = 2 AND {i}",
    "newest 50": "SELECT id, title FROM {table} i WHERE {column} = 8 {label} ORDER BY id DESC LIMIT 50",
    "join of three": "SELECT count(*), max(o.name) FROM orgs o JOIN projects p ON p.org_id = o.id "
    "JOIN {table} i ON i.project_id = p.id WHERE {o} AND {p} AND {i}",
    "row by key": "SELECT * FROM {table} i WHERE id = :id AND {i}",
}


def identity(role: str, user: str) -> str:
    """`user` is an SQL expression."""
    say_who = f"rbac.act_as({user})" if role == "rbac_user" else f"set_config('app.user', {user}, true)"
    return f"SELECT set_config('role', '{role}', true), {say_who}"


def conditions(user: User) -> dict[str, str]:
    """The WHERE clauses that a hand-written query would have."""
    if user == GLOBAL:
        return {"o": "true", "p": "true", "i": "true", "label": ""}
    own = f"FROM members JOIN projects USING (org_id) WHERE user_id = '{user.id}'"
    orgs, projects = psql(f"SELECT array_agg(DISTINCT org_id), array_agg(id ORDER BY id) {own}").split("|")
    rows = f"i.{user.column} = ANY ('{orgs if user.column == 'org_id' else projects}'){user.label}"
    return {"o": f"o.id = ANY ('{orgs}')", "p": f"p.org_id = ANY ('{orgs}')", "i": rows, "label": user.label}


def contenders(user: User, work: str, table: str = "") -> list[Contender]:
    names = {"table": table or user.table, "column": user.column}
    bare = QUERIES[work].format(**names, o="true", p="true", i="true", label="")
    repeats = 20 if work in ("row by key", "newest 50") else user.repeats
    sides = [("floor", "floor", QUERIES[work].format(**names, **conditions(user)))]
    sides += [("tuned", "tuned", bare), ("pg_rbac", "rbac_user", bare)]
    return [
        Contender(name, identity(role, f"'{user.id}'"), query, repeats, KEY) for name, role, query in sides
    ]


def case(user: User, work: str) -> Case:
    def run(seconds: float) -> Iterator[Result]:
        times = measure(require_same_rows(contenders(user, work), ["id=7"]), seconds)
        target = 1.15 if work == "row by key" else user.target
        yield Result(
            work,
            user.description,
            times["pg_rbac"],
            "floor",
            times["floor"],
            target,
            times.get("tuned"),
            f"tuned took over {TIME_LIMIT} s",
        )

    return Case(f"{work}, {user.description}", run)


CASES = [case(user, work) for work in QUERIES for user in USERS]
