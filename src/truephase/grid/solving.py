"""Find a feeder's script, and have OpenDSS solve it tightly with its controls then held."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from truephase.errors import FeederError, suggestion
from truephase.grid.commands import Dss, edit, quoted
from truephase.grid.controls import operate_switch
from truephase.grid.elements import each_enabled, node_voltages
from truephase.grid.script import Compiled, compiled

BUNDLED = ("ieee34", "ieee123")
_JUMPER_OHMS = 1e-7  # The switches of the IEEE test feeders have this.


def find_script(feeder: str | PathLike[str]) -> Path:
    """Return the script that `feeder` names: a bundled feeder or a path."""
    if str(feeder).lower() in BUNDLED:
        return Path(__file__).parent / "data" / f"{str(feeder).lower()}.dss"
    path = Path(feeder)
    if not path.is_file():
        beside = [entry.name for entry in path.parent.glob("*")]
        raise FeederError(
            f"{feeder}: no such feeder file.{suggestion(path.name, [*BUNDLED, *beside])} "
            f"Give the path of an OpenDSS script or a pandapower file, or one of "
            f"{', '.join(BUNDLED)}."
        )
    return path


@contextmanager
def solved(
    script: Path, switches: Mapping[str, bool] | None = None, frequency_hz: float = 60.0
) -> Iterator[Compiled]:
    """Yield an engine with the script's snapshot solved tightly and its controls then held."""
    with compiled(script, frequency_hz) as engine:
        dss = engine.dss
        _firm_jumpers(dss)
        for name, closed in (switches or {}).items():
            operate_switch(dss, name, closed)
        dss.Text.Command("Set MaxIterations=500 MaxControlIter=200")
        _solve_with_controls(dss)
        if _ground_floating_nodes(dss):
            _solve_with_controls(dss)
        dss.Text.Command("Set ControlMode=off")
        if dss.Solution.Converged():
            _hold_reactive_power(dss)
        if not converge(dss, 1e-10):
            raise FeederError(
                f"{script}: OpenDSS cannot solve this feeder. Make 'Solve' converge in OpenDSS "
                "first; look for loads in the wrong units and for unconnected conductors."
            )
        yield engine


def converge(dss: Dss, tolerance: float) -> bool:
    """Solve without controls as tightly as the circuit allows, from `tolerance` to 1e-4."""
    for accepted in (tolerance, 1e-6, 1e-5, 1e-4):
        dss.Text.Command(f"Set Tolerance={accepted}")
        dss.Solution.SolveNoControl()
        if dss.Solution.Converged():
            return bool(np.isfinite(node_voltages(dss)).all())
    return False


def _solve_with_controls(dss: Dss) -> None:
    from opendssdirect import DSSException

    try:
        dss.Solution.Solve()
    except DSSException:  # Controls that hunt leave usable taps; anything worse fails again later.
        dss.Error.Number()


def _ground_floating_nodes(dss: Dss) -> bool:
    """A load between nodes that nothing else touches leaves their voltages open, and so NaN."""
    is_open = ~np.isfinite(node_voltages(dss))
    if is_open.all() or not is_open.any():
        return False
    for number, node in enumerate(np.array(dss.Circuit.YNodeOrder())[is_open].tolist()):
        dss.Text.Command(f"New Reactor.floating{number} phases=1 bus1={quoted(node)} r=1e6 x=0")
    dss.Text.Command("Set Mode=Snapshot")  # It forgets the last solution.
    return True


def _firm_jumpers(dss: Dss) -> None:
    """Give `_JUMPER_OHMS` to a line with far less, whose current rounding would swamp."""
    names, more = [], dss.Lines.First()
    while more:
        if dss.Lines.Length() * abs(complex(dss.Lines.R1(), dss.Lines.X1())) < _JUMPER_OHMS:
            names.append(f"Line.{dss.Lines.Name()}")
        more = dss.Lines.Next()
    if names:
        dss.Solution.BuildYMatrix(1, False)
    for name in names:
        dss.Circuit.SetActiveElement(name)
        if np.abs(dss.CktElement.YPrim()).max() > 100 / _JUMPER_OHMS:
            ohms = f"r1={_JUMPER_OHMS} r0={_JUMPER_OHMS} x1=0 x0=0 c1=0 c0=0"
            edit(dss, name, f"{ohms} length=1 units=none")


def _hold_reactive_power(dss: Dss) -> None:
    """Fix each voltage-regulating generator at its kvar, which OpenDSS never quite settles."""
    held = {
        name: -dss.CktElement.TotalPowers()[1] / (dss.Solution.GenMult() or 1)
        for name in each_enabled(dss, "Generator")
        if dss.Properties.Value("model") == "3"
    }
    for name, kvar in held.items():
        edit(dss, name, f"model=1 kvar={kvar}")
