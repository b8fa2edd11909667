import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from truephase.formats.tables.joining import join_parts
from truephase.formats.tables.writing import TableWriter, time_array


def batch(random, rows):
    columns = {"time": time_array(np.sort(random.integers(0, 10**18, rows)))}
    columns["name"] = pa.array(random.choice(["a", "b,c", "é"], rows), pa.string())
    columns |= {f"x{k}": pa.array(random.normal(size=rows)) for k in range(20)}
    return pa.table(columns)


def write(path, batches, **options):
    with TableWriter(path, batches[0].schema, **options) as writer:
        for table in batches:
            writer.write([column.combine_chunks() for column in table.columns])
    return path


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_joined_parts_are_the_table_written_whole(tmp_path, suffix):
    random = np.random.default_rng(0)
    parts = [[batch(random, rows) for rows in sizes] for sizes in ([0], [5, 900], [1] * 17, [300])]
    paths = [write(tmp_path / f"{k}{suffix}", own, header=not k) for k, own in enumerate(parts)]
    join_parts(paths, joined := tmp_path / f"joined{suffix}")
    whole = write(tmp_path / f"whole{suffix}", [table for part in parts for table in part])
    if suffix == ".csv":
        assert joined.read_bytes() == whole.read_bytes()
    else:
        assert pq.read_table(joined).equals(pq.read_table(whole))
        assert pq.ParquetFile(joined).metadata.num_rows == 1222
