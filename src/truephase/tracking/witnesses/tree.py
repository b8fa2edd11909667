"""Who is whose witness: the PMUs as the leaves of a tree.

Each inner node is a place in the grid, with a phase that no PMU measures. A node's phase is its
parent's and a little more, so PMUs that part late in the tree are each other's best witnesses. A
feeder is one root with all its PMUs on it. Each synchronous area has a root of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from truephase._kernels import median_of_the_others
from truephase.arrays import Bools, Floats, Ints, Sparse, row_median

_DISTINCT = 0.7
"""A place is kept only if its PMUs are nearer to each other than this share of the distances in the
place that holds it. Distances from a minute of data are no better known."""


@dataclass(frozen=True, eq=False)
class Tree:
    """The PMUs are the first nodes, and every node comes before its parent."""

    parent: Ints
    """-1 for a root."""
    pmus: int
    shared: Ints
    """For each PMU, the node of the PMUs whose clock it may share, or -1."""
    wider: Ints
    """Likewise, a node of such groups and of single PMUs, which may be noisier ones among them."""

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def children(self) -> dict[int, list[int]]:
        """Of each inner node, from the lowest up."""
        found: dict[int, list[int]] = {node: [] for node in range(self.pmus, len(self))}
        for node in np.flatnonzero(self.parent >= 0).tolist():
            found[int(self.parent[node])].append(node)
        return found

    @cached_property
    def members(self) -> list[list[int]]:
        """The PMUs under each node."""
        found = [[pmu] for pmu in range(self.pmus)]
        for children in self.children.values():
            found.append([pmu for child in children for pmu in found[child]])
        return found

    @cached_property
    def under(self) -> Sparse:
        """Nodes by PMUs, ones and zeros."""
        edges = np.cumsum([0, *map(len, self.members)])
        return sparse.csr_array((np.ones(edges[-1]), np.concatenate(self.members), edges))

    @cached_property
    def area(self) -> Ints:
        """Each PMU's root."""
        found = np.zeros(self.pmus, int)
        for root in np.flatnonzero(self.parent < 0):
            found[self.members[root]] = root
        return found

    @cached_property
    def clocks(self) -> Ints:
        """The nodes that one clock may turn: each PMU, and each group that may share one."""
        groups = np.append(self.shared, self.wider)
        return np.append(np.arange(self.pmus), np.unique(groups[groups >= 0]))

    def path(self, node: int) -> list[int]:
        """Return the node and those above it, short of the root."""
        return [node, *self.path(int(self.parent[node]))] if self.parent[node] >= 0 else []

    def nearness(self, pmu: int) -> Ints:
        """Return how many places each PMU shares with this one: 0 if it is not synchronous."""
        found = (self.area == self.area[pmu]).astype(int)
        for node in self.path(pmu)[1:]:
            found[self.members[node]] += 1
        return np.asarray(found)

    @cached_property
    def _families(self) -> list[tuple[Ints, Ints]]:
        """Inner nodes of one height and about one size, with their children, padded with -1."""
        height, kinds = np.zeros(len(self), int), dict[tuple[int, int], list[int]]()
        for node, children in self.children.items():
            height[node] = 1 + height[children].max()
            kinds.setdefault((int(height[node]), len(children).bit_length()), []).append(node)
        found = []
        for _, nodes in sorted(kinds.items()):
            table = np.full((len(nodes), max(len(self.children[node]) for node in nodes)), -1)
            for row, node in zip(table, nodes, strict=True):
                row[: len(self.children[node])] = self.children[node]
            found.append((np.array(nodes), table))
        return found

    def medians(self, by_pmu: Floats) -> tuple[Floats, Floats]:
        """Return rows by nodes: each node's value, and that of its siblings. NaN if there is none.

        An inner node's value is the median of its children's.
        """
        own, siblings = np.full((2, len(by_pmu), len(self) + 1), np.nan)
        own[:, : self.pmus] = by_pmu
        for nodes, children in self._families:
            own[:, nodes] = row_median(families := own[:, children])
            others = median_of_the_others(families.reshape(-1, children.shape[1]))
            siblings[:, children] = others.reshape(families.shape)
        return own[:, :-1], siblings[:, :-1]

    def contrasts(self, by_pmu: Floats) -> Floats:
        """Return rows by nodes: each node's value less its siblings'."""
        return np.asarray(np.subtract(*self.medians(by_pmu)))

    def testimony(self, by_pmu: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return rows by PMUs: the value of the nearest witnesses, and the variance from there.

        PMUs that may share a clock are no witnesses of each other. `variance` is by nodes.
        """
        nearest = self.medians(by_pmu)[1]
        nearest[:, self.shared_by] = np.nan
        variance = variance.copy()
        for nodes, children in reversed(self._families):
            parents = np.repeat(nodes, (children >= 0).sum(axis=1))
            own = children[children >= 0]
            is_alone = np.isnan(nearest[:, own])
            variance[:, own] += is_alone * variance[:, parents]
            nearest[:, own] = np.where(is_alone, nearest[:, parents], nearest[:, own])
        return nearest[:, : self.pmus], variance[:, : self.pmus]

    @property
    def shared_by(self) -> Ints:
        """The PMUs that may share a clock."""
        return np.flatnonzero(self.shared >= 0)


def tree_of(area: Ints, stated: Ints, distance: Floats | None = None) -> Tree:
    """Return the tree for PMUs that are this `distance` apart, or all equally far.

    `area` labels the synchronous areas. PMUs with one number in `stated` are known to share a
    clock, and -1 means that nothing is known. Of the others, those that are nearest to each other
    may share one, as the terminals of a substation do.
    """
    parent, shared = [-1] * len(area), np.full(len(area), -1)

    def joined(children: list[int]) -> int:
        for child in children:
            parent[child] = len(parent)
        parent.append(-1)
        return len(parent) - 1

    for label in np.unique(area):
        pmus = np.flatnonzero(area == label)
        # The PMUs of one stated clock go into the tree as one.
        _, first, unit = np.unique(
            np.where(stated[pmus] < 0, -1 - pmus, stated[pmus]), True, return_inverse=True
        )
        nodes = pmus[first].tolist()
        for place in np.flatnonzero(np.bincount(unit) > 1) if len(nodes) > 1 else ():
            shared[pmus[unit == place]] = nodes[place] = joined(pmus[unit == place].tolist())
        if distance is None or len(nodes) < 3:
            joined(nodes if len(nodes) > 1 else pmus.tolist())
            continue
        for children, is_kept in _merges(distance[np.ix_(pmus[first], pmus[first])]):
            below = [node for child in children for node in np.atleast_1d(nodes[child]).tolist()]
            nodes.append(joined(below) if is_kept else below)
            if is_kept and max(below) < len(area) and (stated[below] < 0).all():
                shared[below] = nodes[-1]
        shared[shared == nodes[-1]] = -1  # Nothing could show that all of an area had moved.
    wider, above = np.full(len(area), -1), np.array(parent)
    for node in np.unique(above[: len(area)][shared < 0]):
        pmus = np.flatnonzero(
            (above[: len(area)] == node) | ((shared >= 0) & (above[shared] == node))
        )
        is_whole = np.isin(np.flatnonzero(above == node), [*pmus, *shared[pmus]]).all()
        if is_whole and above[node] >= 0 and (stated[pmus] < 0).all():
            wider[pmus] = node
    return Tree(above, len(area), shared, wider)


def _merges(distance: Floats) -> list[tuple[list[int], bool]]:
    """Return the merges of average linkage in order, and whether each makes a distinct place."""
    from scipy.cluster.hierarchy import linkage  # It takes as long to import as a feeder to judge.

    count = len(distance)
    table = linkage(distance[np.triu_indices(count, 1)], "average")
    pairs, held_in = table[:, :2].astype(int), np.full(2 * count - 1, np.inf)
    is_kept: Bools = np.zeros(count - 1, bool)
    for merge in range(count - 2, -1, -1):
        is_kept[merge] = table[merge, 2] < _DISTINCT * held_in[count + merge]
        held_in[pairs[merge]] = table[merge, 2] if is_kept[merge] else held_in[count + merge]
    return list(zip(pairs.tolist(), is_kept.tolist(), strict=True))
