import shutil
from pathlib import Path

import numpy as np
import pytest
from support import command, shared

import truephase
from truephase.grid import opendss
from truephase.grid.script import compiled

CIRCUIT = (
    "new circuit.c basekv=12.47 bus1=a\nnew line.l bus1=a bus2=b length=1\nnew load.d bus1=b "
    "kv=12.47 kw=100\n"
)


def tree(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_a_script_from_windows_loads(tmp_path):
    parts = tmp_path / "My Model" / "Sub Folder"
    parts.mkdir(parents=True)
    (parts / "LOADS.DSS").write_bytes(
        "! caf\xe9\r\nnew load.m\xfchle bus1=b kv=12.47 kw=50 daily=day\r\n".encode("cp1252")
    )
    (parts / "Shape.CSV").write_text("0.5\n1\n")
    (parts / "XY.csv").write_text("a,1,2\nb,3,4\n", encoding="utf-16")
    master = (
        CIRCUIT
        + (
            '/* a block\nnew nonsense\n*/\nnew loadshape.day npts=2 mult=(file="sub '
            'folder\\shape.csv")\n'
        )
        + 'Redirect "C:\\Users\\Someone\\My Model\\sub folder\\loads.dss" ! a remark\n'
        + "solve\nBusCoords (.\\SUB FOLDER\\xy.csv)\nbuscoords missing.csv\n"
    )
    (parts.parent / "Master.dss").write_text(master, encoding="utf-8-sig", newline="\r\n")
    network = truephase.load_feeder(parts.parent / "Master.dss")
    assert list(network.device_index) == ["load.d", "load.m\xfchle"]
    assert network.coordinates == {"a": (1, 2), "b": (3, 4)}


def test_loading_writes_nothing_and_stays_in_its_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").mkdir()
    (tmp_path / "model/m.dss").write_text(
        CIRCUIT
        + (
            "new energymeter.m line.l\nnew monitor.m line.l\nnew loadshape.s npts=1 mult=[1] "
            f'action=dblsave\nset datapath="{tmp_path}"\nset recorder=yes log=yes '
            "demandinterval=yes tracecontrol=yes\nsolve\nshow voltages\nsh taps\nexport voltages "
            f"{tmp_path / 'v.csv'}\nexpo currents\nsave circuit "
            f"dir={tmp_path / 'saved'}\ndump\nplot profile\nfileedit m.dss\nclosedi\n"
        )
    )
    before = tree(tmp_path)
    assert len(truephase.load_feeder("model/m.dss").node_names) == 6
    assert tree(tmp_path) == before
    assert Path.cwd() == tmp_path


def test_the_public_run_script_with_its_reports_leaves_no_file(tmp_path):
    shutil.copytree(shared("feeders/34Bus"), tmp_path / "34Bus")
    shutil.copy(shared("feeders/IEEELineCodes.DSS"), tmp_path)
    before = tree(tmp_path)
    network = truephase.load_feeder(tmp_path / "34Bus/Run_IEEE34Mod1.dss")
    assert tree(tmp_path) == before
    assert np.allclose((network.setting.taps - 1) / 0.00625, [12, 5, 5, 13, 11, 12])


def test_no_shell_command_runs_even_when_the_environment_allows_it(tmp_path):
    (tmp_path / "m.dss").write_text(CIRCUIT + f"DOScmd echo ran > {tmp_path / 'ran'}\n")
    command("init", "m.dss", cwd=tmp_path, env={"DSS_CAPI_ALLOW_DOSCMD": "1"})
    assert not (tmp_path / "ran").exists()


def test_each_feeder_has_an_engine_of_its_own():
    with (
        compiled(opendss.find_script("ieee34")) as first,
        compiled(opendss.find_script("ieee123")) as second,
    ):
        assert (first.dss.Circuit.Name(), second.dss.Circuit.Name()) == ("ieee34", "ieee123")


@pytest.mark.parametrize(
    "ending", ["", "set mode=daily number=24\nsolve", "solve mode=yearly number=8760"]
)
def test_the_snapshot_is_the_same_however_the_script_ends(tmp_path, ending):
    shape = "new loadshape.s npts=2 mult=[0.1 0.2]\nedit load.d daily=s yearly=s\n"
    (tmp_path / "m.dss").write_text(CIRCUIT + shape + ending)
    assert truephase.load_feeder(tmp_path / "m.dss").leg_powers.sum().real == pytest.approx(1e5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CIRCUIT + "new line.x bus1=a bus2=c linecode=absent", "line 4: OpenDSS says"),
        (
            CIRCUIT + "redirct other.dss",
            "line 4: 'redirct' is not an OpenDSS command. Did you mean 'redirect'",
        ),
        (CIRCUIT + "redirect n.dss", "line 4: the file 'n.dss' is not in"),
        ("redirect m.dss", "includes itself"),
        (CIRCUIT + "new load.d bus1=b", "line 4.*Duplicate.*AllowDuplicates=yes"),
        ("! nothing", "defines no circuit"),
        (CIRCUIT + "new generator.g bus1=b usermodel=mine.dll", "loads a program"),
    ],
)
def test_errors_name_the_file_and_the_line(tmp_path, text, message):
    (tmp_path / "m.dss").write_text(text)
    with pytest.raises(truephase.FeederError, match=f"m.dss.*{message}"):
        truephase.load_feeder(tmp_path / "m.dss")


def test_too_many_nodes_are_refused(monkeypatch):
    monkeypatch.setattr(opendss, "MAX_NODES", 50)
    with pytest.raises(truephase.FeederError, match="more than 50 nodes"):
        truephase.load_feeder("ieee34")
