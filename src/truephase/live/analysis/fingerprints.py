"""Tell which PMUs a change of the site file has made into something else."""

import hashlib
import json
from dataclasses import dataclass

from truephase.calibration.file import Calibration
from truephase.measurements.site import Site


@dataclass(frozen=True)
class Differences:
    """As `Tracker.restore` takes them."""

    moved: tuple[str, ...] = ()
    scaled: tuple[str, ...] = ()
    recalibrated: bool = False


def fingerprints(site: Site, calibration: Calibration | None) -> str:
    """Return as JSON what sets each PMU's angles, and what sets its other values.

    How its station is found is part of neither, since a PMU is the same under a new label.
    """
    pmus = {}
    for pmu in site.spec.pmu if site.is_file else ():
        mapped = sorted(pmu.channels.items())
        volts, amps = ([own for own in mapped if own[0][0] == kind] for kind in "VI")
        angles = pmu.bus_key, pmu.nodes, pmu.voltage == "line-to-line", volts
        others = (pmu.element or "").lower(), pmu.voltage_scale, pmu.ct_ratio, amps
        pmus[pmu.name] = _digest(repr(angles)), _digest(repr(others))
    made = calibration and _digest(calibration.model_dump_json())
    return json.dumps({"calibration": made, "pmus": pmus})


def differences(before: str | None, now: str) -> Differences:
    """Earlier releases stored one digest of it all, which tells nothing of any PMU."""
    if before is None or not before.startswith("{"):
        return Differences()
    old, new = json.loads(before), json.loads(now)
    moved, scaled = (
        tuple(name for name, own in new["pmus"].items() if old["pmus"].get(name, own)[k] != own[k])
        for k in (0, 1)
    )
    return Differences(moved, scaled, old["calibration"] != new["calibration"])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
