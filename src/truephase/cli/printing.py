"""Tables, warnings and progress on the terminal. Names from files are printed as plain text."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from truephase.batch.results import Result


def printable(text: str) -> str:
    """Replace the control characters with which a name could command the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    print(printable(text), flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def notes(title: str, lines: Sequence[str]) -> None:
    if lines:
        say("\n  - ".join([f"{title}:", *lines]))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table; a heading that starts with '>' sets its column to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in header:
        right = heading.startswith(">")
        grid.add_column(
            Text(heading.lstrip(">")), justify="right" if right else "left", overflow="fold"
        )
    styles = {"spoofed": "bold red", "fault": "bold yellow"}
    for row in rows:
        grid.add_row(*(Text(printable(cell), styles.get(cell, "")) for cell in row))
    Console(width=None if sys.stdout.isatty() else 120).print(grid)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Show a bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda share: bar.update(task, completed=share)


def show_result(result: "Result") -> None:
    from truephase.arrays import STANDARD_LIMIT_RAD, microseconds
    from truephase.report.outcome import MOST_LISTED, percent, rest_sentence, worst_first
    from truephase.report.page import bound_text, number

    us, outcomes = microseconds(1.0, result.frequency_hz), list(result.outcomes)
    outcomes = worst_first(outcomes) if len(outcomes) > MOST_LISTED else outcomes
    table(
        [
            "PMU",
            "verdict",
            ">offset (deg)",
            ">offset (us)",
            ">sigma (us)",
            ">worst bound (us)",
            f">within {STANDARD_LIMIT_RAD * us:.1f} us",
            "detail",
        ],
        (
            (
                o.pmu,
                str(o.verdict),
                number(math.degrees(o.offset_rad), 3, "+"),
                number(o.offset_rad * us, 1, "+"),
                number(o.sigma_rad * us, 1),
                bound_text(o.bound_rad * us),
                percent(o.share_within_limit),
                o.detail,
            )
            for o in outcomes[:MOST_LISTED]
        ),
    )
    if rest := outcomes[MOST_LISTED:]:
        say(f"{rest_sentence(rest, us)}. The report lists them all.")
    warn(result.warnings)
    notes("The model seems wrong", result.model_findings)
    notes("What this run could see", result.reach)
    say(f"{result.headline}\nResults are in {result.out}; open report.html there.")
