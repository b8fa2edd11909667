"""What a monitor that is left alone must stand. Usage: neglect.py stops [COUNT] | storage [DAYS]

stops: start it on a mock PMU, send SIGTERM at a random moment, and look for what it left behind.
storage: store days of 50 PMUs under a cap, let them all expire at once, and time each step.
"""

import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import common
import numpy as np
import psutil
from stream import device_streams

import truephase
from truephase.live.options import checked_options
from truephase.live.storage.records import FeederRecords
from truephase.live.storage.store import Store
from truephase.live.storage.windows import Run
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record
from truephase.tracking.outputs import Offsets

NS, PMUS, CAP_MB, RATE = 10**9, 50, 400, 30


def serve(listener: socket.socket, config: bytes, frames: np.ndarray) -> None:
    while True:
        with suppress(OSError), listener.accept()[0] as link:
            link.sendall(config)
            for frame in frames:
                link.sendall(frame)
                time.sleep(1 / RATE)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as own:
        return own.getsockname()[1]


def stops(folder: Path, count: int = 200) -> None:
    """A third are stopped while starting, a third while running, and a third while reloading."""
    (folder / "site.toml").write_text(common.site_text("ieee34", exact=False))
    site, random = truephase.load_site(folder / "site.toml"), np.random.default_rng(count)
    frames = record(
        site, truephase.make_scenario(**FLAWS | {"seconds": 20, "rate": RATE})
    ).run.frames
    listener, ports = socket.create_server(("127.0.0.1", 0)), (free_port(), free_port())
    [stream] = device_streams(site, frames, 1, RATE)
    threading.Thread(target=serve, args=(listener, *stream), daemon=True).start()
    line = [sys.executable, "-m", "truephase", "monitor", "--out", folder / "out"]
    line += ["--source", f"tcp://127.0.0.1:{listener.getsockname()[1]}"]
    line += ["--publish", f":{ports[0]}", "--http", f":{ports[1]}"]
    waits_s, left, errors = [], 0, 0
    for number in range(count):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(line, **pipes) as monitor:
            if number % 3:
                monitor.stdout.readline()
            time.sleep(random.uniform(0, 0.6 if number % 3 else 2.5))
            if number % 3 == 2:
                psutil.Process(monitor.pid).send_signal(1)
                time.sleep(random.uniform(0, 0.05))
            children, asked = psutil.Process(monitor.pid).children(), time.monotonic()
            monitor.terminate()
            try:
                said = monitor.communicate(timeout=60)[1]
            finally:
                monitor.kill()
        waits_s.append(time.monotonic() - asked)
        left += sum(own.is_running() for own in children)
        for port in ports:
            socket.create_server(("127.0.0.1", port)).close()
        if "Traceback" in said or monitor.returncode not in (0, 143, -15):
            errors += 1
            print(f"stop {number}: status {monitor.returncode}\n{said}")
    print(f"{count} stops: {left} processes left, every port free, {errors} with an error")
    print(f"They took {np.median(waits_s):.2f} s at the median, and {max(waits_s):.2f} s at most.")


def storage(folder: Path, days: int = 30) -> None:
    """The offsets are as noisy as the paper's PMUs give, which is the worst case for packing."""
    random, names, clock = np.random.default_rng(0), tuple(map(str, range(PMUS))), [1.8e9]
    feeder = {"name": "a", "sources": "tcp://127.0.0.1:1", "out": folder}
    options = checked_options({"feeder": [feeder], "max_size_mb": CAP_MB})
    records = FeederRecords(options.feeder[0], options, lambda: clock[0], must_open=True)
    store, sizes_mb, steps_s = Store(folder, writes=True), [], []

    def timed_step() -> None:
        began = time.perf_counter()
        records.tend()
        steps_s.append(time.perf_counter() - began)

    runs = []
    for _ in range(8):
        offset = random.normal(0, 5e-4, (64, PMUS))
        sigma = 5e-4 * random.lognormal(0, 0.05, offset.shape)
        runs.append((offset, sigma, np.full(offset.shape, 2), offset, np.abs(offset) + 4.4 * sigma))
    for number in range(days * 86400 // 64):
        time_ns, clock[0] = (int(clock[0]) + np.arange(64)) * NS, clock[0] + 64
        with store.transaction():
            store.windows.add(Run(names, 60, Offsets(time_ns, *runs[number % 8])), clock[0])
        timed_step()
        sizes_mb.append(sum(path.stat().st_size for path in folder.iterdir()) / 1e6)
    print(f"{PMUS} PMUs: {sizes_mb[86400 // 64 - 1]:.1f} MB after one day")
    print(f"At most {max(sizes_mb):.1f} MB in {days} days, under a cap of {CAP_MB}")
    print(f"The longest step meanwhile took {1e3 * max(steps_s):.0f} ms")
    steps_s, clock[0] = [], clock[0] + 31 * 86400
    while store.windows.first_ns() is not None:
        timed_step()
    print(f"All expired at once: {len(steps_s)} steps, the longest of {1e3 * max(steps_s):.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {"stops": stops, "storage": storage}[sys.argv[1]](Path(name), *map(int, sys.argv[2:]))
