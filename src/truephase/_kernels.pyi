"""The compiled kernels, whose source is in `kernels/`. NaN is a lost value throughout."""

from collections.abc import Sequence
from typing import Any

from truephase.arrays import Bools, Complexes, Floats, Ints

def row_median(values: Floats | Ints, /) -> Floats:
    """Return the median of each row's finite values."""

def median_of_the_others(values: Floats, /) -> Floats:
    """Return, for each value, the median of the other finite ones in its row."""

def interpolated_mean(values: Floats, weight: Floats, time: Floats, least: float, /) -> Floats:
    """Return each column's mean, with lost values interpolated in time.

    The weights add up to 1. A column whose known values weigh under `least` gives NaN.
    """

def split_variables(
    values: Floats,
    origin: Floats,
    pmus: int,
    angle_pmu: Ints,
    used: Ints,
    scale: Floats,
    centre: Floats,
    /,
) -> tuple[Floats, Floats, Bools]:
    """Return each PMU's mean angle from the `origin`; x; and which rows of x lack nothing.

    The first variables are angles, each of a PMU. x is the `used` variables from the origin, with
    each angle less its PMU's mean, times `scale`, less `centre`.
    """

def from_the_believed(
    left_rad: Floats, usable: Bools, doubted: Bools, trusted: Bools, /
) -> tuple[Floats, Bools]:
    """Return each angle from the median of the believed ones in its row, and which those are.

    They are the usable ones that are trusted and not doubted; or else not doubted; or else all.
    """

def shape_information(precision: Floats, time: Floats, edges: Floats, corners: Ints, /) -> Floats:
    """Return s'Qs for each shape s that leaves 0, reaches 1 and is back at 0 at three `edges`.

    Each row's `time` lies between its edge and the next. The last edge stands for never.
    """

def steps_within(
    deviation: Floats, noise: Floats, variance: Floats, starts: Ints, /
) -> tuple[Ints, Floats, Floats, Floats]:
    """Return, for each run of windows, where any column's mean changes most plainly.

    Then come the squared sigmas of that change, and each column's mean square and count. What
    `variance` has beyond the `noise` does not average away, as far as the windows bear it out.
    """

def frame_turns(
    phasors: Complexes,
    starts: Ints,
    trusted: Bools,
    pmu: Ints,
    is_voltage: Bools,
    typical: Floats,
    healthy_pu: float,
    weak_vote: float,
    /,
) -> tuple[Complexes, Ints, Bools, Complexes, Floats]:
    """Return each PMU's turn in each frame, or zero; and each window's anchor.

    Then come, windows by channels: whether it is a healthy voltage; its sum with the turns taken
    off, over the frames that the anchor has; and the count of those.
    """

def turn_deviations(
    relative: Complexes, starts: Ints, elapsed_s: Floats, /
) -> tuple[Floats, Complexes, Floats]:
    """Return each turn's angle from its window's mean, or zero; those means; and eight sums.

    The sums are `windows._Sums`, in its order.
    """

def far_values(
    phasors: Complexes, turn: Complexes, floor_squared: Floats, limit: Floats, /
) -> Bools:
    """Mark the values that differ from the next, once each frame's `turn` is taken off.

    The squared change must pass `limit` times the squared size and floor. The last two frames get
    no marks.
    """

def phase_integral(
    time_s: Floats, angle_rad: Floats, longest_bridge_s: float, /
) -> tuple[Floats, Floats, Floats]:
    """Unwrap the angles of the last of these times, and resample them evenly.

    Return their running integral and the count of gaps so far, both at the edges between samples;
    and the first edge's time, the step, and the frames' period.
    """

def phase_means(
    integral: Floats, gaps: Floats, timing: Floats, first_s: Floats, last_s: Floats, /
) -> Floats:
    """Return the mean of the frames from each first time to each last; NaN across a gap."""

def sign_tests(
    angles_rad: Floats, advance_rad: Floats, pivot: int, /
) -> tuple[Floats, Floats, Floats, Floats]:
    """Test whether each column's moves from the pivot follow those of one cycle's advance.

    Return those two kinds of moves; how far both signs were ever rejected, counting from the first
    row; and each sign's best score, counting back from the last. Scores are in sigmas: whatever
    the noise, no term of their sums exceeds its cycle's move.
    """

def count_tests(
    apart_rad: Floats,
    nuisance: Floats,
    memories: Floats,
    outlier_medians: float,
    least_rad: float,
    /,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Fit the nuisance to each candidate row of `apart_rad`, for each memory of the noise.

    Return the best candidate; how many steps were no outliers; the least and the second least sum
    of squares over those; and the RMS that the best leaves with the outliers in.
    """

def count_marks(text: bytes, delimiter: int, /) -> Ints:
    """Count lines, delimiters, quotes, lines that begin with a letter, and bytes that are odd.

    Those are the bytes beyond ASCII, NUL, DOS's end of file, and a return with no line feed.
    """

def split_cells(
    text: bytes, delimiter: int, rows: int, width: int, columns: Sequence[int], /
) -> tuple[Ints, Ints, Bools]:
    """Return the offsets and the bytes of some columns of lines that have no quotes.

    They are void unless the last result is true, as it is if every line has the `width`.
    """

def plain_numbers(offsets: Ints, text: Ints, decimal_mark: int, /) -> tuple[Floats, Bools]:
    """Read cells, and tell whether each was empty or had only a minus, 15 digits and a mark."""

def short_decimals(values: Floats, /) -> tuple[Ints, Ints, Bools]:
    """Write numbers as cells, and tell whether 9 decimals and 15 digits held each exactly."""

def solve(*factor_and_given: Any) -> Floats:
    """Return a row of solutions for each column of the last argument, by `Factor.parts`."""

def chord_step(*factor_and_legs: Any) -> None:
    """Take one step of the chord method, in place, for each row of the last three arguments.

    They are the legs' currents at the standing voltages, the changes of those currents, and the
    changes of the node voltages. Before them come `Factor.parts`; each leg's two nodes, inverse
    voltage and standing current; and the relative change of voltage that is taken as wild.
    """

def link_readings(
    points: int, point_of: Ints, device: Ints, phase: Ints, time_ns: Ints, power_va: Complexes, /
) -> tuple[Ints, Ints, Bools]:
    """Return each reading's neighbours at its meter point, and each point's first reading; or -1.

    Last comes whether every device and phase exists, and whether each point's are in time order.
    """

def epochs_of(
    times_ns: Ints, lengths_ns: Ints, asked_ns: Ints, last_ns: Ints, /
) -> tuple[Ints, Bools]:
    """Return each window's epoch, and whether it opens one.

    One opens when a reading's time, or the start of its interval, is passed; or its age doubles.
    """

def load_beliefs(
    time_ns: Ints,
    power_va: Complexes,
    links: Ints,
    place: Ints,
    table: Floats,
    figures: Floats,
    doubted: Bools,
    has_intervals: bool,
    asked_ns: Ints,
    last_ns: Ints,
    /,
) -> tuple[Complexes, Floats, Floats, Bools, Floats]:
    """Return the fields of `LoadBeliefs`. Each point's `place` among its readings is moved."""

def first_rotations(
    phasors: Complexes, gain: Complexes, matched: Complexes, pmus: int, pmu: Ints, /
) -> tuple[Floats, Complexes]:
    """Return the angle of each PMU's sum of phasors times `gain` times `matched`.

    Also return the phasors times `gain`, turned back by that angle.
    """

def residuals(
    turned: Complexes,
    expected: Complexes,
    rows: Ints,
    epoch: Ints,
    further_rad: Floats,
    pmu: Ints,
    /,
) -> Floats:
    """Turn some `rows` back further, and take off what their epochs expect; by real channels."""

def are_near(phasors: Complexes, rows: Ints, centre: Complexes, reach: Floats, /) -> Bools:
    """Tell in which of the `rows` no squared distance from the `centre` passes its `reach`."""

def are_close_in_sum(
    shifts: Complexes, residual: Floats, epoch: Ints, weights: Floats, limits: Floats, /
) -> Bools:
    """Tell in which rows no weighted sum of |residual + its epoch's shift| passes its limit."""

def shape_jumps(phasors: Complexes, lead: Ints, last: Complexes, /) -> Bools:
    """Mark the rows in which a phasor, against its `lead`, differs by half from the row before.

    `last` holds those products of the row before the first, and is left with the last row's.
    """

def finish_states(
    states: Complexes, centre: Complexes, of_epochs: Complexes, epoch: Ints, clock_rad: Floats, /
) -> None:
    """Add the `centre` and its epoch's change to each row, and turn it, in place."""

def blocks_times(mean: Floats, skew: Complexes, rows: Floats, /) -> Floats:
    """Map each phasor z of rows of real channels to mean z + skew conj(z)."""

def blocks_power(
    mean: Floats, skew: Complexes, exponent: float, least: Floats, /
) -> tuple[Floats, Complexes]:
    """Raise each such map to a power. Eigenvalues up to `least` become zero."""

def largest_pairs(values: Floats, /) -> Floats:
    """Return each row's largest sum of the squares of a pair of columns."""

def channel_changes(
    phasors: Complexes,
    counts: Floats,
    last: Complexes,
    level: Floats,
    pmu: Ints,
    is_voltage: Bools,
    share: Floats,
    least: Floats,
    same_sizes: float,
    no_volts: float,
    /,
) -> tuple[Floats, Bools, Bools, Bools, Complexes]:
    """Compare each window with the phasors that were seen last, less the grid's turn since.

    Return each channel's size, or `no_volts` if its PMU was live and is out; whether it is new, or
    changed by a `share` of its size or of `least`; whether moved wires could do that; which rows
    have a voltage that is out or changed; and the new `last`.
    """

def latest_levels(
    size: Floats, sudden: Bools, level: Floats, changed_row: Ints, first_row: int, /
) -> tuple[Floats, Ints]:
    """Bring each channel's last size, and the number of its last sudden row, up to date."""

def largest_of_runs(values: Floats, owner: Ints, /) -> Floats:
    """Replace each value with the largest of its row's neighbours that have the same `owner`."""
