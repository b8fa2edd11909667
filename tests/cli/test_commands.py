import re
import shlex
import subprocess
import sys

import pytest
import typer.main
from support import ROOT, command
from typer.testing import CliRunner

import truephase
from truephase import paper
from truephase.cli import app
from truephase.measurements import spec


def test_help_imports_no_numerical_library():
    trace = command("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    imported = set(re.findall(r"\|\s+(\w+)", trace))
    assert "typer" in imported and not imported & {
        "numpy",
        "scipy",
        "pyarrow",
        "opendssdirect",
        "pydantic",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("correct site.toml pmu.cvs", "pmu.cvs: no such file. Did you mean 'pmu.csv'"),
        ("correct site.toml pmu.csv --method jiont", "Did you mean 'joint'"),
        ("correct site.toml pmu.csv --window -1", "--window"),
        ("correct pmu.csv site.toml", "must be the first argument"),
        ("correct site.toml pmu.csv --calibration meters.csv", "not a calibration"),
        ("simulate site.toml --attack P820", "not an attack"),
    ],
)
def test_unusable_input_ends_with_status_2_and_writes_nothing(case, tmp_path, arguments, message):
    done = command(*arguments.split(), "--out", tmp_path / "out", cwd=case, expect=2)
    assert message in done.stderr and list(tmp_path.iterdir()) == []


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (truephase, paper):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__, name
            assert f"`{name}" in manual, name


def test_every_command_and_option_is_in_the_reference():
    manual = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    for name, own in typer.main.get_command(app).commands.items():
        assert f"truephase {name}" in manual
        assert [
            flag
            for option in own.params
            for flag in option.opts
            if flag[0] == "-" and flag not in manual
        ] == []


def test_every_site_and_scenario_key_is_in_the_reference():
    pages = {
        "site.md": (spec.SiteSpec, spec.Accuracy, spec.MeterSpec, spec.RecordingSpec, spec.PmuSpec),
        "simulation.md": (truephase.Scenario,),
    }
    for page, models in pages.items():
        manual = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert [
            key
            for model in models
            for key in model.model_fields
            if not re.search(rf"[`\[]{key}[`\]]", manual)
        ] == []


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_commands_in_the_manual_run(page, tmp_path, monkeypatch):
    """Blocks marked `sh` are run. Those that never end or need the user's files are `console`."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    lines = [
        shlex.split(line, comments=True)
        for block in blocks
        for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [line[1:] for line in lines if line and line[0] == "truephase"]
    assert commands
    monkeypatch.chdir(tmp_path)
    for arguments in commands:
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == 0 and done.stdout, arguments
        assert "Traceback" not in done.output


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_the_examples_run(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "P820" in done.stdout, done.stderr
