"""The paper's method on one snapshot: attack, identify by probing, and correct by swarm."""

import numpy as np

import truephase
from truephase import paper

site = truephase.load_site(
    {
        "feeder": "ieee34",
        "accuracy": {"instrument_ratio": 0, "instrument_angle": 0, "impedance": 0},
        "pmu": [
            {"name": "P800", "bus": "800", "element": "Line.L1", "trusted": True},
            {"name": "P820", "bus": "820", "element": "Line.L10"},
            {"name": "P854", "bus": "854", "element": "Line.L15"},
        ],
    }
)
files = truephase.simulate(site, truephase.make_scenario(seconds=1), out="data")
frame = truephase.read_frames(site, files.recording).phasors[0]

true_shifts = np.array([0, 0.5 * np.pi, -0.2 * np.pi])
spoofed = paper.spoof(site, frame, true_shifts)
snapshot = paper.make_snapshot(paper.BranchModel(site), spoofed, site.network.leg_powers)

found = paper.identify(snapshot)
shifts = paper.correct_by_swarm(snapshot, found)
for name, own, shift, true in zip(site.pmu_names, found.ranges, shifts, true_shifts, strict=True):
    print(f"{name}: {own.name.lower():8} {shift:+.4f} rad (true {true:+.4f})")
