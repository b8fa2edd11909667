"""Say what a run could detect, and what it could not."""

from dataclasses import dataclass

import numpy as np

from truephase.measurements.site import Site
from truephase.tracking.limits import Limits

MODEL_ADDS = (
    "Without a feeder model, a clock that was slightly off from the first frame is taken as "
    "right. A model would show that, name wiring faults and switching, and give every "
    "node's voltage."
)
NO_CURRENTS = (
    "Without each phase's current, load or sun can pass for a small step or a slow drift, so the "
    "limits are wider. Currents on the main line would narrow them."
)
NOTHING_JUDGED = (
    "The angles between the PMUs moved too far for any clock to be called clean. Check that the "
    "PMUs are on one synchronous grid."
)
NOTHING_COMPARED = (
    "No two PMUs had live voltages at the same instants. Run 'truephase inspect' to see which are "
    "zero or lost."
)
WIDE_AREA = (
    "The PMUs were taken to be on a meshed grid, and each was judged by its nearest witnesses. "
    "Flows move the angles there, so a slow drift shows only against a near one. PMUs that are "
    "nearest to each other may share a clock, and so do not vouch for each other: if they have "
    "clocks of their own, name each one's 'clock' in a site file."
)


@dataclass(frozen=True, eq=False)
class Reach:
    limits: Limits
    """At the end of the run."""
    first_verdict_s: float | None
    """From the first frame; None if that never came."""
    is_wide: bool
    """Whether the PMUs were taken to be on a meshed grid, and not on one feeder."""
    is_blind: bool
    """Whether some flows were not measured."""
    compared: bool = True
    """Whether any two PMUs ever had voltages together."""

    def sentences(self, site: Site) -> list[str]:
        if self.first_verdict_s is None:
            return [NOTHING_JUDGED if self.compared else NOTHING_COMPARED]
        judged = ~site.channels.trusted | site.channels.trusted.all()

        def span(angle_rad: np.ndarray) -> str:
            us = site.microseconds(angle_rad[judged])
            return " to ".join(dict.fromkeys(f"{v:,.1f}" for v in (us.min(), us.max()))) + " us"

        limits = self.limits
        return [
            f"A step of {span(limits.window_rad)} showed in one window, and one of "
            f"{span(limits.lasting_rad)} if it lasted. A very slow drift could reach "
            f"{span(limits.drift_rad)} in a day unseen.",
            *[WIDE_AREA] * self.is_wide,
            *[NO_CURRENTS] * self.is_blind,
            *[MODEL_ADDS] * (not site.has_model),
        ]

    def record(self, site: Site) -> dict[str, object]:
        """Return it for summary.json."""
        names = ("sigma_us", "window_us", "lasting_us", "drift_us", "bound_us")
        table = site.microseconds(np.array(list(vars(self.limits).values()))).round(3).T.tolist()
        return {
            "first_verdict_s": self.first_verdict_s,
            "settled_s": self.first_verdict_s,  # Each window has its own bound, so nothing waits.
            "limits": {
                pmu: dict(zip(names, row, strict=True))
                for pmu, row in zip(site.pmu_names, table, strict=True)
            },
            "notes": self.sentences(site),
        }
