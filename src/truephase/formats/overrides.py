"""The table of an operator's overrides, which `correct` reads and `export` writes."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from truephase.errors import suggestion
from truephase.formats.files import FilePath, open_input
from truephase.formats.notes import Notes
from truephase.formats.tables.dates import NO_TIME
from truephase.formats.tables.names import find_column, squeezed
from truephase.formats.tables.table import Table, read_tables
from truephase.formats.tables.time_columns import as_text
from truephase.formats.tables.times import Times
from truephase.formats.tables.writing import write_records
from truephase.measurements.overrides import ACTIONS, FOR_EVER, OF_ONE_PMU, Override
from truephase.measurements.site import Site
from truephase.measurements.spec import TableSpec

_TIME = pa.timestamp("ns", "UTC")
COLUMNS = pa.schema(
    {"time": _TIME, "pmu": pa.string(), "action": pa.string(), "until": _TIME, "note": pa.string()}
)


def read_overrides(site: Site, path: FilePath, notes: Notes) -> list[Override]:
    """Read a table with the columns `time`, `pmu`, `action`, and optionally `until` and `note`."""
    found = read_tables(open_input(path), ["time"], notes, partial(_overrides, site, notes))
    return [override for own in found for override in own]


def _overrides(site: Site, notes: Notes, table: Table) -> list[Override]:
    time, pmu, action, until, note = (find_column(table.names, name) for name in COLUMNS.names)
    if time is None or pmu is None or action is None:
        raise table.file.error("it needs the columns time, pmu and action. Rename them.")
    if not len(table.first_rows()[0]):
        return []
    pmus, actions, texts = (_texts(table, column, pmu) for column in (pmu, action, note))
    starts = _times(site, table, time, 0, len(pmus))
    ends = _times(site, table, until, FOR_EVER, len(pmus))
    notes.add(table.notes)
    names = {name.casefold(): name for name in site.pmu_names} | {n: n for n in site.pmu_names}
    found = []
    for row, given in enumerate(zip(actions, pmus, starts, ends, texts, strict=True)):
        said, name, start_ns, until_ns, text = given
        if not (said or name or start_ns):
            continue
        known = next((own for own in ACTIONS if squeezed(own) == squeezed(said)), None)
        if known is None:
            problem = f"{said!r} is no action. Write one of {', '.join(ACTIONS)}."
            raise table.error(problem, action, row)
        # A name that a spreadsheet could take for a formula is exported behind an apostrophe.
        matches = [names[n] for n in (name, name.casefold(), name.removeprefix("'")) if n in names]
        if not matches and (name or known in OF_ONE_PMU):
            problem = f"there is no PMU {name!r}.{suggestion(name, site.pmu_names)}"
            raise table.error(f"{problem} Name one that is judged, or remove the row.", pmu, row)
        if until is not None and until_ns < start_ns:
            raise table.error("it ends before it starts. Correct it.", until, row)
        found.append(Override(known, "".join(matches[:1]), start_ns, until_ns, text))
    return found


def _texts(table: Table, column: int | None, other: int) -> list[str]:
    cells = as_text(table.whole([other if column is None else column])[0]).to_pylist()
    return [(cell or "").strip() * (column is not None) for cell in cells]


def _times(site: Site, table: Table, column: int | None, blank: int, count: int) -> list[int]:
    """An empty cell gives `blank`. Zones and dates are read as the recording's are."""
    if column is None or not any(_texts(table, column, column)):
        return [blank] * count
    stated, name = site.spec.recording, table.names[column]
    spec = TableSpec(timezone=stated.timezone, date_order=stated.date_order, time_column=name)
    time_ns = Times(table, spec, "recording").whole(np.arange(count))
    return [blank if own == NO_TIME else own for own in time_ns.tolist()]


def write_overrides(overrides: Sequence[Override], path: Path) -> None:
    """One that was undone is written as ending then, since it held until then."""
    rows = []
    for own in overrides:
        until_ns = None if own.end_ns == FOR_EVER else own.end_ns
        rows.append((own.start_ns or None, own.pmu or None, own.action, until_ns, own.note))
    write_records(path, COLUMNS, rows)
