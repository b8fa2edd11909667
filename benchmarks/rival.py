"""truephase beside power-grid-model, on one thread each.

Both get the same generated feeder, 8 PMUs and a meter on every load, and both return every node's
voltage for every snapshot. The truth is power-grid-model's own power flow. The peer gets the
loosest tolerance that keeps its error within 1% of its best. Its cost is the same for each
snapshot, so it is timed on a sample of them, on which the errors are compared too. `--all` adds
Newton-Raphson and two more cases.
"""

import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import power_grid_model as pgm
from generated import LINE, LOAD, SENSOR, VOLTS, Feeder, table
from power_grid_model.errors import PowerGridBatchError

import truephase
from truephase.grid.powerflow import Factor, real_form
from truephase.simulation.sensors import noisy_phasors

PMU_SIGMA, METER_SIGMA = 0.01 / 3, 0.01
STANDING_FRAMES = BATCH = 1000
METHODS = ("iterative_linear", "newton_raphson")  # The first is the fastest.
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)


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

    def ours(self, phasors: np.ndarray, batch: int, *, sigmas: bool = False):
        """Return the seconds a snapshot and the voltages. Batches include building the engine."""
        epochs, devices = len(self.read_va), self.read_va[0].size
        time_ns = 1_800_000_000 * 10**9 + np.arange(epochs * self.stand) * 20_000_000
        readings = truephase.MeterReadings(
            np.repeat(time_ns[:: self.stand], devices),
            np.tile(np.arange(devices), epochs),
            self.read_va.ravel(),
            np.zeros(epochs * devices, int),
        )
        frames = truephase.Frames(time_ns[: len(phasors)], phasors.astype(np.complex64))
        settings = truephase.Settings(window_s=0)

        def build():
            return truephase.Engine(self.site, meters=readings, settings=settings)

        def estimate(engine, starts):
            found = []
            for start in starts:
                states = engine.feed(frames[start : start + batch], last=True).states
                found.append(states.volts)
                assert not sigmas or states.magnitude_sigma.shape == states.angle_sigma_rad.shape
            return found

        if batch == 1:
            # The first call builds the estimator. The peer's building is not timed either.
            engines, later = [build() for _ in range(3)], range(1, len(frames))
            first, *_ = [estimate(engine, [0]) for engine in engines]
            seconds, found = common.best_of(3, lambda: estimate(engines.pop(), later))
            return seconds / len(later), first + found
        seconds, found = common.best_of(3, lambda: estimate(build(), range(0, len(frames), batch)))
        return seconds / len(frames), found

    def floor(self, batch: int) -> float:
        """Return the seconds a snapshot of the arithmetic and the writing that cannot be avoided.

        That is one product from the channels to every node's voltage, and for new readings one
        solution with the factors of the admittance matrix.
        """
        network, unknowns = self.site.network, 2 * len(self.order)
        factor = Factor(network, real_form(network.admittance(network.setting)))
        gain = np.ones((2 * len(self.site.channels), unknowns), np.float32)
        channels, loads = np.ones((batch, len(gain)), np.float32), np.ones((unknowns, batch))
        seconds = common.best_of(5, lambda: channels @ gain)[0]
        if self.stand == 1:
            seconds += common.best_of(5, lambda: factor.solve(loads))[0]
        return seconds / batch

    def components(self, phasors: np.ndarray) -> dict:
        """The peer's feeder, with its sensors."""
        volts, amps = np.moveaxis(phasors.reshape(len(phasors), -1, 2, 3), 2, 0)
        count, loads = self.bus.size, np.arange(1, len(self.feeder.power_va) + 1)
        nominal = self.feeder.power_va
        return self.feeder.components() | {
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

    def theirs(self, phasors: np.ndarray, rows: np.ndarray, batched: bool, repeats: int, **options):
        """Return the seconds a snapshot, without building the model, and the voltages of `rows`."""
        volts, amps = np.moveaxis(phasors.reshape(len(phasors), -1, 2, 3), 2, 0)
        model, calls = pgm.PowerGridModel(self.components(phasors), 60), []
        epoch = rows // self.stand
        groups = [rows[epoch == k] for k in np.unique(epoch)] if self.stand > 1 else [rows]
        for group in groups if batched else rows:
            v, i = volts[group], amps[group]
            read = self.read_va[np.min(group) // self.stand if self.stand > 1 else group]
            pmus = {
                "asym_voltage_sensor": columnar(u_measured=np.abs(v), u_angle_measured=np.angle(v)),
                "asym_current_sensor": columnar(i_measured=np.abs(i), i_angle_measured=np.angle(i)),
            }
            meters = {"asym_power_sensor": columnar(p_measured=read.real, q_measured=read.imag)}
            if not batched:
                calls.append((pmus | meters, None))
            else:  # Standing readings are set once, not for every snapshot.
                calls.append((meters, pmus) if self.stand > 1 else (None, pmus | meters))

        def estimate():
            found = []
            for lasting, batch in calls:
                if lasting:
                    model.update(update_data=lasting)
                output = model.calculate_state_estimation(
                    symmetric=False,
                    update_data=batch,
                    output_component_types={"node": ["u", "u_angle"]},
                    **options,
                )
                found.append(output["node"])
            return found

        seconds, found = common.best_of(repeats, estimate)
        found = [(n["u"] * np.exp(1j * n["u_angle"])).reshape(-1, len(self.order)) for n in found]
        return seconds / len(rows), np.concatenate(found)

    def error(self, volts: np.ndarray, rows: np.ndarray) -> float:
        """The RMS of the complex voltage error over all nodes, per unit."""
        true = self.true.reshape(len(self.true), -1)[rows // self.stand]
        return float(np.sqrt(np.mean(np.abs(volts / true - 1) ** 2)))

    def loosest(self, method: str) -> dict:
        """Return the options of the peer's `method` that are fastest and keep its accuracy."""
        rows, errors = np.arange(10), {}
        for tolerance in TOLERANCES:
            options = {"calculation_method": method, "error_tolerance": tolerance}
            errors[tolerance] = self.error(
                self.theirs(self.phasors, rows, True, 1, **options)[1], rows
            )
        kept = max(t for t in TOLERANCES if errors[t] <= 1.01 * errors[TOLERANCES[-1]])
        return {"calculation_method": method, "error_tolerance": kept}

    def compare(self, title, phasors, sample: int, peers: list[dict], batch=BATCH, sigmas=False):
        rows = np.arange(0, len(phasors), len(phasors) // sample)
        ours, blocks = self.ours(phasors, batch, sigmas=sigmas)
        volts = np.array([blocks[row // batch][row % batch] for row in rows])[:, self.order]
        error, line = self.error(volts, rows), ""
        for options, repeats in zip(peers, (3, 1), strict=False):
            try:
                theirs, volts = self.theirs(phasors, rows, batch > 1, repeats, **options)
            except PowerGridBatchError:
                line += f"{'does not converge':>24}"
                continue
            line += (
                f"{1e6 * theirs:10.0f} {theirs / ours:6.1f} {error / self.error(volts, rows):6.2f}"
            )
        floor = self.floor(batch)
        print(f"  {title:28}{1e6 * ours:8.1f}{1e6 * floor:8.1f} {error:8.5f}{line}", flush=True)


def main(in_full: bool) -> None:
    for buses, new, standing, sample in ((120, 5000, 20000, 500), (2500, 1000, 10000, 50)):
        with tempfile.TemporaryDirectory() as folder:
            contest = Contest(buses, Path(folder))
        contest.simulate(new, 1)
        peers = [contest.loosest(method) for method in METHODS[: 1 + in_full]]
        print(f"{buses} buses{'':21}    ours   floor         " + "".join(
            f"{peer['calculation_method']:>18} {peer['error_tolerance']:5.0e}" for peer in peers
        ))  # fmt: skip
        print(f"{'':30}      us      us error pu" + "        us faster  error" * len(peers))
        phasors = contest.phasors
        shifted = phasors * np.exp(1j * np.radians(10) * (contest.site.channels.pmu == 4))
        contest.compare("new readings", phasors, sample, peers)
        if in_full:
            contest.compare("  with our voltage sigmas", phasors, sample, peers, sigmas=True)
            contest.compare("  one PMU shifted 10 degrees", shifted, sample, peers)
        contest.compare("  one snapshot a call", phasors[:sample], sample, peers, batch=1)
        contest.simulate(standing, STANDING_FRAMES)
        contest.compare("standing readings", contest.phasors, sample, peers)


if __name__ == "__main__":
    main("--all" in sys.argv)
