"""A calibration: each channel's standing error and scatter, and the file that holds them."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from truephase.errors import InputError
from truephase.estimation.instruments import LEAST_SIGMA, ErrorModel
from truephase.measurements.site import Site
from truephase.text import decode

_Spread = Annotated[float, Field(ge=0, le=10)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class CalibratedPmu(_Record):
    name: str
    bus: str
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


class Calibration(_Record):
    """What `calibrate` learned. `docs/formats.md` describes the file."""

    format: Literal[1] = 1
    site: str
    feeder: str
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

    def error_model(self, site: Site, source: object = "the calibration") -> ErrorModel:
        """Return the error model for `site`, which must be the site that was calibrated."""
        known = {pmu.name: pmu for pmu in self.pmus}
        place = {channel.name: index for index, channel in enumerate(self.channels)}
        branches = [site.network.branch_index.get(b.name.lower(), -1) for b in self.branches]
        differences = [
            f"PMU {pmu.name} is new or has moved"
            for pmu in site.spec.pmu
            if pmu.name not in known or _placing(known[pmu.name]) != _placing(pmu)
        ]
        differences += [f"it lacks {name}" for name in site.channel_names if name not in place]
        differences += [
            f"the feeder has no {branch.name}"
            for branch, index in zip(self.branches, branches, strict=True)
            if index < 0
        ]
        size = 2 * (len(self.channels) + len(branches))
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
        own = [self.channels[index] for index in order]
        rows = np.array([*order, *range(len(self.channels), size // 2)])
        impedance = np.zeros(len(site.network.branches), complex)
        impedance[branches] = [complex(*branch.impedance_error) for branch in self.branches]
        return ErrorModel(
            magnitude_sigma=np.maximum([c.magnitude_scatter for c in own], LEAST_SIGMA),
            angle_sigma_rad=np.maximum([c.angle_scatter_rad for c in own], LEAST_SIGMA),
            gain=np.array([c.ratio * np.exp(1j * c.angle_rad) for c in own]),
            impedance_error=impedance,
            learned_branches=np.array(branches, int),
            standing_factor=factor.reshape(-1, 2, size)[rows].reshape(-1, size),
            wander_rad=np.array([known[name].wander_rad for name in site.pmu_names]),
        )


def _placing(pmu: object) -> tuple[str, ...]:
    return tuple(str(getattr(pmu, key)).lower() for key in ("bus", "element"))


def load_calibration(path: str | PathLike[str]) -> Calibration:
    """Read a file that `calibrate` wrote."""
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
