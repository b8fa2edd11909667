"""Follow the paper's identification with a correction of your own, and score it."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import truephase
from truephase import paper


class QuasiNewton(paper.Probing):
    """Minimises the same residual sum in the same ranges, by L-BFGS-B in place of the swarm."""

    def correct(self, snapshot, identification, seed):
        low, high = identification.bounds_rad

        def log_residual_sum(shifts_rad):
            return float(np.log(paper.corrected_estimate(snapshot, shifts_rad).residual_sum))

        return minimize(log_residual_sum, (low + high) / 2, bounds=np.transpose([low, high])).x


if __name__ == "__main__":
    Path("site.toml").write_text("""
        feeder = "ieee34"
        accuracy = { instrument_ratio = 0, instrument_angle = 0, impedance = 0 }
        pmu = [
            { name = "P800", bus = "800", element = "Line.L1", trusted = true },
            { name = "P820", bus = "820", element = "Line.L10" },
            { name = "P854", bus = "854", element = "Line.L15" },
        ]
    """)
    methods = ["probing", "__main__:QuasiNewton"]  # `correct` and `--method` take such names too.
    attack = {"P820": 1.2, "P854": -0.6}
    for row in truephase.study("site.toml", out=".", methods=methods, shifts_rad=attack, trials=10):
        print(f"{row.case}, {row.method}: mean error {1e3 * row.offset_error_rad:.1f} mrad")
