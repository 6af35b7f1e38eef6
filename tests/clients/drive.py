"""Drives the Python recipe. drivers.rs and types.rs describe the commands."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import app
import psycopg
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError


def answer(engine, request):
    if not request:
        with engine.connect() as connection:
            return connection.scalar(text("SELECT count(*) FROM incidents"))
    with app.session_for(engine, request["user"]) as session:
        try:
            if "title" in request:
                app.report_incident(session, request["org"], request["title"])
            with session.begin_nested():
                may_report = app.may_report(session, request["org"])
            return {"may_report": may_report, "incidents": app.list_incidents(session)}
        except DBAPIError as error:
            return error.orig.sqlstate


def serve(lists):
    engine = app.connect()
    with ThreadPoolExecutor(len(lists)) as pool:
        return list(pool.map(lambda requests: [answer(engine, request) for request in requests], lists))


def delete(requests):
    def status(user, incident_id):
        with app.session_for(app.connect(), user) as session:
            try:
                app.delete_incident(session, incident_id)
            except PermissionError:
                return 403
            return 204

    return [status(*request) for request in requests]


def decode(queries, binary):
    placeholder = "%b" if binary else "%t"
    with psycopg.connect() as connection:
        connection.execute(f"SELECT rbac.act_as({placeholder}, {placeholder})", ["Zoë", False])
        values = [connection.execute(query, binary=binary).fetchone()[0] for query in queries]
        return [[type(value).__name__, json.loads(json.dumps(value, default=str))] for value in values]


commands = {
    "serve": serve,
    "delete": delete,
    "decode-text": lambda queries: decode(queries, binary=False),
    "decode-binary": lambda queries: decode(queries, binary=True),
}
print(json.dumps(commands[sys.argv[1]](json.loads(sys.argv[2]))))
