"""The set-up and the published results of Zhang, Wang and Liu, "Attack Identification and
Correction for PMU GPS Spoofing in Unbalanced Distribution Systems"."""

import math

from truephase.grid.opendss import load_feeder
from truephase.grid.solving import find_script

# Table II gives the buses. It does not say which branch each PMU's current is on.
PLACES = {
    "ieee34": {"800": "L1", "816": "L24", "820": "L10", "836": "L30", "854": "L15", "858": "L16"},
    "ieee123": {
        "149": "L115", "14": "L11", "18": "L13", "25": "L24",
        "60": "L58", "76": "L73", "97": "L68", "110": "L109",
    },
}  # fmt: skip

REDUNDANCY = {"ieee34": 1.324, "ieee123": 1.126}  # Table II.

SHIFTS_RAD = tuple(math.pi * tenths / 10 for tenths in range(1, 20, 3))

# Rows are scenarios 1 to 3; columns are the shifts.
ERRORS_RAD = {  # Tables III and IV.
    "ieee34": (
        (0.0110, 0.0090, 0.0122, 0.0, 0.0095, 0.0116, 0.0092),
        (0.1127, 0.0211, 0.0218, 0.0, 0.0266, 0.0223, 0.1112),
        (0.0505, 0.0216, 0.0209, 0.0154, 0.0210, 0.0217, 0.0410),
    ),
    "ieee123": (
        (0.0109, 0.0106, 0.0112, 0.0, 0.0046, 0.0048, 0.0068),
        (0.1120, 0.0137, 0.0245, 0.0, 0.0241, 0.0174, 0.1319),
        (0.1115, 0.0179, 0.0207, 0.0080, 0.0148, 0.0191, 0.0607),
    ),
}
RMSE = {"magnitude": (0.0139, 0.0158, 0.0157), "angle": (0.0087, 0.0143, 0.0181)}  # Table V.
SECONDS = (  # Table VI.
    (1.928, 1.734, 1.690, 0.643, 1.609, 1.656, 1.644),
    (79.48, 65.81, 72.47, 0.604, 75.02, 68.43, 75.66),
    (74.60, 67.34, 69.11, 66.12, 70.59, 68.11, 75.36),
)
GOLDEN_ERRORS_RAD = (0.0280, 0.0288, 0.0288, 0.0271, 0.0273, 0.0270, 0.0251)  # Table IX.
GOLDEN_SECONDS = (12.932, 13.394, 13.972, 12.384, 12.986, 13.394, 12.846)

# Table VIII: the shifts by PMU number, then (seconds, error) for each feeder.
GENERATOR_CASES = (
    ({3: 0.05 * math.pi}, {"ieee34": (1.58, 0.0308), "ieee123": (333.74, 0.0316)}),
    ({2: 0.1 * math.pi}, {"ieee34": (1.64, 0.0110), "ieee123": (337.18, 0.0117)}),
    ({2: math.pi / 3, 5: 0.5 * math.pi}, {"ieee34": (45.03, 0.0148), "ieee123": (521.34, 0.0151)}),
)
# Section IV-F and Table VII: (nodes, kW a phase). Bus 14 has only phase a, so its unit is there.
GENERATORS = {
    "ieee34": (("802.1", 200), ("822.1", 200)),
    "ieee123": (
        ("14.1", 200), ("61.1.2.3", 300), ("151.1.2.3", 300),
        ("250.1.2.3", 300), ("300.1", 200), ("450.1", 200),
    ),
}  # fmt: skip
GENERATION_SHARE = 0.8

# Section IV-A, in units of pi.
IDENTIFICATION_SCENARIOS = (
    (0, 0, 0.5, 0, 0, 0),
    (0, -0.5, -0.5, -0.5, -0.5, -0.5),
    (0, 0, -0.5, 0.2, -0.1, 4.9),
)


def scenario_shifts(scenario: int, shift_rad: float, pmus: int) -> tuple[float, ...]:
    """Return each PMU's shift in scenario 1, 2 or 3 of section IV-C, for any number of PMUs."""
    if scenario == 1:
        return tuple(shift_rad * (index == 1) for index in range(pmus))
    odd_one = min(4, pmus - 1)
    return (
        0.0,
        *(shift_rad if scenario == 2 or k == odd_one else -math.pi / 2 for k in range(1, pmus)),
    )


def site_text(feeder: str, *, exact: bool = True, script: str | None = None) -> str:
    """Return a site file with the paper's PMUs, and its exact model or the default accuracies."""
    lines = [f'feeder = "{script or feeder}"', ""]
    if exact:
        lines += ["[accuracy]", "instrument_ratio = 0", "instrument_angle = 0", "impedance = 0", ""]
    lines += ["[meters]", f"interval_s = {0 if exact else 900}", ""]
    for index, (bus, line) in enumerate(PLACES[feeder].items()):
        lines += ["[[pmu]]", f'name = "P{bus}"', f'bus = "{bus}"', f'element = "Line.{line}"']
        lines += ["trusted = true"] * (index == 0) + [""]
    return "\n".join(lines)


def generator_script(feeder: str) -> str:
    """Return a bundled feeder's script with the generators of section IV-F.

    They supply 80% of the load where their capacity allows, and run at capacity otherwise.
    """
    units = [(nodes, nodes.count("."), kw) for nodes, kw in GENERATORS[feeder]]
    network = load_feeder(feeder)
    capacity_kw = sum(phases * kw for _, phases, kw in units)
    output = min(1.0, GENERATION_SHARE * network.leg_powers.real.sum() / 1e3 / capacity_kw)
    lines = []
    for nodes, phases, kw in units:
        bus, phase = nodes.split(".")[:2]
        kv = network.base_volts[network.node_index[f"{bus}.{phase}"]] / 1e3 * math.sqrt(phases)
        lines.append(
            f"new generator.g{bus} phases={phases} bus1={nodes} kv={kv:.3f} "
            f"kw={phases * kw * output:.1f} pf=0.95 model=1 vminpu=0.8 vmaxpu=1.2"
        )
    return find_script(feeder).read_text(encoding="utf-8") + "\n" + "\n".join(lines) + "\n"
