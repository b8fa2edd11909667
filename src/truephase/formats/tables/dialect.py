"""Read a text table's rows in any encoding, and cut it into sections where a header comes again."""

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
from truephase.formats.notes import Notes
from truephase.formats.tables.chunks import CHUNK_BYTES, Chunk, first_cells, plain_chunks
from truephase.formats.tables.headers import (
    HEADER_WITHIN,
    Heading,
    are_alike,
    has_values,
    heading_of,
    names_a_time,
    spaced_cells,
    trimmed,
)
from truephase.text import FALLBACK, encoding_of

MAX_LINE_CHARACTERS = 1 << 20
_MOST_SECTIONS = 2000


@dataclass(frozen=True)
class PlainText:
    """A UTF-8 file whose rows, after `skipped` lines, all have the header's width."""

    path: Path
    heading: Heading
    delimiter: str
    skipped: int
    rows: int = 0
    chunks: tuple[Chunk, ...] = ()
    """Where its lines are, if they can be read apart."""

    def batches(
        self, columns: list[int], rows: range | None = None
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        """Yield (first row, columns) for batches that cover at least `rows`."""
        names = [str(column) for column in range(len(self.heading.header))]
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


def sections_of(
    file: InputFile, source: Path, time_names: Sequence[str], notes: Notes
) -> list[PlainText]:
    """Read `source` in place if it is regular UTF-8; otherwise through regular copies."""
    first = list(islice(text_lines(file, source), HEADER_WITHIN + 20))
    heading = heading_of(file, first, time_names)
    direct = PlainText(source, heading, heading.delimiter, heading.lines)
    fates = Counter({"of headers and titles": heading.lines})
    # In most tables each row begins with a digit, so any other line needs a closer look.
    is_numeric = re.match(r'"?\d', "".join(first[heading.lines :][:1]))
    mark = None if is_numeric else (heading.line or "").partition(heading.delimiter)[0].encode()
    chunks = plain_chunks(source, heading.lines, heading.delimiter, len(heading.header), mark)
    if chunks and heading.delimiter != " ":
        fates["of data"] = sum(chunk.rows for chunk in chunks)
        found, total = [replace(direct, rows=fates["of data"], chunks=chunks)], fates.total()
    elif counts := _regular_counts(direct, mark):
        total, fates["of data"] = counts
        fates["empty"] = total - fates.total()
        found = [replace(direct, rows=fates["of data"])]
    else:
        found, total = _copied(file, direct, time_names, fates, notes)
    notes.account(file.path, "Lines", total, fates)
    return found


def write_rows(target: Path, rows: Iterable[list[str]]) -> Path:
    with target.open("a", encoding="utf-8", errors="replace", newline="") as sink:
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


def _regular_counts(text: PlainText, mark: bytes | None) -> tuple[int, int] | None:
    """Return its lines and its data rows, if Arrow can take the file as it is."""
    header = re.compile(rb'\n"?[^\d\s"]' if mark is None else b"\n" + re.escape(mark))
    with text.path.open("rb") as raw:
        head = raw.read(1 << 16)
        odd = b"\r\r" in head or b' "' in head or b"\n" not in head
        if encoding_of(head) != "utf-8-sig" or odd or text.delimiter == " ":
            return None
        raw.seek(0)
        above, lines = b"".join(raw.readline() for _ in range(text.skipped)), text.skipped
        while data := raw.read(1 << 22) + raw.readline():
            plain = (above + data).removeprefix(b"\xef\xbb\xbf").isascii()
            if not plain or b"\0" in data or b"\x1a" in data or header.search(b"\n" + data):
                return None
            lines += data.count(b"\n") + (not data.endswith(b"\n"))
    try:
        rows = sum(len(cells) for _, (cells,) in text.batches([0]))
    except pa.ArrowException:
        return None
    return (lines, rows) if 0 < rows <= lines - text.skipped else None


def _copied(
    file: InputFile, text: PlainText, time_names: Sequence[str], fates: Counter[str], notes: Notes
) -> tuple[list[PlainText], int]:
    """Copy each section's rows to a file of its own; also return the number of lines.

    Sections are one if their headers are the same, and the lines above them but for dates.
    """
    heading, sections = text.heading, dict[object, PlainText]()
    rows: list[list[str]] = []
    above: list[list[str]] = []

    def flush() -> None:
        said = (re.sub(r"\d+([-/.:]\d+)+", "", c) for row in heading.titles for c in row)
        key = tuple(heading.header), frozenset(said)
        if len(sections) > _MOST_SECTIONS:
            raise file.error(f"more than {_MOST_SECTIONS:,} different headers. Split the file.")
        own = sections.get(key) or PlainText(file.scratch.new_path(), heading, ",", 0)
        width = len(heading.header)
        write_rows(own.path, (row + [""] * (width - len(row)) for row in rows))
        sections[key] = replace(own, rows=own.rows + len(rows))
        fates["of data"] += len(rows)
        rows.clear()

    number, last_widths = text.skipped, (0, 0)
    for line, row in _split_lines(file, text):
        fates["empty"] += line - number - bool(cells := trimmed(row))
        number, width = line, len(heading.header)
        if not cells:
            continue
        is_header = len(cells) > 1 and not cells[0][:1].isdigit()
        if is_header and (
            are_alike(cells, heading.header)
            or (names_a_time(cells, time_names) and not has_values(cells) and len(cells) > 2)
        ):
            flush()
            titles = (*map(tuple, above), *text.heading.titles)
            heading = heading._replace(header=cells, titles=titles)
            fates["of headers and titles"] += 1 + len(above)
            above.clear()
        elif tuple(row) in heading.subheads:
            fates["of headers and titles"] += 1
        elif (
            len(cells) < max(width / 2, 3)
            and not re.match(r"\W*\d", "".join(cells))
            and (len(cells) < width or not has_values(cells))
        ):
            above.append(cells)
        elif len(cells) > width:
            raise file.error(
                f"{len(row)} cells under a header of {width}. Put quotes around cells that "
                f"hold {text.delimiter!r}, or export with another delimiter.",
                f"line {number}",
            )
        else:
            rows += [*above, cells]
            above.clear()
            last_widths = last_widths[1] or width, min(len(row), width)
            if len(rows) > 2000:
                last = rows.pop()
                flush()
                rows.append(last)
    # A file may have been cut off, perhaps in the middle of a number.
    if rows and last_widths[1] < last_widths[0]:
        fates["cut off"] = notes.dropped_rows["incomplete last row"] = 1
        rows.pop()
    rows += above
    flush()
    return [
        replace(own, chunks=plain_chunks(own.path, 0, ",", len(own.heading.header), b""))
        for own in sections.values()
    ], number


def _split_lines(file: InputFile, text: PlainText) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row under the header, after the number of its last line."""
    lines = islice(text_lines(file, text.path), text.skipped, None)
    if text.delimiter == " ":
        names = spaced_cells(text.heading.line or "")
        for number, line in enumerate(lines, text.skipped + 1):
            cells = spaced_cells(line)
            row = [cell[0].strip('"') for cell in cells]
            if len(cells) < len(names):  # An empty cell leaves no mark, so go by the positions.
                places = [_column_over(cell, names) for cell in cells]
                if places and len(set(places)) == len(places) and "  " in line:
                    placed = dict(zip(places, row, strict=True))
                    row = [placed.get(k, "") for k in range(max(places) + 1)]
            yield number, row + [""] * (len(names) - len(row)) * line.endswith("\n")
        return
    reader = csv.reader(lines, delimiter=text.delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield text.skipped + reader.line_num, row
    except csv.Error as error:
        place = f"line {text.skipped + reader.line_num}"
        raise file.error(f"{error}. Look for a quote that is never closed.", place) from error


def _column_over(cell: re.Match[str], names: list[re.Match[str]]) -> int:
    shared = [min(cell.end(), name.end()) - max(cell.start(), name.start()) for name in names]
    return shared.index(max(shared))
