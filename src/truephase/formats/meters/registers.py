"""A meter's registers, what their labels say of them, and the rows that any export comes to."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from truephase.arrays import Bools, ByRow, Floats, Ints
from truephase.formats.meters.naming import MeterNames
from truephase.formats.notes import Notes
from truephase.formats.tables.names import squeezed, words
from truephase.measurements.spec import MeterSpec

Flow = Literal["import", "export", "net", "ignore"]
"""As the utility sees it: a customer imports what is delivered, and exports what is received."""

_UNIT = re.compile(r"(?i)(?:^|[\W_])([kM]?)(w|var)(h?)(?:$|[\W_])")
_FLOWS: dict[Flow, str] = {
    "export": "export exported exports generation generated received rec reverse injection "
    "injected surplus production produced returned feedin einspeisung teruglevering injectie "
    "leading solar",
    "import": "import imported imports consumption consumed delivered del forward offtake usage "
    "supplied bezug verbrauch afname levering lagging",
    "net": "net",
}
_TARIFFS = "day night peak offpeak shoulder controlled general tariff tier t1 t2 t3 ht nt dag nacht"
_EXTREMES = "max maximum maximal min minimum highest lowest piek piekvermogen"
FLOW_WORDS = frozenset(" ".join([*_FLOWS.values(), _TARIFFS, "total active reactive"]).split())
_SUFFIX = re.compile(r"([EBQK])[1-9]")  # Australia's: import, export, and their reactive ones.
_OBIS = re.compile(r"(?:^|[^\d.])([1-4])\.(?:8|9|29)\.(\d)")  # IEC 62056, in the same order.


@dataclass(frozen=True)
class Unit:
    """Such as kvarh."""

    scale: float
    reactive: bool
    energy: bool

    @staticmethod
    def within(text: str) -> "Unit | None":
        text = re.sub(r"(?i)kilowatt[\W_]?(hours?)?", lambda own: "kW" + "h" * bool(own[1]), text)
        text = re.sub(r"(?i)\b([km]) (?=(w|var) ?h?\b)|(?<=[km]w) (?=h\b)", r"\1", text)
        found = _UNIT.findall(text.replace("_", "  ").replace(".", "  "))
        if not found:
            return None
        prefix, kind, hour = (part.lower() for part in found[-1])
        return Unit({"": 1.0, "k": 1e3, "m": 1e6}[prefix], kind == "var", bool(hour))


@dataclass(frozen=True)
class Sense:
    """What a label says of the way that power flows."""

    flow: Flow | None = None
    share: Literal["part", "total", "extreme"] | None = None
    """A tariff's or a circuit's part of that flow, which adds to the others; all of it; or its
    highest or lowest value within the interval."""

    @staticmethod
    def of(label: str, stated: Mapping[str, Flow]) -> "Sense":
        """`stated` is the site file's `registers`, which comes first."""
        if flow := next((f for name, f in stated.items() if _key(name) == _key(label)), None):
            return Sense(flow, "part")
        if sign := re.search(r"\b[APRQ]([-+])(?!\w)|(?<!\w)([-+])[APRQ]\b", label):  # IEC's A+.
            return Sense("import" if "+" in sign.groups() else "export")
        if suffix := _SUFFIX.fullmatch(label):
            return Sense("import" if suffix[1] in "EQ" else "export", "part")
        if code := _OBIS.search(label):
            flow = "import" if code[1] in "13" else "export"
            return Sense(flow, "total" if code[2] == "0" else "part")
        said = set(words(label.replace("Feed-in", "feedin")))
        unit = Unit.within(label)
        said -= {"min"} if re.search(r"(?i)\d\W?min", label) else set()  # As in "15 min".
        if unit and not unit.energy and said & {*_EXTREMES.split(), "peak"} and "off" not in said:
            return Sense(None, "extreme")
        if re.search(r"(?i)[ck]apa[cz]i|\bcap\b|indu[ck]t|\bind\b", label):  # Either way of P.
            return Sense("import" if re.search(r"(?i)ind", label) else "export", "part")
        said -= {"usage"} if said & set(_FLOWS["export"].split()) else set()
        flows = [flow for flow, names in _FLOWS.items() if said & set(names.split())]
        if "net" in flows and "export" not in flows:
            return Sense("net")
        flow = flows[0] if flows and not {"import", "export"} <= set(flows) else None
        if said & set(_TARIFFS.split()) and "demand" not in said:
            return Sense(flow or "import", "part")
        return Sense(flow, "total" if "total" in said else None)

    def refined(self, other: "Sense") -> "Sense":
        """Return this, with what it leaves open taken from `other`."""
        flow = "ignore" if other.flow == "ignore" else self.flow or other.flow
        return replace(self, flow=flow, share=self.share or other.share)


def _key(label: str) -> str:
    return squeezed(label) + "+" * ("+" in label)


@dataclass(frozen=True)
class Register:
    """One series of numbers from one meter."""

    meter: str
    phase: int
    """0 for the total, or 1 to 3."""
    label: str
    """What the file calls it, among that meter's."""
    unit: Unit
    sense: Sense = Sense()
    multiplier: float = 1.0
    """That the file lists for it."""
    cumulative: bool | None = None
    """Whether it is a running total, where the format says."""


@dataclass(frozen=True, eq=False)
class Rows(ByRow):
    """Readings, one entry each."""

    register: Ints
    """Indices into a list of `Register`."""
    time_ns: Ints
    """In UTC."""
    at_start: Bools
    """Where the time is the start of the interval, and not its end."""
    length_ns: Ints
    """Of the interval; 0 where it is not known."""
    values: Floats

    @staticmethod
    def of(register: int, start_ns: Ints, length_ns: Ints, values: Floats) -> "Rows":
        """Return one register's readings, stamped at their starts."""
        count = len(values)
        return Rows(np.full(count, register), start_ns, np.ones(count, bool), length_ns, values)


@dataclass
class Gathering:
    """What the readers of a site's meter files go by, and what they add to."""

    spec: MeterSpec
    names: MeterNames
    wanted: Callable[[Ints], Bools] = lambda time_ns: np.ones(time_ns.size, bool)
    """Marks the times, right to within a day, whose readings are to be kept."""
    notes: Notes = field(default_factory=Notes)
    registers: dict[Register, int] = field(default_factory=dict)
    others: dict[str, None] = field(default_factory=dict)
    """The units of what is not electric power."""

    def number(self, register: Register) -> int:
        return self.registers.setdefault(register, len(self.registers))
