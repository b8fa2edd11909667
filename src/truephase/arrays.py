"""Array aliases and the few array operations that every layer uses."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from truephase import _kernels

# Precision is left open: long runs of frames are kept in single precision.
Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any
"""A SciPy sparse array, for which there are no type stubs."""
Scalar = TypeVar("Scalar", bound=np.generic)

NS = 1_000_000_000
"""Nanoseconds in a second. Times are int64 nanoseconds since 1970 in UTC."""
STANDARD_LIMIT_RAD = 0.01
"""The angle that alone makes the 1% total vector error which IEEE C37.118.1 allows."""
_CACHED_NUMBERS = 1 << 15
_OWNERS_A_PRODUCT = 16  # Up to about this many, a product with ones is the quickest way to sum.


class ByRow:
    """The base of a dataclass whose fields are all arrays with one entry for each row."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: int | slice | Ints | Bools) -> Self:
        return type(self)(*[values[rows] for values in vars(self).values()])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put the rows of several end to end."""
        return cls(*map(np.concatenate, zip(*(vars(own).values() for own in parts), strict=True)))


def wrap(angle_rad: Floats | float) -> Floats:
    """Bring angles into (-pi, pi]."""
    turns = np.ceil((angle_rad - np.pi) / (2 * np.pi))
    return np.asarray(angle_rad - 2 * np.pi * turns)


def unit(angle_rad: Floats) -> Complexes:
    """Return exp(j angle) in the angles' own precision."""
    out = np.empty(angle_rad.shape, np.result_type(angle_rad.dtype, np.complex64))
    out.real = np.cos(angle_rad)
    out.imag = np.sin(angle_rad)
    return out


def squared(values: Complexes) -> Floats:
    """Return the squared magnitudes."""
    out: Floats = np.abs(values)
    out *= out
    return out


def as_real(values: Complexes) -> Floats:
    """View the last axis as real and imaginary parts in turn."""
    return np.ascontiguousarray(values).view(values.real.dtype)


def as_complex(values: Floats) -> Complexes:
    """Undo `as_real`."""
    return np.ascontiguousarray(values).view(np.result_type(values.dtype, np.complex64))


def paired(index: Ints) -> Ints:
    """Return where the complex entries `index` lie after `as_real`."""
    return np.stack([2 * index, 2 * index + 1], axis=-1).ravel()


def as_run(rows: Ints) -> Ints | slice:
    """Return rising rows as a slice if they have no gap, since that copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == rows.size else rows


def equal_rows(table: NDArray[Any]) -> Iterator[Ints]:
    """Yield the indices of each set of identical rows."""
    if not len(table):
        return
    if len(table) == 1 or (table == table[0]).all():
        yield np.arange(len(table))
        return
    rows = np.ascontiguousarray(table)
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    label = np.unique(keys, return_inverse=True)[1]
    order = np.argsort(label, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(label[order])) + 1)


class RunSums:
    """Sums each run of columns that have one `owner`, at a cost in step with the columns."""

    def __init__(self, owner: Ints, count: int) -> None:
        """`owner` must not fall. An owner with no columns gets zero."""
        self._blocks = []
        for first in range(0, count, _OWNERS_A_PRODUCT):
            owners = np.arange(first, min(first + _OWNERS_A_PRODUCT, count))
            columns = slice(*np.searchsorted(owner, [first, owners[-1] + 1]))
            self._blocks.append((columns, (owner[columns, None] == owners).astype(np.float32)))

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values must be finite. Marks are counted."""
        parts = [values[..., columns] @ ones for columns, ones in self._blocks] or [values]
        return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1))


def group_quantile(values: Floats | Ints, group: Ints, count: int, share: float) -> Floats:
    """Return the value that lies `share` of the way up each of `count` groups; NaN if empty."""
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    sizes = np.bincount(group, minlength=count)
    places = np.cumsum(sizes) - sizes + (share * (sizes - 1)).astype(int)
    return ordered[np.where(sizes > 0, places, -1)]


def merge_rows(values: Floats, starts: Ints) -> tuple[Floats, Bools]:
    """Join runs of rows. Where they disagree the value is lost, and the run is marked."""
    if len(starts) == len(values):
        return values, np.zeros(len(values), bool)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    clash = high > low
    low[clash] = np.nan
    return low, np.asarray(clash.any(axis=1))


def cached_slices(count: int, width: int, *, least: int) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into runs that fit the processor's cache."""
    size = max(_CACHED_NUMBERS // max(width, 1), least)
    return (slice(start, start + size) for start in range(0, count, size))


def robust_sigma(values: Floats) -> float:
    """Estimate a standard deviation from the median absolute deviation, ignoring NaN."""
    values = values[np.isfinite(values)]
    if not values.size:
        return float("nan")
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def iso_time(time_ns: int) -> str:
    """Write a time as ISO 8601 in UTC, to the microsecond."""
    return f"{np.datetime64((int(time_ns) + 500) // 1000, 'us')}Z"


def microseconds(angle_rad: Any, frequency_hz: float) -> Any:
    """Return the clock offset that turns phasors of this frequency by `angle_rad`."""
    return angle_rad * 1e6 / (2 * np.pi * frequency_hz)


def row_median(values: Floats | Ints) -> Floats:
    """Return the median of each row's known values, or NaN. It is far quicker than `nanmedian`."""
    rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    median = _kernels.row_median(rows).reshape(values.shape[:-1])
    return median.astype(np.float32) if values.dtype == np.float32 else median


def last_known(values: NDArray[Scalar]) -> NDArray[Scalar]:
    """Replace each NaN with the last value above it in its column, if there is one."""
    rows = np.maximum.accumulate(np.arange(len(values))[:, None] * np.isfinite(values), axis=0)
    return np.take_along_axis(values, rows, axis=0)


def by_name(
    values: NDArray[Scalar],
    names: Sequence[Hashable],
    wanted: Sequence[Hashable],
    fill: Any,
    axis: int = -1,
) -> NDArray[Scalar]:
    """Return `values`, which have `names` along an axis, for the `wanted` names; or `fill`."""
    place = {name: index for index, name in enumerate(names)}
    found = np.array([place.get(name, -1) for name in wanted], int)
    shape = list(values.shape)
    shape[axis] = found.size
    taken = np.full(shape, fill, values.dtype)
    known = found >= 0
    np.moveaxis(taken, axis, 0)[known] = np.moveaxis(values, axis, 0)[found[known]]
    return taken
