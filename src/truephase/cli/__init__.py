"""The command line: argument parsing and printing only.

Commands import the numerical libraries when they run, so that `--help` answers at once.
"""

import signal
import sys
from types import FrameType

import typer

from truephase._version import __version__
from truephase.cli import recordings, setup, simulation, streams, studies
from truephase.cli.printing import printable
from truephase.errors import InputError, TruephaseError

app = typer.Typer(
    help="Find GPS-spoofed PMU clocks on a distribution feeder, and repair their phasors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (recordings, setup, simulation, streams, studies):
    app.add_typer(_module.app)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"truephase {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


_signals: list[int] = []


def _terminate(number: int, frame: FrameType | None) -> None:
    """Leave by an exception, so that partial results are cleared away."""
    _signals.append(number)
    raise SystemExit(128 + number)


def main() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    try:
        app(prog_name="truephase")
    except InputError as error:
        print(f"truephase: {printable(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    except TruephaseError as error:
        raise SystemExit(f"truephase: {error}") from None
    except Exception:
        if _signals:  # A library may wrap the exit in an error of its own.
            raise SystemExit(128 + _signals[0]) from None
        raise
