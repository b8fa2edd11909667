"""Refuse phasors in the wrong units, naming the mistake, before any clock is judged by them."""

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, wrap
from truephase.errors import InputError
from truephase.measurements.site import Site

_VOLTAGE_MISTAKES = (
    (1e-3, "kV", 'Set voltage_unit = "kV" in [recording]'),
    (
        3**0.5 * 1e-3,
        "kV line to line",
        'Set voltage_unit = "kV" in [recording] and voltage = "line-to-line" (or '
        '"line-to-line-magnitude") for each PMU',
    ),
    (
        3**0.5,
        "line to line",
        'For each PMU set voltage = "line-to-line" if the angles are too, or else '
        '"line-to-line-magnitude"',
    ),
    (3**-0.5, "line to neutral", "Remove 'voltage' from the PMUs"),
    (2**0.5, "peak values, not RMS", "Set pt_ratio and ct_ratio to 0.70711 for each PMU"),
    (1e3, "volts, not kV", "Remove voltage_unit from [recording]"),
)


class LooksLikeRadians(InputError):
    """Angles that were read as degrees are all within a turn in radians, and fit as such."""


def check_units(site: Site, phasors: Complexes, source: object) -> bool:
    """Raise if most PMUs' values are far from the feeder's; return False if there were none.

    One PMU that is off is left to the diagnosis, which calls it a fault.
    """
    channels = site.channels
    phasors = phasors[:: 1 + len(phasors) // 500]
    size = np.where(np.abs(phasors) > 0, np.abs(phasors), np.nan)
    seen = np.isfinite(size).any(axis=0)
    if not seen.any():
        return False
    if not site.has_model:
        _check_angles(site, np.angle(phasors), seen & channels.is_voltage, source)
        return True
    usual = np.full(len(channels), np.nan)
    usual[seen] = np.nanmedian(size[:, seen], axis=0)
    modelled = np.abs(channels.modelled)
    loaded = seen & (modelled > 0.3 * channels.typical)
    ratio = usual / np.where(channels.is_voltage, channels.typical, np.maximum(modelled, 1e-9))

    def mostly(own: Bools, low: float, high: float) -> int | None:
        """Return a typical wrong channel, if most PMUs have only wrong ones of this kind."""
        wrong = own & ~((ratio > low) & (ratio < high))
        judged = own @ channels.membership > 0
        if 2 * (judged & ((own & ~wrong) @ channels.membership == 0)).sum() <= judged.sum():
            return None
        return int(np.flatnonzero(wrong)[np.argsort(ratio[wrong])[wrong.sum() // 2]])

    if (worst := mostly(loaded & channels.is_voltage, 0.72, 1.28)) is not None:
        guess, remedy = (
            "secondary or per-unit values, or another feeder's",
            "Set pt_ratio and ct_ratio for each PMU, or check its bus",
        )
        for factor, name, advice in _VOLTAGE_MISTAKES:
            if 0.88 < ratio[worst] / factor < 1.12:
                guess, remedy = name, advice
                break
        raise InputError(
            f"{source}: {channels.names[worst]} reads {usual[worst]:.6g} where the feeder has "
            f"{channels.typical[worst]:.6g} V, and most PMUs are as far off: the voltages look "
            f"like {guess}. {remedy}, in the site file."
        )
    if (worst := mostly(loaded & ~channels.is_voltage, 0.02, 50)) is not None:
        raise InputError(
            f"{source}: {channels.names[worst]} reads {usual[worst]:.6g} where the model has "
            f"{modelled[worst]:.6g} A, and most PMUs are as far off: the currents look like kA or "
            "secondary values. Set current_unit in [recording], or ct_ratio for each PMU, in the "
            "site file."
        )
    _check_angles(site, np.angle(phasors), loaded, source)
    return True


def _check_angles(site: Site, angles: Floats, loaded: Bools, source: object) -> None:
    """Compare the angles between each PMU's own channels with the model's; no clock moves them."""
    channels = site.channels
    own = np.flatnonzero(loaded)
    first, second = own[:-1], own[1:]
    same = channels.pmu[first] == channels.pmu[second]
    if (voltages := same & channels.is_voltage[first] & channels.is_voltage[second]).any():
        same = voltages
    first, second = first[same], second[same]
    expected = np.angle(channels.modelled[first] * np.conj(channels.modelled[second]))

    def miss(values: Floats) -> float:
        apart = np.abs(wrap(values[:, first] - values[:, second] - expected))
        return float(np.median(apart[np.isfinite(apart)])) if np.isfinite(apart).any() else 0.0

    as_read = miss(angles)
    steps = np.abs(np.degrees(np.diff(angles[:, own], axis=0)))
    wraps = not first.size and (np.abs(steps - 2 * np.pi) < 0.3).any()
    if np.nanmax(np.abs(angles)) < np.radians(7) and (
        wraps or (as_read > 0.5 and miss(np.degrees(angles)) < as_read / 2)
    ):
        raise LooksLikeRadians(
            f"{source}: the angles look like radians, not degrees. In the site file's [recording], "
            'set angle_unit = "rad".'
        )
    if as_read > 0.5 and site.spec.recording.angle_unit == "rad":
        raise InputError(
            f"{source}: read as radians, the angles between phases are not the feeder's; they look "
            "like degrees. Remove angle_unit from the site file's [recording]."
        )
