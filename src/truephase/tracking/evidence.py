"""Test the recent rows against the baseline.

Two estimates of each offset are blended. The regression's is the better wherever the operating
point has been seen before. The model's is the better where it has not, and is all there is for a
PMU with no sound voltage. Each is weighted by the other's own variance.
"""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints, wrap
from truephase.tracking.assumptions import LEAST_SIGMA_RAD, MODEL_ERROR
from truephase.tracking.baseline import Baseline
from truephase.tracking.drift import Drift
from truephase.tracking.noise import BEFORE, LEVELS, ROW, SPANS, STEPS, WHITE_SHARE
from truephase.tracking.reference import against, believed_pmus
from truephase.tracking.regression import Regression
from truephase.tracking.rows import Rows
from truephase.tracking.signature import Signature

_YOUNG_EXCESS, _YOUNG_SAMPLES = 3.0, 3.0
"""Until a few samples of the wander have been seen, the weights take the drift of hidden loads for
the doing of whatever moved with it. So the tests allow twice their sigma at first."""
_CONTRADICTION_SIGMAS = 3.0  # Chance passes it in 1 row of 370, and then costs only a milder value.


@dataclass(frozen=True, eq=False)
class Criteria:
    """What the tests go by until the next lesson."""

    signature: Signature
    baseline: Baseline
    regression: Regression
    trusted: Bools
    limit: float
    """In sigmas."""
    bound: Floats
    """Tests by PMUs: the variances to test against."""
    likeliest: Floats
    """And to report."""
    long_run_variance: float
    drift: Drift


@dataclass(frozen=True, eq=False)
class Evidence:
    deviation: Floats
    """All rows by variables: the deviation from the anchor."""
    offset_rad: Floats
    """All rows by PMUs: by the regression where it can be had, or else by the model."""
    plainest_rad: Floats
    """Likewise, but by the model wherever that errs by less than the noise."""
    modelled_rad: Floats
    """Likewise: the model's rotations against the reference."""
    weight: Floats
    """Likewise: what each clean row is worth, in rows with the usual number of frames."""
    members: Bools
    """Likewise: the reference."""
    first: int
    """The first of the rows that were tested, which the other arrays have."""
    value_rad: Floats
    """Tests by rows by PMUs; NaN where a test cannot be made."""
    variance: Floats
    """Likewise."""
    usual_variance: Floats
    """Likewise: what it would be for an ordinary row, with all learned."""
    unlearned: Floats
    """Likewise: the part of the variance that more learning would remove."""
    sigma_rad: Floats
    """Rows by PMUs, of one row's offset."""
    leverage: Floats
    """Tests by rows."""
    errors: Floats
    """Four by rows by PMUs: the regression's squared error as found and as claimed; the model's."""

    @property
    def score(self) -> Floats:
        """Tests by rows by PMUs: the squared value over its variance."""
        return np.asarray(np.nan_to_num(self.value_rad**2 / self.variance))


class _Spans:
    """The rows that each test takes in."""

    def __init__(self, opens_run: Bools, first: int) -> None:
        count = len(opens_run)
        self.stop: Ints = np.arange(first + 1, count + 1)
        run = np.maximum.accumulate(np.arange(count) * opens_run)[first:]
        self.start: Ints = np.maximum(self.stop - SPANS[:, None], run)
        self.earlier: Ints = np.maximum(self.start[STEPS] - BEFORE[:, None], run)

    def sums(self, values: Floats) -> tuple[Floats, Floats]:
        """Return tests by rows by columns: over each span, and over those before the steps."""
        running = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=running[1:])
        at_start = running[self.start]
        return running[self.stop] - at_start, at_start[STEPS] - running[self.earlier]

    def contrast(self, values: Floats, weight: Floats, totals: tuple[Floats, Floats]) -> Floats:
        """Return each test's statistic of `values`. `totals` are the sums of `weight`."""
        after, before = self.sums(values * weight)
        after /= np.maximum(totals[0], 1e-9)
        after[STEPS] -= before / np.maximum(totals[1], 1e-9)
        after[ROW] = values[self.stop - 1]
        return after


def weigh(criteria: Criteria, rows: Rows, first: int) -> Evidence:
    """Make every test at each of `rows` from `first` on; the earlier ones are their history."""
    signature, baseline = criteria.signature, criteria.baseline
    deviation = np.nan_to_num(signature.deviation(rows.values, baseline.anchor))
    sound = ~rows.suspended & ~rows.unlocked
    measured = rows.measured & signature.has_angle(np.isfinite(baseline.anchor))
    members = believed_pmus(sound & measured, criteria.trusted)
    learned = np.where(measured, against(deviation @ criteria.regression.gain.T, members), np.nan)
    in_model = np.isfinite(rows.rotation_rad + baseline.anchor_rotation_rad)
    model_members = believed_pmus(sound & in_model, criteria.trusted)
    model = against(rows.rotation_rad - baseline.anchor_rotation_rad, model_members)
    offset = np.where(np.isnan(learned), model, learned)
    known = np.isfinite(offset)
    share = np.minimum(rows.frames / max(baseline.frames, 1), 1)[:, None]
    weight = share * (known & ~rows.suspended & rows.calm[:, None])

    spans = _Spans(rows.opens_run, first)
    totals = spans.sums(weight)
    value = spans.contrast(np.nan_to_num(offset), weight, totals)
    calm = share * rows.calm[:, None]
    whitened = spans.contrast(deviation @ criteria.regression.whitening, calm, spans.sums(calm))
    leverage = np.einsum("trv,trv->tr", whitened, whitened)
    leverage[0] *= totals[1][0].any(axis=1)
    unlearned = criteria.long_run_variance * leverage[:, :, None]
    unlearned = unlearned + rows.gap_variance[first:] * (1 + leverage[:, :, None] * SPANS[2])
    unlearned[LEVELS] += baseline.anchor_unlearned
    if criteria.drift.share.any():
        moved = spans.contrast(deviation[:, signature.magnitudes], calm, spans.sums(calm))
        per_magnitude = criteria.drift.share * criteria.drift.flows.per_magnitude
        unlearned += per_magnitude**2 * signature.magnitudes_apart(moved)
    if rows.gap_variance.any():
        unlearned[STEPS] += spans.sums(rows.gap_variance)[1] / BEFORE[:, None, None]
    errors = np.zeros((4, *value.shape[1:]))
    if in_model.any():
        plain = against(
            deviation
            @ signature.rotation_jacobian
            / np.maximum(signature.rotation_jacobian.sum(0), 1),
            members,
        )
        explained = spans.contrast(np.nan_to_num(wrap(plain - model)), weight, totals)
        apart = spans.contrast(np.nan_to_num(wrap(model - learned)), weight, totals)
        # The fit changes its prior as it must, so a sure row may meet an unsure anchor.
        slow = np.maximum.accumulate(rows.slow_variance * np.isfinite(rows.rotation_rad))
        slow = (slow + _mean_of(slow, model_members))[first:]
        model_variance = slow + (MODEL_ERROR * explained) ** 2
        white = criteria.likeliest[0] / WHITE_SHARE[0] * WHITE_SHARE[:, None] + LEAST_SIGMA_RAD**2
        spread = model_variance + unlearned + white[:, None]
        agree = apart**2 < _CONTRADICTION_SIGMAS**2 * spread
        # Where they contradict each other, it takes both to accuse a clock.
        # An open episode is ended by the model alone only if it leaves no doubt.
        acquits = (apart**2 > criteria.limit**2 * spread) & (4 * (value + apart) ** 2 < apart**2)
        milder = (np.abs(value + apart) < np.abs(value)) & (acquits | ~rows.suspended[first:])
        ours, theirs = baseline.error_scales
        best = ours * unlearned / (ours * unlearned + theirs * model_variance + 1e-30)
        share_of_model = np.isfinite(model[first:]) * np.where(agree, best, milder)
        # What the two have in common, an attack included, is independent of their difference.
        ours_apart, other = value[ROW] * apart[ROW], (value[ROW] + apart[ROW]) * apart[ROW]
        compared = agree[ROW] & np.isfinite(model[first:] + learned[first:])
        errors = np.where(compared, [-ours_apart, unlearned[ROW], other, model_variance[ROW]], 0)
        value += share_of_model * apart
        blended = (1 - share_of_model) ** 2 * unlearned + share_of_model**2 * model_variance
        unlearned = np.where(np.isnan(learned[first:]), model_variance, blended)
    members = np.where(members.any(axis=1, keepdims=True), members, model_members)
    margin = 1 + _YOUNG_EXCESS * np.exp(-baseline.noise.samples[ROW].max() / _YOUNG_SAMPLES)

    # Rows that are missing or short leave a mean noisier than the one that was learned.
    totals[0][ROW] = share[first:]
    scant = 1 / np.maximum(totals[0], 1e-9) - WHITE_SHARE[:, None, None]
    scant[STEPS] += 1 / np.maximum(totals[1], 1e-9)
    scant = np.maximum(scant, 0)
    scant[LEVELS] += baseline.anchor_noise
    # As in Student's distribution, rows far from the usual have larger errors besides.
    unusual = np.maximum(leverage / (2 * baseline.usual_leverage[:, None] + 1e-30), 1)
    variance = (
        criteria.bound[:, None] * unusual[:, :, None] + scant * criteria.bound[0] / WHITE_SHARE[0]
    )
    row = criteria.likeliest[ROW] + scant[ROW] * criteria.likeliest[0] / WHITE_SHARE[0]
    age_s = np.abs(rows.first_ns[first:, None] - baseline.anchor_ns) / NS
    stale = baseline.anchor_doubt + criteria.drift.variance(age_s)
    variance[LEVELS] += stale
    apart_s = (SPANS[STEPS] + BEFORE) / 2 * baseline.spacing_s
    flows = np.empty_like(variance)
    flows[STEPS] = criteria.drift.flow_variance(apart_s[:, None, None])
    flows[LEVELS] = criteria.drift.flow_variance(age_s)
    variance[STEPS] += flows[STEPS]
    row = row + stale
    # Clocks that stand in for the usual reference bring their own errors.
    usual = criteria.trusted if criteria.trusted.any() else np.ones_like(criteria.trusted)
    absent = (usual & ~members[first:]).sum(axis=1, keepdims=True) / usual.sum()
    if absent.any():
        variance += absent * _mean_of(variance, members[first:])
        row += absent * _mean_of(row, members[first:])
    usable = known[first:] & (totals[0] > 1e-9) & (weight[first:] > 0)
    usable[STEPS] &= totals[1] > 1e-9
    usable[ROW] = known[first:]
    return Evidence(
        deviation,
        offset,
        np.where(
            np.isfinite(model) & (rows.slow_variance <= criteria.likeliest[ROW]), model, offset
        ),
        against(
            rows.rotation_rad,
            believed_pmus(sound & np.isfinite(rows.rotation_rad), criteria.trusted),
        ),
        weight,
        members,
        first,
        np.where(usable, value, np.nan),
        variance + margin * unlearned + LEAST_SIGMA_RAD**2,
        criteria.bound[:, None] * unusual[:, :, None] + flows + LEAST_SIGMA_RAD**2,
        unlearned,
        np.sqrt(row + unlearned[ROW]),
        leverage,
        errors,
    )


def _mean_of(values: Floats, members: Bools) -> Floats:
    count = np.maximum(members.sum(axis=-1, keepdims=True), 1)
    return np.asarray((values * members).sum(axis=-1, keepdims=True) / count)
