"""Turn a meter export into readings of a site's loads and generators."""

from collections.abc import Sequence

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.errors import InputError, listed
from truephase.formats.files import FilePath, Format, InputFile, open_inputs
from truephase.formats.meters.naming import MeterNames
from truephase.formats.meters.nem12 import nem12_rows
from truephase.formats.meters.netting import register_signs
from truephase.formats.meters.powers import Powers
from truephase.formats.meters.registers import Gathering, Register, Rows
from truephase.formats.meters.sizes import plausible_readings
from truephase.formats.meters.sums import Series, summed
from truephase.formats.meters.tabular import table_rows
from truephase.formats.notes import Notes
from truephase.grid.network import Network
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site
from truephase.memory import Source, Spool

_NEAR_NS = 2 * 86400 * NS  # A day for any time zone, and a day after which a reading says little.
_MOST_OF_TOTAL = 1.25  # Lost readings leave the means of phases and of their total this unlike.


def read_meters(site: Site, path: Source) -> MeterReadings:
    """Read a meter export of any layout in `docs/formats.md`, or a zip archive of several.

    Returns each device's mean power over each of its intervals, by device, phase and time.

    Args:
        site: a loaded `Site`.
        path: the export, or a DataFrame. Powers come back in W + j var, with NaN for var not read.

    Raises:
        InputError: the file cannot be read, or only in more ways than one.

    Example:
        >>> readings = truephase.read_meters(site, "meters.csv")
        >>> engine = truephase.Engine(site, meters=readings)
    """
    with Spool() as spool:
        return read_meters_noting(site, spool.path(path, "meters"), Notes())


def read_meters_noting(
    site: Site, path: FilePath, notes: Notes, span_ns: tuple[int, int] | None = None
) -> MeterReadings:
    """Like `read_meters`, counting in `notes` what was dropped.

    With `span_ns`, only readings within two days of it are kept, so that months of them take
    little memory; or, if there are none, the nearest.
    """
    spec, source, files = site.spec.meters, str(path), open_inputs(path, notes.warnings)
    names, near = MeterNames(spec, site.network), _Near(span_ns, round(2 * spec.interval_s * NS))
    parts = meter_rows(files, gathered := Gathering(spec, names, near.marks))
    if not sum(map(len, parts)) and near.moved():
        parts = meter_rows(files, gathered := Gathering(spec, names, near.marks))
    registers = list(gathered.registers)
    notes.add(gathered.notes)
    notes.flags["rows far from the recording's time"] += near.passed_over
    device = names.devices([register.meter for register in registers], source, notes)
    rows = Rows.joined(parts) if parts else None
    if rows is None or not np.isfinite(rows.values[device[rows.register] >= 0]).any():
        raise _nothing_usable(source, notes)
    known = device[rows.register] >= 0
    is_active = np.array([not register.unit.reactive for register in registers])
    notes.drop("unknown meter", ~known & is_active[rows.register])
    powers = Powers(site, registers, device, source, notes)
    is_read = np.isfinite(rows.values)
    rows = powers.of(rows[known & is_read])
    is_load = np.array([load.sign > 0 for load in site.network.devices])[device]
    signs = register_signs(registers, rows, powers.cumulative, is_load, source, notes)
    fates = {"of unknown meters": int((is_read & ~known).sum())} | powers.fates
    fates["of needless registers"] = len(rows) - len(rows := rows[signs[rows.register] != 0])
    notes.account(source, "Readings", int(is_read.sum()), {"made into powers": len(rows)} | fates)
    meters, by_meter = _by_meter(registers, rows, signs, notes)
    if not len(by_meter):
        raise _nothing_usable(source, notes)
    found = _by_device(site.network, meters, names, by_meter, notes)
    found = found[plausible_readings(site, found.owner // 4, found.values, source, notes)]
    found = found[~_phases_unlike_their_total(site.network, found, notes)]
    power_va = np.ascontiguousarray(found.values).view(complex)[:, 0]
    device, phase = np.divmod(found.owner, 4)
    return MeterReadings(found.end_ns, device, power_va, phase, found.length_ns / NS)


def _nothing_usable(source: str, notes: Notes) -> InputError:
    causes = ", ".join(f"{cause}: {count:,}" for cause, count in (+notes.dropped_rows).items())
    remedy = "Export it again, or leave out --meters."
    return InputError(f"{source}: no usable reading{f' ({causes})' * bool(causes)}. {remedy}")


class _Near:
    """Marks the times that are near a span, and remembers the nearest of the others."""

    def __init__(self, span_ns: tuple[int, int] | None, least_ns: int) -> None:
        self.span_ns, self.reach_ns = span_ns, max(_NEAR_NS, least_ns)
        self.passed_over, self._nearest = 0, (np.inf, 0)

    def marks(self, time_ns: Ints) -> Bools:
        if self.span_ns is None or not time_ns.size:
            return np.ones(time_ns.size, bool)
        away_ns = np.maximum(self.span_ns[0] - time_ns, time_ns - self.span_ns[1])
        self._nearest = min(self._nearest, (away_ns.min(), int(time_ns[away_ns.argmin()])))
        self.passed_over += int((away_ns > self.reach_ns).sum())
        return np.asarray(away_ns <= self.reach_ns)

    def moved(self) -> bool:
        """Go to the nearest time that was passed over, if there was one."""
        moves, self.passed_over = self.passed_over > 0, 0
        self.span_ns = self._nearest[1], self._nearest[1]
        return moves


def meter_rows(files: Sequence[InputFile], into: Gathering) -> list[Rows]:
    """Return the numbers of some files as they are written."""
    parts, problems = list[Rows](), []
    for file in files:
        try:
            if file.format == Format.NEM12:
                parts += list(nem12_rows(file, into))
            elif file.format == Format.XML:
                from truephase.formats.meters.green_button import green_button_rows

                parts += list(green_button_rows(file, into))
            else:
                parts += table_rows(file, into)
        except InputError as error:
            problems.append(error)
    if len(problems) == len(files):
        raise problems[0]
    into.notes.warnings += [f"A file was left out: {error}" for error in problems]
    if into.others:
        into.notes.warn(f"Readings of other quantities were left out: {listed(list(into.others))}.")
    return parts


def _by_meter(
    registers: list[Register], rows: Rows, signs: Floats, notes: Notes
) -> tuple[list[tuple[str, int]], Series]:
    """Return each meter's phases, and their W and var; NaN where there is no var."""
    index = {key: k for k, key in enumerate({(r.meter, r.phase): None for r in registers})}
    whole_of = np.array([2 * index[r.meter, r.phase] + r.unit.reactive for r in registers])
    values = (rows.values * signs[rows.register])[:, None]
    sums, dropped = summed(Series(rows.register, rows.time_ns, rows.length_ns, values), whole_of)
    meters = list(index)
    lacking = [meters[k][0] for k in np.unique(dropped[dropped % 2 == 0]) // 2]
    _count(notes, "another register of the meter has no reading", (dropped % 2 == 0).sum(), lacking)
    sums = sums[np.lexsort((sums.owner % 2, sums.end_ns, sums.owner // 2))]
    active = np.flatnonzero(sums.owner % 2 == 0)
    after = np.minimum(active + 1, len(sums) - 1)
    paired = sums.owner[after] == sums.owner[active] + 1
    paired &= sums.end_ns[after] == sums.end_ns[active]
    power = np.stack([sums.values[active, 0], np.where(paired, sums.values[after, 0], np.nan)], 1)
    sums = sums[active]
    return meters, Series(sums.owner // 2, sums.end_ns, sums.length_ns, power)


def _by_device(
    network: Network, meters: list[tuple[str, int]], names: MeterNames, series: Series, notes: Notes
) -> Series:
    """Return the sums whose owner is 4 times the device, plus the phase."""
    phases: dict[str, set[int]] = {}
    for owner in np.unique(series.owner).tolist():
        phases.setdefault(meters[owner][0], set()).add(meters[owner][1])
    whole_of, usable = np.zeros(len(meters), int), np.ones(len(meters), bool)
    for index, (meter, phase) in enumerate(meters):
        whole_of[index] = 4 * (device := max(names.device(meter), 0)) + phase
        if phase and meter in phases:
            legs = network.leg_phases(device)
            # On a one-phase service, a lone phase label is that of the primary which feeds it.
            if len(phases[meter]) == 1 and len(legs) > 1 and network.is_split_phase(device):
                whole_of[index] -= phase
            elif len(legs) == 1 and len(phases[meter] - {0}) > 1:
                whole_of[index], usable[index] = 4 * device, 0 not in phases[meter]
            else:
                usable[index] = len(legs) == 1 or phase in legs
    kept = usable[series.owner]
    strays = [meters[k][0] for k in np.unique(series.owner[~kept])]
    _count(notes, "the load has no such phase", (~kept).sum(), strays)
    sums, dropped = summed(series[kept], whole_of)
    loads = [network.devices[k].name for k in np.unique(dropped // 4)]
    _count(notes, "another meter on the same load has no reading", dropped.size, loads)
    return sums


def _phases_unlike_their_total(network: Network, series: Series, notes: Notes) -> Bools:
    """Mark the phases' readings that add up to far more than their device's, as peaks do."""
    device, is_phase = series.owner // 4, series.owner % 4 > 0
    if is_phase.all() or not is_phase.any():
        return np.zeros(len(series), bool)
    count = 4 * len(network.devices)
    sums, rows = (np.bincount(series.owner, own, count) for own in (series.values[:, 0], None))
    means = (sums / np.maximum(rows, 1)).reshape(-1, 4)
    is_odd = (means[:, 0] > 0) & (means[:, 1:].sum(axis=1) > _MOST_OF_TOTAL * means[:, 0])
    names = [network.devices[k].name for k in np.flatnonzero(is_odd)]
    odd = is_odd[device] & is_phase
    _count(notes, "the phases add up to more than the total", int(odd.sum()), names)
    return np.asarray(odd)


def _count(notes: Notes, reason: str, count: int, names: list[str]) -> None:
    if count:
        notes.dropped_rows[reason] += int(count)
        notes.warn(f"Readings of {listed(list(dict.fromkeys(names)))} were dropped where {reason}.")
