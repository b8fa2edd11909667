"""Cells to numbers, with either decimal mark, and cells to text."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase._kernels import plain_numbers
from truephase.arrays import Floats, Ints
from truephase.formats.tables.headers import clean_name
from truephase.formats.tables.table import Table
from truephase.formats.tables.writing import text_parts
from truephase.measurements.spec import TableSpec

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$"
EMPTY = r"(?i)^(|-+|[-+]?nan|#?n/?a|null|none)$"
_ERROR_CELL = r"(?i)^(#.*[!?]|Err:\d+|-?1[?.]#[A-Z]+\d*)$"  # Such as #DIV/0!, and 1.#INF from C.
_LARGEST = 1e15
_MISSING_MARKS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32768, 99999, 999999)
"""What historians and meter systems write for no value. A real one that is equal is lost too."""


def _grouped(mark: str) -> str:
    """A number whose thousands are set off by `mark`."""
    return rf"^[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{',' if mark == '.' else '.'}\d*)?$"


def is_text(column: pa.Array) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _encoded(table: Table, column: pa.Array) -> pa.DictionaryArray:
    try:
        return pc.fill_null(column.cast(pa.string()), "").dictionary_encode()
    except pa.ArrowException as error:
        problem = f"a column of names holds {column.type}. Export it as text."
        raise table.file.error(problem) from error


class Keys:
    """Numbers the distinct rows of some columns, batch after batch. None is an empty column."""

    def __init__(self, table: Table, columns: Sequence[int | None]) -> None:
        self._table, self._columns = table, columns
        self._as_written: dict[tuple[str, ...], int] = {}
        self.texts: dict[tuple[str, ...], int] = {}
        """The number of each distinct row of cleaned cells, in the order in which they came."""

    def numbers(self, cells: Mapping[int, pa.Array], count: int) -> Ints:
        """Return the number of each of `count` rows."""
        coded = {k: _encoded(self._table, cells[k]) for k in self._columns if k is not None}
        key = np.zeros(count, np.int64)
        for own in coded.values():
            key = key * len(own.dictionary) + own.indices.to_numpy()
            key = np.asarray(pa.array(key).dictionary_encode().indices, np.int64)
        firsts = np.zeros(key.max(initial=-1) + 1, int)
        firsts[key[::-1]] = np.arange(count)[::-1]
        texts = {k: own.take(firsts).cast(pa.string()).to_pylist() for k, own in coded.items()}
        blank = [""] * firsts.size
        rows = list(zip(*(blank if k is None else texts[k] for k in self._columns), strict=True))
        rows = rows or [()] * firsts.size  # With no columns, all rows are alike.
        for row in (row for row in rows if row not in self._as_written):
            cleaned = tuple(map(clean_name, row))
            self._as_written[row] = self.texts.setdefault(cleaned, len(self.texts))
        return np.array([self._as_written[row] for row in rows], int)[key]


def labels(table: Table, column: pa.Array) -> tuple[list[str], Ints]:
    """Return a column's distinct cleaned texts, and each row's index among them."""
    coded, index = _encoded(table, column), dict[str, int]()
    found = [index.setdefault(clean_name(own), len(index)) for own in coded.dictionary.to_pylist()]
    return list(index), np.array(found, int)[coded.indices.to_numpy()]


class Numbers:
    """Reads a table's numeric columns. An empty cell, a mark or a word such as 'Bad' is NaN."""

    def __init__(self, table: Table, columns: Sequence[int], spec: TableSpec, section: str) -> None:
        """`section` is where the site file states the `spec`."""
        self.table, self.section = table, section
        self.decimal = spec.decimal or self._detect(columns)
        if self.decimal == ",":
            evidence = "the site file" if spec.decimal else "the numbers' form"
            table.notes.decide(table.file.path, "Decimal mark", "a comma", evidence, "decimal")
        self._marks = np.array([*_MISSING_MARKS, *spec.missing])

    def _detect(self, columns: Sequence[int]) -> str:
        samples = (self.table.sample[column] for column in columns)
        texts = [own.cast(pa.string()) for own in samples if is_text(own)]
        if not texts:
            return "."
        cells = _tidied(pa.concat_arrays(texts[:200]))
        cells = cells.filter(pc.match_substring_regex(cells, r"^[-+]?[\d.,]+([eE][-+]?\d+)?$"))
        unsure = {}
        for mark in ",.":
            marked = cells.filter(pc.match_substring(cells, mark))
            sure = pc.invert(pc.match_substring_regex(marked, _grouped(mark)))
            if pc.any(sure).as_py():
                return mark
            unsure[mark] = marked
        semicolons = self.table.is_text and self.table.text.heading.delimiter == ";"
        if not len(unsure[","]) and not (semicolons and len(unsure["."])):
            return "."
        if semicolons and not len(unsure["."]):
            return ","
        example = (unsure[","] if len(unsure[","]) else unsure["."])[0].as_py()
        raise self.table.file.error(
            f"{example!r} may have a decimal mark or a thousands separator. In the site file's "
            f'[{self.section}], set decimal = "." or decimal = ",".'
        )

    def read(self, column: pa.Array, index: int, start: int = 0) -> Floats:
        """Convert part of the column `index`, which begins at data row `start`."""
        if is_text(column):
            text = column if column.type == pa.string() else column.cast(pa.string())
            column = self._parsed(text, index, start)
        elif not pa.types.is_floating(column.type) or column.type == pa.float16():
            try:
                column = column.cast(pa.float64(), safe=False)
            except pa.ArrowException as error:
                problem = f"it holds {column.type}. Export it as numbers."
                raise self.table.error(problem, index) from error
        values: Floats = column.to_numpy(zero_copy_only=False)
        if not values.size:
            return values
        # Most columns come near no mark, and their range shows it at little cost.
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if max(-low, high) > _LARGEST:
            absurd = np.abs(values) > _LARGEST
            self.table.notes.flag("infinite or absurd values", absurd)
            values = np.where(absurd, np.nan, values)
        marks = self._marks.astype(values.dtype)
        for mark in marks[(marks >= low) & (marks <= high)]:
            if (marked := values == mark).any():
                self.table.notes.flag("missing-value marks", marked)
                values = np.where(marked, np.nan, values)
        return values

    def _parsed(self, cells: pa.Array, index: int, start: int) -> pa.Array:
        values, are_plain = plain_numbers(*text_parts(cells), ord(self.decimal))
        if are_plain and not cells.null_count:
            return pa.Array.from_buffers(pa.float64(), len(cells), [None, pa.py_buffer(values)])
        with suppress(pa.ArrowInvalid):
            if self.decimal == ".":
                return pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
        text, other = _tidied(cells), "," if self.decimal == "." else "."
        said = re.findall(r"[A-Za-z]+", f"{self.table.names[index]} {self.table.units[index]}")
        if said:  # A cell may repeat its header's unit.
            text = pc.replace_substring_regex(text, rf"(?i)(\d)({'|'.join(said)})$", r"\1")
        grouped = pc.match_substring_regex(text, _grouped(other))
        text = pc.if_else(grouped, pc.replace_substring(text, other, ""), text)
        if self.decimal == ",":
            text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
        good = pc.match_substring_regex(text, _PLAIN)
        odd = pc.and_not(pc.invert(good), pc.match_substring_regex(text, EMPTY))
        if pc.any(odd).as_py():
            wrong = pc.and_(odd, pc.match_substring_regex(text, r"\pN"))
            wrong = pc.and_not(wrong, pc.match_substring_regex(text, _ERROR_CELL))
            if (row := pc.index(wrong, True).as_py()) >= 0:
                raise self.table.error(
                    f"{cells[row].as_py()[:40]!r} is not a number with the decimal mark "
                    f"{self.decimal!r}. Correct or empty the cell, or set 'decimal' in the site "
                    f"file's [{self.section}].",
                    index,
                    start + row,
                )
            self.table.notes.flag("words in place of numbers", pc.sum(odd).as_py())
        return pc.if_else(good, text, None).cast(pa.float64())


def _tidied(cells: pa.Array) -> pa.Array:
    # Only full-width cells are normalised: elsewhere that would turn an exponent into a digit.
    full_width = pc.match_substring_regex(cells, "^[\uff0b-\uff19]+$")
    if pc.any(full_width).as_py():
        cells = pc.if_else(full_width, pc.utf8_normalize(cells, "NFKC"), cells)
    cells = pc.replace_substring_regex(cells, "[\\s\u00a0\u202f\u2009\u200b\ufeff'\u2019\"]|^=", "")
    cells = pc.replace_substring_regex(cells, "^[\u2212\u2013]", "-")
    return pc.replace_substring_regex(cells, r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2")
