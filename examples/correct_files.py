"""Simulate an attack, calibrate on the clean minutes before it, and correct the recording."""

import truephase

site = truephase.load_site(
    {
        "feeder": "ieee34",
        "pmu": [
            {"name": "P800", "bus": "800", "element": "Line.L1", "trusted": True},
            {"name": "P820", "bus": "820", "element": "Line.L10"},
            {"name": "P854", "bus": "854", "element": "Line.L15"},
        ],
    }
)
scenario = truephase.make_scenario(
    baseline_s=60, load_wander=0.3, attacks=[{"pmu": "P820", "offset_rad": 0.02, "start_s": 20}]
)
files = truephase.simulate(site, scenario, out="data")
truephase.calibrate(site, files.baseline, meters=files.meters, out="calibration.json")
result = truephase.correct(
    site, files.recording, meters=files.meters, calibration="calibration.json", out="results"
)

print(result.headline)
for event in result.events:
    print(event.pmu, event.kind, event.detail)
