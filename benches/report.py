"""Results, as lines, as Markdown tables and as a chart."""

from __future__ import annotations

import math
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape

from harness import Timing

MOST_GROWTH = 13


@dataclass(frozen=True)
class Result:
    work: str
    who: str
    ours: Timing
    baseline_name: str
    baseline: Timing
    target: float | None
    tuned: Timing | None = None
    why_no_tuned: str = ""

    @property
    def ratio(self) -> Timing:
        return self.ours.over(self.baseline)

    def verdict(self) -> str:
        """Being slower than the tuned policy counts when it is so in every round, which is beyond the noise."""
        if self.target is None:
            return ""
        misses = [f"over {self.target:g}"] if round(self.ratio.median, 2) > self.target else []
        if self.tuned and min(self.ours.over(self.tuned).rounds) > 1:
            misses.append("slower than tuned")
        return f"missed: {', '.join(misses)}" if misses else f"{self.target:g}, met"

    def cells(self) -> list[str]:
        against_tuned = spread(self.ours.over(self.tuned)) if self.tuned else self.why_no_tuned
        times = [duration(self.ours), f"{duration(self.baseline)} {self.baseline_name}"]
        return [self.work, self.who, *times, spread(self.ratio), against_tuned, self.verdict()]


@dataclass(frozen=True)
class Figure:
    work: str
    value: str

    def cells(self) -> list[str]:
        return [self.work, self.value]


@dataclass(frozen=True)
class Growth:
    """One job at a size, and at ten times that."""

    work: str
    who: str
    milliseconds: tuple[float, float]
    megabytes: tuple[float, float]

    def cells(self) -> list[str]:
        # Less than a megabyte is lost in what the allocator already has.
        time = self.milliseconds[1] / self.milliseconds[0]
        memory = max(self.megabytes[1], 1) / max(self.megabytes[0], 1)
        return [
            self.work,
            self.who,
            "{:,.0f} and {:,.0f} ms".format(*self.milliseconds),
            f"{time:.1f}",
            "{:.1f} and {:.1f} MB".format(*self.megabytes),
            f"{memory:.1f}",
            f"{MOST_GROWTH}, met" if max(time, memory) <= MOST_GROWTH else f"missed: over {MOST_GROWTH}",
        ]


@dataclass(frozen=True)
class Survey:
    """Many cases' ratios to the floor, unprepared and prepared."""

    work: str
    ratios: Sequence[Sequence[float]]
    worst: str

    def cells(self) -> list[str]:
        within = [str(sum(ratio <= 1.5 for ratio in some)) for some in self.ratios]
        middles = [f"{statistics.median(some):.2f}" for some in self.ratios[1:]]
        return [
            self.work,
            str(len(self.ratios[0])),
            *within,
            *middles,
            f"{max(map(max, self.ratios)):.1f}: {self.worst}",
        ]


Outcome = Result | Figure | Growth | Survey


@dataclass(frozen=True)
class Case:
    name: str
    run: Callable[[float], Iterator[Outcome]]


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def duration(timing: Timing) -> str:
    time, unit = (timing.median, "µs") if timing.median < 1000 else (timing.median / 1000, "ms")
    return f"{time:.{0 if time >= 100 else 1 if time >= 10 else 2}f} {unit}"


def spread(ratio: Timing) -> str:
    return f"{ratio.median:.2f} ({min(ratio.rounds):.2f}-{max(ratio.rounds):.2f})"


def tables(outcomes: Sequence[Outcome]) -> str:
    def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        return (
            "".join(f"| {' | '.join(row)} |\n" for row in [headings, ["---"] * len(headings), *rows])
            if rows
            else ""
        )

    headings = ["work", "case", "pg_rbac", "baseline", "ratio to baseline", "ratio to tuned", "target"]
    kinds = {
        Survey: [
            "queries",
            "cases",
            "within 1.5, unprepared",
            "within 1.5, prepared",
            "median, prepared",
            "worst",
        ],
        Result: headings,
        Growth: ["job", "by", "time", "ratio", "memory", "ratio", "target"],
        Figure: ["work", "figure"],
    }
    return "\n".join(
        table(names, [outcome.cells() for outcome in outcomes if isinstance(outcome, kind)])
        for kind, names in kinds.items()
    )


def chart(outcomes: Sequence[Outcome]) -> str:
    """Each query's time over the floor's, for pg_rbac and for the tuned policy, on a log scale."""
    rows = [(o, o.tuned) for o in outcomes if isinstance(o, Result) and o.tuned and o.target]
    left, width, top, step = 250, 500, 64, 20
    ratios = [time.over(result.baseline).median for result, tuned in rows for time in (result.ours, tuned)]
    low, high = 0.5, 2 ** math.ceil(math.log2(max([2, *ratios])))
    bottom = top + step * len(rows)

    def x(ratio: float) -> float:
        return round(left + width * math.log(max(ratio, low) / low) / math.log(high / low), 1)

    def text(at: float, y: float, words: str, anchor: str = "start") -> str:
        return f'<text x="{at}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    def dot(at: float, y: float, ours: bool) -> str:
        style = 'fill="#1f6feb"' if ours else 'fill="none" stroke="#c2410c" stroke-width="2"'
        return f'<circle cx="{at}" cy="{y}" r="4.5" {style}/>'

    parts = [text(10, 20, "Query time over that of a hand-written WHERE with RLS off (lower is better)")]
    parts += [dot(left, 40, True), text(left + 10, 44, "pg_rbac")]
    parts += [dot(left + 100, 40, False), text(left + 110, 44, "tuned hand-written policy")]
    for power in range(-1, round(math.log2(high)) + 1):
        at, colour = x(2**power), "#555" if power == 0 else "#ddd"
        parts += [
            f'<path d="M{at} {top - 10}V{bottom - 6}" stroke="{colour}"/>',
            text(at, bottom + 10, f"{2**power:g}x", "middle"),
        ]
    for number, (result, tuned) in enumerate(rows):
        y = top + step * number
        parts.append(text(left - 14, y + 4, f"{result.work}, {result.who}", "end"))
        parts += [dot(x(tuned.over(result.baseline).median), y, False), dot(x(result.ratio.median), y, True)]
    size = f'width="{left + width + 30}" height="{bottom + 24}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#222">'
    )
    return "\n".join([opening, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])
