"""The files under deploy/, by the tools that will read them."""

import json
import re
import subprocess
import sys

import pytest
from support import ROOT, tool

import truephase
from truephase.live.options import read_options

DEPLOY = ROOT / "deploy"


def test_systemd_accepts_the_unit(tmp_path):
    unit = (
        (DEPLOY / "truephase.service")
        .read_text()
        .replace("/opt/truephase/bin/truephase", sys.executable)
    )
    (path := tmp_path / "truephase.service").write_text(unit)
    done = subprocess.run([tool("systemd-analyze"), "verify", path], capture_output=True, text=True)
    assert done.returncode == 0 and "truephase" not in done.stderr


def test_promtool_accepts_the_rules():
    done = subprocess.run(
        [tool("promtool"), "check", "rules", DEPLOY / "alerts.yml"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "8 rules found" in done.stdout + done.stderr


def test_the_rules_and_the_dashboard_use_only_metrics_that_exist():
    metrics = pytest.importorskip("truephase.live.web.metrics").METRICS
    panels = json.loads((DEPLOY / "grafana.json").read_text())["panels"]
    text = (DEPLOY / "alerts.yml").read_text() + " ".join(
        t["expr"] for p in panels for t in p["targets"]
    )
    used = set(re.findall(r"truephase_(\w+)", text))
    assert used and used <= metrics.keys()


def test_the_sample_configuration_is_read():
    north, south = read_options(DEPLOY / "monitor.toml", {}).feeder
    assert north.site == DEPLOY / "north/site.toml" and south.site is None
    assert south.out.as_posix() == "/var/lib/truephase/south"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'webhok = "x"\n[[feeder]]\nname = "a"\nsources = ["tcp://127.0.0.1:1"]',
            "Did you mean 'webhook'",
        ),
        ('[[feeder]]\nname = "../a"\nsources = ["tcp://127.0.0.1:1"]', "feeder 1 name"),
        ('[[feeder]]\nname = "a"\nsources = ["tcp://127.0.0.1:1"]\n' * 2, "two feeders share it"),
        (
            'tls_cert = "no.pem"\n[[feeder]]\nname = "a"\nsources = "tcp://127.0.0.1:1"',
            "PEM certificate",
        ),
    ],
)
def test_a_faulty_configuration_names_the_place(tmp_path, text, message):
    (path := tmp_path / "monitor.toml").write_text(text)
    with pytest.raises(truephase.InputError, match=message):
        read_options(path, {})
