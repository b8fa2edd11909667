"""The monitor as a process, over real sockets on loopback."""

import asyncio
import http.server
import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing

import numpy as np
import pyarrow.parquet as pq
import pytest
from recordings import site_stream
from streams import Device, Subscriber, command_frame, monitoring, printed, truephase_process
from support import ROOT, column_of, command, long, rows_of, running, wait_for

import truephase
from truephase import Frames
from truephase.live.storage.store import DATABASE, Store

pytest.importorskip("fastapi")


def left_over(site, frames, subscriber):
    """Return how far each published angle is from the truth: P820 is off by 0.5 from 2.5 s."""
    rows = np.searchsorted(frames.time_ns, [frame["time_ns"] for frame in subscriber.frames])
    true = frames.phasors[rows] * np.exp(-0.5j * np.outer(rows >= 25, site.channels.pmu == 2))
    return np.abs(np.angle(subscriber.phasors(site) * np.conj(true)))


def test_replay_through_the_monitor_gives_repaired_phasors_and_the_events_of_correct(tmp_path):
    shown = truephase.demo(tmp_path)
    site, files = (
        truephase.load_site(tmp_path / "site.toml"),
        ["--meters", tmp_path / "meters.csv", "--calibration", tmp_path / "calibration.json"],
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with monitoring(site.path, [f"tcp://{address}"], tmp_path / "live", *files) as monitor:
        subscriber = monitor.subscribe()
        with truephase_process(
            "replay", site.path, tmp_path / "pmu.parquet", "--listen", address, "--speed", "0"
        ) as replay:
            assert replay.wait(120) == 0
        wait_for(lambda: len(subscriber.frames) == 5400, 120)
        monitor.stop()

    recorded, true = (
        truephase.read_frames(site, tmp_path / "pmu.parquet"),
        pq.read_table(tmp_path / "true_offsets.parquet"),
    )
    offsets = np.array([true[name] for name in site.pmu_names]).T
    assert [frame["time_ns"] for frame in subscriber.frames] == recorded.time_ns.tolist()
    turned = np.angle(recorded.phasors * np.conj(subscriber.phasors(site)))
    assert (np.isnan(turned) == np.isnan(recorded.phasors)).all()
    assert np.nanmax(np.abs(turned - offsets[:, site.channels.pmu])) < 0.02
    modified = np.array(
        [[frame[name][0] & 0x200 > 0 for name in site.pmu_names] for frame in subscriber.frames]
    )
    first = [site.channel_names.index(f"{name}.VA") for name in site.pmu_names]
    assert (modified == (np.abs(turned[:, first]) > 1e-5)).all()

    inputs = {"meters": tmp_path / "meters.csv", "calibration": tmp_path / "calibration.json"}
    truephase.correct(site, tmp_path / "pmu.parquet", out=tmp_path, causal=True, **inputs)
    live, batch = (rows_of(folder / "events.csv") for folder in (tmp_path / "live", tmp_path))
    assert len(batch) == len(shown.attacks)
    for ours, theirs in zip(live, batch, strict=True):
        assert (ours["pmu"], ours["kind"], ours["end"]) == (
            theirs["pmu"],
            theirs["kind"],
            theirs["end"],
        )
        assert abs(
            np.datetime64(ours["start"][:-1]) - np.datetime64(theirs["start"][:-1])
        ) < np.timedelta64(100, "ms")
        assert float(ours["peak_offset_rad"]) == pytest.approx(
            float(theirs["peak_offset_rad"]), abs=1e-4
        )
    assert column_of(tmp_path / "live/offsets.csv", "offset_rad") == pytest.approx(
        column_of(tmp_path / "offsets.csv", "offset_rad"), abs=1e-4
    )


@pytest.mark.long
def test_split_merged_and_early_frames_garbage_a_new_layout_and_a_source_that_dies(
    case, case_site, case_frames, tmp_path
):
    plain, *data = site_stream(case_site, case_frames, id_code=7)
    richer, *later = site_stream(case_site, case_frames, id_code=7, extras=True, polar=False)
    with Device() as device, monitoring(case / "site.toml", [device.url], tmp_path) as monitor:
        subscriber = monitor.subscribe()
        device.accept()
        device.send(*data[:3])  # Before any configuration; then that and more data in one piece.
        device.send(plain, *data[3:10])
        device.send(*data[10:20], piece=7)
        device.send(
            b"\xaa\x01\x40\x00 not a frame",
            np.random.default_rng(0).bytes(3000),
            data[20][:-1] + b"?",
            *data[21:40],
        )
        wait_for(lambda: len(subscriber.frames) == 39)
        device.connection.close()
        device.accept(plain)
        device.send(*data[40:50], *later[50:55])  # The layout changes unannounced.
        device.expect(5)
        device.send(richer, *later[55:])
        wait_for(lambda: len(subscriber.frames) == 79)
        monitor.wait_for_windows(8)
        [source] = monitor.api("status")["streams"]["sources"]
        assert (source["frames"], source["damaged_frames"], source["reconnections"]) == (79, 1, 1)
        assert [(event["pmu"], event["start"][-10:]) for event in monitor.api("events")] == [
            ("P820", "02.500000Z")
        ]
    assert np.nanmax(left_over(case_site, case_frames, subscriber)) < 0.02
    assert [layout["P816"][1:] for layout in subscriber.layouts] == [(0, 0), (1, 1)]
    assert subscriber.frames[-1]["P816"][1] == pytest.approx([60.002, 0.25, 22, 0x1202])


@pytest.mark.long
def test_tcp_and_udp_sources_with_one_far_ahead(case, case_site, case_frames, tmp_path):
    ahead = Frames(case_frames.time_ns + 3600 * 10**9, case_frames.phasors)
    streams = [
        site_stream(case_site, case_frames, [0, 1]),
        site_stream(case_site, ahead, [3]),
        site_stream(case_site, case_frames, [2, 4, 5], time_base=2**24 - 1),
    ]
    with Device() as first, Device() as second, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(60)
        sources = [first.url, second.url, f"udp://127.0.0.1:{udp.getsockname()[1]}"]
        with monitoring(case / "site.toml", sources, tmp_path, "--wait", "2") as monitor:
            subscriber = monitor.subscribe()
            peer = udp.recvfrom(100)[1]
            udp.sendto(streams[2][0], peer)
            first.accept(streams[0][0])
            second.accept(streams[1][0])
            for own, early, datagram in list(zip(*streams, strict=True))[1:]:
                second.send(early)
                first.send(own)
                udp.sendto(datagram, peer)
                time.sleep(0.02)
            wait_for(lambda: len(subscriber.frames) >= 80)
            assert any("run ahead" in warning for warning in monitor.api("status")["warnings"])
            monitor.wait_for_windows(8)
            verdicts = [row["verdict"] for row in monitor.api("offsets?limit=6")]
    assert verdicts == ["trusted", "clean", "spoofed", "unknown", "clean", "clean"]
    assert np.nanmax(left_over(case_site, case_frames, subscriber)) < 0.02


@pytest.mark.long
def test_a_stalled_subscriber_is_dropped_and_the_others_get_everything(
    case, case_site, case_frames, tmp_path
):
    count = 4000
    frames = Frames(
        case_frames.time_ns[0] + np.arange(count) * 10**7,
        np.tile(case_frames.phasors[:20], (count // 20, 1)),
    )
    config, *data = site_stream(case_site, frames, rate=100)
    with (
        Device() as device,
        monitoring(case / "site.toml", [device.url], tmp_path) as monitor,
        socket.socket() as stalled,
    ):
        subscriber = monitor.subscribe()
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        stalled.connect(("127.0.0.1", int(monitor.publish.rpartition(":")[2])))
        stalled.sendall(command_frame(2))
        device.accept(config)
        sent = 2500
        device.send(*data[:sent])
        while not monitor.api("status")["streams"]["dropped_subscribers"]:
            device.send(data[sent])
            sent += 1
            time.sleep(0.03)
        wait_for(lambda: len(subscriber.frames) == sent)
        assert "truephase_dropped_subscribers_total 1.0" in monitor.get("metrics")[1]


@pytest.mark.parametrize(
    "resume_at", [50, long(0)], ids=["the stream goes on", "the stream starts over"]
)
@pytest.mark.long
def test_a_killed_monitor_loses_nothing_committed_and_its_episode_carries_on(
    case, case_site, case_frames, tmp_path, resume_at
):
    config, *data = site_stream(case_site, case_frames)
    with Device() as device:
        with monitoring(case / "site.toml", [device.url], tmp_path) as monitor:
            device.accept(config)
            device.send(*data[:50])
            before = monitor.wait_for_windows(5)
            monitor.process.kill()
        with monitoring(case / "site.toml", [device.url], tmp_path) as monitor:
            assert monitor.api("offsets?pmu=P800") == before
            device.accept(config)
            device.send(*data[resume_at:])
            monitor.wait_for_windows(8)
    truephase.export(tmp_path, out=tmp_path / "tables")
    [event] = rows_of(tmp_path / "tables/events.csv")
    assert (event["pmu"], event["start"][-10:], event["end"][-10:]) == (
        "P820",
        "02.500000Z",
        "07.900000Z",
    )
    assert len(rows_of(tmp_path / "tables/offsets.csv")) == 48


def test_the_web_routes_the_token_the_webhook_and_a_changed_meter_file(
    case, case_site, case_frames, tmp_path
):
    posts, token = [], "a-token-of-some-length"

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    meters, log = shutil.copy(case / "meters.csv", tmp_path / "m.csv"), tmp_path / "log"
    config, *data = site_stream(case_site, case_frames)
    with ExitStack() as stack:
        hook = stack.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Hook))
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        stack.callback(hook.shutdown)
        device = stack.enter_context(Device())
        more = ["--meters", meters, "--webhook", f"http://127.0.0.1:{hook.server_port}/alarm"]
        options = {
            "env": os.environ | {"TRUEPHASE_TOKEN": token},
            "stderr": stack.enter_context(log.open("w")),
        }
        monitor = stack.enter_context(
            monitoring(case / "site.toml", [device.url], tmp_path / "out", *more, **options)
        )
        key = {"Authorization": f"Bearer {token}"}
        assert [
            monitor.get(path)[0] for path in ("", "api/status", "metrics", "?token=wrong", "health")
        ] == [401, 401, 401, 401, 503]
        device.accept(config)
        device.send(*data)
        [post] = wait_for(lambda: posts)
        assert (post["alarm"], post["pmu"], post["kind"]) == ("opened", "P820", "spoofed")
        wait_for(
            lambda: (
                'truephase_alarm{kind="spoofed",pmu="P820"} 1.0' in monitor.get("metrics", key)[1]
            )
        )
        assert monitor.get("health")[0] == 200
        paths = json.loads(monitor.get("openapi.json", key)[1])["paths"]
        assert {"/api/status", "/api/offsets", "/api/events", "/metrics", "/health"} <= paths.keys()
        writes = [path for path, methods in paths.items() if list(methods) != ["get"]]
        assert writes == [
            "/api/events/{event_id}/acknowledge",
            "/api/overrides",
            "/api/overrides/{override_id}/undo",
        ]
        rows = json.loads(
            monitor.get("api/offsets?pmu=P820&start=2026-03-14T12:00:03Z&limit=2", key)[1]
        )
        assert [row["time"][17:19] for row in rows] == ["03", "04"]
        assert monitor.get("api/offsets?pmu=x%27%20OR%201=1--", key) == (200, "[]")

        meters.write_text("time,element,kw\n2026-03-14T12:15Z,Load.nope,1")
        wait_for(lambda: "The earlier readings stand" in monitor.get("api/status", key)[1])
        shutil.copy(case / "meters.csv", meters)
        wait_for(lambda: "m.csv: read again" in log.read_text())
    assert "ALARM opened: 'P820' spoofed" in log.read_text()


PEER = """
import collections.abc, math, sys, time
collections.Sequence = collections.abc.Sequence
from synchrophasor.frame import ConfigFrame2
from synchrophasor.pmu import Pmu

pmu = Pmu(pmu_id=1, ip="127.0.0.1", port=0)
pmu.logger.disabled = True
form, units = (True, True, True, True), [(0, "v")] * 3
station = ("P800", 1, form, 3, 0, 0, ["VA", "VB", "VC"], units, [], [], 60, 1)
pmu.set_configuration(ConfigFrame2(1, 1000000, 1, *station, 30))
pmu.run()
print("port", pmu.socket.getsockname()[1], flush=True)
for count in range(900):
    if pmu.clients:
        phasors = [(15000.0 + count, k * 2 * math.pi / 3) for k in (0, -1, 1)]
        pmu.send_data(phasors, freq=0.0, dfreq=0.0)
    time.sleep(1 / 30)
"""


@pytest.mark.long
def test_a_stream_from_an_independent_server(case, tmp_path):
    pytest.importorskip("synchrophasor")
    with running(
        [sys.executable, "-c", PEER], stdout=subprocess.PIPE, start_new_session=True
    ) as peer:
        try:
            with monitoring(
                case / "site.toml", [f"tcp://127.0.0.1:{printed(peer, r'port (.+)')}"], tmp_path
            ) as monitor:
                subscriber = monitor.subscribe()
                assert {row["verdict"] for row in monitor.wait_for_windows(2)} == {"trusted"}
                frame = wait_for(lambda: subscriber.frames)[-1]
        finally:
            os.killpg(peer.pid, 15)  # It forks a child for each client, in the group made for it.
    assert 15000 <= abs(frame["P800.VB"]) < 16000 and np.angle(
        frame["P800.VB"], deg=True
    ) == pytest.approx(-120)


def test_replay_serves_the_recording_under_the_sites_names(case, case_site, case_frames):
    with truephase_process(
        "replay", case / "site.toml", case / "pmu.csv", "--listen", "127.0.0.1:0", "--speed", "20"
    ) as replay:
        subscriber = Subscriber(printed(replay, r"Serving on (\S+)"))
        assert replay.wait(60) == 0
    wait_for(lambda: len(subscriber.frames) == 80)
    np.testing.assert_allclose(subscriber.phasors(case_site), case_frames.phasors, rtol=1e-6)
    assert subscriber.layouts[0]["P820"][0] == ["VA", "IA"]


@pytest.mark.long
def test_the_live_demo_runs(tmp_path):
    done = command("demo", "--live", "--seconds", "3", "--http", "127.0.0.1:0", "--out", tmp_path)
    assert "Dashboard at http://127.0.0.1:" in done.stdout
    assert len(rows_of(next(tmp_path.glob("monitor-*/offsets.csv")))) >= 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": ["127.0.0.1:4712"]}, "is not a source"),
        ({"http": "0.0.0.0:0"}, "needs a token"),
        ({"webhook": "file:///x"}, "not a web address"),
        ({"publish": "4712x"}, "not an address"),
    ],
)
def test_bad_options_are_refused_before_anything_starts(case, tmp_path, options, message):
    with pytest.raises(truephase.InputError, match=message):
        asyncio.run(
            truephase.monitor(
                case / "site.toml",
                **{"sources": ["tcp://127.0.0.1:1"]} | options,
                out=tmp_path / "out",
            )
        )
    assert not (tmp_path / "out").exists()


def test_a_later_releases_database_is_refused(tmp_path):
    Store(tmp_path, writes=True).close()
    with closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        database.execute("PRAGMA user_version = 5")
    with pytest.raises(truephase.InputError, match="schema version 5"):
        truephase.export(tmp_path)


def test_a_database_of_schema_1_still_opens_with_its_episodes(case_site, tmp_path):
    with closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        database.executescript((ROOT / "tests/data/format1/monitor.sql").read_text())
    truephase.export(tmp_path)
    assert len(rows_of(tmp_path / "offsets.csv")) == 12
    assert [row["pmu"] for row in rows_of(tmp_path / "events.csv")] == ["P820", "P854", "P858"]
    engine = truephase.Engine(case_site)
    before = rows_of(tmp_path / "events.csv"), rows_of(tmp_path / "offsets.csv")
    with closing(Store(tmp_path, writes=True)) as store:
        engine.tracker.restore(store.meta("episodes"), store.meta("learning"))
    truephase.export(tmp_path)
    assert (rows_of(tmp_path / "events.csv"), rows_of(tmp_path / "offsets.csv")) == before
    assert {event.id for event in engine.open_events()} == {row["id"] for row in before[0]}
    peaks = {event.pmu: event.peak_offset_rad for event in engine.open_events()}
    assert peaks.keys() == {"P820", "P854", "P858"}
    assert peaks["P820"] == pytest.approx(0.9, abs=0.002)
