"""Turn a meter export into readings of a site's loads and generators."""

import numpy as np

from truephase.arrays import NS, Bools, Complexes, Floats, Ints
from truephase.errors import listed, suggestion
from truephase.formats.files import FilePath, InputFile, open_input
from truephase.formats.meters.layout import MeterTable, Quantity
from truephase.formats.recordings.stream import Notes, merge_rows
from truephase.formats.tables.dates import NO_TIME
from truephase.formats.tables.table import Table
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site

_CLASSES = ("load.", "generator.", "pvsystem.", "storage.")
_ABSURD_SHARE, _ABSURD_VA = 50.0, 100e3


def read_meters(site: Site, path: FilePath) -> MeterReadings:
    """Read a meter export of any supported layout; see `docs/formats.md`."""
    return read_meters_noting(site, path, Notes())


def read_meters_noting(site: Site, path: FilePath, notes: Notes) -> MeterReadings:
    """Like `read_meters`, counting in `notes` what was dropped."""
    spec, file = site.spec.meters, open_input(path)
    export = MeterTable(Table(file, spec.time_column), spec)
    notes.dropped_rows += export.table.dropped
    notes.flags += export.numbers.unreadable
    device_of = _devices(site, file, export.meters, notes)
    if export.times.assumed_utc:
        notes.warnings.append(
            f"{file.path.name}: its times have no zone, and were taken as UTC. If they are local, "
            "set timezone in the site file's [meters]."
        )
    keys, values = _stacked(site, file, export.quantities, device_of, notes)
    # One row for each meter, phase and time; then one for each device, phase and time.
    keys, values, starts = _sorted(keys, values)
    repeats = np.add.reduceat(np.isfinite(values[:, 0]).astype(int), starts)
    notes.dropped_rows["repeated time"] += int(np.maximum(repeats - 1, 0).sum())
    keys, (values, clash) = keys[starts], merge_rows(values, starts)
    notes.dropped_rows["conflicting readings"] += int(clash.sum())
    if clash.sum() > max(0.2 * clash.size, 1):
        raise file.error(
            "most times have several different readings of one meter. Export the times in full."
        )
    read = np.isfinite(values[:, 0])
    keys, values = keys[read], values[read]
    if not len(keys):
        raise file.error("no usable reading. Export it again, or leave out --meters.")
    series = np.unique(keys[:, 0] * 4 + keys[:, 1])
    meters_on = np.bincount(device_of[series // 4] * 4 + series % 4)
    keys[:, 0] = device_of[keys[:, 0]]
    keys, values, starts = _sorted(keys, values)
    keys, counts = keys[starts], np.diff(starts, append=len(keys))
    whole = counts == meters_on[keys[:, 0] * 4 + keys[:, 1]]
    notes.dropped_rows["another meter on the same load has no reading"] += int(counts[~whole].sum())
    keys, power = keys[whole], np.add.reduceat(values, starts)[whole].view(complex)[:, 0]
    plausible = _plausible(site, file, keys[:, 0], power)
    notes.dropped_rows["far beyond the load's size"] += int((~plausible).sum())
    at_start = spec.stamp == "start" if spec.stamp else export.times.marks_start
    device, phase, time_ns = keys[plausible].T
    return MeterReadings(
        time_ns + at_start * round(spec.interval_s * NS), device, power[plausible], phase
    )


def _devices(site: Site, file: InputFile, meters: list[str], notes: Notes) -> Ints:
    """Return each meter's device, or -1. A spreadsheet may have dropped an ID's leading zeros."""
    network = site.network
    mapped = {name.strip().casefold(): e.lower() for name, e in site.spec.meters.names.items()}
    unpadded = {name.lstrip("0"): element for name, element in mapped.items()}
    devices = []
    for meter in meters:
        name = meter.casefold()
        name = (
            mapped.get(name)
            or (unpadded.get(name.lstrip("0")) if len(unpadded) == len(mapped) else None)
            or name
        )
        found = [
            network.device_index[n]
            for n in (name, *(c + name for c in _CLASSES))
            if n in network.device_index
        ]
        if not found and name.startswith(_CLASSES):
            near = suggestion(meter, (device.name for device in network.devices))
            raise file.error(
                f"the feeder has no {meter!r}.{near} Correct the name, or remove its rows."
            )
        devices.append(found[0] if len(found) == 1 else -1)
    unknown = [meter for meter, device in zip(meters, devices, strict=True) if device < 0 and meter]
    advice = "Map them to loads in the site file's [meters.names]."
    if max(devices) < 0:
        raise file.error(
            f"none of its meters ({listed(unknown, 4)}) is an element of the feeder. {advice}"
        )
    if unknown:
        notes.warnings.append(
            f"{file.path.name}: unknown meters were left out: {listed(unknown)}. {advice}"
        )
    return np.array(devices)


def _stacked(
    site: Site, file: InputFile, quantities: list[Quantity], device_of: Ints, notes: Notes
) -> tuple[Ints, Floats]:
    """Return rows of (meter, phase, time), and of (W, var) with NaN for the other quantity."""
    keys, values = [], []
    for quantity in quantities:
        keep = np.ones(quantity.values.size, bool)
        for reason, good in (
            ("no time", quantity.time_ns != NO_TIME),
            ("unknown meter", device_of[quantity.meter] >= 0),
            ("empty reading", np.isfinite(quantity.values)),
        ):
            notes.dropped_rows[reason] += int((keep & ~good).sum()) * (not quantity.unit.reactive)
            keep &= good
        keys.append(np.stack([quantity.meter, quantity.phase, quantity.time_ns], axis=1)[keep])
        scale = quantity.unit.scale
        if quantity.unit.energy:
            scale *= 3600 / _interval_s(site, file, keys[-1])
        values.append(np.full((len(keys[-1]), 2), np.nan))
        values[-1][:, int(quantity.unit.reactive)] = quantity.values[keep] * scale
    if not sum(map(len, keys)):
        raise file.error("no usable reading. Export it again, or leave out --meters.")
    return np.concatenate(keys), np.concatenate(values)


def _interval_s(site: Site, file: InputFile, keys: Ints) -> float:
    """Energy becomes power through the interval, so the file's spacing must bear it out."""
    interval_s = site.spec.meters.interval_s
    steps = np.diff(keys[np.lexsort(keys.T[::-1])], axis=0)
    spacing = steps[~steps[:, :2].any(axis=1) & (steps[:, 2] > 0), 2] / NS
    usual_s = float(np.quantile(spacing, 0.25, method="lower")) if spacing.size else interval_s
    if not interval_s or abs(usual_s / interval_s - 1) > 0.1:
        raise file.error(
            f"its readings are energies, {usual_s:g} s apart, but the interval is {interval_s:g} "
            "s. Set interval_s in the site file's [meters]."
        )
    return interval_s


def _sorted(keys: Ints, values: Floats) -> tuple[Ints, Floats, Ints]:
    """Sort by key; also return where each distinct key starts."""
    order = np.lexsort((keys[:, 2], keys[:, 0] * 4 + keys[:, 1]))
    keys = keys[order]
    return keys, values[order], np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(axis=1))


def _plausible(site: Site, file: InputFile, device: Ints, power_va: Complexes) -> Bools:
    rating = np.array([own.rating_va for own in site.network.devices])[device]
    is_load = np.array([own.sign > 0 for own in site.network.devices])[device]
    size = np.abs(power_va.real)
    telling = (size > 0) & (rating > 0) & is_load
    ratio = float(np.median(size[telling] / rating[telling])) if telling.any() else 1.0
    if not 0.004 < ratio < 25:
        mistake = (
            "W given as kW, or a register's running total"
            if ratio > 1
            else "MW given as kW, or kW as W"
        )
        raise file.error(
            f"its readings are typically {ratio:.3g} times the model's loads: they look like "
            f'{mistake}. Set unit (such as "W" or "MW") in the site file\'s [meters].'
        )
    return np.asarray(
        np.fmax(size, np.abs(power_va.imag)) < np.maximum(_ABSURD_SHARE * rating, _ABSURD_VA)
    )
