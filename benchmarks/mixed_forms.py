"""Read the random mixtures of `tests/mixtures.py`. Usage: mixed_forms.py FIRST LAST

Each seed writes one recording and one meter file.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from mixtures import MeterMixture, RecordingMixture

if __name__ == "__main__":
    for kind in (RecordingMixture, MeterMixture):
        counts = Counter[str]()
        for seed in range(int(sys.argv[1]), int(sys.argv[2])):
            with tempfile.TemporaryDirectory() as folder:
                mixture = kind(seed, Path(folder))
                if (outcome := mixture.outcome()) not in ("read", "warned", "refused"):
                    print(seed, outcome.replace(folder, "")[:300], "\n  ", mixture.chosen)
                    outcome = "wrong"
            counts[outcome] += 1
        print(f"{kind.__name__}: {dict(counts)}")
