"""The errors that truephase raises on purpose. Each says where, why and what to do."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from os import PathLike


class TruephaseError(Exception):
    """The root of every error that truephase raises on purpose."""


class InputError(TruephaseError):
    """A file or an option cannot be used. The command line exits with status 2."""


class FeederError(InputError):
    """The feeder model cannot be loaded, modelled or solved."""


class MeshedFeederError(FeederError):
    """A method for radial feeders was given a feeder with a loop."""


class SiteError(InputError):
    """A site file has problems; `problems` lists them all."""

    def __init__(self, source: str | PathLike[str], problems: Sequence[str]) -> None:
        super().__init__(source, problems)
        self.source = source
        self.problems = tuple(problems)

    def __str__(self) -> str:
        count = f"{len(self.problems)} problem{'s' * (len(self.problems) != 1)}"
        return "\n  - ".join([f"{self.source}: {count}", *self.problems])


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ' Did you mean ...?' with the nearest known names, or '' if none is near."""
    spelling = {name.lower(): name for name in known}
    near = get_close_matches(word.lower()[:200], spelling, n=3, cutoff=0.6)
    return f" Did you mean {' or '.join(repr(spelling[name]) for name in near)}?" if near else ""


def listed(names: Sequence[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" * (len(names) > most))


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(
        f"{purpose} needs the '{extra}' extra, which is not installed. In truephase's folder, run: "
        f'pip install ".[{extra}]"'
    )
