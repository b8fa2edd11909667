"""Small exports and models that were made apart from this project, with their right results."""

import shutil

import numpy as np
import pytest
from support import changed, shared

import truephase

RECORDS = {
    **dict.fromkeys(
        [
            "cfg3-float-adjust",
            "cfg3-phase-code",
            "comtrade-blank",
            "comtrade-extra-rows",
            "comtrade-gap",
            "comtrade-stat",
            "comtrade-whole-second",
            "convert-drops-sync",
            "historian-80-minutes",
            "historian-export",
            "leap-second",
            "link-layers",
            "same-station-name",
            "squeezed-fracsec",
            "stream-in-kv",
        ]
    ),
    **dict.fromkeys(["off-grid-times", "same-id-capture", "two-interfaces"], ("P808", 0.2)),
}
TABLES = {
    **dict.fromkeys(
        [
            "btrdb-mean",
            "clean",
            "dotnet-ticks",
            "jsis-elapsed",
            "lbnl-headerless",
            "openhistorian-header",
            "openhistorian-pm-pa",
            "openpdc-adapter",
            "sequence-left-spoofed",
            "soc-fracsec",
        ],
        ("P832", 0.5),
    ),
    "status-word-unlocked": None,
}
MODELS = {
    **dict.fromkeys(
        [
            "disabled-capacitor",
            "freq50-silent",
            "fuse-blows-on-import",
            "placeholder-loads",
            "regulator-name-space",
            "split-phase-meter-dropped",
            "swtcontrol-overrides-status",
            "zero-kw-load",
        ],
        ("Pb2", 0.1),
    ),
    "ltc-without-regcontrol": ("Ps", 0.1),
    "neutral-false-spoof": None,
}


def assert_finds(expected, site, files, out, **inputs):
    result = truephase.correct(site, files, out=out, **inputs)
    found = [(event.pmu, event.kind, event.peak_offset_rad) for event in result.events]
    wanted = [(expected[0], "spoofed", pytest.approx(expected[1], abs=0.01))] if expected else []
    assert found == wanted
    return result


@pytest.mark.parametrize("name", RECORDS)
def test_captures_and_records(name, tmp_path):
    folder = shared("faults/captures-and-records") / name
    files = sorted(set(folder.glob("*.[bcp]*")) - {folder / "same.bin"})
    assert_finds(RECORDS[name], folder / "site.toml", files, tmp_path)


@pytest.mark.parametrize("name", TABLES)
def test_phasor_tables(name, tmp_path):
    folder = shared("faults/tables") / name
    files = [*folder.glob("pmu.*"), *folder.glob("SITE*"), *folder.glob("_LAB*")]
    site = shutil.copy(folder / "site.toml", tmp_path)
    if name.endswith("pm-pa"):
        truephase.inspect(files, write=site)
    assert_finds(TABLES[name], site, files, tmp_path, meters=folder / "../clean/meters.csv")


def test_meter_tables():
    truths = sorted(shared("faults/tables").glob("*/truth.csv"))
    for truth in truths:
        site, (export,) = (
            truephase.load_site(truth.with_name("site.toml")),
            truth.parent.glob("meters.*"),
        )
        if export.suffix == ".xml":  # It does not name its meter.
            site = changed(site, meters={"names": {"meters": "Load.s844"}})
        found, right = (
            dict(zip(zip(own.device, own.time_ns, strict=True), own.power_va.real, strict=True))
            for own in (
                truephase.read_meters(site, export),
                truephase.read_meters(
                    truephase.load_site(site.spec.model_dump() | {"meters": {}}), truth
                ),
            )
        )
        if truth.parent.name == "register-large":  # A first total gives no reading.
            right = {key: own for key, own in right.items() if key[1] > min(right)[1]}
        assert found == pytest.approx(right, abs=5), truth
    assert len(truths) == 14


@pytest.mark.parametrize("name", MODELS)
def test_models_with_recordings(name, tmp_path):
    folder = shared("faults/models") / name
    inputs = {key: path for key in ("meters", "status") if (path := folder / f"{key}.csv").exists()}
    result = assert_finds(
        MODELS[name], folder / "site.toml", min(folder.glob("pmu.*")), tmp_path, **inputs
    )
    assert result.frequency_hz == (50 if "50" in name or "neutral" in name else 60)


def test_models_alone(tmp_path):
    scripts = [p for p in shared("faults/models").glob("*/m.dss") if p.parent.name not in MODELS]
    for script in scripts:
        site = truephase.draft_site(script, out=tmp_path / f"{script.parent.name}.toml")
        assert truephase.load_site(site).spec.pmu[0].bus == "s"
        assert np.isfinite([own.sigma_us for own in truephase.check_site(site)]).all()
    assert len(scripts) == 12
