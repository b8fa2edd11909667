"""What reading a file dropped, flagged or assumed."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Notes:
    """Counts by cause, and sentences for the user."""

    dropped_rows: Counter[str] = field(default_factory=Counter)
    flags: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def add(self, other: "Notes") -> None:
        self.dropped_rows += other.dropped_rows
        self.flags += other.flags
        for text in other.warnings:
            self.warn(text)
