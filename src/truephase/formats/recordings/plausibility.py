"""Refuse phasors in the wrong units, naming the mistake, before any clock is judged by them."""

from collections.abc import Sequence

import numpy as np

from truephase.arrays import Bools, Complexes
from truephase.errors import InputError
from truephase.formats.recordings.binding import Bound
from truephase.formats.recordings.stream import Stream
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


def stream_unit_scales(
    site: Site, stream: Stream, bounds: Sequence[Bound | None]
) -> dict[int, float]:
    """C37.118 is in volts and amperes, but some devices' floats are in the site file's kV or kA.

    The keys may be meant for other files, so they count only where the values bear them out.
    """
    spec, channels = site.spec.recording, site.channels
    chosen = {
        index: bound
        for index, (column, bound) in enumerate(zip(stream.columns, bounds, strict=True))
        if column.id_code is not None and bound and bound.part == "mag"
        if bound.channel is not None
        if (spec.voltage_unit if channels.is_voltage[bound.channel] else spec.current_unit)
        in ("kV", "kA")
    }
    if not (chosen and site.has_model):
        return {}
    own, scales = np.array([b.channel for b in chosen.values()]), [b.scale for b in chosen.values()]
    sizes = np.fmax.reduce(stream.head(list(chosen))[1], axis=0, initial=0) * scales
    shares, kinds = sizes / channels.typical[own], 2 * channels.pmu[own] + channels.is_voltage[own]
    # Halfway between 1 and 1/1000, on a logarithmic scale.
    return {k: 1e3 for at, k in enumerate(chosen) if shares[kinds == kinds[at]].max() < 0.03}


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
        return True
    usual = np.full(len(channels), np.nan)
    usual[seen] = np.nanmedian(size[:, seen], axis=0)
    modelled = np.abs(channels.modelled)
    loaded = seen & (modelled > 0.3 * channels.typical)
    ratio = usual / np.where(channels.is_voltage, channels.typical, np.maximum(modelled, 1e-9))

    def mostly(marks: Bools, low: float, high: float) -> int | None:
        """Return a typical wrong channel, if most PMUs have only wrong ones of this kind."""
        wrong = marks & ~((ratio > low) & (ratio < high))
        judged = channels.by_pmu(marks) > 0
        if 2 * (judged & (channels.by_pmu(marks & ~wrong) == 0)).sum() <= judged.sum():
            return None
        return int(np.flatnonzero(wrong)[np.argsort(ratio[wrong])[wrong.sum() // 2]])

    if (worst := mostly(loaded & channels.is_voltage, 0.72, 1.28)) is not None:
        guess = "secondary or per-unit values, or another feeder's"
        remedy = "Set pt_ratio and ct_ratio for each PMU, or check its bus"
        for factor, name, advice in _VOLTAGE_MISTAKES:
            if 0.88 < ratio[worst] / factor < 1.12:
                guess, remedy = name, advice
                if name == "kV" and site.spec.recording.voltage_unit == "kV":
                    remedy = "The source declares volts, so set pt_ratio = 1000 for each PMU"
                break
        raise InputError(
            f"{source}: {channels.names[worst]} reads {usual[worst]:.6g} where the feeder has "
            f"{channels.typical[worst]:.6g} V, and most PMUs are as far off: the voltages look "
            f"like {guess}. {remedy}, in the site file."
        )
    # A model's loads may be placeholders, so currents that are stated to be amperes are believed,
    # and large ones are doubted only if the site file has scaled them up.
    unit = site.spec.recording.current_unit
    scaled = unit == "kA" or any(pmu.ct_ratio > 1 for pmu in site.spec.pmu)
    limits = 0 if unit == "A" else 0.02, 50 if scaled and unit != "A" else np.inf
    if (worst := mostly(loaded & ~channels.is_voltage, *limits)) is not None:
        mistake = "kA or secondary values" if ratio[worst] < 1 else "primary amperes already"
        raise InputError(
            f"{source}: {channels.names[worst]} reads {usual[worst]:.6g} where the model has "
            f"{modelled[worst]:.6g} A, and most PMUs are as far off: the currents look like "
            f"{mistake}. Set current_unit in [recording], or ct_ratio for each PMU, in the site "
            "file."
        )
    return True
