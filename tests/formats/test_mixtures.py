"""Random mixtures of forms. `benchmarks/mixed_forms.py` reads thousands."""

from collections import Counter

import pytest
from mixtures import MeterMixture, RecordingMixture
from seeds import SHIFT


@pytest.mark.parametrize("kind", [RecordingMixture, MeterMixture])
def test_each_gives_the_true_values_or_names_the_key_that_does(kind, tmp_path):
    outcomes = {}
    for seed in range(1000 * SHIFT, 1000 * SHIFT + 120):
        (folder := tmp_path / str(seed)).mkdir()
        outcomes[seed] = kind(seed, folder).outcome()
    named = ("read", "warned", "refused")
    assert {seed: own for seed, own in outcomes.items() if own not in named} == {}
    assert Counter(outcomes.values())["read"] > 0.9 * len(outcomes)
