"""Make an OpenDSS circuit differ from its model: conductors, heat and phase labels."""

import numpy as np

from truephase.arrays import Floats
from truephase.grid.commands import Dss, edit
from truephase.grid.network import Network

_SWITCH_OHMS = 1e-3
_WARMEST_HOUR = 15.0


def _triangle(matrix: Floats) -> str:
    rows = (" ".join(map(repr, row[: k + 1])) for k, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"


class Conductors:
    """Each line's resistance and reactance, off by errors of their own."""

    def __init__(
        self, dss: Dss, network: Network, sigmas: tuple[float, float], random: np.random.Generator
    ) -> None:
        """`sigmas` are the relative standard deviations of R and of X."""
        self.dss = dss
        self._resistance: dict[str, Floats] = {}
        for branch in network.branches:
            half = branch.nodes.shape[1]
            series = -branch.admittance[:half, half:]
            if branch.kind != "line" or np.abs(series.diagonal()).min() < 1e-9:
                continue
            ohms = np.linalg.inv(series)
            if np.abs(ohms).max() < _SWITCH_OHMS:
                continue
            r, x = np.maximum(1 + np.multiply(sigmas, random.standard_normal(2).clip(-3, 3)), 0.2)
            charging = (branch.admittance[:half, :half] - series).imag
            nanofarads = 1e9 * charging / (np.pi * network.frequency_hz)
            self._resistance[branch.name] = r * ohms.real
            # Whole ohms and no unit, whatever line code or geometry the script gave.
            edit(
                dss,
                branch.name,
                f"rmatrix={_triangle(r * ohms.real)} "
                f"xmatrix={_triangle(x * ohms.imag)} cmatrix={_triangle(nanofarads)} "
                "units=none length=1",
            )

    def warm(self, heating: float, utc_s: float) -> None:
        """Swing every resistance by the fraction `heating` between night and afternoon."""
        factor = 1 + heating / 2 * np.cos(2 * np.pi * (utc_s / 86400 - _WARMEST_HOUR / 24))
        for name, ohms in self._resistance.items():
            edit(self.dss, name, f"rmatrix={_triangle(factor * ohms)}")


def mislabel_phases(dss: Dss, network: Network, share: float, random: np.random.Generator) -> None:
    """Move `share` of the one-phase loads that could be on another phase to another."""
    for device in network.devices:
        if device.sign < 0 or device.legs.size != 1:
            continue
        nodes = [node for node in network.leg_nodes[device.legs[0]].tolist() if node >= 0]
        bus, phases = network.node_bus[nodes[0]], network.node_phase[nodes]
        present = [phase for phase in (1, 2, 3) if f"{bus}.{phase}" in network.node_index]
        if len(present) <= len(nodes) or phases.max() > 3 or random.random() >= share:
            continue
        turn = int(random.integers(1, len(present)))
        moved = [present[(present.index(phase) + turn) % len(present)] for phase in phases]
        edit(dss, device.name, f"bus1={'.'.join(map(str, [bus, *moved]))}")
