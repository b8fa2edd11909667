"""What the benchmarks share. Import it first: it holds BLAS to one thread."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import subprocess
import sys
import time
import tomllib
from pathlib import Path

import truephase
from truephase.measurements.placement import suggest_pmus
from truephase.paper.published import site_text

EXACT = {
    "accuracy": {"instrument_ratio": 0, "instrument_angle": 0, "impedance": 0},
    "meters": {"interval_s": 0},
}
FEEDERS = {
    "IEEE 13": "13Bus/IEEE13Nodeckt.dss",
    "IEEE 37": "37Bus/ieee37.dss",
    "European LV": "LVTestCase/Master.dss",
    "IEEE 8500": "8500-Node/Master-unbal.dss",
}


def public_feeder(name: str) -> str | None:
    """Return a public feeder's script, if TRUEPHASE_TEST_DATA says where they are."""
    if folder := os.environ.get("TRUEPHASE_TEST_DATA"):
        return str(Path(folder).resolve() / "feeders" / FEEDERS[name])
    print(f"{name}: skipped, since TRUEPHASE_TEST_DATA is not set")
    return None


def paper_site(feeder: str, *, exact: bool) -> truephase.Site:
    return truephase.load_site(tomllib.loads(site_text(feeder, exact=exact)))


def placed_site(script: str, pmus: int, sections: dict) -> truephase.Site:
    places = [pmu.model_dump() for pmu in suggest_pmus(truephase.load_feeder(script), pmus)]
    return truephase.load_site({"feeder": script, "pmu": places} | sections)


def three_attacks(names: tuple[str, ...], seconds: float) -> list[dict]:
    """A large step that starts and ends inside a second, a slow ramp, and a step at the limit."""
    return [
        {
            "pmu": names[2],
            "offset_rad": 0.9,
            "start_s": seconds / 10 + 0.4,
            "end_s": seconds * 2 // 3 + 0.7,
        },
        {"pmu": names[4], "ramp_us_per_s": 0.25, "start_s": seconds / 5},
        {"pmu": names[5], "offset_rad": -0.01, "start_s": seconds // 3},
    ]


def best_of(repeats: int, work):
    """Return the least time of `work`, in seconds, and its last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


# A small process starts the one measured, which would otherwise inherit this one's peak memory.
_MEASURE = """
import os, resource, subprocess, sys, time
if sys.argv.pop(1) == "True":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def whole_process(*arguments, repeats: int = 3, one_core: bool = False) -> tuple[float, float]:
    """Run Python with the user's own thread settings; return the least seconds and peak MiB."""
    plain = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    line = [sys.executable, "-c", _MEASURE, str(one_core), sys.executable, *map(str, arguments)]
    runs = [subprocess.run(line, capture_output=True, env=plain, text=True) for _ in range(repeats)]
    if failed := next((run for run in runs if run.returncode), None):
        sys.exit(failed.stderr)
    seconds, mebibytes = min(tuple(map(float, run.stdout.split())) for run in runs)
    return seconds, mebibytes
