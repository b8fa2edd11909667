"""A program written against a release keeps working in every later one."""

import re
from dataclasses import replace

import pytest
from support import ROOT

from truephase import Site, load_feeder

pytest.importorskip("fastapi")


@pytest.mark.parametrize("release", ["format1", "format2"], ids=["e30660a", "7bdad44"])
def test_every_name_argument_option_route_column_and_example_of_a_release_stands(release):
    """The examples are run by `test_the_examples_run`. To change one, first keep a copy to run."""
    from surface import describe

    released = set((ROOT / "tests/data" / release / "surface.txt").read_text("utf-8").splitlines())
    now = describe((ROOT / "docs/api.md").read_text("utf-8"), ROOT / "examples")
    assert sorted(fact for fact in released - now if ": needs " not in fact) == []
    called = {re.split(r"[(:]", fact)[0] for fact in released if "(" in fact}
    newly_needed = [f for f in now - released if ": needs " in f and f.split(":")[0] in called]
    assert newly_needed == []


def test_a_site_takes_its_network_by_either_name(case_site):
    path, spec, network = case_site.path, case_site.spec, case_site.network
    for site in (Site(path, spec, network=network), Site(path, spec, model=network)):
        assert site.network is network and site.channel_names == case_site.channel_names
    other = load_feeder("ieee123")
    assert replace(case_site, network=other).network is other
