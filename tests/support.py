"""Helpers shared by the tests."""

import csv
import os
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from seeds import SHIFT

import truephase
from truephase.arrays import wrap
from truephase.calibration.learning import learn
from truephase.grid.solving import find_script
from truephase.measurements.frames import StatusChanges
from truephase.measurements.placement import suggest_pmus
from truephase.paper.published import site_text
from truephase.simulation.scenario import FIELD_CONDITIONS
from truephase.simulation.simulator import record

ROOT = Path(__file__).parent.parent
EXACT = {
    "accuracy": {"instrument_ratio": 0, "instrument_angle": 0, "impedance": 0},
    "meters": {"interval_s": 0},
}
FEEDERS = {
    "13": "13Bus/IEEE13Nodeckt.dss",
    "34": "34Bus/ieee34Mod1.dss",
    "37": "37Bus/ieee37.dss",
    "123": "123Bus/IEEE123Master.dss",
    "8500": "8500-Node/Master-unbal.dss",
    "LV": "LVTestCase/Master.dss",
}


def long(*values):
    """Mark one case of a test as a further one, which only `make test-long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def shared(name):
    """Return a path in the reference data, or skip the test."""
    folder = os.environ.get("TRUEPHASE_TEST_DATA")
    if not folder:
        pytest.skip("TRUEPHASE_TEST_DATA does not name the folder of reference data")
    return Path(folder).resolve() / name


@cache
def paper_site(feeder="ieee34", exact=True):
    return truephase.load_site(tomllib.loads(site_text(feeder, exact=exact)))


@cache
def placed_site(feeder, pmus=6, exact=True):
    """A site with suggested PMUs, on a script or on one of FEEDERS."""
    script = str(shared("feeders") / FEEDERS[feeder] if feeder in FEEDERS else feeder)
    places = [pmu.model_dump() for pmu in suggest_pmus(truephase.load_feeder(script), pmus)]
    return truephase.load_site({"feeder": script, "pmu": places} | (EXACT if exact else {}))


def changed(site, **sections):
    """Return a site with some of its file's keys replaced."""
    content = site.spec.model_dump()
    for key, value in sections.items():
        content[key] = content[key] | value if isinstance(value, dict) else value
    return truephase.load_site(content)


def untrusting(site):
    return changed(site, pmu=[pmu | {"trusted": False} for pmu in site.spec.model_dump()["pmu"]])


def without_model(site):
    """The same channels, with no feeder and no trusted PMU."""
    pmus = [
        {"name": name, "channels": {c[-2:]: c for c in site.channel_names if c[:-3] == name}}
        for name in site.pmu_names
    ]
    return truephase.load_site({"pmu": pmus})


@dataclass
class Run:
    """A scenario simulated and judged in memory."""

    site: truephase.Site
    recorded: object
    engine: truephase.Engine
    block: truephase.Block
    events: list
    start_ns: int

    @property
    def seconds(self):
        return (self.block.offsets.time_ns - self.start_ns) / 1e9

    @property
    def true_rad(self):
        """Each window's mean true offset."""
        run = self.recorded.run
        starts = np.searchsorted(run.frames.time_ns, self.block.offsets.time_ns)
        sizes = np.diff(starts, append=len(run.frames))
        return np.add.reduceat(run.offset_rad, starts) / sizes[:, None]

    @property
    def error_rad(self):
        return wrap(self.block.offsets.offset_rad - self.true_rad)[:, ~self.site.channels.trusted]

    @property
    def frame_error_rad(self):
        run = self.recorded.run
        return wrap(self.block.corrections.at(run.frames.time_ns) - run.offset_rad)

    def verdicts(self, pmu, start=0, end=np.inf):
        rows = (self.seconds >= start) & (self.seconds < end)
        own = self.block.offsets.verdict[rows, self.site.pmu_names.index(pmu)]
        return {str(truephase.Verdict(verdict)) for verdict in own}

    def episodes(self, kind):
        return {event.pmu: event for event in self.events if event.kind == kind}

    def since_start(self, time_ns):
        return (time_ns - self.start_ns) / 1e9


def run(site, *, moving=True, meters=True, status=False, settings=None, judged_as=None, **scenario):
    """Simulate and judge; calibrate first if the scenario has a baseline."""
    scenario["seed"] = scenario.get("seed", 0) + SHIFT
    plan = truephase.make_scenario(**(FIELD_CONDITIONS if moving else {}) | scenario)
    recorded, site = record(site, plan), judged_as or site
    readings = recorded.meters if meters else truephase.MeterReadings.none()
    changes = recorded.status if status else StatusChanges.none()
    calibration = learn(site, recorded.baseline, readings, changes) if plan.baseline_s else None
    engine = truephase.Engine(
        site, meters=readings, status=changes, calibration=calibration, settings=settings
    )
    block = engine.feed(recorded.run.frames, last=True)
    return Run(
        site, recorded, engine, block, block.events + engine.open_events(final=True), plan.start_ns
    )


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column_of(path, name, width=None):
    values = np.array([float(row[name] or "nan") for row in rows_of(path)])
    return values if width is None else values.reshape(-1, width)


def command(*arguments, cwd=None, expect=0, env=None):
    """Run truephase as a user would."""
    done = subprocess.run(
        [sys.executable, "-m", "truephase", *map(str, arguments)],
        capture_output=True, text=True, cwd=cwd, env=env and os.environ | env, timeout=240,
    )  # fmt: skip
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr
    return done


def tool(name):
    """Return a program's path, or skip the test."""
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def tshark(path, *arguments):
    return subprocess.run(
        [tool("tshark"), "-r", path, *arguments], capture_output=True, text=True, check=True
    ).stdout


def wait_for(condition, seconds=30):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def tied_script(folder):
    """Write IEEE 123 with its two ties reaching their buses, and open."""
    text = find_script("ieee123").read_text(encoding="utf-8").replace("_open", "")
    path = Path(folder) / "tied.dss"
    path.write_text(f"{text}\nopen line.sw7 2\nopen line.sw8 2\n", encoding="utf-8")
    return str(path)


def meshed_script(folder, size=6):
    """Write a low-voltage grid network, fed at three corners from two sources."""
    lines = [
        "new circuit.grid basekv=13.8 pu=1.03 bus1=north mvasc3=300 mvasc1=250",
        "new vsource.second basekv=13.8 pu=1.025 angle=-0.3 bus1=south mvasc3=250 mvasc1=200",
    ]
    for k, (side, corner) in enumerate(
        (("north", "0_0"), ("north", f"0_{size - 1}"), ("south", f"{size - 1}_2"))
    ):
        lines.append(f"new line.mv{k} bus1={side} bus2=mv{k} r1=0.2 x1=0.15 r0=0.6 x0=0.4 length=1")
        lines.append(
            f"new transformer.t{k} buses=[mv{k} n{corner}] conns=[delta wye] kvs=[13.8 0.208] "
            "kvas=[500 500] xhl=5"
        )
    for x, y in np.ndindex(size, size):
        for a, b in ((x + 1, y), (x, y + 1)):
            if max(a, b) < size:
                lines.append(
                    f"new line.l{x}_{y}_{a}_{b} bus1=n{x}_{y} bus2=n{a}_{b} r1=0.003 x1=0.003 "
                    "r0=0.009 x0=0.008 c1=0 c0=0"
                )
        lines.append(
            f"new load.d{x}_{y} phases=1 bus1=n{x}_{y}.{(x + 2 * y) % 3 + 1} kv=0.12 "
            f"kw={10 + 3 * x + y} pf=0.93"
        )
    path = Path(folder) / "grid.dss"
    path.write_text("\n".join([*lines, "set voltagebases=[13.8 0.208]", "calcvoltagebases"]))
    return str(path)


EVERYTHING = str(ROOT / "tests/data/everything.dss")


@contextmanager
def running(arguments, **options):
    """Start a process, and end that process on the way out."""
    with subprocess.Popen(list(map(str, arguments)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()
