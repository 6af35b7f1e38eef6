"""The same reads with no restriction in use, and with all of them."""

from __future__ import annotations

from collections.abc import Iterator

from harness import RESTRICTED_DATABASE, Contender, measure, psql, require_same_rows
from queries import KEY, QUERIES, identity
from report import Case, Result

BY_PROJECT = """
DROP POLICY tuned ON incidents;
CALL contend('incidents', 'true', 'project', 'project_id');
SELECT rbac.grant_role('staff', 'viewer', 'global');
CREATE TABLE hidden (user_id text, project_id bigint);
"""
# u7 is in org 8, whose projects are 8, 10008 and so on.
RESTRICT = """
SELECT count(*) FROM rbac.apply(jsonb_set(rbac.export(), '{scopes,project,nearest_wins}', 'true'));
SELECT count(rbac.set_private('project/' || id, true)) FROM projects WHERE id > 40000 AND id % 2 = 0;
SELECT count(rbac.suspend('org/' || n + 1, 'u' || n)) FROM generate_series(100, 1099) n;
SELECT count(rbac.suspend('org/' || n)) FROM generate_series(2000, 2099) n;
SELECT rbac.grant_role('u7', 'lister', 'project/10008');
INSERT INTO hidden SELECT who, id FROM projects, unnest('{u7,staff}'::text[]) who WHERE id > 40000 AND id % 2 = 0;
INSERT INTO hidden VALUES ('u7', 10008);
VACUUM ANALYZE;
"""


def condition(user: str) -> str:
    """The WHERE clause that a hand-written query would have."""
    hidden = f"SELECT project_id FROM hidden WHERE user_id = '{user}'"
    own = f"SELECT id FROM members JOIN projects USING (org_id) WHERE user_id = '{user}' EXCEPT {hidden}"
    test, ids = ("<> ALL", hidden) if user == "staff" else ("= ANY", own)
    listed = psql(f"SELECT ARRAY({ids} ORDER BY 1)", RESTRICTED_DATABASE)
    return "true" if listed == "{}" else f"project_id {test} ('{listed}')"


def reads(stage: str, seconds: float) -> Iterator[Result]:
    for user, description in (("u7", "3 orgs"), ("staff", "global role")):
        for work in ("count", "newest 50", "row by key"):
            repeats = 1 if (user, work) == ("staff", "count") else 10
            names = {"table": "incidents", "column": "project_id", "label": ""}
            sides = [
                Contender(
                    role, identity(role, f"'{user}'"), QUERIES[work].format(**names, i=where), repeats, KEY
                )
                for role, where in (("floor", condition(user)), ("rbac_user", "true"))
            ]
            require_same_rows(sides, ["id=7"], RESTRICTED_DATABASE)
            times = measure(sides, seconds, database=RESTRICTED_DATABASE)
            yield Result(stage, f"{work}, {description}", times["rbac_user"], "floor", times["floor"], 1.5)


def run(seconds: float) -> Iterator[Result]:
    psql(BY_PROJECT, RESTRICTED_DATABASE)
    yield from reads("no restrictions", seconds)
    psql(RESTRICT, RESTRICTED_DATABASE)
    yield from reads("all restrictions", seconds)


CASE = Case("restrictions", run)
