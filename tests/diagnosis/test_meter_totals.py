import numpy as np
import pytest
from support import paper_site, run

from truephase import MeterReadings
from truephase.diagnosis.model import Sample
from truephase.measurements.frames import StatusChanges


@pytest.mark.parametrize(("factor", "is_named"), [(1, False), (0.25, True), (4, True)])
def test_meters_whose_sum_the_pmus_contradict_get_a_warning(factor, is_named):
    site, sample = paper_site("ieee123", exact=False), Sample()
    found = run(site, seconds=12, rate=5)
    windows, meters = found.block.tracked.assessment.windows, found.recorded.meters
    sample.add(windows, np.ones(len(windows), bool))
    scaled = MeterReadings(**vars(meters) | {"power_va": meters.power_va * factor})
    told = sample.findings(site, scaled, StatusChanges.none()).of_meters
    assert ["multipliers" in text for text in told] == [True] * is_named
