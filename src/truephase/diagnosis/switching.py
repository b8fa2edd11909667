"""Try the model's switches, to explain a window that nothing else does."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from truephase.diagnosis.assumptions import EACH_SWITCH
from truephase.errors import InputError
from truephase.estimation.configurations import Configurations
from truephase.grid.network import Branch, Network
from truephase.grid.topology import bus_tree

Switches = tuple[tuple[str, bool], ...]

_SWITCH_OHMS = 5e-3  # OpenDSS gives a line with switch=yes 1.4 milliohm.
_SWITCH_NAME = re.compile(r"(?:^|[._-])(?:sw|tie)")
_TRIED_NODES = 12_000  # Each trial loads the feeder again, so a large one gets fewer of them.
_LEAST_TRIALS = 4  # One tie, and three switches of its loop.


def _is_open(branch: Branch) -> bool:
    half = branch.nodes.shape[1]
    return bool(np.abs(branch.admittance[:half, half:]).max() < 1e-9)


def _is_switch(branch: Branch) -> bool:
    short = np.abs(branch.admittance).max() > 1 / _SWITCH_OHMS
    return branch.kind == "line" and bool(short or _SWITCH_NAME.search(branch.name.lower()))


def switching_text(switches: Switches, network: Network) -> str:
    """Such as "Line.sw7 closed, Line.sw5 open"."""
    index = network.branch_index
    return ", ".join(
        f"{network.branches[index[name]].name if name in index else name.capitalize()} "
        f"{'closed' if closed else 'open'}"
        for name, closed in switches
    )


class SwitchSearch:
    """Operators close a tie, and then open another switch of the loop that it makes."""

    def __init__(self, configurations: Configurations) -> None:
        self.configurations, self.network = configurations, configurations.site.network

    @cached_property
    def _modelled(self) -> dict[str, bool]:
        """Whether each switch is closed in the model. A disabled line is an open switch."""
        network = self.network
        lines = {b.name.lower(): b for b in network.branches if b.kind == "line"}
        disabled = sorted(n for n in network.switchable - lines.keys() if n.startswith("line."))
        return dict.fromkeys(disabled, False) | {
            name: not _is_open(line)
            for name, line in lines.items()
            if _is_open(line) or _is_switch(line)
        }

    def best(
        self,
        reported: dict[str, bool],
        score: Callable[[Switches], float],
        to_beat: float,
        gross: bool,
    ) -> Switches:
        """Return the operations with the least `score` and penalty, or none if over `to_beat`.

        Opening a switch alone sheds load, which wrong loads mimic; it takes a `gross` misfit.
        """
        best: Switches = ()
        most = max(_TRIED_NODES // len(self.network.node_names), _LEAST_TRIALS)
        for _, switches in zip(range(most), self._candidates(reported, gross), strict=False):
            try:
                value = score(switches) + EACH_SWITCH * len(switches)
            except (InputError, np.linalg.LinAlgError):  # OpenDSS cannot solve that feeder.
                continue
            if value < to_beat:
                best, to_beat = switches, value
        return best

    def _candidates(self, reported: dict[str, bool], gross: bool) -> Iterator[Switches]:
        now = self._modelled | reported
        for tie in (name for name, closed in now.items() if not closed):
            yield ((tie, True),)
            for name in self._loop(reported, tie):
                if now.get(name):
                    yield (tie, True), (name, False)
        yield from (((name, False),) for name, closed in now.items() if closed and gross)

    def _loop(self, reported: dict[str, bool], tie: str) -> list[str]:
        """Return the branches between the tie's ends, while it is open."""
        try:
            tied = self.configurations.estimator(reported | {tie: True}).site.network
        except InputError:
            return []
        network = self.configurations.estimator(reported).site.network
        tree, paths = bus_tree(network), []
        for node in tied.branches[tied.branch_index[tie]].nodes[:, 0]:
            bus, path = tied.node_bus[node], set[int]()
            while bus in tree.parent:
                path.update(tree.feeding[bus])
                bus = tree.parent[bus]
            paths.append(path)
        return [network.branches[index].name.lower() for index in sorted(paths[0] ^ paths[1])]
