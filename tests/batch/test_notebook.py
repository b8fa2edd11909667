"""The worked notebook runs, and shows what its text says."""

import pytest
from support import ROOT

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")
pytest.importorskip("pandapower")


def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [own.get("data", {}) for cell in notebook.cells for own in cell.get("outputs", [])]
    pages = "".join(own.get("text/html", "") for own in shown)
    assert "<td>P836</td><td>spoofed</td>" in pages and "<td>Far</td><td>spoofed</td>" in pages
    assert pages.count("<td>spoofed</td>") == 2
    assert sum("image/png" in own for own in shown) == 3 and not list(tmp_path.iterdir())
