"""Which clocks serve as the reference, and whose clock moved when some disagree."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats, wrap

JUMP_MARGIN = 3.0  # A jump counts as seen, or as absent, within this share of the step's size.


def believed_pmus(sound: Bools, trusted: Bools) -> Bools:
    """Return, for each row, the trusted PMUs that are `sound`, or failing those all that are."""
    best = sound & trusted
    return np.where(best.any(axis=-1, keepdims=True), best, sound)


def against(rotation_rad: Floats, members: Bools) -> Floats:
    """Return rows of rotations less the mean of their `members`'; NaN where there is none."""
    pivot = np.take_along_axis(rotation_rad, members.argmax(axis=-1)[..., None], axis=-1)
    relative = wrap(rotation_rad - pivot)
    count = members.sum(axis=-1, keepdims=True)
    mean = np.where(members, relative, 0).sum(axis=-1, keepdims=True) / np.maximum(count, 1)
    return np.where(count > 0, relative - mean, np.nan)


@dataclass(frozen=True, eq=False)
class Blame:
    moved: Bools
    believed: Bools
    by_own_jump: bool = False
    in_doubt: bool = False
    """Whether the data would as well have it that the others moved."""


def largest_group(change_rad: Floats, variance: Floats, among: Bools) -> tuple[Bools, bool]:
    """Return the largest group whose changes agree within root `variance`, and if it is a tie."""
    apart = wrap(change_rad - change_rad[:, None]) ** 2
    # Half the limit for each of two, so that no PMU agrees with both sides of a change.
    agree = (apart < (variance + variance[:, None]) / 8) & among & among[:, None]
    votes = agree.sum(axis=1)
    best = int(np.argmax(votes - 1e-3 * np.abs(np.nan_to_num(change_rad))))
    return agree[best], bool(((votes == votes[best]) & among & ~agree[best]).any())


def blame(
    change_rad: Floats,
    limit_rad: Floats,
    among: Bools,
    trusted: Bools,
    jump_rad: Floats | None = None,
    usual_jump_rad: float = 0.0,
    unlocked: Bools | None = None,
) -> Blame:
    """Say which PMUs moved, when some of those `among` have changed by more than their limit.

    The grid's phase is continuous, so a PMU whose own angles ran on did not move. Where no jump
    shows that, the trusted clocks are believed, or else the largest group that agrees.
    """
    beyond = among & (np.abs(change_rad) > limit_rad)
    change_rad = np.where(among, change_rad, 0)
    locked = among if unlocked is None or unlocked[among].all() else among & ~unlocked
    group, tied = largest_group(change_rad, limit_rad**2, locked)
    believed, by_own_jump = group, False
    if (among & trusted).any():
        believed = group & trusted if (group & trusted).any() else among & trusted
        tied = tied and bool((among & trusted & ~believed).any())
    size = float(np.abs(wrap(change_rad - change_rad[believed.argmax()]))[among].max())
    if jump_rad is not None and size > 2 * JUMP_MARGIN * usual_jump_rad:
        still = among & (np.abs(jump_rad) < size / JUMP_MARGIN)
        if still.any():
            mismatch = np.abs(wrap(against(change_rad, still) - jump_rad))[among]
            if (mismatch[np.isfinite(mismatch)] < size / JUMP_MARGIN).all():
                kept = believed & still
                believed, by_own_jump, tied = (kept if kept.any() else still), True, False
    relative = against(change_rad, believed)
    limit = np.maximum(limit_rad, limit_rad[among & ~believed].min(initial=np.inf))
    moved = among & ~believed & (np.abs(relative) > limit)
    if not moved.any():  # A marginal change: the test that found it stands.
        moved = beyond & ~believed
    return Blame(moved, believed, by_own_jump, bool(tied))
