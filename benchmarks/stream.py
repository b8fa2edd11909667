"""The monitor in real time: many PMUs at 60 frames a second, on loopback.

This process plays the PMUs and the subscriber. The added delay of an instant runs from sending
its last frame to receiving its repaired frame. Usage: stream.py [SECONDS [PMUS [CONNECTIONS]]]
"""

import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import common
import numpy as np
import psutil

import truephase
from truephase.formats.c37.config import encode_config
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Command, Kind, Splitter, encode_command, kind_of, time_of
from truephase.live.transport.outgoing import Outgoing, Style
from truephase.simulation.scenario import FIELD_CONDITIONS

RATE = 60
HELD_S = 3  # The monitor holds its first frames for up to this long, until they have been judged.


def device_streams(site: truephase.Site, frames: truephase.Frames, connections: int, rate: int):
    """Yield each connection's configuration frame and its data frames."""
    count = len(site.pmu_names)
    for pmus in np.array_split(np.arange(count), connections):
        outgoing = Outgoing(site, np.isin(site.channels.pmu, pmus), rate, Style())
        block = outgoing.block(frames, np.full((len(frames), count), 60.0))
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


def crowded_site(path: Path, count: int) -> truephase.Site:
    """IEEE 123 with three-phase PMUs at the ends of its lines, several to a place if need be."""
    network = truephase.load_feeder("ieee123")
    lines = [own for own in network.branches if own.kind == "line" and own.nodes.shape[1] == 3]
    places = [
        (network.node_bus[line.nodes[end, 0]], line.name)
        for end in (0, 1)
        for line in lines
        if (line.nodes >= 0).all() and network.live[line.nodes].all()
    ]
    tables = (
        f'[[pmu]]\nname = "P{k}"\nbus = "{bus}"\nelement = "{line}"\n'
        + "trusted = true\n" * (not k)
        for k, (bus, line) in zip(range(count), cycle(places))
    )
    path.write_text("\n".join(['feeder = "ieee123"', *tables]))
    return truephase.load_site(path)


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


def main(seconds: float = 120, pmus: float = 200, connections: float = 0) -> None:
    pmus = int(pmus)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = crowded_site(folder / "site.toml", pmus)
        attacks = common.three_attacks(site.pmu_names, seconds)
        scenario = truephase.make_scenario(
            seconds=seconds, rate=RATE, attacks=attacks, **FIELD_CONDITIONS
        )
        files = truephase.simulate(site, scenario, out=folder)
        frames = truephase.read_frames(site, files.recording)
        streams = list(device_streams(site, frames, int(connections) or pmus, RATE))
        listeners = [socket.create_server(("127.0.0.1", 0)) for _ in streams]
        line = [
            sys.executable,
            "-m",
            "truephase",
            "monitor",
            site.path,
            "--meters",
            files.meters,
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
                time.sleep(2)
                relay = psutil.Process(monitor.pid)
                helpers = relay.children()
                started = time.perf_counter()
                for row in range(len(frames)):
                    time.sleep(max(started + row / RATE - time.perf_counter(), 0))
                    for link, (_, data) in zip(links, streams, strict=True):
                        sent[row] = time.perf_counter()
                        link.sendall(data[row])
                    if row % RATE == 0:
                        if not all(own.is_running() for own in helpers):
                            sys.exit(f"{pmus} PMUs: a helper was given up after {row // RATE} s.")
                        memory.append(sum(p.memory_info().rss for p in (relay, *helpers)) / 2**20)
                load = [sum(own.cpu_times()[:2]) / seconds for own in (relay, *helpers)]
                time.sleep(2)
            finally:
                monitor.terminate()
        events = len((folder / "out/events.csv").read_text().splitlines()) - 1
        windows = (len((folder / "out/offsets.csv").read_text().splitlines()) - 1) // pmus
    delay_ms = 1e3 * (np.array([arrivals.get(t, np.nan) for t in frames.time_ns.tolist()]) - sent)
    middle, tail = np.nanpercentile(delay_ms[HELD_S * RATE :], [50, 99])
    print(
        f"{pmus} PMUs on {len(streams)} connections, {seconds:g} s: {np.isnan(delay_ms).sum()} of "
        f"{len(frames):,} frames lost"
    )
    print(
        f"added delay: median {middle:.2f} ms, 99th percentile {tail:.2f} ms, "
        f"{tail * RATE / 1e3:.2f} of a frame period; the first frame waited {delay_ms[0]:.0f} ms"
    )
    print(
        "MiB in each fifth of the run:",
        *(f"{np.median(part):.0f}" for part in np.array_split(memory, 5)),
    )
    print(
        f"share of a core: relay {load[0]:.0%}, storage {load[1]:.0%}, analysis {load[2]:.0%}; "
        f"{windows} windows, {events} events for 3 attacks"
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
