"""The kernels of text tables against Python's own reading and writing."""

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from truephase import _kernels as kernels
from truephase.formats.tables.writing import number_cells, text_array, text_parts

CELLS = st.text("0123456789-.,e x\r", max_size=20)


@given(st.lists(st.sampled_from(b'1a,"\n\r\0\x1a\xc2'), min_size=1).map(bytes))
def test_count_marks(text):
    lines = text.removesuffix(b"\n").split(b"\n")
    odd = sum(map(text.count, b"\0\x1a\xc2")) + text[:-1].count(b"\r") - text.count(b"\r\n")
    wanted = [len(lines), text.count(b","), text.count(b'"'), sum(own[:1] > b"9" for own in lines)]
    assert kernels.count_marks(text, ord(",")).tolist() == [*wanted, odd]


@given(st.lists(st.lists(CELLS, min_size=2, max_size=3), min_size=1), st.booleans())
def test_split_cells(rows, has_last_newline):
    text = ("\n".join(map(";".join, rows)) + "\n" * has_last_newline).encode()
    for columns in ([2, 0], [0]):
        offsets, cells, is_regular = kernels.split_cells(text, ord(";"), len(rows), 3, columns)
        assert is_regular == all(len(row) == 3 for row in rows)
        for own, k in zip(offsets, columns, strict=True) if is_regular else ():
            wanted = [row[k].removesuffix("\r" * (k == 2)) for row in rows]
            assert text_array(own, cells).to_pylist() == wanted


@given(st.lists(CELLS | st.from_regex(r"-?[0-9]{0,9}\.?[0-9]{0,9}", fullmatch=True), max_size=3))
def test_plain_numbers_are_read_to_the_last_bit(cells):
    values, are_plain = kernels.plain_numbers(*text_parts(pa.array(["1", *cells])[1:]), ord("."))
    digits = [cell.removeprefix("-").replace(".", "", 1) for cell in cells if cell]
    assert are_plain == all(own.isdigit() and len(own) <= 15 for own in digits)
    if are_plain:
        np.testing.assert_array_equal(values, [float(cell or "nan") for cell in cells])


@given(st.lists(st.floats(-2e6, 2e6) | st.none(), min_size=1), st.integers(0, 11))
def test_written_numbers_read_back_to_the_last_bit(values, decimals):
    values = np.array(values, float).round(decimals)
    cells = number_cells(pa.array(values, from_pandas=True)).to_pylist()
    np.testing.assert_array_equal([float(cell or "nan") for cell in cells], values)
    assert not any("." in cell and cell.endswith("0") and "e" not in cell for cell in cells if cell)
