"""The four promises through random sequences. `benchmarks/soak.py sequences` runs hundreds."""

import pytest
from seeds import SHIFT
from sequences import Sequence


@pytest.mark.parametrize("seed", range(3))
def test_the_four_promises_hold(tmp_path, seed):
    sequence = Sequence(seed + 1000 * SHIFT)
    assert sequence.broken_promises(sequence.play(tmp_path)) == [], sequence.kinds
