"""What each column of a meter table is.

A table may have a row for each reading, a column for each meter, a column for each direction of
flow, or a column for each interval of a day. All are one case: some columns hold readings, and
what a reading is of is told by its row's other cells together with its column's header.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from truephase.arrays import NS
from truephase.formats.meters.naming import MeterNames
from truephase.formats.meters.registers import FLOW_WORDS, Sense, Unit
from truephase.formats.tables.headers import LEAST_SLOTS
from truephase.formats.tables.names import find_column, squeezed, words
from truephase.formats.tables.numbers import labels
from truephase.formats.tables.table import Table
from truephase.formats.tables.times import Times
from truephase.measurements.spec import MeterSpec

_ELEMENT = (
    "element load meter meterid meternumber metername meterno serial serialnumber device "
    "deviceid name id customer mpan nmi mprn esiid ean eancode meterserialnumber servicepoint "
    "servicepointid accountnumber account lclid"
)
_ACTIVE = (
    "p value reading power activepower energy activeenergy consumption usage demand volume "
    "readvalue readingvalue intervalvalue wert valeur valor"
)
_REACTIVE = "q reactivepower reactiveenergy"
_REGISTER = (
    "unit units uom quantity channel register registerid suffix nmisuffix direction flow obis"
)
_DURATION = (
    "duration durationmin durationminutes durations durationseconds intervallength "
    "intervalduration intervalminutes intervalmin intervals interval length"
)
_MULTIPLIER = (
    "multiplier metermultiplier billingmultiplier mult billingconstant meterconstant ctratio"
)
_QUALITY = (
    "quality qualityflag readquality readingquality validationstatus validation status readstatus "
    "flag"
)
_NO_READING = re.compile(r"(?i)cost|price|charge|[$\N{EURO SIGN}\N{POUND SIGN}]|/\s*[km]?wh$|co2")
_NUMBER = r"(?i)[\W\de]*\d[\W\de]*([km]?(w|var)h?)?"
_CLOCK = re.compile(r"(?i)(\d{1,2}):(\d\d)(?::\d\d)?\s*([ap]m)?")


@dataclass(frozen=True)
class Measure:
    """A column of readings, with what its header says of them."""

    column: int
    label: str
    reactive: bool = False
    meter: str | None = None
    phase: int = 0
    slot_ns: tuple[int, int] | None = None
    """The start after midnight and the length, if the column is for one interval of each day."""


class MeterColumns:
    def __init__(self, table: Table, times: Times, spec: MeterSpec, names: MeterNames) -> None:
        self.table, self.spec, self.names = table, spec, names
        self._free = [k for k, name in enumerate(table.names) if name and k not in times.named]
        slots = self._slots() if times.is_daily else []
        self.element = self._element()
        self.phase = self._take("phase", "phase")
        self.duration = self._take("duration", _DURATION)
        self.multiplier = self._take("multiplier", _MULTIPLIER)
        self.quality = self._take("quality", _QUALITY)
        self.measures = slots or self._measures()
        self._free = [
            k for k in self._free if k not in {measure.column for measure in self.measures}
        ]
        self.descriptions = [k for k in self._free if self._describes(k)]
        """Columns that say which register a row is of: its unit, direction or tariff."""
        self.unused = [table.names[k] for k in self._free if k not in self.descriptions]

    def texts(self, column: int) -> list[str]:
        """Return the distinct cells of a column's first rows."""
        sample = self.table.sample[column]
        return (
            [] if str(sample.type).startswith(("list", "struct")) else labels(self.table, sample)[0]
        )

    def counts_phases(self) -> bool:
        """Tell whether the phase column holds a service's number of phases: 3 or 1, and never 2."""
        if self.phase is None or "phase" in self.spec.columns or not self.texts(self.phase):
            return False
        batches = self.table.batches([self.phase])
        seen = {text for _, (cells,) in batches for text in labels(self.table, cells)[0]}
        return "3" in seen and seen <= {"1", "3", ""}

    def is_key(self, column: int) -> bool:
        """Whether a column tells registers apart even where its words mean nothing here."""
        name = squeezed(self.table.names[column])
        return name in _REGISTER.split() or name.endswith(("category", "tariff", "readingtype"))

    def _stated(self, key: str) -> int | None:
        mapped = next((name for role, name in self.spec.columns.items() if role == key), None)
        if mapped is None:
            return None
        if (found := find_column(self.table.names, squeezed(mapped))) is None:
            raise self.table.file.error(
                f"no column {mapped!r}. Correct meters.columns.{key} in the site file."
            )
        return found

    def _take(self, key: str, spellings: str) -> int | None:
        found = self._stated(key)
        if found is None:
            free = [name * (k in self._free) for k, name in enumerate(self.table.names)]
            found = find_column(free, spellings)
        self._free = [k for k in self._free if k != found]
        return found

    def _element(self) -> int | None:
        """Of the columns that could name the meters, take one whose names are known."""
        if "element" not in self.spec.columns:
            spelled = [find_column(self.table.names, word) for word in _ELEMENT.split()]
            likely = [k for k in spelled if k in self._free]
            for column in (*likely, *self._free[:40]):
                cells = [text for text in self.texts(column)[:50] if text]
                known = sum(map(self.names.is_known, cells))
                if known and (
                    column in likely or (2 * known > len(cells) and not self._unit(column))
                ):
                    self._free.remove(column)
                    return column
        return self._take("element", _ELEMENT)

    def _unit(self, column: int) -> Unit | None:
        return Unit.within(self._header(column))

    def _header(self, column: int) -> str:
        return f"{self.table.names[column]} {self.table.units[column]}".strip()

    def _describes(self, column: int) -> bool:
        cells = [text for text in self.texts(column)[:50] if text]
        told = sum(bool(Unit.within(c) or Sense.of(c, self.spec.registers).flow) for c in cells)
        return self.is_key(column) or (told > 0 and 2 * told >= len(cells))

    def _is_numeric(self, column: int) -> bool:
        cells = [text for text in self.texts(column)[:50] if text]
        return 2 * sum(bool(re.fullmatch(_NUMBER, c)) for c in cells) >= len(cells)

    def _measures(self) -> list[Measure]:
        if self.element is None:
            wide = [self._of_a_meter(k) for k in self._free]
            if any(self.names.is_known(slot.meter or "") for slot in wide):
                return wide
        active, reactive = self._readings("kw", _ACTIVE), self._readings("kvar", _REACTIVE)
        if self.element is None and "kw" not in self.spec.columns:
            spelled = {*_ACTIVE.split(), *FLOW_WORDS, "", "kw", "kwh", "wh", "mw", "mwh"}
            rests = (words(self._of_a_meter(k).meter or "") or [""] for k in active)
            if not any(spelled & {*rest, "".join(rest)} for rest in rests):
                active, reactive = [], []
                if wide:
                    return wide
        if not active:
            raise self.table.file.error(
                f"no column of power or energy among {', '.join(map(repr, self.table.names[:8]))}. "
                "Name it 'kw' or 'kwh', or set meters.columns.kw in the site file."
            )
        return [
            Measure(k, self._header(k), k in reactive, phase=self._phase_in(k, len(active)))
            for k in (*active, *(k for k in reactive if k not in active))
        ]

    def _readings(self, key: str, spellings: str) -> list[int]:
        names, reactive = self.table.names, key == "kvar"
        stated = {squeezed(name) for name in self.spec.registers}
        kind = [k for k in self._free if bool((u := self._unit(k)) and u.reactive) == reactive]
        listed = [k for k in kind if squeezed(names[k]) in stated]
        chosen = self._stated(key) if key in self.spec.columns else find_column(names, key)
        if chosen is not None:
            return [chosen, *(k for k in listed if k != chosen)]
        kind = [k for k in kind if not _NO_READING.search(names[k]) and k != self._stated("kvar")]
        found = [k for k in kind if self._unit(k)]
        found = [k for k in found if self._is_numeric(k)] or found[:1]
        found = found or [k for k in kind if Sense.of(names[k], {}).flow and self._is_numeric(k)]
        if not found and not listed and (spelled := find_column(names, spellings)) is not None:
            found = [spelled]
        return list(dict.fromkeys(found + listed))

    def _phase_in(self, column: int, count: int) -> int:
        said = [
            phase_number(word) for word in words(self.table.names[column]) if not word.isdigit()
        ]
        lettered = not re.search(r"A[-+]|[-+]A", self.table.names[column])  # A+ is active import.
        return next((phase for phase in said if phase), 0) if count > 1 and lettered else 0

    def _of_a_meter(self, column: int) -> Measure:
        """Split a header such as `0041877 export kWh` after the meter's name."""
        header = self.table.names[column]
        meter = re.sub(r"(?i)[\W_]*(?<![^\W_])[km]?(w|var)h?\W*$", "", header)
        while not self.names.is_known(meter) and (last := re.search(r"[\W_]+([^\W_]+)\W*$", meter)):
            if last[1].lower() not in FLOW_WORDS:
                break
            meter = meter[: last.start()]
        label = f"{header[len(meter) :]} {self.table.units[column]}".strip(" _")
        unit = Unit.within(label)
        return Measure(column, label or header, bool(unit and unit.reactive), meter)

    def _slots(self) -> list[Measure]:
        """Return the columns of a day's intervals, which are headed by clock times or numbers."""
        names = self.table.names
        timed = [k for k in self._free if _CLOCK.search(names[k][:64])]
        numbers = {
            k: re.fullmatch(r"\D{0,20}(\d{1,3})\D{0,10}", n)
            for k, n in enumerate(names)
            if k in self._free
        }
        counted = [k for k, match in numbers.items() if match and not self.names.is_known(names[k])]
        if len(timed) >= LEAST_SLOTS:
            clocks = [[_after_midnight_s(m) for m in _CLOCK.finditer(names[k])] for k in timed]
            columns, first_s = timed, np.array([clock[0] for clock in clocks])
            length_s = int(np.median(np.diff(first_s)))
            first_s[-1] += 86400 * (first_s[-1] == 0)
            are_ends = first_s[0] > 0 if self.spec.stamp is None else self.spec.stamp == "end"
            starts_s = first_s - length_s * (are_ends and len(clocks[0]) == 1)
        elif len(counted) >= LEAST_SLOTS:
            ordinals = np.array([int(match[1]) for k in counted if (match := numbers[k])])
            # The day on which clocks go back has an hour more.
            per_hour = len(counted) // 24
            if (np.diff(ordinals) != 1).any() or len(counted) not in (24 * per_hour, 25 * per_hour):
                return []
            columns, length_s = counted, 3600 // per_hour
            starts_s = (ordinals - ordinals[0]) * length_s
        else:
            return []
        if length_s <= 0 or (np.diff(starts_s) <= 0).any():
            raise self.table.file.error(
                "the times in its header do not run through one day. Keep one column for each "
                "interval, in order."
            )
        self._free = [k for k in self._free if k not in columns]
        unit = next((unit_text for k in columns if (unit_text := _unit_text(self._header(k)))), "")
        slot = Measure(0, unit, unit.lower().endswith(("var", "varh")))
        return [
            replace(slot, column=k, slot_ns=(int(start_s) * NS, length_s * NS))
            for k, start_s in zip(columns, starts_s, strict=True)
        ]


def _unit_text(header: str) -> str:
    return next((word for word in re.split(r"[\W_\d]+", header) if Unit.within(word)), "")


def _after_midnight_s(clock: re.Match[str]) -> int:
    hour, half = int(clock[1]), (clock[3] or "").lower()
    return 3600 * (hour % 12 + 12 * (half == "pm") if half else hour) + 60 * int(clock[2])


def phase_number(text: str) -> int | None:
    """Return 1 to 3 for a phase, 0 for the total, and None for anything else."""
    name = "".join(word for word in words(text) if word != "phase")
    for number, spellings in enumerate(
        (
            "- abc total all 0 1p 1ph 3p 3ph single three",
            "a 1 l1 an ab",
            "b 2 l2 bn bc",
            "c 3 l3 cn ca",
        )
    ):
        if (name or "-") in spellings.split():
            return number
    return None
