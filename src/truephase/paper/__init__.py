"""The method of Y. Zhang, J. Wang and J. Liu, "Attack Identification and Correction for PMU GPS
Spoofing in Unbalanced Distribution Systems", and its rivals, one function a step.

Docstrings give the paper's equation numbers. `docs/paper.md` says where this differs from it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from truephase.paper.alternating import alternating_minimisation
from truephase.paper.attack import attack_matrix, clock_offset_s, phase_shift_rad, spoof
from truephase.paper.branch_current import (
    Estimate,
    Snapshot,
    closed_form_estimate,
    equivalent_currents,
    iterative_estimate,
    make_snapshot,
    residual_sensitivity,
)
from truephase.paper.golden import golden_section
from truephase.paper.probing import (
    Identification,
    Probing,
    Range,
    correct_by_swarm,
    identify,
    probed_residuals,
    probing_set,
    truth_table,
)
from truephase.paper.radial import BranchModel
from truephase.paper.snapshots import corrected_estimate

if TYPE_CHECKING:
    from truephase.studies.probe_size import smallest_probe_rad

__all__ = [
    "BranchModel",
    "Estimate",
    "Identification",
    "Probing",
    "Range",
    "Snapshot",
    "alternating_minimisation",
    "attack_matrix",
    "clock_offset_s",
    "closed_form_estimate",
    "correct_by_swarm",
    "corrected_estimate",
    "equivalent_currents",
    "golden_section",
    "identify",
    "iterative_estimate",
    "make_snapshot",
    "phase_shift_rad",
    "probed_residuals",
    "probing_set",
    "residual_sensitivity",
    "smallest_probe_rad",
    "spoof",
    "truth_table",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """The probe's size comes from Monte Carlo trials, which in turn use this package."""
        if name == "smallest_probe_rad":
            return import_module("truephase.studies.probe_size").smallest_probe_rad
        raise AttributeError(f"module 'truephase.paper' has no attribute {name!r}")
