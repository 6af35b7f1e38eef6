"""The little of libpq that timing single statements takes."""

from __future__ import annotations

import ctypes
import os
import time
from ctypes import c_char_p, c_int, c_void_p
from functools import cache
from pathlib import Path

COMMAND_OK, TUPLES_OK = 1, 2


class StatementError(Exception):
    pass


@cache
def library() -> ctypes.CDLL:
    """The one beside the server that is being measured."""
    server = (Path(os.environ["PG_RBAC_CLUSTER"]) / "bin").resolve().parent
    loaded = ctypes.CDLL(str(server / "lib/libpq.so.5"))
    signatures: dict[str, tuple[type | None, list[type]]] = {
        "PQconnectdb": (c_void_p, [c_char_p]),
        "PQfinish": (None, [c_void_p]),
        "PQerrorMessage": (c_char_p, [c_void_p]),
        "PQexec": (c_void_p, [c_void_p, c_char_p]),
        "PQprepare": (c_void_p, [c_void_p, c_char_p, c_char_p, c_int, c_void_p]),
        "PQexecPrepared": (c_void_p, [c_void_p, c_char_p, c_int, c_void_p, c_void_p, c_void_p, c_int]),
        "PQresultStatus": (c_int, [c_void_p]),
        "PQntuples": (c_int, [c_void_p]),
        "PQnfields": (c_int, [c_void_p]),
        "PQgetvalue": (c_char_p, [c_void_p, c_int, c_int]),
        "PQclear": (None, [c_void_p]),
    }
    for name, (returns, arguments) in signatures.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = returns, arguments
    return loaded


class Connection:
    def __init__(self, database: str) -> None:
        self.pq = library()
        self.handle = self.pq.PQconnectdb(f"dbname={database}".encode())
        self.names: dict[str, bytes] = {}

    def close(self) -> None:
        self.pq.PQfinish(self.handle)

    def checked(self, result: int) -> int:
        if self.pq.PQresultStatus(result) not in (COMMAND_OK, TUPLES_OK):
            raise StatementError(self.pq.PQerrorMessage(self.handle).decode().strip())
        return result

    def send(self, sql: str, is_prepared: bool) -> int:
        if not is_prepared:
            return self.checked(self.pq.PQexec(self.handle, sql.encode()))
        if sql not in self.names:
            name = f"s{len(self.names)}".encode()
            self.pq.PQclear(self.checked(self.pq.PQprepare(self.handle, name, sql.encode(), 0, None)))
            self.names[sql] = name
        return self.checked(self.pq.PQexecPrepared(self.handle, self.names[sql], 0, None, None, None, 0))

    def rows(self, sql: str, is_prepared: bool = False) -> list[list[str]]:
        result = self.send(sql, is_prepared)
        columns = range(self.pq.PQnfields(result))
        rows = [
            [self.pq.PQgetvalue(result, row, column).decode() for column in columns]
            for row in range(self.pq.PQntuples(result))
        ]
        self.pq.PQclear(result)
        return rows

    def microseconds(self, sql: str, is_prepared: bool, repeats: int) -> float:
        """For one of the repeats."""
        start = time.perf_counter()
        for _ in range(repeats):
            self.pq.PQclear(self.send(sql, is_prepared))
        return (time.perf_counter() - start) * 1e6 / repeats
