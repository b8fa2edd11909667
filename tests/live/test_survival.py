"""The monitor's own processes failing, reloading and restarting, with real sockets on loopback."""

import asyncio
import http.server
import json
import os
import signal
import socket
import ssl
import subprocess
import threading
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from recordings import site_stream
from streams import Device, Monitor, monitoring, printed, truephase_process
from support import rows_of, tool, wait_for

import truephase
from truephase.live import monitor as monitor_module
from truephase.live.ipc import children
from truephase.live.ipc.messages import AnalysisConfig, Saved
from truephase.live.options import FeederOptions

pytest.importorskip("fastapi")


def helper(monitor, role):
    """Return the process ID of the monitor's own child, or None while there is none."""
    pid = monitor.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return next(
        (
            int(own)
            for own in children
            if role.encode() in Path(f"/proc/{own}/cmdline").read_bytes()
        ),
        None,
    )


def test_the_stream_outlives_its_helpers_and_no_alarm_is_lost(
    case, case_site, case_frames, tmp_path
):
    posts, is_up, log = [], threading.Event(), tmp_path / "log"

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            posts.extend(
                [json.loads(self.rfile.read(int(self.headers["Content-Length"])))] * is_up.is_set()
            )
            self.send_response(204 if is_up.is_set() else 503)
            self.end_headers()

    config, *data = site_stream(case_site, case_frames)
    with ExitStack() as stack:
        hook = stack.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Hook))
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        stack.callback(hook.shutdown)
        device, errors = stack.enter_context(Device()), stack.enter_context(log.open("w"))
        more = ["--webhook", f"http://127.0.0.1:{hook.server_port}/", "--log-json"]
        monitor = stack.enter_context(
            monitoring(case / "site.toml", [device.url], tmp_path, *more, stderr=errors)
        )
        subscriber = monitor.subscribe()
        device.accept(config)
        device.send(*data[:45])
        wait_for(lambda: "truephase_undelivered_alarms 0.0" not in monitor.get("metrics")[1])
        for role in ("analysis", "storage"):
            os.kill(helper(monitor, role), signal.SIGKILL)
        device.send(*data[45:])
        wait_for(lambda: len(subscriber.frames) == 80)
        monitor.wait_for_windows(7)
        is_up.set()
        wait_for(lambda: ("closed", "analysis") in [(own["alarm"], own["kind"]) for own in posts])
        assert [own["alarm"] for own in posts if own["kind"] == "spoofed"] == ["opened"]
        monitor.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "Reloaded." in log.read_text())
        monitor.stop()
    assert [row["pmu"] for row in rows_of(tmp_path / "events.csv")] == ["P820"]
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert {"spoofed", "analysis"} <= {line.get("kind") for line in lines}


def test_a_helper_that_hangs_is_ended_and_started_again(case, monkeypatch):
    monkeypatch.setattr(children, "HUNG_S", 1.5)
    options = FeederOptions(name="a", sources="tcp://127.0.0.1:1", out=case)
    site = truephase.load_site(case / "site.toml")
    brief = AnalysisConfig(site, options, options.settings, Saved())

    async def run():
        child, problems = (
            children.Child("analysis", lambda again: brief, lambda answer: None),
            set(),
        )
        await child.launch()
        await child.start()
        task = asyncio.create_task(child.run())
        child._process.send_signal(signal.SIGSTOP)
        async with asyncio.timeout(60):
            while not child.restarts or child.problem:
                problems.add(child.problem)
                await asyncio.sleep(0.05)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        await child.close()
        return problems

    assert asyncio.run(run()) == {None, "did not answer for 1.5 s"}


@pytest.mark.long
def test_two_feeders_one_with_no_site_file_from_one_configuration_over_tls(
    case, case_site, case_frames, tmp_path
):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    subprocess.run(
        [tool("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
        cwd=tmp_path,
        capture_output=True,
        check=True,
    )
    config, *data = site_stream(case_site, case_frames)
    with Device() as north, Device() as south:
        (tmp_path / "monitor.toml").write_text(
            'http = "127.0.0.1:0"\ntls_cert = "cert.pem"\ntls_key = "key.pem"\n'
            f'[[feeder]]\nname = "north"\nsite = "{case / "site.toml"}"\n'
            f'sources = ["{north.url}"]\n'
            f'[[feeder]]\nname = "south"\nsources = ["{south.url}"]\n'
        )
        with truephase_process("monitor", "--config", tmp_path / "monitor.toml") as process:
            address = printed(process, r"Dashboard at (\S+)")
            trusting = urllib.request.HTTPSHandler(
                context=ssl.create_default_context(cafile=tmp_path / "cert.pem")
            )
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trusting)

            def get(path):
                with opener.open(address + path, timeout=60) as answer:
                    return answer.read().decode()

            for device in (north, south):
                device.accept(config)
                device.send(*data)
            wait_for(
                lambda: (
                    'truephase_alarm{feeder="north",kind="spoofed",pmu="P820"} 1.0'
                    in get("metrics")
                )
            )
            rows = wait_for(lambda: json.loads(get("feeders/south/api/offsets")))
            assert {row["pmu"] for row in rows} == set(case_site.pmu_names)
            assert address.startswith("https://") and "feeders/north/" in get("")
    assert (tmp_path / "monitor/south/monitor.sqlite").exists()


def test_a_silent_feeder_holds_nothing_up_a_device_joins_and_a_reload_says_what_it_did(
    case, case_site, case_frames, tmp_path
):
    (site := tmp_path / "site.toml").write_text((case / "site.toml").read_text())
    config, *data = site_stream(case_site, case_frames)
    with ExitStack() as stack:
        north, log = stack.enter_context(Device()), tmp_path / "log"
        systemd, south = (
            stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            for family in (socket.AF_UNIX, socket.AF_INET)
        )
        systemd.bind(str(tmp_path / "notify"))
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            ours = free.getsockname()
        text = (
            f'http = "127.0.0.1:0"\n[[feeder]]\nname = "south"\n'
            f'sources = ["udp://127.0.0.1:{ours[1]}?listen"]\n'
            f'[[feeder]]\nname = "north"\nsite = "site.toml"\nsources = ["{north.url}"]\n'
        )
        (path := tmp_path / "monitor.toml").write_text(text)
        told = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "30000000"}
        options = {"env": os.environ | told, "stderr": stack.enter_context(log.open("w"))}
        process = stack.enter_context(truephase_process("monitor", "--config", path, **options))
        monitor = Monitor(process, "", printed(process, r"Dashboard at (\S+)"))
        assert [systemd.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
        north.accept(config)
        north.send(*data)
        wait_for(lambda: 'kind="spoofed",pmu="P820"} 1.0' in monitor.get("metrics")[1])
        assert "no PMU has been heard yet" in monitor.get("feeders/south/")[1]
        assert "no PMU has been heard yet" in monitor.get("")[1]

        for frame in data[:20]:  # It describes itself only now and then.
            south.sendto(frame, ours)
        wait_for(lambda: "no configuration frame yet" in monitor.get("feeders/south/api/status")[1])
        for frame in (config, *data[20:]):
            south.sendto(frame, ours)
        wait_for(lambda: "P820" in monitor.get("feeders/south/api/events")[1])

        def reloaded(said):
            process.send_signal(signal.SIGHUP)
            wait_for(lambda: said in log.read_text())

        site.write_text(site.read_text().replace('name = "P858"', 'name = "P858"\nct_ratio = 2'))
        path.write_text(text + "wait_s = 1\n")
        reloaded("Not reloaded, and nothing was changed: wait_s: changed. Restart")
        path.write_text(text)
        reloaded("Reloaded. Changed: north: ct_ratio of P858.")
        monitor.stop()
    assert [row["pmu"] for row in rows_of(tmp_path / "monitor/north/events.csv")] == ["P820"]


def test_a_stop_that_meets_a_timeout_is_not_lost(tmp_path, monkeypatch):
    """Python 3.11 can turn a cancellation into nothing. This task does so every time."""

    async def deaf():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(60)
        await asyncio.sleep(60)

    async def run():
        monkeypatch.setattr(monitor_module, "_keep_the_watchdog_fed", deaf)
        ready = asyncio.get_running_loop().create_future()
        sources, more = ["tcp://127.0.0.1:1"], {"publish": ":0", "on_ready": ready.set_result}
        task = asyncio.create_task(truephase.monitor(None, sources, out=tmp_path, **more))
        port = int((await ready).publish.rpartition(":")[2])
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=30)
        assert task.cancelled()
        socket.create_server(("127.0.0.1", port)).close()

    asyncio.run(run())
