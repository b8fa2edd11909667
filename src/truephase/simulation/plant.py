"""The true feeder: OpenDSS's own solver on the user's script, with errors that the model lacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from truephase.arrays import Complexes, Floats, Ints, as_complex
from truephase.errors import FeederError
from truephase.grid.commands import Dss, edit
from truephase.grid.controls import operate_switch
from truephase.grid.elements import each_enabled, node_voltages
from truephase.grid.solving import converge, solved
from truephase.measurements.site import Site
from truephase.simulation.scenario import Operation, ShortCircuit


@dataclass(frozen=True, eq=False)
class Solution:
    voltages: Complexes
    channels: Complexes
    powers_va: Complexes
    """Devices by 4: the total in the device's own sense, then each phase's (NaN if not wye)."""


class Plant:
    def __init__(self, dss: Dss, site: Site) -> None:
        self.dss, self.site, self.network = dss, site, site.network
        measured = site.channels.conductor_rows.tocoo().col
        self._measured = np.unique(self.network.conductor_branch[measured]).tolist()
        self._nominal = np.reshape(
            [self._rated(device.name) for device in self.network.devices], (-1, 2)
        )
        self._order: Ints | None = None
        network = self.network
        # Where each grounded-wye phase's power stands in the list of all conductors' powers.
        self._grounded = [
            (index, position, network.node_phase[network.leg_nodes[leg, 0]])
            for index, device in enumerate(network.devices)
            for position, leg in enumerate(device.legs)
            if device.legs.size > 1 and network.leg_nodes[leg, 1] < 0
        ]

    def misjudge_impedances(self, sigma: float, random: np.random.Generator) -> None:
        """Scale every line's length and every transformer's reactance by its own error."""
        errors = sigma * np.clip(random.standard_normal(len(self._sizes)), -3, 3)
        for ((name, key), value), error in zip(self._sizes.items(), errors.tolist(), strict=True):
            edit(self.dss, name, f"{key}={value * (1 + error)!r}")

    @cached_property
    def _sizes(self) -> dict[tuple[str, str], float]:
        return {
            (name, key): float(self.dss.Properties.Value(key))
            for kind, key in (("Line", "Length"), ("Transformer", "XHL"))
            for name in each_enabled(self.dss, kind)
        }

    def set_loads(self, factors: Floats) -> None:
        dss = self.dss
        for device, (kw, kvar) in zip(
            self.network.devices, (self._nominal * factors.T).tolist(), strict=True
        ):
            kind, _, name = device.name.partition(".")
            if kind == "PVSystem":
                edit(dss, device.name, f"irradiance={kw!r}")
            elif kind != "Storage":
                group = dss.Loads if kind == "Load" else dss.Generators
                group.Name(name)
                group.kW(kw)
                group.kvar(kvar)

    def operate(self, operation: Operation) -> None:
        name, dss, network = operation.element.lower(), self.dss, self.network
        regulator = next(
            (r for r in network.regulators if r.branch == network.branch_index.get(name)), None
        )
        if regulator is not None:
            edit(dss, name, f"wdg={regulator.winding}")
            tap = float(dss.Properties.Value("Tap")) + operation.value * regulator.step
            edit(dss, name, f"tap={tap!r}")
        elif name.startswith("capacitor."):
            dss.Capacitors.Name(name.partition(".")[2])
            (dss.Capacitors.Close if operation.value else dss.Capacitors.Open)()
        else:
            operate_switch(dss, name, bool(operation.value))
        self.forget_order()

    def short(self, number: int, short: ShortCircuit, on: bool) -> None:
        name = f"Fault.simulated{number}"
        self.dss.Text.Command(
            f"New {name} bus1={short.node} phases=1 r={short.ohms}" if on else f"Disable {name}"
        )
        self.forget_order()

    def forget_order(self) -> None:
        """OpenDSS numbers its nodes afresh after any change of connections."""
        self._order = None

    def settings(self) -> dict[str, float]:
        """Return each regulator's ratio, and the share of each capacitor that is in service."""
        dss, branches, found = self.dss, self.network.branches, {}
        for regulator in self.network.regulators:
            if (name := branches[regulator.branch].name).startswith("Transformer."):
                dss.Transformers.Name(name.partition(".")[2])
                dss.Transformers.Wdg(regulator.winding)
                found[name] = round(dss.Transformers.Tap(), 8)
        for capacitor in self.network.capacitors:
            dss.Capacitors.Name((name := branches[capacitor.branch].name).partition(".")[2])
            found[name] = float(np.mean(dss.Capacitors.States())) * (
                not dss.CktElement.IsOpen(1, 0)
            )
        return found

    def settle(self, *, controls: bool) -> None:
        from opendssdirect import DSSException

        self.dss.Text.Command(f"Set ControlMode={'static' if controls else 'off'} Tolerance=1e-8")
        try:
            self.dss.Solution.Solve()
        except DSSException:  # Controls that hunt are left where they stand.
            settled = False
        else:
            settled = self.dss.Solution.Converged()
        if not settled and not converge(self.dss, 1e-8):
            raise FeederError(
                f"{self.network.script}: OpenDSS cannot solve the simulated feeder. Make the "
                "scenario's load changes smaller, or its short circuits milder."
            )

    def read(self) -> Solution:
        dss, network, channels = self.dss, self.network, self.site.channels
        if self._order is None:
            self._order = self._node_order()
        voltages = np.append(node_voltages(dss), 0)[self._order]
        currents = np.zeros(network.conductor_node.size, complex)
        for branch in self._measured:
            dss.Circuit.SetActiveElement(network.branches[branch].name)
            currents[network.conductors(branch)] = as_complex(np.array(dss.CktElement.Currents()))
        drawn = []
        for device in network.devices:
            dss.Circuit.SetActiveElement(device.name)
            drawn.append(1e3 * device.sign * as_complex(np.array(dss.CktElement.Powers())))
        powers = np.full((len(drawn), 4), np.nan, complex)
        powers[:, 0] = [legs.sum() for legs in drawn]
        for device_index, position, phase in self._grounded:
            powers[device_index, min(phase, 3)] = drawn[device_index][position]
        return Solution(
            voltages, channels.node_rows @ voltages + channels.conductor_rows @ currents, powers
        )

    def _node_order(self) -> Ints:
        place = {name.lower(): k for k, name in enumerate(self.dss.Circuit.YNodeOrder())}
        return np.array([place.get(name, -1) for name in self.network.node_names])

    def _rated(self, name: str) -> tuple[float, float]:
        self.dss.Circuit.SetActiveElement(name)
        if name.startswith("PVSystem."):
            return float(self.dss.Properties.Value("irradiance")), 0.0
        kw, kvar = (float(self.dss.Properties.Value(key)) for key in ("kW", "kvar"))
        return kw, kvar


@contextmanager
def open_plant(site: Site) -> Iterator[Plant]:
    with solved(site.network.script, frequency_hz=site.network.frequency_hz) as engine:
        yield Plant(engine.dss, site)
