"""Keep protection and switch controls from operating: the model is a feeder, and not a study."""

from truephase.errors import FeederError
from truephase.grid.commands import Dss
from truephase.grid.elements import each_element, each_enabled

_PROTECTION = ("Fuse", "Relay", "Recloser")
_OPEN = 1  # OpenDSS's code for a control's action.


class HeldControls:
    """A SwtControl's action is how many models state a switch's position, so that is set once."""

    def __init__(self, dss: Dss) -> None:
        self.dss = dss
        self._opened: dict[str, bool] = {}

    def hold(self) -> None:
        """Call this before each solution."""
        dss = self.dss
        for kind in _PROTECTION:
            for _ in each_enabled(dss, kind):
                dss.CktElement.Enabled(False)
        known = self._opened
        for name in [
            n for n in each_element(dss, "SwtControl") if n in known or dss.CktElement.Enabled()
        ]:
            dss.SwtControls.Name(name.partition(".")[2])
            opens = dss.SwtControls.Action() == _OPEN and not dss.SwtControls.IsLocked()
            switch, terminal = dss.SwtControls.SwitchedObj(), dss.SwtControls.SwitchedTerm()
            dss.CktElement.Enabled(False)
            if opens != known.get(name, False) and dss.Circuit.SetActiveElement(switch) >= 0:
                (dss.CktElement.Open if opens else dss.CktElement.Close)(terminal, 0)
            known[name] = opens


def operate_switch(dss: Dss, name: str, closed: bool) -> None:
    """Open or close every conductor of a branch, enabling it if the script had disabled it."""
    if dss.Circuit.SetActiveElement(name) < 0:
        raise FeederError(f"The feeder has no element {name!r} to switch. Correct the name.")
    if closed and not dss.CktElement.Enabled():
        dss.CktElement.Enabled(True)
    for terminal in range(1, dss.CktElement.NumTerminals() + 1):
        (dss.CktElement.Close if closed else dss.CktElement.Open)(terminal, 0)
    if closed and name.lower().startswith("capacitor."):
        dss.Capacitors.Name(name.partition(".")[2])
        dss.Capacitors.Close()
