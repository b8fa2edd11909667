"""Write a simulated recording, its meters and its truth."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from truephase.arrays import Ints
from truephase.formats.files import FilePath
from truephase.formats.recordings.rewriting import polar, standard_columns, standard_schema
from truephase.formats.staging import staged_folder
from truephase.formats.tables.writing import TableWriter, number_array, time_array, write_table
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site, SiteLike, load_site
from truephase.simulation.scenario import Scenario
from truephase.simulation.simulator import Simulator

_STATE_CELLS = 5_000_000


@dataclass(frozen=True)
class SimulatedFiles:
    recording: Path
    baseline: Path | None
    meters: Path
    status: Path
    true_offsets: Path
    true_voltages: Path
    true_offsets_s: Path


def simulate(
    site: SiteLike, scenario: Scenario, *, out: FilePath, csv: bool = False
) -> SimulatedFiles:
    """Simulate `scenario` with OpenDSS, and write the files to the folder `out`.

    Phasors and the truth are Parquet, or with `csv`, CSV. One seed gives one result.

    Args:
        site: a site file, or a loaded `Site`.
        scenario: from `make_scenario`.
        out: the folder to write.
        csv: whether to write CSV.

    Returns:
        The paths of the files.

    Raises:
        InputError: the scenario names what the site lacks, or OpenDSS cannot solve it.

    Example:
        >>> scenario = truephase.make_scenario(seconds=1, rate=10)
        >>> files = truephase.simulate(site, scenario, out="made")
        >>> len(truephase.read_frames(site, files.recording))
        10
    """
    site, out, ending = load_site(site), Path(out), "csv" if csv else "parquet"
    simulator = Simulator(site, scenario)
    tables = ("pmu", "baseline", "true_offsets", "true_voltages", "true_offsets_s")
    names = [f"{table}.{extension}" for table in tables for extension in ("csv", "parquet")]
    with staged_folder(out, [*names, "status.csv", "meters.csv"], [site.path]) as stage:
        _write_frames(simulator, {table: stage / f"{table}.{ending}" for table in tables})
        write_status(simulator.status(), stage / "status.csv")
        readings = simulator.readings()
        arrival_ns = simulator.arrivals(readings) if scenario.meter_arrival_s else None
        write_meters(site, readings, stage / "meters.csv", arrival_ns)
    recording, baseline, *truth = (out / f"{table}.{ending}" for table in tables)
    return SimulatedFiles(
        recording,
        baseline if scenario.baseline_s else None,
        out / "meters.csv",
        out / "status.csv",
        *truth,
    )


def _write_frames(simulator: Simulator, paths: dict[str, Path]) -> None:
    site, scenario = simulator.site, simulator.scenario
    time = [("time", pa.timestamp("ns", "UTC"))]
    schemas = {
        "pmu": standard_schema(site.channel_names),
        "true_offsets": pa.schema(time + [(name, pa.float64()) for name in site.pmu_names]),
        "true_voltages": pa.schema(
            [*time, ("node", pa.string()), ("mag", pa.float64()), ("ang", pa.float64())]
        ),
    }
    schemas["true_offsets_s"] = schemas["true_offsets"]
    if scenario.baseline_s:
        schemas["baseline"] = schemas["pmu"]
    nodes = site.network.node_names
    stride = 1 + int(scenario.seconds / scenario.solve_every_s * len(nodes) / _STATE_CELLS)
    with ExitStack() as stack:
        writers = {
            name: stack.enter_context(TableWriter(paths[name], schemas[name])) for name in schemas
        }
        for block in simulator.blocks():
            is_baseline = block.state_time_ns[0] < scenario.start_ns
            for time_ns, values in polar([block.frames] if len(block.frames) else []):
                writers["baseline" if is_baseline else "pmu"].write(
                    standard_columns(time_ns, values)
                )
            if is_baseline:
                continue
            for name, truth in (
                ("true_offsets", block.offset_rad),
                ("true_offsets_s", block.offset_s),
            ):
                writers[name].write([time_array(block.frames.time_ns), *map(number_array, truth.T)])
            volts = block.voltages[::stride]
            writers["true_voltages"].write(
                [
                    time_array(np.repeat(block.state_time_ns[::stride], len(nodes))),
                    pa.array(nodes * len(volts)),
                    number_array(np.abs(volts).ravel()),
                    number_array(np.angle(volts, deg=True).ravel()),
                ]
            )


def write_meters(
    site: Site, readings: MeterReadings, path: Path, arrival_ns: Ints | None = None
) -> None:
    columns = {
        "time": time_array(readings.time_ns),
        "element": pa.array([d.name for d in site.network.devices], pa.string()).take(
            readings.device
        ),
        "kw": number_array((readings.power_va.real / 1e3).astype(np.float32)),
        "kvar": number_array((readings.power_va.imag / 1e3).astype(np.float32)),
    }
    if readings.phase.any():
        columns["phase"] = pa.array(["", "A", "B", "C"]).take(readings.phase)
    if arrival_ns is not None:
        columns["arrived"] = time_array(arrival_ns)
    write_table(path, columns)


def write_status(status: StatusChanges, path: Path) -> None:
    """Decimals keep a ratio of exactly 1 from being read as tap position 1."""
    values = [f"{value:.6f}" for value in status.value]
    write_table(
        path,
        {
            "time": time_array(status.time_ns),
            "element": pa.array(status.element, pa.string()),
            "value": pa.array(values, pa.string()),
        },
    )
