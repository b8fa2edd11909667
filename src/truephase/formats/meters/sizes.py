"""Check meter readings against the sizes that the model gives its loads."""

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.errors import InputError, listed
from truephase.formats.notes import Notes
from truephase.measurements.site import Site

_USUAL_RATIOS = (0.004, 25.0)  # A unit's slip is 1,000 times; a light night may be 1/100 of peak.
_ABSURD_SHARE, _ABSURD_VA = 50.0, 100e3
_MOST_OF_FEEDER = 10.0


def plausible_readings(site: Site, device: Ints, power: Floats, source: str, notes: Notes) -> Bools:
    """Mark the readings (rows of W and var) that a feeder like this could give.

    A unit in the site file is believed, since a model's loads may be mere placeholders.

    Raises:
        InputError: most readings are far from their loads' sizes, and no unit is stated.
    """
    devices, stated = site.network.devices, site.spec.meters.unit is not None
    ratings = np.array([device.rating_va for device in devices])
    rating, size = ratings[device], np.abs(power[:, 0])
    telling = (size > 0) & (rating > 0) & np.array([device.sign > 0 for device in devices])[device]
    ratio = float(np.median(size[telling] / rating[telling])) if telling.any() else 1.0
    if not _USUAL_RATIOS[0] < ratio < _USUAL_RATIOS[1]:
        found = f"readings are typically {ratio:.3g} times the model's loads"
        if not stated:
            mistake = "W given as kW" if ratio > 1 else "MW given as kW, or kW as W"
            totals = ", or cumulative = true if they are running totals" * (ratio > 1)
            raise InputError(
                f"{source}: its {found}: they look like {mistake}. In the site file's [meters], "
                f'set unit (such as "W" or "MW", or to what it is if they are right){totals}.'
            )
        notes.warn(f"The meter {found}. They were believed, since the site file states the unit.")
    scale = max(ratio, 1) if stated else 1
    limit = np.maximum(_ABSURD_SHARE * scale * rating, _ABSURD_VA)
    whole_feeder = _MOST_OF_FEEDER * scale * ratings.sum() or np.inf
    limit = np.where(stated | (rating == 0), np.maximum(limit, whole_feeder), limit)
    plausible = np.fmax(size, np.abs(power[:, 1])) < limit
    if not plausible.all():
        notes.dropped_rows["far beyond the load's size"] += int((~plausible).sum())
        names = listed([devices[k].name for k in np.unique(device[~plausible])])
        notes.warn(
            f"Readings of {names} were dropped as far beyond their loads' sizes. If they are "
            "right, set unit in the site file's [meters], or mend the model's loads."
        )
    return np.asarray(plausible)
