"""truephase beside power-grid-model's iterative-linear estimator, on one thread each.

Both get the same generated feeder, 8 PMUs and a meter on every load, and both return every
node's voltage for every snapshot. Each one's time includes building its estimator from the
loaded model. The truth is power-grid-model's own power flow.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import common
import numpy as np
import power_grid_model as pgm

import truephase
from truephase.simulation.sensors import noisy_phasors

VOLTS = 12470.0
PMU_SIGMA, METER_SIGMA = 0.01 / 3, 0.01
STANDING_FRAMES = 1000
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


def columnar(**columns) -> dict:
    return {name: np.ascontiguousarray(values, float) for name, values in columns.items()}


class Contest:
    def __init__(self, buses: int, folder: Path) -> None:
        self.random = np.random.default_rng(buses)
        self.feeder = Feeder.generate(buses, self.random)
        (folder / "feeder.dss").write_text(self.feeder.script())
        # Neither estimator is told that loads drift from a reading: here they do not.
        sections = common.EXACT | {"accuracy": common.EXACT["accuracy"] | {"load_variation": 0}}
        self.site = common.placed_site(str(folder / "feeder.dss"), 8, sections)
        self.bus = np.array([int(pmu.bus[1:]) for pmu in self.site.spec.pmu])
        self.line = np.array([int(pmu.element[6:]) for pmu in self.site.spec.pmu])
        self.order = [
            self.site.network.node_index[f"b{bus}.{k}"] for bus in range(buses) for k in (1, 2, 3)
        ]

    def simulate(self, snapshots: int, stand: int) -> None:
        """Loads move by up to 20% each and 10% together from one reading to the next."""
        random, feeder, epochs = self.random, self.feeder, snapshots // stand
        powers = (
            feeder.power_va
            * random.uniform(0.8, 1.2, (epochs, *feeder.power_va.shape))
            * random.uniform(0.9, 1.1, (epochs, 1, 1))
        )
        flow = pgm.PowerGridModel(feeder.components(), 60).calculate_power_flow(
            symmetric=False,
            update_data={"asym_load": columnar(p_specified=powers.real, q_specified=powers.imag)},
        )
        self.true = flow["node"]["u"] * np.exp(1j * flow["node"]["u_angle"])
        lines, at_end = flow["line"][:, self.line - 1], (self.bus == self.line)[:, None]
        power = np.where(
            at_end, lines["p_to"] + 1j * lines["q_to"], lines["p_from"] + 1j * lines["q_from"]
        )
        true = np.concatenate(
            [self.true[:, self.bus], np.conj(power / self.true[:, self.bus])], axis=2
        )
        self.phasors = noisy_phasors(
            self.site, np.repeat(true.reshape(epochs, -1), stand, axis=0), random
        )
        self.read_va = (
            powers.view(float) * (1 + METER_SIGMA * random.standard_normal((*powers.shape[:2], 6)))
        ).view(complex)
        self.stand = stand

    def ours(self, phasors: np.ndarray):
        epochs, devices = len(self.read_va), self.read_va[0].size
        time_ns = 1_800_000_000 * 10**9 + np.arange(len(phasors)) * 20_000_000
        readings = truephase.MeterReadings(
            np.repeat(time_ns[:: self.stand], devices),
            np.tile(np.arange(devices), epochs),
            self.read_va.ravel(),
            np.zeros(epochs * devices, int),
        )
        frames = truephase.Frames(time_ns, phasors)

        def estimate():
            engine = truephase.Engine(
                self.site, meters=readings, settings=truephase.Settings(window_s=0)
            )
            return [
                engine.feed(frames[start : start + 1000]) for start in range(0, len(frames), 1000)
            ]

        seconds, blocks = common.best_of(3, estimate)
        flagged = (
            np.concatenate([block.offsets.verdict for block in blocks]) == truephase.Verdict.SPOOFED
        )
        return seconds, [block.states.volts[:, self.order] for block in blocks], flagged

    def theirs(self, phasors: np.ndarray):
        volts, amps = np.moveaxis(phasors.reshape(len(phasors), -1, 2, 3), 2, 0)
        count, loads = self.bus.size, np.arange(1, len(self.feeder.power_va) + 1)
        nominal = self.feeder.power_va
        components = self.feeder.components() | {
            "asym_voltage_sensor": table(
                "asym_voltage_sensor",
                id=SENSOR + np.arange(count),
                measured_object=self.bus,
                u_sigma=PMU_SIGMA * VOLTS / 3**0.5,
                u_measured=np.abs(volts[0]),
                u_angle_measured=np.angle(volts[0]),
            ),
            "asym_current_sensor": table(
                "asym_current_sensor",
                id=SENSOR + 100 + np.arange(count),
                measured_object=LINE + self.line,
                measured_terminal_type=self.bus == self.line,
                angle_measurement_type=pgm.AngleMeasurementType.global_angle,
                i_sigma=PMU_SIGMA * np.abs(amps).mean(axis=(0, 2)),
                i_angle_sigma=PMU_SIGMA,
                i_measured=np.abs(amps[0]),
                i_angle_measured=np.angle(amps[0]),
            ),
            "asym_power_sensor": table(
                "asym_power_sensor",
                id=SENSOR + 1000 + loads,
                measured_object=LOAD + loads,
                measured_terminal_type=pgm.MeasuredTerminalType.load,
                p_sigma=METER_SIGMA * nominal.real,
                q_sigma=METER_SIGMA * nominal.imag,
                p_measured=nominal.real,
                q_measured=nominal.imag,
            ),
            "sym_voltage_sensor": pgm.initialize_array("input", "sym_voltage_sensor", 0),
        }
        batches = []
        for start in range(0, len(phasors), 1000):
            rows = slice(start, start + 1000)
            read = self.read_va[rows] if self.stand == 1 else self.read_va[start // self.stand]
            update = {
                "asym_voltage_sensor": columnar(
                    u_measured=np.abs(volts[rows]), u_angle_measured=np.angle(volts[rows])
                ),
                "asym_current_sensor": columnar(
                    i_measured=np.abs(amps[rows]), i_angle_measured=np.angle(amps[rows])
                ),
            }
            batches.append(
                (
                    update,
                    {"asym_power_sensor": columnar(p_measured=read.real, q_measured=read.imag)},
                )
            )

        def estimate():
            model, found = pgm.PowerGridModel(components, 60), []
            for update, meters in batches:
                if self.stand > 1:  # Standing readings are set once, not for every snapshot.
                    model.update(update_data=meters)
                found.append(
                    model.calculate_state_estimation(
                        symmetric=False,
                        calculation_method="iterative_linear",
                        update_data=update | (meters if self.stand == 1 else {}),
                        output_component_types={"node": ["u", "u_angle"]},
                    )["node"]
                )
            return found

        seconds, found = common.best_of(3, estimate)
        return seconds, [
            (own["u"] * np.exp(1j * own["u_angle"])).reshape(len(own["u"]), -1) for own in found
        ]

    def error(self, blocks: list[np.ndarray]) -> float:
        """The RMS of the complex voltage error over all nodes and snapshots, per unit."""
        true, total, start = self.true.reshape(len(self.true), -1), 0.0, 0
        for block in blocks:
            total += (
                (np.abs(block / true[(start + np.arange(len(block))) // self.stand] - 1) ** 2)
                .mean(axis=1)
                .sum()
            )
            start += len(block)
        return float(np.sqrt(total / start))


def main() -> None:
    print(
        "buses  readings  PMU shift   us a snapshot (ours, theirs)  faster   error pu (ours, "
        "theirs)  ratio  flagged"
    )
    for buses, new, standing in ((120, 5000, 20000), (2500, 1000, 5000)):
        with tempfile.TemporaryDirectory() as folder:
            contest = Contest(buses, Path(folder))
        for snapshots, stand in ((new, 1), (standing, STANDING_FRAMES)):
            contest.simulate(snapshots, stand)
            for degrees in (0, 10):
                phasors = contest.phasors * np.exp(
                    1j * np.radians(degrees) * (contest.site.channels.pmu == 4)
                )
                ours, volts, flagged = contest.ours(phasors.astype(np.complex64))
                errors = [contest.error(volts)]
                theirs, volts = contest.theirs(phasors)
                errors.append(contest.error(volts))
                print(
                    f"{buses:5}  {'new' if stand == 1 else 'standing':8}  {degrees:5} deg  "
                    f"{ours / snapshots * 1e6:14.1f} {theirs / snapshots * 1e6:14.1f}  "
                    f"{theirs / ours:5.1f}x  {errors[0]:12.2e} {errors[1]:12.2e}  "
                    f"{errors[0] / errors[1]:5.2f}  {flagged[:, 4].mean():7.1%}"
                )
                sys.stdout.flush()


if __name__ == "__main__":
    main()
