"""The method of Y. Zhang, J. Wang and J. Liu, "Attack Identification and Correction for PMU GPS
Spoofing in Unbalanced Distribution Systems", and its rivals, one function a step.

Docstrings give the paper's equation numbers. `docs/paper.md` says where this differs from it.
"""

from truephase.clocks.alternating import alternating_minimisation
from truephase.clocks.attack import attack_matrix, clock_offset_s, phase_shift_rad, spoof
from truephase.clocks.golden import golden_section
from truephase.clocks.probing import (
    Identification,
    Range,
    correct_by_swarm,
    identify,
    probed_residuals,
    probing_set,
    truth_table,
)
from truephase.clocks.snapshots import corrected_estimate
from truephase.estimation.branch_current import (
    Estimate,
    Snapshot,
    closed_form_estimate,
    equivalent_currents,
    iterative_estimate,
    make_snapshot,
    residual_sensitivity,
)
from truephase.estimation.radial import BranchModel
from truephase.simulation.probe_size import smallest_probe_rad

__all__ = [
    "BranchModel",
    "Estimate",
    "Identification",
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
