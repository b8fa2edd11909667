"""An operator's overrides: what a person knows of a PMU, and its data cannot show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal, get_args

import numpy as np

from truephase.arrays import Bools, Ints, iso_time

Action = Literal["accept", "maintenance", "stop-repair", "resume-repair"]
ACTIONS: tuple[Action, ...] = get_args(Action)
OF_ONE_PMU: tuple[Action, ...] = ("accept", "maintenance")
FOR_EVER = 2**63 - 1


@dataclass(frozen=True)
class Override:
    """It holds for the frames whose stamps are from `start_ns` up to, and not at, `end_ns`."""

    action: Action
    pmu: str
    """Empty for all of them."""
    start_ns: int = 0
    until_ns: int = FOR_EVER
    note: str = ""
    id: str = ""
    written_ns: int = 0
    """When it was given, by the host's clock."""
    undone_ns: int = FOR_EVER

    @property
    def end_ns(self) -> int:
        return min(self.until_ns, self.undone_ns)

    @property
    def text(self) -> str:
        """What it does, as a sentence."""
        whose = f"{self.pmu}'s" if self.pmu else "Every PMU's"
        said = {
            "accept": f"{whose} angles are accepted as right",
            "maintenance": f"{self.pmu} is in maintenance",
            "stop-repair": f"{whose} repair is stopped",
            "resume-repair": f"{whose} repair is resumed",
        }[self.action]
        for word, time_ns in (("from", self.start_ns), ("until", self.end_ns)):
            if 1 < time_ns < FOR_EVER:  # A monitor that has had no frame starts one at 1 ns.
                said += f" {word} {iso_time(time_ns)[:19].replace('T', ' ')} UTC"
        return f"{said}."

    def holds_at(self, time_ns: int) -> bool:
        return self.start_ns <= time_ns < self.end_ns


@dataclass(frozen=True, eq=False)
class InForce:
    """What the overrides say of each PMU at one time."""

    accepted_ns: Ints
    """From when its angles were last accepted as right, or 0."""
    in_maintenance: Bools
    is_stopped: Bools
    """Whether its repair is."""

    @property
    def is_left_alone(self) -> Bools:
        return np.asarray(self.in_maintenance | self.is_stopped)

    @cached_property
    def overruled_before_ns(self) -> Ints:
        """Whatever was found against the PMU before this time no longer stands."""
        return np.where(self.in_maintenance, FOR_EVER, self.accepted_ns)


class Overrides:
    """Those of one site's PMUs. Of a stop and a resumption that both hold, the later counts."""

    def __init__(self, pmu_names: Sequence[str], given: Sequence[Override] = ()) -> None:
        self._place = {name: pmu for pmu, name in enumerate(pmu_names)}
        known = (own for own in given if not own.pmu or own.pmu in self._place)
        self.given = sorted(known, key=lambda own: (own.start_ns, own.written_ns))
        times = {time_ns for own in self.given for time_ns in (own.start_ns, own.end_ns)}
        self._edges_ns = np.array(sorted(times), np.int64)
        self._latest: tuple[int, InForce] | None = None

    def __bool__(self) -> bool:
        return bool(self.given)

    def at(self, time_ns: int) -> InForce:
        period = int(self._edges_ns.searchsorted(time_ns, side="right"))
        if self._latest is None or self._latest[0] != period:
            count = len(self._place)
            found = InForce(np.zeros(count, np.int64), *np.zeros((2, count), bool))
            for own in (own for own in self.given if own.holds_at(time_ns)):
                pmus = self._place.get(own.pmu, slice(None))
                if own.action == "accept":
                    found.accepted_ns[pmus] = own.start_ns
                elif own.action == "maintenance":
                    found.in_maintenance[pmus] = True
                else:
                    found.is_stopped[pmus] = own.action == "stop-repair"
            self._latest = period, found
        return self._latest[1]

    def spans(self, time_ns: Ints) -> Iterator[tuple[slice, InForce]]:
        """Cut rising times into runs within which nothing changes."""
        cuts = {0, len(time_ns), *(time_ns.searchsorted(self._edges_ns).tolist() if self else ())}
        for start, stop in pairwise(sorted(cuts)):
            yield slice(start, stop), self.at(int(time_ns[start]))

    def repaired_parts(self, pmu: int, first_ns: int, last_ns: int) -> Iterator[tuple[int, int]]:
        """Yield the first and last time of each part of a span in which a PMU may be repaired."""
        inside = self._edges_ns[(self._edges_ns > first_ns) & (self._edges_ns <= last_ns)]
        for start_ns, stop_ns in pairwise([first_ns, *inside.tolist(), last_ns + 1]):
            if not self.at(start_ns).is_left_alone[pmu]:
                yield start_ns, stop_ns - 1
