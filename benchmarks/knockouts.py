"""Take each mechanism of the estimator out in turn, and show which test notices.

Each runs on a copy of the source. Add a row with any new mechanism. If no test notices it, delete
the mechanism, or write the test that shows why it is there. The pooling of noisy rows takes a whole
day to show: without it, `flawed.py other_pmus` has false events at 30 frames a second.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
CORE = [f"tests/{name}" for name in ("estimation", "clocks", "diagnosis", "tracking")]
FIT, TRACKER = "estimation/assumptions.py", "tracking/assumptions.py"
KNOCKOUTS = {  # The file, a line's start, what it becomes, and words in the tests to try.
    "learned impedances": ("tracking/standing.py", "_LEARNED_BRANCHES =", "0", "impedances"),
    "learned wander": ("tracking/standing.py", "wander[column] =", "0", "wander"),
    "appliances": (FIT, "APPLIANCE_VA =", "0", "appliances"),
    "widened offsets": ("estimation/fit.py", "shown =", "1", "widen"),
    "widened voltages": (FIT, "FLAW_DOF =", "1e9", "widen"),
    "estimated taps": (FIT, "TAP_RATIO =", "0", "taps"),
    "estimated capacitors": (FIT, "CAPACITOR_STEP =", "0", "capacitor_may"),
    "source unbalance": (FIT, "SOURCE_UNBALANCE =", "0", "unbalance"),
    "unmetered loads": (FIT, "UNMETERED =", "0", "unmetered"),
    "unread kvar": (FIT, "UNREAD_KVAR =", "0", "kvar"),
    "loads together": (FIT, "LOADS_TOGETHER =", "0", "together and loads"),
    "loose loads": (FIT, "LOOSE_LOADS =", "1.0", "loose"),
    "wrong phase labels": (FIT, "LOOSE_PHASE =", "0", "loose"),
    "penalty on bad channels": ("diagnosis/assumptions.py", "BAD_CHANNEL =", "0", "fault_is_named"),
    "rolled phases": ("diagnosis/assumptions.py", "ROLLED =", "1e9", "fault_is_named or rolled"),
    "unreported switching": ("diagnosis/assumptions.py", "EACH_SWITCH =", "1e12", "tie"),
    "limit on drift": (TRACKER, "SEASONAL_DRIFT_RAD, SEASONAL_DRIFT_S =", "1, 3e6", "too_slow"),
    "delay before learning": (TRACKER, "ANCHOR_DELAY_S, ANCHOR_MEMORY_S =", "0, 600", "delay"),
    "no lessons from a ramp": (TRACKER, "FASTEST_DRIFT_RAD_PER_S =", "1e9", "as_noise"),
    "young weights": ("tracking/evidence.py", "_YOUNG_EXCESS, _YOUNG_SAMPLES =", "0, 1", "young"),
    "probation": ("tracking/anchoring.py", "_BREAK_LEVERAGE =", "1e12", "capacitor or feeder_ch"),
    "long lulls": ("tracking/following.py", "_LULL_OTHERWISE =", "1", "sawtooth or glitches"),
    "slips": ("tracking/slips.py", "_SUSPECT_SIGMAS =", "1e9", "wrong_count"),
    "in step before a slip": ("tracking/slips.py", "_IN_STEP_SIGMAS =", "-1e9", "no_slip"),
    "flows on a feeder": (TRACKER, "ON_A_FEEDER =", "UnmeasuredFlows(0, 0, 1, 0, 0)", "sunrise"),
    "flows on a grid": (TRACKER, "TRANSMISSION_VOLTS =", "1e9", "transmission"),
    "own jumps": ("tracking/reference.py", "JUMP_MARGIN =", "1e9", "step_together"),
}


def noticed_by(file: str, start: str, value: str, words: str) -> str | None:
    """Return the first test that fails, of those with the `words`."""
    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copytree(ROOT / "src/truephase", Path(folder) / "truephase") / file
        text, count = re.subn(rf"(?m)^( *{re.escape(start)}).*", rf"\1 {value}", path.read_text())
        assert count == 1, f"{file} has no line '{start}'"
        path.write_text(text)
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-k", words, *CORE]
        environment = os.environ | {"PYTHONPATH": folder}
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    failed = re.search(r"(?m)^(?:FAILED|ERROR) \S+::(\w+)", done.stdout)
    return failed[1] if failed else None


if __name__ == "__main__":
    unnoticed = 0
    for name in sys.argv[1:] or KNOCKOUTS:
        test = noticed_by(*KNOCKOUTS[name])
        print(f"{name:26}{test or 'NOT NOTICED'}", flush=True)
        unnoticed += test is None
    sys.exit(bool(unnoticed))
