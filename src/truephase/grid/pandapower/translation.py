"""Write a pandapower network as OpenDSS commands. Only numbers of the file enter them.

Each bus has three phases, and buses and elements are named by their indices.
"""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from truephase.errors import FeederError, listed
from truephase.grid.pandapower.tables import Row, read_tables
from truephase.grid.pandapower.transformers import transformer

_STIFF_MVA = 1e9  # pandapower's slack bus has no impedance. This drops 1e-7 pu at 100 MVA.
_SWITCH_PU = 1e-7  # A closed switch's resistance, on 1 MVA.
_ANY_VOLTAGE = "vminpu=0.3 vmaxpu=2"  # OpenDSS makes an impedance of a load outside these.
_ZERO_SEQUENCE = 3.0  # Times the positive sequence's impedance: usual for lines and cables.
_POWERS = {  # Each table's class, the start of its names, and the sign of what it draws there.
    "load": ("Load", "", 1),
    "sgen": ("Generator", "", 1),
    "storage": ("Generator", "storage", -1),
    "asymmetric_load": ("Load", "asymmetric", 1),
    "asymmetric_sgen": ("Generator", "asymmetric", 1),
}
_READ = {"bus", "ext_grid", "gen", "line", "trafo", "trafo3w", "switch", "shunt", *_POWERS}


class Translation:
    def __init__(self, path: Path) -> None:
        self.path, (self._tables, self.frequency_hz) = path, read_tables(path)
        self._buses = {row.index: row for row in self._tables["bus"]}
        self._remarks: dict[str, list[str]] = {}
        self.held_volts: dict[str, float] = {}
        """By node, the voltages that generators held in the saved power flow."""
        for name, rows in self._tables.items():
            used = [str(row) for row in rows if row.cells.get("in_service") is True]
            if used and name == "controller":
                self._remarks["Controllers are not run, so their settings stand as saved"] = used
            elif used and name not in _READ:
                raise FeederError(
                    f"{path}: cannot model {listed(used)}. Take it out of service, or replace it "
                    "with lines, shunts, loads and static generators."
                )
        self.commands = [
            f"Set DefaultBaseFrequency={self.frequency_hz}",
            *self._sources(),
            *self._branches(),
            *self._shunts(),
            *self._devices(),
            f"Set VoltageBases={sorted({row.positive('vn_kv') for row in self._buses.values()})}",
            "CalcVoltageBases",
            *self._openings(),
        ]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"{text}: {listed(rows, 4)}." for text, rows in self._remarks.items())

    def places(self) -> Iterator[tuple[str, float, float]]:
        """Yield the name and the coordinates of each bus that has any."""
        older = {row.index: row for row in self._tables.get("bus_geodata", [])}
        for index, row in self._buses.items():
            with suppress(ValueError, KeyError, TypeError, FeederError):
                if index in older:
                    yield str(index), older[index].number("x"), older[index].number("y")
                else:
                    x, y = json.loads(row.text("geo"))["coordinates"]
                    yield str(index), float(x), float(y)

    def _remark(self, text: str, row: Row) -> None:
        self._remarks.setdefault(text, []).append(str(row))

    def _bus(self, row: Row, key: str = "bus") -> Row:
        if (bus := self._buses.get(round(row.number(key)))) is None:
            raise row.error(f"its {key}, {row.number(key):g}, is no bus. Correct it.")
        return bus

    def _in_service(self, table: str) -> Iterator[Row]:
        for row in self._tables.get(table, []):
            buses = [self._bus(row, key) for key in row.cells if key.endswith("bus")]
            if all(own.number("in_service", 1) for own in (row, *buses)):
                yield row

    def _sources(self) -> Iterator[str]:
        slacks = [row for row in self._in_service("gen") if row.number("slack", 0)]
        if not (rows := [*self._in_service("ext_grid"), *slacks]):
            raise FeederError(f"{self.path}: it has no ext_grid in service. Add one.")
        for row in rows:
            bus = self._bus(row)
            ohms = bus.positive("vn_kv") ** 2 / _STIFF_MVA
            name = "Circuit.net" if row is rows[0] else f"Vsource.{row.table}{row.index}"
            yield (
                f"New {name} bus1={bus.index} basekv={bus.positive('vn_kv')} "
                f"pu={row.positive('vm_pu', 1)} angle={row.number('va_degree', 0)} "
                f"r1=0 x1={ohms} r0=0 x0={ohms}"
            )

    def _branches(self) -> Iterator[str]:
        for row in self._in_service("line"):
            count, km = row.positive("parallel", 1), row.positive("length_km")
            r1, x1 = (row.number(f"{part}_ohm_per_km") for part in "rx")
            c1, ends = (
                row.number("c_nf_per_km", 0),
                [self._bus(row, f"{e}_bus") for e in ("from", "to")],
            )
            if not row.has("x0_ohm_per_km"):
                self._remark("The zero-sequence impedance was taken as three times the other", row)
            r0 = row.number("r0_ohm_per_km", _ZERO_SEQUENCE * r1)
            x0 = row.number("x0_ohm_per_km", _ZERO_SEQUENCE * x1)
            yield (
                f"New Line.{row.index} bus1={ends[0].index} bus2={ends[1].index} r1={r1 / count} "
                f"x1={x1 / count} r0={r0 / count} x0={x0 / count} c1={c1 * count} "
                f"c0={row.number('c0_nf_per_km', c1) * count} length={km} rg=0 xg=0"
            )
            if siemens := row.number("g_us_per_km", 0) * 1e-6 * km * count:
                for bus in (end.index for end in ends):
                    yield f"New Reactor.line{row.index}at{bus} bus1={bus} r={2 / siemens} x=0"
        for row in self._in_service("switch"):
            if row.text("et") == "b" and self._bus(row, "element").number("in_service", 1):
                ohms = row.number("z_ohm", 0) or _SWITCH_PU * self._bus(row).positive("vn_kv") ** 2
                # pandapower gives a switch's impedance twice as much resistance as reactance.
                r, x = ohms * 2 / math.sqrt(5), ohms / math.sqrt(5)
                yield (
                    f"New Line.switch{row.index} bus1={self._bus(row).index} "
                    f"bus2={self._bus(row, 'element').index} r1={r} r0={r} x1={x} x0={x} c1=0 c0=0"
                )
        for table, prefix in (("trafo", ""), ("trafo3w", "three")):
            for row in self._in_service(table):
                yield from transformer(row, f"{prefix}{row.index}", self._remark)

    def _openings(self) -> Iterator[str]:
        kinds = {"l": ("line", "Line."), "t": ("trafo", "Transformer.")}
        kinds["t3"] = "trafo3w", "Transformer.three"
        branches = {et: {r.index: r for r in self._in_service(kinds[et][0])} for et in kinds}
        for row in self._in_service("switch"):
            kind, element = row.text("et"), round(row.number("element"))
            if row.number("closed", 1):
                continue
            if kind == "b" and self._bus(row, "element").number("in_service", 1):
                yield f"Open Line.switch{row.index} term=1"
            elif branch := branches.get(kind, {}).get(element):
                keys = (f"{side}_bus" for side in ("from", "to", "hv", "mv", "lv"))
                ends = [branch.number(key) for key in keys if key in branch.cells]
                if row.number("bus") not in ends:
                    raise row.error(f"its bus is at no end of {branch}. Correct it.")
                yield f"Open {kinds[kind][1]}{element} term={ends.index(row.number('bus')) + 1}"

    def _shunts(self) -> Iterator[str]:
        for row in self._in_service("shunt"):
            if row.number("step_dependency_table", 0):
                self._remark("The steps were taken as equal", row)
            bus, step = self._bus(row), row.number("step", 1)
            kv = row.positive("vn_kv", bus.positive("vn_kv"))
            if kvar := 1e3 * row.number("q_mvar", 0) * step:
                kind = "Reactor" if kvar > 0 else "Capacitor"
                yield f"New {kind}.{row.index} bus1={bus.index} kv={kv} kvar={abs(kvar)}"
            if megawatts := row.number("p_mw", 0) * step:
                yield f"New Reactor.shunt{row.index} bus1={bus.index} r={kv**2 / megawatts} x=0"

    def _devices(self) -> Iterator[str]:
        for table, (kind, prefix, sign) in _POWERS.items():
            for row in self._in_service(table):
                bus, scale = self._bus(row), 1e3 * sign * row.number("scaling", 1)
                is_delta, kv = row.text("type") == "delta", bus.positive("vn_kv")
                rest = f"conn={'delta' if is_delta else 'wye'} {_ANY_VOLTAGE} {_dependence(row)}"
                legs = {"": f"phases=3 bus1={bus.index} kv={kv}"}
                if prefix == "asymmetric":
                    nodes = ("1.2", "2.3", "3.1") if is_delta else "123"
                    kv /= 1 if is_delta else math.sqrt(3)
                    legs = {
                        f"_{phase}": f"phases=1 bus1={bus.index}.{node} kv={kv}"
                        for phase, node in zip("abc", nodes, strict=True)
                        if row.number(f"p_{phase}_mw", 0) or row.number(f"q_{phase}_mvar", 0)
                    }
                for phase, place in legs.items():
                    kw, kvar = (
                        scale * row.number(k, 0) for k in (f"p{phase}_mw", f"q{phase}_mvar")
                    )
                    name = f"{kind}.{prefix}{row.index}{phase * (len(legs) > 1)}"
                    yield f"New {name} {place} kw={kw} kvar={kvar} {rest}"
        for row in self._in_service("gen"):
            if not row.number("slack", 0):
                yield from self._regulating(row)

    def _regulating(self, row: Row) -> Iterator[str]:
        """OpenDSS seldom settles a generator that holds its voltage, so its result is taken."""
        solved = {own.index: own for own in self._tables.get("res_gen", [])}.get(row.index)
        if solved is None or not solved.has("q_mvar"):
            raise row.error(
                "its reactive power is not known. Run pandapower.runpp, and save again."
            )
        self._remark("The reactive power is held at that of the saved power flow", row)
        bus = self._bus(row)
        kilovolts = solved.number("vm_pu") * bus.positive("vn_kv")
        self.held_volts[f"{bus.index}.1"] = 1e3 * kilovolts / math.sqrt(3)
        yield (
            f"New Generator.gen{row.index} bus1={bus.index} kv={bus.positive('vn_kv')} "
            f"kw={1e3 * solved.number('p_mw')} kvar={1e3 * solved.number('q_mvar')} {_ANY_VOLTAGE}"
        )


def _dependence(row: Row) -> str:
    """Return a load's shares of constant impedance, current and power, if it has the first two."""
    shares = []
    for part in "pq":
        impedance, current = (
            row.number(f"const_{kind}_{part}_percent", row.number(f"const_{kind}_percent", 0)) / 100
            for kind in "zi"
        )
        shares += [impedance, current, 1 - impedance - current]
    return "" if shares[2] == shares[5] == 1 else f"model=8 zipv={[*shares, 0]}"
