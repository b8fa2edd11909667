"""Find a text table's delimiter and header among its first lines."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from truephase.formats.files import InputFile
from truephase.formats.tables.names import (
    OFFSET,
    is_time_name,
    mentions_time,
    squeezed,
    unit_named,
    words,
)

MAX_COLUMNS = 40_000  # The most PMUs on a site, each with six phasors and eight columns more.
HEADER_WITHIN = 100
LEAST_SLOTS = 23  # A table with a row for each day has a column for each hour, or more.
_DELIMITERS = ",;\t| "  # A space is tried last, since the others' cells hold spaces too.
_A_VALUE = re.compile(
    r"""[="' ]*[-+]?[\d.,]+(e[-+]?\d+)?["' ]*|.*\d:\d\d.*|\d+[-/.]\w+[-/.]\d+""", re.I
)
_SPACED_CELL = re.compile(r'"[^"]*"|\S*\w[-/.]\d+ \d\d?:\S+(?: [AP]M)?|\S+')
_PADDED_CELL = re.compile(
    r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?(?= [-+]?[\d.,]+(?:[eE\s]|$))|\S+(?: \S+)*"
)
"""Where cells are padded, one space parts only two numbers that fill their columns."""


class Heading(NamedTuple):
    header: list[str]
    delimiter: str
    titles: tuple[tuple[str, ...], ...] = ()
    """The rows above the header."""
    subheads: tuple[tuple[str, ...], ...] = ()
    """The rows between the header and the data, such as one of units."""
    line: str | None = None
    """The header as it is written, if there is one."""

    @property
    def lines(self) -> int:
        """How many come before the first data row."""
        return len(self.titles) + (self.line is not None) + len(self.subheads)


def clean_name(name: str) -> str:
    """Take off padding, and the marks that keep a spreadsheet from reading a name as a formula."""
    name = " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())
    if name.startswith('="') and name.endswith('"'):
        return name[2:-1].strip()
    return name[1:] if re.match(r"'[-=+@\d]", name) else name


def spaced_cells(line: str) -> list[re.Match[str]]:
    """Split a line that is set out by spaces."""
    return list((_PADDED_CELL if "  " in line.strip() else _SPACED_CELL).finditer(line))


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell[0].strip('"') for cell in spaced_cells(line)]
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def heading_of(file: InputFile, lines: list[str], time_names: Sequence[str]) -> Heading:
    """Find the header and the rows around it. A file of bare values is given a header."""
    if (found := _find_header(file, lines, time_names)) is None:
        for delimiter in _DELIMITERS:
            rows = [row for line in lines[:10] if any(row := cells_of(line, delimiter))]
            if rows and len(rows[0]) > 1 and all(_is_value(row[0]) for row in rows):
                others = [f"column {k}" for k in range(2, len(rows[0]) + 1)]
                return Heading(["time", *(others if len(others) > 1 else ["value"])], delimiter)
        raise file.error(
            f"no header in the first {HEADER_WITHIN} lines. The table needs a line of column "
            "names, such as 'time', separated by commas, semicolons or tabs."
        )
    first, delimiter = found
    rows = [cells_of(line, delimiter) for line in lines]

    def describes(index: int) -> bool:
        filled = 2 * sum(map(bool, rows[index])) > width
        return filled and len(rows[index]) == width and not has_values(rows[index])

    first = next(k for k in range(first + 1) if k == first or are_alike(rows[k], rows[first]))
    # With a row of units among them, the first of a block of such rows has the names.
    width, last = len(rows[first]), first
    top = next((k + 1 for k in range(first - 1, -1, -1) if not describes(k)), 0)
    bottom = next((k for k in range(first + 1, len(rows)) if not describes(k)), first + 1)
    units = [k for k in range(top, bottom) if is_unit_row(rows[k])]
    if units and units[0] > top:
        named = [k for k in range(top, units[0]) if names_a_time(rows[k], time_names)]
        first, last = (named or [first])[0], bottom - 1
    titles, subheads = (
        tuple(map(tuple, side)) for side in (rows[:first], rows[first + 1 : last + 1])
    )
    return Heading(trimmed(rows[first]), delimiter, titles, subheads, lines[first])


def trimmed(row: list[str]) -> list[str]:
    return row[: max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)]


def are_alike(row: Sequence[str], header: Sequence[str]) -> bool:
    """Tell whether a row is that header again, or it with a few words changed."""
    if len(trimmed(list(row))) != len(trimmed(list(header))) or has_values(row[:1]):
        return False
    first, second = ({word for name in own for word in words(name)} for own in (row, header))
    return first == second or (
        2 * len(first & second) >= max(len(first), len(second)) and not has_values(row)
    )


def is_unit_row(row: Sequence[str]) -> bool:
    cells = [cell.strip(" ()[]") for cell in row]
    units = sum(bool(unit_named(c) or re.fullmatch(r"(?i)[km]?(w|var)h?", c)) for c in cells)
    return 3 * units >= len(cells) and not has_values(row)


def _is_value(cell: str) -> bool:
    cell = cell[:64]
    is_zone = (
        ":" in cell and OFFSET.search(cell) and not re.search(r"\d:\d\d", OFFSET.sub("", cell))
    )
    return bool(_A_VALUE.fullmatch(cell)) and not is_zone


def _is_set_out(row: Sequence[str]) -> bool:
    """Tell whether cells that were split at spaces are data, with no other delimiter in them."""
    return has_values(row) and not any(re.search(r"[;|]|,.*,|\D,|,\D|:.*,.*[.:]", c) for c in row)


def has_values(row: Sequence[str]) -> bool:
    return any(map(_is_value, [c for c in map(clean_name, row[:40]) if c][:8]))


def names_a_time(row: Sequence[str], time_names: Sequence[str]) -> bool:
    return any(is_time_name(clean_name(name), time_names) for name in row)


def _find_header(
    file: InputFile, lines: list[str], time_names: Sequence[str]
) -> tuple[int, str] | None:
    """The header is the line of names, one of them a time's, that the most values stand under."""
    best: tuple[tuple[int, ...], int, str] | None = None
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        if delimiter == " " and best and (all(best[0][:2]) or best[2] == "\t"):
            break
        rows = [cells_of(line, delimiter) for line in lines]
        if max(map(len, rows)) > MAX_COLUMNS:
            raise file.error(f"more than {MAX_COLUMNS:,} columns. Export only those you need.")
        for index, row in enumerate(rows[:HEADER_WITHIN]):
            names = [cell for cell in map(clean_name, row) if cell]
            if (
                len(row) > 1
                and len(names) == len(row) - 1
                and not row[0].strip()
                and all(map(squeezed, names))
            ):
                following = rows[index + 1][:1] if index + 1 < len(rows) else []
                names[:0] = ["time"] * any(":" in cell for cell in following)  # An index's name.
            # Data rows are most of the lines, and reading all their cells as names is slow.
            if len(names) < 2 or all(map(_is_value, names)):
                continue
            slotted = sum(bool(re.search(r"\d:\d\d", name[:64])) for name in names) >= LEAST_SLOTS
            named = slotted or names_a_time(names, time_names)
            dated = any(_is_value(n) and re.search(r":|\w[-/.]\w+[-/.]\d", n) for n in names[:8])
            if has_values(names) and not slotted and (dated or not named or _is_value(names[0])):
                continue
            below = [later_row for later_row in rows[index + 1 :] if any(later_row)][:10]
            fitting = [own for own in below if abs(len(own) - len(row)) <= 1 < len(own)]
            if delimiter == " ":  # The last columns may be empty.
                fitting = [own for own in below if len(own) <= len(row) < 2 * len(own)]
                if not (fitting and _is_set_out(fitting[-1])):
                    continue
            matches = 2 * len(fitting) >= len(below)
            hints = any(map(mentions_time, names[:8]))
            rank = (named, matches, named or hints, not is_unit_row(names), len(names), index)
            if best is None or rank > best[0]:
                best = rank, index, delimiter
    return best and best[1:]
