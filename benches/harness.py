"""Running pgbench with several contenders in one run, and reading its log."""

from __future__ import annotations

import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

DATABASE = "bench"
LARGE_DATABASE = "bench_large"
SKEWED_DATABASE = "bench_skewed"
RESTRICTED_DATABASE = "bench_restricted"
SETTINGS = "-c jit=off -c max_parallel_workers_per_gather=0 -c client_min_messages=error"
ROUNDS = 5
TIME_LIMIT = 5
QUERY_CANCELED = "57014"
# PostgreSQL plans a prepared statement five times before it keeps a plan.
WARM_UP = 6


def environment(settings: str = "") -> dict[str, str]:
    return {**os.environ, "PGOPTIONS": f"{SETTINGS} {settings}"}


def psql(sql: str, database: str = DATABASE, variables: Sequence[str] = ()) -> str:
    command = ["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-d", database, *(f"-v{v}" for v in variables)]
    done = subprocess.run(
        command, input=sql, text=True, stdout=subprocess.PIPE, env=environment(), check=True
    )
    return done.stdout.strip()


@dataclass(frozen=True)
class Contender:
    """One way to do a piece of work. Its transaction is BEGIN, `identity`, `repeats` of the query, and COMMIT."""

    name: str
    identity: str
    query: str
    repeats: int = 1
    # pgbench commands that run before each repeat, before each transaction, and once.
    variables: str = ""
    opening: str = ""
    prelude: str = ""

    def script(self, repeats: int) -> str:
        body = f"{self.variables}\n{self.query};\n" * repeats
        prelude = f"\\if :first\n{self.prelude}\n\\set first 0\n\\endif\n" if self.prelude else ""
        return f"{prelude}{self.opening}\nBEGIN;\n{self.identity};\n{body}COMMIT;\n"


@dataclass(frozen=True)
class Timing:
    """The median microseconds of one query, in each round."""

    rounds: Sequence[float]

    @property
    def median(self) -> float:
        return statistics.median(self.rounds)

    def over(self, other: Timing) -> Timing:
        return Timing([own / theirs for own, theirs in zip(self.rounds, other.rounds, strict=True)])

    def per(self, count: int) -> Timing:
        return Timing([time / count for time in self.rounds])


def pgbench_command(folder: Path, scripts: Sequence[str], options: Sequence[str], database: str) -> list[str]:
    files = []
    for number, script in enumerate(scripts):
        (folder / f"{number}.sql").write_text(script)
        files += ["-f", str(folder / f"{number}.sql")]
    return ["pgbench", "-n", "-Dfirst=1", "-Dn=0", *options, *files, database]


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keeps new clients and backends on one core. Waking another takes longer than a short query, and would flatter
    every ratio."""
    server = int((Path(os.environ["PG_RBAC_CLUSTER"]) / "data/postmaster.pid").read_text().split()[0])
    cores = os.sched_getaffinity(0)
    try:
        for process in (0, server):
            os.sched_setaffinity(process, {max(cores)})
        yield
    finally:
        for process in (0, server):
            os.sched_setaffinity(process, cores)


def latencies(
    scripts: Sequence[str], options: Sequence[str], database: str, settings: str
) -> list[list[float]]:
    """Each script's transaction times, in order. pgbench picks a script at random for each transaction."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = pgbench_command(folder, scripts, [*options, "-l", f"--log-prefix={name}/log"], database)
        with nullcontext() if "parallel" in settings else on_one_core():
            subprocess.run(command, env=environment(settings), stdout=subprocess.DEVNULL, check=True)
        times: list[list[float]] = [[] for _ in scripts]
        for line in next(folder.glob("log.*")).read_text().splitlines():
            fields = line.split()
            times[int(fields[3])].append(float(fields[2]))
        return times


def round_medians(times: Sequence[float], rounds: int) -> list[float]:
    kept = times[WARM_UP:]
    return [
        statistics.median(kept[len(kept) * n // rounds : len(kept) * (n + 1) // rounds])
        for n in range(rounds)
    ]


def measure(
    contenders: Sequence[Contender],
    seconds: float,
    *,
    whole_transaction: bool = False,
    options: Sequence[str] = ("-M", "prepared"),
    database: str = DATABASE,
    settings: str = "",
    rounds: int = ROUNDS,
) -> dict[str, Timing]:
    """Times each contender's query. What its transaction costs with no query in it is taken off."""
    scripts = [contender.script(contender.repeats) for contender in contenders]
    if not whole_transaction:
        scripts += [contender.script(0) for contender in contenders]
    times = latencies(scripts, [*options, "-T", str(max(1, round(seconds)))], database, settings)
    while min(map(len, times)) < WARM_UP + 2 * rounds:
        times = latencies(
            scripts, [*options, "-t", str(len(scripts) * (WARM_UP + 5 * rounds))], database, settings
        )
    timings = {}
    for number, contender in enumerate(contenders):
        empty = 0.0 if whole_transaction else statistics.median(times[len(contenders) + number])
        timings[contender.name] = Timing([time - empty for time in round_medians(times[number], rounds)]).per(
            contender.repeats
        )
    return timings


@contextmanager
def writing(script: str, rate: int) -> Iterator[None]:
    """Runs a script on another connection, `rate` times a second, until the block ends."""
    with tempfile.TemporaryDirectory() as name:
        command = pgbench_command(
            Path(name), [script], ["-M", "prepared", "-T", "120", f"-R{rate}"], DATABASE
        )
        with subprocess.Popen(command, env=environment(), stdout=subprocess.DEVNULL) as writer:
            try:
                # Its backend starts before the reader is put on one core.
                while not psql("SELECT pid FROM pg_stat_activity WHERE application_name = 'pgbench'"):
                    if writer.poll() is not None:
                        break
                yield
                if writer.poll() is not None:
                    raise SystemExit("the writer stopped early")
            finally:
                writer.terminate()


def require_same_rows(
    contenders: Sequence[Contender], variables: Sequence[str], database: str = DATABASE
) -> list[Contender]:
    """Runs each query once. Returns the contenders without a tuned one that does not finish in time."""
    results = {}
    for contender in contenders:
        limit = f"SET statement_timeout = '{TIME_LIMIT}s';\n\\set ON_ERROR_STOP off" * (
            contender.name == "tuned"
        )
        script = f"BEGIN;\n\\o /dev/null\n{contender.identity};\n\\o\n{limit}\n{contender.query};\n\\echo :SQLSTATE"
        *rows, sqlstate = psql(script, database, variables).splitlines()
        if sqlstate != QUERY_CANCELED:
            results[contender.name] = sorted(rows)
    first = next(iter(results.values()))
    if not first or first == ["0"] or any(rows != first for rows in results.values()):
        raise SystemExit(
            f"the contenders return different rows, or none: { {k: v[:3] for k, v in results.items()} }"
        )
    return [contender for contender in contenders if contender.name in results]
