"""A program written against a release keeps working in every later one."""

import re

import pytest
from support import ROOT

pytest.importorskip("fastapi")


def test_every_name_argument_option_route_column_and_example_of_e30660a_stands():
    """The examples are run by `test_the_examples_run`. To change one, first keep a copy to run."""
    from surface import describe

    released = set((ROOT / "tests/data/format1/surface.txt").read_text("utf-8").splitlines())
    now = describe((ROOT / "docs/api.md").read_text("utf-8"), ROOT / "examples")
    assert sorted(fact for fact in released - now if ": needs " not in fact) == []
    called = {re.split(r"[(:]", fact)[0] for fact in released if "(" in fact}
    newly_needed = [f for f in now - released if ": needs " in f and f.split(":")[0] in called]
    assert newly_needed == []
