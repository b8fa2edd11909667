"""Judge frames in memory, ten seconds at a time, and repair them as their windows close."""

import truephase

site = truephase.load_site(
    {
        "feeder": "ieee34",
        "pmu": [
            {"name": "P800", "bus": "800", "element": "Line.L1", "trusted": True},
            {"name": "P820", "bus": "820"},
        ],
    }
)
scenario = truephase.make_scenario(attacks=[{"pmu": "P820", "ramp_us_per_s": 5, "start_s": 15}])
files = truephase.simulate(site, scenario, out="data")
frames = truephase.read_frames(site, files.recording)

engine = truephase.Engine(site, meters=truephase.read_meters(site, files.meters))
for start in range(0, len(frames), 300):
    own = frames[start : start + 300]
    block = engine.feed(own, last=True)  # Each block ends where a window does.
    repaired = truephase.corrected(site, own, block.corrections)
    offset_us = site.microseconds(block.offsets.offset_rad[-1, 1])
    verdict = truephase.Verdict(block.offsets.verdict[-1, 1])
    print(f"P820 is {verdict} at {offset_us:+.1f} us; {len(repaired)} frames passed on")
