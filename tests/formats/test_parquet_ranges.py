"""Reading some rows of a Parquet file goes on from where the last reading ended."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from seeds import SHIFT

from truephase.formats.files import open_inputs
from truephase.formats.tables import table as module


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "BATCH_CELLS", 1)  # The least batch, of 256 rows.
    columns = {"row": np.arange(20_000), "negated": -np.arange(20_000)}
    pq.write_table(pa.table(columns), tmp_path / "t.parquet", row_group_size=7000)
    return module.Table(open_inputs(tmp_path / "t.parquet", [])[0], None)


def test_any_rows_in_any_order_are_the_right_ones(table):
    random = np.random.default_rng(SHIFT)
    for first in np.cumsum(random.integers(-600, 900, 300)) % 20_000:
        rows, column = range(first, min(first + random.integers(1, 900), 20_000)), first % 2
        found = []
        for start, batch in table.batches([column], rows):
            found += [(start + k, abs(value)) for k, value in enumerate(batch[0].to_pylist())]
            batch[0] = None  # Callers put repaired columns in their place.
        assert [pair for pair in found if pair[0] in rows] == [(row, row) for row in rows]


def test_overlapping_spans_in_order_decode_a_row_group_once(table, monkeypatch):
    decoded, decode = [], table._decoded

    def counted(*arguments):
        for item in decode(*arguments):
            decoded.append(item[0])
            yield item

    monkeypatch.setattr(table, "_decoded", counted)
    for first in range(256, 19_000, 256):
        assert list(table.batches(None, range(first - 20, first + 276)))
    assert len(decoded) == len(set(decoded))
