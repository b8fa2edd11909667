"""Tables, warnings and progress on the terminal. Names from files are printed as plain text."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from truephase.batch.result import Result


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


def fail_on(refused: Sequence[str] | None, verdicts: Iterable[str]) -> None:
    """End with status 3 if any of the PMUs' verdicts is among those `refused`."""
    if found := sorted(set(refused or ()).intersection(verdicts)):
        print(f"truephase: a PMU ended up {' and '.join(found)}.", file=sys.stderr)
        raise SystemExit(3)


def verdicts_of(summary: dict[str, Any]) -> set[str]:
    """Return the verdicts in a `summary.json`. A PMU that is spoofed may have a fault too."""
    verdicts = {own["verdict"] for own in summary["pmus"].values()}
    return verdicts | ({"fault"} if summary.get("faulty") else set())


def show_result(result: "Result") -> None:
    from truephase.report.closing import closing_table

    header, rows, rest = closing_table(result.outcomes, result.frequency_hz)
    table(header, rows)
    if rest:
        say(rest)
    warn(result.warnings)
    notes("The model seems wrong", result.model_findings)
    notes("What this run could see", result.reach)
    say(f"{result.headline}\nResults are in {result.out}; open report.html there.")
