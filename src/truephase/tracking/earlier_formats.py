"""Read what earlier releases stored of the tracker, as today's records."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from truephase.arrays import NS
from truephase.cycles.counter import Counter
from truephase.cycles.counting import Line
from truephase.events.episodes import Episode
from truephase.events.log import OpenEpisode
from truephase.stored import decoded
from truephase.tracking.pooling import Rows
from truephase.tracking.state import EPISODES, LEARNED, Learned, OpenEpisodes, table_of

_MOST_DIRECTIONS = 64  # Of the operating point. Each takes two rows.


def read_episodes(text: bytes | str) -> OpenEpisodes:
    [record] = json.loads(text)
    if "format" in record:
        return EPISODES.validate_python([record])[0]
    [found] = EPISODES.validate_python([{key: record.get(key) for key in ("channels", "health")}])
    for name, old in record["followers"].items():
        own = found.clocks[name] = open_episode(old["episode"], old["applied_rad"])
        own.is_steady, own.lull = old["was_steady"], old["lull_rows"]
        if old["line"]:
            found.counts[name] = Counter(0, own.episode.end_ns, Line(**old["line"]))
    found.clocks |= {name: open_episode(old, 0.0) for name, old in record["runs"].items()}
    return found


def open_episode(old: dict[str, Any], offset_rad: float) -> OpenEpisode:
    """Return an episode of format 1 or 2, whose clock was last off by `offset_rad`."""
    known = {key: old[key] for key in (field.name for field in fields(Episode)) if key in old}
    record = {"channels": (), "clocks": {"": {"episode": known, "offset_rad": offset_rad}}}
    return replace(EPISODES.validate_python([record])[0].clocks[""], windows=1, is_steady=True)


def read_learning(text: bytes | str) -> Learned:
    [record] = json.loads(text)
    if "format" in record:
        return LEARNED.validate_python([record])[0]
    return replace(read_baseline(record["memory"]["baseline"]), channels=tuple(record["channels"]))


def read_baseline(record: dict[str, Any]) -> Learned:
    """Return a calibration's baseline. Raises ValueError if it is damaged.

    Format 2 held the variables' mean with right clocks, and their scatter about it. Rows either
    side of the mean, along each principal axis, have the same mean and scatter, and so teach the
    same level and the same weights.
    """
    if "format" in record:
        return LEARNED.validate_python([record])[0]
    try:
        mean, scatter, at_ns = (decoded(record[key]) for key in ("anchor", "scatter", "anchor_ns"))
        windows, frames, spacing_s = (float(record[k]) for k in ("rows", "frames", "spacing_s"))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{error} is missing") from error
    if scatter.shape != (mean.size,) * 2 or not np.isfinite(scatter).all():
        raise ValueError("the scatter is not one of these variables")
    scale = np.sqrt(np.abs(scatter.diagonal())) + 1e-300
    sizes, axes = np.linalg.eigh(scatter / scale / scale[:, None])
    count = int(np.clip(windows // 2, 1, min(mean.size, _MOST_DIRECTIONS)))
    each = max(round(windows / (2 * count)), 1)
    spread = (scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0) / (2 * each))).T[-count:]
    values = mean + np.stack([spread, -spread], axis=1).reshape(2 * count, -1)
    length_ns = max(round(each * spacing_s * NS), 1)
    first_ns = int(at_ns.max()) - length_ns * np.arange(2 * count, 0, -1)
    rows = replace(
        Rows.at(first_ns, values, at_ns.size),
        last_ns=first_ns + length_ns - 1,
        middle_ns=first_ns + length_ns // 2,
        windows=np.full(2 * count, each),
        frames=np.full(2 * count, each * max(round(frames), 1)),
    )
    return Learned(table_of(rows if np.isfinite(mean).any() else rows[:0]))
