"""Estimate a whole recording at once, in hindsight.

The windows are pooled into a few hundred rows, however many there are. Rows are then cut wherever
the estimate shows that a finer look would pay, and the estimate is made again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from truephase._kernels import steps_within
from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Floats, Ints, wrap
from truephase.threads import mapped
from truephase.tracking import priors
from truephase.tracking.estimate import Changes, Estimate, Setup
from truephase.tracking.model import Noise
from truephase.tracking.pooling import Rows, runs_of
from truephase.tracking.restless import sawteeth_of, without_a_course
from truephase.tracking.sawteeth import Sawtooth, without_sawteeth
from truephase.tracking.scatter import noise_to_allow, window_noise
from truephase.tracking.witnesses.survey import Survey

_EVEN_ROWS = 200
"""Three for each weight of a feeder with six PMUs. The cost grows with the cube."""
_CUTS_A_ROUND = 48
_MODELLED_STEPS, _UNSURE_STEP_RAD = 8, STANDARD_LIMIT_RAD / 10
"""The feeder's model is asked about so many steps a round, where a clock's step has this sigma."""
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 7  # The noise has settled by the third.
_CHUNK_WINDOWS = 4096
_MOST_SHARED_VARIABLES = 1000  # With more, a chunk on each core takes too much memory.
_CUT_SIGMAS = 4.0  # A needless cut costs only a row.
_LEAST_SCATTER_WINDOWS, _TAILS = 8, 4.0
"""Loads move in steps, so the deviations in a row are allowed twice their own RMS as a sigma."""

Blocks = Callable[[], Iterable[Rows]]
"""Gives the recording's windows, from the first, each time that it is called."""


def smoothed(
    setup: Setup,
    vouched: Rows,
    known: Noise | None,
    blocks: Blocks,
    count: int,
    sawteeth: Sequence[Sawtooth] = (),
) -> Estimate:
    """Return the estimate from all `count` windows. `known` is a calibration's noise.

    If it shows even sawteeth, it is made again with those taken off.
    """
    starts = np.linspace(0, count, min(count, _EVEN_ROWS), endpoint=False).astype(int)
    chunks = np.arange(0, count, _CHUNK_WINDOWS)
    smooth = partial(without_sawteeth, sawteeth, setup.variables)
    cuts, noise, survey = _first_look(setup, runs_of(map(smooth, blocks()), chunks), count)
    noise = noise if known is None else replace(noise, scales=known.scales)
    changes: Changes = []
    estimate: Estimate | None = None
    borne_out = np.zeros((0, 0), bool)
    for done in range(1, _MOST_ROUNDS + 1):
        starts = np.union1d(starts, cuts)
        rows = Rows.joined([run.mean() for run in runs_of(map(smooth, blocks()), starts)])
        set_aside = rows.erratic
        if estimate is not None:
            before = np.searchsorted(estimate.rows.first_ns, rows.first_ns, side="right") - 1
            same = estimate.rows.first_ns[before] == rows.first_ns
            switched_rad = np.where(same, estimate.rows.switched_rad[before], rows.switched_rad)
            erratic = set_aside | borne_out[before]
            rows.modelled_rad[same] = estimate.rows.modelled_rad[before[same]]
            rows = replace(rows, switched_rad=switched_rad, erratic=erratic)
        estimate = None  # With thousands of PMUs, there is no room for two.
        estimate = Estimate(setup, vouched, rows, changes, noise, survey, sawteeth)
        if not sawteeth and (found := sawteeth_of(estimate, runs_of(blocks(), chunks))):
            return smoothed(setup, vouched, known, blocks, count, found)
        whole_rows = starts[np.unique(starts // _CHUNK_WINDOWS, return_index=True)[1]]
        windows = runs_of(blocks(), whole_rows)
        cuts, window, is_off = _closer_look(estimate, windows, starts, noise.frames)
        borne_out = _runs_with(estimate.rows.erratic, is_off | set_aside)
        if done > 1:  # The first round's rows are too coarse to follow any clock.
            borne_out |= without_a_course(estimate)
        is_settled = not cuts.size and (borne_out == estimate.rows.erratic).all()
        if (done >= _LEAST_ROUNDS or estimate.is_wide) and is_settled:
            break
        changes, noise = estimate.changes, replace(estimate.noise, window=window)
    assert estimate is not None
    return estimate


def _runs_with(erratic: Bools, is_off: Bools) -> Bools:
    """Keep each PMU's runs of `erratic` rows in which some row `is_off`.

    An early round's rows are too coarse for a sawtooth, so it may give up rows that are right.
    """
    run = np.cumsum(np.diff(erratic.T, prepend=False)).reshape(erratic.T.shape).T
    run = run * erratic.shape[1] + np.arange(erratic.shape[1])
    return np.asarray(erratic & np.isin(run, run[is_off & erratic]))


class _Best:
    """The few window numbers with the highest scores."""

    def __init__(self) -> None:
        self.places: Ints = np.zeros(0, int)
        self._scores: Floats = np.zeros(0)

    def add(self, places: Ints, scores: Floats) -> None:
        places, scores = np.append(self.places, places), np.append(self._scores, scores)
        best = np.argsort(-scores, kind="stable")[:_CUTS_A_ROUND]
        self.places, self._scores = places[best], scores[best]


def _first_look(setup: Setup, chunks: Iterable[Rows], total: int) -> tuple[Ints, Noise, Survey]:
    """Return where the angles jump, the flows switch or time has a gap; the raw noise; a survey."""
    variables, kinds = setup.variables, [_Best(), _Best(), _Best(), _Best()]
    surveyed, sample = Survey.places(total), []
    sums, frames, first = np.zeros((2, variables.pmus)), [], 0
    last: list[Rows] = []
    for chunk in chunks:
        mean_square, count = window_noise(setup, chunk, None)
        sums += [mean_square * count, count]
        frames.append(np.median(chunk.frames))
        rows, places = Rows.joined([*last, chunk]), first + np.arange(not last, len(chunk))
        jumps = np.abs(variables.by_pmu(wrap(np.diff(rows.values[:, variables.angles], axis=0))))
        scores = (
            np.fmax.reduce(jumps, axis=1) / (STANDARD_LIMIT_RAD / 2),
            1 + np.fmax.reduce(np.abs(rows.step[1:, :, 0]), axis=1),
            rows.move_rad[1:] / priors.SWITCHING_RAD,
            rows.edges[1:]
            * (2 + rows.switched_rad[1:] + np.diff(rows.erratic, axis=0).any(axis=1)),
        )
        for best, score in zip(kinds, scores, strict=True):
            best.add(places[score > 1], score[score > 1])
        sample.append(
            chunk[surveyed[(surveyed >= first) & (surveyed < first + len(chunk))] - first]
        )
        last, first = [chunk[-1:]], first + len(chunk)
    usual = float(np.median(frames))
    window = noise_to_allow(setup, sums[0] / np.maximum(sums[1], 1), sums[1], usual)
    cuts = np.concatenate([best.places for best in kinds])
    noise = Noise(window, np.ones((2, variables.pmus)), usual)
    return cuts, noise, Survey(variables, Rows.joined(sample))


def _closer_look(
    estimate: Estimate, chunks: Iterable[Rows], starts: Ints, frames: float
) -> tuple[Ints, Floats, Bools]:
    """Return where to cut the rows further, the noise that the weights leave, and rows by PMUs:
    whether it is erratic, with a window that is not plainly right.

    The estimate also learns the scatter within each row, which the rows' means cannot show.
    """
    setup, rows, best = estimate.setup, estimate.rows, _Best()
    sums, scatter = np.zeros((2, setup.variables.pmus)), estimate.scatter.copy()
    near_a_change = [change.row - side for change in estimate.course.changes for side in (0, 1)]
    share_out = mapped if len(setup.variables) <= _MOST_SHARED_VARIABLES else map
    is_off = np.zeros(rows.erratic.shape, bool)
    looks = share_out(partial(_look_at, estimate), chunks)
    for noise, (own, place, score, own_scatter), cells in looks:
        sums += noise
        is_off[cells], scatter[own] = True, own_scatter
        is_plain = score > (_CUT_SIGMAS - np.isin(own, near_a_change)) ** 2
        best.add((starts[own] + place)[is_plain], score[is_plain])
    estimate.scatter = scatter
    # A ramp's corner is placed by quartering the rows beside it, while that could still matter.
    rate = np.abs(estimate.course.at(rows.middle_ns)[1]) * ~rows.erratic
    for clock, change in estimate.course.changes:
        beside = np.arange(max(change - 1, 0), change + 1)
        blur_rad = (
            rate[beside][:, estimate.model.tree.members[clock]].max()
            * (rows.last_ns - rows.first_ns)[beside]
            / NS
        )
        beside = beside[(rows.windows[beside] > 1) & (blur_rad > priors.CLOCK_TOLERANCE_RAD)]
        quarters = np.unique(starts[beside] + rows.windows[beside] * np.c_[1:4] // 4)
        best.add(quarters, np.full(quarters.size, _CUT_SIGMAS**2))
    window = noise_to_allow(setup, sums[0] / np.maximum(sums[1], 1), sums[1], frames)
    return np.append(best.places, _beside_modelled_steps(estimate, starts)), window, is_off


def _look_at(
    estimate: Estimate, chunk: Rows
) -> tuple[Floats, tuple[Ints, Ints, Floats, Floats], tuple[Ints, Ints]]:
    """Return the sums of the noise in some whole rows, each row's step and scatter, and the rows
    and PMUs of the erratic windows that are not plainly right."""
    rows = estimate.rows
    row = np.searchsorted(rows.first_ns, chunk.first_ns, side="right") - 1
    chunk = replace(chunk, erratic=chunk.erratic | rows.erratic[row])
    smooth = without_sawteeth(estimate.sawteeth, estimate.setup.variables, chunk)
    mean_square, count = window_noise(estimate.setup, smooth, estimate)
    judged = estimate.judge(chunk, bound=False)
    deviation = np.where(chunk.erratic, np.nan, judged.deviation_rad)
    pooled, starts = np.unique(row, return_index=True)
    variances = judged.noise, judged.deviation_variance
    place, score, squares, known = steps_within(deviation, *variances, starts)
    scatter = np.where(known >= _LEAST_SCATTER_WINDOWS, _TAILS * squares, np.inf)
    least_rad = priors.CLOCK_TOLERANCE_RAD + estimate.setup.limit * np.sqrt(judged.noise)
    off, pmu = np.nonzero(chunk.erratic & ~(np.abs(judged.offset_rad) < least_rad))
    return np.array([mean_square * count, count]), (pooled, place, score, scatter), (row[off], pmu)


def _beside_modelled_steps(estimate: Estimate, starts: Ints) -> Ints:
    """Return cuts that leave one window on each side of the steps that the model could settle."""
    rows, sigma_rad = estimate.rows, estimate.step_sigma_rad
    unsure = 1 + np.flatnonzero((rows.is_modelled & (sigma_rad > _UNSURE_STEP_RAD))[1:])
    at = unsure[np.argsort(-sigma_rad[unsure], kind="stable")[:_MODELLED_STEPS]]
    before, after = at[rows.windows[at - 1] > 1], at[rows.windows[at] > 1]
    return np.append(starts[before] - 1, starts[after] + 1)
