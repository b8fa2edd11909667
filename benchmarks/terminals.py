"""A recording of a simulated transmission grid, with what real recordings hold."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from clock_errors import log_uniform
from dynamics import Dynamics
from scipy import ndimage

START_NS = 1_781_000_000 * 10**9
KINDS = {
    "sequence": ("V1", "I1"),
    "phases": ("VA", "VB", "VC", "IA", "IB", "IC"),
    "one phase": ("VB", "IB"),
    "socket": ("VA",),
}
VOLTS, AMPS = 199e3, 167.0  # One per unit, at 345 kV and 100 MVA.


@dataclass(frozen=True)
class Terminals:
    table: pa.Table
    """With right clocks."""
    bus: np.ndarray
    """Each PMU's. Those of one bus may share a clock."""
    is_live: np.ndarray
    """Frames by PMUs: whether it is energised, and synchronous with another that is."""
    rate: int


def terminals(grid: Dynamics, seed: int, count: int | None = None, **fixed) -> Terminals:
    """Draw PMUs for the grid. `rate` and `kind` may be fixed. A terminal may have several."""
    random = np.random.default_rng([seed, 3])
    count = count or min(round(log_uniform(random, 2, 40)), grid.bus.size)
    rate, kind = random.choice([30, 30, 60]), random.choice([*KINDS, "sequence", "mixed", "mixed"])
    rate, kind = int(fixed.get("rate", rate)), fixed.get("kind", kind)
    # A substation that has one PMU often has them on its other lines too.
    order = random.random(grid.bus.max() + 1)[grid.bus] + random.exponential(0.1, grid.bus.size)
    chosen = np.resize(np.argsort(order), count)
    time_s = np.arange(int(grid.time_s[-1] * rate) - 8) / rate
    at, smear = np.searchsorted(grid.time_s, time_s), random.choice([0.01, 0.5, 1])
    noise, columns = log_uniform(random, 3e-5, 3e-4), {}
    is_live = np.ones((time_s.size, count), bool)

    def sampled(values: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """Interpolate in the bus's own frame, and smear as a PMU's filter does."""
        longer_s = np.arange(-8, time_s.size + 8) / rate  # The filter reaches past both ends.
        still, turning = (
            ndimage.gaussian_filter1d(np.interp(longer_s, grid.time_s, own), smear)[8:-8]
            for own in (values * np.exp(-1j * angle), angle)
        )
        return still * np.exp(1j * turning)

    def gaussian() -> np.ndarray:
        return random.normal(size=(time_s.size, 2)) @ [1, 1j]

    for pmu, terminal in enumerate(chosen.tolist()):
        own = str(random.choice(list(KINDS))) if kind == "mixed" else kind
        volts = grid.volts[:, grid.bus[terminal]].astype(complex)
        angle = np.unwrap(np.angle(volts))
        values = {
            "V": VOLTS * sampled(volts, angle),
            "I": AMPS * sampled(grid.amps[:, terminal], angle),
        }
        if (
            own == "socket"
        ):  # Its magnitude follows its own house, and so does a little of its angle.
            house = 2e-4 * np.cumsum(
                random.normal(size=time_s.size) * (random.random(time_s.size) < 0.05)
            )
            values["V"] *= 120 / VOLTS * np.exp(house * (1 + 0.2j))
        elif random.random() < 0.7:  # The voltage is measured on the line's side of the breaker.
            is_live[:, pmu] = grid.closed[at, terminal] & (count < 6 or random.random() > 1 / 8)
        held = np.arange(time_s.size)
        for first in random.integers(1, time_s.size, random.poisson(time_s[-1] / 100)):
            held[first : first + random.integers(1, 12)] = 0
        held = np.maximum.accumulate(held)  # A concentrator repeats what it last sent.
        is_lost = random.random(time_s.size) < 0.001
        for label in KINDS[own]:
            phase = np.exp(-2j * np.pi / 3 * "ABC1".index(label[1]))
            size = np.abs(values[label[0]][0])
            exact = values[label[0]] * phase * np.exp(0.002 * (random.normal(size=2) @ [1, 1j]))
            floor = noise * size if label[0] == "V" else 6 * noise * (size + AMPS / 10)
            read = np.where(is_live[:, pmu], exact + floor * gaussian(), 5e-4 * size * gaussian())
            read = np.where(is_lost, np.nan, read[held])
            name = f"T{pmu}_{grid.bus[terminal]}.{label}"
            columns |= {f"{name}.mag": np.abs(read), f"{name}.ang": np.angle(read, deg=True)}
    island = np.where(is_live, grid.island[at][:, grid.bus[chosen]], -1)
    is_live &= (
        sum((island == k) & ((island == k).sum(1) > 1)[:, None] for k in np.unique(island)) > 0
    )
    time_ns = START_NS + np.rint(time_s * 1e6).astype(np.int64) * 1000
    table = pa.table({"time": pa.array(time_ns, pa.timestamp("ns", "UTC"))} | columns)
    return Terminals(table, grid.bus[chosen], is_live, rate)
