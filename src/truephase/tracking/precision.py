"""The inverse covariance Q of all the PMUs' rows, with every inner node's phase eliminated.

It is never formed. Going up the tree, a node's children give an estimate of its phase with
covariance V = (sum of their W)^-1, and the node then counts for its parent with W = (V + K)^-1,
where K is the covariance of its own step from that parent. A root's phase is free. This is Gaussian
belief propagation, and its cost is in step with the nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from truephase.arrays import Bools, Floats, Ints
from truephase.tracking.witnesses.tree import Tree


class Precision:
    def __init__(self, tree: Tree, used: Bools, covariance: Callable[[int], Floats]) -> None:
        """`used` is PMUs by rows. `covariance` gives K for a node, with its noise for a PMU."""
        self.tree = tree
        self._own = np.zeros((len(tree), used.shape[1], used.shape[1]))
        """W, by node."""
        self._spread: dict[int, Floats] = {}
        """V, by inner node."""
        self._left: dict[int, Floats] = {}
        for node, is_used in enumerate(tree.under @ used > 0):
            if node >= tree.pmus:
                information = sum(self._own[child] for child in tree.children[node])
                self._spread[node] = _inverse(np.asarray(information), is_used)
            if tree.parent[node] >= 0:
                self._own[node] = _inverse(covariance(node) + self._spread.get(node, 0), is_used)

    def weigh(self, angles_rad: Floats) -> Floats:
        """Return Q times `angles_rad`, which is PMUs by rows by any columns."""
        tree, own = self.tree, self._own
        seen = np.concatenate(
            [angles_rad, np.zeros((len(tree) - tree.pmus, *angles_rad.shape[1:]))]
        )
        weighed = own[: tree.pmus] @ angles_rad
        weighed = np.concatenate([weighed, seen[tree.pmus :]])
        for node, children in tree.children.items():
            seen[node] = self._spread[node] @ weighed[children].sum(axis=0)
            weighed[node] = own[node] @ seen[node]
        for node, children in reversed(tree.children.items()):
            phase = seen[node] - self._spread[node] @ weighed[node]
            for child in children:
                weighed[child] -= own[child] @ phase
        return np.asarray(weighed[: tree.pmus])

    def block(self, node: int) -> Floats:
        """Return the part of Q that joins the rows of a node's PMUs, summed over those PMUs."""
        own = self._own[node]
        if (parent := int(self.tree.parent[node])) < 0:
            return np.asarray(own)
        if parent not in self._left:  # What is left unknown of the parent's phase.
            spread = self._spread[parent]
            if self.tree.parent[parent] >= 0:
                spread = spread - spread @ self.block(parent) @ spread
            self._left[parent] = spread
        return np.asarray(own - own @ self._left[parent] @ own)

    def gram(self, shapes: Floats, nodes: Ints) -> Floats:
        """Return S' Q S, where each column of `shapes` is on all the PMUs of its one of `nodes`."""
        tree, gram = self.tree, np.zeros((nodes.size, nodes.size))
        arriving: dict[int, Floats] = {}
        for node in sorted({above for own in set(nodes.tolist()) for above in tree.path(own)}):
            seen = shapes * (nodes == node)
            if node in arriving:  # Only how the PMUs below differ from each other counts so far.
                below = self._spread[node] @ arriving[node]
                gram -= arriving.pop(node).T @ below
                seen += below
            columns = np.flatnonzero(seen.any(axis=0))
            weighed = self._own[node] @ seen[:, columns]
            gram[np.ix_(columns, columns)] += seen[:, columns].T @ weighed
            arriving.setdefault(int(tree.parent[node]), np.zeros(shapes.shape))[:, columns] += (
                weighed
            )
        for root, total in arriving.items():
            gram -= total.T @ self._spread[root] @ total
        return gram


def _inverse(matrix: Floats, used: Bools) -> Floats:
    """Invert the `used` rows and columns by Cholesky's method, or failing that by elimination."""
    if not used.all():
        inverse, cells = np.zeros(matrix.shape), np.ix_(used, used)
        if used.any():
            inverse[cells] = _inverse(matrix[cells], used[used])
        return inverse
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.asarray(np.linalg.inv(matrix))
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return np.asarray(whole)
