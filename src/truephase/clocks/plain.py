"""The method for PMUs without a feeder model: it leaves their angles to the tracker as they are."""

import numpy as np

from truephase.arrays import Bools
from truephase.clocks.assessment import Assessment, States
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_DEAD_SHARE = 0.03  # Of the PMU's highest voltage. Induction leaves an open wire less.


class Plain:
    """Finds only what needs no model: a voltage that is dead while the PMU's others are not."""

    accumulates = True

    def __init__(self, site: Site) -> None:
        self.channels = site.channels
        self.suspect_meters: dict[str, int] = {}

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        """Meters and switch states mean nothing without a model."""

    def forget(self) -> None:
        """Nothing is kept from window to window."""

    def assess(self, windows: Windows, with_state: Bools) -> tuple[Assessment, States]:
        assessment, channels = Assessment.blank(windows), self.channels
        volts = np.abs(windows.phasors) * channels.is_voltage
        dead = volts < _DEAD_SHARE * channels.largest_of_pmu(volts)
        dead &= channels.is_voltage & (windows.counts > 0)
        for channel in np.flatnonzero(dead.any(axis=0)).tolist():
            cause = f"dead channel: {channels.labels[channel]} reads zero"
            rows = np.flatnonzero(dead[:, channel])
            assessment.mark_fault(rows, int(channels.pmu[channel]), cause, [channel])
        return assessment, States.blank(windows, with_state & False, 0)
