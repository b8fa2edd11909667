"""Getting started on a feeder: draft a site file, and work out what it can detect."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from truephase.arrays import NS, Floats
from truephase.calibration.file import Calibration, load_calibration
from truephase.clocks.assessment import Assessment
from truephase.clocks.joint import Joint
from truephase.clocks.method import Settings
from truephase.errors import InputError, listed
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.reference import sigmas_for
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file
from truephase.grid.opendss import load_feeder
from truephase.grid.solving import BUNDLED
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.placement import suggest_pmus
from truephase.measurements.site import Site, SiteLike, load_site
from truephase.measurements.spec import MAX_PMUS, Accuracy
from truephase.measurements.windows import Windows
from truephase.text import toml_string
from truephase.tracking.bound import BOUND_SIGMAS
from truephase.tracking.estimate import Estimate
from truephase.tracking.intake import frame_variance, model_variance, setup_of
from truephase.tracking.limits import MISS_RATE, Limits, limits_of
from truephase.tracking.model import Noise
from truephase.tracking.pooling import Rows
from truephase.tracking.scatter import noise_to_allow
from truephase.tracking.state import noise_from, rows_from

_STARVED = 0.1  # Less than any load multiplier that a study would set.
_ACCURACY_NOTES = {
    "pmu_magnitude": "fraction, random from frame to frame",
    "pmu_angle": "rad, likewise",
    "meter": "fraction of P and of Q",
    "instrument_ratio": "fraction, a standing error of each PT and CT",
    "instrument_angle": "rad, likewise",
    "impedance": "fraction, of each branch in the model",
}


def draft_site(feeder: FilePath, *, out: FilePath, pmus: int = 6) -> Path:
    """Write a site file for `feeder` with suggested PMU places. No file is ever replaced.

    Args:
        feeder: an OpenDSS script, or "ieee34" or "ieee123".
        out: the file to write.
        pmus: how many to place.

    Returns:
        The file's path.

    Raises:
        InputError: the feeder cannot be loaded, or `out` exists.

    Example:
        >>> truephase.load_site(truephase.draft_site("ieee34", out="new.toml", pmus=3)).has_model
        True
    """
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
        lines += [f"nodes = {list(pmu.nodes)}"] * (pmu.nodes != (1, 2, 3))
        lines += ["trusted = true  # its clock is the reference"] * pmu.trusted + [""]
    with staged_file(out, []) as stage:
        stage.write_text("\n".join(lines), encoding="utf-8")
    return out


def site_warnings(site: Site) -> list[str]:
    """Return what is valid in a site, and yet likely to be a mistake."""
    if (network := site.model) is None:
        return []
    found, channels = list(network.warnings), site.channels
    fed = channels.by_pmu(np.abs(channels.modelled) * channels.is_voltage) > 0
    if dead := [name for name, is_fed in zip(site.pmu_names, fed, strict=True) if not is_fed]:
        found.append(
            f"No source reaches the bus of {listed(dead)} in the model. Check its switches."
        )
    loads = [device for device in network.devices if device.sign > 0]
    drawn_va = sum(abs(network.leg_powers[load.legs].sum()) for load in loads)
    if drawn_va < _STARVED * (rated_va := sum(load.rating_va for load in loads)):
        found.append(
            f"The model's loads draw {drawn_va / rated_va:.1%} of their ratings. Look for open "
            "switches, and for impedances in the wrong units."
        )
    if not network.states_frequency and site.spec.frequency_hz is None:
        found.append(
            "The model states no frequency, so it is 60 Hz unless a recording shows otherwise. "
            "Set frequency_hz to be sure."
        )
    return found


@dataclass(frozen=True)
class Sensitivity:
    """What can be seen of one PMU's clock, at the model's loads. NaN if nothing can."""

    pmu: str
    channels: tuple[str, ...]
    trusted: bool
    sigma_us: float
    """Of one window's offset."""
    window_us: float
    """The smallest step that its first window shows 99 times in 100."""
    lasting_us: float
    """The smallest steady offset that becomes an event in the end, as often as not."""
    drift_us: float
    """The most that a very slow attack can reach in a day before it is found."""
    from_start_us: float
    """The smallest offset that is found though it was there from the first frame."""
    bound_us: float
    """The usual `bound_us` of a window, in a day with no gap and no switching."""


def check_site(
    site: SiteLike,
    *,
    rate_hz: float = 30.0,
    metered: bool = True,
    calibration: FilePath | None = None,
    settings: Settings | None = None,
) -> list[Sensitivity]:
    """Validate a site, and return the smallest detectable offset of each PMU.

    The limits are the tracker's own: with what `calibration` has learned, or else once the noise
    that the site states has been learned.

    Args:
        site: a site file, or a loaded `Site`.
        rate_hz: frames a second.
        metered: whether every load has a meter, or none.
        calibration: a file that `calibrate` wrote.
        settings: the window and the false-alarm rate.

    Returns:
        For each PMU, its limits in microseconds.

    Raises:
        SiteError: with every problem found.

    Example:
        >>> truephase.check_site("site.toml")[2].window_us < 26
        True
    """
    site, settings = load_site(site), settings or Settings()
    if not 0 < rate_hz <= 1e4:
        raise InputError(f"--rate: {rate_hz} is out of range. Give frames a second, above 0.")
    loaded = None if calibration is None else load_calibration(calibration)
    errors = loaded.error_model(site, calibration) if loaded else ErrorModel.stated(site)
    frames = max(round(rate_hz * settings.window_s), 1)
    fitted = _at_the_model(site, errors, settings, frames, metered) if site.has_model else None
    if not settings.window_s and fitted is not None:
        sigma = fitted.sigma_rad[0]
        flagged = sigmas_for(settings.false_alarm_rate) * sigma
        sure = flagged + sigmas_for(2 * MISS_RATE) * sigma
        limits, from_start = (
            Limits(sigma, sure, flagged, flagged, (BOUND_SIGMAS + 1) * sigma),
            flagged,
        )
    else:
        spacing_s = max(settings.window_s, 1 / rate_hz)
        limits, from_start = _tracked(site, errors, settings, loaded, fitted, frames, spacing_s)
    channels = site.channels
    return [
        Sensitivity(
            name,
            tuple(channels.labels[c] for c in np.flatnonzero(channels.pmu == index)),
            bool(channels.trusted[index]),
            *(
                0.0 if channels.trusted[index] else float(site.microseconds(angles_rad[index]))
                for angles_rad in (*[*vars(limits).values()][:-1], from_start, limits.bound_rad)
            ),
        )
        for index, name in enumerate(site.pmu_names)
    ]


def _tracked(
    site: Site,
    errors: ErrorModel,
    settings: Settings,
    calibration: Calibration | None,
    fitted: Assessment | None,
    frames: int,
    spacing_s: float,
) -> tuple[Limits, Floats]:
    """Return the tracker's limits, and the least offset that it finds from the first frame."""
    setup = setup_of(site, settings, errors.angle_sigma_rad)
    variables, learned = setup.variables, calibration and calibration.baseline_for(site)
    rows = rows_from(learned.vouched if learned else None, variables)
    noise = noise_from(learned.noise if learned else None, variables)
    is_calibrated = bool(len(rows))
    if not is_calibrated:
        phasors = site.channels.modelled[None] if fitted is None else fitted.windows.phasors
        rows = Rows.at(np.zeros(1, np.int64), variables.of(phasors, phasors != 0), variables.pmus)
    if noise is None:
        stated = frame_variance(site, errors.angle_sigma_rad) / frames
        window = noise_to_allow(setup, stated, np.full(variables.pmus, np.inf), frames)
        noise = Noise(window, np.ones((2, variables.pmus)), frames)
    if not is_calibrated:  # With no data to survey, the PMUs are taken to be on a feeder.
        setup = replace(setup, flows=setup.flows or "feeder")
    model = Estimate(setup, rows[:0], rows, [], noise).model
    limits = limits_of(model, setup.trusted, setup.limit, spacing_s)
    if is_calibrated:  # The calibration is taken to be a day old.
        return limits, limits.drift_rad
    if fitted is None:
        return limits, np.full(variables.pmus, np.nan)
    variance = model_variance(
        fitted.slow_variance[0], fitted.standing_variance[0], model.point.apart_rad, site
    )
    variance += variance[setup.trusted].mean() if setup.trusted.any() else variance.mean()
    return limits, np.maximum(setup.limit * np.sqrt(variance), limits.lasting_rad)


def _at_the_model(
    site: Site, errors: ErrorModel, settings: Settings, frames: int, metered: bool
) -> Assessment:
    """Assess one window of the feeder exactly as it is modelled."""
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
    start = np.zeros(1, int)
    modelled = joint.configurations.modelled_phasors() * errors.gain
    counts = np.full((1, len(channels)), frames, np.float32)
    still = np.zeros((1, len(site.pmu_names)))
    window = Windows(
        start, start, start + frames, modelled[None], counts, still, np.zeros(1), still
    )
    return joint.assess(window, np.zeros(1, bool))[0]
