"""The monitor in real time: 50 PMUs at 60 frames a second, on loopback.

This process plays the PMUs and the subscriber. The added delay of an instant runs from sending
its last frame to receiving its repaired frame. Usage: stream.py [SECONDS [CONNECTIONS]]
"""

import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
import psutil

import truephase
from truephase.formats.c37.config import encode_config
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Command, Kind, Splitter, encode_command, kind_of, time_of
from truephase.live.outgoing import Outgoing
from truephase.simulation.scenario import FIELD_CONDITIONS

PMUS, RATE = 50, 60


def device_streams(site: truephase.Site, frames: truephase.Frames, connections: int):
    """Yield each connection's configuration frame and its data frames."""
    for pmus in np.array_split(np.arange(PMUS), connections):
        outgoing = Outgoing(site, np.isin(site.channels.pmu, pmus), RATE, 1)
        block = outgoing.block(frames, np.full((len(frames), PMUS), 60.0))
        config = replace(
            outgoing.codec.config, stations=outgoing.codec.config.stations[pmus[0] : pmus[-1] + 1]
        )
        own = {
            key: getattr(block, key)[:, pmus] for key in ("stat", "frequency_hz", "rocof_hz_per_s")
        }
        yield (
            encode_config(config),
            np.frombuffer(DataCodec(config).encode(replace(block, **own)), np.uint8).reshape(
                len(frames), -1
            ),
        )


def subscribe(address: str, arrivals: dict[int, float]) -> None:
    host, port = address.split(":")
    with socket.create_connection((host, int(port))) as connection:
        connection.sendall(encode_command(Command.ON, 1))
        splitter = Splitter()
        while data := connection.recv(1 << 20):
            now = time.perf_counter()
            arrivals.update(
                (time_of(f, 10**6), now) for f in splitter.feed(data) if kind_of(f) == Kind.DATA
            )


def main(seconds: float = 600, connections: float = PMUS) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = truephase.load_site(
            truephase.draft_site("ieee123", out=folder / "site.toml", pmus=PMUS)
        )
        attacks = common.three_attacks(site.pmu_names, seconds)
        scenario = truephase.make_scenario(
            seconds=seconds, rate=RATE, baseline_s=120, attacks=attacks, **FIELD_CONDITIONS
        )
        files = truephase.simulate(site, scenario, out=folder)
        truephase.calibrate(site, files.baseline, meters=files.meters, out=folder / "c.json")
        frames = truephase.read_frames(site, files.recording)
        streams = list(device_streams(site, frames, int(connections)))
        listeners = [socket.create_server(("127.0.0.1", 0)) for _ in streams]
        line = [
            sys.executable,
            "-m",
            "truephase",
            "monitor",
            site.path,
            "--meters",
            files.meters,
            "--calibration",
            folder / "c.json",
        ]
        line += [
            "--out",
            folder / "out",
            "--publish",
            "127.0.0.1:0",
            "--http",
            "127.0.0.1:0",
            "--source",
        ]
        line += [f"tcp://127.0.0.1:{own.getsockname()[1]}" for own in listeners]
        arrivals, sent, memory = {}, np.zeros(len(frames)), []
        with subprocess.Popen(
            line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as monitor:
            try:
                address = re.search(r"on (\S+)", monitor.stdout.readline())[1]
                threading.Thread(target=subscribe, args=(address, arrivals), daemon=True).start()
                links = [own.accept()[0] for own in listeners]
                for link, (config, _) in zip(links, streams, strict=True):
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    link.sendall(config)
                time.sleep(1)
                family = [psutil.Process(monitor.pid), *psutil.Process(monitor.pid).children()]
                started = time.perf_counter()
                for row in range(len(frames)):
                    time.sleep(max(started + row / RATE - time.perf_counter(), 0))
                    for link, (_, data) in zip(links, streams, strict=True):
                        sent[row] = time.perf_counter()
                        link.sendall(data[row])
                    if row % RATE == 0:
                        memory.append(sum(own.memory_info().rss for own in family) / 2**20)
                load = [sum(own.cpu_times()[:2]) / seconds for own in family]
                time.sleep(2)
            finally:
                monitor.terminate()
        events = len((folder / "out/events.csv").read_text().splitlines()) - 1
        windows = (len((folder / "out/offsets.csv").read_text().splitlines()) - 1) // PMUS
    delay_ms = 1e3 * (np.array([arrivals.get(t, np.nan) for t in frames.time_ns.tolist()]) - sent)
    middle, tail = np.nanpercentile(delay_ms, [50, 99])
    print(
        f"{PMUS} PMUs on {len(streams)} connections, {seconds:g} s: {np.isnan(delay_ms).sum()} of "
        f"{len(frames):,} frames lost"
    )
    print(
        f"added delay: median {middle:.2f} ms, 99th percentile {tail:.2f} ms, "
        f"{tail * RATE / 1e3:.2f} of a frame period"
    )
    print(
        "MiB in each fifth of the run:",
        *(f"{np.median(part):.0f}" for part in np.array_split(memory, 5)),
    )
    print(
        f"share of a core: relay {load[0]:.0%}, analyst {load[1]:.0%}; {windows} windows, "
        f"{events} events for 3 attacks"
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
