"""What a reload may change, and what it has changed."""

from collections.abc import Iterator, Sequence

from pydantic import BaseModel

from truephase.errors import InputError, listed
from truephase.live.options import Options
from truephase.measurements.site import Site

_NEED_A_RESTART = ("name", "publish", "id_code", "out", "wait_s", "window_s")


def check_reloadable(old: Options, new: Options) -> None:
    """Raises InputError, naming the keys, if the change needs a restart."""

    def of_feeders(options: Options, key: str) -> list[object]:
        values = [getattr(feeder, key) for feeder in options.feeder]
        return [value is None for value in values] if key == "site" else values

    changed = ["http"] * (new.http != old.http) + [
        key for key in (*_NEED_A_RESTART, "site") if of_feeders(old, key) != of_feeders(new, key)
    ]
    if changed:
        raise InputError(f"{', '.join(changed)}: changed. Restart the monitor for that.")


def changes_between(
    old: Options, new: Options, old_sites: Sequence[Site], new_sites: Sequence[Site | None]
) -> list[str]:
    """Name the keys that differ. Their values are left out, since some are secret."""
    changes = _keys(old, new, "feeder")
    for was, now, *sites in zip(old.feeder, new.feeder, old_sites, new_sites, strict=True):
        own = _keys(was, now)
        if sites[0] is not None and sites[1] is not None:
            own += _of_sites(sites[0], sites[1])
        changes += [f"{now.name}: " * (len(new.feeder) > 1) + text for text in own]
    return changes


def _keys(old: BaseModel, new: BaseModel, *but: str) -> list[str]:
    return [key for key, value in new if key not in but and getattr(old, key) != value]


def _of_sites(old: Site, new: Site) -> Iterator[str]:
    yield from _keys(old.spec, new.spec, "pmu")
    was, now = ({pmu.name: pmu for pmu in site.spec.pmu} for site in (old, new))
    if added := [name for name in now if name not in was]:
        yield f"{listed(added)} added"
    if removed := [name for name in was if name not in now]:
        yield f"{listed(removed)} removed"
    for name in (name for name in now if name in was):
        if keys := _keys(was[name], now[name]):
            yield f"{', '.join(keys)} of {name}"
