import numpy as np
import pyarrow.parquet as pq
import pytest
from support import EVERYTHING, paper_site, placed_site

import truephase
from truephase.simulation.scenario import FIELD_CONDITIONS
from truephase.simulation.simulator import record


def test_noise_is_a_third_of_the_stated_accuracy():
    site = paper_site()
    recorded = record(
        site, truephase.make_scenario(seconds=100, attacks=[{"pmu": "P816", "offset_rad": 0.3}])
    )
    error = np.log(recorded.run.frames.phasors / site.channels.modelled)
    assert error.real.std(axis=0) == pytest.approx(0.01 / 3, rel=0.06)
    assert error.imag.std(axis=0) == pytest.approx(0.01 / 3, rel=0.06)
    assert error.imag.mean(axis=0) == pytest.approx(0.3 * (site.channels.pmu == 1), abs=3e-4)
    own = recorded.meters.power_va[recorded.meters.device == 0]
    assert own.real.mean() == pytest.approx(60e3, rel=0.005) and own.real.std() == pytest.approx(
        600, rel=0.25
    )


def test_a_moving_feeder_moves_its_taps_and_loses_frames_and_meters():
    site = paper_site(exact=False)
    recorded = record(site, truephase.make_scenario(seconds=200, **FIELD_CONDITIONS))
    assert len(recorded.status.time_ns) > len(site.network.adjustable)
    assert 0.002 < np.isnan(recorded.run.frames.phasors).mean() < 0.01
    assert len(set(recorded.meters.device)) == 61
    assert (recorded.meters.time_ns % (900 * 10**9) == 0).all()


def test_one_seed_gives_one_set_of_files(tmp_path):
    site = placed_site(EVERYTHING, 4, False)
    tables = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        scenario = truephase.make_scenario(seconds=3, baseline_s=2, seed=seed, load_wander=0.3)
        files = truephase.simulate(site, scenario, out=tmp_path / name)
        tables.append(pq.read_table(files.recording))
    assert tables[0].equals(tables[1]) and not tables[0].equals(tables[2])
    assert (tables[0].num_rows, pq.read_table(files.baseline).num_rows) == (90, 60)
    assert truephase.read_status(site, files.status).after(3)["capacitor.steps"] == 0.5


def test_a_scenarios_mistakes_are_listed(tmp_path):
    (tmp_path / "s.toml").write_text("secnds = 5\nrate = -1\n")
    with pytest.raises(truephase.SiteError, match=r"(?s)2 problems.*Did you mean 'seconds'"):
        truephase.make_scenario(tmp_path / "s.toml")
    with pytest.raises(truephase.SiteError, match=r"no PMU 'P817'\. Did you mean 'P816'"):
        record(paper_site(), truephase.make_scenario(attacks=[{"pmu": "P817"}]))
