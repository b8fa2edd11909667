"""The compiled kernels, whose source is in `kernels/`. NaN is a lost value throughout."""

from truephase.arrays import Bools, Floats, Ints

def row_median(values: Floats, /) -> Floats:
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
