"""Write the monitor's database as tables."""

from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from truephase.formats import results
from truephase.formats.files import FilePath
from truephase.formats.overrides import write_overrides
from truephase.formats.staging import staged_file
from truephase.formats.tables.writing import TableWriter
from truephase.live.storage.store import Store

_BATCH_ROWS = 65536


def write_events(store: Store, path: Path) -> None:
    with staged_file(path, [store.path]) as stage:
        results.write_events(stage, store.events(), store.frequency_hz)


def write_offsets(store: Store, path: Path) -> None:
    frequency_hz, rows = store.frequency_hz, store.windows.inherited_rows()
    with staged_file(path, [store.path]) as stage, TableWriter(stage, results.OFFSETS) as writer:
        while batch := list(islice(rows, _BATCH_ROWS)):
            time_ns, pmu, offset, sigma, verdict, *later = zip(*batch, strict=True)
            pmus, verdicts = (pa.array(values).dictionary_encode() for values in (pmu, verdict))
            offsets, sigmas, *micros = np.array([offset, sigma, *later], float)
            writer.write(
                results.offset_rows(
                    np.array(time_ns), offsets, sigmas, pmus, verdicts, micros, frequency_hz
                )
            )
        for run in store.windows.runs():
            writer.write(results.offset_columns(run.offsets, run.pmus, run.frequency_hz))


def would_lose_rows(store: Store, path: Path) -> bool:
    """Tell whether writing the offsets there would destroy what is someone else's.

    That is so unless the monitor wrote the file, or it begins within what the database holds.
    """
    if not path.exists() or store.meta("offsets_file") == stamp_of(path):
        return False
    with path.open(encoding="utf-8", errors="replace") as file:
        first = "".join(islice(file, 1, 2)).partition(",")[0]
    try:
        begins_ns = int(np.datetime64(first.removesuffix("Z"), "ns").astype(np.int64))
    except ValueError:
        return True
    return bool(first) and begins_ns < (store.windows.first_ns() or 2**63)


def stamp_of(path: Path) -> str:
    return f"{path.stat().st_size} {path.stat().st_mtime_ns}"


def export(folder: FilePath, *, out: FilePath | None = None) -> Path:
    """Write a monitor's database as `offsets.csv` and `events.csv`, in `out` or beside it.

    If its operators have given overrides, they are written as `overrides.csv`, for `correct`.
    The monitor may be running.

    Args:
        folder: a monitor's `out`.
        out: the folder for the files.

    Returns:
        That folder.

    Raises:
        InputError: there is no database, or a later release wrote it.

    Example:
        >>> truephase.export("nowhere")
        Traceback (most recent call last):
        truephase.errors.InputError: ...
    """
    target = Path(folder if out is None else out)
    with closing(Store(Path(folder))) as store:
        write_offsets(store, target / "offsets.csv")
        write_events(store, target / "events.csv")
        if overrides := store.overrides():
            with staged_file(target / "overrides.csv", [store.path]) as stage:
                write_overrides(overrides, stage)
    return target
