"""Take each mechanism of the estimator out in turn, and show which test notices.

Each runs on a copy of the source. Add a row with any new mechanism. If no test notices it, delete
the mechanism, or write the test that shows why it is there.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
CORE = [f"tests/{name}" for name in ("estimation", "clocks", "diagnosis", "tracking", "batch")]
FIT, TRACKER = "estimation/assumptions.py", "tracking/priors.py"
KNOCKOUTS = {  # The file, a line's start, what it becomes, and words in the tests to try.
    "learned impedances": ("calibration/standing.py", "_LEARNED_BRANCHES =", "0", "impedances"),
    "learned wander": ("calibration/standing.py", "wander[column] =", "0", "wander"),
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
    "drift": (TRACKER, "DRIFTS =", "()", "any_shape or five_micro"),
    "passing weights": (TRACKER, "PASSING_WEIGHT_SHARE, PASSING_WEIGHT_S =", "0, 1", "five_micro"),
    "changes of the feeder": (TRACKER, "LARGEST_EFFECT =", "0", "voltages_alone"),
    "the model's error": (TRACKER, "MODEL_ANGLE_SHARE =", "0", "worse_than_stated"),
    "the bound's sigmas": ("tracking/bound.py", "BOUND_SIGMAS =", "0", "bound"),
    "long lulls": ("events/log.py", "_LULL_OTHERWISE =", "1", "sawtooth or glitches"),
    "slips": ("cycles/slips.py", "_SUSPECT_SIGMAS =", "1e9", "wrong_count"),
    "dispatch on a grid": (TRACKER, "DISPATCH_FOR_WALK =", "0", "transmission"),
    "islands": ("tracking/witnesses/areas.py", "_TRAVEL_RAD =", "1e9", "island"),
    "even sawteeth": ("tracking/sawteeth.py", "LEAST_RESETS =", "10**9", "number_of_teeth"),
    "bends": ("tracking/simplest.py", "_LEAST_BENT_ROWS =", "10**9", "ageing"),
    "lone jumps": ("measurements/jumps.py", "_LONE_SIGMAS =", "1e9", "lone"),
    "own jumps": ("tracking/revision.py", "_JUMP_MARGIN =", "1e9", "step_together"),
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
