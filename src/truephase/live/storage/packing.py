"""A run of windows as a few bytes for each PMU in each.

Every number is rounded to an integer, and is stored as its change from the window before. Those
changes are small, so once their bytes are sorted by significance, zlib takes out all the zeros.
"""

import zlib

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.tracking.outputs import Offsets

_TICKS_A_RADIAN = 1e7  # A tick is 0.3 ns at 60 Hz: a 200th of the noise of the quietest PMUs.
_HALF_TURN = int(np.pi * _TICKS_A_RADIAN)
_MOST_TICKS = 9e18
_DROPPED_BITS = 13  # Of a float32's 23. A sigma or a bound keeps ten, and is rounded up by 0.1%.
_NO_OFFSET, _NO_TOTAL = 8, 16  # Flags beside the verdict.


def packed(offsets: Offsets) -> bytes:
    """Return the bytes. Packing what `unpacked` gave changes nothing further."""
    offset, total = (
        np.rint(np.nan_to_num(own) * _TICKS_A_RADIAN).clip(-most, most).astype(np.int64)
        for own, most in ((offsets.offset_rad, _HALF_TURN), (offsets.total_rad, _MOST_TICKS))
    )
    flags = _NO_OFFSET * np.isnan(offsets.offset_rad) + _NO_TOTAL * np.isnan(offsets.total_rad)
    cycles = (total - offset) * (flags == 0) + total * (flags == _NO_OFFSET)
    sizes = map(_coarse, (offsets.sigma_rad, offsets.bound_rad))
    table = np.column_stack([offsets.time_ns, offset, cycles, flags + offsets.verdict, *sizes])
    change = table.astype(np.int64).T
    change[:, 1:] -= change[:, :-1].copy()
    folded = np.ascontiguousarray(change << 1 ^ change >> 63, "<i8")  # Signs go in the last bit.
    return zlib.compress(folded.view(np.uint8).reshape(-1, 8).T.tobytes(), 4)


def unpacked(content: bytes, windows: int) -> Offsets:
    planes = np.frombuffer(zlib.decompress(content), np.uint8).reshape(8, -1)
    folded = np.ascontiguousarray(planes.T).view("<u8").reshape(-1, windows)
    table = np.cumsum((folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64), axis=1).T
    offset, cycles, flags, sigma, bound = np.split(table[:, 1:], 5, axis=1)
    return Offsets(
        table[:, 0],
        np.where(flags & _NO_OFFSET, np.nan, offset / _TICKS_A_RADIAN),
        _fine(sigma),
        (flags % _NO_OFFSET).astype(np.int8),
        np.where(flags & _NO_TOTAL, np.nan, (offset + cycles) / _TICKS_A_RADIAN),
        _fine(bound),
    )


def _coarse(sizes: Floats) -> Ints:
    bits = np.abs(sizes).astype(np.float32).view(np.int32).astype(np.int64)
    return np.asarray(bits + (1 << _DROPPED_BITS) - 1 >> _DROPPED_BITS)


def _fine(coarse: Ints) -> Floats:
    return (coarse << _DROPPED_BITS).astype(np.int32).view(np.float32).astype(float)
