"""What reading a file decided, dropped and flagged."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from truephase.arrays import Bools, Ints
from truephase.errors import TruephaseError, listed

_ACCOUNT = "Accounts"


@dataclass(frozen=True)
class Decision:
    """One row of "How your files were read"."""

    file: str
    subject: str
    reading: str
    """What it was taken for."""
    evidence: str
    key: str
    """The site-file key that overrides it, if there is one."""


@dataclass
class Notes:
    """Counts by cause, decisions, and sentences for the user."""

    dropped_rows: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    decisions: dict[Decision, None] = field(default_factory=dict)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def drop(self, cause: str, marks: Bools | Ints | int) -> None:
        """Count rows that were dropped: so many, or those that are marked."""
        self.dropped_rows[cause] += int(np.sum(marks))

    def flag(self, cause: str, marks: Bools | Ints | int) -> None:
        self.flags[cause] += int(np.sum(marks))

    def decide(
        self, path: Path | str, subject: str, reading: str, evidence: str = "", key: str = ""
    ) -> None:
        self.decisions[Decision(Path(path).name, subject, reading, evidence, key)] = None

    def account(self, path: Path | str, subject: str, total: int, fates: Mapping[str, int]) -> None:
        """Record what became of `total` lines, columns, sheets or readings."""
        balance(path, subject, total, fates)
        told = ", ".join(f"{count:,} {fate}" for fate, count in fates.items() if count)
        self.decide(path, _ACCOUNT, f"{total:,} {subject.lower()} ({told})", "the sums agree")

    def add(self, other: "Notes") -> None:
        self.dropped_rows += other.dropped_rows
        self.flags += other.flags
        self.decisions |= other.decisions
        for text in other.warnings:
            self.warn(text)


def balance(path: Path | str, subject: str, total: int, fates: Mapping[str, int]) -> None:
    """Stop a reader that has lost something without a reason, or counted it twice."""
    if sum(fates.values()) != total or min(fates.values(), default=0) < 0:
        raise TruephaseError(
            f"{path}: its {total:,} {subject.lower()} do not add up ({dict(fates)}). If the file "
            "was not changed while it was read, this is a fault in truephase. Please report it."
        )


def merged(decisions: Iterable[Decision]) -> tuple[Decision, ...]:
    """Give one row to a decision that was the same for several files, and to a file's accounts."""
    files, accounts = dict[Decision, list[str]](), dict[str, Decision]()
    for own in decisions:
        if own.subject != _ACCOUNT:
            files.setdefault(replace(own, file=""), []).append(own.file)
        elif (first := accounts.setdefault(own.file, own)) is not own:
            accounts[own.file] = replace(own, reading=f"{first.reading}; {own.reading}")
    for own in accounts.values():
        files.setdefault(replace(own, file=""), []).append(own.file)
    return tuple(replace(own, file=listed(names, 3)) for own, names in files.items())
