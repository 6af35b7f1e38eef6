"""The queries on lopsided tenants, and who runs them.

`{t}` stands for the floor's condition on the table that has the alias `t`. `{org}`, `{board}` and `{ticket}` are ones
that the user can see.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# Each user's orgs. `staff` has a global role, `own` sees their own tickets in org 1, and `mixed` that and org 3000.
ORGS: dict[str, Sequence[int]] = {
    "smallest": [3000],
    "largest": [1],
    "many": range(100, 300),
    "staff": [],
    "middling": [2],
    "two": [1, 3000],
    "own": [1],
    "mixed": [3000, 1],
}
USUAL = ("smallest", "largest", "many", "staff")

TICKETS = "FROM tickets t WHERE {t}"
NEWEST = "ORDER BY opened DESC LIMIT 50"
APP = {
    "first page": f"SELECT * {TICKETS} {NEWEST}",
    "first page of open ones": f"SELECT * {TICKETS} AND status = 0 {NEWEST}",
    "a later page": f"SELECT * {TICKETS} AND (opened, id) < ('2025-07-15', 0) ORDER BY opened DESC, id DESC LIMIT 50",
    "first and last": f"SELECT min(opened), max(opened) {TICKETS}",
    "count": f"SELECT count(*) {TICKETS}",
    "one day": f"SELECT * {TICKETS} AND opened BETWEEN '2025-04-10' AND '2025-04-11'",
    "by status": f"SELECT status, count(*) {TICKETS} GROUP BY status",
    "by org": f"SELECT org_id, count(*), min(opened) {TICKETS} GROUP BY org_id",
    "authors": f"SELECT count(*) FROM (SELECT DISTINCT author {TICKETS}) a",
    "row by key": f"SELECT * {TICKETS} AND id = {{ticket}}",
    "rows by key": f"SELECT * {TICKETS} AND id IN (3, 81, 7000, 64000, 250000, {{ticket}})",
    "named org": f"SELECT * {TICKETS} AND org_id = {{org}} {NEWEST}",
    "named board": f"SELECT * {TICKETS} AND board_id = {{board}} {NEWEST}",
    "any open": f"SELECT EXISTS (SELECT {TICKETS} AND status = 0)",
    "children": "SELECT * FROM replies r WHERE {r} AND ticket_id = {ticket} ORDER BY opened",
    "EXISTS": f"SELECT count(*) {TICKETS} AND status = 0 AND EXISTS (SELECT FROM replies r WHERE {{r}} AND ticket_id = t.id)",
    "IN": f"SELECT count(*) {TICKETS} AND id IN (SELECT ticket_id FROM taggings g WHERE {{g}} AND tag_id = 10 * {{org}} + 2)",
    "NOT IN": f"SELECT count(*) {TICKETS} AND id NOT IN (SELECT ticket_id FROM replies r WHERE {{r}})",
    "ORM page": """SELECT t.id, b.name, o.name, a.name FROM tickets t LEFT JOIN accounts a ON a.id = t.author
        LEFT JOIN boards b ON {b} AND b.id = t.board_id LEFT JOIN orgs o ON {o} AND o.id = t.org_id WHERE {t} """
    + NEWEST,
    "ORM row": """SELECT t.title, b.name, r.body FROM tickets t LEFT JOIN boards b ON {b} AND b.id = t.board_id
        LEFT JOIN replies r ON {r} AND r.ticket_id = t.id WHERE {t} AND t.id = {ticket}""",
    "counts by board": """SELECT max(n) FROM (SELECT count(t.id) n FROM boards b
        LEFT JOIN tickets t ON {t} AND t.board_id = b.id WHERE {b} GROUP BY b.id) c""",
    "embedded JSON": """SELECT t.id, board::text, thread::text FROM tickets t
        LEFT JOIN LATERAL (SELECT to_json(b) FROM boards b WHERE {b} AND b.id = t.board_id) x(board) ON true
        LEFT JOIN LATERAL (SELECT json_agg(body ORDER BY r.id) FROM replies r WHERE {r} AND r.ticket_id = t.id) y(thread) ON true
        WHERE {t} AND t.board_id = {board} ORDER BY t.id LIMIT 25""",
    "newest of each org": """SELECT x.id, y.id FROM (SELECT id FROM orgs o WHERE {o} ORDER BY id LIMIT 200) x,
        LATERAL (SELECT id FROM tickets t WHERE {t} AND org_id = x.id ORDER BY opened DESC LIMIT 3) y""",
    "org by name": "SELECT t.id FROM tickets t JOIN orgs o ON o.id = t.org_id WHERE {t} AND {o} AND o.name = 'org {org}' "
    + NEWEST,
    "join of three": """SELECT status, count(*) FROM boards b, tickets t, replies r
        WHERE {b} AND {t} AND {r} AND t.board_id = b.id AND r.ticket_id = t.id GROUP BY status""",
    "many to many": """SELECT l.name, count(*) FROM tickets t, taggings g, tags l
        WHERE {t} AND {g} AND {l} AND g.ticket_id = t.id AND g.tag_id = l.id AND opened > '2025-11-01' GROUP BY l.name""",
    "page of a view": f"SELECT * FROM ticket_list t WHERE {{t}} {NEWEST}",
    "row of a view": "SELECT * FROM ticket_list t WHERE {t} AND id = {ticket}",
    "recursive": f"""WITH RECURSIVE thread AS (SELECT id {TICKETS} AND board_id = {{board}} AND parent_id IS NULL
        UNION ALL SELECT t.id FROM tickets t, thread WHERE {{t}} AND t.parent_id = thread.id) SELECT count(*) FROM thread""",
    "join of eight": """SELECT t.id, u.title, b.name, o.name, r.body, l.name, a.name
        FROM tickets t, tickets u, boards b, orgs o, replies r, taggings g, tags l, accounts a
        WHERE {t} AND {u} AND {b} AND {o} AND {r} AND {g} AND {l} AND t.board_id = {board} AND u.id = t.parent_id AND b.id = t.board_id
          AND o.id = b.org_id AND r.ticket_id = t.id AND g.ticket_id = t.id AND l.id = g.tag_id AND a.id = t.author""",
    "next in a queue": f"SELECT id {TICKETS} AND status = 0 ORDER BY opened LIMIT 1 FOR UPDATE SKIP LOCKED",
    "update a row": "UPDATE tickets t SET title = '' WHERE {t} AND id = {ticket} RETURNING id",
    "update a board's": "UPDATE tickets t SET title = '' WHERE {t} AND board_id = {board} RETURNING id",
    "update by a join": "UPDATE replies r SET body = '' FROM tickets t WHERE {r} AND {t} AND t.id = ticket_id AND board_id = {board} RETURNING r.id",
    "MERGE": "MERGE INTO tickets t USING (SELECT {ticket} AS id) s ON {t} AND s.id = t.id WHEN MATCHED THEN UPDATE SET title = ''",
}
UPSERT = """INSERT INTO replies SELECT -n, {org}, {ticket}, 'a', '2025-01-01', 'b' FROM generate_series(1, 100) n
    ON CONFLICT (id) DO UPDATE SET body = '' RETURNING id"""
REPORTS = {
    "two summaries": f"""SELECT count(*), sum(x.n + y.n) FROM (SELECT author, count(*) n {TICKETS} AND status = 1 GROUP BY author) x
        LEFT JOIN (SELECT author, count(*) n FROM replies r WHERE {{r}} AND body LIKE '%.2' GROUP BY author) y USING (author)""",
    "replies to open ones": """SELECT count(*), sum(n) FROM tickets t LEFT JOIN (SELECT ticket_id id, count(*) n FROM replies r
        WHERE {r} GROUP BY ticket_id) c USING (id) WHERE {t} AND status = 0""",
    "last of each board": f"""SELECT count(*) FROM tickets u
        JOIN (SELECT board_id, max(opened) opened {TICKETS} GROUP BY board_id) m USING (board_id, opened) WHERE {{u}}""",
    "duplicates": f"SELECT count(*) {TICKETS} AND status = 0 AND EXISTS (SELECT FROM tickets u WHERE {{u}} AND u.title = t.title AND u.id <> t.id)",
    "each day": """SELECT day, count(id) FROM generate_series(timestamptz '2025-10-01', '2025-10-30', '1 day') day
        LEFT JOIN tickets t ON {t} AND date_trunc('day', opened) = day GROUP BY day""",
}


def searches(conditions: Mapping[str, str]) -> dict[str, str]:
    return {
        name: f"SELECT id FROM pages r WHERE {{r}} AND {condition}" for name, condition in conditions.items()
    }


FULL_TEXT = searches(
    {"full text": "terms @@ 'w321'", "full text in a named org": "terms @@ 'w321' AND org_id = {org}"}
)
SEARCHES = FULL_TEXT | searches(
    {
        "trigram": "title ILIKE '%w4321%'",
        "jsonb @>": "extra @> jsonb_build_object('code', 'c321')",
        "jsonb ->>": "extra ->> 'code' = 'c321'",
        "lower(email)": "lower(email) = 'person4321@example.com'",
        "citext": "login = 'person4321@example.com'",
        "enum": "stage = 'stuck'",
        "numeric": "price = 321.5",
        "prefix": "serial ^@ 'fed'",
        "since a date": "opened >= date '2025-12-13'",
        "since a time": "opened >= '2025-12-13'",
    }
)
SHAPES = searches(
    {
        "range": "booked @> timestamptz '2025-03-03 12:00Z'",
        "box": "place <@ box '(40,40),(41,41)'",
        "nearest": "true ORDER BY place <-> '(30,70)' LIMIT 10",
    }
)


def logs(table: str, alias: str = "r") -> dict[str, str]:
    rows = f"FROM {table} {alias} WHERE {{{alias}}}"
    return {
        "count": f"SELECT count(*) {rows}",
        "sum": f"SELECT status, sum(id) {rows} GROUP BY status",
        "first page": f"SELECT * {rows} {NEWEST}",
        "one month": f"SELECT count(*) {rows} AND opened >= '2025-04-01' AND opened < '2025-05-01'",
    }


def among(queries: Mapping[str, str], *names: str) -> dict[str, str]:
    return {name: queries[name] for name in names}


@dataclass(frozen=True)
class Group:
    name: str
    queries: Mapping[str, str]
    users: Sequence[str] = USUAL
    # SQL that changes the schema for this group, and puts it back.
    around: tuple[str, str] = ("", "")


def with_indexes(*indexes: str) -> tuple[str, str]:
    create = "".join(f"CREATE INDEX extra_{n} ON {index};" for n, index in enumerate(indexes))
    return create, "".join(f"DROP INDEX extra_{n};" for n in range(len(indexes)))


def without_index(name: str, columns: str) -> tuple[str, str]:
    return f"DROP INDEX {name}", f"CREATE INDEX {name} ON tickets ({columns})"


PROTECT = "SELECT rbac.protect('tickets', 'data', 'org', 'org_id'"
LABELLED = (PROTECT + ", '{author}')", PROTECT + ")")
PAGES = among(APP, "first page", "a later page", "first and last")
SUM = among(logs("logs"), "sum")
GROUPS = [
    Group("an app's queries", APP | {"upsert": UPSERT}, (*USUAL, "middling", "two")),
    Group("reports", REPORTS, (*USUAL, "middling")),
    Group("search", SEARCHES),
    Group(
        "search, GiST", SHAPES, around=with_indexes("pages USING gist (booked)", "pages USING gist (place)")
    ),
    Group("search, btree_gin", FULL_TEXT, around=with_indexes("pages USING gin (org_id, terms)")),
    Group("selectors", APP, ("own", "mixed"), LABELLED),
    Group(
        "labels without a selector",
        among(APP, "first page", "count", "by org", "row by key", "by status"),
        around=LABELLED,
    ),
    Group(
        "no index on time",
        PAGES | among(APP, "first page of open ones"),
        around=without_index("by_time", "opened"),
    ),
    Group("no index on org", PAGES, around=without_index("by_org_and_time", "org_id, opened")),
    Group(
        "a scope below the grant",
        logs("cards", "c")
        | {
            "row by key": "SELECT * FROM cards c WHERE {c} AND id = {ticket}",
            "named board": "SELECT * FROM cards c WHERE {c} AND board_id = {board}",
            "page with boards": "SELECT c.id, name FROM cards c, boards b WHERE {b} AND b.id = board_id "
            + NEWEST,
            "count with boards": "SELECT count(*) FROM cards c, boards b WHERE {b} AND b.id = board_id AND status = 0",
        },
    ),
    Group("bigint ids", logs("logs"), around=with_indexes("logs (org_id, opened)")),
    Group("uuid ids", logs("uuid_logs", "x")),
    Group("text ids", logs("text_logs", "y")),
    Group("a foreign key", logs("keyed")),
    Group(
        "org second in an index",
        {
            "rare": "SELECT id FROM logs r WHERE {r} AND status = 0",
            "common": "SELECT count(*) FROM logs r WHERE {r} AND status = 3",
        },
        around=with_indexes("logs (status, org_id)"),
    ),
    Group("a hash index", SUM, around=with_indexes("logs USING hash (org_id)")),
    Group("a BRIN index", among(logs("sorted_logs"), "sum")),
    Group("no index", SUM),
    Group("12 partitions by time", logs("monthly")),
    Group(
        "32 partitions by org",
        logs("hashed")
        | {
            "row by id": "SELECT * FROM hashed r WHERE {r} AND id = {ticket}",
            "row by key": "SELECT * FROM hashed r WHERE {r} AND (org_id, id) = ({org}, {ticket})",
            "update by id": "UPDATE hashed r SET status = 1 WHERE {r} AND id = {ticket} RETURNING id",
        },
    ),
]
CHILDREN = Group(
    "two foreign keys from the tenant",
    logs("votes", "v")
    | {
        "row by key": "SELECT * FROM votes v WHERE {v} AND id = {ticket}",
        "a parent's": "SELECT * FROM votes v WHERE {v} AND post_id = {ticket}",
    },
    (*USUAL, "middling", "own", "mixed"),
)
