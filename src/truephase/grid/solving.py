"""Find a feeder's script, and have OpenDSS solve it tightly with its controls then held."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from truephase.errors import FeederError, suggestion
from truephase.grid.elements import each_enabled, node_voltages
from truephase.grid.script import Dss, compiled

BUNDLED = ("ieee34", "ieee123")


def find_script(feeder: str | PathLike[str]) -> Path:
    """Return the script that `feeder` names: a bundled feeder or a path."""
    if str(feeder).lower() in BUNDLED:
        return Path(__file__).parent / "data" / f"{str(feeder).lower()}.dss"
    path = Path(feeder)
    if not path.is_file():
        beside = [entry.name for entry in path.parent.glob("*")]
        raise FeederError(
            f"{feeder}: no such feeder file.{suggestion(path.name, [*BUNDLED, *beside])} "
            f"Give the path of an OpenDSS script, or one of {', '.join(BUNDLED)}."
        )
    return path


@contextmanager
def solved(script: Path, switches: Mapping[str, bool] | None = None) -> Iterator[Dss]:
    """Yield an engine with the script's snapshot solved tightly and its controls then held."""
    from opendssdirect import DSSException

    with compiled(script) as dss:
        for name, closed in (switches or {}).items():
            operate_switch(dss, name, closed)
        dss.Text.Command("Set MaxIterations=500 MaxControlIter=200")
        try:
            dss.Solution.Solve()
        except DSSException:
            # Controls that hunt leave usable taps; anything worse fails again below.
            dss.Error.Number()
        dss.Text.Command("Set ControlMode=off")
        if dss.Solution.Converged():
            _hold_reactive_power(dss)
        if not converge(dss, 1e-10):
            raise FeederError(
                f"{script}: OpenDSS cannot solve this feeder. Make 'Solve' converge in OpenDSS "
                "first; look for loads in the wrong units and for unconnected conductors."
            )
        yield dss


def converge(dss: Dss, tolerance: float) -> bool:
    """Solve without controls as tightly as the circuit allows, from `tolerance` to 1e-4."""
    for own in (tolerance, 1e-6, 1e-5, 1e-4):
        dss.Text.Command(f"Set Tolerance={own}")
        dss.Solution.SolveNoControl()
        if dss.Solution.Converged():
            return bool(np.isfinite(node_voltages(dss)).all())
    return False


def _hold_reactive_power(dss: Dss) -> None:
    """Fix each voltage-regulating generator at its kvar, which OpenDSS never quite settles."""
    held = {
        name: -dss.CktElement.TotalPowers()[1] / (dss.Solution.GenMult() or 1)
        for name in each_enabled(dss, "Generator")
        if dss.Properties.Value("model") == "3"
    }
    for name, kvar in held.items():
        dss.Text.Command(f"Edit {name} model=1 kvar={kvar}")


def operate_switch(dss: Dss, name: str, closed: bool) -> None:
    """Open or close every conductor of a branch, enabling it if the script had disabled it."""
    if dss.Circuit.SetActiveElement(name) < 0:
        raise FeederError(f"The feeder has no element {name!r} to switch. Correct the name.")
    if closed and not dss.CktElement.Enabled():
        dss.CktElement.Enabled(True)
    for terminal in range(1, dss.CktElement.NumTerminals() + 1):
        (dss.CktElement.Close if closed else dss.CktElement.Open)(terminal, 0)
