"""Find the readings in a meter export, whether it is long (a row each) or wide (a column each)."""

import re
from dataclasses import dataclass

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.tables.names import find_column, squeezed, words
from truephase.formats.tables.numbers import Numbers, labels
from truephase.formats.tables.table import Table
from truephase.formats.tables.times import Times
from truephase.measurements.spec import MeterSpec

_ELEMENT = (
    "element load meter meterid meternumber metername meterno serial serialnumber device "
    "deviceid name id customer mpan nmi"
)
_UNIT = re.compile(r"(?i)(?:^|[\W_])([kM]?)(w|var)(h?)(?:$|[\W_])")
_ACTIVE = "p value reading power activepower energy activeenergy consumption usage demand"
_REACTIVE = "q reactivepower reactiveenergy"


@dataclass(frozen=True)
class Unit:
    """Such as kvarh."""

    scale: float
    reactive: bool
    energy: bool

    @staticmethod
    def within(text: str) -> "Unit | None":
        found = _UNIT.findall(text.replace("_", "  ").replace(".", "  "))
        if not found:
            return None
        prefix, kind, hour = (part.lower() for part in found[-1])
        return Unit({"": 1.0, "k": 1e3, "m": 1e6}[prefix], kind == "var", bool(hour))


@dataclass(frozen=True, eq=False)
class Quantity:
    """Readings of one unit, with the meter and phase that each is from."""

    unit: Unit
    time_ns: Ints
    meter: Ints
    """Indices into the list of meter names."""
    phase: Ints
    values: Floats


class MeterTable:
    def __init__(self, table: Table, spec: MeterSpec) -> None:
        self.table, self.spec = table, spec
        self.times = Times(table, spec, "meters")
        element = self._column("element", _ELEMENT)
        self.meters: list[str] = []
        self.quantities = self._wide() if element is None else self._long(element)

    def _column(self, key: str, spellings: str) -> int | None:
        mapped = next((name for own, name in self.spec.columns.items() if own == key), None)
        found = find_column(self.table.names, spellings if mapped is None else squeezed(mapped))
        if found is None and mapped is not None:
            raise self.table.file.error(
                f"no column {mapped!r}. Correct meters.columns.{key} in the site file."
            )
        return found

    def _unit(self, header: str, reactive: bool) -> Unit:
        """The site file's unit comes first, since a header such as 'kw' may be only a label."""
        stated = Unit.within(self.spec.unit or "") or Unit.within(header)
        if stated is None:
            raise self.table.file.error(
                f"the unit of the column {header!r} is not stated. Put it in the header, or set "
                'unit = "kW" or "kWh" in the site file\'s [meters].'
            )
        return Unit(stated.scale, reactive, stated.energy)

    def _values(self, columns: list[int]) -> list[Floats]:
        self.numbers = Numbers(self.table, columns, self.spec.decimal, "meters")
        return [
            self.numbers.read(c, k) for c, k in zip(self.table.whole(columns), columns, strict=True)
        ]

    def _long(self, element: int) -> list[Quantity]:
        table = self.table
        self.meters, meter = labels(table, table.whole([element])[0])
        phase = self._phases(meter.size)
        units = find_column(table.names, "unit units uom quantity channel")
        unit_names, unit_of = (
            labels(table, table.whole([units])[0]) if units is not None else ([""], 0 * meter)
        )
        time_ns = self.times.whole((meter * 4 + phase) * len(unit_names) + unit_of)
        active, reactive = self._power_column("kw", _ACTIVE), self._power_column("kvar", _REACTIVE)
        if active is None:
            raise table.file.error(
                f"no column of power or energy among {', '.join(map(repr, table.names[:8]))}. Name "
                "it 'kw' or 'kwh', or set meters.columns.kw in the site file."
            )
        columns = [active] if reactive is None else [active, reactive]
        values = self._values(columns)
        if reactive is None and any(map(Unit.within, unit_names)):
            rows = [(Unit.within(name), unit_of == k) for k, name in enumerate(unit_names)]
            return [Quantity(u, time_ns[r], meter[r], phase[r], values[0][r]) for u, r in rows if u]
        return [
            Quantity(self._unit(table.names[k], k == reactive), time_ns, meter, phase, own)
            for k, own in zip(columns, values, strict=True)
        ]

    def _power_column(self, key: str, spellings: str) -> int | None:
        if key in self.spec.columns:
            return self._column(key, "")
        names = self.table.names
        found = [
            k
            for k, n in enumerate(names)
            if (u := Unit.within(n)) and u.reactive == (key == "kvar")
        ]
        exact = find_column(names, key)
        if len(found) > 1 and exact is None:
            raise self.table.file.error(
                f"both {names[found[0]]!r} and {names[found[1]]!r} could be the readings. Choose "
                f"with meters.columns.{key} in the site file; import and export must be netted."
            )
        return exact if exact is not None else found[0] if found else find_column(names, spellings)

    def _phases(self, count: int) -> Ints:
        if (column := self._column("phase", "phase")) is None:
            return np.zeros(count, int)
        names, index = labels(self.table, self.table.whole([column])[0])
        numbers = [_phase_number(name) for name in names]
        if None in numbers:
            raise self.table.file.error(
                f"{names[numbers.index(None)]!r} is not a phase. Write A, B or C, and leave the "
                "cell empty for a total.",
                f"column {self.table.names[column]!r}",
            )
        return np.array(numbers)[index]

    def _wide(self) -> list[Quantity]:
        names = self.table.names
        columns = [
            k
            for k, name in enumerate(names)
            if name and k not in self.times.named + self.times.columns
        ]
        if not any(
            split := [
                re.sub(r"(?i)[\W_]*(?<![^\W_])[km]?(w|var)h?\W*$", "", names[k]) for k in columns
            ]
        ):
            raise self.table.file.error(
                "no column names the loads. Call it 'element', or set meters.columns.element in "
                "the site file."
            )
        self.meters, time_ns = list(dict.fromkeys(split)), self.times.whole()
        quantities = []
        for column, meter, values in zip(columns, split, self._values(columns), strict=True):
            said = Unit.within(names[column][len(meter) :])
            unit = self._unit(
                names[column][len(meter) :] or names[column], bool(said and said.reactive)
            )
            own = np.full(time_ns.size, self.meters.index(meter))
            quantities.append(Quantity(unit, time_ns, own, 0 * own, values))
        return quantities


def _phase_number(text: str) -> int | None:
    name = "".join(word for word in words(text) if word != "phase")
    for number, spellings in enumerate(
        ("- abc total all 0", "a 1 l1 an ab", "b 2 l2 bn bc", "c 3 l3 cn ca")
    ):
        if (name or "-") in spellings.split():
            return number
    return None
