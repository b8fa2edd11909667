"""The files under deploy/, by the tools that will read them."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from feeder import P836, P854, SITE, clean, during, turned
from rig import Habit, Rig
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


def test_prometheus_takes_the_scrape_configuration(tmp_path):
    for name in ("prometheus.yml", "alerts.yml"):
        shutil.copy(DEPLOY / name, tmp_path)
    (tmp_path / "truephase.token").write_text("a-token-of-some-length")
    subprocess.run([tool("promtool"), "check", "config", tmp_path / "prometheus.yml"], check=True)


def test_a_silent_source_keeps_one_label_and_a_small_offset_pages_nobody(tmp_path):
    metrics, seen = pytest.importorskip("truephase.live.web.metrics"), []

    def scrape(rig):
        rig.feeder.clients[rig.wires[P854].url].problem = f"reason {len(seen)}"
        families = metrics.StateCollector([rig.records.state]).collect()
        seen.append([own for family in families for own in family.samples if own.value > 0])

    Rig(SITE, tmp_path, page_above_us=100).play(
        turned(clean(20), (P836, 0.02, 6, 99)),
        happenings=[(at_s, scrape) for at_s in (12, 14, 16)],
        P854=Habit(silent=during(5, 99)),
    )
    labels = [own.labels for scrape in seen for own in scrape if own.name.endswith("_info")]
    assert len(labels) == 3 and labels[0] == labels[1] == labels[2]
    names = {own.name.removeprefix("truephase_") for own in seen[-1]}
    assert {"alarm", "bound_seconds"} <= names and "paging" not in names


def test_a_private_configuration_is_read_from_systemds_copy_until_it_changes(tmp_path, monkeypatch):
    (copies := tmp_path / "credentials").mkdir()
    (path := tmp_path / "monitor.toml").write_text("unreadable")
    shutil.copy(DEPLOY / "monitor.toml", copies)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(copies))
    monkeypatch.setattr(os, "access", lambda *_: False)  # The tests may run as root.
    assert read_options(path, {}).feeder[0].site == tmp_path / "north/site.toml"
    os.utime(path, (2**31, 2**31))
    with pytest.raises(truephase.InputError, match="Restart the service"):
        read_options(path, {})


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
