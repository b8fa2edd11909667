"""Find a text table's encoding, delimiter and header, and read its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as arrow_csv

from truephase.formats.files import InputFile
from truephase.formats.tables.chunks import CHUNK_BYTES, Chunk, first_cells, plain_chunks
from truephase.formats.tables.names import is_time_name, squeezed, unit_named
from truephase.text import FALLBACK, encoding_of

MAX_COLUMNS = 40_000  # The most PMUs on a site, each with six phasors and eight columns more.
MAX_LINE_CHARACTERS = 1 << 20
_HEADER_WITHIN = 100
_DELIMITERS = ",;\t|"
_LEAST_SLOTS = 23  # A table with a row for each day has a column for each hour, or more.
_A_VALUE = re.compile(
    r"""[="' ]*[-+]?[\d.,]+(e[-+]?\d+)?["' ]*|.*\d:\d\d.*|\d+[-/.]\w+[-/.]\d+""", re.I
)


@dataclass(frozen=True)
class PlainText:
    """A UTF-8 file whose rows, after `skipped` lines, all have the header's width."""

    path: Path
    header: list[str]
    delimiter: str
    skipped: int
    """Lines before the first data row."""
    user_delimiter: str
    titles: tuple[tuple[str, ...], ...] = ()
    """The rows above the header."""
    subheads: tuple[tuple[str, ...], ...] = ()
    """The rows between the header and the data, such as one of units."""
    chunks: tuple[Chunk, ...] = ()
    """Where its lines are, if they can be read apart."""

    def batches(
        self, columns: list[int], rows: range | None = None
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        """Yield (first row, columns) for batches that cover at least `rows`."""
        names = [str(column) for column in range(len(self.header))]
        wanted = arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[column] for column in columns],
        )
        if self.chunks:
            yield from self._by_chunk(names, wanted, rows or range(2**62))
            return
        reading = arrow_csv.ReadOptions(
            skip_rows=self.skipped, column_names=names, block_size=4 * MAX_LINE_CHARACTERS
        )
        parsing, start = (
            arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            0,
        )
        with pa.OSFile(str(self.path)) as source:
            for batch in arrow_csv.open_csv(source, reading, parsing, wanted):
                yield start, batch.columns
                start += batch.num_rows

    def _by_chunk(
        self, names: list[str], wanted: arrow_csv.ConvertOptions, rows: range
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        reading = arrow_csv.ReadOptions(
            use_threads=False, block_size=4 * CHUNK_BYTES, column_names=names
        )
        parsing = arrow_csv.ParseOptions(delimiter=self.delimiter, quote_char=False)
        with self.path.open("rb") as source:
            for chunk in self.chunks:
                if chunk.first_row + chunk.rows <= rows.start:
                    continue
                source.seek(chunk.offset)
                data = source.read(chunk.size)
                if wanted.include_columns == ["0"] and (cells := first_cells(data, self.delimiter)):
                    yield chunk.first_row, [cells]
                    continue
                table = arrow_csv.read_csv(pa.py_buffer(data), reading, parsing, wanted)
                yield (
                    chunk.first_row,
                    [
                        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
                        for column in table.columns
                    ],
                )


def clean_name(name: str) -> str:
    """Take off padding, and the marks that keep a spreadsheet from reading a name as a formula."""
    name = " ".join(name.replace("\ufeff", "").replace("\u200b", "").split())
    if name.startswith('="') and name.endswith('"'):
        return name[2:-1].strip()
    return name[1:] if re.match(r"'[-=+@\d]", name) else name


def plain_text(
    file: InputFile, source: Path, time_names: Sequence[str], dropped: Counter[str]
) -> PlainText:
    """Read `source` in place if it is regular UTF-8; otherwise through a regular copy."""
    first = list(islice(text_lines(file, source), _HEADER_WITHIN + 20))
    direct = _laid_out(file, source, first, time_names)
    if chunks := plain_chunks(source, direct.skipped, direct.delimiter, len(direct.header)):
        return replace(direct, chunks=chunks)
    if _is_regular(direct):
        return direct
    copy = write_rows(file, _regular_rows(file, source, direct, dropped))
    chunks = plain_chunks(copy, 1, ",", len(direct.header))
    return replace(direct, path=copy, delimiter=",", skipped=1, chunks=chunks)


def write_rows(file: InputFile, rows: Iterable[list[str]]) -> Path:
    target = file.scratch.new_path()
    with target.open("w", encoding="utf-8", errors="replace", newline="") as sink:
        csv.writer(sink, lineterminator="\n").writerows(rows)
    return target


def text_lines(file: InputFile, source: Path) -> Iterator[str]:
    """Yield the lines of `source`, which holds `file`, in whatever encoding it has."""
    with source.open("rb") as raw:
        encoding = encoding_of(raw.read(400))
    with source.open(encoding=encoding, errors=FALLBACK) as text:
        number = 0
        while line := text.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_LINE_CHARACTERS:
                raise file.error(
                    f"longer than {MAX_LINE_CHARACTERS:,} characters. Is this a table?",
                    f"line {number}",
                )
            yield line.replace("\0", "").replace("\x1a", "")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _laid_out(
    file: InputFile, source: Path, lines: list[str], time_names: Sequence[str]
) -> PlainText:
    """Find the header and the rows around it. A file of bare values is given a header."""
    if (found := _find_header(file, lines, time_names)) is None:
        for delimiter in _DELIMITERS + " ":
            rows = [row for line in lines[:10] if any(row := _cells(line, delimiter))]
            if rows and len(rows[0]) > 1 and all(_A_VALUE.fullmatch(row[0][:64]) for row in rows):
                others = [f"column {k}" for k in range(2, len(rows[0]) + 1)]
                header = ["time", *(others if len(others) > 1 else ["value"])]
                return PlainText(source, header, delimiter, 0, delimiter)
        raise file.error(
            f"no header in the first {_HEADER_WITHIN} lines. The table needs a line of column "
            "names, such as 'time', separated by commas, semicolons or tabs."
        )
    first, delimiter = found
    rows = [_cells(line, delimiter) for line in lines]

    def describes(index: int) -> bool:
        filled = 2 * sum(map(bool, rows[index])) > width
        return filled and len(rows[index]) == width and not _has_values(rows[index])

    # With a row of units among them, the first of a block of such rows has the names.
    width, last = len(rows[first]), first
    top = next((k + 1 for k in range(first - 1, -1, -1) if not describes(k)), 0)
    bottom = next((k for k in range(first + 1, len(rows)) if not describes(k)), first + 1)
    units = [k for k in range(top, bottom) if is_unit_row(rows[k])]
    if units and units[0] > top:
        named = [k for k in range(top, units[0]) if _names_a_time(rows[k], time_names)]
        first, last = (named or [first])[0], bottom - 1
    header = rows[first]
    if not header[-1].strip():
        header = header[: max(k for k, name in enumerate(header) if name.strip()) + 1]
    titles, subheads = (
        tuple(map(tuple, side)) for side in (rows[:first], rows[first + 1 : last + 1])
    )
    return PlainText(source, header, delimiter, last + 1, delimiter, titles, subheads)


def is_unit_row(row: Sequence[str]) -> bool:
    cells = [cell.strip(" ()[]") for cell in row]
    units = sum(bool(unit_named(c) or re.fullmatch(r"(?i)[km]?(w|var)h?", c)) for c in cells)
    return 3 * units >= len(cells) and not _has_values(row)


def _has_values(row: Sequence[str]) -> bool:
    return any(_A_VALUE.fullmatch(cell[:64]) for cell in [c for c in map(clean_name, row) if c][:8])


def _names_a_time(row: Sequence[str], time_names: Sequence[str]) -> bool:
    return any(is_time_name(clean_name(name), time_names) for name in row)


def _find_header(
    file: InputFile, lines: list[str], time_names: Sequence[str]
) -> tuple[int, str] | None:
    """The header is the line of names, one of them a time's, that the most values stand under."""
    best: tuple[tuple[int, ...], int, str] | None = None
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in lines):
            continue
        rows = [_cells(line, delimiter) for line in lines]
        if max(map(len, rows)) > MAX_COLUMNS:
            raise file.error(f"more than {MAX_COLUMNS:,} columns. Export only those you need.")
        for index, row in enumerate(rows[:_HEADER_WITHIN]):
            names = [cell for cell in map(clean_name, row) if cell]
            if (
                len(row) > 1
                and len(names) == len(row) - 1
                and not row[0].strip()
                and all(map(squeezed, names))
            ):
                following = rows[index + 1][:1] if index + 1 < len(rows) else []
                names[:0] = ["time"] * any(":" in cell for cell in following)  # An index's name.
            if len(names) < 2:
                continue
            valued = _has_values(names)
            # Data rows are most of the lines, and reading all their cells as names is slow.
            if valued and all(_A_VALUE.fullmatch(name[:64]) for name in names):
                continue
            named = _names_a_time(names, time_names)
            dated = any(re.search(r"\d:\d\d|^\d+[-/.]\w+[-/.]\d+$", n[:64]) for n in names[:8])
            slotted = sum(bool(re.search(r"\d:\d\d", name[:64])) for name in names) >= _LEAST_SLOTS
            if valued and not slotted and (dated or not named):
                continue
            below = [later_row for later_row in rows[index + 1 :] if any(later_row)][:10]
            matching = sum(abs(len(later_row) - len(row)) <= 1 for later_row in below)
            rank = (named, 2 * matching >= len(below), not is_unit_row(names), len(names), index)
            if best is None or rank > best[0]:
                best = rank, index, delimiter
    return best and best[1:]


def _is_regular(text: PlainText) -> bool:
    """Tell whether Arrow can take the file as it is."""
    with text.path.open("rb") as raw:
        head = raw.read(1 << 16)
        if encoding_of(head) != "utf-8-sig" or b"\r\r" in head or b' "' in head:
            return False
        while head:
            if not head.removeprefix(b"\xef\xbb\xbf").isascii() or b"\0" in head or b"\x1a" in head:
                return False
            head = raw.read(1 << 22)
    try:
        return sum(len(cells) for _, (cells,) in text.batches([0])) > 0
    except pa.ArrowException:
        return False


def _regular_rows(
    file: InputFile, source: Path, text: PlainText, dropped: Counter[str]
) -> Iterator[list[str]]:
    width = len(text.header)
    lines = islice(text_lines(file, source), text.skipped, None)
    reader = csv.reader(lines, delimiter=text.delimiter, skipinitialspace=True)
    yield [str(column) for column in range(width)]
    short: list[str] | None = None
    try:
        for row in reader:
            if not any(cell.strip() for cell in row):
                continue
            if any(cell.strip() for cell in row[width:]):
                raise file.error(
                    f"{len(row)} cells under a header of {width}. Put quotes around cells that "
                    f"hold {text.delimiter!r}, or export with another delimiter.",
                    f"line {text.skipped + reader.line_num}",
                )
            if short is not None:
                yield short + [""] * (width - len(short))
            short = row if len(row) < width else None
            if short is None:
                yield row[:width]
    except csv.Error as error:
        place = f"line {text.skipped + reader.line_num}"
        raise file.error(f"{error}. Look for a quote that is never closed.", place) from error
    if short is not None:  # The file was cut off, perhaps in the middle of a number.
        dropped["incomplete last row"] += 1
