"""Every public function says what it takes, and has an example that works."""

import asyncio
import contextlib
import doctest
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import truephase
from truephase import paper

FUNCTIONS = [
    function
    for module in (truephase, paper)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
]


@pytest.fixture(scope="module")
def given(case_site, case_frames):
    """The names that the examples use, as `docs/api.md` describes them."""
    site, shifts_rad = case_site, np.array([0, 0, 0.5, 0, 0, 0])
    spoofed = paper.spoof(site, site.channels.modelled, shifts_rad)
    snapshot = paper.make_snapshot(paper.BranchModel(site), spoofed, site.network.leg_powers)
    modules = {module.__name__: module for module in (asyncio, contextlib, truephase)}
    data = {"site": site, "frames": case_frames, "shifts_rad": shifts_rad, "snapshot": snapshot}
    return modules | data | {"np": np, "paper": paper, "Path": Path}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_example_works(function, given, case, tmp_path, monkeypatch):
    for name in ("site.toml", "pmu.csv", "meters.csv"):
        shutil.copy(case / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(function)
    example = doctest.DocTestParser().get_doctest(text, dict(given), function.__name__, None, None)
    assert example.examples
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
    if getattr(truephase, function.__name__, None) is function:
        assert [name for name in inspect.signature(function).parameters if name not in text] == []


def test_the_symbol_table_names_what_is_in_the_code():
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    page = (ROOT / "docs/estimator.md").read_text("utf-8")
    named = re.findall(r"`([A-Z][a-z]\w+)\.(\w+)`", page)
    assert len(named) > 20
    for kind, member in named:
        bodies = re.findall(rf"(?ms)^class {kind}\b.*?(?=^\S|\Z)", source)
        assert any(re.search(rf"\b{member}\b", body) for body in bodies), f"{kind}.{member}"
