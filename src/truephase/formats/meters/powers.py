"""Turn registers' numbers into mean powers: repeats, running totals, intervals and multipliers."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints, group_quantile, merge_rows
from truephase.errors import InputError, listed
from truephase.formats.meters.intervals import lengths_ns, spacings_ns, steps_before
from truephase.formats.meters.registers import Register, Rows
from truephase.formats.notes import Notes
from truephase.measurements.site import Site

_USUAL_LOADING = 0.5  # Models hold peak loads, of which a typical reading is about half.
_NEVER_FALLS = 0.99  # Of a running total's steps; the rest are exchanges and roll-overs.
_A_DAY_OF_STEPS = 96
_TELLING_RISES = 4  # Five readings come in rising order once in 120 times.
_SAYS_CUMULATIVE = re.compile(r"(?i)cumul|running|index|odometer|register read|z.{1,2}hlerstand")


class Powers:
    """`device` gives each of the `registers`' load or generator, and `source` names the file."""

    def __init__(
        self, site: Site, registers: list[Register], device: Ints, source: str, notes: Notes
    ) -> None:
        self.spec, self.registers, self.device = site.spec.meters, registers, device
        self.source, self.notes, self._decide = source, notes, partial(notes.decide, source)
        self._size_va = np.array([own.rating_va * (own.sign > 0) for own in site.network.devices])
        self._is_energy = np.array([register.unit.energy for register in registers])
        self._is_reactive = np.array([register.unit.reactive for register in registers])
        self._is_drawn = ~self._is_reactive & [own.sense.flow != "export" for own in registers]
        self.cumulative = np.zeros(len(registers), bool)
        self.fates: dict[str, int] = {}
        """How many readings give no power, by cause."""

    def of(self, rows: Rows) -> Rows:
        """Return watts or vars, stamped at their intervals' ends, by register and time."""
        self.fates["repeated, or in conflict"] = len(rows) - len(rows := self._distinct(rows))
        scale = np.array([register.unit.scale for register in self.registers])
        rows = replace(rows, values=rows.values * scale[rows.register])
        stated_ns = round(self.spec.interval_s * NS)
        kinds = [f"{own.unit.reactive}{own.phase}{own.meter}" for own in self.registers]
        spacing_ns = spacings_ns(rows, np.unique(kinds, return_inverse=True)[1], stated_ns)
        self.cumulative = self._running_totals(rows, spacing_ns)
        length_ns = lengths_ns(rows, spacing_ns, stated_ns, self._by_spacing(rows, spacing_ns))
        end_ns = rows.time_ns + rows.at_start * length_ns
        rows = Rows(rows.register, end_ns, np.zeros(len(rows), bool), length_ns, rows.values)
        if self.cumulative.any():
            self.fates["totals with none before"] = len(rows) - len(rows := self._differences(rows))
        hours = np.where(self._is_energy[rows.register], rows.length_ns / (3600 * NS), 1)
        rows = replace(rows, values=rows.values / hours)
        return replace(rows, values=rows.values * self._multipliers(rows)[rows.register])

    def _distinct(self, rows: Rows) -> Rows:
        rows = rows[np.lexsort((rows.time_ns, rows.register))]
        changes = np.diff(rows.register, prepend=-1) | np.diff(rows.time_ns, prepend=0)
        starts = np.flatnonzero(changes)
        values, clash = merge_rows(rows.values[:, None], starts)
        active = ~self._is_reactive[rows.register[starts]]
        repeats = np.diff(starts, append=len(rows)) - 1
        self.notes.drop("repeated time", repeats[active])
        self.notes.drop("conflicting readings", clash[active])
        if clash.sum() > max(0.2 * clash.size, 1):
            raise InputError(
                f"{self.source}: most times have several different readings of "
                f"{self.registers[rows.register[starts[clash][0]]].meter!r}. If a column tells "
                "them apart, rename it 'register'; if one holds the rest of the time, list both in "
                "time_column, in the site file's [meters]."
            )
        return replace(rows[starts], values=values[:, 0])[~clash]

    def _by_spacing(self, rows: Rows, spacing_ns: Ints) -> Bools:
        """Mark the registers whose spacing is their interval. A stated one must be borne out."""
        spec, count = self.spec, len(self.registers)
        unsaid = np.bincount(rows.register, rows.length_ns == 0, count) > 0
        unsaid &= ~self.cumulative
        differs = unsaid & (spacing_ns != round(spec.interval_s * NS))
        denied = "interval_s" in spec.model_fields_set and (differs == unsaid).all()
        energies = unsaid & self._is_energy
        if energies.any() and (denied or not spacing_ns[energies].all()):
            raise InputError(
                f"{self.source}: its readings are energies, "
                f"{np.median(spacing_ns[energies]) / NS:g} s apart, but the interval is "
                f"{spec.interval_s:g} s. Set interval_s in the site file's [meters]."
            )
        by_spacing = self._is_energy | (not denied and spec.interval_s > 0)
        for spacing in np.unique(spacing_ns[differs & by_spacing])[:4]:
            self.notes.warn(
                f"The readings of {self._meters(differs & by_spacing & (spacing_ns == spacing))} "
                f"are {spacing / NS:g} s apart, which was taken as their interval."
            )
        return np.asarray(by_spacing)

    def _running_totals(self, rows: Rows, spacing_ns: Ints) -> Bools:
        """A running total never falls, and its steps suit the model's loads better than it does."""
        said = [
            self.spec.cumulative if r.cumulative is None else r.cumulative for r in self.registers
        ]
        found = np.array([bool(stated) for stated in said]) & self._is_energy
        is_open = np.array([stated is None for stated in said]) & self._is_energy
        stepped, rises = steps_before(rows) > 0, np.diff(rows.values, prepend=0)
        labels = np.array([register.label for register in self.registers])
        per_hour, still = 3600 * NS / np.maximum(spacing_ns, 1), np.zeros(labels.size, bool)
        idle, rising = np.zeros((2, labels.size), bool)
        for label in np.unique(labels[is_open]):
            chosen = is_open & (labels == label)
            counted = stepped & chosen[rows.register]
            if not counted.any() or (rises[counted] >= 0).mean() < _NEVER_FALLS:
                continue
            idle |= chosen & (not rises[counted].any()) & bool(rows.values[counted].all())
            rising |= chosen & ((rises[counted] > 0).sum() >= _TELLING_RISES)
            as_read, as_steps = (
                self._loading(rows.register[counted], values[counted], per_hour, chosen)
                for values in (rows.values, rises)
            )
            lasting = counted.sum() >= _A_DAY_OF_STEPS * chosen.sum()
            lasting &= (rises[counted] > 0).mean() > 0.25
            suits = as_read > 2 and _is_nearer(as_steps, as_read, _USUAL_LOADING)
            if rises[counted].any() and (lasting or suits or _SAYS_CUMULATIVE.search(label)):
                found |= chosen
            elif not self._is_drawn[chosen].any() or not (rises[counted].any() or as_read < 25):
                still |= chosen  # An export, or a total that stands still: as the other registers.
        # No load draws the same to the last digit while the flow the other way only ever grows.
        if idle[self._is_drawn].any() and (rising & ~self._is_drawn & ~self._is_reactive).any():
            found |= idle | rising
        elif (rising := rising & ~found & ~(still & found.any())).any():
            self.notes.warn(
                f"The readings of {self._meters(rising)} never fall, but suit the model's loads as "
                "they are. If they are running totals, set cumulative = true in the site file's "
                "[meters]."
            )
        if (found & is_open).any():
            found |= still
            self._decide("Energies", "running totals", "they never fall", "cumulative")
            self.notes.warn(
                f"The readings of {self._meters(found)} never fall, and were taken as running "
                "totals. If they are not, set cumulative = false in the site file's [meters]."
            )
        return np.asarray(found)

    def _differences(self, rows: Rows) -> Rows:
        is_total, steps = self.cumulative[rows.register], steps_before(rows)
        rises = np.diff(rows.values, prepend=0)
        may_fall = np.array([r.sense.flow == "net" for r in self.registers])[rows.register]
        reset = is_total & (steps > 0) & (rises < 0) & ~may_fall
        self.notes.drop("running totals that went back", reset)
        values = np.where(is_total, rises, rows.values)
        length_ns = np.where(is_total, steps, rows.length_ns)
        return replace(rows, values=values, length_ns=length_ns)[~is_total | ((steps > 0) & ~reset)]

    def _multipliers(self, rows: Rows) -> Floats:
        """A file may list multipliers that it has applied already; the model's loads tell."""
        given = {name.casefold(): factor for name, factor in self.spec.multipliers.items()}
        stated = np.array([given.get(own.meter.casefold(), np.nan) for own in self.registers])
        factors = np.array([register.multiplier for register in self.registers])
        chosen, applied = (factors != 1) & np.isnan(stated), self.spec.multiplied
        if chosen.any() and applied is None:
            loading = partial(self._loading, rows.register, rows.values)
            bare, scaled = loading(factors**0, chosen), loading(factors, chosen)
            others = loading(factors, factors == 1)
            applied = _is_nearer(bare, scaled, others if others > 0 else _USUAL_LOADING)
            reading = "in the readings already" if applied else "applied"
            self._decide("Multipliers", reading, "the model's loads", "multiplied")
            self.notes.warn(
                f"The readings of {self._meters(chosen)} were {'not ' * applied}multiplied by "
                "their listed multipliers, as suits the model's loads. If that is wrong, set "
                f"multiplied = {str(not applied).lower()} in the site file's [meters]."
            )
        return np.where(np.isnan(stated), factors ** (not applied), stated)

    def _loading(self, register: Ints, values: Floats, scale: Floats, chosen: Bools) -> float:
        """Return the typical reading of `chosen` registers over its load's size; NaN if none."""
        usual = group_quantile(np.abs(values), register, len(self.registers), 0.5) * scale
        chosen = chosen & self._is_drawn & (usual > 0)
        drawn = np.bincount(self.device[chosen], usual[chosen], self._size_va.size)
        telling = (drawn > 0) & (self._size_va > 0)
        shares = drawn[telling] / self._size_va[telling]
        return float(np.median(shares)) if shares.size else np.nan

    def _meters(self, chosen: Bools) -> str:
        return listed(list({self.registers[k].meter: None for k in np.flatnonzero(chosen)}))


def _is_nearer(first: float, second: float, target: float) -> bool:
    return bool(first > 0 < second and abs(np.log(first / target)) < abs(np.log(second / target)))
