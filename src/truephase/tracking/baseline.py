"""What has been learned of a feeder while its clocks were right."""

from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import Bools, Floats, wrap
from truephase.stored import Stored
from truephase.tracking.assumptions import (
    ANCHOR_MEMORY_S,
    LEAST_SIGMA_RAD,
    WEIGHTS_MEMORY_ROWS,
    WEIGHTS_MEMORY_S,
)
from truephase.tracking.noise import LEVELS, SPANS, WHITE_SHARE, Noise
from truephase.tracking.regression import Regression
from truephase.tracking.signature import Signature

SETTLING_ROWS = 256  # Until the anchor has this many, the origin moves with it.
_PRIOR_SCALES, _PRIOR_ROWS = (4.0, 1.0), 64
"""Noise in the variables shrinks the weights, which leverage does not show. With the paper's noise
that about doubles the regression's error."""
_DOUBTED_SHARE = 0.01  # Of the scatter from before a sudden change, while it is on probation.


@dataclass(eq=False)
class Lesson:
    """The means of a run of rows, which wait to be learned until no episode has claimed them."""

    first_ns: int
    last_ns: int
    rows: int
    values: Stored
    weight: Stored
    """Each PMU's clean rows, in rows of the usual number of frames."""
    rotation_rad: Stored
    model_variance: Stored
    level_squares: Stored
    level_rows: Stored


@dataclass(eq=False)
class Baseline:
    """Plain values only, so that it can be stored. Arrays are by PMU or by variable."""

    scatter: Stored
    """Of the variables, about their means a minute or so before: drift does not get into it."""
    rows: float
    """How many rows that is worth."""
    anchor: Stored
    """The variables at a recent operating point, with every clock right; NaN if never seen."""
    anchor_rotation_rad: Stored
    """What the model made of the clocks there: its standing error."""
    anchor_noise: Stored
    """The anchor's variance, in units of one row's."""
    anchor_doubt: Stored
    """And besides that in rad^2, where it rests on the model."""
    anchor_ns: Stored
    """When each PMU's level was last learned."""
    anchor_rows: int
    last_learned: Stored
    """PMUs by variables: the anchor as it was then."""
    anchor_unlearned: Stored
    """The regression's variance in carrying each level from there to the anchor as it is."""
    anchor_guessed: Stored
    """The part of that which comes from lessons in which a wrong clock hid the level."""
    origin: Stored
    """The first anchor, from which the drift that may be learned is measured."""
    origin_drift_rad: Stored
    origin_variance: Stored
    origin_ns: int
    siemens: Stored
    """Each PMU's largest current over voltage so far,"""
    angle_rad: Stored
    """and its largest angle from the reference, less any transformer's shift."""
    noise: Noise
    usual_leverage: Stored
    """Of each test."""
    errors: Stored
    """Running sums of `Evidence.errors`, and of the rows."""
    settled: bool = False
    """Whether a first level has been learned."""
    frames: float = 0.0
    """In a usual row."""
    spacing_s: float = 1.0
    set_aside: Stored | None = None
    """The scatter from before a sudden change, until the rows after it show whether it holds."""
    set_aside_rows: float = 0.0
    waiting: list[Lesson] = field(default_factory=list)

    @staticmethod
    def blank(signature: Signature) -> "Baseline":
        size, pmus = signature.rotation_jacobian.shape
        return Baseline(
            scatter=np.zeros((size, size)),
            rows=0.0,
            anchor=np.full(size, np.nan),
            anchor_rotation_rad=np.full(pmus, np.nan),
            anchor_noise=np.ones(pmus),
            anchor_doubt=np.zeros(pmus),
            anchor_ns=np.zeros(pmus, np.int64),
            anchor_rows=0,
            last_learned=np.full((pmus, size), np.nan),
            anchor_guessed=np.zeros(pmus),
            anchor_unlearned=np.zeros(pmus),
            origin=np.full(size, np.nan),
            origin_drift_rad=np.zeros(pmus),
            origin_variance=np.zeros(pmus),
            origin_ns=0,
            siemens=np.zeros(pmus),
            angle_rad=np.zeros(pmus),
            noise=Noise.unknown(pmus),
            errors=np.zeros(5),
            usual_leverage=np.full(SPANS.size, np.inf),
        )

    def fits(self, signature: Signature) -> bool:
        """Tell whether every array has the shape that it must, and the scatter is one."""
        blank = Baseline.blank(signature)
        pairs = zip(
            (vars(self) | vars(self.noise)).values(),
            (vars(blank) | vars(blank.noise)).values(),
            strict=True,
        )
        if any(a.shape != b.shape for a, b in pairs if isinstance(b, np.ndarray)):
            return False
        scale = np.sqrt(np.abs(self.scatter.diagonal()) + 1e-300)
        scaled = self.scatter / scale / scale[:, None]
        return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min() > -1e-9)

    @property
    def has_model(self) -> bool:
        return bool(np.isfinite(self.anchor_rotation_rad).any())

    @property
    def error_scales(self) -> tuple[float, float]:
        """The regression's variance as found over that claimed, and likewise the model's."""
        found, claimed, rows = self.errors[[0, 2]], self.errors[[1, 3]], self.errors[4]
        ratio = rows * found / np.maximum(claimed, 1e-30) + _PRIOR_ROWS * np.array(_PRIOR_SCALES)
        ours, theirs = np.clip(ratio / (rows + _PRIOR_ROWS), [1, 0.1], 10).tolist()
        return ours, theirs

    def long_run_variance(self, variance: Floats) -> float:
        """Return the variance that a row would have if its noise were white, at the longest step.

        `variance` is tests by PMUs. This is what a regression's errors scale with.
        """
        per_row = (variance / WHITE_SHARE[:, None])[:3].max(axis=0)
        # With very quiet rows, the weights would be fitted to heat and to slow ramps too.
        return float(max(per_row.mean(), LEAST_SIGMA_RAD**2 / 4))

    def regression(self, signature: Signature, variance: float, *, trusting: bool) -> Regression:
        """With `trusting`, scatter that is on probation counts in full."""
        scatter = self.scatter
        if self.set_aside is not None:
            scatter = scatter + self.set_aside * (1 if trusting else _DOUBTED_SHARE)
        weights = signature.prior_weights(np.maximum(self.siemens, 1e-9))
        return Regression(scatter, variance / weights**2, signature.rotation_jacobian)

    def add_scatter(self, signature: Signature, deviation: Floats, rows: int) -> None:
        """Learn deviations that stand for this many `rows`."""
        memory = max(WEIGHTS_MEMORY_ROWS, WEIGHTS_MEMORY_S / self.spacing_s)
        kept = float(np.exp(-rows / memory))
        self.scatter *= kept
        self.errors *= kept
        self.scatter += deviation.T @ deviation
        self.rows = kept * self.rows + rows
        size = np.hypot(self.anchor, np.sqrt(self.scatter.diagonal() / self.rows))
        self.siemens = np.maximum(self.siemens, signature.usual_siemens(size))

    def learn_level(
        self,
        signature: Signature,
        lesson: Lesson,
        deviation: Floats,
        offset_rad: Floats,
        white: Floats,
        drifted: Floats,
        *,
        keeps_up: bool,
    ) -> None:
        """Move the anchor towards a lesson that lies `deviation` from it, `offset_rad` unexplained.

        Each PMU's level is a Kalman filter: the less sure the anchor, the further it moves.
        `white` is the variance of one row, and `drifted` that of each level since it was learned.
        One that `keeps_up` follows its wander too, where others average it out.
        """
        clean = lesson.weight > 0
        self.anchor_rows += lesson.rows
        least = -np.expm1(-lesson.rows * self.spacing_s / ANCHOR_MEMORY_S)
        least = min(least, lesson.rows / 128)  # Sparse rows must still be averaged.
        share = max(least, lesson.rows / self.anchor_rows)
        doubt = self.anchor_doubt + drifted
        before = self.anchor_noise * white + doubt + self.anchor_unlearned
        fresh = 1 / np.maximum(lesson.weight, 1e-9)
        wander = self.noise.mean_square[-2] * (self.anchor_rows > SETTLING_ROWS and not keeps_up)
        gain = np.maximum(before / (before + fresh * white + wander + 1e-30), least) * clean
        known = np.isfinite(self.anchor)
        self.anchor[known] += (
            share * deviation + signature.rotation_jacobian @ ((gain - share) * offset_rad)
        )[known]
        self.anchor_noise = (1 - gain) ** 2 * self.anchor_noise + gain**2 * fresh
        self.anchor_doubt = (1 - gain) ** 2 * np.where(
            clean, doubt + self.anchor_unlearned, self.anchor_doubt
        )
        self.last_learned[clean], self.anchor_unlearned[clean] = self.anchor, 0
        self.anchor_guessed[clean] = 0
        self.anchor_ns = np.where(clean, lesson.last_ns, self.anchor_ns)
        modelled = np.nan_to_num(wrap(lesson.rotation_rad - self.anchor_rotation_rad))
        self.anchor_rotation_rad += gain * modelled
        self.noise.learn(
            LEVELS, lesson.level_squares * clean, lesson.level_rows * clean, self.spacing_s
        )
        if self.anchor_rows <= SETTLING_ROWS:
            self.origin = self.anchor.copy()
        else:
            self.settled = True

    def unlearn(self, signature: Signature, pmus: Bools, drift_rad: Floats) -> None:
        """Give back what has been learned of these PMUs' levels: more than drift allows."""
        turn = np.where(pmus, drift_rad, 0)
        self.anchor -= signature.rotation_jacobian @ turn
        self.anchor_rotation_rad -= turn
        self.last_learned -= signature.rotation_jacobian @ turn
        for lesson in self.waiting:
            lesson.weight[pmus] = 0
            lesson.values -= signature.rotation_jacobian @ turn
