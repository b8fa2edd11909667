"""Getting started on a feeder: draft a site file, and work out what it can detect."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from truephase.arrays import NS
from truephase.clocks.joint import Joint
from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.reference import sigmas_for
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file
from truephase.grid.opendss import load_feeder
from truephase.grid.solving import BUNDLED
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.placement import suggest_pmus
from truephase.measurements.site import SiteLike, load_site
from truephase.measurements.spec import MAX_PMUS, Accuracy
from truephase.measurements.windows import Windows
from truephase.text import toml_string
from truephase.tracking.calibration import load_calibration

_MISS_RATE = 0.01
_ACCURACY_NOTES = {
    "pmu_magnitude": "fraction, random from frame to frame",
    "pmu_angle": "rad, likewise",
    "meter": "fraction of P and of Q",
    "instrument_ratio": "fraction, a standing error of each PT and CT",
    "instrument_angle": "rad, likewise",
    "impedance": "fraction, of each branch in the model",
}


def draft_site(feeder: FilePath, *, out: FilePath, pmus: int = 6) -> Path:
    """Write a site file for `feeder` with suggested PMU places. No file is ever replaced."""
    out = Path(out)
    if out.exists():
        raise InputError(f"{out}: it exists already. Remove it, or choose another name with --out.")
    if not 1 <= pmus <= MAX_PMUS:
        raise InputError(f"--pmus: {pmus} is out of range. Give 1 to {MAX_PMUS}.")
    network = load_feeder(feeder)
    name = str(feeder).lower()
    if name not in BUNDLED:
        script, folder = Path(feeder).resolve(), out.resolve().parent
        name = Path(
            os.path.relpath(script, folder) if script.drive == folder.drive else script
        ).as_posix()
    lines = [
        f"feeder = {toml_string(name)}",
        "",
        "[accuracy]  # largest errors, as three standard deviations",
    ]
    lines += [
        f"{key} = {getattr(Accuracy(), key)}  # {note}" for key, note in _ACCURACY_NOTES.items()
    ]
    lines += [
        "",
        "[meters]",
        "interval_s = 900  # each reading is the mean up to its time; 0: instantaneous",
    ]
    lines += [
        "",
        "# These places split the load evenly. Replace them with your own PMUs, if you have any.",
    ]
    for pmu in suggest_pmus(network, pmus):
        lines += [
            "[[pmu]]",
            *(f"{key} = {toml_string(getattr(pmu, key))}" for key in ("name", "bus", "element")),
        ]
        lines += ["trusted = true  # its clock is the reference"] * pmu.trusted + [""]
    with staged_file(out, []) as stage:
        stage.write_text("\n".join(lines), encoding="utf-8")
    return out


@dataclass(frozen=True)
class Sensitivity:
    """What can be seen of one PMU's clock, at the model's loads. NaN if nothing can."""

    pmu: str
    channels: tuple[str, ...]
    trusted: bool
    sigma_us: float
    """Of one window's offset."""
    window_us: float
    """The smallest offset that one window flags 99 times in 100."""
    lasting_us: float
    """The smallest steady offset that becomes an event in the end, as often as not."""


def check_site(
    site: SiteLike,
    *,
    rate_hz: float = 30.0,
    metered: bool = True,
    calibration: FilePath | None = None,
    settings: Settings | None = None,
) -> list[Sensitivity]:
    """Validate a site, and return the smallest detectable offset of each PMU.

    `metered` says whether every load has a meter, or none.
    """
    site, settings = load_site(site), settings or Settings()
    if not 0 < rate_hz <= 1e4:
        raise InputError(f"--rate: {rate_hz} is out of range. Give frames a second, above 0.")
    errors = (
        ErrorModel.stated(site)
        if calibration is None
        else load_calibration(calibration).error_model(site, calibration)
    )
    network, channels = site.network, site.channels
    joint = Joint(site, errors, settings)
    if metered:
        powers = np.array(
            [d.sign * network.leg_powers[d.legs].sum() for d in network.devices], complex
        )
        zeros = np.zeros(powers.size, int)
        end_ns = round(site.spec.meters.interval_s * NS)
        joint.use(
            MeterReadings(zeros + end_ns, np.arange(powers.size), powers, zeros),
            StatusChanges.none(),
        )
    frames, start = max(round(rate_hz * settings.window_s), 1), np.zeros(1, int)
    modelled = joint.configurations.modelled_phasors() * errors.gain
    counts = np.full((1, len(channels)), frames, np.float32)
    window = Windows(
        start,
        start,
        start + frames,
        modelled[None],
        counts,
        np.zeros((1, len(site.pmu_names))),
        np.zeros(1),
    )
    found = joint.assess(window, np.zeros(1, bool))[0]
    sigma = site.microseconds(found.sigma_rad[0])
    margin = sigmas_for(settings.false_alarm_rate) + sigmas_for(2 * _MISS_RATE)
    lasting = np.hypot(found.lasting_limit_rad[0], 6 * found.random_sigma_rad[0] / 32)
    return [
        Sensitivity(
            name,
            tuple(channels.labels[c] for c in np.flatnonzero(channels.pmu == index)),
            bool(channels.trusted[index]),
            float(sigma[index]),
            float(margin * sigma[index]),
            float(site.microseconds(lasting[index]) + 0 * sigma[index]),
        )
        for index, name in enumerate(site.pmu_names)
    ]
