"""What the tracker stores, in calibrations and in the monitor's database.

These records are the schema, format 3. They name every stored field, so the classes that use them
may change freely. `docs/formats.md` describes them, and `earlier_formats.py` reads the older ones.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from pydantic import TypeAdapter

from truephase.cycles.counter import Counter
from truephase.events.health import Health
from truephase.events.log import OpenEpisode
from truephase.stored import RECORDS, Stored
from truephase.tracking.model import Noise
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Moves, Variables

ROW_KEYS = (
    "first_ns", "last_ns", "middle_ns", "windows", "frames", "values", "move_rad", "switched_rad",
    "jump_rad", "unlocked", "erratic", "doubt",
)  # fmt: skip
OPTIONAL_KEYS = {
    "modelled_rad": ("modelled_rad", "modelled_variance"),
    "step": ("step",),
    "drift_rad_per_s": ("drift_rad_per_s",),
    "speed_rad_per_s": ("speed_rad_per_s",),
}
"""Each set is left out where no row has a value under its name."""
NOISE_KEYS = ("window", "scales", "frames")

Table = dict[str, Stored]


@dataclass
class Learned:
    """A calibration has only `vouched` and `noise`."""

    vouched: Table
    """Rows in which the clocks were right."""
    noise: Table | None = None
    rows: Table | None = None
    """The monitor's own past, pooled."""
    latest: Table | None = None
    """Its last windows, of which the last `unused` are not among the `rows`."""
    unused: int = 0
    changes: list[tuple[int, int]] = field(default_factory=list)
    """The PMU and the time of each change of a clock that has been accepted."""
    moves: Moves = (0.0, 0, 0.0, 0.0)
    in_step: list[int] = field(default_factory=list)
    channels: tuple[str, ...] = ()
    trusted: tuple[str, ...] | None = None
    """The trusted PMUs, if they were noted. Past 32 PMUs they set the variables' order."""
    format: Literal[3] = 3


@dataclass
class OpenEpisodes:
    """What must outlive a restart, however sudden."""

    channels: tuple[str, ...]
    clocks: dict[str, OpenEpisode] = field(default_factory=dict)
    counts: dict[str, Counter] = field(default_factory=dict)
    health: Health | None = None
    format: Literal[3] = 3

    def as_json(self) -> bytes:
        return EPISODES.dump_json((self,))


LEARNED = TypeAdapter(tuple[Learned], config=RECORDS)
EPISODES = TypeAdapter(tuple[OpenEpisodes], config=RECORDS)


def table_of(record: Rows | Noise) -> Table:
    keys: tuple[str, ...] = NOISE_KEYS
    if isinstance(record, Rows):
        known = [
            own for name, own in OPTIONAL_KEYS.items() if np.isfinite(getattr(record, name)).any()
        ]
        keys = sum(known, ROW_KEYS)
    return {key: np.asarray(getattr(record, key)) for key in keys}


def rows_from(table: Table | None, variables: Variables) -> Rows:
    """Raises ValueError if the table is not one of rows of these variables."""
    none = Rows.none(len(variables), variables.pmus)
    if table is None:
        return none
    count = len(table.get("first_ns", ()))
    blank = Rows.at(np.zeros(count, np.int64), none.values, variables.pmus)
    table = {key: getattr(blank, key) for own in OPTIONAL_KEYS.values() for key in own} | table
    if "values" in table and table["values"].shape == (count, variables.currents.stop):
        later = np.full((count, len(variables) - variables.currents.stop), np.nan)
        table["values"] = np.hstack([table["values"], later])  # Format 2 kept those of 32 PMUs.
    for key, empty in vars(none).items():
        if key not in table or table[key].shape != (count, *empty.shape[1:]):
            raise ValueError(f"the rows' {key!r} is missing or of the wrong size")
    rows = Rows(**{key: table[key].astype(empty.dtype) for key, empty in vars(none).items()})
    sizes = np.column_stack([rows.move_rad, rows.switched_rad, rows.doubt, rows.modelled_variance])
    if (np.minimum(rows.windows, rows.frames) < 1).any() or not (np.abs(sizes) < 1e3).all():
        raise ValueError("the rows hold impossible values")
    if any(np.isinf(own).any() for own in vars(rows).values()):
        raise ValueError("the rows hold infinite values")
    return rows


def noise_from(table: Table | None, variables: Variables) -> Noise | None:
    """Raises ValueError if the table is not the noise of these PMUs."""
    if table is None:
        return None
    for key, shape in zip(NOISE_KEYS, ((variables.pmus,), (2, variables.pmus), ()), strict=True):
        if key not in table or table[key].shape != shape or not (table[key] > 0).all():
            raise ValueError(f"the noise's {key!r} is missing or impossible")
    return Noise(table["window"], table["scales"], float(table["frames"]))
