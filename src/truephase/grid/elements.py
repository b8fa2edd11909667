"""Read one element of an OpenDSS circuit as arrays."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from truephase.arrays import Complexes, Ints, as_complex
from truephase.grid.commands import Dss
from truephase.grid.network import Branch


def each_element(dss: Dss, kind: str) -> Iterator[str]:
    """Make each element of a class the active one, and yield its full name.

    A script may allow duplicates. Those after the first get ` #2` and so on.
    """
    dss.Circuit.SetActiveClass(kind)
    names = dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
    if len(set(names)) == len(names):
        for name in names:
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            yield f"{kind}.{name}"
        return
    seen: Counter[str] = Counter()
    for index, name in enumerate(names):
        (dss.ActiveClass.Next if index else dss.ActiveClass.First)()
        seen[name] += 1
        yield f"{kind}.{name}" + f" #{seen[name]}" * (seen[name] > 1)


def each_enabled(dss: Dss, kind: str) -> Iterator[str]:
    """Like `each_element`, without those that are disabled."""
    return (name for name in each_element(dss, kind) if dss.CktElement.Enabled())


def node_voltages(dss: Dss) -> Complexes:
    """Return the solved voltages in the order of the system matrix."""
    return as_complex(np.array(dss.Circuit.YNodeVArray()))


def terminal_nodes(dss: Dss) -> Ints:
    """Return the active element's nodes, shape (terminals, conductors); ground is -1."""
    return np.asarray(
        (np.array(dss.CktElement.NodeRef()) - 1).reshape(int(dss.CktElement.NumTerminals()), -1)
    )


def read_branch(dss: Dss, name: str = "") -> Branch:
    """Return the active element with its primitive admittance matrix."""
    nodes = terminal_nodes(dss)
    columns = as_complex(np.array(dss.CktElement.YPrim())).reshape(nodes.size, nodes.size)
    return Branch(name or dss.CktElement.Name(), nodes, columns.T.copy())
