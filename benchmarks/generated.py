"""A generated radial feeder, as an OpenDSS script and as power-grid-model's components."""

from dataclasses import dataclass

import numpy as np
import power_grid_model as pgm

VOLTS = 12470.0
LINE, LOAD, SOURCE, SENSOR = 100_000, 200_000, 300_000, 400_000


@dataclass
class Feeder:
    parent: np.ndarray
    z1: np.ndarray
    power_va: np.ndarray
    """Buses after the first, by phases."""

    @staticmethod
    def generate(buses: int, random: np.random.Generator) -> "Feeder":
        own = np.arange(1, buses)
        parent = np.where(
            random.random(buses - 1) < 0.75,
            own - 1,
            (own * random.uniform(0.3, 1, buses - 1)).astype(int),
        )
        power = random.uniform(0.3, 1.7, (buses - 1, 3)) * (
            1 + 1j * random.uniform(0.2, 0.5, (buses - 1, 3))
        )
        power *= 5e6 / power.real.sum()
        z1, below = (
            random.uniform(0.5, 1.5, buses - 1) * (0.3 + 0.6j),
            np.append(0, power.sum(axis=1)),
        )
        for bus in own[::-1]:
            below[parent[bus - 1]] += below[bus]
        drop = np.zeros(buses)
        for bus in own:
            drop[bus] = (
                drop[parent[bus - 1]] + (z1[bus - 1] * below[bus].conjugate()).real / VOLTS**2
            )
        return Feeder(parent, z1 * 0.05 / drop.max(), power)  # A drop of 5% at the far end.

    def script(self) -> str:
        lines = [
            f"new circuit.generated bus1=b0 basekv={VOLTS / 1e3} pu=1.03 r1=0 x1=1e-4 r0=0 x0=1e-4"
        ]
        for bus, (parent, z, powers) in enumerate(
            zip(self.parent, self.z1, self.power_va / 1e3, strict=True), 1
        ):
            lines.append(
                f"new line.l{bus} bus1=b{parent} bus2=b{bus} r1={z.real} x1={z.imag} "
                f"r0={3 * z.real} x0={3 * z.imag} c1=0 c0=0"
            )
            lines += [
                f"new load.d{bus}_{k} phases=1 bus1=b{bus}.{k} kv=7.2 kw={s.real} kvar={s.imag} "
                "vminpu=0.8"
                for k, s in enumerate(powers, 1)
            ]
        return "\n".join([*lines, f"set voltagebases=[{VOLTS / 1e3}]", "calcvoltagebases"])

    def components(self) -> dict:
        own = np.arange(1, self.parent.size + 1)
        z = {"r1": self.z1.real, "x1": self.z1.imag, "r0": 3 * self.z1.real, "x0": 3 * self.z1.imag}
        return {
            "node": table("node", id=np.append(0, own), u_rated=VOLTS),
            "line": table(
                "line",
                id=LINE + own,
                from_node=self.parent,
                to_node=own,
                from_status=1,
                to_status=1,
                c1=0,
                c0=0,
                tan1=0,
                tan0=0,
                i_n=1e3,
                **z,
            ),
            "asym_load": table(
                "asym_load",
                id=LOAD + own,
                node=own,
                status=1,
                type=0,
                p_specified=self.power_va.real,
                q_specified=self.power_va.imag,
            ),
            "source": table(
                "source",
                id=np.array([SOURCE]),
                node=0,
                status=1,
                u_ref=1.03,
                sk=VOLTS**2 / 1e-4,
                rx_ratio=0,
            ),
        }


def table(component: str, **columns) -> np.ndarray:
    rows = pgm.initialize_array("input", component, len(columns["id"]))
    for name, values in columns.items():
        rows[name] = values
    return rows
