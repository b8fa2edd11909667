"""The demonstration: simultaneous attacks on an IEEE 34 feeder that differs from its model."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from truephase.batch.calibration import calibrate
from truephase.batch.collecting import Progress
from truephase.batch.correction import correct
from truephase.batch.result import RESULT_FILES, Result
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file, staged_folder
from truephase.measurements.site import Site, load_site
from truephase.paper.published import site_text
from truephase.simulation.clocks import true_offsets
from truephase.simulation.files import SimulatedFiles, simulate
from truephase.simulation.scenario import FIELD_CONDITIONS, FLAWS, Attack, Scenario, make_scenario

_SITE = "# Written by truephase demo.\n" + site_text("ieee34", exact=False)
ATTACKS = (
    Attack(pmu="P820", start_s=30.4, end_s=140.7, offset_rad=0.9),
    Attack(pmu="P854", start_s=45, ramp_us_per_s=0.8),
    Attack(pmu="P858", start_s=90, offset_rad=-0.01),
)
CONDITIONS = FIELD_CONDITIONS | FLAWS
SCENARIO = make_scenario(seconds=180, baseline_s=180, seed=1, attacks=ATTACKS, **CONDITIONS)


@dataclass(frozen=True)
class Demo:
    result: Result
    attacks: tuple[Attack, ...]
    true_peak_rad: dict[str, float]
    start_ns: int


def prepare_demo(out: Path, scenario: Scenario) -> tuple[SimulatedFiles, Site, Path]:
    """Write the site file, the simulated files and their calibration."""
    with staged_file(out / "site.toml", []) as stage:
        stage.write_text(_SITE, encoding="utf-8")
    site = load_site(out / "site.toml")
    files = simulate(site, scenario, out=out)
    assert files.baseline is not None
    calibrate(site, files.baseline, meters=files.meters, out=out / "calibration.json")
    return files, site, out / "calibration.json"


def check_demo_folder(out: Path) -> None:
    """The demo writes inputs too, so it must not be pointed at a folder of real ones."""
    site = out / "site.toml"
    ours = site.is_file() and site.read_bytes().replace(b"\r", b"") == _SITE.encode()
    if not ours and any(
        (out / name).exists() for name in ("site.toml", "meters.csv", "pmu.parquet", "pmu.csv")
    ):
        raise InputError(
            f"{out}: it holds files that the demo would replace. Choose another --out."
        )


def demo(out: FilePath = "truephase-demo", *, progress: Progress | None = None) -> Demo:
    """Simulate, calibrate and correct. The inputs and the results are left in `out`.

    Args:
        out: the folder to write.
        progress: called now and then with the share done.

    Returns:
        The `result`, with the `attacks` and their `true_peak_rad`.

    Example:
        >>> print(truephase.demo("demo").result.headline)  # doctest: +SKIP
    """
    out = Path(out)
    check_demo_folder(out)
    with staged_folder(out, RESULT_FILES, []) as stage:
        files, site, calibration = prepare_demo(stage, SCENARIO)
        result = correct(
            site,
            files.recording,
            meters=files.meters,
            calibration=calibration,
            out=stage,
            progress=progress,
        )
        summary = stage / "summary.json"
        inside = json.dumps(f"{stage}{os.sep}")[1:-1]
        summary.write_text(
            summary.read_text(encoding="utf-8").replace(inside, ""), encoding="utf-8"
        )
    true = true_offsets(site, SCENARIO, np.arange(0, SCENARIO.seconds, 1 / SCENARIO.rate))
    peaks = true[np.abs(true).argmax(axis=0), np.arange(true.shape[1])]
    return Demo(
        replace(result, out=out),
        ATTACKS,
        dict(zip(site.pmu_names, peaks.tolist(), strict=True)),
        SCENARIO.start_ns,
    )
