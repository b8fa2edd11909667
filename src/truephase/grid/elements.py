"""Read one element of an OpenDSS circuit as arrays."""

from collections.abc import Iterator

import numpy as np

from truephase.arrays import Complexes, Ints, as_complex
from truephase.grid.network import Branch
from truephase.grid.script import Dss


def each_enabled(dss: Dss, kind: str) -> Iterator[str]:
    """Make each enabled element of a class the active one, and yield its full name."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield f"{kind}.{name}"


def node_voltages(dss: Dss) -> Complexes:
    """Return the solved voltages in the order of the system matrix."""
    return as_complex(np.array(dss.Circuit.YNodeVArray()))


def terminal_nodes(dss: Dss) -> Ints:
    """Return the active element's nodes, shape (terminals, conductors); ground is -1."""
    return np.asarray(
        (np.array(dss.CktElement.NodeRef()) - 1).reshape(int(dss.CktElement.NumTerminals()), -1)
    )


def read_branch(dss: Dss) -> Branch:
    """Return the active element with its primitive admittance matrix."""
    nodes = terminal_nodes(dss)
    columns = as_complex(np.array(dss.CktElement.YPrim())).reshape(nodes.size, nodes.size)
    return Branch(dss.CktElement.Name(), nodes, columns.T.copy())
