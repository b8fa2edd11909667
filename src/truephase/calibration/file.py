"""A calibration: the instruments' standing errors, a learned baseline, and the file of both."""

import json
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from truephase.arrays import iso_time
from truephase.errors import InputError
from truephase.estimation.instruments import LEAST_SIGMA, ErrorModel
from truephase.measurements.channels import named_channels
from truephase.measurements.site import Site
from truephase.text import decode
from truephase.tracking.carrying import carried
from truephase.tracking.earlier_formats import read_baseline
from truephase.tracking.state import LEARNED, Learned, noise_from, rows_from
from truephase.tracking.variables import Variables

_Spread = Annotated[float, Field(ge=0, le=10)]

_PT_DRIFT = (8e-4, 2.5e-4)
"""The ratio and angle by which micro-PMUs were measured to drift over months. No PT's calibration
is surer than that. A CT's errors change with its load, so it is taken as no surer than stated."""


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class CalibratedPmu(_Record):
    name: str
    bus: str | None
    element: str | None
    wander_rad: _Spread
    """The standard deviation of slow angle errors that nothing else explains."""


class CalibratedChannel(_Record):
    name: str
    ratio: Annotated[float, Field(gt=1e-6, lt=1e6)]
    """What the channel reports over the truth."""
    angle_rad: float
    """What it adds to the true angle."""
    magnitude_scatter: _Spread
    angle_scatter_rad: _Spread


class CalibratedBranch(_Record):
    name: str
    impedance_error: tuple[Annotated[float, Field(gt=-1)], float]
    """The true impedance is (1 + first + j second) times the model's."""


class LearnedBaseline(_Record):
    channels: tuple[str, ...]
    trusted: tuple[bool, ...]
    state: dict[str, Any]
    """What the tracker learned, as plain JSON: see `tracking/state.py`."""

    @field_validator("state")
    @classmethod
    def _is_whole(cls, state: dict[str, Any]) -> dict[str, Any]:
        read_baseline(state)
        return state


class Calibration(_Record):
    """What `calibrate` learned. `docs/formats.md` describes the file."""

    format: Literal[1, 2, 3] = 3
    site: str
    feeder: str | None
    start: str
    end: str
    frames: int
    warnings: tuple[str, ...]
    pmus: tuple[CalibratedPmu, ...]
    channels: tuple[CalibratedChannel, ...]
    branches: tuple[CalibratedBranch, ...]
    uncertainty: tuple[tuple[float, ...], ...]
    """The rows of a lower-triangular factor of the covariance of what is left: each channel's
    ratio and angle, then each branch's two impedance errors."""
    unlike_model: bool = False
    not_learned: tuple[str, ...] = ()
    model_findings: tuple[str, ...] = ()
    baseline: LearnedBaseline | None = None

    def holding(self, site: Site, baseline: Learned) -> "Calibration":
        """Return this calibration with a baseline that was learned under its errors."""
        [state] = json.loads(LEARNED.dump_json((baseline,)))
        trusted = tuple(site.channels.trusted.tolist())
        learned = LearnedBaseline(channels=site.channel_names, trusted=trusted, state=state)
        return self.model_copy(update={"format": 3, "baseline": learned})

    def suits_baseline(self, site: Site) -> bool:
        """Tell whether a baseline was learned on any of the site's channels."""
        return self.baseline is not None and bool({*self.baseline.channels} & {*site.channel_names})

    def baseline_for(self, site: Site, window_s: float = 0.0) -> Learned | None:
        """Return what the tracker learned, for those of the site's PMUs that it knew.

        It suits any `window_s`, since each row says how many frames it is the mean of.
        """
        del window_s
        if self.baseline is None or not self.suits_baseline(site):
            return None
        names, known = self.baseline.channels, read_baseline(self.baseline.state)
        try:
            stored = named_channels(names, ())
            pairs = zip(stored.pmu_names, self.baseline.trusted, strict=True)
            trusted = tuple(name for name, is_trusted in pairs if is_trusted)
            learned = Learned(known.vouched, known.noise, channels=names, trusted=trusted)
            learned, variables = carried(learned, site.channels), Variables(site.channels)
            rows_from(learned.vouched, variables)
            noise_from(learned.noise, variables)
        except ValueError as error:
            raise InputError(
                f"the calibration: its 'baseline' is damaged: {error}. Calibrate again."
            ) from error
        return Learned(learned.vouched, learned.noise)

    def including(self, site: Site) -> "Calibration":
        """Return this with the stated errors for the PMUs that have joined a site with no model."""
        stated, known = ErrorModel.stated(site), {channel.name for channel in self.channels}
        new = [index for index, name in enumerate(site.channel_names) if name not in known]
        first = calibration_of(site, stated, 0, 0, 0)
        size, sigmas = 2 * len(self.channels), stated.standing_factor.diagonal().reshape(-1, 2)
        rows = [(0.0,) * (size + k) + (own,) for k, own in enumerate(sigmas[new].ravel().tolist())]
        update = {
            "pmus": first.pmus + self.pmus,
            "channels": self.channels + tuple(first.channels[index] for index in new),
            "branches": (),
            "uncertainty": self.uncertainty[:size] + tuple(rows),
        }
        return self.model_copy(update=update)

    def error_model(self, site: Site, source: object = "the calibration") -> ErrorModel:
        """Return the error model for `site`, which must be the site that was calibrated."""
        known = {pmu.name: pmu for pmu in self.pmus}
        place = {channel.name: index for index, channel in enumerate(self.channels)}
        learned = self.branches if site.has_model else ()
        branches = [site.network.branch_index.get(b.name.lower(), -1) for b in learned]
        differences = [
            f"PMU {pmu.name} is new or has moved"
            for pmu in site.spec.pmu
            if pmu.name not in known
            or (site.has_model and self.feeder and _placing(known[pmu.name]) != _placing(pmu))
        ]
        differences += [f"it lacks {name}" for name in site.channel_names if name not in place]
        differences += [
            f"the feeder has no {branch.name}"
            for branch, index in zip(learned, branches, strict=True)
            if index < 0
        ]
        size = 2 * (len(self.channels) + len(self.branches))
        if [len(row) for row in self.uncertainty] != list(range(1, size + 1)):
            differences.append("its 'uncertainty' table is damaged")
        if differences:
            raise InputError(
                f"{source}: made for the site {self.site!r}, and does not match {site.path}: "
                f"{'; '.join(differences[:4])}. Run 'truephase calibrate' again for this site."
            )
        factor = np.zeros((size, size))
        factor[np.tril_indices(size)] = [value for row in self.uncertainty for value in row]
        order = [place[name] for name in site.channel_names]
        ordered = [self.channels[index] for index in order]
        rows = np.array([*order, *(len(self.channels) + np.arange(len(branches)))], int)
        stated = ErrorModel.stated(site)
        impedance = stated.impedance_error
        impedance[branches] = [complex(*branch.impedance_error) for branch in learned]
        factor = factor.reshape(-1, 2, size)[rows].reshape(-1, size)
        least = stated.standing_factor.diagonal().reshape(-1, 2).copy()
        least[site.channels.is_voltage] = np.minimum(least[site.channels.is_voltage], _PT_DRIFT)
        lacking = least.ravel() ** 2 - (factor[: least.size] ** 2).sum(axis=1)
        drift = np.eye(len(factor), least.size) * np.sqrt(np.maximum(lacking, 0))
        return ErrorModel(
            magnitude_sigma=np.maximum([c.magnitude_scatter for c in ordered], LEAST_SIGMA),
            angle_sigma_rad=np.maximum([c.angle_scatter_rad for c in ordered], LEAST_SIGMA),
            gain=np.array([c.ratio * np.exp(1j * c.angle_rad) for c in ordered]),
            impedance_error=impedance,
            learned_branches=np.array(branches, int),
            standing_factor=np.hstack([factor, drift]),
            wander_rad=np.array([known[name].wander_rad for name in site.pmu_names]),
            unlike_model=self.unlike_model,
        )


def calibration_of(
    site: Site, errors: ErrorModel, first_ns: int, last_ns: int, frames: int
) -> Calibration:
    """Return the record of an error model that was learned from these frames."""
    columns = (
        np.abs(errors.gain),
        np.angle(errors.gain),
        errors.magnitude_sigma,
        errors.angle_sigma_rad,
    )
    covariance = errors.standing_factor @ errors.standing_factor.T
    factor = np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-20))
    impedances = errors.impedance_error[errors.learned_branches].tolist()
    return Calibration(
        site=site.path.name,
        feeder=site.spec.feeder,
        start=iso_time(first_ns),
        end=iso_time(last_ns),
        frames=frames,
        warnings=(),
        unlike_model=errors.unlike_model,
        pmus=tuple(
            CalibratedPmu(name=pmu.name, bus=pmu.bus, element=pmu.element, wander_rad=wander)
            for pmu, wander in zip(site.spec.pmu, errors.wander_rad.tolist(), strict=True)
        ),
        channels=tuple(
            CalibratedChannel(
                name=n, ratio=r, angle_rad=a, magnitude_scatter=m, angle_scatter_rad=s
            )
            for n, r, a, m, s in zip(site.channel_names, *columns, strict=True)
        ),
        branches=tuple(
            CalibratedBranch(
                name=site.network.branches[index].name, impedance_error=(e.real, e.imag)
            )
            for index, e in zip(errors.learned_branches, impedances, strict=True)
        ),
        uncertainty=tuple(
            tuple(float(f"{value:.6g}") for value in row[: index + 1])
            for index, row in enumerate(factor.tolist())
        ),
    )


def _placing(pmu: object) -> tuple[str, ...]:
    return tuple(str(getattr(pmu, key)).lower() for key in ("bus", "element"))


def write_calibration(calibration: Calibration, path: Path) -> None:
    path.write_text(calibration.model_dump_json(indent=1) + "\n", encoding="utf-8")


def load_calibration(path: str | PathLike[str]) -> Calibration:
    """Read a file that `calibrate` wrote.

    Args:
        path: a JSON file, of this release or any earlier one.

    Raises:
        InputError: it is no calibration, or a later release wrote it.

    Example:
        >>> _ = truephase.correct(site, "pmu.csv", out="results", save_calibration="saved.json")
        >>> engine = truephase.Engine(site, calibration=truephase.load_calibration("saved.json"))
    """
    try:
        return Calibration.model_validate_json(decode(Path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the file's name.") from error
    except ValidationError as error:
        first = error.errors()[0]
        if first["loc"] == ("format",):
            raise InputError(f"{path}: format: from a later truephase. Upgrade it.") from error
        raise InputError(
            f"{path}: {'.'.join(map(str, first['loc'])) or 'content'}: {first['msg']}. This is not "
            "a calibration; make one with 'truephase calibrate'."
        ) from error
