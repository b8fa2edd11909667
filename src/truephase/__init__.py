"""Find GPS-spoofed PMU clocks on unbalanced distribution feeders, and repair their phasors.

The names in `__all__`, and those of `truephase.paper`, are the public interface. They are
imported on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from truephase._version import __version__
    from truephase.batch.calibration import calibrate
    from truephase.batch.conversion import convert
    from truephase.batch.correction import correct
    from truephase.batch.demo import demo
    from truephase.batch.inspection import inspect
    from truephase.batch.planning import check_site, draft_site
    from truephase.batch.results import Result
    from truephase.clocks.assessment import Verdict
    from truephase.clocks.method import Settings
    from truephase.cluster.cluster import Cluster
    from truephase.cluster.fleet import correct_fleet
    from truephase.engine import Block, Engine, corrected
    from truephase.errors import (
        FeederError,
        InputError,
        MeshedFeederError,
        SiteError,
        TruephaseError,
    )
    from truephase.formats.meters.readings import read_meters
    from truephase.formats.meters.status import read_status
    from truephase.formats.recordings.recording import read_frames
    from truephase.grid.network import Network
    from truephase.grid.opendss import load_feeder
    from truephase.grid.powerflow import power_flow
    from truephase.live.monitor import monitor, monitor_feeders
    from truephase.live.replay import replay
    from truephase.live.store import export
    from truephase.measurements.frames import Frames, MeterReadings
    from truephase.measurements.site import Site, load_site
    from truephase.simulation.files import simulate
    from truephase.simulation.scenario import Scenario, make_scenario
    from truephase.studies.reproduction import study_paper
    from truephase.studies.study import study
    from truephase.tracking.calibration import Calibration, load_calibration
    from truephase.tracking.episodes import Event

_MODULES = {
    "_version": "__version__",
    "batch.calibration": "calibrate",
    "cluster.cluster": "Cluster",
    "batch.conversion": "convert",
    "batch.correction": "correct",
    "batch.demo": "demo",
    "cluster.fleet": "correct_fleet",
    "batch.inspection": "inspect",
    "batch.planning": "check_site draft_site",
    "studies.reproduction": "study_paper",
    "batch.results": "Result",
    "studies.study": "study",
    "clocks.assessment": "Verdict",
    "tracking.calibration": "Calibration load_calibration",
    "tracking.episodes": "Event",
    "clocks.method": "Settings",
    "engine": "Block Engine corrected",
    "errors": "FeederError InputError MeshedFeederError SiteError TruephaseError",
    "formats.meters.readings": "read_meters",
    "formats.meters.status": "read_status",
    "formats.recordings.recording": "read_frames",
    "grid.network": "Network",
    "grid.opendss": "load_feeder",
    "grid.powerflow": "power_flow",
    "live.monitor": "monitor monitor_feeders",
    "live.replay": "replay",
    "live.store": "export",
    "measurements.frames": "Frames MeterReadings",
    "measurements.site": "Site load_site",
    "simulation.files": "simulate",
    "simulation.scenario": "Scenario make_scenario",
}

__all__ = [
    "Block",
    "Calibration",
    "Cluster",
    "Engine",
    "Event",
    "FeederError",
    "Frames",
    "InputError",
    "MeshedFeederError",
    "MeterReadings",
    "Network",
    "Result",
    "Scenario",
    "Settings",
    "Site",
    "SiteError",
    "TruephaseError",
    "Verdict",
    "__version__",
    "calibrate",
    "check_site",
    "convert",
    "correct",
    "correct_fleet",
    "corrected",
    "demo",
    "draft_site",
    "export",
    "inspect",
    "load_calibration",
    "load_feeder",
    "load_site",
    "make_scenario",
    "monitor",
    "monitor_feeders",
    "power_flow",
    "read_frames",
    "read_meters",
    "read_status",
    "replay",
    "simulate",
    "study",
    "study_paper",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(import_module(f"truephase.{module}"), name)
        raise AttributeError(f"module 'truephase' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
