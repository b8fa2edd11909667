import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest

import truephase
from truephase.paper.published import site_text

hypothesis.settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """Eight seconds of IEEE 34 as CSV files, with P820 turned by 0.5 rad from 2.5 s on."""
    folder = tmp_path_factory.mktemp("case")
    (folder / "site.toml").write_text(site_text("ieee34", exact=False))
    scenario = truephase.make_scenario(
        seconds=8,
        rate=10,
        start="2026-03-14T12:00:00Z",
        load_wander=0.3,
        lost_frames=0.01,
        attacks=[{"pmu": "P820", "offset_rad": 0.5, "start_s": 2.5}],
    )
    truephase.simulate(folder / "site.toml", scenario, out=folder, csv=True)
    return folder


@pytest.fixture(scope="session")
def case_site(case):
    return truephase.load_site(case / "site.toml")


@pytest.fixture(scope="session")
def case_frames(case, case_site):
    return truephase.read_frames(case_site, case / "pmu.csv")
