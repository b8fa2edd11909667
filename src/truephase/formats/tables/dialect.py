"""Read a text table's rows in any encoding, and cut it into sections where a header comes again."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import pyarrow as pa

from truephase.formats.files import InputFile
from truephase.formats.notes import Notes
from truephase.formats.tables.chunks import CHUNK_BYTES, Chunk, parsed, regular_chunks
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
from truephase.formats.unpacking import head_of
from truephase.text import FALLBACK, encoding_of

MAX_LINE_CHARACTERS = 1 << 20
_MOST_SECTIONS = 2000


@dataclass(frozen=True)
class PlainText:
    """Chunks of a UTF-8 file, whose rows all have the header's width."""

    path: Path
    heading: Heading
    delimiter: str
    chunks: tuple[Chunk, ...] = ()

    @property
    def rows(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)

    def batches(
        self, columns: list[int], rows: range | None
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        """Yield (first row, columns) for batches that cover at least `rows`."""
        start, width = 0, len(self.heading.header)
        with self.path.open("rb") as source:
            for chunk in self.chunks:
                if chunk.rows and start + chunk.rows > (rows.start if rows else 0):
                    source.seek(chunk.offset)
                    data = source.read(chunk.size)
                    yield start, parsed(data, self.delimiter, chunk.rows, width, columns)
                start += chunk.rows


def sections_of(file: InputFile, time_names: Sequence[str], notes: Notes) -> list[PlainText]:
    """Read a file in place if it is regular; otherwise through regular copies."""
    first, source = list(islice(text_lines(file), HEADER_WITHIN + 20)), file.content
    heading = heading_of(file, first, time_names)
    fates = Counter({"of headers and titles": heading.lines})
    # In most tables each row begins with a digit, so any other line needs a closer look.
    is_numeric = re.match(r'"?\d', "".join(first[heading.lines :][:1]))
    mark = None if is_numeric else (heading.line or "").partition(heading.delimiter)[0].encode()
    chunks = regular_chunks(source, heading.lines, heading.delimiter, len(heading.header), mark)
    if rows := sum(chunk.rows for chunk in chunks):
        lines = sum(chunk.lines for chunk in chunks)
        fates.update({"of data": rows, "empty": lines - rows})
        found, total = [PlainText(source, heading, heading.delimiter, chunks)], fates.total()
    else:
        found, total = _copied(file, heading, time_names, fates, notes)
    notes.account(file.path, "Lines", total, fates)
    return found


def write_rows(target: Path, rows: Iterable[list[str]]) -> Path:
    with target.open("a", encoding="utf-8", errors="replace", newline="") as sink:
        csv.writer(sink, lineterminator="\n").writerows(rows)
    return target


def text_lines(file: InputFile) -> Iterator[str]:
    """Yield a file's lines, in whatever encoding it has."""
    with file.content.open(encoding=encoding_of(head_of(file.content)), errors=FALLBACK) as text:
        number = 0
        while line := text.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_LINE_CHARACTERS:
                raise file.error(
                    f"longer than {MAX_LINE_CHARACTERS:,} characters. Is this a table?",
                    f"line {number}",
                )
            yield line.replace("\0", "").replace("\x1a", "")


def _copied(
    file: InputFile, top: Heading, time_names: Sequence[str], fates: Counter[str], notes: Notes
) -> tuple[list[PlainText], int]:
    """Copy each section's rows to a file of its own; also return the number of lines.

    Sections are one if their headers are the same, and the lines above them but for dates.
    """
    heading, sections = top, dict[object, PlainText]()
    rows, above = list[list[str]](), list[list[str]]()

    def flush() -> None:
        said = (re.sub(r"\d+([-/.:]\d+)+", "", c) for row in heading.titles for c in row)
        key = tuple(heading.header), frozenset(said)
        if len(sections) > _MOST_SECTIONS:
            raise file.error(f"more than {_MOST_SECTIONS:,} different headers. Split the file.")
        own = sections.get(key) or PlainText(file.scratch.new_path(), heading, ",")
        width, chunks = len(heading.header), list(own.chunks)
        end = sum(chunk.size for chunk in chunks)
        write_rows(own.path, (row + [""] * (width - len(row)) for row in rows))
        last = chunks.pop() if chunks and chunks[-1].size < CHUNK_BYTES else Chunk(end, 0, 0, 0)
        last = last._replace(size=own.path.stat().st_size - last.offset, rows=last.rows + len(rows))
        sections[key] = replace(own, chunks=(*chunks, last))
        fates["of data"] += len(rows)
        rows.clear()

    number, last_widths = top.lines, (0, 0)
    for line, row in _split_lines(file, top):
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
            titles = (*map(tuple, above), *top.titles)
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
                f"hold {top.delimiter!r}, or export with another delimiter.",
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
    return list(sections.values()), number


def _split_lines(file: InputFile, top: Heading) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row under the header, after the number of its last line."""
    lines = islice(text_lines(file), top.lines, None)
    if top.delimiter == " ":
        names = spaced_cells(top.line or "")
        for number, line in enumerate(lines, top.lines + 1):
            cells = spaced_cells(line)
            row = [cell[0].strip('"') for cell in cells]
            if len(cells) < len(names):  # An empty cell leaves no mark, so go by the positions.
                places = [_column_over(cell, names) for cell in cells]
                if places and len(set(places)) == len(places) and "  " in line:
                    placed = dict(zip(places, row, strict=True))
                    row = [placed.get(k, "") for k in range(max(places) + 1)]
            yield number, row + [""] * (len(names) - len(row)) * line.endswith("\n")
        return
    reader = csv.reader(lines, delimiter=top.delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield top.lines + reader.line_num, row
    except csv.Error as error:
        place = f"line {top.lines + reader.line_num}"
        raise file.error(f"{error}. Look for a quote that is never closed.", place) from error


def _column_over(cell: re.Match[str], names: list[re.Match[str]]) -> int:
    shared = [min(cell.end(), name.end()) - max(cell.start(), name.start()) for name in names]
    return shared.index(max(shared))
