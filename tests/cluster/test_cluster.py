import json
import subprocess
import sys
import threading
import tomllib
from contextlib import ExitStack

import pyarrow.parquet as pq
import pytest
from support import rows_of, running, wait_for

import truephase
from truephase import Cluster, Settings
from truephase.cluster import parts, tasks
from truephase.paper.published import site_text
from truephase.simulation.scenario import FIELD_CONDITIONS, FLAWS

HERE = Cluster(workers=0)


@pytest.fixture(scope="module")
def long_case(tmp_path_factory):
    """Fifty minutes, with episodes that cross the ten-minute splits, and its one-pass result."""
    folder = tmp_path_factory.mktemp("long")
    (folder / "site.toml").write_text(site_text("ieee34", exact=False))
    scenario = truephase.make_scenario(
        seconds=3000,
        rate=12,
        solve_every_s=20,
        spikes=0.0002,  # Two in a row would be a clock that is wrong, and an event of their own.
        attacks=[
            {"pmu": "P820", "offset_rad": 0.5, "start_s": 500.4, "end_s": 1900},
            {"pmu": "P854", "ramp_us_per_s": 0.1, "start_s": 1100},
        ],
        faults=[
            {"pmu": "P836", "kind": "reversed", "channels": ["IA"], "start_s": 2350, "end_s": 2450}
        ],
        **FIELD_CONDITIONS,
    )
    truephase.simulate(folder / "site.toml", scenario, out=folder)
    assert len(correct(folder, folder / "whole").events) == 3
    return folder


def correct(case, out, recording=None, **options):
    return truephase.correct(
        case / "site.toml",
        recording or case / "pmu.parquet",
        meters=case / "meters.csv",
        out=out,
        split_s=600,
        **options,
    )


def assert_same_results(found, expected):
    for name in ("offsets.csv", "events.csv"):
        assert (found / name).read_bytes() == (expected / name).read_bytes()
    for name in ("corrected.parquet", "voltages.parquet"):
        assert pq.read_table(found / name).equals(pq.read_table(expected / name))
    counts = [
        json.loads((folder / "summary.json").read_text())["counts"] for folder in (found, expected)
    ]
    assert counts[0] == counts[1]
    assert not list(found.glob(".*"))


def test_a_rerun_does_only_the_spans_that_are_missing(long_case, tmp_path, monkeypatch):
    judge, judged = parts.judge_span, []

    def failing(*arguments):
        judged.append(arguments[-1])
        if len(judged) == 4:
            raise KeyboardInterrupt
        judge(*arguments)

    monkeypatch.setattr(parts, "judge_span", failing)
    with pytest.raises(KeyboardInterrupt):
        correct(long_case, tmp_path, cluster=HERE)
    assert not (tmp_path / "offsets.csv").exists()
    min(tmp_path.glob(".truephase-parts/*/*.pickle")).write_bytes(b"")  # As a power cut leaves it.
    correct(long_case, tmp_path, cluster=HERE)
    assert (len(judged), len(set(judged))) == (7, 5)
    assert_same_results(tmp_path, long_case / "whole")


@pytest.mark.long
def test_a_worker_killed_in_mid_run_changes_nothing(long_case, tmp_path):
    distributed = pytest.importorskip("distributed")
    dask, address_file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address_file,
    ]
    with ExitStack() as stack:
        quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
        stack.enter_context(running([*dask, "scheduler", "--port", "0", *local], **quiet))
        workers = [
            stack.enter_context(
                running([*dask, "worker", "--no-nanny", "--nthreads", "1", *local], **quiet)
            )
            for _ in range(2)
        ]
        with distributed.Client(scheduler_file=str(address_file), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address

            def kill_a_busy_worker():
                wait_for(lambda: all(client.processing().values()), 60)
                workers[0].kill()

            killer = threading.Thread(target=kill_a_busy_worker)
            killer.start()
            correct(long_case, tmp_path / "out", cluster=Cluster(scheduler=address))
            killer.join()
        assert workers[0].poll() is not None
    assert_same_results(tmp_path / "out", long_case / "whole")


def test_a_scheduler_with_no_workers_or_one_that_goes_is_named(monkeypatch, caplog):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(tasks, "_LOOK_EVERY_S", 0.02)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **local) as cluster,
        tasks.open_tasks(None, cluster.scheduler_address) as queue,
    ):
        queue.submit(print, abs, 1)
        monkeypatch.setattr(tasks, "_PATIENCE_S", 0.1)
        with pytest.raises(truephase.InputError, match="no workers"):
            queue.run()
        assert "Waiting" in caplog.text
        monkeypatch.setattr(tasks, "_PATIENCE_S", 30)
        cluster.close()
        with pytest.raises(truephase.InputError, match="gone away"):
            queue.run()


@pytest.mark.long
def test_a_split_table_is_repaired_as_a_whole_one_and_offsets_can_be_parquet(tmp_path, monkeypatch):
    spec = tomllib.loads(site_text("ieee34", exact=False))
    site = truephase.load_site(spec)
    attack = {"pmu": "P820", "offset_s": 2.3, "start_s": 500}
    scenario = truephase.make_scenario(
        seconds=900, rate=5, solve_every_s=60, attacks=[attack], **FLAWS
    )
    truephase.convert(
        truephase.simulate(site, scenario, out=tmp_path).recording, tmp_path / "a.csv"
    )
    (tmp_path / "site.toml").write_text("This is not the site that was given.")
    monkeypatch.chdir(tmp_path)
    whole = truephase.correct(site, "a.csv", out="whole")
    truephase.correct(
        site, "a.csv", out="split", cluster=HERE, split_s=600, offsets_format="parquet"
    )
    assert whole.events[0].peak_total_us == pytest.approx(2.3e6, abs=1e3)
    assert rows_of(tmp_path / "split/corrected.csv") == rows_of(tmp_path / "whole/corrected.csv")
    offsets = pq.read_table("split/offsets.parquet")
    assert offsets["verdict"].to_pylist() == [
        r["verdict"] for r in rows_of(whole.out / "offsets.csv")
    ]
    assert not (tmp_path / "split/offsets.csv").exists()


def test_a_fleet_reports_a_bad_feeder_and_a_bad_file_and_resumes(case, tmp_path):
    lines = (case / "pmu.csv").read_text().splitlines()
    for name, own in (
        ("a1", lines[1:40]),
        ("a2", lines[40:]),
        ("a3", ["2026-03-14T13:00:00Z,1x2" + ",1" * 63]),
    ):
        (tmp_path / f"{name}.csv").write_text("\n".join([lines[0], *own]))
    site = (case / "site.toml").as_posix()
    entries = [
        ("north", site, "a*.csv"),
        ("south", "nowhere.toml", "a1.csv"),
        ("east", site, "a2.csv"),
    ]
    (tmp_path / "fleet.toml").write_text(
        "".join(
            f'[[feeder]]\nname = "{n}"\nsite = "{s}"\nrecording = "{r}"\n' for n, s, r in entries
        )
    )

    def states(cluster):
        return [
            own.state
            for own in truephase.correct_fleet(
                tmp_path / "fleet.toml", out=tmp_path / "out", cluster=cluster
            )
        ]

    assert states(Cluster.if_available()) == ["done", "failed", "done"]
    north, south, _ = rows_of(tmp_path / "out/fleet.csv")
    assert "a3.csv, data row 1" in north["warnings"] and "P820" in north["message"]
    assert "nowhere.toml" in south["message"]
    assert len(rows_of(tmp_path / "out/north/corrected.csv")) == 80
    (tmp_path / "a2.csv").write_text("\n".join([lines[0], *lines[40:70]]))
    (tmp_path / "fleet.toml").write_text(
        (tmp_path / "fleet.toml").read_text().replace("a*.csv", "a1.csv")
    )
    assert states(HERE) == ["done", "failed", "done"]
    assert states(HERE) == ["done before", "failed", "done before"]


def test_a_manifest_cannot_name_a_folder_elsewhere(tmp_path):
    (tmp_path / "fleet.toml").write_text('[[feeder]]\nname = "../x"\nsite = "s"\nrecording = "r"')
    with pytest.raises(truephase.InputError, match="a name of its own"):
        truephase.correct_fleet(tmp_path / "fleet.toml", out=tmp_path / "out", cluster=HERE)


def test_a_study_is_seeded(case, tmp_path):
    def errors(seed):
        rows = truephase.study(
            case / "site.toml",
            out=tmp_path,
            methods=["joint", "golden"],
            shifts_rad={"P836": 0.4},
            trials=6,
            settings=Settings(seed=seed),
        )
        assert [(row.method, row.pmd, row.pfd) for row in rows] == [
            ("joint", 0, 0),
            ("golden", 0, 0),
        ]
        return [row.offset_error_rad for row in rows]

    assert errors(1) == errors(1) != errors(2)
    assert len(rows_of(tmp_path / "study.csv")) == 2


@pytest.mark.long
def test_the_papers_study_writes_every_table_and_figure(tmp_path):
    pytest.importorskip("matplotlib")
    found = truephase.study_paper(out=tmp_path, trials=1)
    assert {name: len(rows) for name, rows in found.tables.items()} == {
        "table2": 2,
        "table3": 21,
        "table4": 21,
        "table5": 6,
        "table6": 21,
        "table8": 12,
        "table9": 14,
        "detection": 12,
        "coordinated": 8,
        "departures": 6,
    }
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "figure4",
        "figure5",
        "figure6",
        "figure7",
        "detection",
    }
    assert rows_of(tmp_path / "table4.csv")[0]["published"] == "0.0109"
    assert found.missed == {"probing": 0, "joint": 0}
    network = truephase.load_feeder(tmp_path / "ieee123-generators.dss")
    made, drawn = (
        sum(network.leg_powers[d.legs].real.sum() for d in network.devices if d.sign == sign)
        for sign in (-1, 1)
    )
    assert -made / drawn == pytest.approx(0.8, abs=0.02)
