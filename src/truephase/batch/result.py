"""What `correct` returns: its findings, and its files as tables, a plot or a page."""

import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from truephase.arrays import STANDARD_LIMIT_RAD, microseconds
from truephase.errors import InputError, missing_extra
from truephase.events.episodes import Event
from truephase.formats.files import FilePath
from truephase.formats.results import OFFSETS
from truephase.formats.staging import staged_folder
from truephase.formats.tables.headers import cells_of, is_unit_row
from truephase.report.closing import closing_table
from truephase.report.outcome import Outcome, worst_first

RESULT_FILES = (
    "offsets.csv", "offsets.parquet", "corrected.csv", "corrected.parquet", "voltages.parquet",
    "events.csv", "report.html", "summary.json",
)  # fmt: skip
_MOST_PLOTTED = 10  # As many as Matplotlib has colours.


@dataclass(frozen=True, repr=False)
class Result:
    """What `correct` found. Its files are in the folder `out`, or in memory if that is None."""

    out: Path | None
    headline: str
    outcomes: tuple[Outcome, ...]
    events: tuple[Event, ...]
    warnings: tuple[str, ...]
    frequency_hz: float
    model_findings: tuple[str, ...] = ()
    """Where the feeder's model seems wrong."""
    reach: tuple[str, ...] = ()
    """What the run could detect."""
    _files: Mapping[str, bytes] = field(default_factory=dict, compare=False)

    def _all_files(self) -> dict[str, bytes]:
        return {name: own for name in RESULT_FILES if (own := self._content(name)) is not None}

    def _content(self, name: str) -> bytes | None:
        if self.out is None:
            return self._files.get(name)
        return (self.out / name).read_bytes() if (self.out / name).exists() else None

    def save(self, out: FilePath) -> Path:
        """Write the result's files to the folder `out`, and return its path."""
        files = self._all_files()
        with staged_folder(Path(out), RESULT_FILES, []) as stage:
            for name, content in files.items():
                (stage / name).write_bytes(content)
        return Path(out)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return dict(json.loads(self._content("summary.json") or self._gone("summary.json")))

    @cached_property
    def offsets(self) -> Any:
        """A pandas DataFrame with a row for each PMU in each window."""
        frame = _frame(self._table("offsets", OFFSETS))
        # In a CSV file, a name that a spreadsheet would run stands behind an apostrophe.
        names = {f"'{own.pmu}": own.pmu for own in self.outcomes}
        pmus = frame["pmu"].astype(str).replace(names)
        return frame.assign(pmu=pmus, verdict=frame["verdict"].astype(str))

    @cached_property
    def corrected(self) -> Any:
        """The repaired recording, as a pandas DataFrame."""
        return _frame(self._table("corrected"))

    @cached_property
    def voltages(self) -> Any:
        """Each node's voltage in each window, as a pandas DataFrame; None if none was estimated."""
        content = self._content("voltages.parquet")
        return None if content is None else _frame(pq.read_table(pa.py_buffer(content)))

    def _table(self, stem: str, schema: pa.Schema | None = None) -> pa.Table:
        if (content := self._content(f"{stem}.parquet")) is not None:
            return pq.read_table(pa.py_buffer(content))
        content = self._content(f"{stem}.csv") or self._gone(f"{stem}.csv")
        # A repaired table keeps its user's delimiter, decimal mark and row of units.
        header, *rows = content[: 1 << 20].decode(errors="replace").split("\n", 4)[:4]
        delimiter = max(",;\t|", key=header.count)
        has_commas = delimiter != "," and re.search(r"\d,\d", "".join(rows))
        units = sum(is_unit_row(cells_of(row, delimiter)) for row in rows if row)
        return arrow_csv.read_csv(
            io.BytesIO(content),
            arrow_csv.ReadOptions(skip_rows_after_names=units, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=schema, decimal_point="," if has_commas else "."),
        )

    def _gone(self, name: str) -> bytes:
        raise InputError(f"{self.out}: {name} is no longer there. Run the correction again.")

    def plot(self) -> Any:
        """Return a Matplotlib figure of each clock's offset and bound, for the ten worst PMUs."""
        pyplot, dates = (_imported(f"matplotlib.{own}", "plot") for own in ("pyplot", "dates"))
        figure, (upper, lower) = pyplot.subplots(2, sharex=True, figsize=(9, 6), layout="tight")
        limit_us, lines = microseconds(STANDARD_LIMIT_RAD, self.frequency_hz), []
        shown = worst_first(self.outcomes)[:_MOST_PLOTTED]
        for outcome in shown:
            own = self.offsets[self.offsets["pmu"] == outcome.pmu]
            lines += upper.plot(own["time"], own["total_offset_us"].fillna(own["offset_us"]))
            lower.plot(own["time"], own["bound_us"])
        upper.set_yscale("symlog", linthresh=limit_us)
        upper.axhspan(-limit_us, limit_us, color="0.92", zorder=0)
        upper.set(ylabel="Clock offset (\u00b5s)")
        labels = [f"{own.pmu}: {own.verdict}".replace("$", r"\$") for own in shown]
        upper.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        lower.axhspan(0, limit_us, color="0.92", zorder=0)
        lower.set(ylabel="Bound after the repair (\u00b5s)", xlabel="UTC", ylim=0)
        lower.xaxis.set_major_formatter(dates.ConciseDateFormatter(lower.xaxis.get_major_locator()))
        upper.set_title(f"Grey: within the {limit_us:.1f} \u00b5s of IEEE C37.118.1", loc="left")
        return figure

    def __repr__(self) -> str:
        return f"<Result: {self.headline}>"

    def _repr_html_(self) -> str:
        header, rows, rest = closing_table(self.outcomes, self.frequency_hz)
        cells = ["".join(f"<th>{escape(own.lstrip('>'))}</th>" for own in header)]
        cells += ["".join(f"<td>{escape(own)}</td>" for own in row) for row in rows]
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        notes = [*filter(None, [rest]), *(f"Warning: {text}" for text in self.warnings)]
        below = "".join(f"<p>{escape(text)}</p>" for text in notes)
        return f"<p><b>{escape(self.headline)}</b></p><table>{table}</table>{below}"


def in_memory(result: Result) -> Result:
    """Return a result with its files read, so that their folder can go."""
    return replace(result, out=None, _files=result._all_files())


def _imported(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(f"Using {module.partition('.')[0]}", extra) from error


def _frame(table: pa.Table) -> Any:
    _imported("pandas", "pandas")
    return table.to_pandas()
