"""Carry what was learned over to a site whose PMUs have joined, left or changed places.

A PMU that is new has no values in the old rows, just as if it had been silent until now.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from truephase.arrays import by_name
from truephase.measurements.channels import Channels, named_channels
from truephase.tracking.pooling import Rows
from truephase.tracking.state import Learned, Table, noise_from, rows_from, table_of
from truephase.tracking.variables import Variables


def carried(
    learned: Learned, channels: Channels, moved: Collection[str] = (), scaled: Collection[str] = ()
) -> Learned:
    """Return `learned` for these channels.

    Nothing is kept of the PMUs that have `moved`, and only the angles of those `scaled` anew.

    Raises:
        ValueError: it is damaged.
    """
    trusted = channels.trusted_names if learned.trusted is None else learned.trusted
    is_same = (learned.channels, trusted) == (channels.names, channels.trusted_names)
    if is_same and not (moved or scaled):
        return learned
    old_channels = named_channels(learned.channels, trusted)
    old, new = Variables(old_channels), Variables(channels)
    kept = [None if name in moved else name for name in old_channels.pmu_names]
    pmus = kept, channels.pmu_names
    names = [
        name if kept[pmu] and (name[1] == "angle" or kept[pmu] not in scaled) else None
        for name, pmu in zip(old.names, old.pmu.tolist(), strict=True)
    ]

    def recast(table: Table | None) -> Table:
        rows = rows_from(table, old)
        blank = Rows.at(rows.first_ns, by_name(rows.values, names, new.names, np.nan), new.pmus)
        columns = {
            key: own if own.ndim == 1 else by_name(own, *pmus, getattr(blank, key), axis=1)
            for key, own in vars(rows).items()
            if key != "values"
        }
        return table_of(replace(blank, **columns))

    if (noise := noise_from(learned.noise, old)) is not None:
        window = by_name(noise.window, *pmus, np.median(noise.window))
        noise = replace(noise, window=window, scales=by_name(noise.scales, *pmus, 1.0))
    now = {name: pmu for pmu, name in enumerate(channels.pmu_names)}
    place = {pmu: now[name] for pmu, name in enumerate(kept) if name in now}
    return replace(
        learned,
        vouched=recast(learned.vouched),
        noise=table_of(noise) if noise else None,
        rows=recast(learned.rows),
        latest=recast(learned.latest),
        changes=[(place[pmu], time_ns) for pmu, time_ns in learned.changes if pmu in place],
        in_step=[place[pmu] for pmu in learned.in_step if pmu in place],
        channels=channels.names,
        trusted=channels.trusted_names,
    )
